"""Putting rounded values back on their constraint.

Stan wants a simplex to sum to 1 within 10⁻⁸, which the six figures of its own CSV files do not.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ehmc_stan.core.arrays import Floats

# A value may move by this share of the largest in its variable. Six figures are ten times nearer.
TOLERANCE = 1e-4


def _symmetric(x: Floats) -> Floats:
    return (x + x.swapaxes(-1, -2)) / 2


def _correlations(x: Floats) -> Floats:
    return np.where(np.eye(x.shape[-1], dtype=bool), 1.0, _symmetric(x))


def _centred(x: Floats, axis: int = -1) -> Floats:
    return np.asarray(x - x.mean(axis=axis, keepdims=True))


def _shares(x: Floats, axis: int) -> Floats:
    """A share of zero has no logarithm, so it becomes one that adds nothing to any sum."""
    return np.asarray(np.where(x == 0, np.finfo(float).eps ** 4, x / x.sum(axis, keepdims=True)))


def _untied(x: Floats) -> Floats:
    """Raise each value that equals the one before it by about its last digit."""
    x = x.copy()
    for n in range(1, x.shape[-1]):
        least = x[..., n - 1] + np.spacing(abs(x[..., n - 1])) + np.finfo(float).tiny
        x[..., n] = np.where(x[..., n] > x[..., n - 1], x[..., n], least)
    return x


_PROJECTIONS: tuple[Callable[[Floats], Floats], ...] = (
    lambda x: _shares(x, -1),  # simplex, row_stochastic_matrix
    lambda x: _shares(x, -2),  # column_stochastic_matrix
    _untied,  # ordered, positive_ordered
    lambda x: x / np.linalg.norm(x, axis=-1, keepdims=True),  # unit_vector, cholesky_factor_corr
    lambda x: _centred(_centred(x), -2),  # sum_to_zero_matrix
    _centred,  # sum_to_zero_vector
    _correlations,  # corr_matrix
    _symmetric,  # cov_matrix
)


def nearby(values: Floats) -> Iterator[Floats]:
    """Give the projections onto Stan's constraints that change nothing beyond rounding.

    A built library does not tell its types, so the caller tries which of these Stan accepts.
    """
    for project in _PROJECTIONS if values.size else ():
        try:
            with np.errstate(all="ignore"):
                moved = project(values)
        except ValueError:  # the variable has too few axes, or is not square
            continue
        limit = TOLERANCE * abs(values).max()
        if moved.shape == values.shape and (abs(moved - values) <= limit).all():
            yield moved
