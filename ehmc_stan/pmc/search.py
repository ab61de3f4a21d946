"""The search for first proposals: L-BFGS from several starts, and a Gaussian near each path.

As in Pathfinder (Zhang, Carpenter, Gelman and Vehtari, 2022), the Gaussian is chosen along the path
by its evidence lower bound, because the top of a hierarchical model holds no mass.
"""

from typing import Any, NamedTuple

import numpy as np

from ehmc_stan.arrays import Floats
from ehmc_stan.errors import EhmcError
from ehmc_stan.evaluation import evaluate_here
from ehmc_stan.hot import climb
from ehmc_stan.parallel.tasks import STOP, Port, Runner

# Starts come in mirrored pairs. Where they are cheap there are more of them, from further out.
FIRST_STARTS, MOST_STARTS = 4, 28
SEARCH_EVALUATIONS = 280
RADII = (2.0, 6.0, 2.0, 20.0)
# Random starts that may fail before a model is given up. The number is Stan's.
TRIES = 100
# An ascent ends at a gain this small, or after this many iterations and this many a dimension.
TOLERANCE = 0.005
ITERATIONS, ITERATIONS_PER_DIMENSION, MOST_ITERATIONS = 60, 8, 1000
# A path's candidates lie at this share of each other's iteration, and at least this far below.
CANDIDATE_SPACING, CANDIDATE_DROP = 0.7, 2.0
# Rounds of mirrored probes that balance a candidate's scales, and the most that one may change them.
BALANCING_ROUNDS, LARGEST_CHANGE = 4, 30.0
# Where the density is looked at between two tops, and the dip that parts them.
BETWEEN = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
DIP = 0.05


class Ascent(NamedTuple):
    """Points of one path from its top backward, and the scales that L-BFGS found."""

    positions: Floats
    log_densities: Floats
    scale: Floats


class Peak(NamedTuple):
    """A diagonal Gaussian, with its evidence lower bound up to a constant."""

    center: Floats
    scale: Floats
    bound: float


def _ascend(port: Port, start: Floats) -> Ascent | None:
    dimension = len(start)
    iterations = min(ITERATIONS + ITERATIONS_PER_DIMENSION * dimension, MOST_ITERATIONS)
    path = np.empty((iterations, dimension + 1))
    work = np.ones((climb.WORK_ROWS, dimension + 1))
    path[0, :-1] = start
    filled = climb.climb(port.link, path, work, TOLERANCE * dimension**0.5)
    if not filled:
        return None
    rows, row = [filled - 1], filled - 1
    while row:
        row = int(row * CANDIDATE_SPACING)
        if path[row, -1] < path[rows[-1], -1] - CANDIDATE_DROP:
            rows.append(row)
    return Ascent(path[rows, :-1], path[rows, -1], np.sqrt(work[climb.DIAGONAL, :-1]))


def _ascend_from(
    port: Port, starts: Floats, seed: np.random.SeedSequence | None
) -> list[Ascent | None]:
    """Climb from each start. With a seed, a start that fails gives way to random ones."""
    ascents = [_ascend(port, start) for start in starts]
    if seed is not None and any(ascent is None for ascent in ascents):
        rng = np.random.default_rng(seed)
        for n in range(len(starts)):
            for attempt in range(TRIES):
                if ascents[n] is not None or port.link[STOP]:
                    break
                radius = RADII[0] / (1 + attempt % 4) ** 2
                ascents[n] = _ascend(port, rng.uniform(-radius, radius, starts.shape[1]))
    return ascents


def _balance(port: Port, center: Floats, scale: Floats, rng: np.random.Generator) -> Peak:
    """Rescale each coordinate until a step of one scale changes the scaled score by about 1."""
    best = Peak(center, scale, -np.inf)
    for _ in range(BALANCING_ROUNDS):
        step = scale * rng.choice([-1.0, 1.0], len(center))
        probes = evaluate_here(port, np.array([center + step, center - step]))
        if not np.isfinite(probes.log_densities).all():
            scale = scale / LARGEST_CHANGE**0.5
            best = best if best.bound > -np.inf else Peak(center, scale, -np.inf)
            continue
        bound = probes.log_densities.mean() + np.log(scale).sum()
        if bound > best.bound:
            best = Peak(center, scale, bound)
        response = 0.5 * scale * np.abs(probes.scores[0] - probes.scores[1])
        # One probe can cancel by chance, so a scale shrinks more readily than it grows.
        scale = scale * np.clip(response**-0.5, 1 / LARGEST_CHANGE, 2.0)
    return best


def _best_peak(port: Port, ascent: Ascent, seed: np.random.SeedSequence) -> Peak:
    rng, scale = np.random.default_rng(seed), ascent.scale
    peaks: list[Peak] = []
    with np.errstate(all="ignore"):
        for position in ascent.positions:
            peak = _balance(port, position, scale, rng)
            if peak.bound < max((p.bound for p in peaks), default=-np.inf) - np.sqrt(
                4 * len(scale)
            ):
                break
            peaks.append(peak)
            scale = peak.scale
    return max(peaks, key=lambda peak: peak.bound)


def _distinct(port: Port, ascents: list[Ascent]) -> list[int]:
    """Pick, from the highest top down, the ascents that a dip parts from all those before."""
    picked: list[int] = []
    for n in sorted(range(len(ascents)), key=lambda n: -ascents[n].log_densities[0]):
        top, height = ascents[n].positions[0], ascents[n].log_densities[0]
        for other in (ascents[k] for k in picked):
            gap = other.positions[0] - top
            if np.sum((gap / other.scale) ** 2) < 1.0:
                break
            between = evaluate_here(port, top + BETWEEN[:, None] * gap)
            if between.log_densities.min() > height - DIP:
                break
        else:
            picked.append(n)
    return picked


def _no_start(runner: Runner, start: Floats, given: bool) -> EhmcError:
    where = "any of the given inits" if given else f"{FIRST_STARTS * TRIES} random starting points"
    reason = runner.model.explain(start) or "the log density or its gradient is not finite"
    return EhmcError(
        f"The model could not be evaluated at {where}. Stan's last message: {reason}\n"
        "Check that the parameters' declared bounds match where the density is positive, "
        "or give `inits` where it is."
    )


def _random_starts(count: int, dimension: int, wide: bool, rng: np.random.Generator) -> Floats:
    radii = np.resize(RADII if wide else RADII[:1], (count + 1) // 2)[:, None]
    half = radii * rng.uniform(-1, 1, (len(radii), dimension))
    return np.stack([half, -half], axis=1).reshape(-1, dimension)[:count]


def search(
    runner: Runner, inits: Any, count: int | None, seeds: np.random.SeedSequence
) -> list[Peak]:
    """Give a Gaussian for each separate top that the starts lead to, the best first."""
    rng, dimension, before = (
        np.random.default_rng(seeds),
        runner.model.dimension,
        runner.evaluations,
    )
    if inits is None:
        starts = _random_starts(count or FIRST_STARTS, dimension, count is not None, rng)
    else:
        given = len(inits) if isinstance(inits, list | tuple) else 1
        starts = runner.model.initial_points(inits, max(count or FIRST_STARTS, given), rng)
        starts = np.unique(starts, axis=0)
    spares = seeds.spawn(len(starts)) if inits is None else [None] * len(starts)
    found = runner.map(_ascend_from, [(s[None], k) for s, k in zip(starts, spares, strict=True)])
    each = (runner.evaluations - before) / len(starts)
    more = min(int(SEARCH_EVALUATIONS / each), MOST_STARTS) - len(starts)
    if inits is None and count is None and more >= 2:
        extra = _random_starts(more, dimension, True, rng)
        found += runner.map(_ascend_from, [(half, None) for half in np.array_split(extra, 2)])
    ascents = [ascent for block in found for ascent in block if ascent is not None]
    if not ascents:
        raise _no_start(runner, starts[-1], inits is not None)
    picked = runner.map(_distinct, [(ascents,)])[0]
    jobs = [(ascents[n], seed) for n, seed in zip(picked, seeds.spawn(len(picked)), strict=True)]
    return sorted(runner.map(_best_peak, jobs), key=lambda peak: -peak.bound)
