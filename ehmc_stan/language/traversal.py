"""Walking a syntax tree, and copying one with changes."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import cache
from typing import Any

from ehmc_stan.language.tree import (
    AnyNode,
    Block,
    Call,
    Container,
    Expression,
    Function,
    Indexed,
    Member,
    Name,
    Node,
    Symbol,
    Tilde,
    Tree,
)

# Python's default of 1,000 frames ends at a sum of 200 terms, or as many branches of an `else if`.
RECURSION_LIMIT = 20_000


def allow_deep_trees(depth: int) -> None:
    """Raise Python's limit on recursion, if a tree of this depth may need that."""
    # Each level of a tree takes a few frames, on top of the caller's own.
    if (frames := min(10 * depth, RECURSION_LIMIT)) > sys.getrecursionlimit():
        sys.setrecursionlimit(frames)


def depth_of(node: Node) -> int:
    depth, level = 0, [node]
    while level:
        depth, level = depth + 1, [child for each in level for child in children(each)]
    return depth


@cache
def _syntax(kind: Any) -> tuple[str, ...]:
    """Name the fields that are syntax, as opposed to what `scopes` has found."""
    return tuple(each.name for each in fields(kind) if each.init and each.name != "line")


def _parts(node: Any) -> tuple[str, ...]:
    return _syntax(node.__class__)


def children(node: Node) -> Iterator[Node]:
    for name in _parts(node):
        part = getattr(node, name)
        if isinstance(part, Node):
            yield part
        elif type(part) is tuple:
            yield from part


def walk(*nodes: Node) -> Iterator[Node]:
    """Yield some nodes and all below them, in the order of the source."""
    pending = list(reversed(nodes))
    while pending:
        node = pending.pop()
        yield node
        pending += reversed([*children(node)])


def find(kind: type[AnyNode], *nodes: Node) -> Iterator[AnyNode]:
    """Yield the nodes of a class. A whole tree is walked only once, since many passes ask."""
    if len(nodes) == 1 and isinstance(tree := nodes[0], Tree) and not kind.__subclasses__():
        if tree.index is None:
            index: dict[type, list[Any]] = {}
            for node in walk(tree):
                index.setdefault(type(node), []).append(node)
            tree.index = index
        return iter(tree.index.get(kind, ()))
    return (node for node in walk(*nodes) if isinstance(node, kind))


def callee(node: Node) -> Function | None:
    """Give the program's own function that a node calls, or passes to another."""
    if isinstance(node, Tilde):
        return node.density.function
    return node.function if isinstance(node, Call | Name) else None


def reachable(*nodes: Node) -> Iterator[Node]:
    """Walk some nodes, and once each the functions that they may call."""
    pending, seen = list(nodes), set()
    while pending:
        for node in walk(pending.pop(0)):
            yield node
            if (function := callee(node)) and function not in seen:
                seen.add(function)
                pending.append(function)


def symbols_in(*nodes: Node) -> set[Symbol]:
    return {name.symbol for name in find(Name, *nodes) if name.symbol}


def assigned_names(target: Expression) -> list[Name]:
    """Give the variables that an assignment's left side changes: several, if it is a tuple."""
    while isinstance(target, Indexed | Member):
        target = target.base
    if isinstance(target, Container):
        return [name for element in target.elements for name in assigned_names(element)]
    assert isinstance(target, Name)
    return [target]


def rebuilt(node: AnyNode, replace: Callable[[Any, Any], Any] = lambda _, copy: copy) -> AnyNode:
    """Copy a tree from its leaves up. `replace(original, copy)` gives what stands for each node.

    The original has the types and symbols, and the copy has its children replaced already. Where a
    statement is one of several, a list of statements may stand for it. The result is not resolved.
    """
    parts: list[Any] = []
    for name in _parts(node):
        part = getattr(node, name)
        if isinstance(part, Node):
            part = rebuilt(part, replace)
            part = Block(tuple(part), line=node.line) if isinstance(part, list) else part
        elif type(part) is tuple:
            each = [rebuilt(item, replace) for item in part]
            part = tuple(x for item in each for x in (item if isinstance(item, list) else [item]))
        parts.append(part)
    result: AnyNode = replace(node, type(node)(*parts, line=node.line))
    return result
