"""A sparse Hessian from a few gradient differences, by graph colouring (Powell and Toint, 1979).

Coordinates of one colour are probed together. Each element is read in the row of the coordinate
with fewer neighbours, so a hyperparameter costs one colour, however many coordinates it touches.
"""

import numpy as np
from scipy import sparse

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.maps.probes import STEP, Site, products, scores_at
from ehmc_stan.maps.sparsity import Pattern
from ehmc_stan.parallel.tasks import Runner


def colour(graph: sparse.csr_array, order: Integers) -> Integers:
    """Colour greedily in this order, so that each element can be read in its later row.

    In every row, the colours of the coordinate and of its earlier neighbours must each occur once.
    A set of colours is held as the bits of an integer.
    """
    starts, neighbours = graph.indptr.tolist(), graph.indices.tolist()
    colours, needed, done = np.zeros(len(order), np.int64), [0] * len(order), [False] * len(order)
    for v in order.tolist():
        around, taken = neighbours[starts[v] : starts[v + 1]], 0
        for i in around:
            taken |= needed[i]
        lowest_free = ~taken & (taken + 1)
        for i in around:
            if not done[i]:
                needed[i] |= lowest_free
        colours[v], done[v] = lowest_free.bit_length() - 1, True
    return colours


class SparseHessian:
    """Measures the Hessian of −log π on a fixed pattern. One measurement takes `cost` gradients."""

    def __init__(self, pattern: Pattern) -> None:
        self.graph, self.background = pattern
        self.degrees = np.diff(self.graph.indptr)
        order = np.argsort(-self.degrees, kind="stable")
        colours, rank = colour(self.graph, order), np.argsort(order)
        # Of two neighbours, the one of lower rank is moved, and the other's score is read.
        self.colours, self.rank = colours, rank
        self.cost = int(colours.max()) + 2
        # The last probe moves no coordinate.
        self._moves = colours == np.arange(self.cost)[:, None]
        i, j = np.repeat(np.arange(len(order)), self.degrees), self.graph.indices
        earlier, later = np.where(rank[i] < rank[j], (i, j), (j, i))
        self._places, self._elements = (colours[earlier], later), (i, j)

    def at(self, runner: Runner, position: Floats, scale: Floats, unit: Floats) -> sparse.csr_array:
        """Give the Hessian with respect to θ / unit. `scale` has the conditional deviations."""
        steps, (i, j) = self._moves * (STEP * scale), self._elements
        scores, ratio = scores_at(runner, position + steps), unit / scale
        site = Site(position, scores[-1], scale, self.background)
        values = products(site, steps, scores)[self._places]
        values *= (abs(values) > STEP**2) * ratio[i] * ratio[j]
        return sparse.csr_array((values, self.graph.indices, self.graph.indptr), self.graph.shape)
