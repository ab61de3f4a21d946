"""Fitting one node of a map: a coordinate's conditional mean and scale σ, given a few parents.

The loss is the mean of e², where e = σ·score + (u − mean)/σ. It is zero exactly when N(mean, σ²) is
the coordinate's distribution given all the others. Terms are added by forward selection, and after
each all parameters are refitted by Levenberg-Marquardt.

A map needs several such small fits for every coordinate, so they are compiled, and the selection
reuses the solver's Cholesky factor. For a funnel's coordinate, `scipy.optimize.least_squares` took
about 30 times as long to fit the right terms as this module took to find and fit them.
"""

import math

from ehmc_stan.native.jit import Indices, Matrix, Terms, Vector, compiled, inner

# During the fit, a term of log t is marked by this value of `gate`. The mean's terms have 0 to 2.
LOG_T = 3
# The most terms of a node, which bounds its cost in every leapfrog step.
MOST_TERMS = 14
# The parameters: log scale, floor, and then the terms' weights.
LOG_SCALE, FLOOR, WEIGHTS = range(3)
PARAMETERS = WEIGHTS + MOST_TERMS
# The rows of the matrix `work`, which has one column a point. Rows 0 to LOG_T belong to the gates.
RESIDUAL, COLUMN, JACOBIAN = 4, 5, 6
WORK_ROWS = JACOBIAN + PARAMETERS
# The rows of the matrix `small`: the Cholesky factor of the normal equations, and four vectors.
CURRENT, TRIAL, SOLUTION, GAINS = range(PARAMETERS, PARAMETERS + 4)
SMALL_ROWS = PARAMETERS + 4

# A loss this small counts as zero: the conditional distribution has been found.
EXACT = 1e-8
# A useless term lowers the sum of squares by about the loss. A new term must lower it by this many
# times that, beyond `_required_gain`: it is the "F to enter" of stepwise regression.
F_TO_ENTER = 12.0
# A product extrapolates worse than a linear term, so its gain is multiplied by this.
PRODUCT_DISCOUNT = 0.7

# Levenberg-Marquardt ends after this many iterations. It ends sooner once the predicted gain is
# below the sum of these shares of `_required_gain` and of the loss.
ITERATIONS = 12
STOP_GAIN_SHARE, STOP_LOSS_SHARE = 0.1, 0.002
# The least damping keeps collinear columns solvable without hiding what a new one adds.
LEAST_DAMPING = 1e-11
# The damping's factors after an accepted and a rejected step. A rejection also adds DAMPING_JUMP,
# since the least damping would take many factors to have an effect.
DAMPING_DECREASE, DAMPING_INCREASE, DAMPING_JUMP = 0.2, 10.0, 0.003
# A candidate column counts as collinear with the Jacobian if less than about this multiple of
# LEAST_DAMPING of its squared length is orthogonal to it.
COLLINEARITY = 100.0
# A pivot this large makes its parameter's step zero, which holds the parameter fixed.
HUGE_PIVOT = 1e150


@inner
def _dot(first: Vector, second: Vector) -> float:
    total = 0.0
    for s in range(len(first)):
        total += first[s] * second[s]
    return total


@inner
def _required_gain(tolerance: float, loss: float) -> float:
    """Give the fall in the loss that justifies another term or iteration.

    That is `tolerance`, or half the loss if that is less. A term that halves even a small loss is
    likely part of the exact conditional distribution, and only that extrapolates into the neck of a
    funnel, where there are no points.
    """
    half = 0.5 * loss + EXACT
    return half if half < tolerance else tolerance


@inner
def _linearize(
    u: Matrix, score: Vector, index: int, terms: Terms, count: int, at: Vector, work: Matrix
) -> float:
    """Fill in the residuals and their Jacobian at the parameters `at`, and give the loss.

    Rows 0 to LOG_T of `work` first hold the sum of each gate's terms, and then ∂e/∂(that sum).
    """
    points = len(score)
    for gate in range(LOG_T + 1):
        for s in range(points):
            work[gate, s] = 0.0
    for k in range(count):
        total, parent, other = work[terms[k]["gate"]], u[terms[k]["parent"]], u[terms[k]["other"]]
        weight = at[WEIGHTS + k]
        for s in range(points):
            total[s] += weight * parent[s] * other[s]
    scale, floor = math.exp(at[LOG_SCALE]), at[FLOOR]
    for s in range(points):
        t = math.exp(work[LOG_T, s])
        inverse = 1.0 / (floor + t * t)
        sigma = scale * math.sqrt(inverse)
        precision = 1.0 / sigma
        sum_1, sum_2 = work[1, s] * t * inverse, work[2, s] * inverse
        y = (u[index, s] - work[0, s] - sum_1 - sum_2) * precision
        scale_slope = sigma * score[s] - y
        floor_slope = (sum_1 + sum_2) * precision - 0.5 * scale_slope
        work[RESIDUAL, s] = sigma * score[s] + y
        work[JACOBIAN + LOG_SCALE, s], work[JACOBIAN + FLOOR, s] = (
            scale_slope,
            floor_slope * inverse,
        )
        work[0, s], work[1, s] = -precision, -precision * t * inverse
        work[2, s] = -precision * inverse
        work[LOG_T, s] = 2.0 * t * t * inverse * floor_slope - sum_1 * precision
    for k in range(count):
        _column(u, terms, k, work, work[JACOBIAN + WEIGHTS + k])
    return _dot(work[RESIDUAL], work[RESIDUAL]) / points


@inner
def _column(u: Matrix, terms: Terms, k: int, work: Matrix, out: Vector) -> None:
    """Write term k's column of the Jacobian, ∂e/∂weight."""
    factor, parent, other = work[terms[k]["gate"]], u[terms[k]["parent"]], u[terms[k]["other"]]
    for s in range(len(out)):
        out[s] = factor[s] * parent[s] * other[s]


@inner
def _project(work: Matrix, small: Matrix, size: int, column: Vector, out: Vector) -> float:
    """Write L⁻¹·Jᵀ·column to `out`, and give its squared length.

    J is the first `size` columns of the Jacobian, and L the Cholesky factor of JᵀJ. So this is the
    column's projection on the span of J, in an orthonormal basis.
    """
    total = 0.0
    for a in range(size):
        value = _dot(work[JACOBIAN + a], column)
        for b in range(a):
            value -= small[a, b] * out[b]
        out[a] = value / small[a, a]
        total += out[a] * out[a]
    return total


@inner
def _factor(work: Matrix, small: Matrix, size: int, damping: float, hold_floor: bool) -> None:
    """Cholesky-factor the damped normal equations. Project the residual into small[SOLUTION]."""
    for a in range(size):
        column = work[JACOBIAN + a]
        pivot = (1.0 + damping) * _dot(column, column) - _project(work, small, a, column, small[a])
        free = pivot > 0.0 and not (hold_floor and a == FLOOR)
        small[a, a] = math.sqrt(pivot) if free else HUGE_PIVOT
    _project(work, small, size, work[RESIDUAL], small[SOLUTION])


@inner
def _optimize(
    u: Matrix,
    score: Vector,
    index: int,
    terms: Terms,
    count: int,
    work: Matrix,
    small: Matrix,
    hold_floor: bool,
    tolerance: float,
) -> float:
    """Improve small[CURRENT] by Levenberg-Marquardt, and give the loss.

    `work` is left linearized there. The floor cannot be negative, so it is held while it is 0 and
    the gradient points outward.
    """
    current, trial, step, size = small[CURRENT], small[TRIAL], small[SOLUTION], WEIGHTS + count
    loss, damping = _linearize(u, score, index, terms, count, current, work), LEAST_DAMPING
    for _ in range(ITERATIONS):
        held = hold_floor or (
            current[FLOOR] == 0.0 and _dot(work[JACOBIAN + FLOOR], work[RESIDUAL]) > 0.0
        )
        _factor(work, small, size, damping, held)
        predicted = 0.0
        for a in range(size - 1, -1, -1):
            predicted += step[a] * step[a]
            for b in range(a + 1, size):
                step[a] -= small[b, a] * step[b]
            step[a] /= small[a, a]
            trial[a] = current[a] - step[a]
        negligible = STOP_GAIN_SHARE * _required_gain(tolerance, loss) + STOP_LOSS_SHARE * loss
        if not predicted > len(score) * negligible:
            break
        trial[FLOOR] = current[FLOOR] if held else trial[FLOOR] if trial[FLOOR] > 0.0 else 0.0
        tried = _linearize(u, score, index, terms, count, trial, work)
        if tried < loss:
            loss, damping = tried, DAMPING_DECREASE * damping + LEAST_DAMPING
            for a in range(size):
                current[a] = trial[a]
        else:
            damping = DAMPING_INCREASE * damping + DAMPING_JUMP
            _linearize(u, score, index, terms, count, current, work)
    return loss


@inner
def _gain(u: Matrix, terms: Terms, size: int, work: Matrix, small: Matrix) -> float:
    """Give the fall in the sum of squares from adding the last of `terms`, in the linearized fit.

    That is (cᵀe)² / cᵀc, where c is the part of the term's column orthogonal to the Jacobian.
    """
    column = work[COLUMN]
    _column(u, terms, len(terms) - 1, work, column)
    length = _dot(column, column)
    orthogonal = length - _project(work, small, size, column, small[TRIAL])
    along = _dot(column, work[RESIDUAL])
    for a in range(size):
        along -= small[TRIAL, a] * small[SOLUTION, a]
    return along * along / (abs(orthogonal) + COLLINEARITY * LEAST_DAMPING * length)


@compiled
def fit_node(
    u: Matrix,
    score: Vector,
    index: int,
    parents: Indices,
    tolerance: float,
    terms: Terms,
    work: Matrix,
    small: Matrix,
) -> tuple[int, float]:
    """Select and fit the terms of coordinate `index`. Give their number and the loss.

    `u` has one coordinate a row and a last row of ones, and `parents` lists the candidate rows,
    ending with that one. `terms` has room for MOST_TERMS + 1, and the first is the intercept.
    small[CURRENT] holds the starting values.

    On return, small[CURRENT] holds the estimates, small[GAINS] the fall in the loss when each term
    was added, and small[TRIAL] the mean square of each term's final contribution to e.
    """
    points, one, candidate = len(score), len(u) - 1, terms[MOST_TERMS]
    count, has_scale, before = len(terms) - MOST_TERMS, False, math.inf
    while True:
        loss = _optimize(u, score, index, terms, count, work, small, not has_scale, tolerance)
        small[GAINS, count - 1], before = before - loss if count > 1 else 0.0, loss
        if count == MOST_TERMS or not loss > (EXACT if has_scale else tolerance):
            break
        size, new = WEIGHTS + count, terms[count]
        _factor(work, small, size, LEAST_DAMPING, not has_scale)
        best = needed = points * _required_gain(tolerance, loss) + F_TO_ENTER * loss
        # The candidates are each parent under each gate, its square, and its product with each
        # linear term so far. Gates 1 and 2 equal gate 0 up to a constant until log t has a term.
        for choice in range(len(parents) * (LOG_T + 1 + count)):
            parent, gate = parents[choice % len(parents)], choice // len(parents)
            other, discount = one, 1.0
            if gate > LOG_T:
                earlier = terms[gate - LOG_T - 1]
                other = parent if gate == LOG_T + 1 else earlier["parent"]
                if earlier["other"] != one or parent == one or other == one:
                    continue
                gate, discount = earlier["gate"] % LOG_T, PRODUCT_DISCOUNT
            elif (parent == one and gate % LOG_T == 0) or (gate % LOG_T and not has_scale):
                continue
            candidate["parent"], candidate["other"], candidate["gate"] = parent, other, gate
            gain = discount * _gain(u, terms, size, work, small)
            if gain > best:
                best, new["parent"], new["other"], new["gate"] = gain, parent, other, gate
        if best == needed:
            break
        has_scale = has_scale or new["gate"] == LOG_T
        small[CURRENT, size] = 0.0
        count += 1
    for k in range(count):
        terms[k]["weight"] = weight = small[CURRENT, WEIGHTS + k]
        column = work[JACOBIAN + WEIGHTS + k]
        small[TRIAL, k] = weight * weight * _dot(column, column) / points
    return count, loss
