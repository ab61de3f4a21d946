"""Indexing, assignment and arithmetic on Stan's containers, with Stan's checks of sizes.

A real is a `np.float64`, so that arithmetic never raises. A container is an array whose array
dimensions come first, and in which a vector and a row vector look alike. A tuple is a list, and an
array of tuples is an array of objects.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.reference.failures import DomainError, FatalError

Array = NDArray[Any]

# What Stan leaves in a variable that has not been assigned.
UNSET: dict[str, Any] = {
    "int": -(2**31),
    "real": np.float64("nan"),
    "complex": np.complex128(complex("nan+nanj")),
}


class Slice(NamedTuple):
    lower: int | None
    upper: int | None


def size_text(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))


def unset(name: str, kind: str, *shape: int) -> Array:
    if min(shape) < 0:
        raise FatalError(f"{name} is declared with the negative size {min(shape)}")
    return np.full(shape, UNSET[kind])


def array_of_tuples(items: Sequence[Any], shape: tuple[int, ...]) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape)


def stacked(*elements: Any) -> Array:
    """Give the container that a literal lists."""
    if elements and isinstance(elements[0], list):
        return array_of_tuples(elements, (len(elements),))
    try:
        return np.array(elements)
    except ValueError:
        raise FatalError("the elements of a container must have equal sizes") from None


def _out_of_range(name: str, index: int, size: int) -> FatalError:
    room = f"must be between 1 and {size}" if size else "it is empty"
    return FatalError(f"the index {index} is out of range for {name}: {room}")


def element(name: str, container: Array, index: int) -> Any:
    """Index by one integer, which most indexing does."""
    if 0 < index <= len(container):
        return container[index - 1]
    raise _out_of_range(name, index, len(container))


def _position(name: str, index: Any, size: int) -> Any:
    """Check one of Stan's indices, and give NumPy's."""
    if isinstance(index, Slice):
        lower = 1 if index.lower is None else index.lower
        upper = size if index.upper is None else index.upper
        if upper < lower:
            return slice(0, 0)
        position: Any = slice(lower - 1, upper)
    elif isinstance(index, np.ndarray):
        position = index - 1
        if not index.size:
            return position
        lower, upper = index.min(), index.max()
    else:
        position, lower, upper = index - 1, index, index
    if lower < 1 or upper > size:
        raise _out_of_range(name, lower if lower < 1 else upper, size)
    return position


def _positions(name: str, container: Array, indices: Sequence[Any]) -> tuple[Any, ...]:
    """Each of Stan's index arrays selects along its own axis, where NumPy would pair them."""
    positions = [_position(name, *each) for each in zip(indices, container.shape, strict=False)]
    if len(positions) == 1 or not any(isinstance(p, np.ndarray) for p in positions):
        return tuple(positions)
    axes = [axis for axis, p in enumerate(positions) if isinstance(p, slice | np.ndarray)]
    grids = np.ix_(*(np.arange(container.shape[axis])[positions[axis]] for axis in axes))
    for axis, grid in zip(axes, grids, strict=True):
        positions[axis] = grid
    return tuple(positions)


def indexed(name: str, container: Array, *indices: Any) -> Any:
    return container[_positions(name, container, indices)]


def _check_fit(name: str, wanted: tuple[int, ...], value: Array) -> None:
    if value.shape != wanted and (value.size or 0 not in wanted):
        given, room = size_text(value.shape), size_text(wanted)
        raise FatalError(f"a value of size {given} is assigned to {name}, of size {room}")


def assigned(name: str, old: Any, value: Any) -> Any:
    """Give what a container or a tuple holds after an assignment. An empty one takes any size."""
    if isinstance(old, list):
        return [assigned(name, *pair) for pair in zip(old, value, strict=True)]
    if not isinstance(old, np.ndarray):
        return type(old)(value)
    if not old.size:
        return value.astype(old.dtype)
    _check_fit(name, old.shape, value)
    if old.dtype == object:
        return array_of_tuples(assigned(name, list(old.flat), value.flat), old.shape)
    old[...] = value
    return old


def store_number(name: str, value: Any, container: Array, index: int) -> None:
    if not 0 < index <= len(container):
        raise _out_of_range(name, index, len(container))
    container[index - 1] = value


def store(name: str, value: Any, container: Array, *indices: Any) -> None:
    positions = _positions(name, container, indices)
    if isinstance(value, np.ndarray):
        _check_fit(name, container[positions].shape, value)
        if value.size:
            container[positions] = value.copy()
    else:
        container[positions] = assigned(name, container[positions], value)


def check_equal_sizes(what: str, names: Sequence[str], *containers: Array) -> None:
    """Check the containers that a function or an operator takes element by element."""
    first = containers[0].shape
    for name, other in zip(names, containers, strict=True):
        if other.shape != first:
            raise FatalError(
                f"{what}: the sizes of {names[0]} ({size_text(first)}) and "
                f"{name} ({size_text(other.shape)}) differ, but must match"
            )


def product(left: Array, right: Array) -> Any:
    """Multiply two of a row vector, a matrix and a vector, in that order."""
    if left.shape[-1] != len(right):
        raise FatalError(
            f"the sizes in a product do not match: {left.shape[-1]} columns and {len(right)} rows"
        )
    return left @ right


def quotient(left: int, right: int) -> int:
    """Divide integers as C++ does, rounding towards zero."""
    if not right:
        raise DomainError("an integer is divided by 0")
    if left == UNSET["int"] and right == -1:  # which ends a process
        raise FatalError("an integer that has no value yet is divided by -1")
    whole = abs(left) // abs(right)
    return whole if (left < 0) == (right < 0) else -whole


def remainder(left: int, right: int) -> int:
    return left - right * quotient(left, right)
