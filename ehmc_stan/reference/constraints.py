"""Stan's constraining transforms, as of its release 2.37, and its checks of declared constraints.

A structured transform takes free values whose last axis holds one vector or matrix, and that
element's shape. It gives the values and the sum of their log Jacobians.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from ehmc_stan.core.arrays import Floats
from ehmc_stan.reference import domains
from ehmc_stan.reference.failures import DomainError, FatalError
from ehmc_stan.reference.terms import ZERO

Shape = tuple[int, ...]
Transformed = tuple[Any, Any]


def _total(value: Any) -> Any:
    return np.add.reduce(value, None) if type(value) is np.ndarray else value


def _by_columns(free: Floats, rows: int, columns: int) -> Floats:
    return free.reshape(*free.shape[:-1], columns, rows).mT


def _zero_sum(free: Floats) -> Floats:
    """Map the last axis onto the vectors that sum to zero, in Helmert's orthonormal basis."""
    order = np.arange(1, free.shape[-1] + 1)
    weights = free / np.sqrt(order * (order + 1))
    value = np.zeros((*free.shape[:-1], len(order) + 1))
    value[..., :-1] = weights[..., ::-1].cumsum(-1)[..., ::-1]
    value[..., 1:] -= order * weights
    return value


def _zero_sum_vector(free: Floats, size: int) -> Transformed:
    return _zero_sum(free), ZERO


def _zero_sum_matrix(free: Floats, rows: int, columns: int) -> Transformed:
    """Stan's basis for matrices has the first coordinate of Helmert's last."""
    value = _zero_sum(_zero_sum(_by_columns(free, rows - 1, columns - 1)).mT).mT
    return np.roll(value, (-1, -1), (-2, -1)), ZERO


def _simplex(free: Floats, size: int) -> Transformed:
    """The inverse of the isometric log-ratio transform."""
    logits = _zero_sum(free)
    logits -= logits.max(-1, keepdims=True)
    logs = logits - np.log(np.exp(logits).sum(-1, keepdims=True))
    return np.exp(logs), logs.sum() + 0.5 * math.log(size) * (logs.size // size)


def _stochastic_rows(free: Floats, rows: int, columns: int) -> Transformed:
    return _simplex(_by_columns(free, rows, columns - 1), columns)


def _stochastic_columns(free: Floats, rows: int, columns: int) -> Transformed:
    value, log_jacobian = _simplex(_by_columns(free, rows - 1, columns).mT, rows)
    return value.mT, log_jacobian


def _unit_vector(free: Floats, size: int) -> Transformed:
    """The length has no Jacobian, and gets the kernel of a normal density in its place."""
    squares = (free * free).sum(-1)
    domains.POSITIVE_FINITE.check("the squared length of a unit vector's free values", squares)
    return free / np.sqrt(squares)[..., None], -0.5 * squares.sum()


def _ordered(free: Floats, size: int) -> Transformed:
    steps = np.exp(free)
    steps[..., :1] = free[..., :1]
    return steps.cumsum(-1), free[..., 1:].sum()


def _positive_ordered(free: Floats, size: int) -> Transformed:
    return np.exp(free).cumsum(-1), free.sum()


def _from_partial_correlations(partial: Floats) -> tuple[Floats, Floats]:
    """Give the Cholesky factor, and the share of its row that is left before each element.

    `partial` is zero on and above the diagonal.
    """
    left = np.ones(partial.shape)
    left[..., 1:] = (1 - partial[..., :-1] ** 2).cumprod(-1)
    return (partial + np.eye(partial.shape[-1])) * np.sqrt(left), left


def _correlation_factor(free: Floats, size: int, _: int) -> Transformed:
    below, correlations = np.tri(size, k=-1, dtype=bool), np.tanh(free)
    partial = np.zeros((*free.shape[:-1], size, size))
    partial[..., below] = correlations
    factor, left = _from_partial_correlations(partial)
    return factor, np.log1p(-(correlations**2)).sum() + 0.5 * np.log(left[..., below]).sum()


def _correlation(free: Floats, size: int, _: int) -> Transformed:
    """The partial correlations come by columns here, where those of a factor come by rows."""
    column, row = np.nonzero(np.tri(size, k=-1).T)
    correlations = np.tanh(free)
    partial = np.zeros((*free.shape[:-1], size, size))
    partial[..., row, column] = correlations
    factor = _from_partial_correlations(partial)[0]
    return factor @ factor.mT, (0.5 * (size - column) * np.log1p(-(correlations**2))).sum()


def _triangle(free: Floats, rows: int, columns: int) -> tuple[Floats, Floats]:
    """Give a Cholesky factor, and the logarithms of its diagonal."""
    factor, diagonal = np.zeros((*free.shape[:-1], rows, columns)), np.arange(columns)
    factor[..., np.tri(rows, columns, dtype=bool)] = free
    logs = factor[..., diagonal, diagonal]
    factor[..., diagonal, diagonal] = np.exp(logs)
    return factor, logs


def _covariance_factor(free: Floats, rows: int, columns: int) -> Transformed:
    if rows < columns:
        raise DomainError(f"a Cholesky factor has {rows} rows, but must have at least {columns}")
    factor, logs = _triangle(free, rows, columns)
    return factor, logs.sum()


def _covariance(free: Floats, size: int, _: int) -> Transformed:
    factor, logs = _triangle(free, size, size)
    return factor @ factor.mT, (math.log(2) + (size + 1 - np.arange(size)) * logs).sum()


class _Structure(NamedTuple):
    """`smallest` is the least size that a parameter may have in each of its own dimensions."""

    dimensions: int
    free_size: Callable[..., int]
    transform: Callable[..., Transformed]
    check: Callable[[str, Floats], None]
    smallest: int = 0


_STRUCTURES = {
    "simplex": _Structure(1, lambda n: n - 1, _simplex, domains.check_simplex, 1),
    "unit_vector": _Structure(1, lambda n: n, _unit_vector, domains.check_unit_vector, 1),
    "ordered": _Structure(1, lambda n: n, _ordered, domains.check_ordered),
    "positive_ordered": _Structure(
        1, lambda n: n, _positive_ordered, domains.check_positive_ordered
    ),
    "sum_to_zero_vector": _Structure(
        1, lambda n: n - 1, _zero_sum_vector, domains.check_zero_sum, 1
    ),
    "sum_to_zero_matrix": _Structure(
        2, lambda m, n: (m - 1) * (n - 1), _zero_sum_matrix, domains.check_zero_sums, 1
    ),
    "row_stochastic_matrix": _Structure(
        2, lambda m, n: m * (n - 1), _stochastic_rows, domains.check_stochastic_rows, 1
    ),
    "column_stochastic_matrix": _Structure(
        2, lambda m, n: (m - 1) * n, _stochastic_columns, domains.check_stochastic_columns, 1
    ),
    "cholesky_factor_corr": _Structure(
        2, lambda n, _: math.comb(n, 2), _correlation_factor, domains.check_correlation_factor
    ),
    "cholesky_factor_cov": _Structure(
        2, lambda m, n: m * n - math.comb(n, 2), _covariance_factor, domains.check_cholesky_factor
    ),
    "corr_matrix": _Structure(
        2, lambda n, _: math.comb(n, 2), _correlation, domains.check_correlation
    ),
    "cov_matrix": _Structure(
        2, lambda n, _: math.comb(n + 1, 2), _covariance, domains.check_covariance
    ),
}


def free_size(word: str, shape: Shape) -> int:
    """Count the unconstrained values of a variable. `shape` has the array's dimensions first."""
    structure = _STRUCTURES.get(word)
    if structure is None:
        return math.prod(shape)
    array, own = shape[: -structure.dimensions], shape[-structure.dimensions :]
    return math.prod(array) * max(structure.free_size(*own), 0) if min(own) else 0


def _fitted(name: str, bound: Any, shape: Shape) -> Any:
    """Check that a bound is a scalar, or has the shape of the variable or of its elements."""
    if type(bound) is np.ndarray and bound.shape != shape[len(shape) - bound.ndim :]:
        if 0 in shape and not bound.size:
            return np.empty(shape)
        raise FatalError(f"{name} has the sizes {list(bound.shape)}, but must have {list(shape)}")
    return bound


def _between(free: Any, lower: Any, upper: Any) -> Transformed:
    domains.require("the lower bound", lower, lower < upper, "below the upper bound,", upper)
    width, distance = upper - lower, abs(free)
    log_slopes = np.log(width) - distance - 2 * np.log1p(np.exp(-distance))
    return lower + width * expit(free), _total(log_slopes)


def _bounded(free: Any, lower: Any, upper: Any) -> Transformed:
    has_lower, has_upper = lower != -math.inf, upper != math.inf
    if type(has_lower) is np.ndarray or type(has_upper) is np.ndarray:
        return _bounded_by_element(*np.broadcast_arrays(free, lower, upper))
    if has_lower and has_upper:
        return _between(free, lower, upper)
    if has_lower:
        return lower + np.exp(free), _total(free)
    return (upper - np.exp(free), _total(free)) if has_upper else (free, ZERO)


def _bounded_by_element(free: Floats, lower: Floats, upper: Floats) -> Transformed:
    has_lower, has_upper = lower != -math.inf, upper != math.inf
    both, one = has_lower & has_upper, has_lower ^ has_upper
    domains.require("the lower bound", lower, (lower < upper) | ~both, "below", upper)
    value = np.where(one, np.where(has_lower, lower + np.exp(free), upper - np.exp(free)), free)
    value[both], log_jacobian = _between(free[both], lower[both], upper[both])
    return value, log_jacobian + free[one].sum()


def _affine(free: Any, offset: Any, multiplier: Any) -> Transformed:
    domains.FINITE.check("the offset", offset)
    domains.POSITIVE_FINITE.check("the multiplier", multiplier)
    repeats = free.size // max(np.size(multiplier), 1)
    return offset + multiplier * free, repeats * _total(np.log(multiplier))


def constrain(
    word: str,
    free: Floats,
    shape: Shape,
    lower: Any = None,
    upper: Any = None,
    offset: Any = None,
    multiplier: Any = None,
) -> Transformed:
    """Give a parameter's value and log Jacobian, from its slice of the unconstrained vector."""
    if word in _STRUCTURES:
        return _structured(word, free, shape)
    if word == "matrix":
        value: Any = free.reshape(*shape[:-2], shape[-1], shape[-2]).mT
    else:
        value = free.reshape(shape) if shape else free[0]
    if lower is not None or upper is not None:
        lower = -math.inf if lower is None else _fitted("the lower bound", lower, shape)
        upper = math.inf if upper is None else _fitted("the upper bound", upper, shape)
        return _bounded(value, lower, upper) if free.size else (value.copy(), ZERO)
    if offset is not None or multiplier is not None:
        offset = 0 if offset is None else _fitted("the offset", offset, shape)
        multiplier = 1 if multiplier is None else _fitted("the multiplier", multiplier, shape)
        return _affine(value, offset, multiplier)
    return value.copy() if shape else value, ZERO


def _structured(word: str, free: Floats, shape: Shape) -> Transformed:
    structure = _STRUCTURES[word]
    array, own = shape[: -structure.dimensions], shape[-structure.dimensions :]
    if 0 in array:
        return np.empty(shape), ZERO
    if min(own) < structure.smallest:
        raise FatalError(f"a {word} has the size {min(own)}, but must have at least 1")
    return structure.transform(free.reshape(*array, free.size // math.prod(array)), *own)


def check_constraint(
    name: str, word: str, value: Any, lower: Any = None, upper: Any = None
) -> None:
    """Check a variable that the program computes against its declaration."""
    if word in _STRUCTURES:
        _STRUCTURES[word].check(name, value)
    if lower is not None:
        lower = _fitted(f"the lower bound of {name}", lower, getattr(value, "shape", ()))
        domains.require(name, value, value >= lower, "at least", lower)
    if upper is not None:
        upper = _fitted(f"the upper bound of {name}", upper, getattr(value, "shape", ()))
        domains.require(name, value, value <= upper, "at most", upper)
