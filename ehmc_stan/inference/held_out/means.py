"""From a weighted sample of a posterior to its mass and the means of some terms, with errors."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ehmc_stan.core.arrays import Booleans, Floats, Integers
from ehmc_stan.diagnostics.ess import effective_size
from ehmc_stan.inference import psis
from ehmc_stan.inference.held_out.controls import controlled

IMPORTANCE, MATCHING, REFIT, FAILED = "psis", "moment matching", "refit", "failed"
# An estimate is improved until its error is below this. Plain PSIS of 4,000 draws has about that
# much where k is 0.65.
LARGEST_ERROR = 0.1
# With a skewness γ in n terms, an error must be 1 + this·γ/√n times as large for z = 4 of them to
# cover as usual. It is (2z² + 1) / 6z, from the Edgeworth expansion of Student's t.
SKEW_EFFECT = 33 / 24

_NO_CONTROLS = np.empty((0, 0))


def variance_of_mean(series: Floats) -> Floats:
    """Give that of each series, shaped (series, chain, draw), with its autocorrelation."""
    size = series[0].size
    sizes = np.fmin(effective_size(np.nan_to_num(series)), size)
    return np.asarray(series.var(axis=(1, 2)) / sizes)


class Error(NamedTuple):
    """A Monte Carlo error, in parts that add up. Estimates that share draws err together.

    Attributes:
        influence: The part of each of the fit's draws, shaped (chain, draw).
        variance: The part of other draws.
        bias: What the draws have likely missed.
    """

    influence: Floats | float = 0.0
    variance: float = 0.0
    bias: float = 0.0

    @property
    def size(self) -> float:
        influence = np.asarray(self.influence)
        shared = variance_of_mean(influence[None])[0] if influence.ndim else 0.0
        return float(np.sqrt(shared + self.variance + self.bias**2))


def total_error(errors: Iterable[Error]) -> Error:
    total = Error()
    for influence, variance, bias in errors:
        total = Error(total.influence + influence, total.variance + variance, total.bias + bias)
    return total


class Means(NamedTuple):
    """Estimates as logarithms: first the posterior's mass over the fit's, then each term's mean.

    `shapes` are Pareto k. `influences` are those of the fit's draws, or of a refit's own.
    `raw_shape` is the k of the weights, however level they are.
    """

    method: str
    logs: Floats
    errors: Floats
    shapes: Floats
    biases: Floats
    influences: Floats
    raw_shape: float

    @property
    def reliable(self) -> Booleans:
        return (self.errors <= LARGEST_ERROR) & (self.shapes <= psis.GOOD_K)

    @property
    def has_mass(self) -> bool:
        return bool(self.reliable[0])

    def error_of(self, masses: int, terms: Booleans) -> Error:
        """Give that of a multiple of the log mass plus the sum of some terms' log means."""
        biases = np.where(self.reliable, self.biases, self.errors)
        influence, bias = self.influences[1:][terms].sum(axis=0), biases[1:][terms].sum()
        if self.method == REFIT:
            of_mass = masses * self.errors[0] if masses else 0.0
            return Error(0.0, Error(influence).size ** 2 + of_mass**2, bias)
        if masses:
            influence, bias = (
                influence + masses * self.influences[0],
                bias + abs(masses) * biases[0],
            )
        return Error(influence, 0.0, bias)


def _without_level_tails(found: psis.Smoothed, products: Floats) -> psis.Smoothed:
    """A shape knows no scale. Where no draw has twice the mean, a high one tells of nothing.

    An observation that is predicted almost surely has such weights.
    """
    is_level = (products.max(axis=1) < found.log_means + np.log(2)) & (found.shapes > psis.GOOD_K)
    shapes, biases, shortfalls = (np.where(is_level, 0.0, each) for each in found[2:])
    return found._replace(shapes=shapes, biases=biases, shortfalls=shortfalls)


@np.errstate(all="ignore")
def weighted_means(
    method: str,
    log_weights: Floats,
    terms: Floats,
    shape: tuple[int, ...],
    rows: Integers | slice = slice(None),
    controls: Floats = _NO_CONTROLS,
) -> Means:
    """Estimate from some `rows` of draws of a shape. Their mean weight must estimate the mass.

    `terms` are logarithms, shaped (term, draw). `controls` have the mean 0 under the weights.
    """
    # The program's output may fail where a point has no weight.
    has_weight = log_weights > -np.inf
    products = np.vstack([log_weights, log_weights + np.where(has_weight, terms, 0.0)])
    raw_shape = (found := psis.smooth(products)).shapes[0]
    if method == IMPORTANCE:
        found = _without_level_tails(found, products)
    if method == MATCHING:  # whose light tails need no smoothing, and its bias would add up
        plain = logsumexp(products, axis=1, b=1 / len(log_weights))
        found = found._replace(log_means=plain, relative=np.exp(products - plain[:, None]))
    if len(controls):
        found = controlled(found, controls * found.relative[0])
    logs, changes = found.log_means.copy(), found.relative - 1
    logs[1:] -= logs[0]
    changes[1:] -= changes[0]
    influences = np.zeros((len(logs), shape[0] * shape[1]))
    influences[:, rows] = changes * influences.shape[1] / changes.shape[1]
    influences = influences.reshape(len(logs), *shape)
    # Where moved draws leave the support, as many may be missing within it.
    outside = np.mean(np.exp(log_weights - logs[0]) == 0) if method == MATCHING else 0.0
    shortfalls = np.fmax(found.shortfalls, max(found.shortfalls[0], outside))
    skews = np.nan_to_num((changes**3).mean(axis=1) / changes.std(axis=1) ** 3)
    widening = 1 + SKEW_EFFECT * abs(skews) / np.sqrt(changes.shape[1])
    # However even n terms are, they can have missed a region with 1/n of the mass.
    unseen = np.fmax(shortfalls, 1 / changes.shape[1])
    errors = np.hypot(widening * np.sqrt(variance_of_mean(influences)), unseen)
    # A funnel's tail is heavier than moved draws show, so more is missing than seems likely.
    missed = (found.biases[0] + shortfalls[0]) / 2 if len(controls) else found.biases[0]
    # Mass that the weights have missed moves a mean as far as its term varies.
    biases = missed * np.append(1.0, np.fmin(changes[1:].std(axis=1), 1.0))
    shapes = np.fmax(found.shapes, found.shapes[0])
    return Means(method, logs, errors, shapes, biases, influences, float(raw_shape))


def failed_means(count: int) -> Means:
    unknown, shapes = np.full(count + 1, np.nan), np.full(count + 1, np.inf)
    return Means(FAILED, unknown, unknown, shapes, unknown, np.zeros((count + 1, 1, 1)), np.inf)
