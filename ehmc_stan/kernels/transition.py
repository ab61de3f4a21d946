"""One transition of a `Sampler`: between components, along the radius, and by HMC."""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.kernel import Kernel
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.kernels.components import confine, draw_component, jump
from ehmc_stan.kernels.hmc import Limits, Transition
from ehmc_stan.kernels.mixture import Table, mixture_kernel
from ehmc_stan.kernels.phase_space import Target, copy_point
from ehmc_stan.kernels.prhmc import DIRECTION, HERE, prhmc_kernel
from ehmc_stan.kernels.radial import LARGEST_LOG_FACTOR, radial_move
from ehmc_stan.maps.partition import Partition, make_partition, transport_of
from ehmc_stan.native.jit import Cube, Indices, Matrix, Vector, inner


class Moves(NamedTuple):
    """A `Sampler` as compiled code takes it, with the components' tables laid end to end."""

    partition: Partition
    kernel: Kernel
    cumulative: Vector  # of the weights, starting afresh for each component
    first_rows: Indices  # (components + 1,)
    radial_moves: float
    walls: bool
    jumps: bool  # without them, a chain stays in its component
    radial_reach: float


def pack(sampler: Sampler, jumps: bool = True, has_solver: bool = False) -> Moves:
    kernels = [component.kernel for component in sampler.components]
    sizes, lengths, integrators, weights = map(np.concatenate, list(zip(*kernels, strict=True))[:4])
    return Moves(
        make_partition(sampler.transports, sampler.log_weights),
        kernels[0]._replace(
            step_sizes=sizes, lengths=lengths, integrators=integrators, weights=weights
        ),
        np.concatenate([np.cumsum(kernel.weights) for kernel in kernels]),
        np.cumsum([0, *(len(kernel.weights) for kernel in kernels)], dtype=np.int64),
        float(sampler.radial_moves),
        bool(sampler.walls),
        jumps,
        LARGEST_LOG_FACTOR / (1 + has_solver),
    )


@inner
def transition(
    base: Target,
    moves: Moves,
    k: int,
    point: Matrix,
    spare: Cube,
    state: Indices,
    refresh: bool,
    rng: np.random.Generator,
) -> tuple[Transition, int, int]:
    """Change the component, the radius and then the point by HMC. Give the row and the component.

    Each of the moves leaves the joint density of (k, θ) invariant, so their sequence does too.
    """
    (control, _, work), (partition, kernel, cumulative, first_rows, _, walls, jumps, reach) = (
        base,
        moves,
    )
    before, rest = spare[0], spare[1:]
    if refresh and jumps and len(partition.shares) > 1:
        k = draw_component(partition, k, point, work, rng.random())
        k = jump(base, partition, k, point, rest[0], rng)
    target = Target(control, transport_of(partition, k), work)
    if refresh and moves.radial_moves and rng.random() < moves.radial_moves:
        copy_point(point, before)
        radial_move(target, point, rest[0], rest[1], reach, rng)
        confine(partition, k, point, before, work, rng)
    table, place = Table(first_rows[k], cumulative[first_rows[k] : first_rows[k + 1]]), state[HERE]
    if kernel.refresh_probability < 1.0:
        done, row = prhmc_kernel(
            target, kernel, table, walls, point, before, rest, state, refresh, rng
        )
    else:
        limits = Limits(kernel.retries, walls)
        done, row = mixture_kernel(target, kernel, table, limits, point, before, rest, rng)
    if not confine(partition, k, point, before, work, rng):
        # For prHMC this is a rejection like any other, after which the direction is reversed.
        state[HERE], state[DIRECTION] = 0 if refresh else place, -state[DIRECTION]
        done = Transition(0.0, done.energy_error, done.diverged, done.retries)
    return done, row, k
