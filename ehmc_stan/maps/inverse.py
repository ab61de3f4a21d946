"""From the model's space back to the standard one, for positions and their scores."""

import numpy as np
from scipy.special import expit, logit

from ehmc_stan.core.arrays import Floats, Records
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps import linear
from ehmc_stan.maps.apply import new_work, undo_layers
from ehmc_stan.maps.shapes import undo_shapes


def unwrapped(wraps: Records, positions: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """Invert the wraps on each row, and transform its score to match."""
    if not len(wraps):
        return positions, scores
    positions, scores, index = positions.copy(), scores.copy(), wraps["index"]
    after = expit(positions[:, index])
    before = (after - wraps["cut"]) % 1
    slope = before * (1 - before) / (after * (1 - after))
    positions[:, index] = logit(before)
    scores[:, index] = (scores[:, index] - (1 - 2 * after)) * slope + 1 - 2 * before
    return positions, scores


def _undo(transport: Transport, values: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """Standardize copies of the rows, and invert the sparse layer and the nodes on them."""
    both = np.zeros((2, len(values), values.shape[1] + 1))
    x, g = both[0, :, :-1], both[1, :, :-1]
    np.subtract(values, transport.center, out=x)
    x /= transport.spread
    np.multiply(scores, transport.spread, out=g)
    if len(transport.nodes) or len(transport.rows):
        undo_layers(transport, both[0], both[1], new_work(transport))
    return x, g


def without_nodes(
    nodes: Records, terms: Records, values: Floats, scores: Floats
) -> tuple[Floats, Floats]:
    """Invert the nodes on each row, and transform its score to match."""
    return _undo(
        linear.identity(values.shape[1])._replace(nodes=nodes, terms=terms), values, scores
    )


def undo_nonlinear(
    transport: Transport, positions: Floats, scores: Floats
) -> tuple[Floats, Floats]:
    """Invert all but the linear layer. Give each row's y, and the score of y."""
    positions, scores = unwrapped(transport.wraps, positions, scores)
    layers = len(transport.shapes) + len(transport.nodes) + len(transport.rows)
    if not layers and not transport.center.any() and (transport.spread == 1).all():
        return positions, scores
    values, scores = _undo(transport, positions, scores)
    undo_shapes(transport.shapes, values, scores)
    return values, scores


def standardize(transport: Transport, positions: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """Give each row's z, and the gradient there of the log density of z."""
    values, scores = undo_nonlinear(transport, positions, scores)
    return linear.backward(transport, values), linear.stretched(transport, scores * transport.scale)


def to_standard(transport: Transport, positions: Floats) -> Floats:
    """Give each row's z."""
    return standardize(transport, positions, np.zeros_like(positions))[0]
