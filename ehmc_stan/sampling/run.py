"""The last stage: the chains burn in, run, and go on with one kernel until the diagnostics pass.

Each stretch of draws is audited. This is the one place where data flows back to an earlier stage.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.draws import Draws, Schedule
from ehmc_stan.core.plan import Plan
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.weights import normalized
from ehmc_stan.diagnostics import causes
from ehmc_stan.diagnostics.convergence import Diagnostics, diagnose
from ehmc_stan.diagnostics.ess import measurable
from ehmc_stan.maps.selection import DISCOURAGEMENT, FEWEST_POINTS
from ehmc_stan.model.model import Model
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.sampling import kept_run, stopping
from ehmc_stan.sampling.audit import Audit, Fault, audit
from ehmc_stan.sampling.kept_run import Interrupted, KeptChains
from ehmc_stan.sampling.progress import Keeper, Progress
from ehmc_stan.sampling.stopping import Goal
from ehmc_stan.storage.calibration import Calibration
from ehmc_stan.warmup import offline
from ehmc_stan.warmup.offline import Discarded
from ehmc_stan.warmup.workspace import AUDITING, RECALIBRATING, SAMPLING, Workspace

# A run that falls short by this factor, and mixes this many times slower than the warm-up did, has
# met what the warm-up never saw. Learning from it then throws away a small part of what it saves.
FAR_SHORT = 10


class Run(NamedTuple):
    """The kept draws, with the calibration that made them. `seconds` is their wall time."""

    draws: Draws
    calibration: Calibration
    diagnostics: Diagnostics
    causes: tuple[str, ...]  # the warnings that would explain poor diagnostics
    other_warnings: tuple[str, ...]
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
        """Run the chains until they pass their diagnostics and meet the goal, or meet a limit."""
        try:
            while not (run := self._stretch(progress, goal)):
                self.keeper.reached(progress, self.runner.evaluations)
            self.keeper.reached(progress, self.runner.evaluations, finished=True)
            return run
        except Interrupted:
            raise
        except KeyboardInterrupt:
            chains, calibration = progress.chains, progress.calibration
            draws = kept_run.draws_so_far(chains, calibration.sampler) if chains else None
            raise Interrupted(draws, calibration) from None

    def _stretch(self, progress: Progress, goal: Goal | None) -> Run | None:
        """Make the planned draws and judge them. Give the run, or plan what follows."""
        model, calibration, chains = self.runner.model, progress.calibration, self._fill(progress)
        draws = chains.draws(calibration.sampler)
        diagnostics = diagnose(draws.values[:, :, : model.layout.parameter_width])
        crossing = stopping.component_shortfall(draws, calibration.sampler, self.schedule.size)
        factor = stopping.shortfall(draws, diagnostics, crossing, self.schedule.size)
        if progress.causes is None and model.dimension:
            found = self._audit(progress, chains, diagnostics, factor)
            if self._may_discard(progress, chains, found):
                self._discard(progress, chains, found, factor)
                return None
            progress.causes = _causes(calibration, found)
        if model.dimension and self._extend(chains, draws, diagnostics, factor, goal):
            progress.causes = None
            return None
        short = stopping.limit_warning(goal, diagnostics, model.parameter_names) if goal else ()
        found_causes = progress.causes or ()
        if not found_causes and crossing > 1:
            found_causes = (_uncrossed(model, calibration),)
        if not found_causes and chains.stride > 1 and factor > FAR_SHORT:
            found_causes = (causes.hopeless(model, chains.trace.flattened()),)
        others = (*short, *chains.warnings())
        return Run(draws, calibration, diagnostics, found_causes, others, chains.seconds)

    def _fill(self, progress: Progress) -> KeptChains:
        """Run the chains to their planned length."""
        runner, calibration = self.runner, progress.calibration
        checked = self.plan.fast_math and calibration.findings.fast_math
        runner.fast_math = bool(checked and runner.model.has_fast_mode)
        if (chains := progress.chains) is None:
            chains = progress.chains = kept_run.new_chains(runner.model, self.schedule)
            chains.is_measured = self.plan.transitions_per_draw is None
        seeds = np.random.SeedSequence(self.seed, spawn_key=(SAMPLING, len(progress.discarded)))
        if chains.done < chains.length:
            name = "Sampling on" if chains.extended_at else "Sampling"
            self.reporter.stage(name, self.schedule.chains * (chains.length - chains.extended_at))
        while chains.done < chains.length:
            count, thin = self.keeper.stretch(chains), self.schedule.thin
            kept_run.advance(runner, calibration, chains, count, thin, seeds, self.reporter)
            self.keeper.reached(progress, runner.evaluations)
        return chains

    def _extend(
        self,
        chains: KeptChains,
        draws: Draws,
        diagnostics: Diagnostics,
        factor: float,
        goal: Goal | None,
    ) -> bool:
        """Plan a further stretch of the same chains, if one is needed and allowed."""
        if chains.is_measured and 1 < chains.length == self.schedule.draws:
            steps = draws.stats["n_steps"].mean() / self.schedule.thin
            if (stride := stopping.next_stride(chains.stride, factor, steps)) > chains.stride:
                chains.thin(stride)
                return True
            factor = 0.0  # the limit is met
        if goal is None:
            return False
        if measurable(self.schedule.chains, chains.length):
            factor = np.fmax(
                factor * chains.is_measured, goal.ess / stopping.least_ess(diagnostics)
            )
        else:
            factor = np.inf
        if (length := stopping.next_length(goal, chains.length, factor)) == chains.length:
            return False
        chains.lengthen(length)
        return True

    def _workspace(self, *branch: int) -> Workspace:
        return Workspace(self.runner, self.plan, self.reporter, self.seed, branch)

    def _audit(
        self, progress: Progress, chains: KeptChains, diagnostics: Diagnostics, factor: float
    ) -> Audit:
        work = self._workspace(
            AUDITING, len(progress.discarded), chains.length, int(2 * chains.stride)
        )
        found, calibration = audit(work, progress, chains), progress.calibration
        transitions = chains.length * chains.stride * calibration.kernel.transitions_per_draw
        transitions *= self.schedule.chains * self.schedule.thin
        expected, ess = (
            calibration.findings.expected_ess_per_transition,
            stopping.least_ess(diagnostics),
        )
        # A conditional layer is learned again for less than a run, and has then seen the place.
        far = DISCOURAGEMENT if calibration.conditional else FAR_SHORT
        if factor > far and far * ess < expected * transitions:
            found.faults.append(Fault(f"R-hat {np.nanmax(diagnostics.rhat):.3f}, ESS {ess:.0f}"))
        return found

    def _may_discard(self, progress: Progress, chains: KeptChains, found: Audit) -> bool:
        """Tell whether calibrating again from this run is allowed, and could give a better one."""
        calibration = progress.calibration
        return bool(
            len(progress.discarded) < self.plan.recalibrations
            and any(fault.is_in_this_run for fault in found.faults)
            # A mode without a component would be forgotten.
            and calibration.findings.modes <= len(calibration.sampler.components)
            and chains.trace.log_densities.size >= FEWEST_POINTS
            and self.runner.evaluations < (self.plan.calibration_budget or np.inf)
        )

    def _discard(self, progress: Progress, chains: KeptChains, found: Audit, factor: float) -> None:
        """Calibrate again from a run, which is charged to calibration. What it saw is kept."""
        old, earlier = progress.calibration, progress.divergences
        work = self._workspace(RECALIBRATING, len(progress.discarded) + 1)
        cost = int(chains.draws(old.sampler).stats["n_steps"].sum())
        discarded = Discarded("; ".join(fault.name for fault in found.faults), cost, chains.seconds)
        found.regions[0].discarded_cost = cost * max(factor, DISCOURAGEMENT)
        new = offline.recalibrate(work, old, found.regions, discarded)
        progress.divergences = np.vstack([*earlier, found.divergences])
        progress.calibration, progress.chains = new, None
        progress.discarded.append(chains.trace)


def _uncrossed(model: Model, calibration: Calibration) -> str:
    sampler = calibration.sampler
    groups = np.array_split(calibration.particles.positions, len(sampler.components))
    return causes.uncrossed_modes(model, groups, normalized(np.array(sampler.log_weights)))


def _causes(calibration: Calibration, found: Audit) -> tuple[str, ...]:
    """Give the calibration's warnings, and the audit's unless those already explain it."""
    explained = len(calibration.doubts) > calibration.walls
    warnings = [] if explained else [fault.warning for fault in found.faults if fault.warning]
    return (*calibration.doubts, *warnings)
