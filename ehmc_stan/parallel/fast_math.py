"""The check that lets a run use the embedded runtime's fast mode.

That mode may replace a loop over the data by sufficient statistics, which can cancel badly in raw
units. So it is compared with the plain mode, where the posterior has its mass.
"""

from typing import Self

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.cache_folder import CACHE_VARIABLE
from ehmc_stan.core.errors import EhmcError, warn
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.tasks import Runner

# The points of one comparison.
POINTS = 8
# The log densities may differ by this, and each element of the gradient by this share of its
# largest value. No run is long enough to show such an error in its acceptance rule.
TOLERANCE = 1e-6
# Sums in another order also differ by rounding, by up to this share of the whole.
ROUNDING = 1e-13


class FastModeError(EhmcError):
    """The fast mode cannot be had on this machine, or for this model."""

    @classmethod
    def because(cls, reason: object) -> Self:
        return cls(
            f"The embedded runtime's fast mode is not available here: {reason}. "
            "Pass settings=Settings(fast_math=False)."
        )


class NoRuntimeError(FastModeError):
    """The fast mode lacks a copy of the runtime, which the user can put right."""

    @classmethod
    def because(cls, reason: object) -> Self:
        return cls(
            f"The embedded runtime's fast mode needs a copy of the runtime in the cache: {reason}. "
            f"Make room there, set ${CACHE_VARIABLE} to another folder, or pass "
            "settings=Settings(fast_math=False)."
        )


def agree(plain: ScoredPoints, fast: ScoredPoints) -> bool:
    """Tell whether two modes reject the same points, and give the same values at the others."""
    valid = np.isfinite(plain.log_densities)
    if not valid.any() or (valid != np.isfinite(fast.log_densities)).any():
        return False
    plain, fast = plain.take(valid), fast.take(valid)
    sizes, gaps = abs(plain.scores).max(axis=0), abs(fast.log_densities - plain.log_densities)
    return bool(
        (gaps <= TOLERANCE + ROUNDING * abs(plain.log_densities)).all()
        and (abs(fast.scores - plain.scores) <= TOLERANCE * sizes + ROUNDING * sizes.max()).all()
    )


def spanning(sample: ScoredPoints) -> ScoredPoints:
    """Give a few points that span a sample's range of log densities."""
    ranks = np.linspace(0, len(sample.positions) - 1, min(POINTS, len(sample.positions)))
    return sample.take(np.argsort(sample.log_densities)[ranks.astype(int)])


def few_of(positions: Floats) -> Floats:
    """Give enough evenly spaced rows for one comparison."""
    return positions[:: -(-len(positions) // POINTS)]


def choose_mode(runner: Runner, positions: Floats) -> None:
    """Turn the runner's fast mode on, if the model has one that agrees at some of these points."""
    runner.fast_math = False
    if runner.model.dimension and runner.model.has_fast_mode:
        plain = evaluate(runner, few_of(positions))
        runner.fast_math = True
        try:
            runner.fast_math = agree(plain, evaluate(runner, plain.positions))
        except FastModeError as error:
            runner.fast_math = False
            if isinstance(error, NoRuntimeError):
                warn(f"The plain mode is used, which is right but may be slower. {error}")
