"""The steps of a window of the warm-up: tuning the kernel, moving particles, refitting the map."""

from collections.abc import Sequence

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.kernel import INTEGRATOR_NAMES, SPLIT
from ehmc_stan.core.particles import Round, ScoredPoints
from ehmc_stan.core.request import DEFAULT_DRAWS
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.diagnostics import mixing
from ehmc_stan.diagnostics.improper import check_flat, check_spread
from ehmc_stan.diagnostics.mixing import QUARTER_TURN
from ehmc_stan.kernels.chains import TRACED_NUMBERS, read_trace, run_chains
from ehmc_stan.kernels.exchanges import EXCHANGE_SHARE
from ehmc_stan.kernels.points import evaluated_points
from ehmc_stan.maps import selection
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.maps.moments import match_moments
from ehmc_stan.maps.prices import DRAW_STEPS, MOMENT
from ehmc_stan.parallel.tasks import TaskContext
from ehmc_stan.warmup import edges
from ehmc_stan.warmup.exchanges import find_exchanges
from ehmc_stan.warmup.regions import (
    BLOCK,
    RETRIES,
    SLOW,
    Region,
    heaviest,
    log_total,
    sampler_of,
    shares_at,
    weigh,
)
from ehmc_stan.warmup.tuner import Path, Renewal, tune
from ehmc_stan.warmup.workspace import Workspace

# There are this many particles, or one for each job of the runner's width.
FEWEST_PARTICLES = 8
# A window has the second number of transitions of each particle at first, or the first where the
# Gaussian did not fit. Windows double in length up to the third, or less for a light component.
SHORTEST_WINDOW, USUAL_WINDOW, LONGEST_WINDOW = 8, 32, 1024
# The points of a region's tails make this share of those that its map is fitted to.
TAIL_SHARE = 0.25


def _move(
    context: TaskContext,
    sampler: Sampler,
    k: int,
    positions: Floats,
    length: int,
    traced: int,
    seed: np.random.SeedSequence,
) -> tuple[Floats, Floats]:
    """Move particles within component k. Give their traces, and the ends of their divergences."""
    transport = sampler.transports[k]
    points = evaluated_points(context, transport, to_standard(transport, positions))
    components = np.full(len(points), k)
    return run_chains(context, sampler, points, seed, length, traced, components, jumps=False)[2:]


class Windows:
    """One region's warm-up, within its share of the space."""

    def __init__(self, work: Workspace, regions: Sequence[Region], region: Region) -> None:
        self.work, self.regions, self.region = work, regions, region
        runner, states = work.runner, self.interior(region.states)
        self.count = max(FEWEST_PARTICLES, runner.width)
        self.positions = work.rng.choice(states.positions, self.count)
        self.fitter = selection.fitter_for(runner, work.plan.metric, work.rng)
        region.divergence = selection.fisher_divergence(region.transport, states)
        if region.tails is not None or region.was_sampled:
            self.refit(states, region.run_cost)
        steps = round((1 + min(region.divergence, BLOCK**2)) ** 0.25)
        self.path, self.trace = Path(SPLIT, QUARTER_TURN, steps), list[Floats]()
        self.renewal: Renewal | None = None
        self.before = runner.evaluations
        self.given_efficiency = 1.0  # that of a conditional layer's hyperparameters
        self.failures = np.empty((0, 2, runner.model.dimension))

    def interior(self, states: ScoredPoints) -> ScoredPoints:
        """Give at least half of the states: those whose scores are least another component's."""
        shares = shares_at(self.regions, states.positions)[:, self.regions.index(self.region)]
        return states.take(shares >= min(1 - 1 / BLOCK, np.median(shares)))

    def tune(self, particles: int, most_steps: int, budget: float) -> None:
        """Look for edges, and choose the path under the present map."""
        work, runner, region = self.work, self.work.runner, self.region
        if not region.edges.found:
            states = selection.thinned(region.states, self.count)
            job = region.transport, states, self.failures, work.stream()
            region.edges = runner.map(edges.find, [job])[0]
        # A surplus of ESS is worth a longer run only where that adds little to the wait.
        prices = self.fitter.prices
        fixed = prices.in_evaluations(DRAW_STEPS) * DEFAULT_DRAWS
        fixed += min(runner.evaluations, prices.in_evaluations(MOMENT / prices.dimension))
        limits = min(work.plan.max_steps, most_steps), budget, fixed / region.transitions
        with work.timed("tuning", "Learning step sizes and lengths"):
            starts = region.particles(min(work.plan.particles, particles)).positions
            if region.conditional:  # a repeated start needs no new map
                starts = region.particles(self.count).positions.repeat(particles // self.count, 0)
            renewal = None if region.conditional else self.renewal
            self.path, trial = tune(work, region, self.path, starts, *limits, renewal)
        region.kernel = self.path.table()
        region.choices = {
            "integrator": INTEGRATOR_NAMES[self.path.integrator],
            "path_time": self.path.time,
            "trial_acceptance": trial.acceptance,
        }

    def move(self, length: int) -> ScoredPoints:
        """Make a window's moves, and give the states to fit to.

        A particle that never moved is replaced by a copy of one that did.
        """
        work, runner, region, size = self.work, self.work.runner, self.region, self.count * length
        sampler = sampler_of(self.regions, min(work.plan.retries, RETRIES))
        work.reporter.stage(f"Moving particles, round {len(work.history) + 1}", size)
        traced = min(length, max(USUAL_WINDOW, TRACED_NUMBERS // self.positions.size))
        jobs = [
            (sampler, self.regions.index(region), block, length, traced, work.stream())
            for block in np.array_split(self.positions, runner.width)
        ]
        results = runner.map(_move, jobs, work.reporter.update)
        trace, self.failures = map(np.concatenate, zip(*results, strict=True))
        moving = np.flatnonzero(np.isfinite(trace[:, 0, -1]) & (np.ptp(trace[:, :, 0], axis=1) > 0))
        trace = trace[np.sort(np.resize(moving, self.count))] if len(moving) else trace
        positions, region.states = (
            read_trace(trace)[0],
            read_trace(trace[:, traced // 2 :]).flattened(),
        )
        self.positions = positions[:, -1]
        check_spread(runner.model, self.positions.mean(axis=0), self.positions.std(axis=0))
        if region.edges.wall is not None and len(self.regions) == 1:
            edges.check_beyond(runner, region.states)
        region.efficiency = mixing.efficiency(positions) * traced / length
        if region.conditional:  # so few coordinates need far less allowance for noise
            given = positions[:, :, region.conditional.blocks.hyperparameters]
            self.given_efficiency = mixing.efficiency(given) * traced / length
            region.efficiency = min(region.efficiency, self.given_efficiency)
        ess, is_long = region.efficiency * size, length > SHORTEST_WINDOW
        work.history.append(Round("move", 1.0, ess, size, runner.evaluations))
        region.has_mixed = is_long and ess >= max(BLOCK, 2 * self.count)
        if not region.has_mixed and len(self.regions) == 1 and length >= USUAL_WINDOW:
            check_flat(runner, read_trace(trace).flattened())
        may_exchange = work.plan.nonlinear and not region.conditional and is_long
        if may_exchange and EXCHANGE_SHARE * region.steps >= 1:
            region.exchanges = find_exchanges(
                runner, positions, region.states, region.steps, region.exchanges, work.rng
            )
        self.renewal = mixing.slowest_renewal(positions) if region.efficiency < SLOW else None
        sample = read_trace(np.hstack([*self.trace, trace])).flattened()
        self.trace = [trace] if is_long and ess > self.count else []
        return self.interior(sample)

    def refit(self, sample: ScoredPoints, run_cost: float) -> tuple[float, float]:
        """Refit the map. Give the old one's Fisher divergence, and the share that is left."""
        plan, region, rng, count = self.work.plan, self.region, self.work.rng, len(sample.positions)
        fitted = sample
        if region.tails is not None:
            others = count + rng.integers(len(region.tails.positions), size=count)
            rows = np.where(rng.random(count) < TAIL_SHARE, others, range(count))
            fitted = ScoredPoints.join([sample, region.tails]).take(rows)
        nonlinear = plan.nonlinear and region.divergence >= region.good_enough
        region.transport, new, old = self.fitter.fit(fitted, nonlinear, region.transport, run_cost)
        if region.edges.found:
            dense, ess = plan.metric in ("low_rank", "dense_e"), region.efficiency * count
            region.transport = match_moments(region.transport, sample.positions, ess, dense)
        region.divergence = new
        return old, (new + selection.EXACT) / (old + selection.EXACT)

    def effort(self) -> float:
        """Give the share of a whole warm-up that the region's mass is worth."""
        if len(self.regions) == 1:
            return 1.0
        region, work = self.region, self.work
        region.log_mass, gap = weigh(work.runner, self.regions, region, work.rng)
        if region.log_mass == -np.inf:
            return 0.0
        if work.runner.evaluations - self.before > heaviest(self.regions).run_cost:
            gap = 0.0  # mass that a poor map may hide is worth no more than a run
        return float(np.exp(min(0.0, region.log_mass + gap - log_total(self.regions)) / 2))
