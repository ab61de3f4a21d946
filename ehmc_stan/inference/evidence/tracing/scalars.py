"""Symbolic scalars, and their values at one arbitrary point of the parameters.

An operation that has no formula here is opaque. Its value is a hash of its arguments' values, so
that an expression is still equal to itself wherever the program repeats it.
"""

import enum
import itertools
import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ehmc_stan.inference.evidence.tracing.supports import CDFS, cdf
from ehmc_stan.language.tree import Statement
from ehmc_stan.reference.distributions import DENSITIES
from ehmc_stan.reference.failures import EvaluationError

# The operations that are not Stan's. A `WHOLE` stands for a container of unknown size, or for an
# element at an unknown place. An `EITHER` is an old value, or the new one that a branch assigns.
WHOLE, EITHER, OWN_DENSITY = "(whole)", "(either)", "(own density)"


class Observed(enum.IntEnum):
    """Which data a scalar is compared with, as a residual is."""

    NOTHING, SCALAR, CONTAINER = range(3)


@dataclass(eq=False, slots=True)
class Scalar:
    """`arguments` are numbers and earlier scalars. `site` is the statement that computed it.

    `density` is one that it is made of, a prior if any is, and `cdf` likewise.
    """

    operation: str
    arguments: tuple[Any, ...] = ()
    observed: Observed = Observed.NOTHING
    site: Statement | None = None
    density: "Density | None" = None
    cdf: "Scalar | None" = None
    serial: int = field(default_factory=itertools.count().__next__)


@dataclass(eq=False, slots=True)
class Element(Scalar):
    """One number of a parameter. `start` is its value at the arbitrary point."""

    lower: Any = -math.inf
    upper: Any = math.inf
    start: float = 0.0


@dataclass(eq=False, slots=True)
class Density(Scalar):
    """A log density of `variates`, truncated to `limits`. That of data has no variates."""

    variates: tuple[Any, ...] = ()
    limits: tuple[Any, Any] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        self.density = self

    @property
    def distribution(self) -> str:
        return self.operation.removesuffix("_lpdf")


def _log_density(name: str, *arguments: Any) -> Any:
    try:
        return DENSITIES[name](arguments, None)
    except EvaluationError:
        return np.nan


def _distribution_functions(name: str) -> dict[str, Callable[..., Any]]:
    return {
        f"{name}_lpdf": partial(_log_density, name),
        f"{name}_cdf": partial(cdf, name),
        f"{name}_lcdf": lambda *arguments: np.log(cdf(name, *arguments)),
        f"{name}_lccdf": lambda *arguments: np.log1p(-cdf(name, *arguments)),
    }


_IN_NUMPY = (
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "square", "abs", "fabs"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "atanh"),
    *("floor", "ceil", "fmin", "fmax", "hypot"),
)
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _IN_NUMPY},
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "%": np.fmod},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "!=": np.not_equal, "&&": np.logical_and, "||": np.logical_or},
    **{"^": np.float_power, "pow": np.float_power, "!": np.logical_not},
    **{"lgamma": special.gammaln, "tgamma": special.gamma, "lbeta": special.betaln},
    **{"logit": special.logit, "inv_logit": special.expit, "log_inv_logit": special.log_expit},
    **{"Phi": special.ndtr, "inv_Phi": special.ndtri, "erf": special.erf, "erfc": special.erfc},
    **{"is_nan": np.isnan, "is_inf": np.isinf, "lmultiply": special.xlogy},
    "%/%": lambda a, b: np.trunc(np.divide(a, b)).astype(int),
    "inv": lambda x: np.divide(1, x),
    "inv_sqrt": lambda x: np.float_power(x, -0.5),
    "inv_square": lambda x: np.float_power(x, -2),
    "log1m": lambda x: np.log1p(-x),
    "log1p_exp": lambda x: np.logaddexp(0, x),
    "log1m_exp": lambda x: np.log(-np.expm1(x)),
    "log1m_inv_logit": lambda x: special.log_expit(-x),
    "log_diff_exp": lambda a, b: a + np.log(-np.expm1(b - a)),
}
FORMULAS: dict[str, Callable[..., Any]] = {
    **ELEMENTWISE,
    **{key: formula for name in CDFS for key, formula in _distribution_functions(name).items()},
    "sum": lambda *terms: sum(terms),
    "log_sum_exp": lambda *terms: np.logaddexp.reduce(terms),
    OWN_DENSITY: lambda value: value,
}


def most_observed(values: Iterable[Any]) -> Observed:
    return max((v.observed for v in values if isinstance(v, Scalar)), default=Observed.NOTHING)


def scalar(operation: str, *arguments: Any) -> Scalar:
    result = Scalar(operation, arguments)
    for each in arguments:
        if isinstance(each, Scalar):
            result.observed, result.cdf = (
                max(result.observed, each.observed),
                result.cdf or each.cdf,
            )
            if each.density and (not result.density or result.density.observed):
                result.density = each.density
    return result


def below(roots: Iterable[Any], stop: type | tuple[()] = ()) -> Iterator[Scalar]:
    """Yield each scalar that the roots are made of, once. Those of the kind `stop` are leaves."""
    pending, seen = list(roots), set()
    while pending:
        if isinstance(node := pending.pop(), Scalar) and node not in seen:
            seen.add(node)
            yield node
            pending += () if isinstance(node, stop) else node.arguments


def elements_in(roots: Iterable[Any]) -> list[Element]:
    return [node for node in below(roots) if isinstance(node, Element)]


class Term(NamedTuple):
    """A summand of the target. `value` is a number or a scalar."""

    weight: float
    value: Any
    site: Statement | None


def summands(total: Any, site: Statement | None = None) -> Iterator[Term]:
    """Take a sum apart, in the program's order."""
    pending = [Term(1.0, total, site)]
    while pending:
        weight, value, site = pending.pop()
        site = getattr(value, "site", None) or site
        if (parts := _weighted_parts(value)) is None:
            yield Term(weight, value, site)
        else:
            pending += [Term(weight * factor, part, site) for factor, part in parts[::-1] if factor]


def _weighted_parts(value: Any) -> list[tuple[float, Any]] | None:
    if type(value) is not Scalar:
        return None
    match value.operation, value.arguments:
        case "*", parts if value.observed > most_observed(parts):
            return None
        case "+" | "sum", parts:
            return [(1, part) for part in parts]
        case "-", (left, right):
            return [(1, left), (-1, right)]
        case ("*", (number, part)) if not isinstance(number, Scalar):
            return [(number, part)]
        case ("*" | "/", (part, number)) if not isinstance(number, Scalar):
            return [(number if value.operation == "*" else np.divide(1, number), part)]
    return [(1, value.arguments[1])] if value.operation == EITHER else None


class Point:
    """The values of scalars where each element of a parameter is at its `start`."""

    def __init__(self) -> None:
        self._values: dict[Scalar, Any] = {}

    def value(self, root: Any) -> Any:
        pending, values = [root] if isinstance(root, Scalar) else [], self._values
        while pending:
            if (node := pending.pop()) in values:
                continue
            if missing := [a for a in node.arguments if isinstance(a, Scalar) and a not in values]:
                pending += [node, *missing]
                continue
            arguments = [np.float64(values.get(each, each)) for each in node.arguments]
            if isinstance(node, Element):
                values[node] = node.start
            elif node.operation in FORMULAS:
                values[node] = FORMULAS[node.operation](*arguments)
            else:
                hashed = zlib.crc32(node.operation.encode() + np.array(arguments).tobytes())
                values[node] = 0.5 + hashed / 2**32
        return np.float64(values.get(root, root))

    def function(self, root: Any, moving: Iterable[Element]) -> Callable[[Mapping[Any, Any]], Any]:
        """Give a scalar as a function of some elements. It is NaN through an opaque operation."""
        changed: set[Scalar] = set(moving)
        order = []
        for node in sorted(below([root]), key=lambda node: node.serial):
            if not changed.isdisjoint(node.arguments):
                changed.add(node)
                order.append(node)
        fixed = {a: self.value(a) for node in order for a in node.arguments if a not in changed}
        if not all(node.operation in FORMULAS for node in order):
            return lambda _: np.nan

        def evaluate(moved: Mapping[Any, Any]) -> Any:
            values = {**fixed, **moved}
            for node in order:
                values[node] = FORMULAS[node.operation](*map(values.__getitem__, node.arguments))
            return values[root] if root in values else self.value(root)

        return evaluate
