"""Choosing the Python function for a call of one of Stan's own."""

import re
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ehmc_stan.language import tree as t
from ehmc_stan.language.printing import show
from ehmc_stan.language.scopes import normalized_name
from ehmc_stan.language.signatures import DENSITY_SUFFIX
from ehmc_stan.language.types import INT, Type
from ehmc_stan.reference.containers import check_equal_sizes
from ehmc_stan.reference.distributions import DENSITIES
from ehmc_stan.reference.failures import NotEvaluatedError
from ehmc_stan.reference.functions import ELEMENTWISE, find_function
from ehmc_stan.reference.state import State

Function = Callable[..., Any]

_PROBABILITY = re.compile(r"_(lu?p[dm]f|lc?cdf|cdf|rng)$")
# The distributions whose arguments are not all taken element by element.
_MULTIVARIATE = re.compile(
    r"multi|categorical|dirichlet|ordered_|wishart|lkj|_glm|gaussian_dlm|hmm|laplace"
)
_ROUNDING = ("ceil", "floor", "trunc")


class Library(Protocol):
    """Stan's own functions, for those that this evaluator does not define."""

    def function(self, name: str, given: tuple[Type, ...], result: Type) -> Function:
        """Give a function of values. One that ends in `_rng` takes a generator first."""

    def generator(self, seed: int) -> object: ...


def link(call: t.Call, state: State, library: Library | None) -> Function:
    """Give the function of a call. That of a density first takes its autodiff flags, or None."""
    name, given = normalized_name(call.name), tuple(each.type for each in call.arguments)

    def from_library() -> Function:
        return library.function(name, given, call.type) if library else _missing(name)

    if DENSITY_SUFFIX.search(name):
        own = DENSITIES.get(name[:-5])
        if own:
            return _with_sizes_checked(call, lambda flags, *values: own(values, flags), 1)
        return _with_sizes_checked(call, _with_unknown_constant(call, from_library(), state), 1)
    if name.endswith("_rng"):
        draw = from_library()
        return _with_sizes_checked(call, lambda *values: draw(state.generator, *values))
    function = find_function(name, given) or from_library()
    if name in _ROUNDING and given[0].scalar == INT:
        return lambda whole: whole * np.float64(1)
    return _with_sizes_checked(call, function)


def _missing(name: str) -> Function:
    def fail(*_: Any) -> Any:
        raise NotEvaluatedError(f"it has no {name}")

    return fail


def _with_unknown_constant(call: t.Call, whole: Function, state: State) -> Function:
    """Keep every term of a density whose terms we do not know, and note that Stan drops some."""

    def density(flags: tuple[bool, ...] | None, *values: Any) -> Any:
        value = whole(*values)
        if flags is None:
            return value
        if not any(flags):
            return 0.0
        fixed = (np.asarray(v).tobytes() for v, flag in zip(values, flags, strict=True) if not flag)
        state.kept_constants.append(hash((call, np.size(values[0]), *fixed)))
        return value

    return density


def _with_sizes_checked(call: t.Call, function: Function, skipped: int = 0) -> Function:
    name = normalized_name(call.name)
    is_univariate = _PROBABILITY.search(name) and not _MULTIVARIATE.search(name)
    places = [n for n, each in enumerate(call.arguments) if each.type.rank]
    if len(places) < 2 or not (is_univariate or name in ELEMENTWISE or name == "elt_divide"):
        return function
    names = [show(call.arguments[n]) for n in places]

    def checked(*values: Any) -> Any:
        check_equal_sizes(name, names, *[values[n + skipped] for n in places])
        return function(*values)

    return checked
