"""Keeping the embedded runtime from taking a variable for a constant when it is not.

While it builds a model, the runtime remembers each value that does not depend on a parameter. It
fails to forget one that is assigned under a condition on a parameter, and uses the old value
afterwards. So such a variable is made to depend on a parameter from the start, by adding a zero.
"""

from collections.abc import Collection, Iterable
from typing import Any

from ehmc_stan.language import tree as t
from ehmc_stan.language.dependence import Dependence, may_branch
from ehmc_stan.language.parsing import parse_statements
from ehmc_stan.language.traversal import assigned_names, callee, find, rebuilt, walk
from ehmc_stan.language.types import FUNCTION, INT

_EVALUATED = (t.TRANSFORMED, t.MODEL, t.GENERATED)


def hide_branch_values(tree: t.Tree) -> t.Tree:
    """Hide the value of each variable that is assigned under a varying condition."""
    if not may_branch(tree):
        return tree
    flow = Dependence(tree, *_EVALUATED)
    return _hidden(tree, flow, flow.guarded)


def hide_all_values(tree: t.Tree) -> t.Tree:
    """Hide the value of every real that is assigned after its declaration."""
    targets = (name for each in find(t.Assign, tree) for name in assigned_names(each.target))
    symbols = {name.symbol for name in targets if name.symbol and name.type.base != "int"}
    return _hidden(tree, Dependence(tree, *_EVALUATED), symbols)


def keep_unused_draws(tree: t.Tree) -> t.Tree:
    """Read each variable that has just been given a random number.

    Stan's optimizer drops a draw that is never read. That does no harm, but the later draws then
    cannot be compared with the reference evaluator's.
    """
    draws = {
        each
        for each in (*find(t.Declare, tree), *find(t.Assign, tree))
        if any(call.name.endswith("_rng") for call in find(t.Call, each))
    }

    def replace(node: t.Node, copy: Any) -> Any:
        if not (isinstance(node, t.Declare | t.Assign) and node in draws):
            return copy
        symbol = (
            node.symbol if isinstance(node, t.Declare) else assigned_names(node.target)[0].symbol
        )
        assert symbol
        return [copy, *parse_statements(f'if ({_witness([symbol])} > 1) reject("");', node.line)]

    return rebuilt(tree, replace) if draws else tree


def _hidden(tree: t.Tree, flow: Dependence, symbols: Collection[t.Symbol]) -> t.Tree:
    parameters = [each.symbol for each in tree.declarations(t.PARAMETERS)]
    witnesses = dict.fromkeys(walk(*tree.statements(*_EVALUATED)), _witness(_few(parameters)))
    for function in _lowered_functions(tree):
        if varying := [each.symbol for each in function.arguments if each.symbol in flow.varying]:
            witnesses |= dict.fromkeys(walk(function), _witness(varying))
    # The runtime does forget an integer that is not in an array.
    symbols = {s for s in symbols if s.type != INT and not (s.type.members or s.type.is_complex)}
    is_changed = False

    def replace(node: t.Node, copy: Any) -> Any:
        nonlocal is_changed
        symbol = _given_a_value(node)
        if symbol is None or symbol not in symbols or node not in witnesses:
            return copy
        is_changed = True
        return [copy, *parse_statements(_plus_zero(symbol, witnesses[node]), node.line)]

    changed = rebuilt(tree, replace) if symbols else tree
    return changed if is_changed else tree


def _lowered_functions(tree: t.Tree) -> set[t.Function]:
    """Leave out what only a solver calls, which the runtime compiles without remembering values."""
    solvers = (c for c in find(t.Call, tree) if not c.name.startswith(("reduce_sum", "map_rect")))
    passed = {each for call in solvers for each in call.arguments if each.type == FUNCTION}
    found: set[t.Function] = set()
    pending: list[t.Node] = [*tree.statements(*_EVALUATED)]
    while pending:
        called = {callee(node) for node in walk(pending.pop()) if node not in passed}
        new = {function for function in called - found if function}
        found |= new
        pending += new
    return found


def _given_a_value(node: t.Node) -> t.Symbol | None:
    """Give the variable of which a statement may set every element."""
    if isinstance(node, t.Declare):
        return node.symbol
    if isinstance(node, t.Assign) and not node.operator:
        is_one_element = isinstance(node.target, t.Indexed) and node.target.type.is_scalar
        return None if is_one_element else assigned_names(node.target)[0].symbol
    return None


def _few(parameters: list[t.Symbol]) -> list[t.Symbol]:
    """One scalar is enough. A container may be empty."""
    return [each for each in parameters if each.type.is_scalar][:1] or parameters


def _first(symbol: t.Symbol) -> tuple[str, str]:
    """Give the code of a variable's first element, and of the condition that there is one."""
    name, rank = symbol.name, symbol.type.rank
    first = f"{name}[{', '.join('1' * rank)}]" if rank else name
    return first, f"num_elements({name}) > 0" if rank else ""


def _witness(symbols: Iterable[t.Symbol]) -> str:
    """Give an integer that depends on some variables, and is finite even where they are not."""
    real = (each for each in symbols if not (each.type.members or each.type.is_complex))
    tests = [
        f"({exists} ? is_nan({first}) : 0)" if exists else f"is_nan({first})"
        for first, exists in map(_first, real)
    ]
    return f"({' + '.join(tests) or 'is_nan(0)'})"


def _plus_zero(symbol: t.Symbol, witness: str) -> str:
    first, exists = _first(symbol)
    statement = f"{first} = {first} + {witness} * {0 if symbol.type.base == 'int' else 0.0};"
    return f"if ({exists}) {statement}" if exists else statement
