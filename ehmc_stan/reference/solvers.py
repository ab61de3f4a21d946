"""Stan's functions that take a function: sums over slices, and the solvers, by SciPy.

Stan's solvers stop at a tolerance, so their results are not exact. Ours are far more accurate, and
give each result with the relative and the absolute tolerance to which Stan computes it.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ehmc_stan.reference.containers import Array
from ehmc_stan.reference.failures import DomainError, FatalError, NotEvaluatedError
from ehmc_stan.reference.state import State

Function = Callable[..., Any]
Solution = tuple[Any, float, float]

# Stan's loosest default tolerance, which is that of its Runge-Kutta solvers and its root finders.
DEFAULT_TOLERANCE = 1e-6
# Our own tolerance, as a share of Stan's.
STRICTNESS = 1e-3


def _trajectory(
    slope: Function, start: Array, t0: float, times: Array, *tolerances: float
) -> Solution:
    from scipy.integrate import odeint

    def checked(t: float, state: Array) -> Array:
        if (result := slope(np.float64(t), state)).shape != state.shape:
            raise FatalError(f"an ODE has {len(state)} states, but {len(result)} derivatives")
        return np.asarray(result)

    if not (np.isfinite(start).all() and (np.diff(times, prepend=t0) >= 0).all() and times[0] > t0):
        raise DomainError("an ODE needs a finite start, and times that increase from it")
    relative, absolute = tolerances[:2] or (DEFAULT_TOLERANCE,) * 2
    strict = {"rtol": max(relative * STRICTNESS, 1e-12), "atol": absolute * STRICTNESS}
    with warnings.catch_warnings(action="ignore"):
        path, report = odeint(checked, start, [t0, *times], tfirst=True, full_output=True, **strict)
    if "successful" not in report["message"]:
        raise NotEvaluatedError("an ODE could not be solved")
    return path[1:], relative, absolute


def _root(system: Function, guess: Array, *tolerances: float) -> Solution:
    from scipy.optimize import root

    found = root(system, guess * 1.0, tol=DEFAULT_TOLERANCE * STRICTNESS)
    if not found.success:
        raise NotEvaluatedError("an algebraic system could not be solved")
    tolerance = max(tolerances[:2], default=DEFAULT_TOLERANCE)
    return found.x, tolerance, tolerance


def _integral(f: Function, lower: float, upper: float, *rest: Any) -> Solution:
    from scipy.integrate import quad

    def integrand(x: float) -> Any:
        """Stan also passes the distance to the nearer end of a finite interval."""
        gap = min(lower - x, upper - x, key=abs) if np.isfinite(upper - lower) else np.nan
        return f(np.float64(x), np.float64(gap), *rest[:3])

    value, error, *_ = quad(integrand, lower, upper, full_output=True)
    return np.float64(value), max((*rest[3:], DEFAULT_TOLERANCE)), error


def _map_rect(f: Function, shared: Array, *jobs: Array) -> Array:
    if len({len(each) for each in jobs}) > 1:
        raise FatalError("map_rect: the arrays must have one element for each job")
    return np.concatenate([np.empty(0), *(f(shared, *job) for job in zip(*jobs, strict=True))])


def call_with_function(state: State, name: str, f: Function, first: Any, *rest: Any) -> Any:
    """Evaluate the call `name(f, first, ...)`."""
    if name.startswith("reduce_sum"):
        return f(first, 1, len(first), *rest[1:]) if len(first) else np.float64(0)
    if name == "map_rect":
        return _map_rect(f, first, *rest)
    return state.solved(_solve, name, f, first, *rest)


def _solve(name: str, f: Function, first: Any, *rest: Any) -> Solution:
    controls = 3 * name.endswith("_tol")
    if name == "integrate_1d":
        return _integral(f, first, *rest)
    if name.startswith("algebra_solver"):
        return _root(lambda y: f(y, *rest[:3]), first, *rest[3:])
    if name.startswith("solve_"):
        return _root(lambda y: f(y, *rest[controls:]), first, *rest[:controls])
    if name.startswith("integrate_ode"):
        return _trajectory(lambda t, y: f(t, y, *rest[2:5]), first, *rest[:2], *rest[5:])
    if name.startswith("ode_") and "adjoint" not in name:
        own, passed = rest[: 2 + controls], rest[2 + controls :]
        return _trajectory(lambda t, y: f(t, y, *passed), first, *own)
    raise NotEvaluatedError(f"it has no {name}")
