"""Fitting shapes. A shape's four parameters minimize its coordinate's Fisher divergence."""

import math

import numpy as np

from ehmc_stan.core.arrays import Floats, Records
from ehmc_stan.core.transport import SHAPE
from ehmc_stan.maps import least_squares
from ehmc_stan.maps.least_squares import (
    CURRENT,
    JACOBIAN,
    LOSS,
    LOWER,
    NUMBERS,
    RESIDUAL,
    TRIAL,
    UPPER,
    ZERO,
)
from ehmc_stan.maps.shapes import invert_shape
from ehmc_stan.native.jit import Matrix, Vector, compiled, inner

# The parameters. All but the location are logarithms.
LOCATION, SCALE, LEFT, RIGHT, PARAMETERS = range(5)
# Bounds on a tail's power: 1 is Gaussian, 2 exponential, more is heavy, and less than 1 light. The
# lower bound is the tighter one, because a tail that is wrongly taken as light becomes a heavy one
# in the standard space, where chains cross it slowly.
POWER_RANGE = (0.5, 5.0)
# A shape is kept if it lowers its coordinate's Fisher divergence by this much. Each costs several
# exponentials and logarithms in every leapfrog step.
SMALLEST_GAIN = 0.03


@inner
def _linearize(values: Vector, scores: Vector, at: Vector, work: Matrix) -> None:
    """Fill in the residuals y + score(y), and their Jacobian at the parameters `at`."""
    scale, left, right = math.exp(at[SCALE]), math.exp(at[LEFT]), math.exp(at[RIGHT])
    for s in range(len(values)):
        value, score = (values[s] - at[LOCATION]) / scale, scores[s] * scale
        log_p, upper, lower = invert_shape(value, left, right)
        p = math.exp(log_p)
        y, root, slope = p - 1.0 / p, p + 1.0 / p, upper + lower
        # With derivatives in log p: S′ is `slope`, S″/S′ is `bend`, and root′/root is `tanh`.
        bend, tanh = (right * upper - left * lower) / slope, y / root
        pull = score * slope
        new_score = (pull + bend - tanh) / root
        dbend = (right * right * upper + left * left * lower) / slope - bend * bend
        # The residual's derivative in `value`.
        rate = (root + (pull * bend + dbend - 1.0 + tanh * tanh) / root - new_score * tanh) / slope
        of_left = -left * lower * (log_p * (pull - bend - left) + 1.0) / (slope * root)
        of_right = right * upper * (log_p * (pull - bend + right) + 1.0) / (slope * root)
        work[RESIDUAL, s] = y + new_score
        work[JACOBIAN + LOCATION, s] = -rate / scale
        work[JACOBIAN + SCALE, s] = pull / root - rate * value
        work[JACOBIAN + LEFT, s] = of_left - rate * (log_p * lower + (lower - 1.0) / left)
        work[JACOBIAN + RIGHT, s] = of_right - rate * (log_p * upper - (upper - 1.0) / right)


@compiled
def _fit_shape(values: Vector, scores: Vector, state: Matrix, work: Matrix) -> float:
    """Improve state[CURRENT], and give the fall in the loss."""
    size = ZERO + PARAMETERS
    _linearize(values, scores, state[CURRENT], work)
    least_squares.start(work, state, ZERO, size)
    before = state[NUMBERS, LOSS]
    while least_squares.propose(work, state, size):
        _linearize(values, scores, state[TRIAL], work)
        least_squares.judge(work, state, size)
    return float(before - state[NUMBERS, LOSS])


def fit_shapes(values: Floats, scores: Floats, candidates: list[int]) -> Records:
    """Fit a shape to each candidate column, and keep those that lower the divergence enough.

    The fit starts from the best Gaussian, whose powers are 1.
    """
    x, g = values.T[candidates].copy(), scores.T[candidates].copy()
    variances = np.sqrt(x.var(axis=1) / (g * g).mean(axis=1))
    locations = x.mean(axis=1) + variances * g.mean(axis=1)
    state, shapes = least_squares.new_state(PARAMETERS), []
    state[LOWER, LEFT:], state[UPPER, LEFT:] = np.log(POWER_RANGE)
    work = np.zeros((JACOBIAN + PARAMETERS, len(values)))
    for n, index in enumerate(candidates):
        state[CURRENT] = locations[n], 0.5 * np.log(variances[n]), 0.0, 0.0
        if _fit_shape(x[n], g[n], state, work) > SMALLEST_GAIN:
            shapes.append((index, state[CURRENT, LOCATION], *np.exp(state[CURRENT, SCALE:])))
    return np.array(shapes, SHAPE)
