"""A ctypes binding of the part of BridgeStan's C API that we use, the same in every 2.x release.

`bridgestan.StanModel` is not used, because it binds every function of its own release and so cannot
load an older library: 2.9 fails on one built with 2.7. Also, the Numba kernels call the C functions
directly, and need their addresses rather than Python methods.
"""

import ctypes
import threading
import weakref
from ctypes import POINTER, c_bool, c_char_p, c_int, c_uint, c_void_p
from typing import Any

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.model import console

_ERROR = POINTER(c_char_p)
_EVALUATION = (c_int, c_void_p, c_bool, c_bool, c_void_p, c_void_p, c_void_p, _ERROR)
# Each function's return type, followed by its argument types.
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "bs_model_construct": (c_void_p, c_char_p, c_uint, _ERROR),
    "bs_model_destruct": (None, c_void_p),
    "bs_free_error_msg": (None, c_char_p),
    "bs_model_info": (c_char_p, c_void_p),
    "bs_param_names": (c_char_p, c_void_p, c_bool, c_bool),
    "bs_param_unc_names": (c_char_p, c_void_p),
    "bs_param_num": (c_int, c_void_p, c_bool, c_bool),
    "bs_param_unc_num": (c_int, c_void_p),
    "bs_param_constrain": _EVALUATION,
    "bs_param_unconstrain": (c_int, c_void_p, c_void_p, c_void_p, _ERROR),
    "bs_log_density_gradient": _EVALUATION,
    "bs_rng_construct": (c_void_p, c_uint, _ERROR),
    "bs_rng_destruct": (None, c_void_p),
    "bs_set_print_callback": (c_int, c_void_p, _ERROR),
}

_libraries: dict[str, "Library"] = {}
_opening = threading.Lock()


class StanError(Exception):
    """A failed call into Stan, with Stan's message."""


def unloadable(path: str, reason: str) -> EhmcError:
    return EhmcError(
        f"'{path}' cannot be loaded as a BridgeStan library: {reason}. "
        "Pass the .stan file, or rebuild the library with bridgestan.compile_model."
    )


class Library:
    """A shared library with BridgeStan's C API. It stays loaded for the life of the process."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.handles: weakref.WeakSet[Handle] = weakref.WeakSet()
        try:
            self.functions = ctypes.CDLL(path)
            for name, (result, *arguments) in _SIGNATURES.items():
                function = getattr(self.functions, name)
                function.restype, function.argtypes = result, arguments
        except (OSError, AttributeError) as error:
            raise unloadable(path, str(error).removeprefix(f"{path}: ")) from None
        self.capture_prints()

    def capture_prints(self) -> None:
        """Set the print callback, unless a model of ours may be printing.

        BridgeStan frees the stream of the previous callback without a lock.
        """
        if not self.handles:
            self.call("bs_set_print_callback", console.CALLBACK)

    def address(self, name: str) -> int:
        return ctypes.cast(getattr(self.functions, name), c_void_p).value or 0

    def call(self, name: str, *arguments: Any) -> Any:
        """Call a function whose last argument receives an error message."""
        error = c_char_p()
        result = getattr(self.functions, name)(*arguments, ctypes.byref(error))
        if error.value is not None:
            message = error.value.decode(errors="replace")
            self.functions.bs_free_error_msg(error)
            raise StanError(message.strip())
        return result


def open_library(path: str) -> Library:
    """Load a library, or give the one already loaded from this path."""
    with _opening:
        if path not in _libraries:
            _libraries[path] = Library(path)
        return _libraries[path]


class NativeObject:
    """A `bs_model` or `bs_rng` in a library, freed when this object is garbage-collected."""

    def __init__(self, library: Library, kind: str, *arguments: Any) -> None:
        self.address: int = library.call(f"bs_{kind}_construct", *arguments)
        if not self.address:
            raise StanError(f"Stan could not construct the {kind}.")
        release = getattr(library.functions, f"bs_{kind}_destruct")
        weakref.finalize(self, release, self.address).atexit = False


class Handle:
    """A model handle: a pointer to a `bs_model`, with the C functions that act on it.

    `owner` is the Python object that frees the model, so holding it keeps `address` valid. `mir`
    is the compiled program, if the embedded backend made the model from one.
    """

    def __init__(self, library: Library, address: int, owner: object) -> None:
        self.library, self.address, self.owner = library, address, owner
        self.mir: str | None = None
        library.handles.add(self)
        self.dimension: int = library.functions.bs_param_unc_num(address)
        self.info: str = library.functions.bs_model_info(address).decode(errors="replace")

    @classmethod
    def construct(cls, library: Library, data: str, seed: int) -> "Handle":
        model = NativeObject(library, "model", data.encode(), seed)
        return cls(library, model.address, model)

    def new_rng(self, seed: int) -> NativeObject:
        return NativeObject(self.library, "rng", seed)

    def width(self, transformed: bool = False, generated: bool = False) -> int:
        return int(self.library.functions.bs_param_num(self.address, transformed, generated))

    def names(self) -> str:
        """Give the names of all output columns, joined by commas."""
        return str(self.library.functions.bs_param_names(self.address, True, True).decode())

    def unconstrained_names(self) -> str:
        return str(self.library.functions.bs_param_unc_names(self.address).decode())

    def gradient(
        self, position: Floats, propto: bool = True, jacobian: bool = True
    ) -> tuple[float, Floats]:
        out = np.empty(self.dimension + 1)
        address = out[1:].ctypes.data
        self._evaluate("bs_log_density_gradient", propto, jacobian, position, out, address)
        return float(out[0]), out[1:]

    def constrain(
        self, position: Floats, transformed: bool = False, rng: NativeObject | None = None
    ) -> Floats:
        """Give the constrained parameters, followed by the optional blocks.

        `transformed` adds the transformed parameters, and an `rng` adds the generated quantities.
        """
        generated = rng is not None
        out = np.empty(self.width(transformed, generated))
        rng_address = rng.address if rng else None
        self._evaluate("bs_param_constrain", transformed, generated, position, out, rng_address)
        return out

    def unconstrain(self, values: Floats) -> Floats:
        values, out = _vector(values, self.width()), np.empty(self.dimension)
        self.library.call("bs_param_unconstrain", self.address, values.ctypes.data, out.ctypes.data)
        return out

    def restore_order(self, rows: Floats, failed: Floats | None = None) -> None:
        """Put rows that the library wrote in the order of `names`, except those that `failed`."""

    def in_library_order(self, rows: Floats) -> Floats:
        """Give rows of parameters as the library reads them. Only `transposed` differs."""
        return rows

    def _evaluate(
        self, name: str, first: bool, second: bool, position: Floats, out: Floats, last: int | None
    ) -> None:
        position = _vector(position, self.dimension)
        addresses = (position.ctypes.data, out.ctypes.data, last)
        self.library.call(name, self.address, first, second, *addresses)


def _vector(values: Floats, size: int) -> Floats:
    return np.ascontiguousarray(values, dtype=np.float64).reshape(size)
