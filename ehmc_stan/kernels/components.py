"""The moves of a chain whose state includes a component k, with the density π(θ)·r_k(θ).

Each component is sampled under its own map, and jumps carry the chain between them. Compare
Pompe, Holmes and Łatuszyński (arXiv:1812.02609).
"""

import math

import numpy as np

from ehmc_stan.kernels.phase_space import (
    DENSITY,
    NUMBERS,
    THETA,
    Target,
    copy_point,
    evaluate_point,
    express,
)
from ehmc_stan.maps.partition import Partition, set_shares, transport_of
from ehmc_stan.native.jit import Matrix, Vector, inner


@inner
def responsibility(partition: Partition, k: int, point: Matrix, work: Matrix) -> float:
    """Give r_k at a point, and leave every component's in `partition.shares`."""
    if len(partition.shares) > 1:
        set_shares(partition, point[THETA], work, partition.z[:0])
    return partition.shares[k]


@inner
def draw_index(probabilities: Vector, uniform: float) -> int:
    k = 0
    while k + 1 < len(probabilities) and uniform >= probabilities[k]:
        uniform -= probabilities[k]
        k += 1
    return k


@inner
def draw_component(
    base: Target, partition: Partition, k: int, point: Matrix, uniform: float
) -> int:
    """Draw the component given θ, a Gibbs step, and express the point under that one's map."""
    responsibility(partition, k, point, base.work)
    drawn = draw_index(partition.shares, uniform)
    if drawn != k:
        express(Target(base.control, transport_of(partition, drawn), base.work), point)
    return drawn


@inner
def jump(
    target: Target,
    partition: Partition,
    k: int,
    point: Matrix,
    proposal: Matrix,
    rng: np.random.Generator,
) -> int:
    """Propose the point that has the same z under another component's map. Give the component.

    In the coordinates (k, z) this is a Metropolis-Hastings update of k alone. If the maps and the
    weights were exact, z would be independent of k. The proposal is half by weight and half
    uniform, so that a weight which is far too low does no harm.
    """
    shares, count = partition.shares, len(partition.shares)
    for n in range(count):
        shares[n] = 0.5 * (math.exp(partition.log_weights[n]) + 1.0 / count)
    other = draw_index(shares, rng.random())
    if other == k:
        return k
    ratio = shares[k] / shares[other] / responsibility(partition, k, point, target.work)
    copy_point(point, proposal)
    evaluate_point(Target(target.control, transport_of(partition, other), target.work), proposal)
    gain = proposal[NUMBERS, DENSITY] + partition.log_determinants[other]
    gain -= point[NUMBERS, DENSITY] + partition.log_determinants[k]
    ratio *= responsibility(partition, other, proposal, target.work)
    if math.log(rng.random()) < gain + math.log(ratio):
        copy_point(proposal, point)
        return other
    return k


@inner
def confine(
    partition: Partition,
    k: int,
    point: Matrix,
    before: Matrix,
    work: Matrix,
    rng: np.random.Generator,
) -> bool:
    """Keep the move from `before` to `point` with probability r_k(point) / r_k(before), or undo it.

    A move that is reversible for π becomes reversible for π·r_k by this second Metropolis test
    (delayed acceptance). So the integrators need no gradient of r_k.
    """
    if len(partition.shares) == 1:
        return True
    needed = rng.random() * responsibility(partition, k, before, work)
    kept = needed <= responsibility(partition, k, point, work)
    if not kept:
        copy_point(before, point)
    return kept
