"""The values of expressions, as numbers where the data decide them and else as symbolic scalars."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from ehmc_stan.inference.evidence.tracing import containers
from ehmc_stan.inference.evidence.tracing.containers import (
    elementwise,
    flat,
    is_known,
    reduced,
    whole,
)
from ehmc_stan.inference.evidence.tracing.relevance import (
    DENSITY_SUFFIXES,
    is_fixed,
    is_likelihood,
    observed_symbols,
)
from ehmc_stan.inference.evidence.tracing.scalars import (
    OWN_DENSITY,
    Density,
    Observed,
    Scalar,
    most_observed,
    scalar,
    summands,
)
from ehmc_stan.inference.evidence.tracing.supports import CDFS
from ehmc_stan.language import tree as t
from ehmc_stan.language.traversal import symbols_in
from ehmc_stan.language.types import INT

# The value of an expression over the data and the transformed data, or None if it is unknown.
Data = Callable[[t.Expression], Any]
_CDF_SUFFIXES = ("_cdf", "_lcdf", "_lccdf")
_NO_LIMITS = (-math.inf, math.inf)


def _likelihood() -> Density:
    return Density("(likelihood)", observed=Observed.CONTAINER)


def _rows(values: Sequence[Any]) -> list[tuple[Any, ...]]:
    """Give the arguments of each element of a vectorized call."""
    arrays = np.broadcast_arrays(*(np.asarray(each, object) for each in values))
    return list(zip(*(each.flat for each in arrays), strict=True))


class Expressions(ABC):
    def __init__(self, tree: t.Tree, data: Data) -> None:
        self.values: dict[t.Symbol, Any] = {}
        self._data, self._symbols_in = cache(data), cache(symbols_in)
        self._is_likelihood = cache(is_likelihood)
        self._observed = observed_symbols(tree)
        self._inside_prior = False

    @abstractmethod
    def call(self, function: t.Function, arguments: list[Any]) -> Any:
        """Run one of the program's own functions."""

    def value(self, node: t.Expression) -> Any:
        match node:
            case t.Number():
                return whole(node.text) if isinstance(node.value, complex) else node.value
            case t.Name(name, symbol=symbol):
                found = self._data(node) if symbol and is_fixed(symbol) else None
                found = self.values.get(symbol, found) if symbol else None
                return whole(name) if found is None else found
            case t.Indexed(base, indices):
                return containers.indexed(self.value(base), self.indices(indices))
            case t.Binary():
                return self._chain(node)
            case t.Call():
                return self._call(node)
            case t.Unary("'", operand):
                return getattr(inner := self.value(operand), "T", inner)
            case t.Unary("!", operand):
                return elementwise("!", self.value(operand))
            case t.Unary(sign, operand):
                return elementwise(sign, 0, self.value(operand))
            case t.Conditional(condition, then, otherwise):
                if is_known(test := self.value(condition)):
                    return self.value(then if test else otherwise)
                return whole("?", self.value(then), self.value(otherwise))
            case t.Member(base, number):
                return self.member(self.value(base), number - 1)
            case t.Container(bracket, elements):
                values = list(map(self.value, elements))
                return values if bracket == "(" else containers.stacked(values, node.type.rank)
        return whole("text")

    def member(self, value: Any, place: int) -> Any:
        return value[place] if isinstance(value, list) else whole("member", value, place)

    def limits(self, lower: t.Expression | None, upper: t.Expression | None) -> tuple[Any, Any]:
        return self.value(lower) if lower else -math.inf, self.value(upper) if upper else math.inf

    def indices(self, nodes: Sequence[t.Expression]) -> list[Any]:
        return [self._slice(n) if isinstance(n, t.Range) else self.value(n) for n in nodes]

    def _slice(self, node: t.Range) -> Any:
        ends = [self.value(end) if end else None for end in (node.lower, node.upper)]
        return slice(*ends) if is_known(ends) else whole("slice")

    def _chain(self, node: t.Binary) -> Any:
        """A long sum is a deep tree, so its left side is followed without recursion."""
        chain = [node]
        while isinstance(chain[-1].left, t.Binary):
            chain.append(chain[-1].left)
        value = self.value(chain[-1].left)
        for each in reversed(chain):
            is_logical = each.operator in ("&&", "||") and is_known(value)
            if is_logical and bool(value) == (each.operator == "||"):
                value = int(bool(value))
            else:
                value = self.binary(each, value, self.value(each.right))
        return value

    def binary(self, node: t.Binary, left: Any, right: Any) -> Any:
        operator, on_containers = node.operator, node.left.type.rank and node.right.type.rank
        if operator == "*" and on_containers:
            return containers.product(left, right, node.type)
        if operator == "\\" or (operator == "/" and node.right.type.base == "matrix"):
            return whole(operator, left, right)
        operator = "%/%" if operator == "/" and node.type == INT else operator.lstrip(".")
        observed = Observed.NOTHING
        if not self._inside_prior and (known := is_known(left)) != is_known(right):
            observed = self._observation(operator, node.left if known else node.right)
        return elementwise(operator, left, right, observed=observed)

    def _observation(self, operator: str, operand: t.Expression) -> Observed:
        """Real data are observations where they are added, and counts where they multiply."""
        if operator in ("+", "-"):
            levels = (self._observed.get(each) for each in self._symbols_in(operand))
            return max(filter(None, levels), default=Observed.NOTHING)
        match operator, operand:
            case "*", t.Indexed(t.Name(symbol=t.Symbol(block=t.DATA))) if operand.type == INT:
                return Observed.CONTAINER
        return Observed.NOTHING

    def _call(self, node: t.Call) -> Any:
        if node.name.endswith(DENSITY_SUFFIXES):
            return self.density(node)
        values = list(map(self.value, node.arguments))
        if node.function:
            return self.call(node.function, values)
        if node.name.endswith(_CDF_SUFFIXES):
            each = [scalar(node.name, *row) for row in _rows(values)]
            for call in each:
                call.cdf = call
            is_sum = len(each) == 1 or not node.name.endswith("_cdf")
            return reduced("sum" if is_sum else "prod", each)
        match node.name, node.arguments:
            case "reduce_sum" | "reduce_sum_static", (t.Name(function=t.Function() as part), *_):
                size = len(values[1]) if np.ndim(values[1]) else whole("size")
                return self.call(part, [values[1], 1, size, *values[3:]])
            case "map_rect", _:
                return _likelihood()
        types = [each.type for each in node.arguments]
        result = containers.built_in(node.name, values, types, node.type)
        if result is None and all(map(is_fixed, self._symbols_in(node))):
            result = self._data(node)
        return whole(node.name, *values) if result is None else result

    def density(self, node: t.Call, limits: tuple[Any, Any] | None = None) -> Any:
        """Give a density as a sum, with a term for each element of its variate."""
        if self._is_likelihood(node):
            return _likelihood()
        variate, *arguments = map(self.value, node.arguments)
        if is_known(variate):
            return _likelihood()
        if node.function:
            return self._own_density(node.function, variate, arguments, limits)
        name = node.name.rpartition("_")[0]
        if name not in CDFS:
            arguments = [whole(name, *arguments)]
        terms = [
            Density(f"{name}_lpdf", row, most_observed(row[:1]), variates=row[:1])
            for row in _rows([variate, *arguments])
            if isinstance(row[0], Scalar)
        ]
        if isinstance(variate, Scalar) and node.arguments[0].type.rank:
            return whole(name, terms)
        for term in terms:
            term.limits = limits or _NO_LIMITS
        return reduced("sum", terms)

    def _own_density(
        self, function: t.Function, variate: Any, arguments: list[Any], limits: Any
    ) -> Any:
        """One that adds up Stan's own densities is seen through. Any other is taken whole."""
        variates = tuple(flat(variate))
        if most_observed(variates):
            return _likelihood()
        outer, self._inside_prior = self._inside_prior, True
        result = self.call(function, [variate, *arguments])
        self._inside_prior = outer
        if not limits and any(isinstance(term.value, Density) for term in summands(result)):
            return result
        return Density(OWN_DENSITY, (result,), variates=variates, limits=limits or _NO_LIMITS)
