"""Which expressions are autodiff variables in Stan's C++.

That, and not what a value depends on, decides which terms of a density Stan drops.
"""

import re

from ehmc_stan.language import tree as t
from ehmc_stan.language.traversal import children

# Stands among the sources of an expression that is an autodiff variable in any call.
ALWAYS = -1

_BLOCKS = (t.PARAMETERS, t.TRANSFORMED, t.MODEL)
_ADDS_TO_TARGET = ("_lp", "_jacobian")


def adds_to_target(name: str) -> bool:
    return name.endswith(_ADDS_TO_TARGET)


def may_drop_constants(function: t.Function) -> bool:
    return adds_to_target(function.name) or bool(re.search(r"_lp[dm]f$", function.name))


def autodiff_sources(node: t.Node, function: t.Function | None) -> set[int]:
    """Give the places of a function's arguments of which any makes an expression in it autodiff."""
    match node:
        case t.Expression() if node.type.base == "int":
            return set()
        case t.Name() if node.symbol:
            return _of_variable(node.symbol, function)
        case t.Call("target"):
            return {ALWAYS}
        case t.Conditional() | t.Container("{") if _is_promoted(node):
            return _of_locals(function)
    return {place for child in children(node) for place in autodiff_sources(child, function)}


def _of_variable(symbol: t.Symbol, function: t.Function | None) -> set[int]:
    declaration = symbol.declaration
    if isinstance(declaration, t.ForEach):
        return _of_locals(function) if _is_promoted(declaration.container) else set()
    if function is None:
        return {ALWAYS} if symbol.block in _BLOCKS else set()
    if isinstance(declaration, t.Argument):
        return {function.arguments.index(declaration)}
    return _of_locals(function)


def _of_locals(function: t.Function | None) -> set[int]:
    if function is None:
        return {ALWAYS}
    return set(range(len(function.arguments)))


def _is_promoted(node: t.Node) -> bool:
    """Tell whether Stan's compiler gives the parts of an expression the type of a local variable.

    For that, a comparison with a parameter is enough.
    """
    match node:
        case t.Name() | t.Call() if node.type.base == "int":
            return False
        case t.Name(symbol=t.Symbol(declaration=t.ForEach(container=container))):
            return _is_promoted(container)
        case t.Name() if node.symbol:
            is_data = getattr(node.symbol.declaration, "is_data", False)
            return not is_data and node.symbol.block in (t.FUNCTIONS, *_BLOCKS)
    return any(map(_is_promoted, children(node)))
