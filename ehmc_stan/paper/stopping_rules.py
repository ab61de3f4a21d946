"""A stopping rule in the form that the compiled excursions take."""

from functools import lru_cache
from typing import Any

import numba
from numba import types

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.settings import StoppingRule
from ehmc_stan.paper.adapt_param import GO_ON, RULE_RAISED, STANDARD_U_TURN, TURNED, U_TURN

BUILT_IN = {"u_turn": U_TURN, "standard_u_turn": STANDARD_U_TURN}

_ARRAY, _POINTER = types.float64[::1], types.CPointer(types.float64)
# The C signature that `model_calls.call` calls, with the dimension in place of the model handle.
_FORM = types.int32(types.intp, types.int32, types.int32, *[_POINTER] * 3, types.voidptr)


def portable(rule: str | StoppingRule) -> Any:
    """Give a rule as workers take it: a built-in's code, or a compiled function.

    Numba pickles a compiled function by value, so a lambda reaches workers too.
    """
    if isinstance(rule, str):
        return BUILT_IN[rule]
    try:
        function = numba.njit(boundscheck=True, error_model="numpy")(getattr(rule, "py_func", rule))
        function.compile((_ARRAY, _ARRAY, _ARRAY, types.float64))
        returned = function.nopython_signatures[0].return_type
    except Exception as error:
        raise EhmcError(
            "Numba cannot compile the stopping rule. It must be a plain function of (start, "
            f"position, velocity, time) that uses only NumPy and math. Numba says: {error}"
        ) from None
    if not isinstance(returned, types.Boolean):
        raise EhmcError(f"The stopping rule must return True or False, not {returned}.")
    as_callback(function)
    return function


@lru_cache(maxsize=8)
def as_callback(function: Any) -> Any:
    """Wrap a compiled rule in a C function, whose `address` is valid while it is held."""

    def callback(
        dimension: int, _a: int, _b: int, start: Any, position: Any, velocity: Any, _c: Any
    ) -> int:
        try:
            stop = function(
                numba.carray(start, dimension).copy(),
                numba.carray(position, dimension).copy(),
                numba.carray(velocity, dimension).copy(),
                velocity[dimension],
            )
        except Exception:
            return RULE_RAISED
        return TURNED if stop else GO_ON

    return numba.cfunc(_FORM)(callback)
