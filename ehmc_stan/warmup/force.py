"""Learning the force of the surrogate integrator, from gradients that the warm-up has paid for."""

import numpy as np

from ehmc_stan.core.conditional import Interpolant
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.sampler import NO_FORCE
from ehmc_stan.core.transport import Transport
from ehmc_stan.kernels.surrogate_steps import SUBSTEPS
from ehmc_stan.maps.interpolation import fit_interpolant
from ehmc_stan.maps.inverse import standardize
from ehmc_stan.maps.linear_fit import LARGEST_RANK, OUTLIER_RATIO
from ehmc_stan.maps.prices import Prices
from ehmc_stan.maps.selection import MOST_POINTS, thinned


def fit_force(prices: Prices, transport: Transport, sample: ScoredPoints) -> Interpolant:
    """Give none where its steps would cost more than half an evaluation, or in many dimensions."""
    if prices.dimension > LARGEST_RANK or prices.kernels(SUBSTEPS * MOST_POINTS) > 1 / 2:
        return NO_FORCE
    distinct = sample.take(np.unique(sample.log_densities, return_index=True)[1])
    z, scores = standardize(transport, *thinned(distinct, MOST_POINTS)[:2])
    sizes = np.linalg.norm(residuals := z + scores, axis=1)
    # A huge gradient, as in a neck, would spoil the fit everywhere.
    usual = sizes < 2 * OUTLIER_RATIO * np.nanmedian(sizes)
    if usual.sum() <= prices.dimension:
        return NO_FORCE
    return fit_interpolant(z[usual], residuals[usual], np.ones(1), prices.dimension)
