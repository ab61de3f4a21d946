"""When the chains stop: their ESS is measured, and they go on until the diagnostics pass.

Up to then they are thinned to the draws that were asked for. Beyond, for `min_ess`, they keep all.
"""

import math
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Booleans, Floats
from ehmc_stan.core.draws import Draws
from ehmc_stan.core.messages import name_flagged
from ehmc_stan.core.request import DEFAULT_DRAWS
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.core.weights import normalized
from ehmc_stan.diagnostics import mixing
from ehmc_stan.diagnostics.advice import ESS_LIMIT, RHAT_LIMIT, slow_density
from ehmc_stan.diagnostics.convergence import Diagnostics

# The least ESS a draw, so that a longer run than the default has more in proportion.
LEAST_EFFICIENCY = ESS_LIMIT / DEFAULT_DRAWS
# Stan's estimator of the ESS and ArviZ's, which is ours, differ by up to this factor.
ESTIMATORS_DIFFER = 1.03
# An extension aims this far beyond the goal, which is about the error of the least of several
# estimates. One long stay in a tail can lower an estimate tenfold, so the growth is limited too.
MARGIN, MOST_AT_ONCE = 1.15, 3
# Draws with this ESS each gain too little from being further apart.
INDEPENDENT = 0.75
# A draw may cost about as many gradients as one of NUTS can at Stan's default tree depth.
MOST_STEPS_PER_DRAW = 1024
# For `min_ess` the chains run on to this many times `iter_sampling`, or its default if more.
MOST_GROWTH = 100


class Goal(NamedTuple):
    """The least bulk and tail ESS that is wanted, and the most draws that a chain may have."""

    ess: float
    most_draws: int


def least_ess(diagnostics: Diagnostics) -> float:
    """Give NaN where the chains are too short to tell, or nothing varies."""
    return float(np.fmin.reduce(np.fmin(*diagnostics[:2]), initial=np.nan))


def crossing_shortfall(inside: Booleans, share: float, size: int) -> float:
    """Give the factor by which chains, one a row, enter a region too seldom to weigh it.

    The share may be a poor estimate, so a region that they need enter only once or twice passes.
    """
    entries = inside[:, 0].sum() + (inside[:, 1:] & ~inside[:, :-1]).sum()
    return float(LEAST_EFFICIENCY * size * share * (1 - share) / (entries + 2))


def component_shortfall(draws: Draws, sampler: Sampler, size: int) -> float:
    labels, shares = draws.stats.get("component"), normalized(np.array(sampler.log_weights))
    if labels is None:
        return 0.0
    return max(crossing_shortfall(labels == k, share, size) for k, share in enumerate(shares))


def shortfall(draws: Draws, diagnostics: Diagnostics, crossing: float, size: int) -> float:
    """Give the factor by which the chains seem too short for the diagnostics: 1 or less to pass.

    `size` is the draws that were asked for, and `crossing` their `component_shortfall`. The excess
    of R-hat over 1 falls as 1 / ESS does. Few draws may fail however far apart they are, so those
    that show no autocorrelation pass too.
    """
    lp, ess = draws.stats["lp"], np.fmin(*diagnostics[:2])
    wanted = ESTIMATORS_DIFFER * max(ESS_LIMIT, LEAST_EFFICIENCY * size)
    each: Floats = np.fmax(wanted / ess, (diagnostics.rhat - 1) / (RHAT_LIMIT - 1))
    factor = float(np.fmax.reduce(each, initial=0.0))
    if factor > 1 and lp.size < DEFAULT_DRAWS:
        failing = draws.values[:, :, np.flatnonzero(each > 1)]
        if lp.size <= ESS_LIMIT or mixing.efficiency(failing) > INDEPENDENT:
            return 0.0
    if factor <= 1 and slow_density(lp):
        factor = 2.0
    return max(factor, crossing)


def next_stride(stride: float, factor: float, steps: float) -> float:
    """Give the stride for chains that fall short by a factor, at these gradients a draw.

    It is a multiple of one half. It stays where the limit is met, or is far too low to be of use.
    """
    room = MOST_STEPS_PER_DRAW / steps
    if factor <= 1 or factor * LEAST_EFFICIENCY > room:
        return stride
    wanted = math.ceil(2 * stride * min(MARGIN * factor, MOST_AT_ONCE)) / 2
    return max(stride, min(wanted, int(stride * room)))


def next_length(goal: Goal, length: int, factor: float) -> int:
    """Give the length for chains that fall short of a goal by a factor."""
    growth = min(MARGIN * factor, MOST_AT_ONCE) if factor > 1 else 1
    return max(length, math.ceil(min(growth * length, goal.most_draws)))


def limit_warning(goal: Goal, diagnostics: Diagnostics, names: tuple[str, ...]) -> tuple[str, ...]:
    """Give the warning for a run that has reached its limit and not its goal."""
    ess = np.fmin(*diagnostics[:2])
    if not (short := ess < goal.ess).any():
        return ()
    return (
        f"The chains stopped at their limit of {goal.most_draws:,} draws each, with an ESS below "
        f"min_ess={goal.ess:,.0f} for {name_flagged(names, short, np.floor(ess), True)}. The limit "
        f"is {MOST_GROWTH} times iter_sampling, or what fits in memory. Raise iter_sampling, "
        "chains or thin.",
    )
