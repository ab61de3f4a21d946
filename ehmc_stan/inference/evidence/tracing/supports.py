"""The supports and distribution functions of the continuous univariate distributions."""

from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np
from numpy import exp, log
from scipy import special
from scipy.special import betainc, expit, gammainc, gammaincc, ndtr


def _laplace(z: Any, tau: Any) -> Any:
    return tau * exp(2 * (1 - tau) * z) if z < 0 else 1 - (1 - tau) * exp(-2 * tau * z)


def _exp_mod_normal(z: Any, k: Any) -> Any:
    return ndtr(z) - exp(0.5 * k * k - k * z + special.log_ndtr(z - k))


def _von_mises(y: Any, mu: Any, kappa: Any) -> Any:
    """This goes on rising by 1 with each turn, so any interval of one turn has all the mass."""
    from scipy.stats import vonmises

    return vonmises.cdf(y - mu, kappa)


_ON_THE_LINE: dict[str, Callable[..., Any]] = {
    "std_normal": ndtr,
    "normal": lambda y, mu, s: ndtr((y - mu) / s),
    "student_t": lambda y, nu, mu, s: special.stdtr(nu, (y - mu) / s),
    "cauchy": lambda y, mu, s: 0.5 + np.arctan((y - mu) / s) / np.pi,
    "logistic": lambda y, mu, s: expit((y - mu) / s),
    "gumbel": lambda y, mu, s: exp(-exp((mu - y) / s)),
    "double_exponential": lambda y, mu, s: _laplace((y - mu) / s, 0.5),
    "skew_double_exponential": lambda y, mu, s, tau: _laplace((y - mu) / s, tau),
    "skew_normal": lambda y, mu, s, a: ndtr((y - mu) / s) - 2 * special.owens_t((y - mu) / s, a),
    "exp_mod_normal": lambda y, mu, s, rate: _exp_mod_normal((y - mu) / s, rate * s),
    "von_mises": _von_mises,
}
_POSITIVE: dict[str, Callable[..., Any]] = {
    "lognormal": lambda y, mu, s: ndtr((log(y) - mu) / s),
    "exponential": lambda y, rate: -np.expm1(-rate * y),
    "gamma": lambda y, a, rate: gammainc(a, rate * y),
    "inv_gamma": lambda y, a, s: gammaincc(a, s / y),
    "chi_square": lambda y, nu: gammainc(nu / 2, y / 2),
    "inv_chi_square": lambda y, nu: gammaincc(nu / 2, 0.5 / y),
    "scaled_inv_chi_square": lambda y, nu, s: gammaincc(nu / 2, 0.5 * nu * s * s / y),
    "weibull": lambda y, a, s: -np.expm1(-((y / s) ** a)),
    "frechet": lambda y, a, s: exp(-((s / y) ** a)),
    "rayleigh": lambda y, s: -np.expm1(-0.5 * (y / s) ** 2),
    "loglogistic": lambda y, s, b: expit(b * log(y / s)),
}
_FRACTIONS: dict[str, Callable[..., Any]] = {
    "beta": lambda y, a, b: betainc(a, b, y),
    "beta_proportion": lambda y, mu, kappa: betainc(mu * kappa, (1 - mu) * kappa, y),
}
_FROM_FIRST_ARGUMENT: dict[str, Callable[..., Any]] = {
    "pareto": lambda y, least, a: 1 - (least / y) ** a,
    "pareto_type_2": lambda y, mu, s, a: 1 - (1 + (y - mu) / s) ** -a,
    "uniform": lambda y, lower, upper: (y - lower) / (upper - lower),
}
CDFS = _ON_THE_LINE | _POSITIVE | _FRACTIONS | _FROM_FIRST_ARGUMENT


def support(name: str, *arguments: float) -> tuple[float, float]:
    if name in _FROM_FIRST_ARGUMENT:
        return arguments[0], arguments[1] if name == "uniform" else inf
    return (0, 1) if name in _FRACTIONS else (0 if name in _POSITIVE else -inf, inf)


def cdf(name: str, y: float, *arguments: float) -> np.float64:
    least, most = support(name, *arguments)
    if y <= least or y >= most:
        return np.float64(y >= most)
    return np.float64(CDFS[name](np.float64(y), *arguments))


def mass(name: str, lower: float, upper: float, *arguments: float) -> np.float64:
    return np.maximum(cdf(name, upper, *arguments) - cdf(name, lower, *arguments), 0)
