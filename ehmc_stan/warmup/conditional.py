"""Whether the conditional layer pays, and its warm-up. All costs are in evaluations.

The layer is tried once the ordinary warm-up would otherwise cost more than learning it does, and
only if the run ahead would cost more than learning it and running under it.
"""

import math
from contextlib import suppress

import numpy as np

from ehmc_stan.core.arrays import Booleans, Floats, Records
from ehmc_stan.core.conditional import Blocks, Conditional, first_layer
from ehmc_stan.core.kernel import SPLIT
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.request import DEFAULT_DRAWS
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.diagnostics.mixing import QUARTER_TURN
from ehmc_stan.kernels import chains
from ehmc_stan.kernels.laplace import EXPANDED, INTERPOLATED, MEASURED
from ehmc_stan.kernels.phase_space import DENSITY, NUMBERS, THETA, Z
from ehmc_stan.maps.frame import standardized
from ehmc_stan.maps.interpolation import results_at
from ehmc_stan.maps.linear import linear_map
from ehmc_stan.maps.prices import MOMENT
from ehmc_stan.maps.selection import DISCOURAGEMENT, WIDE, sparse_width, thinned
from ehmc_stan.maps.sparsity import Pattern
from ehmc_stan.parallel.tasks import TaskContext
from ehmc_stan.warmup import blocks as finding
from ehmc_stan.warmup.guesses import LEARNING_MAPS, OTHER_EVALUATIONS, Costs, costs_of
from ehmc_stan.warmup.regions import BLOCK, SLOW, Region, sampler_of
from ehmc_stan.warmup.surrogate import ROUND_POINTS, SurrogateFit
from ehmc_stan.warmup.tuner import Path
from ehmc_stan.warmup.windows import FEWEST_PARTICLES, SHORTEST_WINDOW, USUAL_WINDOW, Windows
from ehmc_stan.warmup.workspace import Workspace

# The maps of a default run.
RUN_MAPS = 1800


def _with_latents_moved(
    context: TaskContext, sampler: Sampler, positions: Floats, seed: np.random.SeedSequence
) -> Floats:
    """Move the latent block of each position, and give it as a point under its own map."""
    assert sampler.conditional
    sampler = sampler._replace(conditional=sampler.conditional._replace(share=0.0))
    state = chains.first_state(*chains.starting_points(context, sampler, positions))
    rng, slots = np.random.default_rng(seed), chains.trace_slots(SHORTEST_WINDOW, 0)
    return chains.continue_chains(context, sampler, state, rng, slots)[1].points


def _latent_draws(work: Workspace, region: Region) -> Floats:
    """Give a few in the standard space. At twice the usual radius, a map has failed."""
    positions = thinned(region.states, FEWEST_PARTICLES // 2).positions
    job = sampler_of([region]), positions, work.stream()
    points = work.runner.map(_with_latents_moved, [job])[0]
    z = points[np.isfinite(points[:, NUMBERS, DENSITY]), Z, :-2]
    return z[np.sqrt(np.mean(z * z, axis=1)) < 2]


def are_uncovered(work: Workspace, region: Region, positions: Floats) -> Booleans:
    """Tell which positions outweigh a region's own states, as importance draws from its layer.

    The region's ordinary map cannot tell that, since it fails in the necks that the layer covers.
    """
    layer = region.conditional
    assert layer
    both = np.vstack([positions, thinned(region.states, BLOCK).positions])
    points = work.runner.map(_with_latents_moved, [(sampler_of([region]), both, work.stream())])[0]
    standard, gaussian = standardized(layer.frame, points[:, THETA, layer.blocks.hyperparameters])
    function, lowest, highest = layer.surrogate
    weights = points[:, NUMBERS, DENSITY] + (points[:, Z] ** 2).sum(axis=1) / 2 - gaussian
    weights -= results_at(function, standard)[:, 0].clip(lowest, highest)
    return weights[: len(positions)] > weights[len(positions) :].max() + 1


def _risk(width: float) -> float:
    """Give the factor by which an ordinary run may cost more than its warm-up has promised.

    The wider the hyperparameters range, the less that has seen of a funnel's neck.
    """
    return min(1 + width**2, DISCOURAGEMENT)


def _learn(
    work: Workspace, blocks: Blocks, costs: Costs, states: ScoredPoints, rival: float, anchors: int
) -> Region | None:
    """Give a region that has mixed under a new layer, if that beats a run of the `rival` cost.

    The surrogate is also fitted at `anchors` of the states.
    """
    center, spread = states.positions.mean(axis=0), states.positions.std(axis=0)
    start = finding.before_margins(blocks.margins, states.positions[-1])
    first = first_layer(blocks, start, center[blocks.hyperparameters])
    path = Path(SPLIT, QUARTER_TURN, math.ceil(len(center) ** 0.25 / 2))
    region = Region(linear_map(center, spread), states, kernel=path.table(), conditional=first)
    z, seen = (
        _latent_draws(work, region),
        thinned(states, anchors).positions[:, blocks.hyperparameters],
    )
    if not len(z) or not (fitted := SurrogateFit(work, first, z, costs).run(seen)):
        return None
    layer, arithmetic = fitted
    region.conditional, windows = layer._replace(share=1.0), Windows(work, [region], region)
    windows.move(SHORTEST_WINDOW)
    region.efficiency, windows.path, length = 1.0, path, USUAL_WINDOW
    windows.tune(USUAL_WINDOW, work.plan.max_steps, np.inf)
    limit = rival * _risk(layer.frame.spread.max() / WIDE)
    kernels = math.exp(layer.surrogate.highest) * layer.surrogate.log_weight.anchors.size
    arithmetic = (arithmetic + windows.fitter.prices.dense(kernels)) / costs.step
    while True:
        before = work.runner.evaluations
        windows.move(length)
        each = (work.runner.evaluations - before) / windows.count / length
        region.map_cost, length = max(0.0, each - region.steps) + arithmetic, 2 * length
        # A short window often shows too slow a coordinate by chance, and the layer is paid for.
        is_decided = region.has_mixed and region.run_cost < limit
        is_decided |= region.run_cost > DISCOURAGEMENT * limit
        if is_decided or 2 * windows.count * length > RUN_MAPS:
            break
    region.conditional = layer._replace(share=min(1.0, SLOW / windows.given_efficiency))
    region.efficiency = min(region.efficiency, SLOW)
    return region if region.has_mixed and region.run_cost < limit else None


class ConditionalTrial:
    """The attempts at a conditional layer during one region's warm-up, after any `earlier` one."""

    def __init__(self, windows: Windows, earlier: Conditional | None) -> None:
        self.earlier = earlier
        self.windows, self.work, self.prices = windows, windows.work, windows.fitter.prices
        plan, model = self.work.plan, self.work.runner.model
        is_allowed = plan.nonlinear and plan.metric == "low_rank" and plan.tuning == "pooled"
        is_allowed &= len(windows.regions) == 1 and plan.refresh_probability == 1
        self.is_possible = is_allowed and finding.may_have_blocks(model)
        self.pattern: Pattern | None = None
        self.costs, self.wasted = Costs(), 0
        self.failed_at: ScoredPoints | None = None

    def _is_due(self, run_cost: float, next_cost: float) -> bool:
        costs, step, prices, windows = self.costs, self.costs.step, self.prices, self.windows
        learning = LEARNING_MAPS * (costs.least(EXPANDED) + 2 * OTHER_EVALUATIONS * step)
        learning += BLOCK * (costs.least(MEASURED) - costs.least(EXPANDED))
        learning += prices.in_evaluations(MOMENT / prices.dimension)  # mostly Python's own work
        running = RUN_MAPS * (costs.least(INTERPOLATED) + OTHER_EVALUATIONS * step)
        running += DEFAULT_DRAWS * step
        # With more hyperparameters the rounds are larger, and more moves are refused.
        growth = 1 + (costs.hyperparameters / ROUND_POINTS) ** 2
        learning, running = growth * learning + DISCOURAGEMENT * self.wasted, growth * running
        risk = _risk(sparse_width(windows.region.transport))
        spent: float = self.work.runner.evaluations - windows.before - self.wasted
        spent += windows.fitter.arithmetic
        return spent + next_cost > learning and run_cost * risk > learning + running

    def _attempt(
        self, margins: Records, states: ScoredPoints, run_cost: float, next_cost: float
    ) -> Region | None:
        """Give a region whose run is the cheaper one, if a layer with these margins is due."""
        work, learned = self.work, None
        assert self.pattern
        with suppress(np.linalg.LinAlgError):
            if blocks := finding.find_blocks(work.runner, self.pattern, margins, states, work.rng):
                self.costs = costs = costs_of(self.prices, blocks)
                if not self._is_due(run_cost, next_cost):
                    return None
                anchors = BLOCK if self.windows.region.was_sampled else FEWEST_PARTICLES
                learned = _learn(work, blocks, costs, states, run_cost / costs.step, anchors)
        self.failed_at = self.windows.region.states
        return learned

    def _best(self, run_cost: float, next_cost: float) -> Region | None:
        """Learn a layer on Stan's scale, or else with margins. If it is slow, try with them."""
        states, before, best = self.windows.region.states, self.work.runner.evaluations, None
        bounded = finding.bounded_latents(self.work.runner.model)
        had_margins = self.earlier and len(self.earlier.blocks.margins)
        for margins in [bounded[:0], bounded] if len(bounded) and not had_margins else [bounded]:
            if best := self._attempt(margins, states, run_cost, next_cost):
                break
        if best and best.efficiency < SLOW and len(bounded) > len(margins):
            cost = best.run_cost * self.costs.step
            again = self._attempt(bounded, best.states, cost, np.inf)
            best = again if again and again.run_cost < best.run_cost else best
        self.wasted += self.work.runner.evaluations - before
        return best

    def succeeds(self, run_cost: float, next_cost: float) -> bool:
        """Give the region a layer, if it is due before a next step, and improves on its run."""
        work, region = self.work, self.windows.region
        has_budget = work.runner.evaluations < (work.plan.calibration_budget or np.inf)
        may_try = self.is_possible and has_budget and not region.edges.found
        may_try &= region.states is not self.failed_at
        if not (may_try and self._is_due(run_cost, next_cost)):
            return False
        with work.timed("conditional", "Learning the marginal of the hyperparameters"):
            if self.pattern is None:
                self.pattern = finding.hessian_pattern(work.runner, region.states, work.rng)
            self.is_possible = self.pattern is not None
            if not (self.is_possible and (best := self._best(run_cost, next_cost))):
                return False
        region.conditional, region.map_cost = best.conditional, best.map_cost
        region.kernel, region.states, region.efficiency = best.kernel, best.states, best.efficiency
        region.has_mixed, region.choices, region.edges = True, best.choices, best.edges
        return True
