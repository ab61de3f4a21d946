"""Finding a few hyperparameters, given which the latent block of all the rest is near Gaussian.

Small constrained parameters, such as scales and correlations, are taken as hyperparameters at once.
Any other small parameter becomes one if the Hessian of the latent block changes along it.
"""

import numpy as np
from scipy import sparse
from scipy.special import expit

from ehmc_stan.core.arrays import Floats, Integers, Records
from ehmc_stan.core.conditional import Blocks
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.transport import MARGIN, Transport
from ehmc_stan.kernels.laplace import CHECK_STEP
from ehmc_stan.kernels.marginal import map_at
from ehmc_stan.kernels.phase_space import DENSITY, NUMBERS, G
from ehmc_stan.kernels.points import evaluate_under
from ehmc_stan.maps.cholesky import MOST_FILL, elimination_order, filled_rows
from ehmc_stan.maps.hessian import SparseHessian
from ehmc_stan.maps.inverse import standardize
from ehmc_stan.maps.margins import WIDEST
from ehmc_stan.maps.probes import ProbeError, site_at
from ehmc_stan.maps.sparsity import Pattern, find_pattern
from ehmc_stan.model.coordinates import (
    flagged,
    is_curved,
    is_interval,
    is_one_sided,
    variables,
)
from ehmc_stan.model.model import Model
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.warmup.regions import NEGLIGIBLE

# With more hyperparameters than this, their surrogate would need too many points.
MOST_HYPERPARAMETERS = 12


def small_parameters(model: Model) -> list[Integers]:
    """Give the parameters that are small enough to be hyperparameters. The largest never is."""
    ascending = sorted(variables(model), key=len)[:-1]
    return [each for each in ascending if len(each) <= MOST_HYPERPARAMETERS]


def _constrained(model: Model) -> Integers:
    """Give the coordinates of as many constrained parameters as may be hyperparameters."""
    curved, chosen = flagged(model, is_curved), np.empty(0, np.int64)
    for each in small_parameters(model):
        if curved[each].all() and len(chosen) + len(each) <= MOST_HYPERPARAMETERS:
            chosen = np.append(chosen, each)
    return chosen


def may_have_blocks(model: Model) -> bool:
    return bool(small_parameters(model))


def hessian_pattern(
    runner: Runner, states: ScoredPoints, rng: np.random.Generator
) -> Pattern | None:
    """Give the Hessian's pattern. A dense one is taken as full, while its factor stays small."""
    dimension, sizes = states.positions.shape[1], states.scores.std(axis=0)
    none = np.empty((0, dimension))
    try:
        site = site_at(runner, states.positions[-1], 1 / np.where(sizes > 0, sizes, 1.0), none)
        if pattern := find_pattern(runner, site, rng, exactly=True):
            return pattern
    except ProbeError:
        return None
    if dimension > 3 * MOST_FILL:
        return None
    return Pattern(sparse.csr_array(np.ones((dimension, dimension))), none)


def make_blocks(pattern: Pattern, hyperparameters: Integers, scale: Floats) -> Blocks | None:
    """Order and colour the latent block. Give None if its factor would be too large."""
    dimension, count = len(scale), len(hyperparameters)
    latent = np.setdiff1d(np.arange(dimension), hyperparameters)
    graph = pattern.graph[latent][:, latent]
    eliminated, rows, room = elimination_order(graph), [], 2 * MOST_FILL * dimension
    for later in filled_rows(graph, eliminated):
        rows.append(np.sort(dimension - 1 - np.fromiter(later, np.int64, len(later))))
        if (room := room - len(later)) < 0:
            return None
    sizes = np.append(np.zeros(count, np.int64), [len(row) for row in rows[::-1]])
    parents, within = np.concatenate(rows[::-1]), eliminated[::-1]
    own, other = within[np.arange(dimension).repeat(sizes) - count], within[parents - count]
    hessian, colours = SparseHessian(Pattern(graph, pattern.background)), np.full(dimension, -1)
    colours[latent] = hessian.colours
    nudged = latent[np.where(hessian.rank[own] < hessian.rank[other], own, other)]
    if len(parents):
        nudged[np.ravel(graph[own, other]) == 0] = -1
    order, bounds = np.append(hyperparameters, latent[within]), np.append(0, sizes.cumsum())
    background = pattern.background * (colours >= 0)
    return Blocks(hyperparameters, order, bounds, parents, nudged, colours, scale, background)


def before_margins(margins: Records, positions: Floats) -> Floats:
    """Give about the coordinates that the margins would turn into these positions."""
    places, index = positions.copy(), margins["index"]
    theta = positions[..., index]
    places[..., index] = np.where(margins["bounds"] == 2, expit(theta), np.exp(theta))
    return places


def bounded_latents(model: Model) -> Records:
    """Give a margin without a width for each coordinate that is bounded and no hyperparameter."""
    bounds = flagged(model, is_one_sided) + 2 * flagged(model, is_interval)
    bounds[_constrained(model)] = 0
    margins = np.zeros(np.count_nonzero(bounds), MARGIN)
    margins["index"], margins["bounds"] = np.flatnonzero(bounds), bounds[bounds > 0]
    return margins


def _with_widths(margins: Records, states: ScoredPoints) -> Records:
    """Make each margin about half as wide as its coordinate's deviation given all the others.

    A wider one gives the coordinate a heavy tail, and a narrower one is a wall to Newton's method.
    """
    index, has_two = margins["index"], margins["bounds"] == 2
    places = before_margins(margins, states.positions)[:, index]
    scores = states.scores[:, index] / (places * (1 - places * has_two))
    sizes = np.median(abs(scores - np.median(scores, axis=0)), axis=0)
    margins["width"] = np.minimum(1 / (3 * sizes), np.where(has_two, WIDEST, np.inf))
    return margins[np.isfinite(margins["width"]) & (margins["width"] > 0)]


def _curvature_changes(
    runner: Runner, transport: Transport, coordinates: Integers, signs: Floats
) -> Floats:
    """Give the squared change of the Hessian over one standard deviation of each coordinate.

    The others follow it, so an intercept that its group effects make up for has none.
    """
    units = (coordinates[:, None] == np.arange(len(signs))).astype(float)
    _, steps = standardize(transport, np.zeros_like(units), units)
    steps /= np.linalg.norm(steps, axis=1)[:, None]
    z = np.vstack([np.zeros(len(signs)), steps, -steps])
    points = evaluate_under(runner, transport, np.vstack([z, z + CHECK_STEP * signs]))
    there, beside = np.split(points, 2)
    products = (beside[:, G] - there[:, G]) / CHECK_STEP
    changes = ((products[1:] - products[0]) ** 2).sum(axis=1)
    changes[~np.isfinite(there[1:, NUMBERS, DENSITY] + changes)] = np.inf
    return np.asarray(changes.reshape(2, -1).mean(axis=0))


def find_blocks(
    runner: Runner,
    pattern: Pattern,
    margins: Records,
    states: ScoredPoints,
    rng: np.random.Generator,
) -> Blocks | None:
    """Give the blocks around some states, or None if no few hyperparameters leave a Gaussian."""
    margins = _with_widths(margins[~pattern.background[:, margins["index"]].any(axis=0)], states)
    places = before_margins(margins, states.positions)
    chosen, scale = _constrained(runner.model), places.std(axis=0)
    while scale.all() and (blocks := make_blocks(pattern, chosen, scale)):
        blocks = blocks._replace(margins=margins[~np.isin(margins["index"], chosen)])
        transport, error = runner.map(map_at, [(blocks, places[-1])])[0]
        candidates = np.setdiff1d(np.concatenate(small_parameters(runner.model)), chosen)
        signs = rng.choice([-1.0, 1.0], len(scale)) * (blocks.colours >= 0)
        if (changes := _curvature_changes(runner, transport, candidates, signs)).max(initial=0) < 1:
            return blocks if len(chosen) and error < NEGLIGIBLE else None
        if len(chosen) == MOST_HYPERPARAMETERS:
            break
        chosen = np.append(chosen, candidates[changes.argmax()])
    return None
