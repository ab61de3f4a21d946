"""The look for mass outside the known components. What matters goes back to `warm_up`."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import DensityError
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.diagnostics import causes
from ehmc_stan.kernels.chains import Chains, read_trace, run_chains, starting_points
from ehmc_stan.maps.inverse import unwrapped
from ehmc_stan.maps.selection import NEAR_GAUSSIAN
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.tasks import TaskContext
from ehmc_stan.warmup.climbs import Search
from ehmc_stan.warmup.conditional import are_uncovered
from ehmc_stan.warmup.exchanges import with_unusual
from ehmc_stan.warmup.gaussian import fit_gaussian, narrow_at
from ehmc_stan.warmup.initialize import FITTING, ROUGH_FIT, Candidates, further_modes, rivals
from ehmc_stan.warmup.mirrors import mirror_images
from ehmc_stan.warmup.noise import peaks_in_noise
from ehmc_stan.warmup.probes import Shells, shells_around, suspects, tail_points
from ehmc_stan.warmup.regions import (
    BLOCK,
    NEGLIGIBLE,
    Region,
    excess,
    heaviest,
    log_total,
    sampler_of,
    weigh,
)
from ehmc_stan.warmup.warm_up import COST_SHARE, warm_up
from ehmc_stan.warmup.workspace import Workspace

# The test for a new component runs this many chains, each for about this many effective draws.
TEST_CHAINS = 4
# The most components, which is the labellings of four. Each slows every transition.
MOST_COMPONENTS = 24
# Mass that the chains lack is warned of above this share, 10 draws of a default run.
NOTABLE_SHARE = 0.0025
# A candidate's Gaussian may miss this many times the log mass that the heaviest region's missed.
# Two fits at one mode differ by a tenth, and at twice as much the necks of funnels get warmed up.
SHORTFALLS = 1.25


def run_from(
    context: TaskContext,
    sampler: Sampler,
    positions: Floats,
    length: int,
    seed: np.random.SeedSequence,
    traced: int = 1,
) -> Chains:
    """Run a chain from each position, and trace some of its states, up to the last."""
    points, components = starting_points(context, sampler, positions)
    return run_chains(context, sampler, points, seed, length, traced, components)


def is_apart(work: Workspace, regions: Sequence[Region], points: ScoredPoints) -> bool:
    """The test for a new component: most points are uncovered, and chains from them stay so.

    The kernel is reversible. So if it soon leads back from a place, it also enters there as often
    as the mass warrants. Rounding noise is no component.
    """
    uncovered = excess(regions, points) > 0
    if 2 * uncovered.sum() <= len(uncovered):
        return False
    # A gradient that is wrong everywhere, as a solver's can be, is no sign of noise.
    known = heaviest(regions).states
    if peaks_in_noise(work.runner, points) and not peaks_in_noise(work.runner, known):
        return False
    starts = work.rng.choice(points.positions[uncovered], TEST_CHAINS)
    length = math.ceil(TEST_CHAINS / max(heaviest(regions).efficiency, 1 / BLOCK))
    samplers = [sampler := sampler_of(regions)]
    if sampler.conditional:  # a latent block that is not yet typical can leave too easily
        samplers.insert(0, sampler._replace(conditional=sampler.conditional._replace(share=0.0)))
    for each in samplers:
        chains = work.runner.map(run_from, [(each, starts, length, work.stream())])[0]
        starts = (ends := read_trace(chains.trace[:, 0])).positions
    uncovered = excess(regions, ends) > 0
    if sampler.conditional and uncovered.sum() > 1:
        uncovered &= are_uncovered(work, regions[0], ends.positions)
    return bool(uncovered.sum() > 1)


def matters(regions: Sequence[Region], candidate: Region) -> bool:
    """Tell whether a region may have mass, if its Gaussian is about as poor as the heaviest's was.

    With many correlated coordinates that misses by hundreds. A mode's may also fall short by as
    much as the heaviest envelope is loose.
    """
    base = heaviest(regions)
    margin = SHORTFALLS * base.shortfall + base.looseness * candidate.is_mode
    return candidate.log_mass + margin * (not candidate.is_warm) >= log_total(regions) - NEGLIGIBLE


def candidates_at(
    work: Workspace, regions: list[Region], points: ScoredPoints, budget: float = np.inf
) -> list[Region]:
    """Fit a Gaussian at each point that neither the regions nor the earlier fits cover.

    No fit begins after `budget` evaluations.
    """
    last = work.runner.evaluations + budget
    found, states = list[Region](), heaviest(regions).states
    scale = unwrapped(heaviest(regions).transport.wraps, *states[:2])[0].std(axis=0)
    for n in np.flatnonzero(excess(regions, points) > 0):
        point, known = points.take(np.array([n])), regions + found
        if work.runner.evaluations < last and excess(known, point)[0] > 0:
            # Far from the mass a fit may fail or run off. That is no fault of the model.
            with suppress(DensityError, np.linalg.LinAlgError):
                fitted = fit_gaussian(work, narrow_at(work, point.positions[0], scale), known)
                found += [fitted] if fitted else []
    return found


@dataclass
class Exploration:
    """The components so far, and the mass that was found but cannot be sampled."""

    work: Workspace
    regions: list[Region]
    unsampled: list[Region] = field(default_factory=list)
    unweighed: list[Region] = field(default_factory=list)
    restarted: list[Region] = field(default_factory=list)
    shells: dict[Region, Shells] = field(default_factory=dict)

    def run(self, candidates: Candidates) -> list[Region]:
        """Warm up regions and look around them, until nothing new is found. Give them by mass."""
        waiting = list(candidates.regions)
        while True:
            if unprobed := [r for r in self.regions if r.is_warm and r not in self.shells]:
                with self.work.timed("search", "Looking for missing mass"):
                    waiting += self._probe(heaviest(unprobed), candidates.search)
                continue
            waiting = self._admit(waiting)
            if cold := [region for region in self.regions if not region.is_warm]:
                self._warm(heaviest(cold))
            elif len(self.regions) > 1 and (alone := [r for r in self.regions if r.must_be_alone]):
                alone[0].was_sampled = True
                with self.work.timed("moves"):
                    warm_up(self.work, self.regions, alone[0])
            elif all(region in self.shells for region in self.regions):
                break
        for region in self.regions:
            _, points, log_weights = self.shells[region]
            uncovered = log_weights[excess(self._known, points) > 0] - log_total(self.regions)
            region.tail_share = float(np.exp(uncovered).sum())
        self._warn()
        return sorted(self.regions, key=lambda region: -region.log_mass)

    @property
    def _known(self) -> list[Region]:
        return self.regions + self.unsampled + self.unweighed

    def _probe(self, region: Region, search: Search | None) -> list[Region]:
        """Give the candidates around a region. Modes that the search has missed resume it."""
        work, runner = self.work, self.work.runner
        self.shells[region] = shells_around(runner, region, work.rng)
        if self._learns_tails(region):
            return []
        self._admit(mirror_images(runner, region, list(search.ends.positions) if search else []))
        points = suspects(runner, self._known, region, self.shells[region])
        if search and len(self.shells) == 1 and len(ends := rivals(search, region)) > 1:
            points = ScoredPoints.join([evaluate(runner, ends), points])
        found = candidates_at(work, self._known, points)
        modes = [c for c in found if c.evenness >= FITTING and matters(self.regions, c)]
        if search and modes and not search.is_exhausted:
            search.add(np.array([mode.states.positions[0] for mode in modes]))
            found += further_modes(work, search, region)
        return found

    def _learns_tails(self, region: Region) -> bool:
        """Send the first region back to the warm-up, once, if chains linger in its own tails.

        They would seldom enter there, and most runs would show no sign of that.
        """
        work, known, is_exact = self.work, self._known, region.divergence < NEAR_GAUSSIAN / 2
        if is_exact or region.conditional or region.tails is not None or len(self.shells) > 1:
            return False
        points = tail_points(work.runner, region, self.shells[region])
        found = candidates_at(work, known, points, COST_SHARE * region.run_cost)
        found = [each for each in found if matters(known, replace(each, is_mode=True))]
        if not any(is_apart(work, known, each.states) for each in found):
            return False
        region.tails = ScoredPoints.join([each.states for each in found])
        region.is_warm, region.evenness = False, 1.0
        del self.shells[region]
        self._warm(region)
        return True

    def _admit(self, waiting: list[Region]) -> list[Region]:
        """Take in the candidates that matter and are apart. Give those that cannot yet be judged.

        The two ends of a curved ridge also look apart, until a map has straightened it. So while a
        region is cold, only candidates that a Gaussian fits well are judged.
        """
        work, later = self.work, []
        for candidate in sorted(waiting, key=lambda region: -region.log_mass):
            if candidate.evenness < FITTING and not all(r.is_warm for r in self.regions):
                later.append(candidate)
                continue
            with work.timed("search"):
                is_new = matters(self.regions, candidate)
                is_new = is_new and is_apart(work, self._known, candidate.states)
                is_new = is_new and not self._joins_by_exchanges(candidate)
            if is_new:
                affordable = work.runner.evaluations < (work.plan.calibration_budget or np.inf)
                has_room = affordable and len(self.regions) < MOST_COMPONENTS
                (self.regions if has_room else self.unsampled).append(candidate)
        return later

    def _joins_by_exchanges(self, candidate: Region) -> bool:
        """Let the elements that are unusual in a candidate be exchanged too, if that leads back."""
        base, work = heaviest(self.regions), self.work
        wider = with_unusual(work.runner.model, base.exchanges, candidate.states.positions)
        if wider is None:
            return False
        sampler = sampler_of([replace(base, exchanges=wider)])
        starts = work.rng.choice(candidate.states.positions, TEST_CHAINS)
        job = sampler, starts, BLOCK, work.stream(), BLOCK
        visited = read_trace(work.runner.map(run_from, [job])[0].trace).flattened()
        returned = (excess([base], visited) <= 0).reshape(TEST_CHAINS, -1).any(axis=1)
        if joins := bool(2 * returned.sum() > TEST_CHAINS):
            base.exchanges = wider
        return joins

    def _warm(self, region: Region) -> None:
        """Warm up a region, and keep it if it has mass, has mixed and can be jumped to."""
        work, others = self.work, [r for r in self.regions if r is not region]
        first, cold = not any(r.is_warm for r in others), replace(region)
        try:
            with work.timed("moves"):
                warm_up(work, self.regions, region)
        except (DensityError, np.linalg.LinAlgError):  # its particles ran off to infinity
            if first:
                raise
        if first:
            if not np.isfinite(region.log_mass):  # the others' cold maps claim all its points
                region.log_mass = cold.log_mass
            if cold.tails is None and not cold.was_sampled:
                region.shortfall = max(0.0, region.log_mass - cold.log_mass - region.looseness)
            return
        base = heaviest([r for r in others if r.is_warm])
        if not region.has_mixed and cold.evenness > ROUGH_FIT:
            # Its particles have leaked into what lies between the modes. Its Gaussian will do.
            vars(region).update(
                vars(cold), is_warm=True, has_mixed=True, kernel=base.kernel, choices=base.choices
            )
        # A gap beyond the base's looseness is that of a failed map, as in a scale's tail.
        gap = min(region.gap + base.gap, base.looseness)
        if not log_total(others) - NEGLIGIBLE <= region.log_mass + gap < np.inf:
            self.regions = others + self._afresh(region, cold, others)
            return
        # No jump is needed from a base that is negligible beside it, however both maps err.
        is_far_heavier = region.log_mass - region.gap - base.gap > base.log_mass + NEGLIGIBLE
        if gap and region.is_warm and not is_far_heavier and is_apart(work, [base], region.states):
            region.log_mass, gap = weigh(work.runner, self.regions, region, work.rng, base)
            if gap:
                self.regions, self.unweighed = others, [*self.unweighed, region]
                return
        if not region.has_mixed and base.has_mixed:
            self.regions, self.unsampled = others, [*self.unsampled, region]
        self.regions = [r for r in self.regions if matters(self.regions, r)]

    def _afresh(self, region: Region, cold: Region, others: list[Region]) -> list[Region]:
        """Start a region again, once, if its map has failed after its particles left the first.

        So they do from the mirror image of a mode in which a sign constraint holds a loading at 0.
        """
        if not (region.gap and region.has_mixed) or region in self.restarted:
            return []
        last = region.states.take(np.array([-1]))
        found = candidates_at(self.work, others, last.take(excess([cold], last) > 0))
        self.restarted += found
        return found

    def _warn(self) -> None:
        model, sampled = self.work.runner.model, heaviest(self.regions).states.positions
        share = 1 - np.exp(log_total(self.regions) - log_total(self.regions + self.unsampled))
        if self.unweighed:
            other = self.unweighed[0].states.positions
            self.work.warnings.append(causes.unweighed_mode(model, sampled, other))
        elif share > NOTABLE_SHARE:
            missed = heaviest(self.unsampled).states.positions
            self.work.warnings.append(causes.unsampled_mass(model, sampled, missed, share))
