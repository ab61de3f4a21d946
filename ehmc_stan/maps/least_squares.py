"""Levenberg-Marquardt with bounds, for the small fits of nodes and shapes.

A map needs several such fits for every coordinate, so they are compiled. The caller evaluates its
own residuals ("reverse communication"), which lets one loop serve any model:

    linearize(state[CURRENT], work)
    start(work, state, 0, size)
    while propose(work, state, size):
        linearize(state[TRIAL], work)
        judge(work, state, size)

`work` has a column for each point. Its row RESIDUAL has the residuals, and the next `size` rows
their Jacobian. The loss is the residuals' mean square. When the loop ends, `work` is linearized at
the estimates, state[CURRENT].
"""

import math

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.maps.linear import SMALLEST_EIGENVALUE
from ehmc_stan.native.jit import ONE, Matrix, Vector, inner
from ehmc_stan.native.vectors import dot

RESIDUAL, JACOBIAN = 0, 1
# Numba would compile a function anew for a literal argument.
ZERO = ONE - 1
# The rows of `state`. SOLUTION is L⁻¹·GRADIENT, for the Cholesky factor L of JᵀJ. From MATRICES on,
# the rows of JᵀJ and of L alternate.
CURRENT, TRIAL, LOWER, UPPER, GRADIENT, SOLUTION, STEP, NUMBERS, MATRICES = range(9)
# The elements of state[NUMBERS].
LOSS, DAMPING, TRIALS, REJECTED = range(4)

# A loss this small counts as zero. Its root is still far above a residual's rounding error.
EXACT = 1e-8
# The most trials of a fit, which bounds its time. With half as many, wide funnels are left inexact.
ITERATIONS = 12
# A fit starts undamped. A rejected step multiplies the damping by Marquardt's factor and adds
# FIRST_DAMPING, and an accepted one divides it. A first damping of 0.1 gave worse fits.
DAMPING_FACTOR, FIRST_DAMPING = 10.0, 0.003


def new_state(parameters: int) -> Floats:
    """Make the state for at most this many parameters, which have no bounds yet."""
    state = np.zeros((MATRICES + 2 * parameters, max(parameters, REJECTED + 1)))
    state[LOWER], state[UPPER] = -np.inf, np.inf
    return state


@inner
def _products(work: Matrix, size: int, column: Vector, out: Vector) -> float:
    """Write Jᵀ·column for the first `size` columns of J, and give column·residuals.

    Two products share each pass, since loading the numbers takes longer than multiplying them.
    """
    along = 0.0
    for a in range(-1, size, 2):  # The row before the Jacobian's first is the residuals'.
        b = a + 1 if a + 1 < size else a
        first, second, total_a, total_b = work[JACOBIAN + a], work[JACOBIAN + b], 0.0, 0.0
        for s in range(len(column)):
            total_a += first[s] * column[s]
            total_b += second[s] * column[s]
        out[b] = total_b
        if a < 0:
            along = total_a
        else:
            out[a] = total_a
    return along


@inner
def _substitute(state: Matrix, size: int, given: Vector, out: Vector) -> float:
    """Write L⁻¹·given to `out`, and give its squared length. L's diagonal is stored inverted."""
    total = 0.0
    for a in range(size):
        value, row = given[a], MATRICES + 2 * a + 1
        for b in range(a):
            value -= state[row, b] * out[b]
        out[a] = value * state[row, a]
        total += out[a] * out[a]
    return total


@inner
def _factor(state: Matrix, size: int, damping: float) -> float:
    """Factorize the damped normal equations, and give the predicted fall in the sum of squares.

    A parameter is held if it is at a bound and the gradient points outward.
    """
    for a in range(size):
        normal, row = state[MATRICES + 2 * a], state[MATRICES + 2 * a + 1]
        diagonal = (1.0 + SMALLEST_EIGENVALUE + damping) * normal[a]
        pivot = diagonal - _substitute(state, a, normal, row)
        bound = state[LOWER if state[GRADIENT, a] > 0.0 else UPPER, a]
        row[a] = 1.0 / math.sqrt(pivot) if pivot > 0.0 and state[CURRENT, a] != bound else 0.0
    return _substitute(state, size, state[GRADIENT], state[SOLUTION])


@inner
def _normal_equations(work: Matrix, state: Matrix, first: int, size: int) -> None:
    for a in range(first, size):
        state[GRADIENT, a] = _products(work, a + 1, work[JACOBIAN + a], state[MATRICES + 2 * a])


@inner
def start(work: Matrix, state: Matrix, known: int, size: int) -> None:
    """Begin a fit. The first `known` columns of the Jacobian are as the last fit left them."""
    _normal_equations(work, state, known, size)
    state[NUMBERS, LOSS] = dot(work[RESIDUAL], work[RESIDUAL]) / work.shape[1]
    state[NUMBERS, DAMPING] = state[NUMBERS, TRIALS] = state[NUMBERS, REJECTED] = 0.0


@inner
def propose(work: Matrix, state: Matrix, size: int) -> bool:
    """Set state[TRIAL], or give False if no step promises more than a useless parameter would."""
    numbers, step = state[NUMBERS], state[STEP]
    predicted = _factor(state, size, numbers[DAMPING])
    moving = predicted > numbers[LOSS] > EXACT and numbers[TRIALS] < ITERATIONS
    for a in range(size - 1, -1, -1):
        value = state[SOLUTION, a]
        for b in range(a + 1, size):
            value -= state[MATRICES + 2 * b + 1, a] * step[b]
        step[a] = value * state[MATRICES + 2 * a + 1, a] if moving else 0.0
        value = state[CURRENT, a] - step[a]
        value = value if value > state[LOWER, a] else state[LOWER, a]
        state[TRIAL, a] = value if value < state[UPPER, a] else state[UPPER, a]
    if moving:
        return True
    if numbers[REJECTED]:
        # One last trial, of the estimates themselves, puts `work` back.
        numbers[LOSS], numbers[TRIALS] = math.inf, ITERATIONS
        return True
    _factor(state, size, 0.0)
    return False


@inner
def judge(work: Matrix, state: Matrix, size: int) -> None:
    """Accept the trial if it lowers the loss, and adjust the damping."""
    numbers, loss = state[NUMBERS], dot(work[RESIDUAL], work[RESIDUAL]) / work.shape[1]
    numbers[TRIALS] += 1.0
    if loss < numbers[LOSS] or numbers[TRIALS] > ITERATIONS:
        numbers[LOSS], numbers[REJECTED] = loss, 0.0
        numbers[DAMPING] /= DAMPING_FACTOR
        for a in range(size):
            state[CURRENT, a] = state[TRIAL, a]
        _normal_equations(work, state, ZERO, size)
    else:
        numbers[DAMPING] = DAMPING_FACTOR * numbers[DAMPING] + FIRST_DAMPING
        numbers[REJECTED] = 1.0


@inner
def gain_from(work: Matrix, state: Matrix, size: int, column: Vector) -> float:
    """Give the fall in the loss that one more column of the Jacobian promises to a finished fit.

    That is (cᵀe)² / cᵀc a point, where c is the part of the column orthogonal to the others.
    """
    projection, length = state[STEP], dot(column, column)
    along = _products(work, size, column, projection)
    orthogonal = length - _substitute(state, size, projection, projection)
    for a in range(size):
        along -= projection[a] * state[SOLUTION, a]
    return along * along / (abs(orthogonal) + SMALLEST_EIGENVALUE * length) / len(column)
