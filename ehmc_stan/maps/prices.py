"""What the sampler's own arithmetic costs, in evaluations of the model.

Prices come from counts and never from the clock, so that the seed fixes every choice. The unit of
arithmetic is one coordinate's share of a leapfrog step, which is about 30 ns with its gradient.
"""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.conditional import Blocks
from ehmc_stan.core.transport import Transport
from ehmc_stan.model.model import Model

# A step costs about as much as this many further coordinates would.
STEP_OVERHEAD = 50
# For each number of the sample: a linear map, a sparse layer, and nodes.
LINEAR_STEPS, SPARSE_STEPS, NODE_STEPS = 6, 4, 80
# For each number of a kept draw: constraining, storing and diagnosing it.
DRAW_STEPS = 4
# The arithmetic of a wait that nobody notices, about a tenth of a second.
MOMENT = 3e6
# In every leapfrog step: a number that vector instructions pass over, one that is reached by its
# index, a node's term, and a node or a row of the sparse layer. The first two and the last also
# price a model's products, elements and scalars (see `reference.work.Work`).
DENSE_NUMBER, INDEXED_NUMBER, TERM_STEPS, ROW_STEPS = 0.015, 0.08, 0.13, 0.6


class Prices(NamedTuple):
    """The size of a problem, from which its prices follow.

    `gradient` is the arithmetic of the program's own operations.
    """

    dimension: int
    gradient: float = 0.0

    def in_evaluations(self, arithmetic: float) -> float:
        """Give the evaluations that cost as much as so much arithmetic on each coordinate."""
        size = self.dimension + STEP_OVERHEAD + self.gradient
        return arithmetic * self.dimension / size

    def step(self, transport: Transport) -> float:
        """Give the cost of a leapfrog step under a map, in evaluations."""
        dense = transport.directions.size + len(transport.factor)
        rows = len(transport.nodes) + len(transport.rows) + len(transport.shapes)
        listed = INDEXED_NUMBER * len(transport.parents) + TERM_STEPS * len(transport.terms)
        arithmetic = DENSE_NUMBER * dense + listed + ROW_STEPS * rows
        return 1 + self.in_evaluations(arithmetic / self.dimension)

    def conditional_step(self, blocks: Blocks) -> float:
        """Give the cost of an evaluation under a map of the conditional layer."""
        arithmetic = INDEXED_NUMBER * len(blocks.parents) / self.dimension + ROW_STEPS
        return 1 + self.in_evaluations(arithmetic)

    def elimination(self, blocks: Blocks) -> float:
        """Give the cost of factorizing the latent block's Hessian."""
        sizes = np.diff(blocks.bounds)
        is_full = 2 * len(blocks.parents) == sizes.max() * (sizes.max() + 1)
        element = 2 * INDEXED_NUMBER if is_full else ROW_STEPS
        arithmetic = DENSE_NUMBER * float(sizes @ sizes) / 2 + element * len(blocks.parents)
        return self.in_evaluations(arithmetic / self.dimension)

    def kernels(self, anchors: float) -> float:
        """Give the cost of a function of all coordinates, interpolated from this many anchors."""
        return self.in_evaluations(INDEXED_NUMBER * anchors)

    def dense(self, numbers: float) -> float:
        """Give the cost of one pass over this many numbers."""
        return self.in_evaluations(DENSE_NUMBER * numbers / self.dimension)


def prices_of(model: Model) -> Prices:
    """Price a model by the work of its program, or failing that by a term for each datum."""
    reference = model.reference
    if not (work := reference and reference.work(model.has_fast_mode)):
        return Prices(model.dimension, TERM_STEPS * sum(map(np.size, model.data.values())))
    dense, indexed = DENSE_NUMBER * work.products, INDEXED_NUMBER * work.elements
    return Prices(model.dimension, dense + indexed + ROW_STEPS * work.scalars)
