"""L-BFGS that maximizes the log density under a map.

`scipy.optimize` would call the model through Python, holding the GIL. On a small regression it took
about 25 times as long per evaluation as this compiled loop, which also runs in threads. Nor does it
offer the diagonal estimate of the inverse Hessian that is kept here, which gives the first guess at
the posterior's variances.
"""

import math

from ehmc_stan.kernels.phase_space import DENSITY, NUMBERS, G, Target, Z, evaluate_point
from ehmc_stan.native.jit import ONE, Indices, Matrix, Vector, compiled, inner

# The pairs of steps and gradient changes that L-BFGS remembers.
MEMORY = 8
# The rows of the work matrix, each d + 1 long. The remembered pairs follow the named rows.
DIAGONAL, SMOOTHING, GRADIENT, NEXT_GRADIENT, DIRECTION, HERE, NEXT, STEPS = range(8)
CHANGES = STEPS + MEMORY
WORK_ROWS = CHANGES + MEMORY

# The weak Wolfe conditions, with the usual constants (Nocedal and Wright, 2006).
SUFFICIENT_INCREASE, CURVATURE_CONDITION = 1e-4, 0.9
# A line search changes its step by this factor, up to this often.
FACTOR, LINE_SEARCH_TRIES = 4.0, 30
# How a climb ended.
FAILED, UNFINISHED, CONVERGED = range(3)


@inner
def _dot(first: Vector, second: Vector) -> float:
    """Give the inner product of two rows, without their spare last elements."""
    total = 0.0
    for i in range(len(first) - 1):
        total += first[i] * second[i]
    return total


@inner
def _add(row: Vector, factor: float, source: Vector) -> None:
    for i in range(len(row) - 1):
        row[i] += factor * source[i]


@inner
def _objective(
    target: Target, point: Matrix, position: Vector, gradient: Vector, work: Matrix
) -> float:
    """Give the log density, and fill in its gradient.

    If the last element of work[SMOOTHING] is set, both are averaged over position ± that row.
    """
    last = work.shape[1] - 1
    sides = 2 if work[SMOOTHING, last] else 1
    for i in range(last + 1):
        gradient[i] = 0.0
    for side in range(sides):
        for i in range(last):
            point[Z, i] = position[i] + (1 - 2 * side) * work[SMOOTHING, i]
        evaluate_point(target, point)
        if point[NUMBERS, DENSITY] == -math.inf:
            return -math.inf
        for i in range(last):
            gradient[i] += point[G, i] / sides
        gradient[last] += point[NUMBERS, DENSITY] / sides
    return gradient[last]


@inner
def _choose_direction(work: Matrix, pairs: int) -> None:
    """Set work[DIRECTION] by the two-loop recursion (Nocedal and Wright, 2006, Algorithm 7.4).

    The spare element of a step s holds the recursion's α, and that of a gradient change y holds
    sᵀy.
    """
    direction, last = work[DIRECTION], work.shape[1] - 1
    oldest = pairs - MEMORY if pairs > MEMORY else 0
    for i in range(last):
        direction[i] = work[GRADIENT, i]
    for k in range(pairs - 1, oldest - 1, -1):
        step, change = work[STEPS + k % MEMORY], work[CHANGES + k % MEMORY]
        step[last] = _dot(step, direction) / change[last]
        _add(direction, -step[last], change)
    for i in range(last):
        direction[i] *= work[DIAGONAL, i]
    for k in range(oldest, pairs):
        step, change = work[STEPS + k % MEMORY], work[CHANGES + k % MEMORY]
        _add(direction, step[last] - _dot(change, direction) / change[last], step)


@inner
def _update_memory(work: Matrix, pairs: int, start: Vector, end: Vector) -> bool:
    """Store the step s and the fall y in the gradient if sᵀy > 0, and tell whether it was so.

    That condition keeps the inverse Hessian positive definite. Its diagonal is updated as in
    Gilbert and Lemaréchal (1989).
    """
    last = work.shape[1] - 1
    curvature = by_change = by_step = 0.0
    for i in range(last):
        s, y = end[i] - start[i], work[GRADIENT, i] - work[NEXT_GRADIENT, i]
        curvature += s * y
        by_change += y * y * work[DIAGONAL, i]
        by_step += s * s / work[DIAGONAL, i]
    if not 0.0 < curvature < math.inf:
        return False
    step, change = work[STEPS + pairs % MEMORY], work[CHANGES + pairs % MEMORY]
    change[last] = curvature
    for i in range(last):
        step[i], change[i] = end[i] - start[i], work[GRADIENT, i] - work[NEXT_GRADIENT, i]
        old = 1.0 / work[DIAGONAL, i]
        new = by_change * old * (1.0 - step[i] * step[i] * old / by_step) + change[i] * change[i]
        if 0.0 < curvature / new < math.inf:
            work[DIAGONAL, i] = curvature / new
    return True


@inner
def _line_search(
    target: Target, point: Matrix, start: Vector, end: Vector, work: Matrix, length: float
) -> bool:
    """Find a step along work[DIRECTION], and write it to `end`. Tell whether one was found.

    The step must raise the objective enough. The curvature condition is waived once a longer step
    has failed, or half of the tries are used.
    """
    last = work.shape[1] - 1
    slope = _dot(work[GRADIENT], work[DIRECTION])
    low, high = 0.0, math.inf
    for attempt in range(LINE_SEARCH_TRIES if slope > 0.0 else 0):
        for i in range(last):
            end[i] = start[i] + length * work[DIRECTION, i]
        end[last] = _objective(target, point, end, work[NEXT_GRADIENT], work)
        if not end[last] >= start[last] + SUFFICIENT_INCREASE * length * slope:
            high = length
        elif (
            high < math.inf
            or 2 * attempt >= LINE_SEARCH_TRIES
            or _dot(work[NEXT_GRADIENT], work[DIRECTION]) <= CURVATURE_CONDITION * slope
        ):
            return True
        else:
            low = length
        length = FACTOR * length if high == math.inf else low + (high - low) / FACTOR
    return False


@inner
def _maximize(
    target: Target, point: Matrix, work: Matrix, iterations: int, tolerance: float
) -> int:
    """Run L-BFGS from work[HERE], in place, until two iterations together gain little."""
    here, there, last = work[HERE], work[NEXT], work.shape[1] - 1
    here[last] = _objective(target, point, here, work[GRADIENT], work)
    if here[last] == -math.inf:
        return FAILED
    pairs, earlier = ONE - 1, -math.inf
    for k in range(iterations):
        _choose_direction(work, pairs)
        norm = math.sqrt(_dot(work[GRADIENT], work[DIRECTION]))
        length = 1.0 if pairs or norm < 1.0 else 1.0 / norm
        if not _line_search(target, point, here, there, work, length):
            # An early failure is taken for an exact optimum, a late one for a funnel's neck.
            return CONVERGED if k < MEMORY else UNFINISHED
        pairs += _update_memory(work, pairs, here, there)
        gain, earlier = there[last] - earlier, here[last]
        for i in range(last + 1):
            work[GRADIENT, i], here[i] = work[NEXT_GRADIENT, i], there[i]
        if gain < tolerance:
            return CONVERGED
    return UNFINISHED


@compiled
def maximize(
    target: Target,
    point: Matrix,
    work: Matrix,
    iterations: int,
    tolerance: float,
    positions: Matrix,
    variances: Matrix,
    endings: Indices,
) -> None:
    """Climb from each row of `positions`, in place. Its last element gets the log density.

    Each row of `variances` is a guess, which is improved in place. `point` is a spare one.
    """
    last = work.shape[1] - 1
    for n in range(len(positions)):
        for i in range(last):
            work[HERE, i], work[DIAGONAL, i] = positions[n, i], variances[n, i]
        endings[n] = _maximize(target, point, work, iterations, tolerance)
        for i in range(last):
            positions[n, i], variances[n, i] = work[HERE, i], work[DIAGONAL, i]
        positions[n, last] = work[HERE, last]
