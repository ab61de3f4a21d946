"""Compiling the sampler's loops with Numba, and caching them in the user's cache folder.

A compiled loop holds no GIL, allocates nothing and reaches the model by address. Numba's own cache
would write beside the source, which may be read-only, and can go stale: see `cache_key`.
"""

import gc
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, TypeVar, get_args, get_origin, get_type_hints

import numba
import numpy as np

from ehmc_stan.core import cache_limit
from ehmc_stan.core.arrays import Floats, Integers, Records
from ehmc_stan.core.cache_folder import CACHE_VARIABLE, cache_folder
from ehmc_stan.core.conditional import Blocks, Expansion, Frame, Interpolant
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.kernel import Kernel
from ehmc_stan.core.sampler import Exchanges
from ehmc_stan.core.transport import MARGIN, NODE, ROW, SHAPE, TERM, WRAP, Transport
from ehmc_stan.native import linking
from ehmc_stan.native.cache_key import source_digest, target_digest
from ehmc_stan.native.loop_cache import LoopCache

# Numba compiles a function anew for each integer literal passed to it, but not for a NumPy integer.
ONE: Any = np.int64(1)

Function = TypeVar("Function", bound=Callable[..., Any])

# Annotations from which `compiled` reads a function's one signature. All are C-contiguous.
Vector = Annotated[Floats, numba.float64[::1]]
Matrix = Annotated[Floats, numba.float64[:, ::1]]
Cube = Annotated[Floats, numba.float64[:, :, ::1]]
Indices = Annotated[Integers, numba.int64[::1]]
IndexMatrix = Annotated[Integers, numba.int64[:, ::1]]
Nodes = Annotated[Records, numba.from_dtype(NODE)[::1]]
Rows = Annotated[Records, numba.from_dtype(ROW)[::1]]
Terms = Annotated[Records, numba.from_dtype(TERM)[::1]]

_VECTOR, _MATRIX, _INDICES, _INDEX_MATRIX = (
    get_args(hint)[1] for hint in (Vector, Matrix, Indices, IndexMatrix)
)
_SHAPES, _NODES, _TERMS, _ROWS, _WRAPS, _MARGINS = (
    numba.from_dtype(dtype)[::1] for dtype in (SHAPE, NODE, TERM, ROW, WRAP, MARGIN)
)
# The fields of the values in `core`, whose annotations cannot name Numba's types.
_FIELDS: dict[Any, list[Any]] = {
    Transport: [
        *(_VECTOR, _VECTOR, _MATRIX, _VECTOR, _SHAPES, _NODES, _TERMS),
        *(_VECTOR, _VECTOR, _ROWS, _INDICES, _VECTOR, _WRAPS, _MARGINS),
    ],
    Kernel: [
        *(_VECTOR, _INDICES, _INDICES, _VECTOR, _MATRIX, _MATRIX),
        *(numba.int64, numba.int64, numba.float64, numba.int64),
    ],
    Exchanges: [_INDEX_MATRIX, _VECTOR],
    Interpolant: [_MATRIX, _MATRIX, _MATRIX, _VECTOR],
    Expansion: [_MATRIX, _MATRIX],
    Frame: [_VECTOR, _VECTOR, _MATRIX],
    Blocks: [*[_INDICES] * 6, _VECTOR, _MATRIX, _MARGINS],
}
_TYPES: dict[Any, Any] = {
    int: numba.int64,
    float: numba.float64,
    bool: numba.boolean,
    np.random.Generator: numba.types.NumPyRandomGeneratorType("NumPyRandomGeneratorType"),
    **{kind: numba.types.BaseTuple.from_types(fields, kind) for kind, fields in _FIELDS.items()},
}

# Sums may be reordered, so that they vectorize. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}

_waiting: list[tuple[Any, tuple[Any, ...]]] = []


def _numba_type(hint: Any) -> Any:
    """Give the Numba type that an annotation stands for."""
    if get_origin(hint) is Annotated:
        return get_args(hint)[1]
    if hint in _TYPES:
        return _TYPES[hint]
    return numba.types.BaseTuple.from_types(_numba_types(hint), hint)  # a NamedTuple


def _numba_types(owner: Any) -> tuple[Any, ...]:
    """Give the Numba types of a function's arguments, or of a NamedTuple's fields."""
    hints = get_type_hints(owner, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def _njit(**options: Any) -> Any:
    if getattr(numba.config, "DISABLE_JIT", False):
        raise EhmcError(
            "NUMBA_DISABLE_JIT is set, but the sampler calls the model from compiled code, which "
            "cannot run as plain Python. Unset it."
        )
    return numba.njit(**_OPTIONS | options)


def inner(function: Function) -> Function:
    """Compile a function that only compiled code calls. It is cached as part of its callers."""
    # The text is read now, so that a later edit cannot lend its key to the code that was imported.
    source_digest(function.__code__.co_filename)
    dispatcher: Any = _njit(no_cpython_wrapper=True, pipeline_class=linking.INNER)(function)
    return dispatcher


def compiled(function: Function) -> Function:
    """Compile and cache a function that Python calls. It cannot allocate arrays."""
    # Reference counting slows the loops, but without it a random generator passed in would leak.
    counting = np.random.Generator in get_type_hints(function).values()
    dispatcher: Any = _njit(_nrt=counting, pipeline_class=linking.ROOT)(function)
    part, code = cache_folder("numba"), function.__code__
    folder = part / target_digest() / source_digest(code.co_filename)
    dispatcher._cache = LoopCache(part, folder, f"{code.co_name}-{code.co_firstlineno}")
    _waiting.append((dispatcher, _numba_types(function)))
    return dispatcher


def load(notify: Callable[[str], None]) -> None:
    """Compile or load every loop imported so far, on this thread so that Ctrl-C can stop it."""
    waiting = list(_waiting)
    if compiling := any(dispatcher._cache.is_empty() for dispatcher, _ in waiting):
        notify("Compiling the sampler's loops. This takes about half a minute, once.")
    # Numba makes a great many objects, and looking for cycles among them takes a tenth of its time.
    collecting = gc.isenabled()
    try:
        for entry in waiting:
            gc.disable()
            entry[0].compile(entry[1])
            with suppress(ValueError):
                _waiting.remove(entry)
    finally:
        if collecting:
            gc.enable()
    if failures := [each._cache.failure for each, _ in waiting if each._cache.failure]:
        notify(
            f"The loops could not be saved in '{cache_folder('numba')}' ({failures[0]}), so the "
            f"next process compiles them again. Make room there, or set ${CACHE_VARIABLE}."
        )
    if compiling:
        cache_limit.trim()
