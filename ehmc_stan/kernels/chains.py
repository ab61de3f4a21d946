"""Whole chains of a fixed kernel, with their statistics and their constrained draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.kernels.hyperparameters import enter
from ehmc_stan.kernels.phase_space import (
    LP,
    NUMBERS,
    SCORE,
    THETA,
    Target,
    energy,
    new_points,
    new_target,
)
from ehmc_stan.kernels.points import evaluated_points
from ehmc_stan.kernels.prhmc import HIGHEST, LOWEST, STATE_SIZE
from ehmc_stan.kernels.transition import Moves, pack, transition
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.maps.partition import locate, make_partition
from ehmc_stan.native.control import DONE, EVALUATIONS, HANDLE, STOP
from ehmc_stan.native.jit import Cube, Indices, Matrix, Vector, compiled, inner
from ehmc_stan.native.model_calls import call
from ehmc_stan.parallel.tasks import TaskContext

# The columns of a chain's statistics. The last, FAILED, marks a draw that could not be constrained.
STATISTICS = (
    "lp",
    "acceptance_rate",
    "step_size",
    "n_steps",
    "diverging",
    "energy",
    "energy_error",
    "retries",
    "energy_change",
    "component",
)
LOG_DENSITY, ACCEPTANCE, STEP_SIZE, STEPS, DIVERGING, ENERGY, ERROR, RETRIES = range(8)
CHANGE, COMPONENT, FAILED = range(8, 11)
COLUMNS = 11
# What a chain carries from one draw to the next beside its point: its component, the row of its
# last step size or −1, and its energy.
AT_COMPONENT, AT_ROW, AT_ENERGY, CARRIED = range(4)
# The generated quantities of this many draws share one of Stan's generators. Their state cannot be
# saved, so a chain can pause only between such blocks.
BLOCK_DRAWS = 20

# The most numbers that a trace keeps of the positions of some chains.
TRACED_NUMBERS = 2_000_000
# The most that prHMC keeps of one trajectory, for each running chain.
REUSE_BYTES = 32 * 2**20
REUSE_POINTS = 4096


class Chains(NamedTuple):
    """What some chains gave, each array shaped (chain, draw, ...)."""

    statistics: Cube
    values: Cube  # constrained; a draw that FAILED has its θ instead
    trace: Cube  # evenly spaced draws, unconstrained: see `read_trace`
    failures: Cube  # not by draw: θ at the start and the end of the last divergence, or else NaN


class ChainState(NamedTuple):
    """All that some chains need in order to go on exactly, but for their random generator."""

    points: Cube
    carried: Matrix  # (chain, 3)
    path: Indices  # prHMC's state
    kept: Cube  # the points of prHMC's trajectory, from the lowest to the highest


@inner
def write_trace(point: Matrix, row: Vector) -> None:
    """Write θ, its score and its log density side by side."""
    dimension = point.shape[1] - 2
    for i in range(dimension):
        row[i], row[dimension + i] = point[THETA, i], point[SCORE, i]
    row[2 * dimension] = point[NUMBERS, LP]


def read_trace(trace: Floats) -> ScoredPoints:
    """Split the rows that `write_trace` wrote, whatever axes stand before them."""
    dimension = trace.shape[-1] // 2
    return ScoredPoints(trace[..., :dimension], trace[..., dimension:-1], trace[..., -1])


@compiled
def _run_chains(
    base: Target,
    moves: Moves,
    points: Cube,
    carried: Matrix,
    spare: Cube,
    state: Indices,
    rng: np.random.Generator,
    transitions: float,
    burn_in: int,
    slots: Indices,
    constrain: int,
    stan_rngs: Indices,
    chains: Chains,
) -> None:
    """Fill `chains`. `constrain` and `stan_rngs` are addresses. The first is 0 for no output."""
    control, (statistics, values, trace, failures) = base.control, chains
    partition, eta = moves.partition, moves.kernel.refresh_probability
    dimension = points.shape[2] - 2
    for chain in range(len(points)):
        point, at = points[chain], carried[chain]
        k, row, now = int(at[AT_COMPONENT]), int(at[AT_ROW]), at[AT_ENERGY]
        if len(moves.laplace.layer.blocks.hyperparameters):
            enter(base, moves.laplace, point, row < 0)
        now = energy(point) if row < 0 else now
        for draw in range(len(slots)):
            stats, before = statistics[chain, draw], control[EVALUATIONS]
            first = int(draw % BLOCK_DRAWS * transitions)
            count = int((draw % BLOCK_DRAWS + 1) * transitions) - first
            count += burn_in if row < 0 else 0
            for number in range(first, first + count):
                refresh = row < 0 or eta == 1.0 or rng.random() < eta
                done, row, k = transition(base, moves, k, point, spare, state, refresh, number, rng)
                if control[STOP]:
                    return
                # These constants put the energies of all components on the first one's scale.
                offset = partition.log_weights[k] - partition.log_determinants[k]
                offset -= partition.log_weights[0] - partition.log_determinants[0]
                previous, now = now, energy(point) + offset
                stats[ACCEPTANCE] += done.acceptance / count
                stats[DIVERGING] += done.diverged
                stats[RETRIES] += done.retries
                stats[ERROR], stats[ENERGY], stats[CHANGE] = done.energy_error, now, now - previous
                for i in range(dimension if done.diverged and eta == 1.0 else 0):
                    failures[chain, 0, i], failures[chain, 1, i] = (
                        point[THETA, i],
                        spare[1, THETA, i],
                    )
            stats[LOG_DENSITY], stats[COMPONENT] = point[NUMBERS, LP], k
            stats[STEP_SIZE] = moves.kernel.step_sizes[row]
            stats[STEPS] = control[EVALUATIONS] - before
            at[AT_COMPONENT], at[AT_ROW], at[AT_ENERGY] = k, row, now
            if slots[draw] >= 0:
                write_trace(point, trace[chain, slots[draw]])
            if constrain:
                theta, out = point[THETA], values[chain, draw]
                stan_rng = stan_rngs[draw // BLOCK_DRAWS % len(stan_rngs)]
                if call(constrain, control[HANDLE], theta.ctypes.data, out.ctypes.data, stan_rng):
                    stats[FAILED] = 1.0
                    for i in range(dimension):
                        out[i] = theta[i]
            control[DONE] += 1


def starting_points(
    context: TaskContext, sampler: Sampler, positions: Floats
) -> tuple[Floats, Integers]:
    """Evaluate each position under the map of the component that most claims it. Give both."""
    transports, log_weights = sampler.transports, sampler.log_weights
    components = locate(make_partition(transports, log_weights), positions)[0].argmax(axis=1)
    points = new_points(positions)
    for k in np.unique(components):
        z = to_standard(transports[k], positions[components == k])
        points[components == k] = evaluated_points(context, transports[k], z)
    return points, components.astype(np.int64)


def first_state(points: Floats, components: Integers | None = None) -> ChainState:
    """Start a chain at each evaluated point. It is under its component's map, or the first's."""
    carried = np.zeros((len(points), CARRIED))
    carried[:, AT_COMPONENT], carried[:, AT_ROW] = 0 if components is None else components, -1
    return ChainState(points, carried, np.zeros(STATE_SIZE, dtype=np.int64), points[:1])


def trace_slots(draws: int, traced: int) -> Integers:
    """Give each draw its place in a trace, or −1. Of each stretch of draws, the last is traced."""
    slots = np.full(draws, -1, dtype=np.int64)
    slots[-(-np.arange(1, traced + 1) * draws // max(traced, 1)) - 1] = np.arange(traced)
    return slots


def continue_chains(
    context: TaskContext,
    sampler: Sampler,
    state: ChainState,
    rng: np.random.Generator,
    slots: Integers,
    thin: float = 1,
    output_seeds: Sequence[int] = (),
    jumps: bool = True,
    burn_in: int = 0,
) -> tuple[Chains, ChainState]:
    """Make a draw for each slot, with one chain after another. Give the state after them, too.

    With `output_seeds`, one for each block of draws or one for all, the draws are constrained. A
    task that is stopped gives only the draws that its first chain made, and so returns at once
    however many were planned. A chain's very first draw has `burn_in` more transitions.
    """
    model, kernel = context.model, sampler.components[0].kernel
    points, carried, path = state.points.copy(), state.carried.copy(), state.path.copy()
    dimension, count, ring = points.shape[2] - 2, len(points), 2
    if kernel.refresh_probability < 1:
        ring = max(ring, min(REUSE_POINTS, REUSE_BYTES // points[0].nbytes))
    spare = np.zeros((1 + ring, *points.shape[1:]))
    spare[1 + np.arange(path[LOWEST], path[HIGHEST] + 1) % ring] = state.kept
    stan_rngs = [model.new_rng(seed) for seed in output_seeds]
    chains = Chains(
        statistics=np.zeros((count, len(slots), COLUMNS)),
        values=np.empty((count, len(slots), model.layout.width if stan_rngs else 0)),
        trace=np.zeros((count, slots.max(initial=-1) + 1, 2 * dimension + 1)),
        failures=np.full((count, 2, dimension), np.nan),
    )
    before, moves = context.control[DONE], pack(sampler, jumps, model.can_be_limited)
    _run_chains(
        new_target(context.control, *sampler.transports, moves.laplace.current),
        moves,
        points,
        carried,
        spare,
        path,
        rng,
        float(thin) * kernel.transitions_per_draw,
        burn_in,
        slots,
        model.constrain_address if stan_rngs else 0,
        np.array([each.address for each in stan_rngs], dtype=np.int64),
        chains,
    )
    if context.control[STOP]:
        made = np.s_[:, : context.control[DONE] - before]
        chains = chains._replace(statistics=chains.statistics[made], values=chains.values[made])
    if stan_rngs:
        model.restore_order(chains.values, chains.statistics[..., FAILED])
    kept = spare[1 + np.arange(path[LOWEST], path[HIGHEST] + 1) % ring]
    return chains, ChainState(points, carried, path, kept)


def run_chains(
    context: TaskContext,
    sampler: Sampler,
    points: Floats,
    seed: np.random.SeedSequence,
    draws: int,
    traced: int = 0,
    components: Integers | None = None,
    jumps: bool = True,
) -> Chains:
    """Run a chain from each evaluated point in turn, and trace `traced` of its draws."""
    state, slots = first_state(points, components), trace_slots(draws, traced)
    return continue_chains(
        context, sampler, state, np.random.default_rng(seed), slots, jumps=jumps
    )[0]
