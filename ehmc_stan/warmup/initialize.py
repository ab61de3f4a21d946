"""The first stage: climb from many starts, and give candidates, each a Gaussian around a point."""

from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import DensityError
from ehmc_stan.core.transport import Transport
from ehmc_stan.diagnostics import causes
from ehmc_stan.diagnostics.improper import check_spread
from ehmc_stan.maps.linear import linear_map
from ehmc_stan.model.explanation import explain_gradient, explain_no_density
from ehmc_stan.parallel.evaluation import evaluate, evaluate_here
from ehmc_stan.parallel.fast_math import choose_mode
from ehmc_stan.parallel.tasks import Runner, TaskContext
from ehmc_stan.warmup import lbfgs
from ehmc_stan.warmup.climbs import TOLERANCE, Ends, Search, Starts, climb
from ehmc_stan.warmup.gaussian import NARROW, fit_gaussian, narrow_at
from ehmc_stan.warmup.noise import in_noise, peaks_in_noise
from ehmc_stan.warmup.regions import NEGLIGIBLE, Region
from ehmc_stan.warmup.workspace import Workspace

# An optimum is fitted if it would matter were it this many times as wide as the highest, in every
# coordinate. No more than this many are.
BREADTH, MOST_CANDIDATES = 20.0, 48
# A Gaussian fits if the ESS of its importance weights is the first share of the points. With the
# second it still shows a mode, and can serve as a light component's map.
FITTING, ROUGH_FIT = 0.5, 0.125
# The smoothed climb has up to this many stages, each of this many iterations.
STAGES = 20
# Each stage fits the scales to this many pairs of points.
PAIRS = 4


class Candidates(NamedTuple):
    """Gaussians, with the one to start from first, and the search that found them, if any."""

    regions: list[Region]
    search: Search | None = None


def _fit_scales(
    context: TaskContext, center: Floats, scale: Floats, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Give the scales with the best ELBO at a centre, and that ELBO, from a few pairs of points.

    Half the difference of a pair's scores, times the scale, is (scale / σ)² for independent
    Gaussian coordinates. Correlated ones may cancel by chance, so a scale at most doubles.
    """
    best = scale * NARROW, -np.inf
    for _ in range(PAIRS):
        step = scale * rng.choice([-1, 1], len(center))
        _, scores, densities = evaluate_here(context, np.array([center + step, center - step]))
        if (elbo := densities.mean() + np.log(scale).sum()) > best[1]:
            best = scale, float(elbo)
        curvature = 0.5 * scale * abs(scores[0] - scores[1]) if elbo > -np.inf else 1 / NARROW
        scale = scale * np.clip((curvature + 1e-300) ** -0.5, NARROW, 2)
    return best


def _smoothed(
    context: TaskContext, center: Floats, scale: Floats, seed: np.random.SeedSequence
) -> tuple[float, Transport]:
    """Climb the log density blurred by a Gaussian, and refit its scales, while the ELBO rises.

    A plain climb in a hierarchical model sets the group effects equal and their scale to zero,
    where there is no mass. Averaging over θ ± scale·(random signs) keeps the effects apart.
    """
    rng, highest, idle = np.random.default_rng(seed), -np.inf, 0
    for _ in range(STAGES):
        signed = scale * rng.choice([-1, 1], len(center))
        center = climb(context, center[None], None, TOLERANCE, STAGES, signed, scale).positions[0]
        scale, elbo = _fit_scales(context, center, scale, rng)
        highest, idle = max(highest, elbo), 0 if elbo > highest + 1 else idle + 1
        if idle == 2:
            break
    return elbo, linear_map(center, scale)


def _barrier(runner: Runner, ends: Ends) -> Floats | None:
    """Give the point just uphill of the highest end, if the model fails there."""
    top, scale = ends.positions[:1], ends.scales[0]
    uphill = evaluate(runner, top).scores * scale
    beyond = top + NARROW * scale * uphill / np.maximum(1, abs(uphill).max())
    return beyond[0] if evaluate(runner, beyond).log_densities[0] == -np.inf else None


def _search(work: Workspace, inits: Starts | None) -> Search:
    """Search within the budget of a probe, and without it if that has held the climbs back."""
    runner = work.runner
    for limited in (runner.probing(None), nullcontext())[: 1 + runner.is_budgeted]:
        with limited:
            search = Search(work, inits).begin()
            if not len(search.ends.counts):
                continue
            check_spread(runner.model, search.ends.positions[0], np.zeros(1))
            if (barrier := _barrier(runner, search.ends)) is None:
                break
        runner.evaluations += 1
        if message := explain_gradient(runner.model, barrier):
            raise DensityError(causes.failed_gradient(message))
    return search


def promising(search: Search) -> Ends:
    """Give the optima that may matter. All do that the user's own starts lead to."""
    optima = search.ends.take(np.flatnonzero(search.ends.endings == lbfgs.CONVERGED))
    margin = np.inf if search.inits else NEGLIGIBLE + optima.positions.shape[1] * np.log(BREADTH)
    count = (optima.log_densities >= optima.log_densities.max(initial=-np.inf) - margin).sum()
    return optima.take(slice(min(count, MOST_CANDIDATES)))


def _densest(region: Region) -> float:
    """Give the most that the log density can be at a mode like this one. A neck's is far more."""
    return float(region.states.log_densities.max() + NEGLIGIBLE + len(region.transport.shift))


def rivals(search: Search, region: Region) -> Floats:
    """Give the optima that may matter, and the ends of unfinished climbs as high as a mode."""
    ends, lowest = search.ends, region.states.log_densities.max()
    is_level = (lowest < ends.log_densities) & (ends.log_densities < _densest(region))
    unfinished = ends.positions[is_level & (ends.endings == lbfgs.UNFINISHED)]
    return np.vstack([promising(search).positions, unfinished])[:MOST_CANDIDATES]


def _at_optima(work: Workspace, optima: Ends) -> list[Region]:
    regions = []
    for n, (position, scale) in enumerate(zip(optima.positions, optima.scales, strict=True)):
        # A lesser optimum may just be where the model overflows.
        with suppress(*[DensityError] * bool(n), np.linalg.LinAlgError):
            fitted = fit_gaussian(work, narrow_at(work, position, scale))
            regions += [replace(fitted, is_mode=True)] if fitted else []
    return sorted(regions, key=lambda region: -region.log_mass)


def _with_smoothed(work: Workspace, search: Search, regions: list[Region]) -> list[Region]:
    """Add the Gaussian at the top of the smoothed density, unless the highest optimum's fits."""
    ends, origins = search.ends, [(start, np.ones(len(start))) for start in search.starts[::2][:2]]
    if regions and ends.endings[0] == lbfgs.CONVERGED:
        if regions[0].evenness >= FITTING:
            return regions
        origins[-1] = ends.positions[0], ends.scales[0]
    found = work.runner.map(_smoothed, [(*origin, work.stream()) for origin in origins])
    _, start = max(found, key=lambda each: each[0])
    if regions and len(regions[0].transport.wraps):
        start = narrow_at(work, start.shift, start.scale)
    is_astray = bool(regions) and in_noise(work.runner, start.shift)
    if is_astray or (fitted := fit_gaussian(work, start)) is None:
        return regions
    # A funnel's neck can look about as heavy, so an optimum must be clearly heavier to stay first.
    place = int(bool(regions) and fitted.log_mass < regions[0].log_mass - fitted.looseness)
    return [*regions[:place], fitted, *regions[place:]]


def further_modes(work: Workspace, search: Search, first: Region) -> list[Region]:
    """Search on if the landscape is rough, and give the Gaussians at all its optima.

    Optima far denser than a region that outweighs them, such as necks, need no counting.
    """
    if search.is_exhausted or not search.is_rough:
        return []
    if not first.is_mode and search.ends.log_densities[0] > _densest(first):
        return []
    search.exhaust()
    if search.is_rough and (counts := search.ends.counts)[0] <= 2 < len(counts):
        work.warnings.append(causes.rough_landscape(len(counts), len(search.starts)))
    return _at_optima(work, promising(search))


def initialize(work: Workspace, inits: Starts | None) -> Candidates:
    """Fit a Gaussian at each optimum that may matter, and at the top of the smoothed density."""
    runner = work.runner
    if work.plan.fast_math and runner.model.recipe.threads > 1 and not runner.is_budgeted:
        # The embedded runtime has threads only in its fast mode.
        choose_mode(runner, work.rng.uniform(-1, 1, (2, runner.model.dimension)))
    search = _search(work, inits)
    top = search.ends.take(slice(1))
    with runner.probing(top.positions) if len(top.counts) else nullcontext():
        if work.plan.fast_math:
            beside = np.vstack([top.positions - top.scales, top.positions + top.scales])
            choose_mode(runner, beside if len(beside) else search.starts[:2])
        regions = _with_smoothed(work, search, _at_optima(work, promising(search)))
        # The optima of a shrinkage prior are countless too, but no Gaussian fits at any of them.
        has_modes = any(region.is_mode and region.evenness > ROUGH_FIT for region in regions)
        if has_modes and (further := further_modes(work, search, regions[0])):
            regions = sorted([*further, regions[0]], key=lambda region: -region.log_mass)
        if len(regions) > 1:
            regions = [r for r in regions if not peaks_in_noise(runner, r.states)] or regions
    if not regions:
        where = "any of the given inits" if inits else "hundreds of random starting points"
        reason = explain_no_density(runner.model, search.starts[-1])
        raise DensityError(causes.no_density(where, reason))
    return Candidates(regions, search)
