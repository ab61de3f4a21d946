"""Points around a component at which mass may be missing.

Good diagnostics say nothing of a region that no chain has entered. So a component's standard space
is probed in four ways:

- Shells of points at larger and smaller radii. One that is uncovered shows a halo or a core.
- Climbs, which reach other modes: from the outer shells, from other labellings of a state, and
  from the densest state.
- Lines along the coordinates of small parameters. They cross a valley in one of those while all
  else stays typical, where a climb in every coordinate would run down a funnel's neck.
- The point whose score departs most from the linear trend of the others. A mode that is too narrow
  to be hit bends the density around it long before it dominates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.maps.inverse import standardize, to_standard
from ehmc_stan.maps.linear_fit import DENSE_DIMENSION
from ehmc_stan.maps.selection import is_nonlinear, thinned
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.warmup import lbfgs
from ehmc_stan.warmup.blocks import small_parameters
from ehmc_stan.warmup.climbs import FEW_ITERATIONS, TOLERANCE, climb
from ehmc_stan.warmup.regions import BLOCK, NEGLIGIBLE, Region, excess, log_ratios, weighted
from ehmc_stan.warmup.relabelling import relabellings

# The shells' radii, as multiples of the component's own, and the points in each.
RADII, SHELL_POINTS = np.array([0.1, 0.35, 0.65, 1.5, 2.2, 3.2, 5.0, 8.0, 14.0, 24.0]), 12
# A score stands out if its residual is this many times the median, and above rounding.
OUTLYING, ROUNDING = 50.0, 1e-10
# After this many iterations a climb is some way down a neck, or on the floor of a ridge.
DEPTH = 6


class Shells(NamedTuple):
    """Points on shells, one shell after another, with their weights as an importance sample."""

    z: Floats
    points: ScoredPoints
    log_weights: Floats


def shells_around(runner: Runner, region: Region, rng: np.random.Generator) -> Shells:
    half = rng.standard_normal((len(RADII), SHELL_POINTS // 2, len(region.transport.shift)))
    z = np.concatenate(np.hstack([half, -half]) * RADII[:, None, None])
    points, ratios = weighted(runner, region.transport, z)
    squares = (z * z).sum(axis=1) / 2
    each = -squares[:, None] / RADII**2 - z.shape[1] * np.log(RADII)
    drawn = np.logaddexp.reduce(each, axis=1) + np.log(SHELL_POINTS)
    return Shells(z, points, ratios - squares - drawn)


def _oddest_score(z: Floats, gradients: Floats, own: int) -> tuple[Floats, Floats] | None:
    """Give the point whose gradient stands out from the linear trend, and the residual's direction.

    The trend is fitted to the first `own` rows. A Gaussian's is exact, so there the faintest
    departure shows. With too few rows for a regression, it is the standard Gaussian's.
    """
    residuals, design = z + gradients, np.column_stack([z, np.ones(len(z))])
    if not np.isfinite(residuals).all():
        return None
    if own > 2 * design.shape[1] and z.shape[1] <= DENSE_DIMENSION:
        bulk = design[:own]
        residuals -= (
            design @ np.linalg.lstsq(bulk.T @ bulk, bulk.T @ residuals[:own], rcond=None)[0]
        )
    sizes = np.linalg.norm(residuals, axis=1)
    # An ordinary skew gives residuals that grow with the square of the radius.
    relative = sizes / np.maximum(1, (z * z).mean(axis=1))
    n = int(np.argmax(relative))
    stands_out = relative[n] > max(OUTLYING * np.median(relative[:own]), ROUNDING)
    return (z[n], residuals[n] / sizes[n]) if stands_out else None


def _beyond_valleys(runner: Runner, states: ScoredPoints) -> ScoredPoints:
    """Give the highest point on each half-line where the density rises again, if it is typical."""
    axes = np.concatenate([np.empty(0, np.int64), *small_parameters(runner.model)])[:BLOCK]
    if not len(axes):
        return states.take(slice(0))
    far, spread = RADII[RADII > DEPTH / 2], states.positions.std(axis=0)
    distances, axis = np.tile(np.append(far, -far), len(axes)), axes.repeat(2 * len(far))
    positions, rows = np.tile(states.positions[-1], (len(axis), 1)), np.arange(len(axis))
    positions[rows, axis] = states.positions.mean(axis=0)[axis] + distances * spread[axis]
    slopes = evaluate(runner, positions).scores[rows, axis] * spread[axis]
    if not len(rising := np.flatnonzero(slopes * distances > 0)):
        return states.take(slice(0))
    # Newton's step, if the other mode is as wide as this one, and shorter and longer ones.
    tried, half_line = (each.repeat(len(RADII)) for each in (rising, rising // len(far)))
    positions, steps = positions[tried], np.tile(RADII, len(rising)) * slopes[tried]
    positions[np.arange(len(tried)), axis[tried]] += steps * spread[axis[tried]]
    points = evaluate(runner, positions)
    order = np.argsort(-points.log_densities)
    best = points.take(order[np.unique(half_line[order], return_index=True)[1]])
    return best.take(best.log_densities > states.log_densities.min() - NEGLIGIBLE)


def suspects(
    runner: Runner, regions: Sequence[Region], region: Region, shells: Shells | None = None
) -> ScoredPoints:
    """Give points that may lie in missing mass. Without shells, most runs need no evaluation."""
    transport, sample = region.transport, region.states
    # A needle shows only where a linear map is nearly exact, and then in few of the draws.
    sample = thinned(sample, BLOCK**2) if is_nonlinear(transport) else sample
    own = len(sample.positions)
    found, starts = [sample.take(slice(0))], list[Floats]()
    if shells:
        above = excess(regions, shells.points)
        weights = np.where(above > 0, shells.log_weights, -np.inf).reshape(len(RADII), -1)
        heaviest = SHELL_POINTS * np.arange(len(RADII)) + weights.argmax(axis=1)
        # Away from the component, the mass of an ordinary tail only falls, and is soon negligible.
        masses = np.median(shells.log_weights.reshape(len(RADII), -1), axis=1)
        nearer = masses[np.arange(len(RADII)) - np.sign(RADII - 1).astype(int)]
        telling = masses > np.minimum(nearer, region.log_mass - NEGLIGIBLE)
        masses[~telling | (np.median(weights, axis=1) == -np.inf)] = -np.inf
        for side in (np.where(RADII < 1, masses, -np.inf), np.where(RADII > 1, masses, -np.inf)):
            if side.max() > -np.inf:
                found.append(shells.points.take(heaviest[[side.argmax()]]))
        starts += list(shells.z[heaviest[(RADII > 1) & (weights.max(axis=1) > -np.inf)]])
        if relabelled := relabellings(runner.model, region.states.positions[-1]):
            # Far from home a nonlinear map may mislead a climb, and a true image needs none.
            images = evaluate(runner, np.array(relabelled))
            found.append(images.take(images.log_densities >= sample.log_densities.min()))
            starts += list(to_standard(transport, images.positions))
        found.append(_beyond_valleys(runner, sample))
        covered = shells.points.take((above <= 0) & np.isfinite(shells.log_weights))
        sample = ScoredPoints.join([sample, covered])
    z, gradients = standardize(transport, sample.positions, sample.scores)
    densities = sample.log_densities  # of z
    if is_nonlinear(transport):
        densities = log_ratios([transport], sample)[:, 0] - (z * z).sum(axis=1) / 2
    densest = np.argmax(densities)
    if excess(regions, sample.take(np.array([densest])))[0] > 0:
        starts.append(z[densest])
    if odd := _oddest_score(z, gradients, own):
        line = odd[0] + np.geomspace(RADII[0], RADII[-1], SHELL_POINTS)[:, None] * odd[1]
        points, ratios = weighted(runner, transport, line)
        heights = np.where(excess(regions, points) > 0, ratios - (line**2).sum(axis=1) / 2, -np.inf)
        starts += [line[heights.argmax()]] if heights.max() > -np.inf else []
    if starts:
        blocks = np.array_split(np.array(starts), min(len(starts), runner.width // 2))
        ends = runner.map(
            climb, [(block, transport, TOLERANCE, FEW_ITERATIONS) for block in blocks]
        )
        tops = np.vstack([end.positions[end.endings == lbfgs.CONVERGED] for end in ends])
        found += [weighted(runner, transport, tops)[0]] if len(tops) else []
    return ScoredPoints.join(found)


def tail_points(runner: Runner, region: Region, shells: Shells) -> ScoredPoints:
    """Give points in a region's own tails, which short climbs reach.

    From the extremes of the coordinates that its map fits worst, they lead down the necks of
    funnels. From the outer shells they lead to ridges.
    """
    positions, scores, densities = region.states
    z, gradients = standardize(region.transport, positions, scores)
    worst = np.argsort(-np.nan_to_num((z + gradients) ** 2).sum(axis=0))[:2]
    rows = [*z[:, worst].argmin(axis=0), densities.argmax(), *z[:, worst].argmax(axis=0)]
    highest = shells.log_weights.reshape(len(RADII), -1).argmax(axis=1)
    outer = (SHELL_POINTS * np.arange(len(RADII)) + highest)[(RADII > 2) & (RADII < DEPTH)]
    starts = np.vstack([positions[rows], shells.points.positions[outer]])
    jobs = [(starts, DEPTH), (positions[[densities.argmax()]], 2 * DEPTH)]
    ends = runner.map(
        climb, [(each, None, 0.0, n, None, positions.std(axis=0)) for each, n in jobs]
    )
    points = evaluate(runner, np.vstack([each.positions for each in ends]))
    return points.take(points.log_densities > densities.min() - NEGLIGIBLE)
