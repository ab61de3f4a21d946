"""Products of the Hessian of −log π with chosen vectors, by differences of the gradient."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.parallel.evaluation import FULL_WIDTH_POINTS, evaluate, evaluate_here
from ehmc_stan.parallel.tasks import Runner, TaskContext

# The step of a difference, in conditional standard deviations. It is also about the relative error.
STEP = 1e-4
# The most probes of one job, which bounds its memory.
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


def site_at(runner: Runner, position: Floats, scale: Floats, background: Floats) -> Site:
    _, scores, log_densities = evaluate(runner, position[None])
    if not np.isfinite(log_densities[0]):
        raise ProbeError
    return Site(position, scores[0], scale, background)


def _multiply(
    context: TaskContext, site: Site, vectors: sparse.csr_array, smallest: float
) -> sparse.csr_array | None:
    steps = vectors.toarray() * (STEP * site.scale)
    _, scores, log_densities = evaluate_here(context, site.position + steps)
    if not np.isfinite(log_densities).all():
        return None
    products = site.score - scores
    if len(site.background):
        products -= steps @ site.background.T @ site.background
    products *= site.scale / STEP
    row, column = np.nonzero(abs(products) > smallest)
    starts = np.searchsorted(row, np.arange(len(products) + 1))
    return sparse.csr_array((products[row, column], column, starts), shape=products.shape)


def multiply(
    runner: Runner, site: Site, vectors: sparse.csr_array, smallest: float = STEP**2
) -> sparse.csr_array:
    """Give the product of each row with the Hessian, without the elements below `smallest`."""
    size = max(1, min(BLOCK, FULL_WIDTH_POINTS // runner.width))
    firsts = range(0, vectors.shape[0], size)
    blocks = runner.map(_multiply, [(site, vectors[n : n + size], smallest) for n in firsts])
    if any(block is None for block in blocks):
        raise ProbeError
    return sparse.vstack(blocks, format="csr")


def group_vectors(groups: Integers, count: int, weights: Floats | None = None) -> sparse.csr_array:
    """Give one row for each group, which is non-zero at the coordinates that belong to it."""
    values = np.ones(len(groups)) if weights is None else weights
    return sparse.csr_array((values, (groups, np.arange(len(groups)))), shape=(count, len(groups)))


def columns(runner: Runner, site: Site, indices: Integers) -> Floats:
    """Give some whole columns of the Hessian, one a row."""
    shape = len(indices), len(site.position)
    units = sparse.csr_array((np.ones(len(indices)), indices, np.arange(len(indices) + 1)), shape)
    return np.asarray(multiply(runner, site, units).toarray())
