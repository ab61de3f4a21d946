"""Evaluating simple sizes and bounds, such as `N` or `2 * K - 1`, without Stan.

Stan can evaluate an expression only by compiling a program for it, as `embedded.evaluate_sizes`
does. Nearly all declarations use just sums and products, which Python's parser reads alike.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.USub: operator.neg,
}


def evaluate(expression: str, values: Mapping[str, Any]) -> int | float | None:
    """Evaluate `+`, `-` and `*` over literals and known scalars. Give None for anything else."""
    try:
        if expression in values:
            return _scalar(values[expression])
        if expression.isdigit():
            return int(expression)
        return _evaluate(ast.parse(expression, mode="eval").body, values)
    except (SyntaxError, ValueError, LookupError, RecursionError):
        return None


def _scalar(value: Any) -> int | float:
    if not isinstance(value, np.ndarray) or value.ndim or value.dtype.kind == "c":
        raise LookupError
    number: int | float = value.item()
    return number


def _evaluate(node: ast.expr, values: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant(value) if type(value) in (int, float):
            return value
        case ast.Name(name):
            return _scalar(values[name])
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)](_evaluate(operand, values))
        case ast.BinOp(left, sign, right):
            return _OPERATORS[type(sign)](_evaluate(left, values), _evaluate(right, values))
    raise LookupError
