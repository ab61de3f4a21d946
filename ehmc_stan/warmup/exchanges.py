"""Finding the elements of arrays of parameters that mix faster if they may change places."""

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.sampler import Exchanges
from ehmc_stan.diagnostics import mixing
from ehmc_stan.maps.linear_fit import OUTLIER_RATIO
from ehmc_stan.model.coordinates import parallel_arrays
from ehmc_stan.model.model import Model
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.warmup.regions import BLOCK, SLOW


def _unusual(members: Integers, chains: Floats, current: Exchanges) -> Exchanges | None:
    """Give the elements that stray furthest from the typical one, if any stands out.

    One window sees few of the elements that matter, so the `current` ones keep half their weight.
    """
    values = chains[:, :, members].reshape(-1, *members.shape)
    squares = np.mean((values - np.median(values.mean(axis=0), axis=0)) ** 2, axis=0)
    excess = (squares / np.median(squares, axis=0) - 1).sum(axis=1)
    if not np.inf > excess.max() > OUTLIER_RATIO * np.median(abs(excess)):
        return None
    weights = np.sqrt((excess - np.sort(excess)[-BLOCK:][0]).clip(0))
    weights /= weights.sum()
    for earlier, weight in zip(*current, strict=True):
        weights[members[:, 0] == earlier[0]] += weight
    chosen = np.argsort(-weights)[: BLOCK // 2]
    return Exchanges(members[chosen], weights[chosen] / weights[chosen].sum())


def with_unusual(model: Model, current: Exchanges, positions: Floats) -> Exchanges | None:
    """Add to some exchanges the elements of their arrays that stand out at these positions."""
    groups = [each for each in parallel_arrays(model) if np.isin(current.members, each).any()]
    return _unusual(groups[0], positions[None], current) if groups else None


def _renewal(
    runner: Runner, exchanges: Exchanges, states: ScoredPoints, rng: np.random.Generator
) -> float:
    """Give the share of an element's variance that one attempt renews, on average."""
    members, weights = exchanges
    before = states.take(rng.integers(len(states.positions), size=4 * BLOCK))
    first, second = members[rng.choice(len(weights), (2, len(before.positions)), p=weights)]
    rows, after = np.arange(len(first))[:, None], before.positions.copy()
    after[rows, first], after[rows, second] = after[rows, second], after[rows, first]
    rises = evaluate(runner, after).log_densities - before.log_densities
    jumps = np.exp(rises.clip(max=0)) @ (after - before.positions)[:, members.ravel()] ** 2
    variances = states.positions[:, members].var(axis=0).sum()
    return float(jumps.sum() / len(rises) / (2 * variances))


def find_exchanges(
    runner: Runner,
    chains: Floats,
    states: ScoredPoints,
    steps: float,
    current: Exchanges,
    rng: np.random.Generator,
) -> Exchanges:
    """Give the exchanges that renew slow elements faster than HMC with this many steps does.

    `chains` is shaped (chain, transition, coordinate). The `current` exchanges have helped them.
    """
    for members in parallel_arrays(runner.model):
        if found := _unusual(members, chains, current):
            is_current = bool(np.isin(current.members, members).any())
            efficiency = mixing.efficiency(chains[:, :, found.members.ravel()])
            if is_current or efficiency < min(SLOW, steps * _renewal(runner, found, states, rng)):
                return found
    return current
