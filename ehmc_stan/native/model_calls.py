"""Calls into a model's C interface, by address, so that compiled code can be cached."""

import math
from typing import Any

from llvmlite import ir
from numba import types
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


def _call(
    _context: Any, function: Any, handle: Any, first: Any, second: Any, third: Any
) -> tuple[Any, Any]:
    """Call `int function(handle, true, true, first, second, third, NULL)`, all given as addresses.

    That is the form of both `bs_log_density_gradient` and `bs_param_constrain`.
    """

    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        form = ir.FunctionType(ir.IntType(32), [pointer, flag, flag, *[pointer] * 4])
        model, *rest = (builder.inttoptr(address, pointer) for address in arguments[1:])
        callee = builder.inttoptr(arguments[0], form.as_pointer())
        return builder.call(callee, [model, flag(1), flag(1), *rest, pointer(None)])

    return types.int32(*[types.int64] * 5), generate


def _call_fast(
    _context: Any, function: Any, handle: Any, position: Any, density: Any, gradient: Any
) -> tuple[Any, Any]:
    """Call `int function(handle, position, density, gradient)`, the form of `stanli_grad`."""

    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        form = ir.FunctionType(ir.IntType(32), [pointer] * 4)
        callee = builder.inttoptr(arguments[0], form.as_pointer())
        return builder.call(callee, [builder.inttoptr(each, pointer) for each in arguments[1:]])

    return types.int32(*[types.int64] * 5), generate


call: Any = intrinsic(_call)
call_fast: Any = intrinsic(_call_fast)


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
    density = score + 8 * dimension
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
