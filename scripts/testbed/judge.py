"""Whether a run's means, variances and region probabilities are within Monte Carlo error."""

from typing import NamedTuple

import numpy as np

from bench import score

# The exact draws that stand for the truth. Their own error is allowed for.
EXACT_DRAWS = 100_000
# The regions: beyond each of these quantiles of each quantity.
QUANTILES = (0.02, 0.2, 0.5, 0.8, 0.98)
# A quantity is cut at these quantiles, so that its mean and variance exist under any tail.
TRIM = 0.005
# In standard errors. The sampler "exact" checks that exact draws pass it in over 99.8% of runs.
THRESHOLD = 4.6


def _features(values: np.ndarray, exact: np.ndarray) -> dict[str, np.ndarray]:
    """Give the functions of a quantity whose means are judged. `exact` is sorted."""
    if exact[0] >= 0 and np.isin(exact, (0, 1)).all():
        # Too few draws would fall in a rarer region for its error to be Gaussian.
        return {"probability": values} if TRIM < exact.mean() < 1 - TRIM else {}
    quantile = {q: exact[int(q * len(exact))] for q in (TRIM, 1 - TRIM, *QUANTILES)}
    cut = np.clip(values, quantile[TRIM], quantile[1 - TRIM])
    below = {f"below {q:.0%}": values < quantile[q] for q in QUANTILES}
    return {"mean": cut, "variance": (cut - quantile[0.5]) ** 2, **below}


def error_of_mean(series: np.ndarray, mean: float, variance: float, noise: float = 0.0) -> float:
    """Give the error of a (chain, draw) series in standard errors, under the true variance.

    The series' own variance would be too small just where it missed a region. `noise` is the
    variance of the error in `mean`.
    """
    # Stan's estimators refuse chains that all begin with the same value.
    jittered = series + 1e-6 * np.sqrt(variance) * np.random.default_rng(0).random(series.shape)
    ((_, error),) = score.means({"series": jittered}).values()
    ess = min(jittered.var() / error**2, series.size)
    return float((series.mean() - mean) / np.sqrt(variance / ess + noise))


class Error(NamedTuple):
    """How far a run's mean of one feature of one quantity is above the truth."""

    quantity: int
    feature: str
    truth: float
    excess: float
    standardized: float


def errors(run: np.ndarray, exact: np.ndarray) -> list[Error]:
    """Give the error of every feature. `run` is shaped (chain, draw, quantity)."""
    found = []
    for k, column in enumerate(np.sort(exact.T, axis=1)):
        truths = _features(column, column)
        for name, series in _features(run[:, :, k], column).items():
            mean, variance = truths[name].mean(), truths[name].var()
            error = error_of_mean(series.astype(float), mean, variance, 2 * variance / len(exact))
            found.append(Error(k + 1, name, mean, series.mean() - mean, error))
    return found


def worst(found: list[Error]) -> tuple[float, str]:
    """Give the largest error in standard errors, and what it is in."""
    sizes = np.nan_to_num([abs(error.standardized) for error in found], nan=np.inf)
    largest = found[sizes.argmax()]
    return float(sizes.max()), f"quantity {largest.quantity} {largest.feature}"


def worst_error(run: np.ndarray, exact: np.ndarray) -> tuple[float, str]:
    return worst(errors(run, exact))


def bias(found: list[Error]) -> dict[str, list[float]]:
    """Give the mean signed error of the outer tails' shares and of the variances.

    Each is given relative to the truth, and in standard errors. A rule that stops when the
    diagnostics pass would favour runs that stay out of the tails, and so make these negative.
    """
    signed: dict[str, list[tuple[float, float]]] = {"tails": [], "variances": []}
    for _, feature, truth, excess, standardized in found:
        if not np.isfinite(standardized):
            continue
        if feature == "variance":
            signed["variances"].append((excess / truth, standardized))
        elif feature == f"below {QUANTILES[0]:.0%}":
            signed["tails"].append((excess / truth, standardized))
        elif feature == f"below {QUANTILES[-1]:.0%}":
            signed["tails"].append((-excess / (1 - truth), -standardized))
    return {name: np.mean(pairs, axis=0).tolist() for name, pairs in signed.items() if pairs}
