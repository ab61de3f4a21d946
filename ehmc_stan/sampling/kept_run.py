"""The kept run: chains of the fixed kernel, started from particles.

The chains can pause after any block of draws, and go on as if they had not.
"""

import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.draws import Draws, Schedule
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.request import DEFAULT_DRAWS
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.core.weights import resample
from ehmc_stan.diagnostics.causes import failed_output
from ehmc_stan.diagnostics.nested_rhat import superchains
from ehmc_stan.kernels.chains import (
    ACCEPTANCE,
    BLOCK_DRAWS,
    COLUMNS,
    DIVERGING,
    FAILED,
    RETRIES,
    STATISTICS,
    STEPS,
    TRACED_NUMBERS,
    Chains,
    ChainState,
    continue_chains,
    first_state,
    read_trace,
    starting_points,
    trace_slots,
)
from ehmc_stan.kernels.phase_space import DENSITY, NUMBERS, THETA
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.model.explanation import explain
from ehmc_stan.model.model import Model
from ehmc_stan.native.control import STOP
from ehmc_stan.parallel.tasks import Runner, Stopped, TaskContext
from ehmc_stan.storage.calibration import Calibration

_TYPES = {"n_steps": np.int64, "retries": np.int64, "component": np.int64, "diverging": np.bool_}
# The statistics that count over all of a draw's transitions.
_COUNTS = [STEPS, DIVERGING, RETRIES]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run. `draws` has what the chains made, cut to one length, or None."""

    def __init__(self, draws: Draws | None, calibration: Calibration) -> None:
        super().__init__()
        self.draws, self.calibration = draws, calibration


class Paused(NamedTuple):
    """One chain between two blocks of draws. `generator` is the state of its bit generator."""

    state: ChainState
    generator: dict[str, Any]


class _Start(NamedTuple):
    position: Floats
    seed: np.random.SeedSequence


@dataclass
class KeptChains:
    """The chains of a run under way.

    Attributes:
        output: Room for the draws of the planned length, of which the first `done` are made.
        paused: Each chain's state, once it has begun.
        extended_at: The first draw of the present stretch. The trace holds draws of that alone.
        stride: The factor on the transitions between two draws. At a half, they alternate.
        is_measured: Whether the chains burn in, and the stride is measured.
        message: Stan's message about generated quantities that failed.
        seconds: The wall time of the draws so far.
    """

    output: Chains
    paused: list[Paused] = field(default_factory=list)
    done: int = 0
    extended_at: int = 0
    stride: float = 1
    is_measured: bool = False
    message: str = ""
    seconds: float = 0.0

    @property
    def length(self) -> int:
        return int(self.output.statistics.shape[1])

    @property
    def trace(self) -> ScoredPoints:
        """Evenly spaced draws of the last stretch, unconstrained, as (chain, draw, ...)."""
        traced = np.flatnonzero(self.output.trace.any(axis=(0, 2)))
        return read_trace(self.output.trace[:, : len(traced)])

    def lengthen(self, length: int) -> None:
        """Make room for chains of a greater length."""
        statistics, values = (_with_room(array, length) for array in self.output[:2])
        self._begin_stretch(self.output._replace(statistics=statistics, values=values), self.done)

    def thin(self, stride: float) -> None:
        """Make room for draws at a greater stride, by keeping evenly spaced ones of those so far.

        Each takes over the counts of those dropped before it, so no divergence is lost.
        """
        statistics, values = self.output[:2]
        count = max(1, int(self.done * self.stride / stride))
        kept = np.flatnonzero(trace_slots(self.done, count) >= 0)
        sums = np.add.reduceat(statistics, np.append(0, kept[:-1] + 1), axis=1)
        statistics[:, :count] = statistics[:, kept]
        statistics[:, :count, _COUNTS] = sums[:, :, _COUNTS]
        statistics[:, :count, ACCEPTANCE] = sums[:, :, ACCEPTANCE] / np.diff(kept, prepend=-1)
        statistics[:, count:] = 0
        for chain in values:
            chain[:count] = chain[kept]
        self.stride = stride
        self._begin_stretch(self.output, count)

    def _begin_stretch(self, output: Chains, first: int) -> None:
        output.trace[:] = 0
        self.output, self.done, self.extended_at = output, first, first

    def draws(self, sampler: Sampler) -> Draws:
        return _as_draws(self.output.statistics, self.output.values, sampler)

    def warnings(self) -> tuple[str, ...]:
        failed = self.output.statistics[:, :, FAILED]
        return (
            (failed_output(int(failed.sum()), failed.size, self.message),) if failed.any() else ()
        )


def _with_room(array: Floats, length: int) -> Floats:
    longer = np.zeros((len(array), length, array.shape[2]))
    longer[:, : array.shape[1]] = array
    return longer


def _as_draws(statistics: Floats, values: Floats, sampler: Sampler) -> Draws:
    stats: dict[str, Any] = {
        name: statistics[:, :, column].astype(_TYPES.get(name, np.float64))
        for column, name in enumerate(STATISTICS)
        if name != "component" or len(sampler.components) > 1
    }
    return Draws(values, stats)


def new_chains(model: Model, schedule: Schedule) -> KeptChains:
    """Make room for a run. Its memory is not touched until the draws arrive."""
    (count, length, _), dimension = schedule, model.dimension
    room = min(DEFAULT_DRAWS, TRACED_NUMBERS // (dimension + 1))
    traced = min(max(1, room // count), length)
    return KeptChains(
        Chains(
            statistics=np.zeros((count, length, COLUMNS)),
            values=np.empty((count, length, model.layout.width)),
            trace=np.zeros((count, traced, 2 * dimension + 1)),
            failures=np.full((count, 2, dimension), np.nan),
        )
    )


def _run_chain(
    context: TaskContext,
    sampler: Sampler,
    origin: _Start | Paused,
    slots: Integers,
    thin: float,
    burn_in: int,
    output_seeds: list[int],
) -> tuple[Chains, Paused, str]:
    """Run one chain on. Give Stan's message with it if any generated quantities failed."""
    model = context.model
    if isinstance(origin, Paused):
        state, rng = origin.state, np.random.default_rng(0)
        rng.bit_generator.state = origin.generator
    else:
        points, components = starting_points(context, sampler, origin.position[None])
        if points[0, NUMBERS, DENSITY] == -np.inf and not context.control[STOP]:
            reason = explain(model, points[0, THETA, :-2]) or "the density is not finite"
            raise EhmcError(f"A chain cannot start at its particle. Stan's last message: {reason}")
        state, rng = first_state(points, components), np.random.default_rng(origin.seed)
    with context.heeding_fatal_errors():
        chain, state = continue_chains(
            context, sampler, state, rng, slots, thin, output_seeds, burn_in=burn_in
        )
    message = ""
    if len(failed := np.flatnonzero(chain.statistics[0, :, FAILED])):
        positions = chain.values[0, failed, : model.dimension]
        chain.values[0, failed] = model.constrain_parameters(positions)
        message = explain(model, positions[-1], is_typical=True)
    return chain, Paused(state, dict(rng.bit_generator.state)), message


def _starting_particles(calibration: Calibration, count: int, rng: np.random.Generator) -> Integers:
    """Choose particles by weight. If chains cannot jump between modes, start them far apart.

    They then disagree, and R-hat shows it.
    """
    particles, modes = calibration.particles, calibration.findings.modes
    chosen = rng.permutation(resample(particles.weights, count, rng))
    if modes > len(calibration.sampler.components):
        z, nearest = to_standard(calibration.transport, particles.positions), np.inf
        for n in range(1, min(modes, count)):
            nearest = np.minimum(nearest, ((z - z[chosen[n - 1]]) ** 2).sum(axis=1))
            chosen[n] = np.argmax(nearest * (particles.weights > 0))
    return chosen


def _stream(seeds: np.random.SeedSequence, *branch: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seeds.entropy, spawn_key=(*seeds.spawn_key, *branch))


def _starts(
    calibration: Calibration, chains: KeptChains, seeds: np.random.SeedSequence
) -> list[_Start]:
    """Each chain has its own stream, so the draws do not depend on where it runs."""
    count = len(chains.output.statistics)
    groups = superchains(count, chains.length)
    chosen = _starting_particles(calibration, groups, np.random.default_rng(seeds))
    positions = calibration.particles.positions[chosen]
    return [_Start(positions[n % groups], _stream(seeds, n)) for n in range(count)]


def _output_seeds(
    model: Model, chains: KeptChains, count: int, seeds: np.random.SeedSequence
) -> list[list[int]]:
    """Give each chain a seed for each block of its next `count` draws, if it needs them."""
    if not model.has_random_output:
        return [[0]] * len(chains.output.statistics)
    first = chains.done - chains.extended_at
    shape = -(-(first + count) // BLOCK_DRAWS), len(chains.output.statistics)
    rng = np.random.default_rng(_stream(seeds, 0, chains.extended_at, int(2 * chains.stride)))
    return list(rng.integers(2**31, size=shape)[first // BLOCK_DRAWS :].T.tolist())


def advance(
    runner: Runner,
    calibration: Calibration,
    chains: KeptChains,
    count: int,
    thin: int,
    seeds: np.random.SeedSequence,
    reporter: Reporter,
) -> None:
    """Make the next `count` draws of each chain: whole blocks, or all that are left."""
    start, output, sampler = time.perf_counter(), chains.output, calibration.sampler
    rows = slice(chains.done, chains.done + count)
    stretch = chains.length - chains.extended_at
    slots = trace_slots(stretch, min(stretch, output.trace.shape[1]))
    slots = slots[chains.done - chains.extended_at :][:count]
    traced = slots[slots >= 0]
    slots[slots >= 0] = np.arange(len(traced))
    origins = chains.paused or _starts(calibration, chains, seeds)
    jobs = [
        (sampler, origin, slots, thin * chains.stride, BLOCK_DRAWS * chains.is_measured, own)
        for origin, own in zip(
            origins, _output_seeds(runner.model, chains, count, seeds), strict=True
        )
    ]
    # Evaluating a start counts as a unit of work too.
    before = len(jobs) * (chains.done - chains.extended_at - (not chains.paused))
    try:
        results: list[Any] = runner.execute(
            _run_chain, jobs, lambda done: reporter.update(max(0, before + done))
        )
    except Stopped as stop:
        raise Interrupted(draws_so_far(chains, sampler, stop.results), calibration) from None
    chains.paused = [result[1] for result in results]
    chains.message = max((*(result[2] for result in results), chains.message), key=bool)
    while results:  # each is freed once it is copied
        (made, _, _), n = results.pop(), len(results)
        output.statistics[n, rows], output.values[n, rows] = made.statistics[0], made.values[0]
        output.trace[n, traced] = made.trace[0]
        if not np.isnan(made.failures).all():
            output.failures[n] = made.failures[0]
    chains.done += count
    chains.seconds += time.perf_counter() - start


def draws_so_far(
    chains: KeptChains, sampler: Sampler, unfinished: list[Any] | None = None
) -> Draws | None:
    """After an interruption, give the most draws that can be had from chains of one length.

    `unfinished` has what each chain's stopped job gave, or None.
    """
    statistics, values = chains.output[:2]
    lengths = np.full(len(statistics), chains.done)
    while unfinished:  # each is freed once it is copied
        if (result := unfinished.pop()) is not None:
            made, n = result[0], len(unfinished)
            lengths[n] += made.statistics.shape[1]
            rows = slice(chains.done, lengths[n])
            statistics[n, rows], values[n, rows] = made.statistics[0], made.values[0]
    length = max(lengths, key=lambda n: n * np.count_nonzero(lengths >= n))
    kept = lengths >= length, slice(length)
    return _as_draws(statistics[kept], values[kept], sampler) if length else None
