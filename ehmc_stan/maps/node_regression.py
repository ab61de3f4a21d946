"""Fitting one node of a map: a coordinate's conditional mean and scale σ, given a few parents.

The loss is the mean of e², where e = σ·score + (u − mean)/σ. It is zero exactly when N(mean, σ²) is
the coordinate's distribution given all the others. Terms are added by forward selection, and after
each all parameters are refitted.
"""

import math

import numpy as np

from ehmc_stan.core.arrays import Floats, Records
from ehmc_stan.core.transport import TERM
from ehmc_stan.maps import least_squares
from ehmc_stan.maps.least_squares import (
    CURRENT,
    EXACT,
    JACOBIAN,
    LOSS,
    LOWER,
    NUMBERS,
    RESIDUAL,
    TRIAL,
    UPPER,
    ZERO,
)
from ehmc_stan.native.jit import Indices, Matrix, Terms, Vector, compiled, inner
from ehmc_stan.native.vectors import dot

# During the fit, a term of log t is marked by this value of `gate`. The mean's terms have 0 to 2.
LOG_T = 3
# The most terms of a node, which bounds its cost in every leapfrog step.
MOST_TERMS = 14
# The parameters: log scale, floor, and then the terms' weights.
LOG_SCALE, FLOOR, WEIGHTS = range(3)
PARAMETERS = WEIGHTS + MOST_TERMS
# After the Jacobian, `work` has a row for each gate, and three for intermediate results.
GATES = JACOBIAN + PARAMETERS
T = GATES + LOG_T + 1
INVERSE, COLUMN = T + 1, T + 2

# A useless term lowers the sum of squares by about the loss. A new term must lower it by this many
# times that, beyond `_required_gain`: it is the "F to enter" of stepwise regression, which
# noise reaches in about one candidate of 2,000.
F_TO_ENTER = 12.0


Arrays = tuple[Records, Floats, Floats]


def new_arrays(points: int) -> Arrays:
    """Make the last three arguments of `fit_node`."""
    state = least_squares.new_state(PARAMETERS)
    state[LOWER, FLOOR] = 0.0
    return np.zeros(MOST_TERMS, TERM), state, np.zeros((COLUMN + 1, points))


@inner
def _required_gain(tolerance: float, loss: float) -> float:
    """Give the fall in the loss that justifies another term.

    That is `tolerance`, or half the loss if that is less. A term that halves even a small loss is
    likely part of the exact conditional distribution, and only that extrapolates into the neck of a
    funnel, where there are no points.
    """
    half = 0.5 * loss + EXACT
    return half if half < tolerance else tolerance


@inner
def _multiply(first: Vector, second: Vector, third: Vector, out: Vector) -> None:
    for s in range(len(out)):
        out[s] = first[s] * second[s] * third[s]


@inner
def _linearize(
    u: Matrix, score: Vector, index: int, terms: Terms, count: int, at: Vector, work: Matrix
) -> None:
    """Fill in the residuals and their Jacobian at the parameters `at`.

    The gates' rows first hold the sum of each gate's terms, and then ∂e/∂(that sum). Each loop
    writes few rows, so that it is vectorized.
    """
    points, gates, t, inverse = len(score), work[GATES:], work[T], work[INVERSE]
    for gate in range(LOG_T + 1):
        for s in range(points):
            gates[gate, s] = 0.0
    for k in range(count):
        total, parent, other = gates[terms[k]["gate"]], u[terms[k]["parent"]], u[terms[k]["other"]]
        weight = at[WEIGHTS + k]
        for s in range(points):
            total[s] += weight * parent[s] * other[s]
    mean, sum_1, sum_2, log_t = gates[0], gates[1], gates[2], gates[LOG_T]
    for s in range(points):
        t[s] = math.exp(log_t[s]) if log_t[s] else 1.0
    scale, floor, own = math.exp(at[LOG_SCALE]), at[FLOOR], u[index]
    precision, residual = work[COLUMN], work[RESIDUAL]
    scale_slope, floor_slope = work[JACOBIAN + LOG_SCALE], work[JACOBIAN + FLOOR]
    for s in range(points):
        squared = floor + t[s] * t[s]
        inverse[s], precision[s] = 1.0 / squared, math.sqrt(squared) * (1.0 / scale)
    for s in range(points):
        floor_slope[s] = (sum_1[s] * t[s] + sum_2[s]) * inverse[s]
    for s in range(points):
        residual[s] = (own[s] - mean[s] - floor_slope[s]) * precision[s]
    for s in range(points):
        scaled = scale * scale * inverse[s] * precision[s] * score[s]
        residual[s], scale_slope[s] = scaled + residual[s], scaled - residual[s]
    for s in range(points):
        floor_slope[s] = (floor_slope[s] * precision[s] - 0.5 * scale_slope[s]) * inverse[s]
    for s in range(points):
        log_t[s] = t[s] * (2.0 * t[s] * floor_slope[s] - sum_1[s] * inverse[s] * precision[s])
    for s in range(points):
        mean[s], sum_2[s] = -precision[s], -precision[s] * inverse[s]
    _multiply(sum_2, t, u[len(u) - 1], sum_1)
    for k in range(count):
        factor, parent, other = gates[terms[k]["gate"]], u[terms[k]["parent"]], u[terms[k]["other"]]
        _multiply(factor, parent, other, work[JACOBIAN + WEIGHTS + k])


@inner
def _choose_term(
    u: Matrix, parents: Indices, terms: Terms, count: int, state: Matrix, work: Matrix
) -> float:
    """Write the most promising new term to terms[count], and give its gain.

    The candidates come in families: the parents under each gate, and their products with each
    linear term so far. Each is made orthogonal to the Jacobian, which takes most of a fit's time.
    Ranking them by their plain correlation with the residuals misses terms of crossed effects,
    whose parents are nearly collinear.
    """
    one, new, best = len(u) - 1, terms[count], 0.0
    for family in range(LOG_T + 1 + count):
        gate, other = family, one
        if family > LOG_T:
            earlier = terms[family - LOG_T - 1]
            gate, other = earlier["gate"] % LOG_T, earlier["parent"]
            if earlier["other"] != one:
                continue
        elif gate % LOG_T and not state[UPPER, FLOOR]:
            continue  # Gates 1 and 2 equal gate 0 up to a constant until log t has a term.
        # The intercept's products would be the linear terms again, so its family has the squares.
        squares = family > LOG_T and other == one
        for parent in parents:
            if parent == one and (family > LOG_T or gate % LOG_T == 0):
                continue
            other = parent if squares else other
            _multiply(work[GATES + gate], u[parent], u[other], work[COLUMN])
            gain = least_squares.gain_from(work, state, WEIGHTS + count, work[COLUMN])
            if gain > best:
                best, new["parent"], new["other"], new["gate"] = gain, parent, other, gate
    return best


@compiled
def fit_node(
    u: Matrix,
    score: Vector,
    index: int,
    parents: Indices,
    tolerance: float,
    terms: Terms,
    state: Matrix,
    work: Matrix,
) -> tuple[int, float, float, float]:
    """Select and fit the terms of coordinate `index`. Give their number, loss, scale and floor.

    `u` has one coordinate a row and a last row of ones, and `parents` lists the candidate rows,
    with that one. The first of `terms` is the intercept.
    """
    points, one, current, count = len(score), len(u) - 1, state[CURRENT], ZERO + 1
    terms[0]["parent"], terms[0]["other"], terms[0]["gate"] = one, one, 0
    ratio = (dot(u[index], u[index]) + 1e-300) / (dot(score, score) + 1e-300)
    current[LOG_SCALE] = 0.5 * math.log(math.sqrt(ratio))
    # The floor is held at zero until log t has a term.
    current[FLOOR] = current[WEIGHTS] = state[UPPER, FLOOR] = 0.0
    _linearize(u, score, index, terms, count, current, work)
    least_squares.start(work, state, ZERO, WEIGHTS + count)
    while True:
        size = WEIGHTS + count
        while least_squares.propose(work, state, size):
            _linearize(u, score, index, terms, count, state[TRIAL], work)
            least_squares.judge(work, state, size)
        loss = state[NUMBERS, LOSS]
        if count == MOST_TERMS or not loss > (EXACT if state[UPPER, FLOOR] else tolerance):
            break
        needed = _required_gain(tolerance, loss) + F_TO_ENTER * loss / points
        if not _choose_term(u, parents, terms, count, state, work) > needed:
            break
        new, current[size] = terms[count], 0.0
        if new["gate"] == LOG_T:
            state[UPPER, FLOOR] = math.inf
        factor = work[GATES + new["gate"]]
        _multiply(factor, u[new["parent"]], u[new["other"]], work[JACOBIAN + size])
        least_squares.start(work, state, size, size + 1)
        count += 1
    # A term that later ones made redundant would still constrain the order of elimination.
    kept = 0
    for k in range(count if loss < math.inf else 0):
        weight, column = current[WEIGHTS + k], work[JACOBIAN + WEIGHTS + k]
        if k == 0 or weight * weight * dot(column, column) > points * EXACT:
            term, old = terms[kept], terms[k]
            term["parent"], term["other"], term["gate"] = old["parent"], old["other"], old["gate"]
            term["weight"] = weight
            kept += 1
    return kept, loss, math.exp(current[LOG_SCALE]), current[FLOOR]
