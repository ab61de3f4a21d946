"""Ten models whose marginal likelihoods are known, in closed form or by quadrature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, special, stats


class Known(NamedTuple):
    """A program, its data and its log evidence."""

    code: str
    data: dict[str, Any]
    log_evidence: float
    near_gaussian: bool = False


def _log_integral(log_density: Callable[[float], float], low: float, high: float) -> float:
    peak = max(map(log_density, np.linspace(low, high, 101)[1:]))
    area, _ = integrate.quad(lambda x: np.exp(log_density(x) - peak), low, high, epsrel=1e-11)
    return float(np.log(area) + peak)


def beta_binomial() -> Known:
    code = """parameters { real<lower=0, upper=1> p; }
        model { p ~ beta(2, 3); 7 ~ binomial(20, p); }"""
    return Known(code, {}, stats.betabinom.logpmf(7, 20, 2, 3), True)


def wide_regression() -> Known:
    rng = np.random.default_rng(1)
    x = rng.normal(size=(150, 100)) + rng.normal(size=(150, 1))
    y = rng.normal(x @ rng.normal(0, 0.5, 100), 2)
    code = """data { matrix[150, 100] X; vector[150] y; } parameters { vector[100] b; }
        model { b ~ normal(0, 0.5); y ~ normal(X * b, 2); }"""
    truth = stats.multivariate_normal.logpdf(y, cov=0.25 * x @ x.T + 4 * np.eye(150))
    return Known(code, {"X": x, "y": y}, truth, True)


def unknown_variance() -> Known:
    rng = np.random.default_rng(2)
    x = rng.normal(size=(60, 8))
    y = rng.normal(x @ rng.normal(size=8), 1.5)
    code = """data { matrix[60, 8] X; vector[60] y; } parameters { vector[8] b; real<lower=0> v; }
        model { v ~ inv_gamma(3, 4); b ~ normal(0, sqrt(v)); y ~ normal(X * b, sqrt(v)); }"""
    truth = stats.multivariate_t.logpdf(y, np.zeros(60), 4 / 3 * (np.eye(60) + x @ x.T), 6)
    return Known(code, {"X": x, "y": y}, truth, True)


def counts() -> Known:
    y = np.random.default_rng(3).poisson(2, 30)
    code = """data { array[30] int y; } parameters { vector<lower=0>[30] rate; }
        model { for (n in 1:30) { rate[n] ~ gamma(2, 1); y[n] ~ poisson(rate[n]); } }"""
    return Known(code, {"y": y}, stats.nbinom.logpmf(y, 2, 0.5).sum())


def simplex() -> Known:
    y, alpha = np.array([9, 0, 3, 14, 1, 5]), np.array([1, 2, 0.7, 3, 1, 1])
    code = """data { array[6] int y; vector[6] alpha; } parameters { simplex[6] p; }
        model { p ~ dirichlet(alpha); y ~ multinomial(p); }"""
    truth = stats.dirichlet_multinomial.logpmf(y, alpha, y.sum())
    return Known(code, {"y": y, "alpha": alpha}, truth)


def covariance() -> Known:
    n, k, nu = 25, 3, 6
    y = np.random.default_rng(4).normal(size=(n, k)) @ np.triu(np.ones((k, k)))
    code = """data { array[25] vector[3] y; } parameters { cov_matrix[3] S; }
        model { S ~ inv_wishart(6, identity_matrix(3)); y ~ multi_normal(zeros_vector(3), S); }"""
    truth = special.multigammaln((nu + n) / 2, k) - special.multigammaln(nu / 2, k)
    truth -= n * k / 2 * np.log(np.pi) + (nu + n) / 2 * np.linalg.slogdet(np.eye(k) + y.T @ y)[1]
    return Known(code, {"y": y}, truth)


def truncation() -> Known:
    y = np.array([0.2, 1.4, -0.7, 0.9, 2.1, -0.3])
    code = """data { vector[6] y; } parameters { real<lower=0.5, upper=4> m; }
        model { m ~ normal(0, 2) T[0.5, 4]; y ~ normal(m, 1.5) T[-1, ]; }"""

    def joint(m: float) -> float:
        likelihood = stats.truncnorm.logpdf(y, (-1 - m) / 1.5, np.inf, m, 1.5).sum()
        return float(stats.truncnorm.logpdf(m, 0.25, 2, 0, 2) + likelihood)

    return Known(code, {"y": y}, _log_integral(joint, 0.5, 4))


def funnel() -> Known:
    code = """parameters { real v; vector[9] x; }
        model { v ~ normal(0, 3); x ~ normal(0, exp(v / 2)); 2.5 ~ normal(v, 6); }"""
    return Known(code, {}, stats.norm.logpdf(2.5, 0, 45**0.5))


def schools() -> Known:
    y, s = np.array([28, 8, -3, 7, -1, 1, 18, 12]), np.array([15, 10, 16, 11, 9, 11, 10, 18])
    code = """data { vector[8] y, s; } parameters { real mu; real<lower=0> tau; vector[8] theta; }
        model { mu ~ normal(0, 5); tau ~ normal(0, 10) T[0, ]; theta ~ normal(mu, tau);
          y ~ normal(theta, s); }"""

    def joint(tau: float) -> float:
        likelihood = stats.multivariate_normal.logpdf(y, cov=25 + np.diag(s**2 + tau**2))
        return float(stats.halfnorm.logpdf(tau, 0, 10) + likelihood)

    return Known(code, {"y": y, "s": s}, _log_integral(joint, 0, 100))


def two_modes() -> Known:
    code = """parameters { vector[3] x; }
        model { target += log_mix(0.3, normal_lpdf(x | -4, 0.5), normal_lpdf(x | 3, 1));
          [0.5, -1, 0]' ~ normal(x, 6); }"""
    modes = [
        stats.norm.logpdf([0.5, -1, 0], m, np.hypot(s, 6)).sum() for m, s in ((-4, 0.5), (3, 1))
    ]
    return Known(code, {}, special.logsumexp(modes, b=[0.3, 0.7]))


MODELS = (
    beta_binomial, wide_regression, unknown_variance, counts, simplex, covariance, truncation,
    funnel, schools, two_modes,
)  # fmt: skip
