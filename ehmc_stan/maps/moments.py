"""Correcting a map by a sample's mean and covariance.

A fit to scores rests on integration by parts, which fails at a wall or a step in the density. It
then gives the Gaussian that the posterior would be without them.
"""

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps import linear
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.maps.linear_fit import DENSE_DIMENSION
from ehmc_stan.maps.selection import with_linear


def match_moments(transport: Transport, positions: Floats, ess: float, dense: bool) -> Transport:
    """Shift and stretch a map's linear layer until the points, of this ESS, are standard.

    The eigenvalues of their covariance that sampling noise can explain (Marchenko and Pastur) are
    replaced by their mean, so that a short sample does not spoil what the scores have taught.
    """
    z = to_standard(transport, positions)
    z, dimension = z[np.isfinite(z).all(axis=1)], z.shape[1]
    mean = z.mean(axis=0)
    # The estimate of James and Stein, without which noise in many coordinates would decide.
    shift = linear.forward(transport, mean * max(0, 1 - z.var(axis=0).sum() / ess / (mean @ mean)))
    if not dense or dimension > DENSE_DIMENSION:
        spread = np.where(z.std(axis=0), z.std(axis=0), 1)
        return transport._replace(shift=shift, scale=transport.scale * spread)
    values, vectors = np.linalg.eigh((z - mean).T @ (z - mean) / len(z))
    ratios, noise = np.sqrt(abs(values / np.median(values))), np.sqrt(dimension / ess)
    explained = ((1 + noise) ** -2 <= ratios) & (abs(ratios - 1) <= noise)
    if explained.any():
        values[explained] = values[explained].mean()
    if not values.min() > 0:
        return transport._replace(shift=shift)
    root = linear.stretched(transport, (vectors * np.sqrt(values)).T) * transport.scale
    return with_linear(transport, linear.from_covariance(shift, root.T @ root))
