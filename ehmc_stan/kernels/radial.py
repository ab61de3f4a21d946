"""A Metropolis move that changes a point's distance from the centre by a random factor.

Near a Gaussian, an HMC transition is an independence sampler with Gaussian tails. It would then
never reach mass that the map has missed, and nothing would show that. This move reaches any radius
in a few steps, however heavy the tails are (Ostmeyer, arXiv:2411.18218).
"""

import math

import numpy as np

from ehmc_stan.kernels.noise import is_noise
from ehmc_stan.kernels.phase_space import DENSITY, NUMBERS, Target, Z, copy_point, evaluate_point
from ehmc_stan.native.jit import Matrix, inner

# The logarithm of the factor is at most this, so the radius can change twelvefold. It is halved
# in a program with a solver, which takes very long so far out.
LARGEST_LOG_FACTOR = 2.5
# Radial moves get this share of the gradients, unless the tails are heavy.
RADIAL_SHARE = 0.04


def radial_chance(steps: float) -> float:
    """Give the chance of a radial move before a transition of this many gradients."""
    return min(1.0, RADIAL_SHARE * steps)


@inner
def radial_move(
    target: Target,
    point: Matrix,
    proposal: Matrix,
    spare: Matrix,
    reach: float,
    rng: np.random.Generator,
) -> None:
    """Propose e^s·z, for a symmetric s of up to ± reach. The map's Jacobian is e^(s·d).

    A long move may reach where the density is rounding error. It is taken to be zero there.
    """
    dimension, uniform = point.shape[1] - 2, 2.0 * rng.random() - 1.0
    log_factor = reach * uniform * abs(uniform)  # small ones are the most likely
    factor = math.exp(log_factor)
    for i in range(dimension):
        proposal[Z, i] = factor * point[Z, i]
    evaluate_point(target, proposal)
    gain = proposal[NUMBERS, DENSITY] - point[NUMBERS, DENSITY] + dimension * log_factor
    if math.log(rng.random()) < gain and not (factor > 2 and is_noise(target, proposal, spare)):
        copy_point(proposal, point)
