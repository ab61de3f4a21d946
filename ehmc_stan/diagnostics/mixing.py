"""How fast the slowest coordinate mixes, from the short windows of the warm-up."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from ehmc_stan.core.arrays import Floats

# For a standard Gaussian the Hamiltonian flow is a rotation with period 2π. After a quarter of
# that, the position is independent of its start.
QUARTER_TURN = np.pi / 2
# The quantiles at a Gaussian's mean, and one standard deviation to each side.
SPREAD = ndtr([-1, 0, 1])
# Standardized values are clipped here, so that no heavy tail dominates a correlation.
CLIP = 3.0
# The share of its expected bias that is subtracted from the largest of many correlations.
NOISE_ALLOWANCE = 0.8
# Beyond lag 1, an autocorrelation below this is taken for noise.
SMALL_CORRELATION = 0.15

Features = Callable[[Floats], tuple[Floats, Floats]]


def _features_like(reference: Floats) -> Features:
    """Give the function from values to their standardized values, and the sizes of those.

    The autocorrelation of the first governs estimates of means, and that of the second estimates of
    variances and tails.
    """
    rows = np.sort(reference, axis=0)[(SPREAD * len(reference)).astype(int)]
    center, spread = rows[1], (rows[2] - rows[0]) / 2 + 1e-300

    def features(values: Floats) -> tuple[Floats, Floats]:
        standard = np.clip((values - center) / spread, -CLIP, CLIP)
        return standard, abs(standard)

    return features


def _correlations(feature: Floats, lag: int) -> Floats:
    """Give each coordinate's autocorrelation, for a centred (chain, time, coordinate) feature."""
    first, second = feature[:, :-lag], feature[:, lag:]
    size = np.einsum("ijk,ijk->k", first, first) + np.einsum("ijk,ijk->k", second, second)
    return np.where(size > 0, 2 * np.einsum("ijk,ijk->k", first, second) / size, 1.0)


def efficiency(chains: Floats) -> float:
    """Estimate the slowest coordinate's ESS per transition, from (chain, transition, coordinate).

    An AR(1) chain with coefficient ρ has (1 − ρ) / (1 + ρ). Here ρ is inferred from each of the
    lags 1, 2, 4, ... until the autocorrelation is small, and the lowest result is taken. The
    largest of d estimates from n pairs is biased by about √(2·log d / n) on Fisher's z scale.
    """
    count, length, dimension = chains.shape
    lowest = 1.0
    for feature in _features_like(chains.reshape(-1, dimension))(chains):
        feature -= feature.mean(axis=(0, 1))
        lag = 1
        while 2 * lag < length:
            each = _correlations(feature, lag)
            bias = NOISE_ALLOWANCE * np.sqrt(2 * np.log(dimension) * lag / count / (length - lag))
            worst = max(np.tanh(np.arctanh(min(each.max(), 1)) - bias), each.mean(), 0)
            if worst < SMALL_CORRELATION and lag > 1:
                break
            root = worst ** (1 / lag)
            lowest, lag = min(lowest, (1 - root) / (1 + root)), 2 * lag
    return float(max(lowest, 1 / count / length))


def slowest_renewal(chains: Floats) -> Callable[[Floats, Floats], float]:
    """Give a measure of transitions, from their starts and their ends, for what mixed slowest.

    It is half the mean squared jump over the variance, which is one less the autocorrelation. The
    slowest values and the slowest sizes are measured apart, and the lesser counts: half a turn
    takes θ to −θ, and leaves its size as it was.
    """
    features, groups = _features_like(chains.reshape(-1, chains.shape[2])), []
    for feature in features(chains):
        renewals = 1 - _correlations(feature - feature.mean(axis=(0, 1)), 1)
        slowest = renewals <= 2 * max(renewals.min(), 0)
        groups.append((slowest, 2 * feature[:, :, slowest].var(axis=(0, 1)) + 1e-300))

    def renewal(starts: Floats, ends: Floats) -> float:
        return min(
            float(np.mean((after - before)[:, slowest] ** 2 / variances))
            for before, after, (slowest, variances) in zip(
                features(starts), features(ends), groups, strict=True
            )
        )

    return renewal
