"""Stan's indexing and functions, on values that may hold symbolic scalars.

A container is an array, of objects if it holds any such scalar, and a tuple is a list.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ehmc_stan.inference.evidence.tracing.scalars import (
    ELEMENTWISE,
    WHOLE,
    Observed,
    Scalar,
    scalar,
)
from ehmc_stan.language.types import Type


def flat(*values: Any) -> list[Any]:
    """List the numbers and scalars in some values."""
    found: list[Any] = []
    for value in values:
        if isinstance(value, list):
            found += flat(*value)
        else:
            found += value.ravel().tolist() if isinstance(value, np.ndarray) else [value]
    return found


def is_known(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype != object:
        return True
    return not any(isinstance(each, Scalar) for each in flat(value))


def numeric(value: Any) -> Any:
    """Give a known value in NumPy's own types."""
    is_objects = isinstance(value, np.ndarray) and value.dtype == object
    return np.array(value.tolist()).reshape(value.shape) if is_objects else value


def whole(name: str, *values: Any) -> Scalar:
    return scalar(WHOLE, scalar(name, *flat(*values)))


def filled(shape: tuple[int, ...], source: Scalar) -> Any:
    """Give a container whose elements are distinct, opaque functions of one scalar."""
    elements = [scalar("(element)", source, place) for place in range(math.prod(shape))]
    return np.array(elements, object).reshape(shape)


def elementwise(name: str, *values: Any, observed: Observed = Observed.NOTHING) -> Any:
    if all(map(is_known, values)):
        result = ELEMENTWISE[name](*map(numeric, values))
        return result.astype(int) if result.dtype == bool else result

    def element(*arguments: Any) -> Any:
        if not any(isinstance(each, Scalar) for each in arguments):
            return elementwise(name, *arguments)
        result = scalar(name, *arguments)
        result.observed = max(result.observed, observed)
        return result

    return np.frompyfunc(element, len(values), 1)(*values)


def reduced(name: str, *values: Any) -> Any:
    if name == "sum" and all(map(is_known, values)):
        return sum(flat(*values))
    return scalar(name, *flat(*values))


def product(left: Any, right: Any, result: Type) -> Any:
    """Multiply two containers. The elements of a product that is a container are opaque."""
    if result.is_scalar:
        return reduced("sum", elementwise("*", left, right))
    if not (np.ndim(left) and np.ndim(right)):
        return whole("product", left, right)
    if np.ndim(left) == np.ndim(right) == 1:
        return elementwise("*", left[:, None], right)
    if is_known(left) and is_known(right):
        return numeric(left) @ numeric(right)
    symbolic = (each for each in (left, right) if not is_known(each))
    known = (numeric(each).sum() for each in (left, right) if is_known(each))
    return filled(left.shape[:-1] + right.shape[1:], whole("product", *symbolic, *known))


def _places(shape: Sequence[int], indices: Sequence[Any]) -> tuple[Any, ...]:
    """Turn Stan's indices, of which each selects along its own axis, into NumPy's."""
    if not all(map(is_known, indices)) or len(indices) > len(shape):
        raise IndexError
    places = [
        np.arange((i.start or 1) - 1, size if i.stop is None else i.stop)
        if isinstance(i, slice)
        else np.asarray(i, int) - 1
        for i, size in zip(indices, shape, strict=False)
    ]
    crossed = iter(np.ix_(*(each for each in places if each.ndim)))
    return tuple(next(crossed) if each.ndim else int(each) for each in places)


def _is_single(index: Any) -> bool:
    return isinstance(index, int | np.integer)


def indexed(base: Any, indices: Sequence[Any]) -> Any:
    """An index is a value, or a slice with Stan's own bounds."""
    try:
        if isinstance(base, np.ndarray) and all(map(_is_single, indices)):
            return base[tuple(index - 1 for index in indices)]
        return base[_places(np.shape(base), indices)]
    except IndexError:
        return whole("indexed", base, *(each for each in indices if not isinstance(each, slice)))


def stored(old: Any, new: Any) -> Any:
    """Give a copy of a value, in the shape of the variable that it is assigned to."""
    if isinstance(new, list):
        return list(map(stored, old if isinstance(old, list) else new, new))
    if isinstance(new, np.ndarray):
        return new.astype(object)
    return filled(old.shape, new) if isinstance(old, np.ndarray) else new


def with_elements(base: Any, indices: Sequence[Any], value: Any) -> Any:
    """Assign to some elements, in place if it is known which."""
    try:
        places = _places(np.shape(base), indices)
        base[places] = stored(base[places], value)
    except (IndexError, ValueError):
        return whole("assigned", base, value)
    return base


def stacked(values: Sequence[Any], rank: int) -> Any:
    """Give the container of some elements. Those of an array of tuples stay lists."""
    result = np.empty((len(values), *getattr(next(iter(values), 0), "shape", ())), object)
    if result.ndim != rank or len({getattr(each, "shape", ()) for each in values}) > 1:
        return whole("container", *values)
    for place, value in enumerate(values):
        result[place] = value
    return result


def _matrix(value: Any, kind: Type) -> Any:
    value = np.asarray(value, object)
    return value.reshape(-1, 1) if kind.form == "vector" else np.atleast_2d(value)


def _repeated(value: Any, *sizes: int) -> Any:
    return np.full((*sizes, *np.shape(value)), value, object)


def _squares(value: Any) -> Any:
    return reduced("sum", elementwise("square", value))


def _mixture(share: Any, first: Any, second: Any) -> Any:
    weights = elementwise("log", share), elementwise("log1m", share)
    return reduced("log_sum_exp", *map(elementwise, "++", weights, (first, second)))


def _reshaped(value: Any, *sizes: int) -> Any:
    return value.reshape(sizes[:2], order="C" if sizes[2:] == (0,) else "F")


_CONSTANTS = {
    **{"pi": math.pi, "e": math.e, "sqrt2": math.sqrt(2), "log2": math.log(2)},
    **{"log10": math.log(10), "positive_infinity": math.inf, "negative_infinity": -math.inf},
}
# These need containers of known size, and known integers.
_REARRANGING: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("to_vector", "to_row_vector"), lambda x: np.ravel(x, "F")),
    **dict.fromkeys(("rep_vector", "rep_row_vector", "rep_array"), _repeated),
    **{"num_elements": np.size, "diagonal": np.diagonal, "transpose": np.transpose},
    "dims": lambda x: np.array(np.shape(x)),
    "reverse": lambda x: x[::-1],
    "head": lambda x, n: x[:n],
    "tail": lambda x, n: x[len(x) - n :],
    "segment": lambda x, i, n: x[i - 1 : i - 1 + n],
    "row": lambda x, i: x[i - 1],
    "col": lambda x, j: x[:, j - 1],
    "sub_row": lambda x, i, j, n: x[i - 1, j - 1 : j - 1 + n],
    "sub_col": lambda x, i, j, n: x[i - 1 : i - 1 + n, j - 1],
    "block": lambda x, i, j, m, n: x[i - 1 : i - 1 + m, j - 1 : j - 1 + n],
    "append_array": lambda x, y: np.concatenate([x, y], dtype=object),
    "mean": lambda x: elementwise("/", reduced("sum", x), x.size),
    "sum": lambda x: reduced("sum", x),
    "dot_self": _squares,
    "squared_distance": lambda x, y: _squares(elementwise("-", x, y)),
    "dot_product": lambda x, y: reduced("sum", elementwise("*", x, y)),
}


def built_in(name: str, values: Sequence[Any], types: Sequence[Type], result: Type) -> Any:
    """Apply one of Stan's functions. Give None for one that is opaque."""
    if not values:
        return _CONSTANTS.get(name)
    if name in ELEMENTWISE:
        return elementwise(name, *values)
    if name == "log_sum_exp" and result.is_scalar and all(each.rank < 2 for each in types):
        return reduced(name, *values)
    if name == "log_mix" and types[0].is_scalar:
        return _mixture(*values)
    for value, kind in zip(values, types, strict=True):
        if isinstance(value, Scalar) and (kind.rank or kind.base == "int"):
            return None
    if name in _REARRANGING:
        return _REARRANGING[name](*values)
    return _by_type(name, values, types, result)


def _by_type(name: str, values: Sequence[Any], types: Sequence[Type], result: Type) -> Any:
    """Apply a function that tells a vector from a row vector, or a matrix from an array."""
    first, kind = values[0], types[0]
    match name:
        case "size":
            return len(first) if kind.array_rank else np.size(first)
        case "rows" | "cols":
            return _matrix(first, kind).shape[name == "cols"]
        case "to_array_1d":
            return np.ravel(first, "F" if kind.rank > kind.array_rank == 0 else "C")
        case "to_matrix" | "to_array_2d":
            return _reshaped(*values) if values[1:] else _matrix(first, kind)
        case "append_row" | "append_col":
            parts = list(map(_matrix, values, types))
            joined = np.concatenate(parts, axis=int(name == "append_col"))
            return joined if result.rank == 2 else joined.ravel()
        case "min" | "max" if all(map(is_known, values)) and flat(*values):
            return (min if name == "min" else max)(flat(*values))
    return None
