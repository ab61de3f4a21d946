"""The sampler proper: calibrate, run, check the run, and calibrate again if they disagree."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from ehmc_stan import sampling
from ehmc_stan.calibration import budget, checks, stage
from ehmc_stan.calibration.calibration import Calibration
from ehmc_stan.diagnostics import Diagnostics, diagnose
from ehmc_stan.draws import Draws
from ehmc_stan.evaluation import Scored
from ehmc_stan.hot import jit
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.reporting import Reporter
from ehmc_stan.sampling import Interrupted, Schedule
from ehmc_stan.settings import Plan

__all__ = ["Interrupted", "Run", "Schedule", "calibrate", "draw", "refit"]

# The branches of a seed's tree of streams.
CALIBRATING, SAMPLING, RECALIBRATING = range(3)
# A run is redone below this ESS a draw or above this R-hat, but only one of at least this many
# draws in long chains can tell.
POOR_EFFICIENCY, POOR_RHAT, JUDGED_DRAWS, JUDGED_LENGTH = 0.1, 1.01, 3000, 500
# Draws that already cost this share of the most allowed cannot be bettered by more work.
EXHAUSTED = 0.5


class Run(NamedTuple):
    """The kept draws with all that is known about them. `seconds` is their wall time."""

    draws: Draws
    calibration: Calibration
    diagnostics: Diagnostics
    doubts: tuple[str, ...]
    calibration_evaluations: int
    seconds: float


class _OneBlasThread:
    """Holds BLAS to one thread while any call is under way.

    Its threads would fight the chains', and its sums would depend on their number.
    """

    def __init__(self) -> None:
        self._controller, self._lock = ThreadpoolController(), threading.Lock()
        self._calls = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._calls:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls:
                self._limit.restore_original_limits()


_one_blas_thread = _OneBlasThread()


@contextmanager
def _numerics(reporter: Reporter) -> Iterator[None]:
    """Prepare for numerical work, in which infinities and NaN are expected and dealt with."""
    jit.load(reporter.note)
    with _one_blas_thread, np.errstate(all="ignore"):
        yield


def _streams(seed: int, *branch: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=branch)


def calibrate(runner: Runner, plan: Plan, seed: int, inits: Any, reporter: Reporter) -> Calibration:
    """Learn a sampler for the runner's model."""
    with _numerics(reporter):
        return stage.calibrate(
            stage.Stage(runner, plan, _streams(seed, CALIBRATING), reporter), inits
        )


def refit(
    runner: Runner, plan: Plan, calibration: Calibration, seed: int, reporter: Reporter
) -> Calibration:
    """Learn a sampler from one for the same parameters but other data."""
    with _numerics(reporter):
        work = stage.Stage(runner, plan, _streams(seed, CALIBRATING), reporter)
        return stage.refit(work, calibration)


def _shortcomings(draws: Draws, diagnostics: Diagnostics) -> tuple[list[str], float]:
    """Give what the usual diagnostics hold against a run, and its ESS a draw."""
    chains, length = draws.stats["lp"].shape
    ess = np.fmin(diagnostics.ess_bulk, diagnostics.ess_tail)
    efficiency = float(np.fmin.reduce(ess, initial=chains * length)) / (chains * length)
    found = []
    if divergences := int(draws.stats["diverging"].sum()):
        found.append(f"{divergences} divergences")
    if chains * length >= JUDGED_DRAWS and length >= JUDGED_LENGTH:
        if (rhat := np.fmax.reduce(diagnostics.rhat, initial=1.0)) > POOR_RHAT:
            found.append(f"R-hat {rhat:.3f}")
        if efficiency < POOR_EFFICIENCY:
            found.append(f"ESS {efficiency * chains * length:.0f}")
    return found, efficiency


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
            start, streams = time.perf_counter(), _streams(seed, SAMPLING, attempt)
            draws, trace, doubts = sampling.run(runner, calibration, schedule, streams, reporter)
            seconds, steps = time.perf_counter() - start, draws.stats["n_steps"]
            diagnostics = diagnose(draws.values[:, :, : model.layout.parameter_width])
            found = checks.disagreements(
                trace.positions,
                draws.stats,
                calibration.particles,
                lambda: model.unconstrained_names,
            )
            faults, efficiency = _shortcomings(draws, diagnostics)
            hopeless = (
                len(calibration.kernel.mode_centers)
                or trace.log_densities.size < stage.SCORED_PARTICLES / 4
                or steps.mean() > EXHAUSTED * budget.MOST_STEPS_PER_DRAW * schedule.thin
                or runner.evaluations > (plan.calibration_budget or np.inf)
            )
            if not (found or faults) or attempt == plan.recalibrations or hopeless:
                doubts = [
                    *calibration.doubts,
                    *doubts,
                    *([checks.describe(found)] if found else []),
                ]
                spent = runner.evaluations - int(steps.sum())
                return Run(draws, calibration, diagnostics, tuple(doubts), spent, seconds)
            del draws
            attempt += 1
            work = stage.Stage(runner, plan, _streams(seed, RECALIBRATING, attempt), reporter)
            sample = Scored(*(part.reshape(-1, *part.shape[2:]) for part in trace))
            each = efficiency / (schedule.thin * calibration.kernel.transitions_per_draw)
            calibration = stage.recalibrate(work, calibration, sample, each)
            calibration = replace(
                calibration,
                choices=calibration.choices
                | {
                    "recalibrations": attempt,
                    f"discarded_run_{attempt}": "; ".join(found + faults),
                },
                seconds=calibration.seconds
                | {"discarded": calibration.seconds.get("discarded", 0.0) + seconds},
            )
