"""The guesses that spare the conditional layer a measured Hessian: what they cost, and if they pay.

All costs are in evaluations.
"""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.conditional import Blocks, Conditional, Expansion, constant
from ehmc_stan.kernels.chains import TRACED_NUMBERS
from ehmc_stan.kernels.laplace import EXPANDED, INTERPOLATED, MEASURED
from ehmc_stan.maps.prices import Prices
from ehmc_stan.warmup.regions import BLOCK

# The evaluations of a map beside its Hessian: at the start, in Newton's steps, and of its check.
OTHER_EVALUATIONS = 5
# The maps that learning the layer takes, with few hyperparameters.
LEARNING_MAPS = 256


class Costs(NamedTuple):
    """Those of an evaluation under a map, of a factorization, and of a pass over a map's table.

    The defaults are the least that they can be. Guesses are fitted to up to `tables` maps.
    """

    step: float = 1.0
    colours: int = 1
    elimination: float = 0.0
    table: float = 0.0
    tables: int = 0
    hyperparameters: int = 0

    def arithmetic(self, ranks: tuple[int, int]) -> Floats:
        """Give that of each way to a table, at these ranks of the interpolant and the expansion."""
        passes = self.table * np.array([*ranks, 0])
        return np.asarray(passes + np.array([0, self.elimination, self.elimination]))

    def of_ways(self, ranks: tuple[int, int] = (BLOCK // 2, BLOCK // 2)) -> Floats:
        return np.asarray(self.arithmetic(ranks) + np.array([0, 1, self.colours]))

    def may_pay(self, way: int) -> bool:
        """Tell whether a guess would save more, if it held, than it would waste if it failed."""
        costs = self.of_ways()
        return bool(
            self.tables and costs[MEASURED] > 2 * costs[way] + OTHER_EVALUATIONS * self.step
        )

    def least(self, first: int) -> float:
        """Give the cost of a table, by the cheapest way from `first` on that may pay."""
        ways = [way for way in range(first, MEASURED) if self.may_pay(way)]
        return float(self.of_ways()[[*ways, MEASURED]].min())


def costs_of(prices: Prices, blocks: Blocks) -> Costs:
    size = 2 * len(blocks.order) + len(blocks.parents)
    tables = min(LEARNING_MAPS, 2 * TRACED_NUMBERS // size)
    colours, step = int(blocks.colours.max()) + 1, prices.conditional_step(blocks)
    costs = Costs(
        step,
        colours,
        prices.elimination(blocks),
        prices.dense(size),
        tables,
        len(blocks.hyperparameters),
    )
    return costs if tables >= BLOCK and costs.may_pay(INTERPOLATED) else costs._replace(tables=0)


def without_losing_guesses(
    layer: Conditional, costs: Costs, ways: Integers
) -> tuple[Conditional, float]:
    """Drop the guesses that did not pay in maps that ended in these ways.

    Also give the arithmetic of a map under the rest.
    """
    ranks = len(layer.factor.basis), len(layer.expansion.matrices)
    each, arithmetic = costs.of_ways(ranks), costs.arithmetic(ranks)
    cost, price = each[MEASURED], arithmetic[MEASURED]
    for way in (EXPANDED, INTERPOLATED):
        failing = (np.sum(ways > way) + 0.5) / (np.sum(ways >= way) + 1)
        tried = each[way] + failing * (cost + OTHER_EVALUATIONS * costs.step / 2)
        if ranks[way] and tried < cost:
            cost, price = tried, arithmetic[way] + failing * price
        elif way == EXPANDED:
            layer = layer._replace(expansion=Expansion())
        else:
            layer = layer._replace(factor=constant(len(layer.frame.center), np.empty(0)))
    return layer, float(price)
