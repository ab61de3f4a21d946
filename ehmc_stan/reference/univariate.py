"""The univariate distributions. The variate is `y` if it is real, and `n` if it is an integer."""

import math
from typing import Any

import numpy as np
from numpy import exp, log, log1p, power, square
from scipy.special import betaln, erfc, gammaln, i0e, log_expit, xlog1py, xlogy

from ehmc_stan.reference.domains import (
    BINARY,
    FINITE,
    NONNEGATIVE,
    NONNEGATIVE_FINITE,
    NUMBER,
    POSITIVE,
    POSITIVE_FINITE,
    PROBABILITY,
    PROPORTION,
    Interval,
    require,
)
from ehmc_stan.reference.terms import Checked, Elementwise

LOG_2, LOG_PI, LOG_SQRT_2PI = math.log(2), math.log(math.pi), math.log(math.sqrt(math.tau))

_ANY, _FINITE = ("variate", NUMBER), ("variate", FINITE)
_NONNEGATIVE, _POSITIVE = ("variate", NONNEGATIVE), ("variate", POSITIVE)
_POSITIVE_FINITE, _FRACTION = ("variate", POSITIVE_FINITE), ("variate", PROBABILITY)
_LOCATION, _SCALE = ("location", FINITE), ("scale", POSITIVE_FINITE)
_ANY_SCALE, _RATE = ("scale", POSITIVE), ("rate", POSITIVE_FINITE)
_SHAPE, _FREEDOM = ("shape", POSITIVE_FINITE), ("number of degrees of freedom", POSITIVE_FINITE)
_FIRST_SHAPE, _SECOND_SHAPE = ("first shape", POSITIVE_FINITE), ("second shape", POSITIVE_FINITE)
_PRECISION, _TRIALS = ("precision", POSITIVE_FINITE), ("number of trials", NONNEGATIVE)
_CHANCE = ("probability", PROBABILITY)


def log_choose(n: Any, k: Any) -> Any:
    """The beta function keeps its digits where a difference of log gammas would not."""
    return -log1p(n) - betaln(n - k + 1, k + 1)


def _log_multisets(n: Any, size: Any) -> Any:
    """The logarithm of Γ(n + size) / (Γ(size) n!), which is accurate for any size."""
    return -log(n + size) - betaln(size, n + 1)


def _minus_log_scale(sigma: Any) -> Any:
    return -log(sigma)


def _normal_kernel(y: Any, mu: Any, sigma: Any) -> Any:
    z = (y - mu) / sigma
    return -0.5 * z * z


def _logistic_kernel(y: Any, mu: Any, sigma: Any) -> Any:
    z = (y - mu) / sigma
    return log_expit(z) + log_expit(-z)


def _exp_mod_normal_kernel(y: Any, mu: Any, sigma: Any, rate: Any) -> Any:
    shift = rate * sigma * sigma
    return rate * (mu - y + 0.5 * shift) + log(erfc((mu - y + shift) / (math.sqrt(2) * sigma)))


def _log_mean_kernel(n: Any, eta: Any, phi: Any) -> Any:
    return (n + phi) * log_expit(log(phi) - eta) - n * log(phi)


def check_successes(n: Any, trials: Any, *_: Any) -> None:
    require("the variate", n, n <= trials, "at most the number of trials,", trials)


def _check_interval(y: Any, lower: Any, upper: Any) -> None:
    require("the upper bound", upper, upper > lower, "above the lower bound,", lower)


def _check_range(n: Any, lower: Any, upper: Any) -> None:
    require("the upper bound", upper, upper >= lower, "at least the lower bound,", lower)


def _check_location(y: Any, mu: Any, *_: Any) -> None:
    require("the variate", y, y >= mu, "at least the location,", mu)


def _check_urn(n: Any, draws: Any, a: Any, b: Any) -> None:
    most, least = np.minimum(a, draws), draws - b
    require("the variate", n, n <= most, "at most", most)
    require("the variate", n, n >= least, "at least", least)


_ON_THE_LINE = (
    Elementwise(
        "normal",
        {"y": _ANY, "mu": _LOCATION, "sigma": _ANY_SCALE},
        *(-LOG_SQRT_2PI, _minus_log_scale, _normal_kernel),
    ),
    Elementwise("std_normal", {"y": _ANY}, -LOG_SQRT_2PI, lambda y: -0.5 * y * y),
    Elementwise(
        "student_t",
        {"y": _ANY, "nu": _FREEDOM, "mu": _LOCATION, "sigma": _SCALE},
        *(-0.5 * LOG_PI, _minus_log_scale),
        lambda nu: gammaln(0.5 * nu + 0.5) - gammaln(0.5 * nu) - 0.5 * log(nu),
        lambda y, nu, mu, sigma: -0.5 * (nu + 1) * log1p(((y - mu) / sigma) ** 2 / nu),
    ),
    Elementwise(
        "cauchy",
        {"y": _ANY, "mu": _LOCATION, "sigma": _SCALE},
        *(-LOG_PI, _minus_log_scale),
        lambda y, mu, sigma: -log1p(((y - mu) / sigma) ** 2),
        checked=Checked.UNLESS_EMPTY_OR_DROPPED,
    ),
    Elementwise(
        "double_exponential",
        {"y": _FINITE, "mu": _LOCATION, "sigma": _SCALE},
        *(-LOG_2, _minus_log_scale),
        lambda y, mu, sigma: -abs(y - mu) / sigma,
        checked=Checked.UNLESS_EMPTY_OR_DROPPED,
    ),
    Elementwise(
        "logistic",
        {"y": _FINITE, "mu": _LOCATION, "sigma": _SCALE},
        *(_minus_log_scale, _logistic_kernel),
    ),
    Elementwise(
        "gumbel",
        {"y": _ANY, "mu": _LOCATION, "sigma": _ANY_SCALE},
        _minus_log_scale,
        lambda y, mu, sigma: (mu - y) / sigma - exp((mu - y) / sigma),
    ),
    Elementwise(
        "skew_normal",
        {"y": _ANY, "mu": _LOCATION, "sigma": _ANY_SCALE, "alpha": ("shape", FINITE)},
        *(-LOG_SQRT_2PI, _minus_log_scale, _normal_kernel),
        lambda y, mu, sigma, alpha: log(erfc(alpha * (mu - y) / (math.sqrt(2) * sigma))),
    ),
    Elementwise(
        "exp_mod_normal",
        {"y": _ANY, "mu": _LOCATION, "sigma": _SCALE, "rate": _RATE},
        *(-LOG_2, lambda rate: log(rate), _exp_mod_normal_kernel),
    ),
    Elementwise(
        "skew_double_exponential",
        {"y": _ANY, "mu": _LOCATION, "sigma": _SCALE, "tau": ("skewness", PROBABILITY)},
        *(LOG_2, _minus_log_scale),
        lambda tau: log(tau) + log1p(-tau),
        lambda y, mu, sigma, tau: -2 * np.where(y < mu, 1 - tau, tau) * abs(y - mu) / sigma,
        checked=Checked.UNLESS_EMPTY_OR_DROPPED,
    ),
    Elementwise(
        "von_mises",
        {"y": _FINITE, "mu": _LOCATION, "kappa": ("concentration", NONNEGATIVE_FINITE)},
        -2 * LOG_SQRT_2PI,
        lambda kappa: -log(i0e(kappa)) - kappa,
        lambda y, mu, kappa: kappa * np.cos(y - mu),
    ),
)

_BOUNDED = (
    Elementwise(
        "lognormal",
        {"y": _NONNEGATIVE, "mu": _LOCATION, "sigma": _SCALE},
        _minus_log_scale,
        lambda y: -log(y),
        lambda y, mu, sigma: _normal_kernel(log(y), mu, sigma) - LOG_SQRT_2PI,
        impossible=lambda y, *_: y == 0,
    ),
    Elementwise(
        "chi_square",
        {"y": _NONNEGATIVE, "nu": _FREEDOM},
        lambda nu: -0.5 * LOG_2 * nu - gammaln(0.5 * nu),
        lambda y: -0.5 * y,
        lambda y, nu: (0.5 * nu - 1) * log(y),
    ),
    Elementwise(
        "inv_chi_square",
        {"y": _ANY, "nu": _FREEDOM},
        lambda nu: -0.5 * LOG_2 * nu - gammaln(0.5 * nu),
        lambda y: -0.5 / y,
        lambda y, nu: -(0.5 * nu + 1) * log(y),
        impossible=lambda y, *_: y <= 0,
    ),
    Elementwise(
        "scaled_inv_chi_square",
        {"y": _ANY, "nu": _FREEDOM, "sigma": _SCALE},
        lambda nu: 0.5 * nu * log(0.5 * nu) - gammaln(0.5 * nu),
        lambda nu, sigma: nu * log(sigma),
        lambda y, nu: -(0.5 * nu + 1) * log(y),
        lambda y, nu, sigma: -0.5 * nu * sigma * sigma / y,
        impossible=lambda y, *_: y <= 0,
    ),
    Elementwise(
        "exponential",
        {"y": _NONNEGATIVE, "rate": _RATE},
        lambda rate: log(rate),
        lambda y, rate: -1.0 * rate * y,
    ),
    Elementwise(
        "gamma",
        {"y": _POSITIVE_FINITE, "alpha": _SHAPE, "rate": _RATE},
        lambda alpha: -gammaln(alpha),
        lambda alpha, rate: alpha * log(rate),
        lambda y, alpha: (alpha - 1) * log(y),
        lambda y, rate: -1.0 * rate * y,
    ),
    Elementwise(
        "inv_gamma",
        {"y": _ANY, "alpha": _SHAPE, "sigma": _SCALE},
        lambda alpha: -gammaln(alpha),
        lambda alpha, sigma: alpha * log(sigma),
        lambda y, alpha: -(alpha + 1) * log(y),
        lambda y, sigma: -sigma / y,
        impossible=lambda y, *_: y <= 0,
    ),
    Elementwise(
        "weibull",
        {"y": _FINITE, "alpha": _SHAPE, "sigma": _SCALE},
        lambda alpha: log(alpha),
        lambda alpha, sigma: -alpha * log(sigma),
        lambda y, alpha: (alpha - 1) * log(y),
        lambda y, alpha, sigma: -power(y / sigma, alpha),
        impossible=lambda y, *_: y < 0,
    ),
    Elementwise(
        "frechet",
        {"y": _POSITIVE, "alpha": _SHAPE, "sigma": _SCALE},
        lambda alpha: log(alpha),
        lambda alpha, sigma: alpha * log(sigma),
        lambda y, alpha: -(alpha + 1) * log(y),
        lambda y, alpha, sigma: -power(sigma / y, alpha),
    ),
    Elementwise(
        "rayleigh",
        {"y": _POSITIVE, "sigma": _ANY_SCALE},
        lambda y: log(y),
        lambda sigma: -2 * log(sigma),
        lambda y, sigma: -0.5 * square(y / sigma),
    ),
    Elementwise(
        "loglogistic",
        {"y": _POSITIVE_FINITE, "sigma": _SCALE, "beta": _SHAPE},
        lambda sigma, beta: log(beta) - beta * log(sigma),
        lambda y, sigma, beta: (beta - 1) * log(y) - 2 * log1p(power(y / sigma, beta)),
    ),
    Elementwise(
        "pareto",
        {"y": _ANY, "least": ("minimum", POSITIVE_FINITE), "alpha": _SHAPE},
        lambda alpha: log(alpha),
        lambda least, alpha: alpha * log(least),
        lambda y, alpha: -(alpha + 1) * log(y),
        impossible=lambda y, least, _: y < least,
        checked=Checked.UNLESS_EMPTY,
    ),
    Elementwise(
        "pareto_type_2",
        {"y": _ANY, "mu": ("location", NUMBER), "sigma": _SCALE, "alpha": _SHAPE},
        _minus_log_scale,
        lambda alpha: log(alpha),
        lambda y, mu, sigma, alpha: -(alpha + 1) * log1p((y - mu) / sigma),
        relation=_check_location,
        checked=Checked.UNLESS_EMPTY,
    ),
    Elementwise(
        "beta",
        {"y": _FRACTION, "a": _FIRST_SHAPE, "b": _SECOND_SHAPE},
        lambda a: -gammaln(a),
        lambda b: -gammaln(b),
        lambda a, b: gammaln(a + b),
        lambda y, a: (a - 1) * log(y),
        lambda y, b: (b - 1) * log1p(-y),
        checked=Checked.UNLESS_EMPTY,
    ),
    Elementwise(
        "beta_proportion",
        {"y": _FRACTION, "mu": ("mean", PROPORTION), "kappa": _PRECISION},
        lambda kappa: gammaln(kappa),
        lambda mu, kappa: -gammaln(mu * kappa) - gammaln(kappa - mu * kappa),
        lambda y, mu, kappa: (mu * kappa - 1) * log(y) + (kappa - mu * kappa - 1) * log1p(-y),
        checked=Checked.UNLESS_EMPTY,
    ),
    Elementwise(
        "uniform",
        {"y": _ANY, "lower": ("lower bound", FINITE), "upper": ("upper bound", FINITE)},
        lambda lower, upper: -log(upper - lower),
        relation=_check_interval,
        impossible=lambda y, lower, upper: (y < lower) | (y > upper),
    ),
)

_DISCRETE = (
    Elementwise(
        "bernoulli",
        {"n": ("variate", BINARY), "theta": _CHANCE},
        lambda n, theta: xlogy(n, theta) + xlog1py(1 - n, -theta),
    ),
    Elementwise(
        "bernoulli_logit",
        {"n": ("variate", BINARY), "eta": ("log odds", NUMBER)},
        lambda n, eta: log_expit((2.0 * n - 1) * eta),
        checked=Checked.UNLESS_EMPTY,
    ),
    Elementwise(
        "binomial",
        {"n": _NONNEGATIVE, "trials": _TRIALS, "theta": _CHANCE},
        lambda n, trials: log_choose(trials, n),
        lambda n, trials, theta: xlogy(n, theta) + xlog1py(trials - n, -theta),
        relation=check_successes,
    ),
    Elementwise(
        "binomial_logit",
        {"n": _NONNEGATIVE, "trials": _TRIALS, "eta": ("log odds", FINITE)},
        lambda n, trials: log_choose(trials, n),
        lambda n, trials, eta: n * log_expit(eta) + (trials - n) * log_expit(-eta),
        relation=check_successes,
    ),
    Elementwise(
        "beta_binomial",
        {"n": _ANY, "trials": _TRIALS, "a": _FIRST_SHAPE, "b": _SECOND_SHAPE},
        lambda n, trials: log_choose(trials, n),
        lambda n, trials, a, b: betaln(n + a, trials - n + b) - betaln(a, b),
        impossible=lambda n, trials, *_: (n < 0) | (n > trials),
        checked=Checked.UNLESS_EMPTY,
    ),
    Elementwise(
        "poisson",
        {"n": _NONNEGATIVE, "rate": ("rate", NONNEGATIVE)},
        lambda n: -gammaln(n + 1.0),
        lambda n, rate: xlogy(n, rate) - rate,
        impossible=lambda _, rate: rate == math.inf,
    ),
    # A log rate of −∞ beside a count of 0 makes NaN, as it does in Stan.
    Elementwise(
        "poisson_log",
        {"n": _NONNEGATIVE, "eta": ("log rate", NUMBER)},
        lambda n: -gammaln(n + 1.0),
        lambda n, eta: n * eta - exp(eta),
        impossible=lambda n, eta: (eta == math.inf) | ((eta == -math.inf) & (n != 0)),
    ),
    Elementwise(
        "neg_binomial",
        {"n": _NONNEGATIVE, "alpha": _SHAPE, "rate": _RATE},
        lambda n, alpha: _log_multisets(n, alpha),
        lambda n, alpha, rate: -alpha * log1p(1 / rate) - n * log1p(rate),
    ),
    Elementwise(
        "neg_binomial_2",
        {"n": _NONNEGATIVE, "mu": ("mean", POSITIVE_FINITE), "phi": _PRECISION},
        lambda n, phi: _log_multisets(n, phi),
        lambda n, mu: n * log(mu),
        lambda n, mu, phi: -phi * log1p(mu / phi) - n * log(mu + phi),
    ),
    Elementwise(
        "neg_binomial_2_log",
        {"n": _NONNEGATIVE, "eta": ("log mean", FINITE), "phi": _PRECISION},
        lambda n, phi: _log_multisets(n, phi),
        lambda n, eta: 1.0 * n * eta,
        _log_mean_kernel,
    ),
    Elementwise(
        "beta_neg_binomial",
        {"n": _NONNEGATIVE, "r": _SHAPE, "a": _FIRST_SHAPE, "b": _SECOND_SHAPE},
        lambda n: -gammaln(n + 1.0),
        lambda n, r, a, b: betaln(n + r, a + b) - betaln(r, a) + gammaln(n + b) - gammaln(b),
        checked=Checked.UNLESS_EMPTY,
    ),
    Elementwise(
        "yule_simon",
        {"n": ("variate", Interval(1, math.inf, "at least 1")), "alpha": _SHAPE},
        lambda n: gammaln(n),
        lambda n, alpha: log(alpha) + gammaln(alpha + 1) - gammaln(n + alpha + 1),
        checked=Checked.UNLESS_EMPTY,
    ),
    Elementwise(
        "discrete_range",
        {"n": _ANY, "lower": ("lower bound", NUMBER), "upper": ("upper bound", NUMBER)},
        lambda lower, upper: -log(upper - lower + 1.0),
        relation=_check_range,
        impossible=lambda n, lower, upper: (n < lower) | (n > upper),
    ),
    Elementwise(
        "hypergeometric",
        {
            "n": _NONNEGATIVE,
            "draws": ("number of draws", NONNEGATIVE),
            "a": ("number of successes", NONNEGATIVE),
            "b": ("number of failures", NONNEGATIVE),
        },
        lambda n, draws, a, b: log_choose(a, n) + log_choose(b, draws - n),
        lambda draws, a, b: -log_choose(a + b, draws),
        relation=_check_urn,
    ),
)

UNIVARIATE = (*_ON_THE_LINE, *_BOUNDED, *_DISCRETE)
