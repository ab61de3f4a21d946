"""The sampler proper: calibrate, run, check the run, and calibrate again if they disagree."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ehmc_stan import sampling
from ehmc_stan.calibration import budget, checks, stage
from ehmc_stan.calibration.calibration import Calibration
from ehmc_stan.calibration.record import Record
from ehmc_stan.diagnostics import Diagnostics, diagnose
from ehmc_stan.draws import Draws
from ehmc_stan.evaluation import Scored
from ehmc_stan.hot import jit
from ehmc_stan.parallel.blas import one_blas_thread
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.reporting import Reporter
from ehmc_stan.sampling import Interrupted, Sampled, Schedule
from ehmc_stan.settings import Plan

__all__ = ["Interrupted", "Run", "Schedule", "calibrate", "draw", "refit"]

# The branches of a seed's tree of streams.
CALIBRATING, SAMPLING, RECALIBRATING = range(3)
# A run is redone below this ESS a draw or above this R-hat, but only one of at least this many
# draws in long chains can tell.
POOR_EFFICIENCY, POOR_RHAT, JUDGED_DRAWS, JUDGED_LENGTH = 0.1, 1.01, 3000, 500
# Draws that already cost this share of the most allowed cannot be bettered by more work.
EXHAUSTED = 0.5
# A run of fewer draws than this has too little to teach.
FEWEST_TRACED = 128


class Run(NamedTuple):
    """The kept draws with all that is known about them. `seconds` is their wall time."""

    draws: Draws
    calibration: Calibration
    diagnostics: Diagnostics
    doubts: tuple[str, ...]
    calibration_evaluations: int
    seconds: float


@contextmanager
def _numerics(reporter: Reporter) -> Iterator[None]:
    """Prepare for numerical work, in which infinities and NaN are expected and dealt with."""
    jit.load(reporter.note)
    with one_blas_thread, np.errstate(all="ignore"):
        yield


def calibrate(runner: Runner, plan: Plan, seed: int, inits: Any, reporter: Reporter) -> Calibration:
    """Learn a sampler for the runner's model."""
    with _numerics(reporter):
        return stage.calibrate(Record(runner, plan, reporter, seed, (CALIBRATING,)), inits)


def refit(
    runner: Runner, plan: Plan, calibration: Calibration, seed: int, reporter: Reporter
) -> Calibration:
    """Learn a sampler from one for the same parameters but other data."""
    with _numerics(reporter):
        return stage.refit(Record(runner, plan, reporter, seed, (CALIBRATING,)), calibration)


def _shortcomings(
    stats: dict[str, NDArray[Any]], diagnostics: Diagnostics
) -> tuple[list[str], float]:
    """Give what the usual diagnostics hold against a run, and its ESS a draw."""
    chains, length = stats["lp"].shape
    ess = np.fmin(diagnostics.ess_bulk, diagnostics.ess_tail)
    efficiency = float(np.fmin.reduce(ess, initial=chains * length)) / (chains * length)
    found = []
    if divergences := int(stats["diverging"].sum()):
        found.append(f"{divergences} divergences")
    if chains * length >= JUDGED_DRAWS and length >= JUDGED_LENGTH:
        if (rhat := np.fmax.reduce(diagnostics.rhat, initial=1.0)) > POOR_RHAT:
            found.append(f"R-hat {rhat:.3f}")
        if efficiency < POOR_EFFICIENCY:
            found.append(f"ESS {efficiency * chains * length:.0f}")
    return found, efficiency


def _can_improve(runner: Runner, plan: Plan, calibration: Calibration, sampled: Sampled) -> bool:
    """Tell whether calibrating again from this run could give a better one."""
    return bool(
        calibration.choices["modes"] == 1
        and sampled.trace.positions.size >= FEWEST_TRACED * runner.model.dimension > 0
        and sampled.draws.stats["n_steps"].mean() < EXHAUSTED * budget.MOST_STEPS_PER_DRAW
        and runner.evaluations < (plan.calibration_budget or np.inf)
    )


def draw(
    runner: Runner,
    plan: Plan,
    calibration: Calibration,
    schedule: Schedule,
    seed: int,
    reporter: Reporter,
) -> Run:
    """Run the chains. A run that is redone is thrown away, and counted as calibration."""
    model, attempt = runner.model, 0
    with _numerics(reporter):
        while True:
            start = time.perf_counter()
            streams = np.random.SeedSequence(seed, spawn_key=(SAMPLING, attempt))
            sampled = sampling.run(runner, calibration, schedule, streams, reporter)
            seconds, stats = time.perf_counter() - start, sampled.draws.stats
            try:
                diagnostics = diagnose(sampled.draws.values[:, :, : model.layout.parameter_width])
                found = checks.disagreements(sampled.trace.positions, stats, calibration, model)
                faults, efficiency = _shortcomings(stats, diagnostics)
                allowed = attempt < plan.recalibrations
                if not (
                    allowed and found + faults and _can_improve(runner, plan, calibration, sampled)
                ):
                    tails = checks.heavy_tails(sampled.trace, calibration, model)
                    doubts = (*calibration.doubts, *sampled.doubts, *checks.describe(found), *tails)
                    spent = runner.evaluations - int(stats["n_steps"].sum())
                    return Run(sampled.draws, calibration, diagnostics, doubts, spent, seconds)
                attempt += 1
                record = Record(runner, plan, reporter, seed, (RECALIBRATING, attempt))
                record.follow(calibration, "; ".join(found + faults), seconds)
                sample = Scored(*(part.reshape(-1, *part.shape[2:]) for part in sampled.trace))
                calibration = stage.recalibrate(
                    record, calibration, sample, efficiency / schedule.thin
                )
            except KeyboardInterrupt:
                raise Interrupted(sampled.draws, calibration) from None
            del sampled
