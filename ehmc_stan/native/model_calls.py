"""Calls into a model's C interface, by address, so that compiled code can be cached."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import voidptr_t
from numba.extending import intrinsic

from ehmc_stan.native.control import (
    DONE,
    EVALUATIONS,
    FAST_GRADIENT,
    FAST_HANDLE,
    GRADIENT,
    HANDLE,
    STOP,
)
from ehmc_stan.native.jit import Indices, Matrix, Vector, compiled, inner


def _caller(flagged: bool) -> Any:
    """Make an intrinsic that calls a C function with a handle and three arrays, all as addresses.

    Plain, it calls `int function(handle, first, second, third)`, the form of `stanli_grad`.
    Flagged, it calls `int function(handle, true, true, first, second, third, NULL)`, the form of
    both `bs_log_density_gradient` and `bs_param_constrain`.
    """

    def generate(target: Any, builder: Any, _signature: Any, addresses: Any) -> Any:
        integer = target.get_value_type(types.intc)
        function, handle, *arrays = (builder.inttoptr(each, voidptr_t) for each in addresses)
        rest = [integer(1), integer(1), *arrays, voidptr_t(None)] if flagged else arrays
        form = ir.FunctionType(integer, [each.type for each in (handle, *rest)])
        return builder.call(builder.bitcast(function, form.as_pointer()), [handle, *rest])

    def call(
        _context: Any, function: Any, handle: Any, first: Any, second: Any, third: Any
    ) -> tuple[Any, Any]:
        addresses = function, handle, first, second, third
        return types.intc(*(types.int64 for _ in addresses)), generate

    return intrinsic(call)


call, call_fast = _caller(flagged=True), _caller(flagged=False)


@inner
def evaluate(control: Indices, position: Vector, gradient: Vector, dimension: int) -> float:
    """Give the log density and fill in its gradient. Every kind of failure gives −∞.

    This is the one place where the sampler evaluates the model, and counts that. `gradient` has a
    spare last element, to which Stan writes the log density. Once a task is told to stop, every
    evaluation fails, which ends its trajectory at once.
    """
    if control[STOP]:
        return -math.inf
    control[EVALUATIONS] += 1
    theta, score = position.ctypes.data, gradient.ctypes.data
    density = score + gradient.itemsize * dimension
    if control[FAST_HANDLE]:
        failed = call_fast(control[FAST_GRADIENT], control[FAST_HANDLE], theta, density, score)
    else:
        failed = call(control[GRADIENT], control[HANDLE], theta, density, score)
    if failed:
        return -math.inf
    finite = True
    for i in range(dimension + 1):
        finite &= abs(gradient[i]) < math.inf
    return gradient[dimension] if finite else -math.inf


@compiled
def evaluate_rows(control: Indices, positions: Matrix, out: Matrix) -> None:
    """Fill each row of `out` with the gradient at a position, followed by the log density."""
    dimension = positions.shape[1]
    for row in range(len(positions)):
        out[row, dimension] = evaluate(control, positions[row], out[row], dimension)
        control[DONE] += 1
