"""A Metropolis move in which two elements of some arrays of parameters change places.

Under a shrinkage prior, one of several correlated covariates carries an effect and the others are
shrunk to zero. HMC passes it on only by way of states in which both or neither have it, which are
rare. This move passes it on at once, with its scale. It is the swap move of variable selection
(Brown, Vannucci and Fearn, 1998).
"""

import math

import numpy as np

from ehmc_stan.core.sampler import Exchanges
from ehmc_stan.kernels.components import draw_index
from ehmc_stan.kernels.phase_space import (
    DENSITY,
    LP,
    NUMBERS,
    SCORE,
    THETA,
    Target,
    copy_point,
    express,
)
from ehmc_stan.native.jit import Matrix, inner
from ehmc_stan.native.model_calls import evaluate
from ehmc_stan.native.vectors import assign

# A transition tries this many exchanges for each step of its path. With three times as many, a
# classifier with 1,536 covariates mixes no faster for a gradient.
EXCHANGE_SHARE = 0.25


@inner
def exchange_move(
    target: Target, exchanges: Exchanges, point: Matrix, proposal: Matrix, rng: np.random.Generator
) -> None:
    """The pair is drawn without regard to the point, and a second exchange undoes the first."""
    members, theta = exchanges.members, proposal[THETA]
    first = draw_index(exchanges.weights, rng.random())
    second = draw_index(exchanges.weights, rng.random())
    if first == second:
        return
    assign(theta, point[THETA])
    for n in range(members.shape[1]):
        i, j = members[first, n], members[second, n]
        theta[i], theta[j] = theta[j], theta[i]
    proposal[NUMBERS, LP] = evaluate(target.control, theta, proposal[SCORE], len(theta) - 2)
    if math.log(rng.random()) < proposal[NUMBERS, LP] - point[NUMBERS, LP]:
        express(target, proposal)
        if abs(proposal[NUMBERS, DENSITY]) < math.inf:
            copy_point(proposal, point)
