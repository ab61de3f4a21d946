"""Fitting a map's nodes and shapes to a sample."""

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps.inverse import undo_nonlinear, without_nodes
from ehmc_stan.maps.nodes import fit_nodes
from ehmc_stan.maps.shapes import fit_shapes

# Shapes are tried on at most this many coordinates, and only where the nonlinear part of the scaled
# score has at least this variance.
MOST_SHAPES, SMALLEST_NONLINEARITY = 12, 0.02


def _shape_candidates(values: Floats, scores: Floats) -> list[int]:
    """List the coordinates whose own score is most nonlinear in them, the worst first.

    A Gaussian's score is linear. So each score is regressed on √(1 + y²), for skew, and tanh y, for
    the weight of the tails, after both are made orthogonal to 1 and y.
    """
    y = (values - values.mean(axis=0)) / values.std(axis=0)
    residual = scores - scores.mean(axis=0)
    residual = residual * np.sqrt(values.std(axis=0) / residual.std(axis=0))
    basis = [np.ones_like(y), y]
    gain = np.zeros(y.shape[1])
    for feature in (np.sqrt(1 + y * y), np.tanh(y)):
        for earlier in basis:
            feature = feature - earlier * (feature * earlier).mean(axis=0)
        basis.append(feature / feature.std(axis=0))
        gain += (basis[-1] * residual).mean(axis=0) ** 2
    order = np.argsort(-gain)[:MOST_SHAPES]
    return [int(i) for i in order if gain[i] > SMALLEST_NONLINEARITY]


def fit_nonlinear(base: Transport, sample: ScoredPoints) -> Transport:
    """Fit nodes and then shapes under `base`'s sparse layer. The caller must fit the linear one."""
    if not len(base.rows):
        center, spread = sample.positions.mean(axis=0), sample.positions.std(axis=0)
        base = base._replace(center=center, spread=np.where(spread > 0, spread, 1.0))
    values, scores = undo_nonlinear(base, sample.positions, sample.scores)
    nodes, terms = fit_nodes(values, scores)
    values, scores = without_nodes(nodes, terms, values, scores)
    candidates = _shape_candidates(values, scores)
    shapes = fit_shapes(values, scores, candidates) if candidates else base.shapes
    return base._replace(shapes=shapes, nodes=nodes, terms=terms)
