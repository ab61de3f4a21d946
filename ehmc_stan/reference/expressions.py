"""Translating Stan's expressions into Python's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ehmc_stan.language import signatures
from ehmc_stan.language import tree as t
from ehmc_stan.language.autodiff import ALWAYS, autodiff_sources, may_drop_constants
from ehmc_stan.language.printing import show
from ehmc_stan.language.scopes import is_single, normalized_name
from ehmc_stan.language.types import FUNCTION, INT, Type

_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_LOGICAL = {"&&": "and", "||": "or"}
_ARITHMETIC = {"+": "+", "-": "-", "*": "*", ".*": "*", "/": "/", "./": "/"}


def variable(name: str) -> str:
    return f"v_{name}"


class ExpressionTranslator:
    """Writes Python for the namespace of an `Evaluator`, and adds the objects that it names.

    `link` gives the Python function for a call of one of Stan's own. `function` is the one whose
    body is being translated.
    """

    def __init__(self, namespace: dict[str, Any], link: Callable[[t.Call], Any]) -> None:
        self.namespace, self.link = namespace, link
        self.function: t.Function | None = None
        self.function_names: dict[t.Function, str] = {}

    def constant(self, value: Any) -> str:
        name = f"c{len(self.namespace)}"
        self.namespace[name] = value
        return name

    def function_name(self, function: t.Function) -> str:
        return self.function_names.setdefault(function, f"f{len(self.function_names)}")

    def promoted(self, node: t.Expression, wanted: Type) -> str:
        code = self.value(node)
        if wanted.members or wanted.scalar == node.type.scalar:
            return code
        return f"as_{wanted.scalar}({code})"

    def condition(self, node: t.Expression) -> str:
        """Give code whose truth is that of an expression."""
        match node:
            case t.Binary(sign, left, right) if sign in _COMPARISONS:
                return f"({self.value(left)} {sign} {self.value(right)})"
            case t.Binary(sign, left, right) if sign in _LOGICAL:
                return f"({self.condition(left)} {_LOGICAL[sign]} {self.condition(right)})"
            case t.Unary("!", operand):
                return f"(not {self.condition(operand)})"
        return self.value(node)

    def value(self, node: t.Expression) -> str:
        match node:
            case t.Name(name):
                return variable(name)
            case t.Number():
                number = node.value
                return (
                    str(number) if isinstance(number, int) else self.constant(np.array(number)[()])
                )
            case t.Indexed(base, indices):
                if len(indices) <= 2 and all(map(is_single, indices)):
                    return self.elements(base, indices)
                return f"indexed({label(base)}, {self.listed((base, *indices))})"
            case t.Binary(sign) | t.Unary(sign) if sign in (*_COMPARISONS, *_LOGICAL, "!"):
                return f"(1 if {self.condition(node)} else 0)"
            case t.Binary():
                return self.arithmetic(node)
            case t.Unary(sign, operand):
                code = self.value(operand)
                return f"{code}.T" if sign == "'" else f"({sign}{code})"
            case t.Call():
                return self.call(node)
            case t.Conditional(condition, then, otherwise):
                first, second = (self.promoted(each, node.type) for each in (then, otherwise))
                return f"({first} if {self.condition(condition)} else {second})"
            case t.Range(lower, upper):
                ends = (self.value(end) if end else "None" for end in (lower, upper))
                return f"Slice({', '.join(ends)})"
            case t.Container("(", elements):
                return f"[{self.listed(elements)}]"
            case t.Container(bracket, elements):
                return f"(stacked({self.listed(elements)}){' * 1.0' * (bracket == '[')})"
            case t.Member(base, number):
                return f"{self.value(base)}[{number - 1}]"
            case t.String(text):
                return repr(text)
        raise TypeError(node)

    def listed(self, nodes: tuple[t.Expression, ...]) -> str:
        return ", ".join(map(self.value, nodes))

    def elements(self, base: t.Expression, indices: tuple[t.Expression, ...]) -> str:
        code = self.value(base)
        for index in indices:
            code = f"element({label(base)}, {code}, {self.value(index)})"
        return code

    def arithmetic(self, node: t.Binary) -> str:
        """Use Python's own operator wherever it needs no check."""
        left, right = node.left, node.right
        name = signatures.operator_function(node.operator, right.type)
        is_plain = left.type.is_scalar or right.type.is_scalar
        if node.operator not in _ARITHMETIC or not is_plain or (node.type == INT and "div" in name):
            return self.call(as_call(name, node, left, right))
        return self.python_operation(node)

    def python_operation(self, node: t.Binary) -> str:
        left, right = node.left, node.right
        # Python's parser limits the depth of brackets, and a long sum needs none.
        code = self.value(left)
        is_sum = isinstance(left, t.Binary) and {left.operator, node.operator} <= {"+", "-"}
        code = code[1:-1] if is_sum and code[0] == "(" else code
        return f"({code} {_ARITHMETIC[node.operator]} {self.value(right)})"

    def call(self, node: t.Call) -> str:
        given, function = node.arguments, node.function
        if function:
            wanted = (argument.type for argument in function.arguments)
            parts = [*self.context(function, node.name, given), *map(self.promoted, given, wanted)]
            return f"{self.function_name(function)}({', '.join(parts)})"
        if node.name == "target":
            return "state.target"
        if given and given[0].type == FUNCTION:
            return self.call_with_function(node)
        parts = list(map(self.value, given))
        if signatures.DENSITY_SUFFIX.search(node.name):
            drops = normalized_name(node.name) != node.name
            parts.insert(
                0, f"{self.autodiff_flags(given)} if propto else None" if drops else "None"
            )
        return f"{self.constant(self.linked(node))}({', '.join(parts)})"

    def linked(self, node: t.Call) -> Any:
        return self.link(node)

    def call_with_function(self, node: t.Call) -> str:
        passed, *rest = node.arguments
        assert isinstance(passed, t.Name) and passed.function
        # Only `reduce_sum` takes a density. It passes the slice, its two ends and then the rest.
        inner = (rest[0], rest[1], *rest[1:]) if may_drop_constants(passed.function) else ()
        parts = [self.function_name(passed.function)]
        parts += self.context(passed.function, passed.name, inner)
        callback = f"partial({', '.join(parts)})" if parts[1:] else parts[0]
        return f"call_with_function(state, {node.name!r}, {callback}, {self.listed(tuple(rest))})"

    def context(
        self, function: t.Function, name: str, given: tuple[t.Expression, ...]
    ) -> list[str]:
        if not may_drop_constants(function):
            return []
        keeps_constants = name.endswith(("_lpdf", "_lpmf"))
        return ["False" if keeps_constants else "propto", self.autodiff_flags(given)]

    def autodiff_flags(self, given: tuple[t.Expression, ...]) -> str:
        def flag(node: t.Expression) -> str:
            sources = autodiff_sources(node, self.function)
            tests = " or ".join(f"autodiff[{place}]" for place in sources)
            return "True" if ALWAYS in sources else tests or "False"

        return f"({''.join(f'{flag(each)}, ' for each in given)})"


def label(node: t.Expression) -> str:
    """Give the Python string by which a message names a container."""
    return repr(node.name if isinstance(node, t.Name) else show(node))


def as_call(name: str, node: t.Expression, *arguments: t.Expression) -> t.Call:
    call = t.Call(name, arguments, line=node.line)
    call.type = node.type
    return call
