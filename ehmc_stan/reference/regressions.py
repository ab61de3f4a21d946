"""The generalized linear models. A row vector `x` holds the predictors of every observation."""

from typing import Any

import numpy as np
from numpy import log
from scipy.special import gammaln, log_expit

from ehmc_stan.core.arrays import Floats
from ehmc_stan.reference.domains import BINARY, FINITE, NONNEGATIVE, POSITIVE_FINITE, check_size
from ehmc_stan.reference.multivariate import (
    check_category,
    check_cut_points,
    log_softmax,
    ordered_logistic,
)
from ehmc_stan.reference.terms import ALL, CONSTANT, NO_TERM, Joint, Terms
from ehmc_stan.reference.univariate import LOG_SQRT_2PI, check_successes, log_choose

_PREDICTOR = "the linear predictor"


def _observations(x: Floats, beta: Floats, **each: Any) -> int:
    """Count the observations, and check the sizes of the arguments that have one value for each."""
    count = len(x) if x.ndim == 2 else np.size(each["variate"])
    check_size("the number of coefficients", len(beta), x.shape[-1])
    for name, value in each.items():
        if type(value) is np.ndarray:
            check_size(f"the size of the {name}", len(value), count)
    return count


def _total(term: Any, count: int) -> Any:
    return term.sum() if type(term) is np.ndarray else count * term


def _check_if_not_finite(total: Any, eta: Any) -> Any:
    """Stan looks at the linear predictor only when it has led to a sum that is not finite."""
    if not np.isfinite(total):
        FINITE.check(_PREDICTOR, eta)
    return total


def _normal_id_glm_lpdf(y: Any, x: Floats, alpha: Any, beta: Floats, sigma: Any) -> Terms:
    count = _observations(x, beta, variate=y, intercept=alpha, scale=sigma)
    POSITIVE_FINITE.check("the scale", sigma)
    if count:
        yield CONSTANT, -LOG_SQRT_2PI * count
        yield "sigma", -_total(log(sigma), count)
        eta = x @ beta + alpha
        squares = _total(((y - eta) / sigma) ** 2, count)
        if not np.isfinite(squares):
            FINITE.check("the variate", y)
            FINITE.check(_PREDICTOR, eta)
            FINITE.check("the sum of squares", squares)
        yield ALL, -0.5 * squares


def _bernoulli_logit_glm_lpmf(n: Any, x: Floats, alpha: Any, beta: Floats) -> Terms:
    if count := _observations(x, beta, variate=n, intercept=alpha):
        BINARY.check("the variate", n)
        yield NO_TERM
        eta = x @ beta + alpha
        yield ALL, _check_if_not_finite(_total(log_expit((2.0 * n - 1) * eta), count), eta)


def _binomial_logit_glm_lpmf(n: Any, trials: Any, x: Floats, alpha: Any, beta: Floats) -> Terms:
    if not all(map(np.size, (n, trials, x, alpha, beta))):
        return
    yield NO_TERM
    if x.ndim == 1:
        x = np.tile(x, (max(map(np.size, (n, trials, alpha))), 1))
    count = _observations(x, beta, variate=n, trials=trials, intercept=alpha)
    NONNEGATIVE.check("the variate", n)
    check_successes(n, trials)
    yield CONSTANT, _total(log_choose(trials, n), count)
    eta = x @ beta + alpha
    total = _total(n * log_expit(eta) + (trials - n) * log_expit(-eta), count)
    yield ALL, _check_if_not_finite(total, eta)


def _poisson_log_glm_lpmf(n: Any, x: Floats, alpha: Any, beta: Floats) -> Terms:
    count = _observations(x, beta, variate=n, intercept=alpha)
    NONNEGATIVE.check("the variate", n)
    if np.size(n):
        # Stan takes the factorial of a scalar count once, however many rows `x` has.
        yield CONSTANT, -gammaln(n + 1.0).sum()
        eta = x @ beta + alpha
        rate = np.exp(eta)
        _check_if_not_finite(rate.sum(), eta)
        yield ALL, _total(n * eta - rate, count)


def _neg_binomial_2_log_glm_lpmf(n: Any, x: Floats, alpha: Any, beta: Floats, phi: Any) -> Terms:
    count = _observations(x, beta, variate=n, intercept=alpha, precision=phi)
    FINITE.check("the coefficients", beta)
    FINITE.check("the intercept", alpha)
    if count:
        NONNEGATIVE.check("the variate", n)
        POSITIVE_FINITE.check("the precision", phi)
        yield CONSTANT, -_total(gammaln(n + 1.0), count)
        eta = x @ beta + alpha
        FINITE.check(_PREDICTOR, eta)
        yield "phi", _total(phi * log(phi) - gammaln(phi) + gammaln(n + phi), count)
        yield "x alpha beta", _total(n * eta, count)
        yield ALL, -_total((n + phi) * np.logaddexp(eta, log(phi)), count)


def _categorical_logit_glm_lpmf(n: Any, x: Floats, alpha: Floats, beta: Floats) -> Terms:
    count, categories = _observations(x, beta, variate=n), beta.shape[1]
    check_size("the size of the intercept", len(alpha), categories)
    if count and categories != 1:
        check_category(n, categories)
        yield NO_TERM
        eta = x @ beta + alpha
        row = (np.arange(count),) if x.ndim == 2 else ()
        yield ALL, _check_if_not_finite(log_softmax(eta)[*row, n - 1].sum(), eta)


def _ordered_logistic_glm_lpmf(n: Any, x: Floats, beta: Floats, cuts: Floats) -> Terms:
    count = _observations(x, beta, variate=n)
    check_cut_points(n, cuts)
    if count and len(cuts):
        yield NO_TERM
        eta = x @ beta
        FINITE.check(_PREDICTOR, eta)
        yield ALL, ordered_logistic(n, eta, cuts)


REGRESSIONS = (
    Joint(_normal_id_glm_lpdf),
    Joint(_bernoulli_logit_glm_lpmf),
    Joint(_binomial_logit_glm_lpmf),
    Joint(_poisson_log_glm_lpmf),
    Joint(_neg_binomial_2_log_glm_lpmf),
    Joint(_categorical_logit_glm_lpmf),
    Joint(_ordered_logistic_glm_lpmf),
)
