"""Two slow models of each kind. Where a model has a centred and a non-centred form, both are run.

The sampler is developed on the first of each pair alone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import signal, special

from bench.problem import Problem
from bench.simulated import problem_of

FORMS = ("centered", "noncentered")


def _both_forms(name: str, **data: Any) -> list[Problem]:
    return [problem_of(f"{name}_{form}", **data) for form in FORMS]


def _process(rng: np.random.Generator, x: np.ndarray, length_scale: float) -> np.ndarray:
    covariance = np.exp(-0.5 * ((x[:, None] - x) / length_scale) ** 2) + 1e-8 * np.eye(len(x))
    return np.asarray(np.linalg.cholesky(covariance) @ rng.normal(size=len(x)))


def structural_series(seed: int, length: int = 100) -> list[Problem]:
    """Give a series whose slope and season hardly change, so that their scales may be zero."""
    rng = np.random.default_rng(seed)
    level = np.cumsum(np.cumsum(rng.normal(0, 0.01, length)) + rng.normal(0.05, 0.2, length))
    shocks = np.append([1.0, 0.5, -0.7], rng.normal(0, 0.03, length - 3))
    y = rng.normal(level + signal.lfilter([1], np.ones(4), shocks), 0.3).round(3)
    return _both_forms("structural_series", T=length, y=y)


def volatility(seed: int, length: int = 500) -> list[Problem]:
    rng = np.random.default_rng(seed)
    h = -1 + signal.lfilter([0.25], [1, -0.95], rng.normal(size=2 * length))[length:]
    return _both_forms("volatility", T=length, y=rng.normal(0, np.exp(h / 2)).round(4))


def gp_counts(seed: int, size: int = 45) -> list[Problem]:
    rng, x = np.random.default_rng(seed), np.linspace(0, 12, size).round(3)
    return _both_forms("gp_counts", N=size, x=x, y=rng.poisson(np.exp(3 + _process(rng, x, 1.5))))


def gp_classifier(seed: int, size: int = 60) -> list[Problem]:
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 12, size)).round(3)
    y = rng.binomial(1, special.expit(2.5 * _process(rng, x, 1.5)))
    return _both_forms("gp_classifier", N=size, x=x, y=y)


def horseshoe_classifier(seed: int, rows: int = 60, covariates: int = 200) -> list[Problem]:
    """Give labels that three of the covariates decide."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, covariates)).round(3)
    y = rng.binomial(1, special.expit(x[:, :3] @ [3.0, -2.0, 1.5]))
    return _both_forms("horseshoe_classifier", N=rows, K=covariates, X=x, y=y)


def factor_model(seed: int, people: int = 300, items: int = 8) -> list[Problem]:
    rng, factor = np.random.default_rng(seed), np.arange(items) % 2
    scores = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], people)[:, factor]
    mean = rng.normal(size=items) + rng.uniform(0.6, 1.5, items) * scores
    y = rng.normal(mean, rng.uniform(0.2, 0.8, items)).round(3)
    return _both_forms("factor_model", N=people, P=items, factor=factor + 1, y=y)


def marginal_gp(seed: int, size: int = 120) -> list[Problem]:
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 20, size)).round(3)
    y = rng.normal(1 + _process(rng, x, 4) + 0.4 * _process(rng, x, 0.5), 0.2).round(3)
    return [problem_of("marginal_gp", N=size, x=x, y=y)]


# A text names a posterior of posteriordb.
Member = Callable[[int], list[Problem]] | str
KINDS: dict[str, tuple[Member, Member]] = {
    "sparse latent block": (structural_series, volatility),
    "dense latent block": (gp_counts, gp_classifier),
    "shrinkage": (horseshoe_classifier, "prostate-logistic_regression_rhs"),
    "factors and items": (factor_model, "sat-hier_2pl"),
    "costly gradient": (marginal_gp, "one_comp_mm_elim_abs-one_comp_mm_elim_abs"),
}
