"""Shapes: sinh-arcsinh transformations of single coordinates that are skewed or heavy-tailed.

S(y) = (p^right − 1)/right − (p^−left − 1)/left, where p > 0 solves y = p − 1/p.
"""

import math

import numpy as np

from ehmc_stan.core.arrays import Floats, Records
from ehmc_stan.native.jit import Vector, compiled, inner

# Inverting S ends once a Newton step is this small, which leaves only rounding error. That takes
# about five steps, so the limit on their number only guards against an endless loop.
NEWTON_ITERATIONS, NEWTON_TOLERANCE = 60, 1e-11


@inner
def invert_shape(value: float, left: float, right: float) -> tuple[float, float, float]:
    """Solve S(y) = value by Newton's method in log p. Give log p, p^right and p^−left."""
    power = right if value > 0.0 else left
    # Start from the solution with the dominant term of S alone, which lies just beyond the root.
    log_p = math.copysign(math.log1p(power * abs(value)) / power, value)
    upper = lower = 1.0
    for _ in range(NEWTON_ITERATIONS):
        upper, lower = math.exp(right * log_p), math.exp(-left * log_p)
        step = ((upper - 1.0) / right - (lower - 1.0) / left - value) / (upper + lower)
        log_p -= step
        if not abs(step) > NEWTON_TOLERANCE:
            break
    return log_p, upper, lower


@compiled
def _undo_shape(values: Vector, scores: Vector, left: float, right: float) -> None:
    for s in range(len(values)):
        log_p, upper, lower = invert_shape(values[s], left, right)
        y = 2.0 * math.sinh(log_p)
        root, slope = math.hypot(y, 2.0), upper + lower
        values[s] = y
        scores[s] = (scores[s] * slope + (right * upper - left * lower) / slope - y / root) / root


def undo_shapes(shapes: Records, values: Floats, scores: Floats) -> None:
    """Invert the shapes on each row in place, and transform its score to match."""
    for index, location, scale, left, right in shapes.tolist():
        y, score = np.subtract(values[:, index], location) / scale, scores[:, index] * scale
        _undo_shape(y, score, left, right)
        values[:, index], scores[:, index] = y, score
