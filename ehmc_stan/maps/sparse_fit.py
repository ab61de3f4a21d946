"""Fitting the sparse layer: a Laplace approximation that follows the hyperparameters.

Given a few hyperparameters, the rest of a hierarchical, spatial or temporal model is nearly
Gaussian, with a sparse precision. Its Cholesky factor whitens that part (Monnahan et al., arXiv
2603.02437). But a factor that is fixed leaves a funnel: a scale can change only as fast as the
thousands of effects that it governs. So the factor is measured again a small step along each
hyperparameter, and the layer interpolates.

All matrices here are in units of the sample's standard deviations.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ehmc_stan.core.arrays import Booleans, Floats, Integers
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps import linear
from ehmc_stan.maps.cholesky import (
    LEAST_PIVOT,
    Factor,
    beyond_fill_limit,
    elimination_order,
    factorize,
    positive_factor,
)
from ehmc_stan.maps.hessian import SparseHessian
from ehmc_stan.maps.probes import ProbeError, site_at
from ehmc_stan.maps.sparse_table import with_factors, with_offsets
from ehmc_stan.maps.sparsity import find_pattern
from ehmc_stan.parallel.tasks import Runner

# A coordinate is taken as a hyperparameter if it causes this much Fisher divergence, and this share
# of the whole, since each adds a pass over the factor to every step.
SMALLEST_GAIN, GAIN_SHARE = 0.15, 0.03
# The points on which a divergence is estimated. It sums over many coordinates, so a few suffice.
FEW_POINTS = 8
# The weights that are dropped may change z by a mean square of this share of the Fisher divergence,
# or of 1 if that is more. The error enters the score too, so it adds a tenth to the divergence.
PRUNED_SHARE = 0.025
# The step along a hyperparameter, in its standard deviations: a whole one fits worse. It is shorter
# if any coordinate would move by more than one conditional standard deviation of its own.
STEP = 0.25


def _few(rows: Floats) -> Floats:
    return rows[:: -(-len(rows) // FEW_POINTS)]


def _directions(
    hessian: sparse.csr_array, order: Integers, factor: Factor, given: Integers
) -> Floats:
    """Give, for each given coordinate, how the mean of those in `order` moves with it."""
    directions = np.zeros((len(given), hessian.shape[0]))
    directions[np.arange(len(given)), given] = 1.0
    if len(given):
        directions[:, order] = -factor.solve((hessian @ directions.T)[order].T)
    return directions


def _divergences(order: Integers, factor: Factor, residuals: Floats) -> Floats:
    """Give the Fisher divergence that each row of residual scores leaves under a factor."""
    rows = residuals[:, order]
    return np.asarray(np.einsum("ij,ij->i", rows, factor.solve(rows)))


def _candidates(hessian: sparse.csr_array, residuals: Floats) -> Integers:
    """List the √d best connected coordinates, and the √d whose scores are furthest from linear."""
    degrees, gains = np.diff(hessian.indptr), residuals.var(axis=0)
    able = np.flatnonzero((degrees > np.median(degrees)) & (gains > SMALLEST_GAIN))
    most = int(len(degrees) ** 0.5)
    return np.union1d(*(able[np.argsort(-size[able])[:most]] for size in (degrees, gains)))


class _Split(NamedTuple):
    """The hyperparameters, and the factor of the other coordinates given them."""

    hyperparameters: Integers
    order: Integers
    added: Floats  # to the diagonal
    loose: Booleans
    factor: Factor


def _split(
    hessian: sparse.csr_array, order: Integers, loose: Booleans, residuals: Floats, nonlinear: bool
) -> _Split:
    """Choose the hyperparameters: coordinates that change the curvature of the others.

    Their scores are far from linear. So may an intercept's be, but not along the direction in which
    the other coordinates follow it.
    """
    candidates = _candidates(hessian, residuals)
    order = order[~np.isin(order, candidates)]
    factor, added = positive_factor(hessian[order][:, order], loose[order])
    total = _divergences(order, factor, _few(residuals)).mean()
    gains = (residuals @ _directions(hessian, order, factor, candidates).T).var(axis=0)
    ascending = candidates[np.argsort(gains)]
    cut = len(gains) - nonlinear * int((gains > max(SMALLEST_GAIN, GAIN_SHARE * total)).sum())
    # The other candidates are eliminated last. From the first that is not Gaussian enough to have a
    # pivot, they are left to the linear layer.
    order, added = np.append(order, ascending[:cut]), np.append(added, np.zeros(cut))
    loose = np.logical_or.accumulate(loose[order])
    if cut:
        factor = factorize(hessian[order][:, order], added, loose)
        if (failed := factor.pivots < LEAST_PIVOT).any():
            loose |= np.logical_or.accumulate(failed)
            factor = factorize(hessian[order][:, order], added, loose)
    return _Split(ascending[cut:], order, added, loose, factor)


def _conditional_scale(sample: ScoredPoints) -> Floats:
    """Estimate each coordinate's standard deviation given the others, from its scores."""
    sizes = sample.scores.std(axis=0)
    return 1 / np.where(sizes > 0, sizes, 1.0)


class _Structure(NamedTuple):
    """What follows from the Hessian's pattern alone."""

    hessian: SparseHessian
    order: Integers
    loose: Booleans


class SparseFitter:
    """Fits sparse layers to one posterior. `cost` is the gradients that the last fit took."""

    def __init__(self, runner: Runner, rng: np.random.Generator) -> None:
        self.runner, self.rng, self.cost = runner, rng, 0
        self._structure: _Structure | None = None
        self._dense = False

    def fit(self, sample: ScoredPoints, nonlinear: bool) -> Transport | None:
        """Give a map with only a sparse layer, or None if the Hessian is dense or of no use."""
        try:
            if not (self._structure or self._dense):
                self._structure = self._find_structure(sample)
                self._dense = self._structure is None
            return self._structure and self._fit(self._structure, sample, nonlinear)
        except (ProbeError, np.linalg.LinAlgError):
            return None

    def _find_structure(self, sample: ScoredPoints) -> _Structure | None:
        """Find the pattern at a point of the sample: at its mean, elements may vanish."""
        position, scale = sample.positions[-1], _conditional_scale(sample)
        site = site_at(self.runner, position, scale, np.empty((0, len(position))))
        if not (pattern := find_pattern(self.runner, site, self.rng)):
            return None
        order = elimination_order(pattern.graph)
        return _Structure(SparseHessian(pattern), order, beyond_fill_limit(pattern.graph, order))

    def _fit(self, structure: _Structure, sample: ScoredPoints, nonlinear: bool) -> Transport:
        """Measure the factor at the sample's mean, and a step along each hyperparameter."""
        runner, (probes, order, loose) = self.runner, structure
        center, scale = sample.positions.mean(axis=0), _conditional_scale(sample)
        x = sample.positions - center
        spread = np.maximum(np.sqrt(np.einsum("ij,ij->j", x, x) / len(x)), scale)
        x /= spread
        hessian = probes.at(runner, center, scale, spread)
        background = probes.background * spread
        residuals = sample.scores * spread
        residuals += (hessian @ x.T).T
        if len(background):
            residuals += x @ background.T @ background
        hyperparameters, order, added, loose, factor = _split(
            hessian, order, loose, residuals, nonlinear
        )
        self.cost, moved = probes.cost * (1 + len(hyperparameters)), []
        for direction in _directions(hessian, order, factor, hyperparameters):
            step = min(STEP, 1 / abs(direction * spread / scale).max())
            there = probes.at(runner, center + step * spread * direction, scale, spread)
            moved.append((step, factorize(there[order][:, order], added, loose)))
        # The points whose hyperparameters are nearest to the centre show what no layer will mend.
        central = np.argsort((x[:, hyperparameters] ** 2).sum(axis=1))[:FEW_POINTS]
        budget = PRUNED_SHARE * max(1.0, _divergences(order, factor, residuals[central]).min())
        base = linear.identity(len(center))._replace(center=center, spread=spread)
        layer = with_factors(base, hyperparameters, order, factor, moved, budget, _few(x))
        return with_offsets(layer, sample)
