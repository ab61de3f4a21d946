"""How the hot loops are compiled and cached.

Numba's own cache misses a change in a callee that lives in another file, and wants to write beside
the source. Ours is keyed by the text of a module and of all that it imports from the package, and
lives in the user's cache folder.
"""

import gc
import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numba.core.caching import FunctionCache

from ehmc_stan.arrays import Floats, Integers, Records
from ehmc_stan.folders import cache_folder
from ehmc_stan.values import NODE, SHAPE, TERM, Kernel, Transport

Function = TypeVar("Function", bound=Callable[..., Any])

# Annotations from which `compiled` reads a function's one signature. All are C-contiguous.
Vector = Annotated[Floats, numba.float64[::1]]
Matrix = Annotated[Floats, numba.float64[:, ::1]]
Cube = Annotated[Floats, numba.float64[:, :, ::1]]
Indices = Annotated[Integers, numba.int64[::1]]
Nodes = Annotated[Records, numba.from_dtype(NODE)[::1]]
Terms = Annotated[Records, numba.from_dtype(TERM)[::1]]

_VECTOR, _MATRIX, _INDICES = (get_args(hint)[1] for hint in (Vector, Matrix, Indices))
_RECORDS = [numba.from_dtype(dtype)[::1] for dtype in (SHAPE, NODE, TERM)]
_TYPES: dict[Any, Any] = {
    int: numba.int64,
    float: numba.float64,
    bool: numba.boolean,
    np.random.Generator: numba.types.NumPyRandomGeneratorType("NumPyRandomGeneratorType"),
    Transport: numba.types.NamedTuple(
        [_VECTOR, _VECTOR, _MATRIX, _VECTOR, *_RECORDS, _VECTOR, _VECTOR], Transport
    ),
    Kernel: numba.types.NamedTuple(
        [_VECTOR, _INDICES, _INDICES, _VECTOR, _MATRIX, _MATRIX]
        + [numba.int64] * 2
        + [numba.float64, numba.int64],
        Kernel,
    ),
}

# Sums may be reordered, so that they vectorize. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_PACKAGE = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(rb"^from ehmc_stan\.([\w.]+) import", re.MULTILINE)

_waiting: list[tuple[Any, tuple[Any, ...]]] = []


class _MendingCache(FunctionCache):
    """A cache whose damage or full disk costs a compilation, and nothing more."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)

    def is_empty(self) -> bool:
        try:
            return not self._cache_file._load_index()
        except Exception:
            return True


@cache
def _digest(path: Path) -> str:
    text = path.read_bytes()
    imported = [
        _PACKAGE / f"{name.decode().replace('.', '/')}.py" for name in _IMPORT.findall(text)
    ]
    parts = "".join(_digest(other) for other in imported if other.exists())
    return hashlib.sha256(text + parts.encode()).hexdigest()[:16]


def _signature(function: Callable[..., Any]) -> tuple[Any, ...] | None:
    hints = get_type_hints(function, include_extras=True)
    hints.pop("return", None)
    types = [
        get_args(hint)[1] if get_origin(hint) is Annotated else _TYPES.get(hint)
        for hint in hints.values()
    ]
    return None if None in types else tuple(types)


def _njit(**options: Any) -> Any:
    return numba.njit(**_OPTIONS | options)


def inner(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    dispatcher: Any = _njit(no_cpython_wrapper=True)(function)
    return dispatcher


def compiled(function: Function) -> Function:
    """Compile and cache a function that Python calls. It cannot allocate arrays."""
    # Without Numba's reference counts, a call would never let go of a generator that it was given.
    counting = np.random.Generator in get_type_hints(function).values()
    dispatcher: Any = _njit(_nrt=counting)(function)
    key = _digest(Path(function.__code__.co_filename))
    config: Any = numba.config
    chosen, config.CACHE_DIR = config.CACHE_DIR, str(cache_folder("numba") / key)
    try:
        dispatcher._cache = _MendingCache(function)
    finally:
        config.CACHE_DIR = chosen
    if (signature := _signature(function)) is not None:
        _waiting.append((dispatcher, signature))
    return dispatcher


def load(notify: Callable[[str], None]) -> None:
    """Make every imported loop ready now, on this thread, where Ctrl-C can stop a compilation."""
    waiting = list(_waiting)
    if any(dispatcher._cache.is_empty() for dispatcher, _ in waiting):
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
