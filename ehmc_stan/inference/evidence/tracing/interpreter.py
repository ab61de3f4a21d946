"""The statements of a program, run on its data with a symbol for each element of a parameter."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ehmc_stan.inference.evidence.tracing import containers, parameters
from ehmc_stan.inference.evidence.tracing.containers import elementwise, flat, is_known, whole
from ehmc_stan.inference.evidence.tracing.expressions import Data, Expressions
from ehmc_stan.inference.evidence.tracing.parameters import Part
from ehmc_stan.inference.evidence.tracing.relevance import irrelevant_statements
from ehmc_stan.inference.evidence.tracing.scalars import (
    EITHER,
    Point,
    Scalar,
    Term,
    scalar,
    summands,
)
from ehmc_stan.language import tree as t

# The passes of loops and the calls of one top-level statement, which take a second or two. After
# them a loop makes only its first passes, and then one with an unknown index.
STEPS, FIRST_PASSES = 20_000, 3
# Calls nest no deeper than this, which is far from Python's own limit.
DEEPEST_CALL = 20


class Trace(NamedTuple):
    parts: list[Part]
    terms: list[Term]
    point: Point


def trace(tree: t.Tree, data: Data) -> Trace:
    """Give a program's parameters, and the terms of its target apart from plain likelihoods."""
    tracer = _Tracer(tree, data)
    for declaration in tree.declarations(t.PARAMETERS):
        tracer.values[declaration.symbol] = tracer.parameter(declaration.name, declaration.declared)
    for statement in tree.statements(t.TRANSFORMED, t.MODEL):
        tracer.steps = STEPS
        tracer.run(statement)
    return Trace(tracer.parts, tracer.terms, tracer.point)


class _Tracer(Expressions):
    """Where a condition is unknown, both branches run, and no jump out of them is taken."""

    def __init__(self, tree: t.Tree, data: Data) -> None:
        super().__init__(tree, data)
        self.parts: list[Part] = []
        self.terms: list[Term] = []
        self.point = Point()
        self._skipped = irrelevant_statements(tree.statements(t.TRANSFORMED, t.MODEL))
        self.steps, self._uncertain = STEPS, False
        self._results: list[list[Any]] = []

    def _shape(self, declared: t.DeclaredType) -> tuple[int, ...] | None:
        sizes = [self.value(size) for size in declared.shape]
        return tuple(max(int(size), 0) for size in sizes) if is_known(sizes) else None

    def parameter(self, name: str, declared: t.DeclaredType) -> Any:
        """A parameter of unknown size has one element, which stands for all."""
        shape = self._shape(declared)
        if declared.members and shape is not None:
            return self._tuples(shape, lambda: [self.parameter(name, m) for m in declared.members])
        if declared.is_structured and shape is not None:
            value, parts = parameters.structured(self.point, name, declared.word, shape)
        else:
            lower, upper = self.limits(declared.lower, declared.upper)
            if shape is None:
                lower, upper = (
                    scalar("bound", *flat(b)) if np.ndim(b) else b for b in (lower, upper)
                )
            value, parts = parameters.bounded(self.point, name, shape or (), lower, upper)
        self.parts += parts
        return whole(name, value) if shape is None else value

    def _tuples(self, shape: tuple[int, ...], make: Any) -> Any:
        value = np.empty(shape, object)
        for index in np.ndindex(shape):
            value[index] = make()
        return value[()]

    def _blank(self, declared: t.DeclaredType) -> Any:
        if (shape := self._shape(declared)) is None:
            return whole("blank")
        if declared.members:
            return self._tuples(shape, lambda: [self._blank(each) for each in declared.members])
        return np.full(shape, math.nan, object)[()]

    def call(self, function: t.Function, arguments: list[Any]) -> Any:
        self.steps -= 1
        depth = len(self._results)
        if not function.body or depth >= (DEEPEST_CALL if self.steps > 0 else FIRST_PASSES):
            return whole(function.name, *arguments)
        outer, uncertain = self.values, self._uncertain
        self.values = {a.symbol: v for a, v in zip(function.arguments, arguments, strict=True)}
        self._results.append([])
        self._uncertain = False
        self.run(function.body)
        self.values, self._uncertain, results = outer, uncertain, self._results.pop()
        # A return of a constant under an unknown condition guards the support.
        results = [each for each in results if not is_known(each)] or results
        return results[0] if len(results) == 1 else whole(function.name, *results)

    def _computed(self, value: Any, site: t.Statement) -> Any:
        if isinstance(value, Scalar) and value.arguments and not value.site:
            value.site = site
        return value

    def run(self, node: t.Statement) -> str | None:
        """Run a statement. Give "break", "continue" or "return" if it ends with one."""
        if node in self._skipped:
            return None
        match node:
            case t.Declare(declared, _, value):
                blank = self._blank(declared)
                given = self._computed(self.value(value), node) if value else blank
                self.values[node.symbol] = containers.stored(blank, given)
            case t.Assign(target, operator, value):
                new = self.value(value)
                if operator:
                    operation = t.Binary(operator, target, value)
                    operation.type = target.type
                    new = self.binary(operation, self.value(target), new)
                elif self._uncertain and target.type.is_scalar:
                    new = self._either(self.value(target), new)
                self._assign(target, self._computed(new, node))
            case t.Increment(_, value):
                self.terms += summands(containers.reduced("sum", self.value(value)), node)
            case t.Tilde(truncation=cut):
                limits = self.limits(cut.lower, cut.upper) if cut else None
                self.terms += summands(self.density(node.density, limits), node)
            case t.CallStatement(call) if call.function:
                self.value(call)
            case t.Block(statements):
                return next(filter(None, map(self.run, statements)), None)
            case t.If(condition, then, otherwise):
                return self._branch(self.value(condition), then, otherwise)
            case t.For() | t.ForEach() | t.While():
                return self._loop(node)
            case t.Return(value):
                self._results[-1].append(self._computed(self.value(value), node) if value else 0)
                return "return"
            case t.Jump(word):
                return word
        return None

    def _either(self, old: Any, new: Any) -> Any:
        is_blank = isinstance(old, float) and math.isnan(old)
        return new if is_blank else scalar(EITHER, old, new)

    def _assign(self, target: t.Expression, value: Any) -> None:
        match target:
            case t.Name(symbol=t.Symbol() as symbol):
                self.values[symbol] = containers.stored(self.values.get(symbol), value)
            case t.Indexed(base, indices):
                old = self.value(base)
                new = containers.with_elements(old, self.indices(indices), value)
                if new is not old or not isinstance(base, t.Name):
                    self._assign(base, new)
            case t.Member(base, number):
                members = [self.member(self.value(base), k) for k in range(len(base.type.members))]
                members[number - 1] = value
                self._assign(base, members)
            case t.Container(_, targets):
                for place, each in enumerate(targets):
                    self._assign(each, self.member(value, place))

    @contextmanager
    def _perhaps(self) -> Iterator[None]:
        outer, self._uncertain = self._uncertain, True
        yield
        self._uncertain = outer

    def _branch(self, condition: Any, *branches: t.Statement | None) -> str | None:
        if is_known(condition):
            taken = branches[0 if condition else 1]
            return self.run(taken) if taken else None
        with self._perhaps():
            first, second = (self.run(each) if each else None for each in branches)
        return first if first == second else None

    def _passes(self, node: t.For | t.ForEach | t.While) -> tuple[Iterable[Any] | None, Any]:
        """Give the loop variable's values if they are known, and a thing that stands for any."""
        if isinstance(node, t.While):
            return iter(lambda: elementwise("!", self.value(node.condition)), 1), []
        if isinstance(node, t.For):
            lower, upper = self.value(node.lower), self.value(node.upper)
            return range(int(lower), int(upper) + 1) if is_known([lower, upper]) else None, []
        values = self.value(node.container)
        if not isinstance(values, np.ndarray):
            return None, values
        return values if node.container.type.array_rank else values.ravel("F"), values

    def _loop(self, node: t.For | t.ForEach | t.While) -> str | None:
        passes, source = self._passes(node)
        for done, value in enumerate(() if passes is None else passes):
            self.steps -= 1
            if self.steps < 0 and done >= FIRST_PASSES:
                break
            if not isinstance(node, t.While):
                self.values[node.symbol] = value
            elif not is_known(value):
                break
            if (jump := self.run(node.body)) in ("break", "return"):
                return None if jump == "break" else jump
        else:
            if passes is not None:
                return None
        if not isinstance(node, t.While):
            self.values[node.symbol] = whole(node.name, source)
        with self._perhaps():
            self.run(node.body)
        return None
