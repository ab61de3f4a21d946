"""The distributions of vectors, matrices and categories."""

import math
from typing import Any

import numpy as np
from numpy import log
from scipy.linalg.blas import dtrsm
from scipy.special import betaln, gammaln, log_expit, log_ndtr, xlogy

from ehmc_stan.core.arrays import Floats
from ehmc_stan.reference import domains
from ehmc_stan.reference.domains import (
    FINITE,
    NONNEGATIVE,
    NUMBER,
    POSITIVE,
    POSITIVE_FINITE,
    Interval,
    check_size,
    cholesky_factor,
)
from ehmc_stan.reference.failures import DomainError, FatalError
from ehmc_stan.reference.terms import ALL, CONSTANT, Joint, Terms
from ehmc_stan.reference.univariate import LOG_2, LOG_PI, LOG_SQRT_2PI

_FREEDOM = "the number of degrees of freedom"


def _log_diagonal(factor: Floats) -> Floats:
    return log(factor.diagonal())


def _whitened(factor: Floats, columns: Floats) -> Floats:
    return dtrsm(1.0, factor, columns, lower=True) if columns.size else columns


def _check_square(name: str, matrix: Floats, size: int) -> None:
    if matrix.shape != (size, size):
        raise FatalError(f"{name} has the sizes {list(matrix.shape)}, but must have {[size, size]}")


def _check_rows(name: str, matrix: Floats) -> None:
    if not len(matrix):
        raise DomainError(f"{name} has no rows, but must have at least one")


def _no_vectors(y: Floats, other: Floats, name: str) -> bool:
    """Check the sizes of two vectors, or arrays of them. Say whether an array is empty."""
    if y.ndim == other.ndim == 2:
        check_size(f"the number of vectors in {name}", len(other), len(y))
    if 0 in y.shape[:-1] or 0 in other.shape[:-1]:
        return True
    check_size(f"the size of {name}", other.shape[-1], y.shape[-1])
    return False


def _deviations(y: Floats, mu: Floats, name: str, matrix: Floats) -> Floats:
    """Give a column for each vector."""
    _check_square(name, matrix, y.shape[-1])
    FINITE.check("the location", mu)
    NUMBER.check("the variate", y)
    return np.atleast_2d(y - mu).T


def _normal_terms(deviations: Floats, factor: Floats) -> Terms:
    yield CONSTANT, -LOG_SQRT_2PI * deviations.size
    yield "scale", -deviations.shape[1] * _log_diagonal(factor).sum()
    yield ALL, -0.5 * (_whitened(factor, deviations) ** 2).sum()


def _multi_normal_lpdf(y: Floats, mu: Floats, scale: Floats) -> Terms:
    _check_rows("the covariance", scale)
    if not _no_vectors(y, mu, "the location"):
        deviations = _deviations(y, mu, "the covariance", scale)
        yield from _normal_terms(deviations, cholesky_factor("the covariance", scale))


def _multi_normal_cholesky_lpdf(y: Floats, mu: Floats, scale: Floats) -> Terms:
    if not _no_vectors(y, mu, "the location"):
        deviations = _deviations(y, mu, "the Cholesky factor", scale)
        # For single vectors, Stan reads the lower triangle and checks nothing.
        if y.ndim == 2 or mu.ndim == 2:
            domains.check_cholesky_factor("the Cholesky factor", scale)
        yield from _normal_terms(deviations, scale)


def _multi_normal_prec_lpdf(y: Floats, mu: Floats, precision: Floats) -> Terms:
    _check_rows("the precision", precision)
    if not _no_vectors(y, mu, "the location"):
        deviations = _deviations(y, mu, "the precision", precision)
        factor = cholesky_factor("the precision", precision)
        yield CONSTANT, -LOG_SQRT_2PI * deviations.size
        yield "precision", deviations.shape[1] * _log_diagonal(factor).sum()
        yield ALL, -0.5 * ((factor.T @ deviations) ** 2).sum()


def _student_terms(deviations: Floats, nu: Any, factor: Floats) -> Terms:
    size, count = deviations.shape
    yield CONSTANT, -0.5 * LOG_PI * deviations.size
    yield "nu", count * (gammaln(0.5 * (nu + size)) - gammaln(0.5 * nu) - 0.5 * size * log(nu))
    yield "scale", -count * _log_diagonal(factor).sum()
    yield ALL, -0.5 * (nu + size) * np.log1p((_whitened(factor, deviations) ** 2).sum(0) / nu).sum()


def _multi_student_t_lpdf(y: Floats, nu: Any, mu: Floats, scale: Floats) -> Terms:
    POSITIVE_FINITE.check(_FREEDOM, nu)
    if not _no_vectors(y, mu, "the location") and y.size:
        deviations = _deviations(y, mu, "the scale", scale)
        yield from _student_terms(deviations, nu, cholesky_factor("the scale", scale))


def _multi_student_t_cholesky_lpdf(y: Floats, nu: Any, mu: Floats, scale: Floats) -> Terms:
    if not _no_vectors(y, mu, "the location") and y.size:
        POSITIVE_FINITE.check(_FREEDOM, nu)
        deviations = _deviations(y, mu, "the Cholesky factor", scale)
        domains.check_cholesky_factor("the Cholesky factor", scale)
        yield from _student_terms(deviations, nu, scale)


def _dirichlet_lpdf(y: Floats, alpha: Floats) -> Terms:
    if not _no_vectors(y, alpha, "the concentration"):
        POSITIVE.check("the concentration", alpha)
        domains.check_simplex("the variate", y)
        repeats = max(y.size // alpha.size, 1)
        yield "alpha", repeats * (gammaln(alpha.sum(-1)).sum() - gammaln(alpha).sum())
        yield ALL, ((alpha - 1) * log(y)).sum()


def check_category(n: Any, categories: int) -> None:
    Interval(1, categories, f"between 1 and {categories}").check("the variate", n)


def log_softmax(logits: Floats) -> Floats:
    shifted = logits - logits.max(-1, keepdims=True, initial=-np.inf)
    return shifted - log(np.exp(shifted).sum(-1, keepdims=True))


def _categorical_lpmf(n: Any, theta: Floats) -> Terms:
    check_category(n, len(theta))
    domains.check_simplex("the probabilities", theta)
    yield ALL, log(theta[n - 1]).sum()


def _categorical_logit_lpmf(n: Any, logits: Floats) -> Terms:
    check_category(n, len(logits))
    FINITE.check("the log odds", logits)
    yield ALL, log_softmax(logits)[n - 1].sum()


def _check_counts(n: Any, name: str, vector: Floats) -> None:
    check_size(f"the size of {name}", len(vector), len(n))
    NONNEGATIVE.check("the variate", n)


def _log_arrangements(n: Any) -> Any:
    return gammaln(n.sum() + 1.0) - gammaln(n + 1.0).sum()


def _multinomial_lpmf(n: Any, theta: Floats) -> Terms:
    _check_counts(n, "the probabilities", theta)
    domains.check_simplex("the probabilities", theta)
    yield CONSTANT, _log_arrangements(n)
    yield ALL, xlogy(n, theta).sum()


def _multinomial_logit_lpmf(n: Any, logits: Floats) -> Terms:
    _check_counts(n, "the log odds", logits)
    FINITE.check("the log odds", logits)
    yield CONSTANT, _log_arrangements(n)
    yield ALL, n @ log_softmax(logits)


def _dirichlet_multinomial_lpmf(n: Any, alpha: Floats) -> Terms:
    _check_counts(n, "the concentration", alpha)
    POSITIVE_FINITE.check("the concentration", alpha)
    seen = n > 0
    if seen.any():
        yield CONSTANT, log(n.sum()) - log(n[seen]).sum()
        yield ALL, betaln(alpha.sum(), n.sum()) - betaln(alpha[seen], n[seen]).sum()


def check_cut_points(n: Any, cuts: Floats) -> None:
    check_category(n, cuts.shape[-1] + 1)
    domains.check_ordered("the cut points", cuts)
    FINITE.check("the cut points", cuts)


def _category_ends(n: Any, eta: Any, cuts: Floats) -> tuple[Any, Any]:
    """Give the cut points below and above each category, less the location."""
    ends = np.full((*cuts.shape[:-1], cuts.shape[-1] + 2), np.inf)
    ends[..., 0], ends[..., 1:-1] = -np.inf, cuts
    row = (np.arange(len(cuts)),) if cuts.ndim == 2 else ()
    return ends[*row, n - 1] - eta, ends[*row, n] - eta


def ordered_logistic(n: Any, eta: Any, cuts: Floats) -> Any:
    below, above = _category_ends(n, eta, cuts)
    return (log_expit(above) + log_expit(-below) + log(-np.expm1(below - above))).sum()


def _check_ordinal_sizes(n: Any, eta: Any, cuts: Floats) -> None:
    if np.ndim(n) and np.ndim(eta):
        check_size("the size of the location", len(eta), len(n))
    # Stan lets an array of one vector pass, and then reads beyond its end.
    if cuts.ndim == 2 and len(cuts):
        check_size("the number of vectors of cut points", len(cuts), np.size(eta))
    FINITE.check("the location", eta)


def _ordered_logistic_lpmf(n: Any, eta: Any, cuts: Floats) -> Terms:
    _check_ordinal_sizes(n, eta, cuts)
    if np.size(eta) and 0 not in cuts.shape[:-1]:
        check_cut_points(n, cuts)
        yield ALL, ordered_logistic(n, eta, cuts)


def _ordered_probit_lpmf(n: Any, eta: Any, cuts: Floats) -> Terms:
    if not cuts.size:
        raise FatalError("there are no cut points, but there must be at least one")
    _check_ordinal_sizes(n, eta, cuts)
    check_cut_points(n, cuts)
    # Beside a scalar location, Stan counts the first category of an array alone.
    below, above = _category_ends(n if np.ndim(eta) else np.ravel(n)[:1], eta, cuts)
    # An interval in the upper tail is mirrored, since the cdf has no digits left there.
    smaller, larger = log_ndtr(np.minimum(below, -above)), log_ndtr(np.minimum(above, -below))
    yield ALL, (larger + log(-np.expm1(smaller - larger))).sum()


def _lkj_constant(eta: Any, size: int) -> Any:
    """Lewandowski, Kurowicka and Joe's normalizer, as a product over the levels of the vine."""
    level = np.arange(1, size)
    shapes = eta + 0.5 * (size - 1 - level)
    return (gammaln(eta + 0.5 * (size - 1)) - gammaln(shapes) - 0.5 * LOG_PI * level).sum()


def _lkj_corr_lpdf(y: Floats, eta: Any) -> Terms:
    POSITIVE.check("the shape", eta)
    _check_square("the variate", y, len(y))
    domains.check_correlation("the variate", y)
    yield "eta", _lkj_constant(eta, len(y))
    yield ALL, 2 * (eta - 1) * _log_diagonal(cholesky_factor("the variate", y)).sum()


def _lkj_corr_cholesky_lpdf(y: Floats, eta: Any) -> Terms:
    POSITIVE.check("the shape", eta)
    domains.check_cholesky_factor("the variate", y)
    _check_square("the variate", y, len(y))
    yield "eta", _lkj_constant(eta, len(y))
    yield ALL, (len(y) - np.arange(2, len(y) + 1) + 2 * (eta - 1)) @ _log_diagonal(y)[1:]


def _check_wishart(y: Floats, nu: Any, scale: Floats) -> None:
    _check_square("the variate", y, len(y))
    _check_square("the scale", scale, len(y))
    domains.require(_FREEDOM, nu, nu > len(y) - 1, "above", len(y) - 1)


def _log_multivariate_gamma(size: int, x: Any) -> Any:
    return 0.5 * math.comb(size, 2) * LOG_PI + gammaln(x - 0.5 * np.arange(size)).sum()


def _wishart_lpdf(y: Floats, nu: Any, scale: Floats) -> Terms:
    _check_wishart(y, nu, scale)
    size, y, scale = len(y), cholesky_factor("the variate", y), cholesky_factor("the scale", scale)
    yield "nu", -0.5 * nu * size * LOG_2 - _log_multivariate_gamma(size, 0.5 * nu)
    yield "nu scale", -nu * _log_diagonal(scale).sum()
    yield "y nu", (nu - size - 1) * _log_diagonal(y).sum()
    yield "y scale", -0.5 * (_whitened(scale, y) ** 2).sum()


def _inv_wishart_lpdf(y: Floats, nu: Any, scale: Floats) -> Terms:
    _check_wishart(y, nu, scale)
    size, y, scale = len(y), cholesky_factor("the variate", y), cholesky_factor("the scale", scale)
    yield "nu", -_log_multivariate_gamma(size, 0.5 * nu)
    yield "nu scale", nu * (_log_diagonal(scale).sum() - 0.5 * size * LOG_2)
    yield "y scale", -0.5 * (_whitened(y, scale) ** 2).sum()
    yield ALL, -(nu + size + 1) * _log_diagonal(y).sum()


def _wishart_factor_constant(y: Floats, nu: Any, scale: Floats) -> Terms:
    _check_wishart(y, nu, scale)
    domains.check_cholesky_factor("the variate", y)
    domains.check_cholesky_factor("the scale", scale)
    yield "nu", len(y) * LOG_2 * (1 - 0.5 * nu) - _log_multivariate_gamma(len(y), 0.5 * nu)


def _wishart_cholesky_lpdf(y: Floats, nu: Any, scale: Floats) -> Terms:
    yield from _wishart_factor_constant(y, nu, scale)
    yield ALL, (nu - np.arange(1, len(y) + 1)) @ _log_diagonal(y) - nu * _log_diagonal(scale).sum()
    yield ALL, -0.5 * (_whitened(scale, y) ** 2).sum()


def _inv_wishart_cholesky_lpdf(y: Floats, nu: Any, scale: Floats) -> Terms:
    yield from _wishart_factor_constant(y, nu, scale)
    yield ALL, nu * _log_diagonal(scale).sum() - (nu + np.arange(1, len(y) + 1)) @ _log_diagonal(y)
    yield ALL, -0.5 * (_whitened(y, scale) ** 2).sum()


MULTIVARIATE = (
    Joint(_multi_normal_lpdf),
    Joint(_multi_normal_cholesky_lpdf),
    Joint(_multi_normal_prec_lpdf),
    Joint(_multi_student_t_lpdf),
    Joint(_multi_student_t_cholesky_lpdf),
    Joint(_dirichlet_lpdf),
    Joint(_categorical_lpmf),
    Joint(_categorical_logit_lpmf),
    Joint(_multinomial_lpmf),
    Joint(_multinomial_logit_lpmf),
    Joint(_dirichlet_multinomial_lpmf),
    Joint(_ordered_logistic_lpmf),
    Joint(_ordered_probit_lpmf, always_whole=True),
    Joint(_lkj_corr_lpdf),
    Joint(_lkj_corr_cholesky_lpdf),
    Joint(_wishart_lpdf),
    Joint(_inv_wishart_lpdf),
    Joint(_wishart_cholesky_lpdf),
    Joint(_inv_wishart_cholesky_lpdf),
)
