"""Products of the Hessian of −log π with chosen vectors, by differences of the gradient."""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Booleans, Floats, Integers
from ehmc_stan.parallel.evaluation import FULL_WIDTH_POINTS, evaluate, evaluate_here
from ehmc_stan.parallel.tasks import Runner, TaskContext

# The step of a difference, in conditional standard deviations. It is also about the relative error,
# and leaves room for the rounding error of a gradient that sums many terms.
STEP = 1e-4
# The most probes of one job, which bounds its memory to a few megabytes in 10,000 dimensions.
BLOCK = 16


class ProbeError(Exception):
    """The model fails at or beside the point that is probed."""


class Site(NamedTuple):
    """A point with its score, at which the Hessian is measured in units of `scale`.

    The Hessian is taken without bᵀb for each row b of `background`, which is in the model's units.
    """

    position: Floats
    score: Floats
    scale: Floats
    background: Floats


def products(site: Site, steps: Floats, scores: Floats) -> Floats:
    """Give the Hessian's products from the scores at the site plus each row of `steps`."""
    found = site.score - scores
    if len(site.background):
        found -= steps @ site.background.T @ site.background
    found *= site.scale / STEP
    return found


def scores_at(runner: Runner, positions: Floats) -> Floats:
    """Give the score at each row."""
    _, scores, log_densities = evaluate(runner, positions)
    if not np.isfinite(log_densities).all():
        raise ProbeError
    return scores


def site_at(runner: Runner, position: Floats, scale: Floats, background: Floats) -> Site:
    return Site(position, scores_at(runner, position[None])[0], scale, background)


def _respond(
    context: TaskContext, site: Site, groups: Integers, weights: Floats, count: int, smallest: float
) -> Booleans | None:
    steps = (groups == np.arange(count)[:, None]) * (STEP * site.scale * weights)
    _, scores, log_densities = evaluate_here(context, site.position + steps)
    if not np.isfinite(log_densities).all():
        return None
    return abs(products(site, steps, scores)) > smallest


def responses(
    runner: Runner, site: Site, groups: Integers, weights: Floats, smallest: float
) -> Booleans:
    """Mark, in a row for each group, the scores that change by more than `smallest` with it.

    A group's coordinates move together, by their `weights`. Those of group −1 never move.
    """
    size, count = max(1, min(BLOCK, FULL_WIDTH_POINTS // runner.width)), int(groups.max()) + 1
    jobs = [
        (site, groups - n, weights, min(size, count - n), smallest) for n in range(0, count, size)
    ]
    blocks = [block for block in runner.map(_respond, jobs) if block is not None]
    if len(blocks) < len(jobs):
        raise ProbeError
    return np.concatenate(blocks)


def columns(runner: Runner, site: Site, indices: Integers) -> Floats:
    """Give some whole columns of the Hessian, one a row."""
    steps = (indices[:, None] == np.arange(len(site.scale))) * (STEP * site.scale)
    found = products(site, steps, scores_at(runner, site.position + steps))
    return np.asarray(found * (abs(found) > STEP**2))
