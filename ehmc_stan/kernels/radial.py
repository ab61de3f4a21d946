"""A Metropolis move that changes a point's distance from the centre by a random factor.

Near a Gaussian, an HMC transition is an independence sampler with Gaussian tails. It would then
never reach mass that the map has missed, and nothing would show that. This move reaches any radius
in a few steps, however heavy the tails are (Ostmeyer, arXiv:2411.18218).
"""

import math

import numpy as np

from ehmc_stan.kernels.phase_space import (
    DENSITY,
    LP,
    NUMBERS,
    Target,
    Z,
    copy_point,
    evaluate_point,
)
from ehmc_stan.native.jit import Matrix, inner

# The logarithm of the factor is at most this, so the radius can change twelvefold. It is halved
# in a program with a solver, which takes very long so far out.
LARGEST_LOG_FACTOR = 2.5
# A move by less than this has no room for a valley.
SHORT_LOG_FACTOR = 0.5
# Radial moves get this share of the gradients, unless the tails are heavy.
RADIAL_SHARE = 0.04


def radial_chance(steps: float) -> float:
    """Give the chance of a radial move before a transition of this many gradients."""
    return min(1.0, RADIAL_SHARE * steps)


@inner
def _evaluate_scaled(target: Target, point: Matrix, log_factor: float, scaled: Matrix) -> None:
    factor = math.exp(log_factor)
    for i in range(point.shape[1] - 2):
        scaled[Z, i] = factor * point[Z, i]
    evaluate_point(target, scaled)


@inner
def _lies_between(middle: Matrix, first: Matrix, second: Matrix) -> bool:
    """Tell whether a point is no peak between two others, and no valley.

    A valley is looked for in the model's own density, since a map's Jacobian can fill one.
    """
    density, lp = middle[NUMBERS, DENSITY], middle[NUMBERS, LP]
    is_peak = density > first[NUMBERS, DENSITY] and density > second[NUMBERS, DENSITY]
    return not is_peak and (lp >= first[NUMBERS, LP] or lp >= second[NUMBERS, LP])


@inner
def radial_move(
    target: Target,
    point: Matrix,
    proposal: Matrix,
    spare: Matrix,
    reach: float,
    dimension: int,
    rng: np.random.Generator,
) -> None:
    """Propose e^s·z, for a symmetric s of up to ± reach. The map's Jacobian is e^(s·dimension).

    A move is made only if the density falls from its inner end to its outer, as it does in a tail.
    What lies beyond a valley may be rounding noise, and is left to the exploration, which can tell.
    Both ends pass or fail that test alike, so the move stays reversible.
    """
    uniform = 2.0 * rng.random() - 1.0
    log_factor = reach * uniform * abs(uniform)  # small ones are the most likely
    _evaluate_scaled(target, point, log_factor, proposal)
    rise = proposal[NUMBERS, DENSITY] - point[NUMBERS, DENSITY]
    if rise * log_factor > 0.0 or not math.log(rng.random()) < rise + dimension * log_factor:
        return
    if abs(log_factor) > SHORT_LOG_FACTOR:
        _evaluate_scaled(target, point, log_factor / 2, spare)
        if not _lies_between(spare, point, proposal):
            return
    copy_point(proposal, point)
