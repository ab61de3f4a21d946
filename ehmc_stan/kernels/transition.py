"""One transition of a `Sampler`: all its other moves in turn, and then HMC."""

import math
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.conditional import ABSENT
from ehmc_stan.core.kernel import Kernel
from ehmc_stan.core.sampler import Exchanges, Sampler
from ehmc_stan.kernels.components import confine, draw_component, jump
from ehmc_stan.kernels.exchanges import EXCHANGE_SHARE, exchange_move
from ehmc_stan.kernels.hmc import Limits, Transition
from ehmc_stan.kernels.hyperparameters import hyperparameter_move
from ehmc_stan.kernels.laplace import Laplace, new_laplace
from ehmc_stan.kernels.mixture import Table, mixture_kernel
from ehmc_stan.kernels.phase_space import Target, copy_point
from ehmc_stan.kernels.prhmc import DIRECTION, HERE, prhmc_kernel
from ehmc_stan.kernels.radial import LARGEST_LOG_FACTOR, radial_move
from ehmc_stan.kernels.surrogate_steps import Force, new_force
from ehmc_stan.maps.partition import Partition, make_partition, transport_of
from ehmc_stan.native.jit import Cube, Indices, Matrix, Vector, inner

_NO_LAPLACE = new_laplace(ABSENT)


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
    laplace: Laplace
    force: Force
    exchanges: Exchanges
    exchange_count: int  # in each transition


def pack(sampler: Sampler, jumps: bool = True, has_solver: bool = False) -> Moves:
    kernels = [component.kernel for component in sampler.components]
    sizes, lengths, integrators, weights = map(np.concatenate, list(zip(*kernels, strict=True))[:4])
    steps = kernels[0].weights @ kernels[0].lengths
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
        new_laplace(sampler.conditional) if sampler.conditional else _NO_LAPLACE,
        new_force(sampler.force),
        sampler.exchanges,
        int(EXCHANGE_SHARE * steps) if len(sampler.exchanges.weights) else 0,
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
    number: int,
    rng: np.random.Generator,
) -> tuple[Transition, int, int]:
    """Make each of the moves. Give HMC's outcome and row, and the component.

    Each of the moves leaves the joint density of (k, θ) invariant, so their sequence does too.
    With a conditional layer there is one component, and the point is under the current Laplace map.
    `number` counts the transitions, from any start that does not depend on the chain's state.
    """
    control, _, work = base
    partition, kernel, cumulative, first_rows, _, walls, jumps, reach, laplace, _, _, _ = moves
    before, rest, frozen = spare[0], spare[1:], laplace.layer.blocks.hyperparameters
    if refresh and jumps and len(partition.shares) > 1:
        k = draw_component(base, partition, k, point, rng.random())
        k = jump(base, partition, k, point, rest[0], rng)
    share = laplace.layer.share
    if refresh and math.ceil((number + 1) * share) > math.ceil(number * share):
        hyperparameter_move(base, laplace, point, rest[0], rng)
    target = Target(control, laplace.current if len(frozen) else transport_of(partition, k), work)
    if refresh and moves.radial_moves and rng.random() < moves.radial_moves:
        copy_point(point, before)
        radial_move(target, point, rest[0], rest[1], reach, len(partition.z) - len(frozen), rng)
        confine(partition, k, point, before, work, rng)
    for _ in range(moves.exchange_count if refresh else 0):
        copy_point(point, before)
        exchange_move(target, moves.exchanges, point, rest[0], rng)
        confine(partition, k, point, before, work, rng)
    table, place = Table(first_rows[k], cumulative[first_rows[k] : first_rows[k + 1]]), state[HERE]
    if kernel.refresh_probability < 1.0:
        done, row = prhmc_kernel(
            target, kernel, table, walls, point, before, rest, state, refresh, rng
        )
    else:
        limits = Limits(kernel.retries, walls)
        done, row = mixture_kernel(
            target, moves.force, kernel, table, limits, frozen, point, before, rest, rng
        )
    if not confine(partition, k, point, before, work, rng):
        # For prHMC this is a rejection like any other, after which the direction is reversed.
        state[HERE], state[DIRECTION] = 0 if refresh else place, -state[DIRECTION]
        done = Transition(0.0, done.energy_error, done.diverged, done.retries)
    return done, row, k
