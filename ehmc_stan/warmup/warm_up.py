"""The warm-up loop: tune the kernel, move the particles and refit the map, in growing windows.

This is the paper's resample-move step. It is never skipped: importance weights collapse beyond a
few dozen dimensions, and even weights say nothing about mass that the proposal misses.
"""

import math
from collections.abc import Sequence

import numpy as np

from ehmc_stan.core.kernel import SURROGATE
from ehmc_stan.core.request import DEFAULT_DRAWS
from ehmc_stan.core.sampler import NO_FORCE
from ehmc_stan.diagnostics.mixing import QUARTER_TURN
from ehmc_stan.maps import selection
from ehmc_stan.maps.selection import is_near_gaussian
from ehmc_stan.warmup.conditional import ConditionalTrial
from ehmc_stan.warmup.force import fit_force
from ehmc_stan.warmup.initialize import FITTING
from ehmc_stan.warmup.regions import (
    SLOW,
    Region,
    envelope_height,
    weigh,
)
from ehmc_stan.warmup.tuner import Path
from ehmc_stan.warmup.windows import (
    FEWEST_PARTICLES,
    LONGEST_WINDOW,
    SHORTEST_WINDOW,
    USUAL_WINDOW,
    Windows,
)
from ehmc_stan.warmup.workspace import Workspace

# A further window may cost this share of the run that is to follow.
COST_SHARE = 0.25
# A refit that leaves less than this share of the Fisher divergence has changed the map so much that
# another window must confirm it.
GREAT_GAIN = 0.4
# The last map is widened by this times √(divergence / d). One that is too wide loses a little
# acceptance, while a narrow one makes chains stick.
WIDENING = 0.5


def warm_up(work: Workspace, regions: Sequence[Region], region: Region) -> None:
    """Warm up one of the regions, until it mixes and a further window would not pay."""
    earlier, region.conditional, region.map_cost = region.conditional, None, 0.0
    region.force = NO_FORCE
    runner, state = work.runner, Windows(work, regions, region)
    dimension, conditional = runner.model.dimension, ConditionalTrial(state, earlier)
    length, idle = USUAL_WINDOW if region.evenness >= FITTING else SHORTEST_WINDOW, 0
    length = max(SHORTEST_WINDOW, length * FEWEST_PARTICLES // state.count)
    # After a run under a layer, a new layer is tried at once.
    cost, run_cost = np.inf, region.discarded_cost if earlier else 0.0
    next_cost = run_cost
    while not conditional.succeeds(run_cost, next_cost):
        # Under a poor map, a refit does more than long paths would.
        state.tune(max(state.count, length // 2), 2 * length, state.count * length / 2)
        # A dearer path moves further, so the window may be shorter. Its cost then doubles.
        affordable = 2 * cost / (state.count * region.steps)
        length = int(min(length, max(USUAL_WINDOW, affordable)))
        if conditional.succeeds(run_cost, state.count * length * region.steps):
            break
        before, sample = runner.evaluations, state.move(length)
        cost = runner.evaluations - before
        run_cost = region.transitions * cost / (state.count * length)
        old, left = state.refit(sample, run_cost)
        is_confirmed = left > GREAT_GAIN or is_near_gaussian(GREAT_GAIN * old, dimension)
        is_confirmed |= region.edges.found  # the divergence does not judge a fit to moments
        if not is_confirmed or state.path.time < QUARTER_TURN:
            steps = math.ceil(state.path.steps * min(1, QUARTER_TURN / state.path.time))
            state.path = Path(state.path.integrator, QUARTER_TURN, steps)
            state.renewal = state.renewal if is_confirmed else None
        idle = idle + 1 if left > selection.WORTHWHILE and length > SHORTEST_WINDOW else 0
        is_good = (
            is_near_gaussian(region.divergence, dimension) or region.divergence < region.good_enough
        )
        may_gain = region.efficiency < SLOW if region.edges.found else not (is_good or idle >= 2)
        length *= 2
        pays = may_gain and state.count * length <= COST_SHARE * region.transitions
        is_spent = runner.evaluations + 2 * cost > (work.plan.calibration_budget or np.inf)
        # A map that was fitted to moments is confirmed by a window after the first.
        is_confirmed &= not region.edges.found or length > 2 * USUAL_WINDOW
        is_done, effort = region.has_mixed and is_confirmed and not pays, state.effort()
        is_last = is_done or is_spent or length > max(USUAL_WINDOW, effort * LONGEST_WINDOW)
        # The new map shortens the paths by about the root of its gain.
        run_cost *= 1 if is_confirmed else math.sqrt(min(1, left))
        run_cost = max(run_cost, region.discarded_cost) * state.fitter.prices.step(region.transport)
        next_cost = run_cost if region.was_sampled else 2 * cost
        if is_last:
            conditional.succeeds(run_cost, run_cost)
            break
    if region.conditional:  # the map then serves only the search for other mass
        state.refit(region.states, DEFAULT_DRAWS)
    else:
        widening = 1 + WIDENING * np.sqrt(min(region.divergence, 1) / dimension)
        region.transport = region.transport._replace(scale=widening * region.transport.scale)
        particles = max(state.count, int(effort * work.plan.particles))
        if len(regions) == 1 and work.plan.nonlinear and work.plan.tuning == "pooled":
            region.force = fit_force(state.fitter.prices, region.transport, sample)
        state.tune(particles, work.plan.max_steps, effort**2 * COST_SHARE * region.transitions)
        region.force = region.force if state.path.integrator == SURROGATE else NO_FORCE
    region.log_mass, region.gap = weigh(runner, regions, region, work.rng)
    region.log_height = envelope_height(region.transport, state.interior(region.states))
    region.is_warm = True
