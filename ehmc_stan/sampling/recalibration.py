"""The chains of a call: their audit, a recalibration if they fail it, and their final length.

This is the one place where data flows back to an earlier stage.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ehmc_stan.calibration import offline
from ehmc_stan.calibration.workspace import AUDITING, RECALIBRATING, SAMPLING, Workspace
from ehmc_stan.core.draws import Draws, Schedule
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.plan import Plan
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.diagnostics import causes
from ehmc_stan.diagnostics.convergence import Diagnostics, diagnose
from ehmc_stan.diagnostics.ess import measurable
from ehmc_stan.kernels.budget import MOST_STEPS_PER_DRAW
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.sampling import kept_run
from ehmc_stan.sampling.audit import Audit, lost_states
from ehmc_stan.sampling.kept_run import Interrupted
from ehmc_stan.sampling.progress import Keeper, Progress
from ehmc_stan.sampling.run_length import Goal, planned_length, shortfall
from ehmc_stan.storage.calibration import Calibration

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


@dataclass
class Sampling:
    """The stages of a call after its first calibration."""

    runner: Runner
    plan: Plan
    schedule: Schedule
    seed: int
    reporter: Reporter
    keeper: Keeper = field(default_factory=Keeper)

    def run(self, progress: Progress, goal: Goal | None = None) -> Run:
        """Run chains until some pass their audit, and then on until they meet the goal."""
        try:
            diagnostics = None
            while progress.causes is None:
                self._fill(progress)
                diagnostics = self._audit(progress)
            return self._lengthen(progress, goal, diagnostics)
        except Interrupted:
            raise
        except KeyboardInterrupt:
            chains, calibration = progress.chains, progress.calibration
            draws = kept_run.draws_so_far(chains, calibration.sampler) if chains else None
            raise Interrupted(draws, calibration) from None

    def _fill(self, progress: Progress) -> None:
        """Run the chains to their planned length."""
        runner, calibration = self.runner, progress.calibration
        checked = self.plan.fast_math and calibration.findings.fast_math
        runner.fast_math = bool(checked and runner.model.has_fast_mode)
        chains = progress.chains = progress.chains or kept_run.new_chains(
            runner.model, self.schedule
        )
        seeds = np.random.SeedSequence(self.seed, spawn_key=(SAMPLING, len(progress.discarded)))
        if chains.done < chains.length:
            name = "Sampling on for min_ess" if chains.extended_at else "Sampling"
            self.reporter.stage(name, self.schedule.chains * (chains.length - chains.extended_at))
        while chains.done < chains.length:
            count, thin = self.keeper.stretch(chains), self.schedule.thin
            kept_run.advance(runner, calibration, chains, count, thin, seeds, self.reporter)
            self.keeper.reached(progress, runner.evaluations)

    def _audit(self, progress: Progress) -> Diagnostics | None:
        """Accept the chains and give their diagnostics, or calibrate again from their draws.

        A failed run is charged to calibration. Its draws are not returned, but the kept run must
        cover them.
        """
        runner, plan, old, chains = self.runner, self.plan, progress.calibration, progress.chains
        assert chains is not None
        attempt, sampled = len(progress.discarded), chains.sampled(old.sampler)
        seeds = np.random.SeedSequence(self.seed, spawn_key=(AUDITING, attempt))
        audit = Audit(runner, plan, old, sampled, np.random.default_rng(seeds))
        if not (audit.faults and attempt < plan.recalibrations and _can_improve(audit)):
            progress.causes = _causes(audit, progress.discarded)
            return audit.diagnostics
        work = Workspace(runner, plan, self.reporter, self.seed, (RECALIBRATING, attempt + 1))
        _log_discarded_run(work, old, audit, chains.seconds)
        new = offline.recalibrate(work, old, audit.evidence(self.schedule.thin))
        progress.calibration, progress.chains = new, None
        progress.discarded.append(sampled.trace)
        self.keeper.reached(progress, runner.evaluations)
        return None

    def _lengthen(self, progress: Progress, goal: Goal | None, known: Diagnostics | None) -> Run:
        model, chains, calibration = self.runner.model, progress.chains, progress.calibration
        assert chains is not None and progress.causes is not None
        while True:
            self._fill(progress)
            diagnostics = known or diagnose(
                chains.output.values[:, :, : model.layout.parameter_width]
            )
            if goal is None or not model.dimension:
                break
            enough = measurable(self.schedule.chains, chains.length)
            length = planned_length(goal, diagnostics, chains.length, enough)
            if length == chains.length:
                break
            chains.lengthen(length)
            known = None
        self.keeper.reached(progress, self.runner.evaluations, finished=True)
        short = shortfall(goal, diagnostics, model.parameter_names) if goal else ()
        draws, others = chains.draws(calibration.sampler), (*short, *chains.doubts())
        return Run(draws, calibration, diagnostics, progress.causes, others, chains.seconds)


def _can_improve(audit: Audit) -> bool:
    """Tell whether calibrating again from this run could give a better one."""
    calibration = audit.calibration
    return bool(
        # A mode without a component would be forgotten, and its warning with it.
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
