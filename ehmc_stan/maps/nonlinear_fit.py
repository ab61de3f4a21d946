"""Fitting a map's nodes and shapes to a sample."""

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps.inverse import undo_nonlinear, without_nodes
from ehmc_stan.maps.nodes import fit_nodes
from ehmc_stan.maps.shape_fit import SMALLEST_GAIN, fit_shapes

# Shapes are tried on at most this many coordinates, which bounds their cost in a leapfrog step.
MOST_SHAPES = 12


def _shape_candidates(values: Floats, scores: Floats) -> list[int]:
    """List the coordinates whose own score is most nonlinear in them, the worst first.

    A Gaussian's score is linear. So each score is regressed on √(1 + y²), for skew, and tanh y, for
    the weight of the tails, after both are made orthogonal to 1 and y.
    """
    count = len(values)

    def products(first: Floats, second: Floats) -> Floats:
        return np.asarray(np.einsum("ij,ij->j", first, second) / count)

    y, scores = values - values.mean(axis=0), scores - scores.mean(axis=0)
    variance = products(y, y)
    y /= np.sqrt(variance)
    even, odd = np.sqrt(1 + y * y), np.tanh(y)
    basis, gain = [y], np.zeros(len(variance))
    for feature in (even, odd):
        feature -= feature.mean(axis=0)
        for earlier in basis:
            feature -= earlier * products(feature, earlier)
        feature /= np.sqrt(products(feature, feature))
        basis.append(feature)
        gain += products(feature, scores) ** 2
    gain *= np.sqrt(variance / products(scores, scores))
    order = np.argsort(-gain)[:MOST_SHAPES]
    return [int(i) for i in order if gain[i] > SMALLEST_GAIN]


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
