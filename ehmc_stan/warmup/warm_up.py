"""The warm-up loop: tune the kernel, move the particles and refit the map, in growing windows.

This is the paper's resample-move step. It is never skipped: importance weights collapse beyond a
few dozen dimensions, and even weights say nothing about mass that the proposal misses.
"""

import math
from collections.abc import Sequence

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.kernel import INTEGRATOR_NAMES, SPLIT
from ehmc_stan.core.particles import Round, ScoredPoints
from ehmc_stan.core.request import CHAINS, ITERATIONS
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.core.transport import Transport
from ehmc_stan.diagnostics import mixing
from ehmc_stan.diagnostics.improper import check_flat, check_spread
from ehmc_stan.kernels.chains import TRACED_NUMBERS, read_trace, run_chains
from ehmc_stan.kernels.trajectories import evaluated_points
from ehmc_stan.maps import selection
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.maps.moments import match_moments
from ehmc_stan.maps.prices import DRAW_STEPS, prices_of
from ehmc_stan.parallel.tasks import TaskContext
from ehmc_stan.warmup import edges
from ehmc_stan.warmup.initialize import FITTING
from ehmc_stan.warmup.regions import (
    BLOCK,
    RETRIES,
    Region,
    envelope_height,
    log_total,
    sampler_of,
    shares_at,
    weigh,
)
from ehmc_stan.warmup.tuner import Path, Renewal, tune
from ehmc_stan.warmup.workspace import Workspace

# There are this many particles, or one for each job of the runner's width.
FEWEST_PARTICLES = 8
# A window has BLOCK transitions of each particle at first, or the first number where the Gaussian
# did not fit. Windows double in length up to the second, or less for a light component.
SHORTEST_WINDOW, LONGEST_WINDOW = 8, 1024
# A further window may cost this share of the run that is to follow.
COST_SHARE = 0.12
# A refit that leaves less than this share of the Fisher divergence has changed the map so much that
# another window must confirm it.
GREAT_GAIN = 0.4
# A default run passes its diagnostics with about this ESS a draw. Below it, mixing is slow.
SLOW = 0.25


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


def _window(
    work: Workspace, regions: Sequence[Region], region: Region, positions: Floats, length: int
) -> tuple[Floats, Floats]:
    """Make a window's moves. A particle that never moved is replaced by a copy of one that did."""
    runner, sampler = work.runner, sampler_of(regions, min(work.plan.retries, RETRIES))
    work.reporter.stage(f"Moving particles, round {len(work.history) + 1}", len(positions) * length)
    traced = min(length, max(BLOCK, TRACED_NUMBERS // positions.size))
    jobs = [
        (sampler, regions.index(region), block, length, traced, work.stream())
        for block in np.array_split(positions, runner.width)
    ]
    results = runner.map(_move, jobs, work.reporter.update)
    trace, failures = map(np.concatenate, zip(*results, strict=True))
    moving = np.flatnonzero(np.isfinite(trace[:, 0, -1]) & (np.ptp(trace[:, :, 0], axis=1) > 0))
    return trace[np.sort(np.resize(moving, len(trace)))] if len(moving) else trace, failures


def _interior(regions: Sequence[Region], region: Region, states: ScoredPoints) -> ScoredPoints:
    """Give at least half of the states: those whose scores are least another component's."""
    shares = shares_at(regions, states.positions)[:, regions.index(region)]
    return states.take(shares >= min(1 - 1 / BLOCK, np.median(shares)))


def _widened(transport: Transport, divergence: float) -> Transport:
    """A map that is too wide loses a little acceptance, while a narrow one makes chains stick."""
    factor = 1 + np.sqrt(min(divergence, 1) / len(transport.scale)) / 2
    return transport._replace(scale=transport.scale * factor)


def warm_up(
    work: Workspace, regions: Sequence[Region], region: Region, good_enough: float = 0.0
) -> None:
    """Warm up a region within its share of the space, until a further window would not pay.

    A Fisher divergence below `good_enough` needs no improving.
    """
    runner, plan, dimension = work.runner, work.plan, work.runner.model.dimension
    count, others = max(FEWEST_PARTICLES, runner.width), [r for r in regions if r is not region]
    claimed = _interior(regions, region, region.states)
    positions = claimed.positions[work.rng.choice(len(claimed.positions), count)]
    region.divergence = selection.fisher_divergence(region.transport, claimed)
    fitter, a_draw = selection.fitter_for(runner, plan.metric, work.rng), prices_of(runner.model)
    path = Path(SPLIT, mixing.QUARTER_TURN, round((1 + min(region.divergence, BLOCK**2)) ** 0.25))
    length = BLOCK if region.evenness >= FITTING else SHORTEST_WINDOW
    length = max(SHORTEST_WINDOW, length * FEWEST_PARTICLES // count)
    renewal: Renewal | None = None
    earlier, failures, idle = list[Floats](), np.empty((0, 2, dimension)), 0
    transitions, done = float(CHAINS * ITERATIONS), False
    while True:
        if not region.edges.found:
            states = selection.thinned(region.states, count)
            job = region.transport, states, failures, work.stream()
            region.edges = runner.map(edges.find, [job])[0]
        with work.timed("tuning", "Learning step sizes and lengths" if done else None):
            tried = plan.particles if done else min(plan.particles, max(count, length // 2))
            budget = COST_SHARE * transitions if done else count * length / 2
            fixed = a_draw.in_evaluations(DRAW_STEPS) * CHAINS * ITERATIONS + runner.evaluations
            # Under a poor map, a refit does more than long paths would.
            most = plan.max_steps if done else min(plan.max_steps, 2 * length)
            starts = region.particles(tried).positions
            path, trial = tune(
                work, region, path, starts, most, budget, fixed / transitions, renewal
            )
            region.kernel = path.table()
        if done:
            break
        before = runner.evaluations
        trace, failures = _window(work, regions, region, positions, length)
        cost, window = runner.evaluations - before, read_trace(trace)
        positions, region.states = (
            window.positions[:, -1],
            read_trace(trace[:, trace.shape[1] // 2 :]).flattened(),
        )
        check_spread(runner.model, positions.mean(axis=0), positions.std(axis=0))
        region.efficiency = mixing.efficiency(window.positions) * trace.shape[1] / length
        ess = region.efficiency * count * length
        work.history.append(Round("move", 1.0, ess, count * length, runner.evaluations))
        region.has_mixed = ess >= max(BLOCK, 2 * count) and length > SHORTEST_WINDOW
        if not (region.has_mixed or others) and length >= BLOCK:
            check_flat(runner, window.flattened())
        transitions = CHAINS * ITERATIONS * math.ceil(SLOW / region.efficiency)

        sample = _interior(regions, region, read_trace(np.hstack([*earlier, trace])).flattened())
        earlier = [trace] if ess > count and length > SHORTEST_WINDOW else []
        nonlinear = plan.nonlinear and region.divergence >= good_enough
        run_cost = transitions * cost / (count * length)
        region.transport, region.divergence, old = fitter.fit(
            sample, nonlinear, region.transport, run_cost
        )
        left = (region.divergence + selection.EXACT) / (old + selection.EXACT)
        if region.edges.found:
            dense = plan.metric in ("low_rank", "dense_e")
            region.transport = match_moments(region.transport, sample.positions, ess, dense)
        confirmed = left > GREAT_GAIN or selection.is_near_gaussian(GREAT_GAIN * old, dimension)
        is_slow = region.efficiency < SLOW and (confirmed or region.edges.found)
        renewal = mixing.slowest_renewal(window.positions) if is_slow else None
        if not confirmed or path.time < mixing.QUARTER_TURN:
            steps = math.ceil(path.steps * min(1, mixing.QUARTER_TURN / path.time))
            path = Path(path.integrator, mixing.QUARTER_TURN, steps)

        good = selection.is_near_gaussian(region.divergence, dimension) and not region.edges.found
        idle = idle + 1 if left > selection.WORTHWHILE and length > SHORTEST_WINDOW else 0
        pays = 2 * count * length <= COST_SHARE * transitions and (idle < 2 or region.edges.found)
        improvable = pays and not good and region.divergence >= good_enough
        done = region.has_mixed and confirmed and not improvable
        done |= runner.evaluations + 2 * cost > (plan.calibration_budget or np.inf)
        share = 1.0
        if others and not done:
            region.log_mass, gap = weigh(runner, regions, region, work.rng)
            share = min(1.0, np.exp(region.log_mass + gap - log_total(regions)))
        done |= 2 * length > max(BLOCK, LONGEST_WINDOW * np.sqrt(share))
        length *= 2
        if done:
            region.transport = _widened(region.transport, region.divergence)
    if region.edges.found or region.divergence > selection.GAUSSIAN * dimension**0.25:
        region.kernel = path.cautious_table()
    region.log_mass, region.gap = weigh(runner, regions, region, work.rng)
    region.log_height = envelope_height(region.transport, _interior(regions, region, region.states))
    region.is_warm = True
    region.choices = {
        "integrator": INTEGRATOR_NAMES[path.integrator],
        "path_time": path.time,
        "trial_acceptance": trial.acceptance,
    }
