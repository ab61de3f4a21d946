"""nutpie and walnutpie on the gradient that we use: the embedded runtime's fast mode.

Their Stan interfaces cannot reach that mode, so both get a C function that calls it. They sample on
the unconstrained scale, and only their kept draws are then constrained.
"""

import ctypes
import inspect
import itertools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types

from ehmc_stan.model import runtime_copies
from ehmc_stan.model.model import Model
from ehmc_stan.native.model_calls import call, call_fast

_POINTER = types.CPointer(types.double)
_ARGUMENTS = (types.uint64, _POINTER, _POINTER, _POINTER, types.CPointer(types.int64))
# Each thread needs its own runtime and handle. The table has a row for each, a cache line long.
# A thread finds its row, counted from 1, under the key of thread-specific data in the first row.
KEY, FUNCTION, HANDLE, CALLS = range(4)
THREADS, ROW = 64, 16

_C = ctypes.CDLL(None)
_own_row: Any = _C.pthread_getspecific
_own_row.restype, _own_row.argtypes = ctypes.c_int64, [ctypes.c_uint]
_current: dict[str, Any] = {}


@ctypes.CFUNCTYPE(ctypes.c_int64)
def _enrol() -> int:
    """Give the calling thread a row of the table."""
    n, handle = next(_current["rows"]), _current["model"].fast_handle(runtime_copies.own_runtime())
    _current["table"][n, FUNCTION:CALLS] = handle.gradient_address, handle.address
    _C.pthread_setspecific(int(_current["table"][0, KEY]), ctypes.c_void_p(n))
    return int(n)


@numba.njit
def _evaluate(size, position, gradient, density, address):
    """Evaluate on this thread's handle, and give 1 for a failure."""
    table = numba.carray(address, (THREADS, ROW))
    n = _own_row(table[0, KEY]) or _enrol()
    table[n, CALLS] += 1
    x, g, lp = numba.carray(position, size), numba.carray(gradient, size), numba.carray(density, 1)
    failed = call_fast(
        table[n, FUNCTION], table[n, HANDLE], x.ctypes.data, lp.ctypes.data, g.ctypes.data
    )
    return 1 if failed or not np.isfinite(lp[0] + g.sum()) else 0


@numba.cfunc(types.int64(*_ARGUMENTS))
def _for_nutpie(size, position, gradient, density, address):
    return _evaluate(size, position, gradient, density, address)


@numba.cfunc(types.int32(*_ARGUMENTS))
def _for_walnutpie(size, position, gradient, density, address):
    """A failure is a density of zero, as in walnutpie's own interface to Stan."""
    if _evaluate(size, position, gradient, density, address):
        density[0] = -np.inf
        numba.carray(gradient, size)[:] = 0.0
    return 0


@numba.cfunc(types.int64(types.uint64, types.uint64, _POINTER, _POINTER, types.voidptr))
def _copy(size, _, position, out, __):
    for i in range(size):
        out[i] = position[i]
    return 0


@numba.njit("void(int64, int64, int64, float64[:, ::1], float64[:, ::1])")
def _constrain_rows(function, handle, rng, positions, out):
    for row in range(len(positions)):
        call(function, handle, positions[row].ctypes.data, out[row].ctypes.data, rng)


def constrained(model: Model, positions: np.ndarray) -> Callable[[str], np.ndarray]:
    """Constrain draws shaped (chain, draw, coordinate), and give them by variable."""
    rows = np.array(positions.reshape(-1, model.dimension), order="C")
    out, rng = np.full((len(rows), model.layout.width), np.nan), model.new_rng(1)
    _constrain_rows(model.constrain_address, model.handle, rng.address, rows, out)
    model.restore_order(out)
    variables = {variable.name: variable for variable in model.layout.variables}

    def draws(name: str) -> np.ndarray:
        variable = variables[name]
        values = out[:, variable.start : variable.stop].reshape(-1, *variable.shape[::-1])
        columns_first = values.transpose(0, *range(values.ndim - 1, 0, -1))
        return columns_first.reshape(*positions.shape[:2], *variable.shape)

    return draws


def _table(model: Model) -> np.ndarray:
    """Begin an empty table of threads for a model."""
    table, key = np.zeros((THREADS, ROW), np.int64), ctypes.c_uint()
    _C.pthread_key_create(ctypes.byref(key), None)
    table[0, KEY] = key.value
    _current.update(model=model, table=table, rows=itertools.count(1))
    return table


def nutpie_draws(
    model: Model, chains: int, draws: int, seed: int, low_rank: bool
) -> tuple[np.ndarray, int, int]:
    """Give nutpie's draws, evaluations and divergences, through its interface for PyMC."""
    import nutpie
    from nutpie.compile_pymc import CompiledPyMCModel

    table, size = _table(model), model.dimension
    fields = dict.fromkeys(inspect.signature(CompiledPyMCModel).parameters) | {
        "dims": {},
        "compiled_logp_func": _for_nutpie,
        "compiled_expand_func": _copy,
        "initial_point_func": lambda seed: np.random.default_rng(seed).uniform(-2, 2, size),
        "user_data": table,
        "n_expanded": size,
        "shape_info": (["position"], [slice(0, size)], [(size,)]),
        "_n_dim": size,
        "_shapes": {"position": (size,)},
        "_coords": {},
    }
    # Older releases have no argument `adaptation`.
    newer = "adaptation" in inspect.signature(nutpie.sample).parameters
    choice = {"adaptation": "low_rank"} if newer else {"low_rank_modified_mass_matrix": True}
    trace = nutpie.sample(
        CompiledPyMCModel(**fields),
        chains=chains,
        draws=draws,
        seed=seed,
        progress_bar=False,
        save_warmup=False,
        **(choice if low_rank else {}),
    )
    divergences = int(trace.sample_stats["diverging"].sum())
    return trace.posterior["position"].values, int(table[:, CALLS].sum()), divergences


def walnutpie_draws(model: Model, chains: int, draws: int, seed: int) -> tuple[np.ndarray, int]:
    """Give walnutpie's draws and evaluations. It runs each chain on a thread of its own."""
    import walnutpie
    from walnutpie._ffi import logp_cfunc_type

    table = _table(model)
    found = walnutpie.walnuts_pyfunc(
        (logp_cfunc_type(_for_walnutpie.address), table.ctypes.data),
        num_params=model.dimension,
        num_chains=chains,
        seed=seed,
        min_sampling_iter=draws,
        max_sampling_iter=draws,
    )
    return np.array(found), int(table[:, CALLS].sum())
