"""A soft partition of the parameter space among several components, each with its own map.

Component k claims the share r_k(θ) of a point, its responsibility, in proportion to its weight
times its density there. The shares sum to 1, so π(θ)·r_k(θ) is a joint density of (k, θ) whose
marginal is the posterior, whatever the maps and the weights are.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps import linear
from ehmc_stan.maps.apply import invert, new_work
from ehmc_stan.native.jit import IndexMatrix, Matrix, Vector, compiled, inner

# A component claims points by a Student density with these degrees of freedom. A Gaussian's borders
# would be so sharp, far from all components, that no chain could cross them.
DEGREES = 10.0
# The columns of `Partition.offsets`: where each component's rows begin.
DIRECTIONS, SHAPES, NODES, TERMS, ROWS, PARENTS, FACTOR, WRAPS = range(8)


class Partition(NamedTuple):
    """The components' maps laid end to end, since compiled code cannot take a list of them."""

    maps: Transport
    offsets: IndexMatrix  # (components + 1, 8)
    log_weights: Vector
    log_determinants: Vector  # the constant part of each map's
    shares: Vector  # scratch space for the responsibilities at one point
    z: Vector  # scratch space for one point


def constant_log_determinant(transport: Transport) -> float:
    """Give the part of a map's log-determinant that `push_forward` and `invert` leave out."""
    scales = np.append(abs(transport.spread), transport.nodes["scale"])
    return linear.log_determinant(transport) + float(np.log(scales).sum())


def make_partition(transports: Sequence[Transport], log_weights: Sequence[float]) -> Partition:
    """Give a partition for one task's use. The weights need not be normalized."""
    sizes = [
        [*map(len, (t.stretch, t.shapes, t.nodes, t.terms, t.rows, t.parents, t.factor, t.wraps))]
        for t in transports
    ]
    return Partition(
        maps=Transport(*map(np.concatenate, zip(*transports, strict=True)))
        if len(transports) > 1
        else transports[0],
        offsets=np.cumsum([[0] * len(sizes[0]), *sizes], axis=0, dtype=np.int64),
        log_weights=np.array(log_weights, dtype=float) - np.logaddexp.reduce(log_weights),
        log_determinants=np.array([constant_log_determinant(t) for t in transports]),
        shares=np.ones(len(transports)),
        z=np.zeros(len(transports[0].shift)),
    )


@inner
def transport_of(partition: Partition, k: int) -> Transport:
    """Give component k's map, as views of the partition's arrays."""
    maps, first, last = partition.maps, partition.offsets[k], partition.offsets[k + 1]
    start, stop = k * len(partition.z), (k + 1) * len(partition.z)
    return Transport(
        maps.shift[start:stop],
        maps.scale[start:stop],
        maps.directions[first[DIRECTIONS] : last[DIRECTIONS]],
        maps.stretch[first[DIRECTIONS] : last[DIRECTIONS]],
        maps.shapes[first[SHAPES] : last[SHAPES]],
        maps.nodes[first[NODES] : last[NODES]],
        maps.terms[first[TERMS] : last[TERMS]],
        maps.center[start:stop],
        maps.spread[start:stop],
        maps.rows[first[ROWS] : last[ROWS]],
        maps.parents[first[PARENTS] : last[PARENTS]],
        maps.factor[first[FACTOR] : last[FACTOR]],
        maps.wraps[first[WRAPS] : last[WRAPS]],
        maps.margins,
    )


@inner
def set_shares(partition: Partition, theta: Vector, work: Matrix, densities: Vector) -> None:
    """Put each component's responsibility for θ in `partition.shares`.

    `densities`, unless it is empty, gets the log density of θ as a standard Gaussian under each
    map, without the constant that all share.
    """
    shares, z, highest = partition.shares, partition.z, -1e300
    for k in range(len(shares)):
        volume = invert(transport_of(partition, k), theta, z, work) + partition.log_determinants[k]
        squares = 0.0
        for i in range(len(z)):
            squares += z[i] * z[i]
        claim = -0.5 * (DEGREES + len(z)) * math.log1p(squares / DEGREES) - volume
        # Far from its own region, a nonlinear map can overflow. It then claims nothing.
        usable = abs(claim) < math.inf
        shares[k] = partition.log_weights[k] + claim if usable else -1e300
        highest = shares[k] if shares[k] > highest else highest
        if len(densities):
            densities[k] = -0.5 * squares - volume if usable else -math.inf
    total = 0.0
    for k in range(len(shares)):
        shares[k] = math.exp(shares[k] - highest)
        total += shares[k]
    for k in range(len(shares)):
        shares[k] /= total


@compiled
def _locate(
    partition: Partition, positions: Matrix, work: Matrix, shares: Matrix, densities: Matrix
) -> None:
    for row in range(len(positions)):
        set_shares(partition, positions[row], work, densities[row])
        for k in range(shares.shape[1]):
            shares[row, k] = partition.shares[k]


def locate(partition: Partition, positions: Floats) -> tuple[Floats, Floats]:
    """Give the responsibilities and log densities of `set_shares`, shaped (point, component)."""
    shares, densities = np.empty((2, len(positions), len(partition.shares)))
    rows = np.require(positions, float, ["C", "W"])
    _locate(partition, rows, new_work(partition.maps), shares, densities)
    return shares, densities
