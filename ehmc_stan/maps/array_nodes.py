"""One form of node for all the elements of an array, each of which has a scale of its own.

A statement such as `beta ~ normal(0, tau * lambda)` gives every element the same law. Fitted one by
one, a few of hundreds of such nodes go wrong, which spoils the map. Fitted together, they share all
their points.
"""

from collections.abc import Sequence

import numpy as np

from ehmc_stan.core.arrays import Integers
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps.linear import identity
from ehmc_stan.maps.node_regression import LOG_T, new_arrays
from ehmc_stan.maps.nodes import NodeFit, fit_one, pack

# The pairs of a point and an element that a form is fitted to.
PAIRS = 2048


def _form(coordinates: Integers, width: int, standard: ScoredPoints) -> tuple[int, NodeFit] | None:
    """Choose the one of the first `width` columns whose scale the others explain best."""
    points = np.arange(PAIRS)[:, None] % len(standard.positions)
    columns = coordinates[np.arange(PAIRS) * len(coordinates) // PAIRS]
    u = np.vstack([standard.positions[points, columns].T, np.ones(PAIRS)]).copy("C")
    best, most = None, 1.0
    for child, score in enumerate(standard.scores[points, columns].T[:width].copy("C")):
        fit = fit_one(u, score, child, set(range(len(u) - 1)), new_arrays(PAIRS))
        gain = np.mean(u[child] ** 2) ** 0.5 * np.mean(score**2) ** 0.5 / (1 + fit.loss / 2)
        if gain > most and any(gate == LOG_T and i < width for i, _, gate, _ in fit.terms):
            best, most = (child, fit), gain
    return best


def fit_array_nodes(
    groups: Sequence[Integers], shared: Integers, sample: ScoredPoints
) -> Transport | None:
    """Give a map with nodes for one array of each group, or None. The caller fits its linear layer.

    A group is shaped (element, array). The parents are the same element of its other arrays, and
    the `shared` coordinates.
    """
    if not groups:
        return None
    dimension, positions = sample.positions.shape[1], sample.positions
    center, spread = positions.mean(axis=0), positions.std(axis=0)
    for group in groups:
        pooled = positions[:, group]
        center[group], spread[group] = pooled.mean(axis=(0, 1)), pooled.std(axis=(0, 1))
    spread[spread == 0] = 1.0
    standard = sample._replace(
        positions=(positions - center) / spread, scores=sample.scores * spread
    )
    fitted: list[tuple[int, NodeFit]] = []
    for group in groups:
        coordinates = np.hstack([group, np.tile(shared, (len(group), 1))])
        if form := _form(coordinates, group.shape[1], standard):
            child, fit = form
            for row in ([*each, dimension] for each in coordinates.tolist()):
                own = [(row[i], row[j], gate, weight) for i, j, gate, weight in fit.terms]
                fitted.append((row[child], fit._replace(terms=own)))
    if not fitted:
        return None
    nodes, terms = pack(fitted)
    return identity(dimension)._replace(center=center, spread=spread, nodes=nodes, terms=terms)
