"""The measures of a run, as the paper takes them, and its errors against the exact moments."""

from typing import Any

import arviz as az
import numpy as np

from ehmc_stan.core.arrays import Floats
from paper.published import DRAWS

NAMES = (
    *("esjd", "min_ess_mean", "min_ess_square", "median_ess_mean", "median_ess_square"),
    *("mean_error", "variance_error"),
)


def draws_of(result: Any) -> Floats:
    """Give the posterior as (chain, draw, parameter)."""
    parts = [variable.values for variable in result.posterior.data_vars.values()]
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)


def classic_ess(draws: Floats) -> Floats:
    """Give each parameter's, with no ranks and no split chains: `n_eff` of RStan's `monitor`."""
    return np.array([az.ess(each, method="identity") for each in np.moveaxis(draws, 2, 0)])


def measure(draws: Floats, gradients: int, moments: tuple[Floats, Floats]) -> dict[str, float]:
    """The ESJD is over the gradients of as many draws as the paper has, whatever the run's size."""
    (chains, length, _), (means, variances) = draws.shape, moments
    jump = (np.diff(draws, axis=1) ** 2).sum(axis=2).mean()
    found = {"esjd": jump / (gradients * DRAWS / (chains * length))}
    for name, values in (("mean", draws), ("square", draws**2)):
        sizes = classic_ess(values) / gradients
        found |= {f"min_ess_{name}": sizes.min(), f"median_ess_{name}": np.median(sizes)}
    return found | {
        "mean_error": np.max(abs(draws.mean(axis=(0, 1)) - means) / np.sqrt(variances)),
        "variance_error": np.max(abs(draws.var(axis=(0, 1)) / variances - 1)),
    }
