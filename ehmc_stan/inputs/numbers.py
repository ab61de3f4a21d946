"""Converting one variable's value to a NumPy array, and arrays to JSON for Stan.

`cmdstanpy.write_stan_json` is not used, because it writes NaN and infinities as bare words, which
stanli's BridgeStan API rejects.
"""

import math
import sys
from collections.abc import Mapping
from decimal import Decimal
from numbers import Complex
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from ehmc_stan.language.tree import Kind

# About as many numbers as the largest data file holds.
MAX_NUMBERS = 100_000_000
# NumPy cannot iterate over more.
MOST_DIMENSIONS = 32
STAN_INT = np.iinfo(np.int32)

_NON_FINITE_WORDS = {sign + word for sign in ("", "+", "-") for word in ("nan", "inf", "infinity")}


class BadValueError(Exception):
    """An invalid value. The caller adds the file or argument that it came from."""


def label(name: str, index: tuple[int, ...]) -> str:
    """Name an element as Stan does, counting from 1."""
    return f"{name}[{','.join(str(i + 1) for i in index)}]" if index else name


def refuse_any(name: str, array: NDArray[Any], wrong: NDArray[np.bool_], rule: str) -> None:
    """Raise an error that names the first element where `wrong` is true, if there is one."""
    if wrong.any():
        index = tuple(map(int, np.unravel_index(wrong.argmax(), wrong.shape)))
        count = np.count_nonzero(wrong)
        others = f" ({count:,} elements are like this)" if count > 1 else ""
        raise BadValueError(f"'{label(name, index)}' is {array[index]}, but {rule}{others}")


def in_shape(
    name: str, array: NDArray[Any], declared: tuple[int, ...], text: str, from_r: bool = False
) -> NDArray[Any]:
    """Give an array in its declared shape, or raise if the two do not agree.

    All empty shapes agree, since JSON writes each as []. A scalar may be a list of one number, as
    R's jsonlite writes it. Only from R may such a list be a scalar.
    """
    given = array.shape
    single = (given, declared) == ((1,), ()) or (from_r and (given, declared) == ((), (1,)))
    if given == declared or single or (0 in given and 0 in declared):
        return array.reshape(declared)
    hint = ""
    if len(given) == 2 and given[::-1] == declared:
        hint = ". It may be transposed: the outer list holds the rows"
    elif not given and declared == (1,):
        hint = ". Put a single value in a list"
    raise BadValueError(
        f"'{name}' is declared as {text}, which is {describe(declared)}, "
        f"but is given as {describe(given)}{hint}"
    )


def describe(shape: tuple[int, ...]) -> str:
    return f"an array of shape {shape}" if shape else "a single number"


def to_array(name: str, value: Any, kind: Kind) -> NDArray[Any]:
    """Give a new array of int64, float64 or complex128."""
    array = _numeric(name, value)
    if kind == "complex":
        return _complex(name, array)
    if array.dtype.kind == "c":
        raise BadValueError(f"'{name}' is complex, but is declared {kind}")
    if kind == "real":
        return array.astype(np.float64, order="C")
    if array.dtype.kind == "f":
        array = array.astype(np.float64)
        refuse_any(name, array, array != np.rint(array), "must be an integer")
    if array.size and (array.min() < STAN_INT.min or array.max() > STAN_INT.max):
        outside = (array < STAN_INT.min) | (array > STAN_INT.max)
        refuse_any(name, array, outside, f"a Stan int holds at most ±{STAN_INT.max:,}")
    return array.astype(np.int64, order="C")


def to_undeclared(name: str, value: Any) -> NDArray[Any]:
    """Convert a value of unknown type, to integers if exact, which Stan accepts as reals too."""
    array = _numeric(name, value)
    try:
        return to_array(name, array, "int")
    except BadValueError:
        return to_array(name, array, "complex" if array.dtype.kind == "c" else "real")


def _complex(name: str, array: NDArray[Any]) -> NDArray[Any]:
    if array.dtype.kind == "c" or not array.size:
        return array.astype(np.complex128, order="C")
    if array.shape[-1:] != (2,):
        raise BadValueError(f"'{name}' must hold complex numbers, or pairs [real, imaginary]")
    return array.astype(np.float64, order="C").view(np.complex128)[..., 0]


def _numeric(name: str, value: Any) -> NDArray[Any]:
    if isinstance(size := getattr(value, "size", 0), int) and size > MAX_NUMBERS:
        raise BadValueError(f"'{name}' has {size:,} numbers, past the limit of {MAX_NUMBERS:,}")
    value = _preserve_missing(value)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise BadValueError(
            _describe_ragged(name, value) or f"'{name}' is not an array: {error}"
        ) from None
    if array.dtype.kind in "biufc":
        return array
    if array.dtype.kind in "mMV":
        raise BadValueError(f"'{name}' holds {array.dtype} values. Convert them to numbers")
    items = np.asarray(value, dtype=object)
    if items.ndim and items.size and all(map(_is_list, items.flat)):  # such as a column of lists
        return _numeric(name, items.tolist())
    numbers = [_number(item) for item in items.flat]
    if None in numbers:
        index = tuple(map(int, np.unravel_index(numbers.index(None), items.shape)))
        raise BadValueError(f"'{label(name, index)}' is {_not_a_number(items[index])}")
    return np.array(numbers).reshape(items.shape)


def _preserve_missing(value: Any) -> Any:
    """Keep NumPy from turning pandas' NA into NaN, and from dropping a mask."""
    if isinstance(value, list | tuple):
        rows = value and not isinstance(value[0], int | float | list)
        return [_preserve_missing(row) for row in value] if rows else value
    if hasattr(value, "mask") and isinstance(value, np.ndarray) and np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.array(None), np.ma.getdata(value))
    pandas = sys.modules.get("pandas")
    if pandas and hasattr(value, "isna"):
        dtypes = value.dtypes if isinstance(value, pandas.DataFrame) else [value.dtype]
        if any(getattr(dtype, "na_value", None) is pandas.NA for dtype in dtypes):
            return value.astype(object)
    return value


def _number(item: Any) -> float | complex | None:
    if isinstance(item, str):
        return float(item) if item.lower() in _NON_FINITE_WORDS else None
    if not isinstance(item, Complex | Decimal | np.bool_):
        return None
    try:
        return complex(item) if isinstance(item, complex) else float(item)  # type: ignore[arg-type]
    except OverflowError:
        return None


def _not_a_number(item: Any) -> str:
    if item is None or type(item).__name__ in ("NAType", "NaTType"):
        return "missing (null, None or NA). Stan has no missing values: drop or model them"
    if isinstance(item, str):
        return f"the text {item[:40]!r}, not a number"
    if isinstance(item, int):
        return "too large for Stan"
    return f"a {type(item).__name__}, not a number or an array"


def _is_list(item: Any) -> bool:
    return isinstance(item, list | tuple | range) or getattr(item, "ndim", 0) > 0


def _describe_ragged(name: str, value: Any) -> str | None:
    """Describe two elements at the same depth that differ in length, if there are any."""

    def length(item: Any) -> str:
        return f"has length {len(item)}" if _is_list(item) else "is a single value"

    level: list[tuple[tuple[int, ...], Any]] = [((), value)]
    while level and len(level[0][0]) < MOST_DIMENSIONS:
        start, first = level[0]
        for index, item in level:
            if length(item) != length(first):
                return (
                    f"'{name}' is ragged: {label(name, start)} {length(first)}, "
                    f"but {label(name, index)} {length(item)}"
                )
        if not _is_list(first):
            break
        level = [((*index, i), part) for index, item in level for i, part in enumerate(item)]
    return None


def to_json(value: Any) -> str:
    """Write arrays, nested in mappings and lists, as JSON that both backends and CmdStan read."""
    if isinstance(value, Mapping):
        return "{" + ",".join(f'"{name}":{to_json(part)}' for name, part in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(to_json, value)) + "]"
    if not value.size:
        return "[]"
    if value.dtype.kind == "c":
        value = np.stack([value.real, value.imag], axis=-1)
    text = orjson.dumps(value if value.ndim else value.item(), option=orjson.OPT_SERIALIZE_NUMPY)
    if value.dtype.kind == "i" or b"n" not in text:
        return text.decode()
    # orjson writes null for whatever is not finite.
    first, *rest = text.decode().split("null")
    words = map(_non_finite_json, value[~np.isfinite(value)].tolist())
    return first + "".join(word + piece for word, piece in zip(words, rest, strict=True))


def _non_finite_json(number: float) -> str:
    return '"NaN"' if math.isnan(number) else '"Inf"' if number > 0 else '"-Inf"'
