"""Diagnostics and moments of a run, by Stan's estimators, so that no sampler grades itself."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import stanli

ONE_PERCENT = 2.3263478740408408


def flatten(draws: Callable[[str], np.ndarray], variables: Iterable[str]) -> dict[str, np.ndarray]:
    """Split variables into scalar columns under Stan's names, such as `a[2,1]`."""
    columns = {}
    for variable in variables:
        values = draws(variable)
        for index in np.ndindex(values.shape[2:]):
            suffix = f"[{','.join(str(i + 1) for i in index)}]" if index else ""
            columns[variable + suffix] = values[(..., *index)]
    return columns


def _summary(values: np.ndarray) -> Any:
    names = [f"c{i}" for i in range(values.shape[2])]
    return stanli.Fit(names, values, None, 0, 0).summary()


def _stack(columns: dict[str, np.ndarray]) -> np.ndarray:
    return np.stack(list(columns.values()), axis=-1).astype(float)


def means(columns: dict[str, np.ndarray]) -> dict[str, list[float]]:
    """Give each column's mean with its Monte Carlo standard error."""
    summary = _summary(_stack(columns))
    return {n: [m, e] for n, m, e in zip(columns, summary.mean, summary.mcse_mean, strict=True)}


def moments(columns: dict[str, np.ndarray]) -> dict[str, list[float]]:
    """Give the mean and the variance of each column, with their standard errors.

    A positive column is taken on the log scale, since a scale may have neither moment.
    """
    logged = dict(
        (f"log {name}", np.log(values)) if values.min() > 0 else (name, values)
        for name, values in columns.items()
    )
    squares = {f"variance of {name}": (x - x.mean()) ** 2 for name, x in logged.items()}
    return means(logged | squares)


def convergence(columns: dict[str, np.ndarray]) -> dict[str, float]:
    """Give the worst bulk ESS, tail ESS and R-hat over the columns that are not constants."""
    values = _stack(columns)
    varying = np.ptp(values, axis=(0, 1)) > 1e-14 * abs(values).max(axis=(0, 1))
    summary = _summary(values[:, :, varying] if varying.any() else values)
    return {
        "ess_bulk": float(np.nan_to_num(summary.ess_bulk, nan=1.0).min()),
        "ess_tail": float(np.nan_to_num(summary.ess_tail, nan=1.0).min()),
        "rhat": float(np.nan_to_num(summary.r_hat, nan=np.inf).max()),
    }


def errors_of_standard(draws: Callable[[str], np.ndarray]) -> dict[str, float]:
    """Give, in standard errors, how far the vector `standard` is from standard normal.

    That is in each element's mean, its variance, and the mass of its two 1% tails.
    """
    columns, exact, rng = {}, {}, np.random.default_rng(0)
    for name, values in flatten(draws, ["standard"]).items():
        values = np.clip(values, -10, 10)
        for label, feature, truth in (
            ("mean", values, 0.0),
            ("variance", values**2, 1.0),
            ("lower tail", values < -ONE_PERCENT, 0.01),
            ("upper tail", values > ONE_PERCENT, 0.01),
        ):
            # Stan's estimators refuse chains that all begin with the same value.
            columns[f"{name} {label}"] = feature + 1e-9 * rng.random(values.shape)
            exact[f"{name} {label}"] = truth
    errors = {}
    for name, (mean, error) in means(columns).items():
        if "tail" in name:
            # Take the error under the true mass, so that a tail that was missed has one too.
            error = (
                error * np.sqrt(0.01 / mean) if 1e-6 < mean < 1 else 0.1 / columns[name].size ** 0.5
            )
        errors[name] = float(np.nan_to_num((mean - exact[name]) / error, nan=1e9))
    return errors
