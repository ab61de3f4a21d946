"""From the model's space back to the standard one, for positions and their scores."""

import numpy as np

from ehmc_stan.arrays import Floats, Records
from ehmc_stan.hot.transport import WORK_ROWS, undo_nodes
from ehmc_stan.maps import linear
from ehmc_stan.maps.shapes import undo_shapes
from ehmc_stan.values import Transport


def new_work(dimension: int) -> Floats:
    """Make the work matrix that compiled code needs to apply a map."""
    return np.zeros((WORK_ROWS, dimension + 2))


def without_nodes(
    nodes: Records, terms: Records, values: Floats, scores: Floats
) -> tuple[Floats, Floats]:
    """Give the rows and their scores with the nodes undone."""
    if not len(nodes):
        return values, scores
    both = np.ones((2, len(values), values.shape[1] + 1))
    both[0, :, :-1], both[1, :, :-1] = values, scores
    undo_nodes(nodes, terms, both[0], both[1], new_work(values.shape[1]))
    return both[0, :, :-1], both[1, :, :-1]


def standardize(transport: Transport, positions: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """Give each row's z, and the gradient there of the log density of z."""
    values, scores = (positions - transport.center) / transport.spread, scores * transport.spread
    values, scores = without_nodes(transport.nodes, transport.terms, values, scores)
    undo_shapes(transport.shapes, values, scores)
    return linear.backward(transport, values), linear.stretched(transport, scores * transport.scale)


def to_standard(transport: Transport, positions: Floats) -> Floats:
    """Give each row's z."""
    return standardize(transport, positions, np.zeros_like(positions))[0]
