"""The search for first proposals: L-BFGS from several starts, and a Gaussian for each mode."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import DensityError
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.model.explanation import explain_no_density
from ehmc_stan.native.control import STOP
from ehmc_stan.parallel.evaluation import evaluate_here
from ehmc_stan.parallel.tasks import Runner, TaskContext
from ehmc_stan.search.pathfinder import (
    DiagonalGaussian,
    OptimizationPath,
    best_along_path,
    elbo_margin,
    optimize,
    polish,
    restarted,
    smoothed_fit,
)

# The search begins with FIRST_STARTS. If those were cheap it adds as many as fit into a total of
# SEARCH_EVALUATIONS gradient evaluations, up to MOST_STARTS in all.
FIRST_STARTS, MOST_STARTS = 4, 64
SEARCH_EVALUATIONS = 380
# Starts are uniform within ± a radius. The first is Stan's, and further pairs cycle through all.
RADII = (2.0, 6.0, 12.0, 4.0, 20.0, 8.0)
# The factor on starts that should escape an overflow. It suits covariates of up to a thousand.
NEAR_ZERO = 1e-3
# How often a random start is redrawn while the model fails there. The number is Stan's.
TRIES = 100
# A model that fails at Stan's radius may work only nearer to 0, or only far from it.
RETRY_RADII = (2.0, 0.5, 0.1, 2.0, 0.001, 20.0, 200.0)
# The log density is evaluated at these fractions of the way between two optima. They are separate
# if it falls below the lower one.
BETWEEN = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
# Optima whose log density is within this of the highest are polished before they count as separate.
POLISH_RANGE = 30.0
# Beyond this drift the mass lies far from the mode, as for the scale of many non-centred effects.
LARGEST_DRIFT = 4.0


class Starts(NamedTuple):
    """The user's own starting points: how many were given, and how to draw any number of them."""

    given: int
    draw: Callable[[int, np.random.Generator], Floats]


class Found(NamedTuple):
    """A diagonal Gaussian for each mode, the preferred one first, and the optima reached."""

    gaussians: list[DiagonalGaussian]
    optima: ScoredPoints  # without their scores


def _optimize_from(
    context: TaskContext, starts: Floats, seed: np.random.SeedSequence | None
) -> list[OptimizationPath | None]:
    """Optimize from each start. With a seed, a start where the model fails is redrawn at random."""
    paths = [optimize(context, starts[n]) for n in range(len(starts))]
    if seed is not None and any(path is None for path in paths):
        rng = np.random.default_rng(seed)
        for n in range(len(starts)):
            for attempt in range(TRIES):
                if paths[n] is not None or context.control[STOP]:
                    break
                radius = RETRY_RADII[attempt % len(RETRY_RADII)]
                start = rng.uniform(-radius, radius, size=(1, starts.shape[1]))[0]
                paths[n] = optimize(context, start)
    return paths


def _climb_if_higher(
    context: TaskContext, start: Floats, paths: list[OptimizationPath]
) -> list[OptimizationPath]:
    """Optimize from a start that lies above all the paths' ends, which shows that they stalled."""
    highest = max(path.log_densities[0] for path in paths)
    higher = evaluate_here(context, start).log_densities[0] > highest
    return [path] if higher and (path := optimize(context, start[0])) else []


def _distinct(context: TaskContext, paths: list[OptimizationPath]) -> list[OptimizationPath]:
    """Keep one path for each local optimum, the highest first.

    An optimum is the same as a higher one if it lies within one standard deviation of it, or if the
    log density has no valley on the line between them.
    """
    picked: list[OptimizationPath] = []
    for path in sorted(paths, key=lambda path: -path.log_densities[0]):
        optimum, height = path.positions[0], path.log_densities[0]
        for other in picked:
            gap = other.positions[0] - optimum
            if np.sum((gap / other.scale) ** 2) < 1.0:
                break
            between = evaluate_here(context, optimum + BETWEEN[:, None] * gap)
            if between.log_densities.min() >= height:
                break
        else:
            picked.append(path)
    return picked


def _separate_modes(context: TaskContext, paths: list[OptimizationPath]) -> list[OptimizationPath]:
    """Give one path for each mode.

    Paths that stopped early on one curved ridge look distinct, so they are continued to full
    convergence and compared again.
    """
    highest, *others = sorted(paths, key=lambda path: -path.log_densities[0])
    picked = _distinct(context, [restarted(context, highest), *others])
    if len(picked) == 1:
        return picked
    low = picked[0].log_densities[0] - POLISH_RANGE
    return _distinct(
        context, [polish(context, p) if p.log_densities[0] > low else p for p in picked]
    )


def _no_start(runner: Runner, start: Floats, given: bool) -> DensityError:
    """Make the error for a model that fails at every starting point."""
    where = "any of the given inits" if given else "hundreds of random starting points"
    reason = explain_no_density(runner.model, start)
    return DensityError(
        f"The model could not be evaluated at {where}. Stan's last message: {reason}\n"
        "Check that the parameters' declared bounds match where the density is positive, "
        "or give `inits` where it is."
    )


def _random_starts(count: int, dimension: int, wide: bool, rng: np.random.Generator) -> Floats:
    """Draw uniform starts in pairs ±θ, which tend to reach modes on opposite sides."""
    radii = np.resize(RADII if wide else RADII[:1], (count + 1) // 2)[:, None]
    half = radii * rng.uniform(-1, 1, (len(radii), dimension))
    return np.stack([half, -half], axis=1).reshape(-1, dimension)[:count]


def search(
    runner: Runner,
    inits: Starts | None,
    count: int | None,
    seeds: np.random.SeedSequence,
    near_zero: bool = False,
) -> Found:
    """Optimize from the user's starts or from random ones, and give the modes that they lead to.

    `near_zero` draws the first starts much nearer to zero, where models seldom overflow.
    """
    rng, dimension, before = (
        np.random.default_rng(seeds),
        runner.model.dimension,
        runner.evaluations,
    )
    if inits is None:
        starts = _random_starts(count or FIRST_STARTS, dimension, count is not None, rng)
        starts *= NEAR_ZERO if near_zero else 1.0
    else:
        starts = inits.draw(max(count or FIRST_STARTS, inits.given), rng)
        starts = np.unique(starts, axis=0)
    retry_seeds = seeds.spawn(len(starts)) if inits is None else [None] * len(starts)
    found = runner.map(
        _optimize_from, [(s[None], k) for s, k in zip(starts, retry_seeds, strict=True)]
    )
    each = (runner.evaluations - before) / len(starts)
    more = min(int(SEARCH_EVALUATIONS / each), MOST_STARTS) - len(starts)
    if inits is None and count is None and more >= 2:
        extra = _random_starts(more, dimension, True, rng)
        found += runner.map(_optimize_from, [(half, None) for half in np.array_split(extra, 2)])
    paths = [path for block in found for path in block if path is not None]
    if inits is None and paths:
        paths += runner.map(_climb_if_higher, [(NEAR_ZERO * starts[:1], paths)])[0]
    if not paths:
        raise _no_start(runner, starts[-1], inits is not None)
    picked = runner.map(_separate_modes, [(paths,)])[0]
    ends = np.array([path.positions[0] for path in picked])
    optima = ScoredPoints(ends, np.zeros_like(ends), np.array([p.log_densities[0] for p in picked]))
    converged = np.array([path.converged for path in picked])
    return Found(_gaussians(runner, picked, seeds), optima.take(converged))


def _gaussians(
    runner: Runner, picked: list[OptimizationPath], seeds: np.random.SeedSequence
) -> list[DiagonalGaussian]:
    """Fit a Gaussian along each path.

    If the best path did not end at an ordinary mode, as in a funnel, the smoothed density is
    optimized too: from that path's Gaussian, and from an early iterate of the lowest path.
    """
    dimension = runner.model.dimension
    jobs = list(zip(picked, seeds.spawn(len(picked)), strict=True))
    gaussians = sorted(runner.map(best_along_path, jobs), key=lambda gaussian: -gaussian.elbo)
    if gaussians[0].at_mode and gaussians[0].drift < LARGEST_DRIFT:
        return gaussians
    other = DiagonalGaussian(picked[-1].positions[-1], np.ones(dimension), -np.inf)
    smoothed = runner.map(
        smoothed_fit, list(zip((gaussians[0], other), seeds.spawn(2), strict=True))
    )
    best = max(smoothed, key=lambda gaussian: gaussian.elbo)
    # The ELBO in a funnel's neck can look just as good, so a path's own Gaussian stays only if it
    # is clearly better. Importance sampling then decides.
    better = gaussians[:1] if gaussians[0].elbo > best.elbo + elbo_margin(dimension) else []
    return [*better, best, *(gaussian for gaussian in gaussians if gaussian.at_mode)]
