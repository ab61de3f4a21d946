"""The kept run: chains of the fixed kernel, started from particles."""

from typing import Any, NamedTuple

import numpy as np

from ehmc_stan.calibration.calibration import Calibration
from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.draws import Draws, Schedule
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.core.weights import resample
from ehmc_stan.diagnostics.nested_rhat import superchains
from ehmc_stan.kernels.chains import (
    FAILED,
    STATISTICS,
    STEP_SIZE,
    Chains,
    read_trace,
    run_chains,
    starting_points,
)
from ehmc_stan.kernels.phase_space import DENSITY, NUMBERS, THETA
from ehmc_stan.native.control import STOP
from ehmc_stan.parallel.tasks import Runner, Stopped, TaskContext
from ehmc_stan.transport.inverse import to_standard

# For its audit, a run also keeps up to this many draws unconstrained, in up to this many numbers.
TRACED_DRAWS, TRACED_NUMBERS = 4000, 2_000_000
_TYPES = {"n_steps": np.int64, "retries": np.int64, "component": np.int64, "diverging": np.bool_}


class Sampled(NamedTuple):
    """A run's draws and warnings. `trace` has some draws unconstrained, as (chain, draw, ...)."""

    draws: Draws
    trace: ScoredPoints
    traced_components: Integers
    failures: Floats  # θ at the start and the end of some divergences, shaped (divergence, 2, d)
    doubts: list[str]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run. `draws` has what the chains made, cut to one length, or None."""

    def __init__(self, draws: Draws | None, calibration: Calibration) -> None:
        super().__init__()
        self.draws, self.calibration = draws, calibration


def _run_chain(
    context: TaskContext,
    sampler: Sampler,
    start: Floats,
    schedule: Schedule,
    traced: int,
    seed: np.random.SeedSequence,
) -> tuple[Chains, str]:
    """Run one chain. Give Stan's message with it if any generated quantities failed."""
    model, (points, components) = context.model, starting_points(context, sampler, start[None])
    if points[0, NUMBERS, DENSITY] == -np.inf and not context.control[STOP]:
        reason = model.explain(points[0, THETA, :-2]) or "the density is not finite"
        raise EhmcError(f"A chain cannot start at its particle. Stan's last message: {reason}")
    chain = run_chains(
        context, sampler, points, seed, schedule.draws, schedule.thin, traced, True, components
    )
    failed = np.flatnonzero(chain.statistics[0, :, FAILED])
    if not len(failed):
        return chain, ""
    positions = chain.values[0, failed, : model.dimension]
    chain.values[0, failed] = model.constrain_parameters(positions)
    return chain, model.explain(positions[-1])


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


def _gather(chains: list[Chains], length: int) -> Draws:
    """Stack the chains, and free each once it is copied."""
    statistics = np.concatenate([chain.statistics[:, :length] for chain in chains])
    values = np.empty((len(chains), length, chains[0].values.shape[2]))
    for row in reversed(values):
        row[:] = chains.pop().values[0, :length]
    stats: dict[str, Any] = {
        name: statistics[:, :, column].astype(_TYPES.get(name, np.float64))
        for column, name in enumerate(STATISTICS)
    }
    return Draws(values, stats)


def _partial(results: list[tuple[Chains, str] | None]) -> Draws | None:
    """After an interruption, give the most draws that can be had from chains of one length."""
    chains = [result[0] for result in results if result is not None]
    lengths = [np.count_nonzero(chain.statistics[0, :, STEP_SIZE]) for chain in chains]
    length = max(lengths, key=lambda n: n * sum(m >= n for m in lengths), default=0)
    long_enough = [chain for chain, n in zip(chains, lengths, strict=True) if n >= length]
    return _gather(long_enough, int(length)) if length else None


def run(
    runner: Runner,
    calibration: Calibration,
    schedule: Schedule,
    seeds: np.random.SeedSequence,
    reporter: Reporter,
) -> Sampled:
    """Run the chains. Each has its own stream, so the draws do not depend on where it runs."""
    count, sampler = schedule.chains, calibration.sampler
    groups = superchains(count, schedule.draws)
    starts = _starting_particles(calibration, groups, np.random.default_rng(seeds))
    positions = calibration.particles.positions[starts]
    room = min(TRACED_DRAWS, TRACED_NUMBERS // (positions.shape[1] + 1))
    traced = min(max(1, room // count), schedule.draws)
    jobs = [
        (sampler, positions[n % groups], schedule, traced, seed)
        for n, seed in enumerate(seeds.spawn(count))
    ]
    reporter.stage("Sampling", count * schedule.draws)
    try:
        results = runner.map(_run_chain, jobs, lambda done: reporter.update(max(0, done - count)))
    except Stopped as stop:
        raise Interrupted(_partial(stop.results), calibration) from None
    chains, reasons = (list(column) for column in zip(*results, strict=True))
    del results
    failures = int(sum(chain.statistics[0, :, FAILED].sum() for chain in chains))
    doubts = []
    if failures:
        doubts.append(
            f"The generated quantities failed in {failures} of {count * schedule.draws} draws, and "
            "are NaN there. The parameters of those draws are right. Stan's last message: "
            f"{max(reasons, key=bool) or 'none'}"
        )
    trace = read_trace(np.concatenate([chain.trace for chain in chains]))
    ends = np.concatenate([chain.failures for chain in chains])
    draws = _gather(chains, schedule.draws)
    # A traced draw is the last of its stretch of draws.
    labels = draws.stats["component"][
        :, -(-np.arange(1, traced + 1) * schedule.draws // traced) - 1
    ]
    if len(sampler.components) == 1:
        del draws.stats["component"]
    return Sampled(draws, trace, labels, ends[np.isfinite(ends).all(axis=(1, 2))], doubts)
