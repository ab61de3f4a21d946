"""Whole chains of a fixed kernel, with their statistics and their constrained draws."""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.sampler import Sampler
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
from ehmc_stan.kernels.prhmc import STATE_SIZE
from ehmc_stan.kernels.trajectories import evaluated_points
from ehmc_stan.kernels.transition import Moves, pack, transition
from ehmc_stan.native.control import DONE, EVALUATIONS, HANDLE, STOP
from ehmc_stan.native.jit import Cube, Indices, Matrix, Vector, compiled, inner
from ehmc_stan.native.model_calls import call
from ehmc_stan.parallel.tasks import TaskContext
from ehmc_stan.transport.inverse import to_standard
from ehmc_stan.transport.partition import locate, make_partition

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

# The most that prHMC keeps of one trajectory, for each running chain.
REUSE_BYTES = 32 * 2**20
REUSE_POINTS = 4096


class Chains(NamedTuple):
    """What some chains gave, each array shaped (chain, draw, ...)."""

    statistics: Cube
    values: Cube  # constrained; a draw that FAILED has its θ instead
    trace: Cube  # evenly spaced draws, unconstrained: see `read_trace`
    failures: Cube  # not by draw: θ at the start and the end of the last divergence, or else NaN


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
    components: Indices,
    spare: Cube,
    state: Indices,
    rng: np.random.Generator,
    transitions: int,
    constrain: int,
    stan_rng: int,
    chains: Chains,
) -> None:
    """Fill `chains`. `constrain` and `stan_rng` are addresses, or 0 for no constraining."""
    control, (statistics, values, trace, failures) = base.control, chains
    partition, eta = moves.partition, moves.kernel.refresh_probability
    draws, traced, dimension = statistics.shape[1], trace.shape[1], points.shape[2] - 2
    for chain in range(len(points)):
        point, k, row, now = points[chain], components[chain], -1, energy(points[chain])
        for draw in range(draws):
            stats, before = statistics[chain, draw], control[EVALUATIONS]
            for _ in range(transitions):
                refresh = row < 0 or eta == 1.0 or rng.random() < eta
                done, row, k = transition(base, moves, k, point, spare, state, refresh, rng)
                if control[STOP]:
                    return
                # These constants put the energies of all components on the first one's scale.
                offset = partition.log_weights[k] - partition.log_determinants[k]
                offset -= partition.log_weights[0] - partition.log_determinants[0]
                previous, now = now, energy(point) + offset
                stats[ACCEPTANCE] += done.acceptance / transitions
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
            if traced:
                write_trace(point, trace[chain, draw * traced // draws])
            if constrain:
                theta, out = point[THETA], values[chain, draw]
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


def run_chains(
    context: TaskContext,
    sampler: Sampler,
    points: Floats,
    seed: np.random.SeedSequence,
    draws: int,
    thin: int = 1,
    traced: int = 0,
    constrain: bool = False,
    components: Integers | None = None,
) -> Chains:
    """Run a chain from each evaluated point in turn, and trace `traced` of its draws.

    The points are under the maps of `components`, by default the first. A task that is stopped
    leaves rows of zeros in the statistics.
    """
    model, rng, points = context.model, np.random.default_rng(seed), points.copy()
    dimension, count, kernel = points.shape[2] - 2, len(points), sampler.components[0].kernel
    spare_points = 2
    if kernel.refresh_probability < 1:
        spare_points = max(spare_points, min(REUSE_POINTS, REUSE_BYTES // points[0].nbytes))
    stan_rng = model.new_rng(int(rng.integers(2**31))) if constrain else None
    chains = Chains(
        statistics=np.zeros((count, draws, COLUMNS)),
        values=np.empty((count, draws, model.layout.width if constrain else 0)),
        trace=np.zeros((count, traced, 2 * dimension + 1)),
        failures=np.full((count, 2, dimension), np.nan),
    )
    _run_chains(
        new_target(context.control, *sampler.transports),
        pack(sampler),
        points,
        np.zeros(count, dtype=np.int64) if components is None else components,
        np.zeros((1 + spare_points, *points.shape[1:])),
        np.zeros(STATE_SIZE, dtype=np.int64),
        rng,
        thin * kernel.transitions_per_draw,
        model.constrain_address if stan_rng else 0,
        stan_rng.address if stan_rng else 0,
        chains,
    )
    return chains
