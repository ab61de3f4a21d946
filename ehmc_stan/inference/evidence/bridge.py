"""The optimal bridge estimator of Meng and Wong (1996), and its error.

The error is that of Frühwirth-Schnatter (2004): a term for the posterior's draws, with their
autocorrelation, and one for the proposal's. Here the proposal's come in independent sets of
quasi-Monte Carlo points, whose scatter gives that term.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_expit, logsumexp

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.validation import LARGEST_COUNT
from ehmc_stan.diagnostics.ess import effective_size

# The proposal's points count for at most this many times as many independent ones. More would lean
# on them alone, as importance sampling does, whose variance can be infinite.
MOST_GAIN = 8.0


class Estimate(NamedTuple):
    """A log normalizing constant. `overlap` is the fewest draws that one of its sums rests on."""

    value: float
    standard_error: float
    overlap: float


def _effective(terms: Floats) -> float:
    size = float(effective_size(terms[None])[0])
    return min(size, terms.size) if size > 0 else float(len(terms))


def _relative(log_terms: Floats) -> Floats:
    """Give the terms over their mean."""
    return np.asarray(np.exp(log_terms - logsumexp(log_terms) + math.log(log_terms.size)))


def _solve(own: Floats, drawn: Floats, log_odds: float) -> tuple[float, Floats, Floats]:
    """Give the estimate, and the terms of its two sums.

    `log_odds` compares the effective sizes of the posterior's sample and the proposal's.
    """

    def log_terms(value: float) -> tuple[Floats, Floats]:
        return log_expit(value - own - log_odds) + log_odds, log_expit(drawn + log_odds - value)

    def imbalance(value: float) -> float:
        first, second = log_terms(value)
        return float(logsumexp(first) - logsumexp(second) + math.log(drawn.size / own.size))

    finite = np.append(own[np.isfinite(own)], drawn[np.isfinite(drawn)])
    room = abs(log_odds) + math.log(own.size * drawn.size) + 1
    # Brent's method always ends, but a very wide bracket can take more than SciPy's 100 steps.
    value = brentq(imbalance, finite.min() - room, finite.max() + room, maxiter=LARGEST_COUNT)
    first, second = log_terms(value)
    return float(value), _relative(first), _relative(second)


def bridge_chains(own: Floats, drawn: Floats) -> Estimate:
    """Do as `bridge` does, where the proposal's points are Markov chains too."""
    value, *terms = _solve(own, drawn, math.log(_effective(own) / _effective(drawn)))
    variance = sum(each.var() / _effective(each) for each in terms)
    return Estimate(value, math.sqrt(variance), min(t.size / np.mean(t**2) for t in terms))


def bridge(own: Floats, drawn: Floats) -> Estimate:
    """Estimate from log ratios of the unnormalized density to the proposal's.

    `own` has those of the posterior's draws as (chain, draw), and `drawn` those of the proposal's
    as (set, point). Each must have a finite one.
    """
    _, first, second = _solve(own, drawn, math.log(own.size / drawn.size))
    sets, scatter = len(drawn), second.mean(axis=1).var(ddof=1)
    gain = second.var() / second.shape[1] / scatter if scatter > 0 else 1.0
    odds = _effective(first) / (drawn.size * min(max(gain, 1.0), MOST_GAIN))
    value, first, second = _solve(own, drawn, math.log(odds))
    # The scatter of a few sets is itself uncertain, and gives a Student's t.
    variance = first.var() / _effective(first) + second.mean(axis=1).var(ddof=3) / sets
    overlap = min(terms.size / np.mean(terms**2) for terms in (first, second))
    return Estimate(value, math.sqrt(variance), float(overlap))
