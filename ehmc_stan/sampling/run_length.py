"""How long the chains must be for `min_ess`.

The length is planned from an estimate of the ESS a draw. That estimate comes from the kept draws,
which leaves a bias of order 1/n. docs/long-runs.md measures it.
"""

import math
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.messages import name_flagged
from ehmc_stan.diagnostics.convergence import Diagnostics

# A plan aims this far above the goal, which is about the error of the least of several estimates.
MARGIN = 1.15
# One long stay in a tail can lower the estimate tenfold. So the chains grow by at most this factor
# before the plan is made again, which bounds the draws that are made in excess.
MOST_AT_ONCE = 2
# The chains run on to at most this many times `iter_sampling`, or its default if that is more.
MOST_GROWTH = 100


class Goal(NamedTuple):
    """The least bulk and tail ESS that is wanted, and the most draws that a chain may have."""

    ess: float
    most_draws: int


def _least_ess(diagnostics: Diagnostics) -> float:
    """Give NaN where the chains are too short to tell, or nothing varies."""
    return float(np.fmin.reduce(np.fmin(*diagnostics[:2]), initial=np.nan))


def planned_length(goal: Goal, diagnostics: Diagnostics, length: int, measurable: bool) -> int:
    """Give the length that chains of this one should have. It is the same if they are to stop."""
    ess = _least_ess(diagnostics)
    if ess >= goal.ess or (measurable and math.isnan(ess)):
        return length
    growth = min(MARGIN * goal.ess / ess, MOST_AT_ONCE) if ess > 0 else MOST_AT_ONCE
    return max(length, math.ceil(min(growth * length, goal.most_draws)))


def shortfall(goal: Goal, diagnostics: Diagnostics, names: tuple[str, ...]) -> tuple[str, ...]:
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
