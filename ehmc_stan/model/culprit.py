"""Finding the statement on which the embedded runtime goes wrong. Its messages give no line."""

from bisect import bisect_left
from collections.abc import Callable
from typing import Any

from ehmc_stan.language import tree as t
from ehmc_stan.language.program import Program
from ehmc_stan.language.scopes import resolve
from ehmc_stan.language.traversal import find, reachable, rebuilt

_RUN = (t.TRANSFORMED_DATA, t.TRANSFORMED, t.MODEL, t.GENERATED)


def _without(program: Program, removed: set[t.Node]) -> Program:
    def replace(node: t.Node, copy: Any) -> Any:
        return [] if node in removed else copy

    return program.with_tree(resolve(rebuilt(program.tree, replace)))


def first_fault(program: Program, is_faulty: Callable[[Program], bool]) -> t.Statement | None:
    """Bisect for the shortest start of a program that has some fault. Give its last statement."""
    tree = program.tree
    order = list(find(t.Statement, *tree.statements(t.PARAMETERS, *_RUN)))
    # A `while` loop stays whole, since the start of its body might never end it.
    inside = set(find(t.Statement, *(loop.body for loop in find(t.While, tree))))
    order = [statement for statement in order if statement not in inside]
    index = bisect_left(
        range(len(order)), True, key=lambda n: is_faulty(_without(program, set(order[n + 1 :])))
    )
    return order[index] if index < len(order) else None


def place_of(program: Program, statement: t.Statement | None, function: str = "") -> str:
    """Give the clause that quotes a statement, or the call of a function that it leads to."""
    if statement is None:
        return ""
    calls = (n for n in reachable(statement) if isinstance(n, t.Call) and n.name == function)
    return f", in {program.quote(next(calls, statement).line)}"
