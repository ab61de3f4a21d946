"""The margins of a `Transport`, which undo Stan's logit or logarithm except near the bounds.

With x for the place in a bounded coordinate's range, the distance from the nearer bound is
q = width·softplus(x / width). That is x itself inside the range, and falls exponentially outside.
"""

import math

from ehmc_stan.native.jit import inner

# An interval's margins are at most this share of it, so that at its middle neither is felt.
WIDEST = 1 / 40


@inner
def apply_margin(x: float, width: float, bounds: int) -> tuple[float, float, float]:
    """Give Stan's coordinate, its derivative, and the derivative of the logarithm of that."""
    side = -1.0 if bounds == 2 and x > 0.5 else 1.0
    t = (x if side > 0 else 1.0 - x) / width
    small = math.exp(-abs(t))
    rate = (1.0 if t > 0 else small) / (1.0 + small)
    q = width * (max(t, 0.0) + math.log1p(small))
    rest = 1.0 - q if bounds == 2 else 1.0
    slope = rate / (q * rest)
    bend = (1.0 - rate) / width - slope * (rest - q if bounds == 2 else 1.0)
    return side * math.log(q / rest), slope, side * bend


@inner
def invert_margin(theta: float, width: float, bounds: int) -> float:
    q = 1.0 / (1.0 + math.exp(abs(theta))) if bounds == 2 else math.exp(theta)
    x = q + width * math.log(-math.expm1(-q / width))
    return 1.0 - x if bounds == 2 and theta > 0 else x
