"""Importance weights, held as logarithms. −∞ marks a failure, which has no weight at any β."""

import math

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers

# β is found to within this factor, which moves the ESS by about a thousandth.
BETA_PRECISION = 1.002


def _ess(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def normalized(log_weights: Floats) -> Floats:
    """Give weights that sum to 1. At least one log weight must be finite."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: Floats) -> float:
    """Give (Σw)² / Σw², or 0 where all have failed."""
    top = log_weights.max(initial=-np.inf)
    return _ess(np.exp(log_weights - top)) if top > -np.inf else 0.0


def tempered(log_weights: Floats, beta: float) -> Floats:
    """Raise the weights to the power β."""
    failures = np.full(len(log_weights), -np.inf)
    return np.multiply(beta, log_weights, out=failures, where=log_weights > -np.inf)


def tempering(log_weights: Floats, wanted_ess: float) -> float:
    """Give the largest β in [0, 1] whose weights keep this ESS, or 0 if there is none.

    The ESS falls as β grows. Bisection is on log β, because a poor proposal needs a minute one.
    """
    finite = log_weights[log_weights > -np.inf]
    if len(finite) < wanted_ess or not len(finite):
        return 0.0
    finite -= finite.max()
    if _ess(np.exp(finite)) >= wanted_ess:
        return 1.0
    # At the lower end the weights are equal, but for rounding.
    low, high = math.ulp(1.0) / max(1.0, -float(finite.min())), 1.0
    while high > BETA_PRECISION * low:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if _ess(np.exp(middle * finite)) >= wanted_ess else (low, middle)
    return low


def resample(weights: Floats, count: int, rng: np.random.Generator) -> Integers:
    """Give ascending indices by systematic resampling: each appears count·weight times, ± 1."""
    cumulative = np.cumsum(weights)
    marks = (np.arange(1, count + 1) - rng.random()) / count
    return np.searchsorted(cumulative, marks * cumulative[-1])
