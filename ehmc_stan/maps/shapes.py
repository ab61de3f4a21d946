"""Shapes: sinh-arcsinh transformations of single coordinates that are skewed or heavy-tailed.

A shape's four parameters minimize its coordinate's Fisher divergence, by Levenberg-Marquardt. The
loop is written out so that all coordinates and finite differences go through NumPy in one batch. On
12 coordinates, a call of `scipy.optimize.least_squares` for each took about 4 times as long.
"""

import numpy as np

from ehmc_stan.core.arrays import Floats, Records
from ehmc_stan.core.transport import SHAPE

# Bounds on a tail's power: 1 is Gaussian, 2 exponential, more is heavy, and less than 1 light. The
# lower bound is the tighter one, because a tail that is wrongly taken as light becomes a heavy one
# in the standard space, where chains cross it slowly.
POWER_RANGE = (0.5, 5.0)
# The penalty on each power is this times (log power)², added to the sum of squares over the points.
PRIOR_WEIGHT = 2.0
# A shape is kept if it lowers its coordinate's Fisher divergence by this much.
SMALLEST_GAIN = 0.03

# The fit ends after this many iterations, or once no loss changes by this share of SMALLEST_GAIN.
FIT_ITERATIONS, FIT_TOLERANCE = 8, 0.1
# The step of the forward differences that give the Jacobian.
DIFFERENCE_STEP = 1e-4
# Marquardt's damping: its first value, and its factors after an accepted and a rejected step.
FIRST_DAMPING, DAMPING_DECREASE, DAMPING_INCREASE = 0.01, 0.3, 10
# Added to the diagonal of the normal equations, so that they are never singular.
RIDGE = 1e-9
# The most that a parameter moves in an iteration: about a factor of 2 for a scale or a power.
LARGEST_STEP = 0.7

# Inverting S ends after this many Newton steps, or once all are this small.
NEWTON_ITERATIONS, NEWTON_TOLERANCE = 60, 1e-11


def _invert(values: Floats, left: Floats, right: Floats) -> tuple[Floats, Floats, Floats]:
    """Solve S(y) = values by Newton's method in log p. Give y, S′(y) and (log S′)′(y)."""
    power = np.where(values > 0, right, left)
    # Start from the solution with the dominant term of S alone, which lies just beyond the root.
    log_p = np.sign(values) * np.log1p(power * np.abs(values)) / power
    for _ in range(NEWTON_ITERATIONS):
        upper, lower = np.exp(right * log_p), np.exp(-left * log_p)
        step = ((upper - 1) / right - (lower - 1) / left - values) / (upper + lower)
        log_p -= step
        if not (np.abs(step) > NEWTON_TOLERANCE).any():
            break
    y, root = 2 * np.sinh(log_p), 2 * np.cosh(log_p)
    dlog_slope = ((right * upper - left * lower) / (upper + lower) - y / root) / root
    return y, (upper + lower) / root, dlog_slope


def undo_shapes(shapes: Records, values: Floats, scores: Floats) -> None:
    """Invert the shapes on each row in place, and transform its score to match."""
    if len(shapes):
        index, scale = shapes["index"], shapes["scale"]
        given = (values[:, index] - shapes["location"]) / scale
        values[:, index], slope, dlog_slope = _invert(given, shapes["left"], shapes["right"])
        scores[:, index] = scores[:, index] * scale * slope + dlog_slope


def _residuals(parameters: Floats, values: Floats, scores: Floats) -> Floats:
    """Give y + score(y) for each point, followed by the two penalty residuals, on the last axis.

    The parameters are the location and the logarithms of the scale and of both powers.
    """
    location, scale = parameters[..., :1], np.exp(parameters[..., 1:2])
    powers = np.exp(parameters[..., 2:])
    y, slope, dlog_slope = _invert((values - location) / scale, powers[..., :1], powers[..., 1:])
    penalty = np.sqrt(PRIOR_WEIGHT) * parameters[..., 2:]
    return np.concatenate([y + scores * scale * slope + dlog_slope, penalty], axis=-1)


def fit_shapes(values: Floats, scores: Floats, candidates: list[int]) -> Records:
    """Fit a shape to each candidate column, and keep those that lower the divergence enough.

    The fit starts from the best Gaussian, whose powers are 1.
    """
    x, g = values[:, candidates].T, scores[:, candidates].T
    log_scale = 0.25 * np.log(x.var(axis=1) / (g**2).mean(axis=1))
    parameters = np.zeros((len(candidates), 4))
    parameters[:, 0] = x.mean(axis=1) + np.exp(2 * log_scale) * g.mean(axis=1)
    parameters[:, 1] = log_scale
    offsets = np.vstack([np.zeros(4), DIFFERENCE_STEP * np.eye(4)])[:, None]
    residuals = _residuals(parameters + offsets, x, g)
    gaussian_loss = loss = (residuals[0] ** 2).sum(axis=1)
    damping = np.full(len(candidates), FIRST_DAMPING)
    for _ in range(FIT_ITERATIONS):
        jacobian = ((residuals[1:] - residuals[0]) / DIFFERENCE_STEP).transpose(1, 0, 2)
        normal = jacobian @ jacobian.transpose(0, 2, 1)
        normal += (damping[:, None, None] * normal + RIDGE) * np.eye(4)
        step = np.linalg.solve(normal, jacobian @ residuals[0][:, :, None])[:, :, 0]
        trial = parameters - np.clip(step, -LARGEST_STEP, LARGEST_STEP)
        trial[:, 2:] = np.clip(trial[:, 2:], *np.log(POWER_RANGE))
        tried = _residuals(trial + offsets, x, g)
        gain = loss - (tried[0] ** 2).sum(axis=1)
        better = gain > 0
        parameters[better], residuals[:, better] = trial[better], tried[:, better]
        loss = np.where(better, loss - gain, loss)
        damping = damping * np.where(better, DAMPING_DECREASE, DAMPING_INCREASE)
        if (np.abs(gain) < FIT_TOLERANCE * SMALLEST_GAIN * len(values)).all():
            break
    shapes = np.empty(len(candidates), SHAPE)
    shapes["index"], shapes["location"] = candidates, parameters[:, 0]
    shapes["scale"], shapes["left"], shapes["right"] = np.exp(parameters[:, 1:]).T
    return shapes[gaussian_loss - loss > SMALLEST_GAIN * len(values)]
