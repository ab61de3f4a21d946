"""Limiting the steps that a program's density may take in its solvers and `while` loops.

An evaluation that needs more steps is rejected, and any other is computed as before. Transformed
data run only once, and get no limit.
"""

from collections.abc import Set
from itertools import count
from typing import Any

from ehmc_stan.language import tree as t
from ehmc_stan.language.dependence import Dependence
from ehmc_stan.language.parsing import parse_expression, parse_statements
from ehmc_stan.language.printing import operand
from ehmc_stan.language.rewrites.editing import PREFIX
from ehmc_stan.language.traversal import callee, find, reachable, rebuilt

_DENSITY = (t.TRANSFORMED, t.MODEL)
_ONCE = (t.DATA, t.TRANSFORMED_DATA)

# The two tolerances and the limit on steps that Stan uses where a call gives none.
_EXPLICIT, _IMPLICIT = "1e-6 1e-6 1000000", "1e-10 1e-10 100000000"
_NEWTON = "1e-3 1e-6 200"
# For each solver: the number of arguments before those three, and their defaults.
_VARIADIC = {
    "ode_rk45": (4, _EXPLICIT),
    "ode_ckrk": (4, _EXPLICIT),
    "ode_adams": (4, _IMPLICIT),
    "ode_bdf": (4, _IMPLICIT),
    "dae": (5, _IMPLICIT),
    "solve_newton": (2, _NEWTON),
    "solve_powell": (2, "1e-10 1e-6 200"),
}
_SOLVERS = _VARIADIC | {
    "integrate_ode": (7, _EXPLICIT),
    "integrate_ode_rk45": (7, _EXPLICIT),
    "integrate_ode_adams": (7, _IMPLICIT),
    "integrate_ode_bdf": (7, _IMPLICIT),
    "algebra_solver": (5, "1e-10 1e-6 1000"),
    "algebra_solver_newton": (5, _NEWTON),
    # It has no form with defaults, and four more tolerances come first.
    "ode_adjoint_tol_ctl": (8, ""),
}


def open_ended(tree: t.Tree) -> set[t.Node]:
    """Give the solver calls and `while` loops whose work may depend on the parameters."""
    found: set[t.Node] = {
        call
        for call in find(t.Call, tree)
        if call.name.removesuffix("_tol") in _SOLVERS and not call.function
    }
    if any(find(t.While, tree)):
        found |= {n for n in Dependence(tree, *_DENSITY).branches if isinstance(n, t.While)}
    return found and found.intersection(reachable(*tree.statements(*_DENSITY)))


def limit_steps(tree: t.Tree, limit: int) -> t.Tree:
    """Let no solver or loop of the density take more steps than this at a time."""
    limited, counters = open_ended(tree), count()
    if not limited:
        return tree
    # A function that also serves the transformed data is kept for them under another name.
    early = dict.fromkeys(reachable(*tree.statements(*_ONCE)))
    kept = [n for n in early if isinstance(n, t.Function) and limited.intersection(reachable(n))]

    def with_limits(node: t.Node, copy: Any) -> Any:
        if node not in limited:
            return copy
        if isinstance(node, t.Call):
            return _limited_call(copy, limit)
        return _limited_loop(copy, f"{PREFIX}steps_{next(counters)}", limit)

    blocks = {
        block.name: _renamed(block, {*kept}) if block.name in _ONCE else rebuilt(block, with_limits)
        for block in tree.blocks
    }
    result, copies = t.Tree(tuple(blocks.values())), (_renamed(each, {*kept}) for each in kept)
    if not kept:
        return result
    return result.with_block(t.FUNCTIONS, (*result.statements(t.FUNCTIONS), *copies))


def _renamed(root: t.AnyNode, functions: Set[t.Function]) -> t.AnyNode:
    def replace(node: t.Node, copy: Any) -> Any:
        if node in functions or callee(node) in functions:
            copy.name = f"{PREFIX}unlimited_{copy.name}"
        return copy

    return rebuilt(root, replace)


def _limited_call(call: t.Call, limit: int) -> t.Call:
    place, defaults = _SOLVERS[call.name.removesuffix("_tol")]
    name, arguments = call.name, list(call.arguments)
    if name in _VARIADIC or len(arguments) == place:
        name += "_tol" * (name in _VARIADIC)
        arguments[place:place] = map(t.Number, defaults.split())
    if isinstance(own := arguments[place + 2], t.Number):
        lower = str(min(int(own.value.real), limit))
    else:
        lower = f"{operand(own)} < {limit} ? {operand(own)} : {limit}"
    arguments[place + 2] = parse_expression(lower, call.line)
    return t.Call(name, tuple(arguments), line=call.line)


def _limited_loop(loop: t.While, counter: str, limit: int) -> t.Block:
    start, *check = parse_statements(
        f'int {counter} = 0; {counter} += 1; if ({counter} > {limit}) reject("too many steps");',
        loop.line,
    )
    loop.body = t.Block((*check, loop.body), line=loop.line)
    return t.Block((start, loop), line=loop.line)
