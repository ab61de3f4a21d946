"""From a weighted sample of the posterior without a fold to the fold's scores, with their errors.

Let Z(F) be the mass of the density without the terms of F, over that of the whole. An observation
j of F then scores log Z(F \\ j) − log Z(F), and alone in its fold −log Z(F).
"""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Booleans, Floats, Integers
from ehmc_stan.diagnostics.ess import effective_size
from ehmc_stan.inference import psis

IMPORTANCE, MATCHING, REFIT, FAILED = "psis", "moment matching", "refit", "failed"
# An estimate is improved until its error is below this. Plain PSIS of 4,000 draws has about that
# much where k is 0.65.
LARGEST_ERROR = 0.1
# Control variates have their steps at these standard deviations. Each needs this many draws, or the
# regression on them would understate the error by more than a few percent.
KNOTS, DRAWS_PER_CONTROL = np.linspace(-3, 3, 9), 20
# The share of their correction that is made. All of it leaves so small an error that the bias of a
# funnel's tail can be six times as large.
CONTROLLED_SHARE = 0.6


class Scores(NamedTuple):
    """The estimates for one fold.

    Attributes:
        log_mass, mass_error, mass_shape: log Z(F), its error, and the Pareto k of its weights.
        values, errors, shapes: The same for the score of each observation.
        influence: Each of the fit's draws' part in the error of the sum of the reliable scores.
        variance, bias: The rest of that error.
    """

    method: str
    log_mass: float
    mass_error: float
    mass_shape: float
    values: Floats
    errors: Floats
    shapes: Floats
    influence: Floats
    variance: float
    bias: float

    @property
    def has_mass(self) -> bool:
        return bool(self.mass_error <= LARGEST_ERROR and self.mass_shape <= psis.GOOD_K)

    @property
    def reliable(self) -> Booleans:
        return (self.errors <= LARGEST_ERROR) & (self.shapes <= psis.GOOD_K)


def variance_of_mean(series: Floats) -> Floats:
    """Give that of each series, shaped (series, chain, draw), with its autocorrelation."""
    size = series[0].size
    sizes = np.fmin(effective_size(np.nan_to_num(series)), size)
    return np.asarray(series.var(axis=(1, 2)) / sizes)


def _in_place(influences: Floats, rows: Integers | slice, shape: tuple[int, ...]) -> Floats:
    """Spread the influences of some draws over all, so that their means keep their errors."""
    placed = np.zeros((len(influences), shape[0] * shape[1]))
    placed[:, rows] = influences * placed.shape[1] / influences.shape[1]
    return placed.reshape(len(placed), *shape)


def stein_terms(axes: Floats, u: Floats, scores: Floats) -> Floats:
    """Give terms whose means are 0 under the density of these scores, shaped (term, point).

    They are h′(y) + h(y)·∂ log p / ∂y, for some smooth steps h in the position y along each axis
    (Mira, Solgi and Imparato, 2013).
    """
    steps, slopes = np.tanh(2 * (axes @ u.T - KNOTS[:, None, None])), axes @ np.nan_to_num(scores.T)
    return np.concatenate(2 * (1 - steps**2) + steps * slopes)


def _controlled(found: psis.Smoothed, controls: Floats | None) -> psis.Smoothed:
    """Take out of each mean what a regression on terms of mean 0 shows to be chance."""
    if controls is None or DRAWS_PER_CONTROL * len(controls) > controls.shape[1]:
        return found
    if not np.isfinite(controls).all():
        return found
    centred = controls - (offsets := controls.mean(axis=1))[:, None]
    slopes = np.linalg.lstsq(centred.T, np.nan_to_num(found.relative.T), rcond=None)[0].T
    slopes *= CONTROLLED_SHARE
    factors = 1 - slopes @ offsets
    is_sound = abs(factors - 1) < 1 / 2
    slopes, factors = slopes * is_sound[:, None], np.where(is_sound, factors, 1.0)
    relative = 1 + (found.relative - 1 - slopes @ centred) / factors[:, None]
    return found._replace(log_means=found.log_means + np.log(factors), relative=relative)


def weighted_scores(
    method: str,
    log_weights: Floats,
    terms: Floats | None,
    shape: tuple[int, ...],
    rows: Integers | slice = slice(None),
    controls: Floats | None = None,
) -> Scores:
    """Score from some `rows` of draws of a shape. The mean of their weights must estimate Z(F).

    `terms` is the log likelihood there, as (observation, draw). None scores the fold as one.
    `controls` are `stein_terms` of the fold's posterior.
    """
    whole = psis.smooth(log_weights[None])
    controls = None if terms is None or controls is None else controls * whole.relative
    whole = _controlled(whole, controls)
    (log_mass,), weights, (k,), (bias,), (shortfall,) = whole
    influence = _in_place(1 - weights, rows, shape)
    error = float(np.sqrt(variance_of_mean(influence)[0] + shortfall**2))
    mass = method, float(log_mass), error, float(k)
    if terms is None:
        one = np.array([[-log_mass], [error], [k]])
        return Scores(*mass, one[0], one[1], one[2], influence[0], 0.0, float(bias))
    # The program's output may fail where a point has no weight.
    found = psis.smooth(log_weights + np.where(log_weights > -np.inf, terms, 0.0))
    found = _controlled(found, controls)
    influences = _in_place(found.relative - weights, rows, shape)
    # Mass that the weights have missed moves a score as far as its term varies.
    biases = shortfall * np.fmin((found.relative - weights).std(axis=1), 1.0)
    errors = np.sqrt(variance_of_mean(influences) + np.fmax(found.shortfalls, shortfall) ** 2)
    each = found.log_means - log_mass, errors, np.fmax(found.shapes, k)
    scores = Scores(*mass, *each, influence[0], 0.0, 0.0)
    reliable = scores.reliable
    return scores._replace(
        influence=influences[reliable].sum(axis=0), bias=float(biases[reliable].sum())
    )


def failed_scores(count: int, shape: tuple[int, ...]) -> Scores:
    unknown = np.full(count, np.nan)
    shapes = np.full(count, np.inf)
    return Scores(
        FAILED, np.nan, np.nan, np.inf, unknown, unknown, shapes, np.zeros(shape), 0.0, 0.0
    )
