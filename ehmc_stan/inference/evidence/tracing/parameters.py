"""A parameter's declaration as symbolic elements, with the bounds that its type implies."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import golden_ratio

from ehmc_stan.inference.evidence.tracing.scalars import Element, Point

_SIMPLEXES = ("simplex", "row_stochastic_matrix", "column_stochastic_matrix")
_CORRELATIONS = ("corr_matrix", "cholesky_factor_corr")
ORDERED = ("ordered", "positive_ordered")
# The types whose constraint is not a matter of each element's bounds.
JOINT = ("simplex", "unit_vector", "sum_to_zero_vector", "sum_to_zero_matrix", "cov_matrix")
JOINT_OR_CORRELATION = (*JOINT, *_CORRELATIONS)


class Part(NamedTuple):
    """A parameter, or one vector or matrix of it if its type is structured.

    `shape` is the part's own. Each row or column of a stochastic matrix is a "simplex".
    """

    name: str
    word: str
    shape: tuple[int, ...]
    elements: list[Element]


def _element(point: Point, lower: Any, upper: Any) -> Element:
    """The starts all differ, and are near 1 or the bounds, where densities are seldom extreme."""
    element = Element("(parameter)", lower=lower, upper=upper)
    low, high = point.value(lower), point.value(upper)
    share = 0.3 + 0.4 * (element.serial * golden_ratio % 1)
    step = min(high - low, 2) * share
    element.start = low + step if low > -math.inf else min(high - step, step)
    return element


def _structured(point: Point, word: str, shape: tuple[int, ...]) -> Any:
    value = np.zeros(shape, object)
    lower, upper = -math.inf, math.inf
    if word in ("simplex", "unit_vector", *_CORRELATIONS):
        lower, upper = 0 if word == "simplex" else -1, 1
    for index in np.ndindex(shape):
        if word in ORDERED:
            least = 0 if word == "positive_ordered" else lower
            value[index] = _element(point, value[index[0] - 1] if index[0] else least, upper)
        elif len(shape) == 1 or word == "sum_to_zero_matrix" or index[0] > index[1]:
            value[index] = _element(point, lower, upper)
        elif index[0] == index[1]:
            is_one = word == "corr_matrix" or (word == "cholesky_factor_corr" and not index[0])
            value[index] = 1 if is_one else _element(point, 0, upper)
    if word in ("corr_matrix", "cov_matrix"):
        value = np.where(np.tri(len(value)), value, value.T)
    return value


def _parts(value: Any, word: str) -> Iterator[tuple[str, Any]]:
    """Give a view of each structured vector or matrix in an array of them."""
    if word in _SIMPLEXES:
        value, word = value.mT if word.startswith("column") else value, "simplex"
    is_matrix = word.endswith("matrix") or word.startswith("cholesky")
    return ((word, value[index]) for index in np.ndindex(value.shape[: -1 - is_matrix]))


def structured(
    point: Point, name: str, word: str, shape: tuple[int, ...]
) -> tuple[Any, list[Part]]:
    value, parts = np.empty(shape, object), []
    for own, view in _parts(value, word):
        view[...] = _structured(point, own, view.shape)
        elements = [each for each in dict.fromkeys(view.flat) if isinstance(each, Element)]
        parts.append(Part(name, own, view.shape, elements))
    return value, parts


def bounded(
    point: Point, name: str, shape: tuple[int, ...], lower: Any, upper: Any
) -> tuple[Any, list[Part]]:
    bounds = (np.broadcast_to(np.asarray(each, object), shape).flat for each in (lower, upper))
    elements = [_element(point, *pair) for pair in zip(*bounds, strict=True)]
    return np.array(elements, object).reshape(shape)[()], [Part(name, "real", shape, elements)]
