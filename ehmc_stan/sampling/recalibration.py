"""Sampling with a second chance: the one place where data flows back to an earlier stage."""

import time
from typing import NamedTuple

import numpy as np

from ehmc_stan.calibration import offline
from ehmc_stan.calibration.calibration import Calibration
from ehmc_stan.calibration.workspace import AUDITING, RECALIBRATING, SAMPLING, Workspace
from ehmc_stan.core.draws import Draws, Schedule
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.plan import Plan
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.diagnostics import causes
from ehmc_stan.diagnostics.convergence import Diagnostics
from ehmc_stan.kernels.budget import MOST_STEPS_PER_DRAW
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.sampling import kept_run
from ehmc_stan.sampling.audit import Audit, lost_states
from ehmc_stan.sampling.kept_run import Interrupted

# Draws that already cost this share of the most allowed cannot be bettered by more work.
EXHAUSTED = 0.5
# A run of fewer traced draws than this has too little to teach.
FEWEST_TRACED = 128


class Run(NamedTuple):
    """The kept draws, with the calibration that made them. `seconds` is their wall time."""

    draws: Draws
    calibration: Calibration
    diagnostics: Diagnostics
    causes: tuple[str, ...]  # the warnings that would explain poor diagnostics
    other_doubts: tuple[str, ...]
    seconds: float


def sample_and_recalibrate(
    runner: Runner,
    plan: Plan,
    calibration: Calibration,
    schedule: Schedule,
    seed: int,
    reporter: Reporter,
) -> Run:
    """Run the chains and audit them. If they fail, calibrate again from their draws and rerun.

    A failed run is charged to calibration. Its draws are not returned, but the kept run must cover
    them.
    """
    discarded: list[ScoredPoints] = []
    while True:
        checked = plan.fast_math and calibration.findings.fast_math
        runner.fast_math = bool(checked and runner.model.has_fast_mode)
        attempt, start = len(discarded), time.perf_counter()
        streams = np.random.SeedSequence(seed, spawn_key=(SAMPLING, attempt))
        sampled = kept_run.run(runner, calibration, schedule, streams, reporter)
        seconds = time.perf_counter() - start
        try:
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(AUDITING, attempt)))
            audit = Audit(runner, plan, calibration, sampled, rng)
            if not (audit.faults and attempt < plan.recalibrations and _can_improve(audit)):
                found, others = _causes(audit, discarded), tuple(sampled.doubts)
                return Run(sampled.draws, calibration, audit.diagnostics, found, others, seconds)
            discarded.append(sampled.trace)
            work = Workspace(runner, plan, reporter, seed, (RECALIBRATING, attempt + 1))
            _log_discarded_run(work, calibration, audit, seconds)
            calibration = offline.recalibrate(work, calibration, audit.evidence(schedule.thin))
        except KeyboardInterrupt:
            raise Interrupted(sampled.draws, calibration) from None
        del sampled, audit  # so that two runs are never in memory at once


def _can_improve(audit: Audit) -> bool:
    """Tell whether calibrating again from this run could give a better one."""
    calibration = audit.calibration
    return bool(
        # Modes without components are the paper's, whose one population would lose all but one.
        calibration.findings.modes <= len(calibration.sampler.components)
        and len(audit.states.positions) >= FEWEST_TRACED
        and audit.sampled.draws.stats["n_steps"].mean() < EXHAUSTED * MOST_STEPS_PER_DRAW
        and audit.runner.evaluations < (audit.plan.calibration_budget or np.inf)
    )


def _causes(audit: Audit, discarded: list[ScoredPoints]) -> tuple[str, ...]:
    """Word what is wrong with the kept run: the calibration's doubts, or else the audit's first."""
    found = [fault.warning for fault in audit.faults if fault.warning]
    for earlier in discarded:
        if len(lost := lost_states(earlier, audit.states)):
            found.append(causes.lost_region(audit.runner.model, audit.states.positions, lost))
    # What the calibration warns of, other than a wall, is the cause of whatever the audit has seen.
    explained = len(audit.calibration.doubts) > audit.calibration.walls
    return (*audit.calibration.doubts, *([] if explained else found[:1]))


def _log_discarded_run(work: Workspace, old: Calibration, audit: Audit, seconds: float) -> None:
    """Carry the old calibration's log over to the new one, with why its run was discarded."""
    number = old.findings.recalibrations + 1
    reasons = "; ".join(fault.reason for fault in audit.faults)
    work.choices = old.choices | {"recalibrations": number, f"discarded_run_{number}": reasons}
    work.seconds = old.seconds | {"discarded": old.seconds.get("discarded", 0.0) + seconds}
    work.history = list(old.history)
