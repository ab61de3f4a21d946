"""Stan's checks of values. A `name` is what the message calls the value."""

import math
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy.linalg.lapack import dpotrf

from ehmc_stan.core.arrays import Floats
from ehmc_stan.language.library.checks import CONSTRAINT_TOLERANCE
from ehmc_stan.reference.failures import DomainError, FatalError

_TINY, _HUGE = float(np.finfo(float).smallest_subnormal), float(np.finfo(float).max)


class Interval(NamedTuple):
    """Both ends belong to the interval, and NaN never does."""

    lowest: float
    highest: float
    wording: str

    def check(self, name: str, value: Any) -> None:
        lowest, highest, wording = self
        if type(value) is not np.ndarray:
            if lowest <= value <= highest:
                return
        # These find a NaN too, and are several times quicker than `min` and `max` on few elements.
        elif not value.size or (
            lowest <= value.item(value.argmin())
            and (highest == math.inf or value.item(value.argmax()) <= highest)
        ):
            return
        refuse(name, value, (lowest <= value) & (value <= highest), wording)


NUMBER = Interval(-math.inf, math.inf, "a number")
FINITE = Interval(-_HUGE, _HUGE, "finite")
POSITIVE = Interval(_TINY, math.inf, "positive")
POSITIVE_FINITE = Interval(_TINY, _HUGE, "positive and finite")
NONNEGATIVE = Interval(0, math.inf, "at least 0")
NONNEGATIVE_FINITE = Interval(0, _HUGE, "at least 0 and finite")
PROBABILITY = Interval(0, 1, "between 0 and 1")
PROPORTION = Interval(_TINY, math.nextafter(1, 0), "above 0 and below 1")
BINARY = Interval(0, 1, "0 or 1")


def _show(number: Any) -> str:
    return repr(float(number)).removesuffix(".0")


def _element(name: str, index: tuple[Any, ...]) -> str:
    return f"{name}[{', '.join(str(each + 1) for each in index)}]" if index else name


def refuse(name: str, value: Any, valid: Any, wording: str, bound: Any = None) -> NoReturn:
    """Name the first element that is not `valid`. `bound` ends the wording."""
    shape = np.shape(valid)
    index = tuple(np.unravel_index(np.argmin(valid), shape))
    if bound is not None:
        wording += " " + _show(np.broadcast_to(bound, shape)[index])
    found = _show(np.broadcast_to(value, shape)[index])
    element = _element(name, index) if np.ndim(value) else name
    raise DomainError(f"{element} is {found}, but must be {wording}")


def require(name: str, value: Any, valid: Any, wording: str, bound: Any = None) -> None:
    if not (valid.all() if type(valid) is np.ndarray else valid):
        refuse(name, value, valid, wording, bound)


def check_size(name: str, size: int, expected: int) -> None:
    if size != expected:
        raise FatalError(f"{name} is {size}, but must be {expected}")


def _check_total(what: str, name: str, total: Any, expected: int) -> None:
    close = abs(total - expected) <= CONSTRAINT_TOLERANCE
    require(f"the {what} of {name}", total, close, str(expected))


def _check_not_empty(name: str, value: Floats, dimensions: int) -> None:
    if 0 in value.shape[-dimensions:] and 0 not in value.shape[:-dimensions]:
        raise FatalError(f"{name} has no elements, but must have at least one")


# Each of the following takes one vector or matrix, or an array of them.


def check_simplex(name: str, value: Floats) -> None:
    _check_not_empty(name, value, 1)
    _check_total("sum", name, value.sum(-1), 1)
    NONNEGATIVE.check(name, value)


def check_stochastic_rows(name: str, value: Floats) -> None:
    _check_not_empty(name, value, 2)
    check_simplex(name, value)


def check_stochastic_columns(name: str, value: Floats) -> None:
    _check_not_empty(name, value, 2)
    NONNEGATIVE.check(name, value)
    _check_total("sum of the column", name, value.sum(-2), 1)


def check_unit_vector(name: str, value: Floats) -> None:
    _check_not_empty(name, value, 1)
    _check_total("sum of squares", name, (value * value).sum(-1), 1)


def check_zero_sum(name: str, value: Floats) -> None:
    _check_not_empty(name, value, 1)
    _check_total("sum", name, value.sum(-1), 0)


def check_zero_sums(name: str, value: Floats) -> None:
    """Stan checks the sum of the whole matrix, and not those of its rows and columns."""
    _check_not_empty(name, value, 2)
    _check_total("sum", name, value.sum((-2, -1)), 0)


def check_ordered(name: str, value: Floats) -> None:
    rising = value[..., 1:] > value[..., :-1]
    if not rising.all():
        valid = np.insert(rising, 0, True, axis=-1)
        refuse(name, value, valid, "above the element before it,", np.roll(value, 1, axis=-1))


def check_positive_ordered(name: str, value: Floats) -> None:
    require(name, value[..., :1], ~(value[..., :1] < 0), "at least 0")
    check_ordered(name, value)


def check_cholesky_factor(name: str, value: Floats) -> None:
    rows, columns = value.shape[-2:]
    if not 0 < columns <= rows and 0 not in value.shape[:-2]:
        raise DomainError(f"{name} has {columns} columns, but must have between 1 and {rows}")
    _check_triangle(name, value)


def _check_triangle(name: str, value: Floats) -> None:
    row, column = np.arange(value.shape[-2])[:, None], np.arange(value.shape[-1])
    require(name, value, (value == 0) | (row >= column), "0 above the diagonal")
    require(name, value, (value > 0) | (row != column), "positive")


def check_correlation_factor(name: str, value: Floats) -> None:
    _check_triangle(name, value)
    _check_total("sum of squares", name, (value * value).sum(-1), 1)


def check_covariance(name: str, value: Floats) -> None:
    for index in np.ndindex(value.shape[:-2]):
        matrix, element = value[index], _element(name, index)
        if not len(matrix):
            raise FatalError(f"{element} has no rows, but must have at least one")
        if len(matrix) == 1:
            require(element, matrix, matrix > CONSTRAINT_TOLERANCE, "above", CONSTRAINT_TOLERANCE)
        cholesky_factor(element, matrix)


def check_correlation(name: str, value: Floats) -> None:
    if value.size:
        off_diagonal = ~np.eye(value.shape[-1], dtype=bool)
        require(name, value, (abs(value - 1) <= CONSTRAINT_TOLERANCE) | off_diagonal, "1")
        check_covariance(name, value)


def cholesky_factor(name: str, matrix: Floats) -> Floats:
    """Factor a square matrix, which must be symmetric and positive definite."""
    if not matrix.size:
        return matrix
    symmetric = abs(matrix - matrix.T) <= CONSTRAINT_TOLERANCE
    if not symmetric.all():
        symmetric |= np.eye(len(matrix), dtype=bool)
        require(name, matrix, symmetric, "the same as across the diagonal,", matrix.T)
    factor, failed = dpotrf(matrix, lower=True)
    # In Stan's factorization, an infinite pivot makes the later ones NaN.
    if failed or not factor[-1, -1] > 0 or (len(matrix) > 1 and not factor.trace() < math.inf):
        raise DomainError(f"{name} is not positive definite")
    return factor
