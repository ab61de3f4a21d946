"""The conditional layer: a Laplace approximation that is made anew for each value of a few
hyperparameters, and a proposal for those.

Compiled code takes these values as they are, so every array is C-contiguous and writable.
"""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers, Records
from ehmc_stan.core.transport import MARGIN


class Frame(NamedTuple):
    """Standard coordinates s for k hyperparameters, which are then center + spread·sinh(root·s).

    A standard Gaussian s gives them tails that outlast the exponential one of a scale that may be
    zero. Those tails run along the hyperparameters' own axes, as that of such a scale does.
    """

    center: Floats  # (k,)
    spread: Floats  # (k,)
    root: Floats  # (k, k), the lower Cholesky factor of a correlation matrix


class Interpolant(NamedTuple):
    """A function of the standard coordinates with m values: a mean, plus multiples of a basis.

    Each multiple is a weighted sum of kernels at the anchors.
    """

    anchors: Floats  # (k, anchors)
    coefficients: Floats  # (rank, anchors)
    basis: Floats  # (rank, m)
    mean: Floats  # (m,)


def constant(count: int, mean: Floats) -> Interpolant:
    """Give a function of `count` coordinates that does not vary."""
    shapes = (count, 0), (0, 0), (0, len(mean))
    return Interpolant._make([*map(np.empty, shapes), np.array(mean, float)])


class Expansion(NamedTuple):
    """A few fixed matrices, of which the latent block's Hessian is about a weighted sum.

    One difference of the gradient gives the weights, as its products with the readers.
    """

    matrices: Floats = np.empty((0, 0))  # (rank, m), each laid out as a map's table
    readers: Floats = np.empty((0, 0))  # (rank, d)


class Blocks(NamedTuple):
    """The hyperparameters and the latent block, with the pattern of the latter's Cholesky factor.

    Each row stands for one coordinate, which is Gaussian given its parents, as in a `Transport`'s
    sparse layer. Coordinates of one colour are nudged together when the Hessian is measured.
    """

    hyperparameters: Integers  # (k,)
    order: Integers  # (d,) the coordinate of each row
    bounds: Integers  # (d + 1,) where each row's elements begin
    parents: Integers  # (elements,) earlier rows, ascending within each row
    nudged: Integers  # (elements,) which of its two coordinates is nudged, or −1 for fill-in
    colours: Integers  # (d,) of each coordinate, or −1 for a hyperparameter
    scale: Floats  # (d,) about the posterior's standard deviations
    background: Floats  # (terms, d): each row b adds the dense term bᵀb to the Hessian
    margins: Records = np.empty(0, MARGIN)  # modes and scales are those before the margins


class Surrogate(NamedTuple):
    """A cheap stand-in for the marginal density of the hyperparameters' standard coordinates.

    It is the standard Gaussian's times a weight, whose logarithm is held within two limits.
    """

    log_weight: Interpolant
    lowest: float = 0.0
    highest: float = 0.0


class Conditional(NamedTuple):
    """The whole layer."""

    blocks: Blocks
    frame: Frame
    mode: Interpolant  # where Newton's method starts
    factor: Interpolant  # a guess at the map's table, which may spare the Hessian; or no values
    surrogate: Surrogate
    share: float  # of the transitions, evenly spaced, that also move the hyperparameters
    expansion: Expansion = Expansion()  # the next guess, which spares all colours but one


def first_layer(blocks: Blocks, start: Floats, center: Floats) -> Conditional:
    """Give a layer that knows only a start for Newton, and the hyperparameters' centre."""
    count = len(blocks.hyperparameters)
    mode, factor, log_weight = (constant(count, m) for m in (start, np.empty(0), np.zeros(1)))
    frame = Frame(np.array(center, float), blocks.scale[blocks.hyperparameters], np.eye(count))
    return Conditional(blocks, frame, mode, factor, Surrogate(log_weight), 0.0)


_NONE, _EMPTY = np.empty(0, np.int64), np.empty(0)
# What compiled code is given for a sampler without the layer.
ABSENT = first_layer(
    Blocks(_NONE, _NONE, np.zeros(1, np.int64), _NONE, _NONE, _NONE, _EMPTY, np.empty((0, 0))),
    _EMPTY,
    _EMPTY,
)
