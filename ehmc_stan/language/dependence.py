"""Which values of a program vary from one evaluation to the next, and which control flow does.

A value varies if it depends on a parameter or on a random number, through an assignment or through
the conditions around one. The analysis ignores the order of statements, and takes all calls of a
function together. So it may call a fixed value varying, but never the reverse.
"""

import re
from functools import cached_property

from ehmc_stan.language import tree as t
from ehmc_stan.language.autodiff import adds_to_target
from ehmc_stan.language.traversal import (
    assigned_names,
    callee,
    children,
    find,
    reachable,
    symbols_in,
    walk,
)

Control = t.If | t.While | t.For | t.ForEach

_SIZES = ("size", "rows", "cols", "dims", "num_elements")
_PERIODIC = re.compile(r"sin|cos|tan|fmod|polar|gp_periodic_cov|von_mises_.*")


def may_branch(tree: t.Tree) -> bool:
    """Tell at little cost whether a program has any statement whose course could vary."""
    loops = (*find(t.For, tree),)
    bounds = (bound for loop in loops for bound in (loop.lower, loop.upper))
    is_counted = all(s.block in (t.DATA, t.TRANSFORMED_DATA) for s in symbols_in(*bounds))
    is_random = any(call.name.endswith("_rng") for call in find(t.Call, tree))
    return (
        any(find(t.If, tree))
        or any(find(t.While, tree))
        or not is_counted
        or (is_random and bool(loops))
    )


class Dependence:
    """The analysis of some blocks, and of the functions that they call.

    Attributes:
        varying: The variables that may vary.
        branches: The `if` statements and loops whose course may vary.
        guarded: The variables that are assigned under a branch which began after their declaration.
    """

    def __init__(self, tree: t.Tree, *blocks: str) -> None:
        self.statements = tree.statements(*blocks)
        self.varying = {each.symbol for each in tree.declarations(t.PARAMETERS)}
        self.branches: set[Control] = set()
        self.guarded: set[t.Symbol] = set()
        self._functions: dict[t.Function, None] = {}
        self._depths: dict[t.Symbol, int] = {}
        known = None
        while known != (known := (len(self.varying), len(self.branches), len(self._functions))):
            for statement in (*self.statements, *self._functions):
                self._visit(statement, ())

    def varies(self, node: t.Node) -> bool:
        match node:
            case t.Name():
                return node.symbol in self.varying
            case t.Call(name) if name in _SIZES and not node.function:
                return False
            case t.Call(name) if name == "target" or name.endswith("_rng") or adds_to_target(name):
                return True
        return any(map(self.varies, children(node)))

    @cached_property
    def decisions(self) -> list[t.Node]:
        """What may take another course: branches, conditional operators and indices."""
        return [node for node in reachable(*self.statements) if self._decides(node)]

    @cached_property
    def is_periodic(self) -> bool:
        """Whether a periodic function is taken of something that varies."""
        calls = (node for node in reachable(*self.statements) if isinstance(node, t.Call))
        return any(_PERIODIC.fullmatch(call.name) and self.varies(call) for call in calls)

    def _decides(self, node: t.Node) -> bool:
        match node:
            case t.Conditional(condition) | t.Binary("&&" | "||", condition):
                return self.varies(condition)
            case t.Indexed(_, indices):
                return any(map(self.varies, indices))
        return node in self.branches

    def _visit(self, node: t.Node, around: tuple[Control, ...]) -> None:
        match node:
            case t.Declare(_, _, value):
                self._depths[node.symbol] = len(around)
                if value and self.varies(value):
                    self.varying.add(node.symbol)
            case t.Assign(target):
                self._assignment(node, target, around)
            case t.If(condition) | t.While(condition):
                if self.varies(condition):
                    self.branches.add(node)
            case t.For(_, lower, upper):
                if self.varies(lower) or self.varies(upper):
                    self.branches.add(node)
                    self.varying.add(node.symbol)
            case t.ForEach(_, container):
                if self.varies(container):
                    self.varying.add(node.symbol)
            case t.Jump() | t.Return():
                self._early_end(node, around)
            case t.Tilde():
                self._call(node.density)
            case t.Expression():
                for each in walk(node):
                    self._call(each)
                return
        inner = (*around, node) if isinstance(node, Control) else around
        for child in children(node):
            self._visit(child, inner)

    def _assignment(
        self, node: t.Assign, target: t.Expression, around: tuple[Control, ...]
    ) -> None:
        for name in assigned_names(target):
            assert name.symbol
            if self.branches.intersection(around[self._depths.get(name.symbol, 0) :]):
                self.guarded.add(name.symbol)
            if name.symbol in self.guarded or self.varies(node):
                self.varying.add(name.symbol)

    def _early_end(self, node: t.Jump | t.Return, around: tuple[Control, ...]) -> None:
        """A loop's course varies if that of a branch does in which it is left."""
        is_branching = False
        for control in reversed(around):
            is_branching |= control in self.branches
            if not isinstance(control, t.If):
                if is_branching:
                    self.branches.add(control)
                if isinstance(node, t.Jump):
                    return

    def _call(self, node: t.Node) -> None:
        if function := callee(node):
            self._functions[function] = None
            given = node.arguments if isinstance(node, t.Call) else None
            for place, argument in enumerate(function.arguments):
                # A solver's own arguments vary, as the data that it hands on do not.
                is_fixed = argument.is_data or argument.type.base == "int"
                if self.varies(given[place]) if given is not None else not is_fixed:
                    self.varying.add(argument.symbol)
