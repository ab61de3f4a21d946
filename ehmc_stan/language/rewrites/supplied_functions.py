"""Calling our own definitions of the library functions that the runtime lacks or gets wrong."""

import re
from functools import partial
from typing import Any, cast

from ehmc_stan.language import signatures
from ehmc_stan.language import tree as t
from ehmc_stan.language.library import checks
from ehmc_stan.language.library.catalog import resolved
from ehmc_stan.language.library.overloads import definition_for, supplied_names
from ehmc_stan.language.library.places import Places, is_general
from ehmc_stan.language.rewrites.editing import PREFIX, unused_overload
from ehmc_stan.language.scopes import normalized_name
from ehmc_stan.language.signatures import operator_function
from ehmc_stan.language.traversal import children, find, rebuilt, walk

_SUFFIX = re.compile(r"(_lu?p[dm]f|_rng)?$")
_NAMED = (t.Name, t.Declare, t.Argument, t.For, t.ForEach)


def supply_functions(tree: t.Tree) -> t.Tree:
    """Give a tree that calls and holds our definitions, or the same one if it needs none."""
    places = Places(tree)
    calls = (x for kind in (t.Call, t.Tilde, t.Binary, t.Unary) for x in find(kind, tree))
    wanted = {node: text for node in calls if (text := _definition(node))}
    wanted = {node: text for node, text in wanted.items() if places.need(_call(node), text)}
    if not wanted:
        return tree
    supplier = _Supplier(tree)

    def replace(original: t.Node, copy: Any) -> t.Node:
        if original not in wanted:
            return copy
        return supplier.redirected(original, copy, wanted[original], _call(original).name)

    changed = rebuilt(tree, replace)
    return changed.with_block(t.FUNCTIONS, (*supplier.added, *changed.statements(t.FUNCTIONS)))


def _call(node: Any) -> t.Call:
    """Give the call that an operator or a `~` stands for."""
    if isinstance(node, t.Binary):
        return t.Call(operator_function(node.operator, node.right.type), (node.left, node.right))
    if isinstance(node, t.Unary):
        return t.Call(signatures.PREFIX[node.operator], (node.operand,))
    call: t.Call = node.density if isinstance(node, t.Tilde) else node
    return call


def _is_complex_operator(node: t.Node) -> bool:
    if isinstance(node, t.Binary):
        return node.left.type.is_complex or node.right.type.is_complex
    return isinstance(node, t.Unary) and node.type.is_complex


def _definition(node: t.Node, in_library: bool = False) -> str | None:
    if not (isinstance(node, t.Call | t.Tilde) or _is_complex_operator(node)):
        return None
    call = _call(node)
    name = normalized_name(call.name)
    if name not in supplied_names() or (call.function and not in_library):
        return None
    return definition_for(name, tuple(each.type for each in call.arguments))


def _sole_value(function: t.Function) -> t.Expression | None:
    match function.body:
        case t.Block((t.Return(value),)):
            return value
    return None


def _split(name: str) -> tuple[str, str]:
    """Split a name before the suffix that has a meaning to Stan's compiler."""
    stem, suffix, *_ = _SUFFIX.split(name, maxsplit=1)
    return stem, suffix or ""


class _Supplier:
    """Collects the definitions that a program needs, under names that it does not use."""

    def __init__(self, tree: t.Tree) -> None:
        self.added: list[t.Statement] = []
        self._functions = {function.name for function in find(t.Function, tree)}
        self._taken = {node.name for node in walk(tree) if isinstance(node, _NAMED)}
        self._taken |= {_split(name)[0] for name in self._functions}
        self._stems: dict[tuple[str, str], str] = {}

    def redirected(self, original: t.Node, copy: Any, text: str, owner: str) -> t.Node:
        """Make a call or a `~` use a definition, whose messages name the function `owner`."""
        if owner.endswith(("_lupdf", "_lupmf")) and (value := _sole_value(resolved(text))):
            return self._in_place(original, copy, resolved(text), value, owner)
        # In some places the runtime drops the constants of a `_lupdf` that was reached from an
        # `_lpdf`. So a definition that must keep them is given no `_lupdf`.
        if owner.endswith(("_lpdf", "_lpmf")):
            text = re.sub(r"_lu(p[dm]f)\b", r"_l\1", text)
        stem = self._stem(text, owner, copy.line)
        if isinstance(copy, t.Tilde):
            copy.distribution = stem
        elif isinstance(copy, t.Binary | t.Unary):
            return t.Call(stem, cast(Any, tuple(children(copy))), line=copy.line)
        else:
            copy.name = stem + _split(copy.name)[1]
        return copy

    def _in_place(
        self, original: t.Node, copy: Any, function: t.Function, value: t.Expression, owner: str
    ) -> t.Node:
        """Write a density out, so that the runtime sees which of its arguments are data."""
        is_tilde = isinstance(copy, t.Tilde)
        given = (copy.variate, *copy.arguments) if is_tilde else copy.arguments
        arguments = dict(zip((each.symbol for each in function.arguments), given, strict=True))

        def replace(node: t.Node, new: Any) -> t.Node:
            new.line = original.line
            if isinstance(node, t.Name) and node.symbol:
                return rebuilt(arguments[node.symbol])
            return self._adapted(owner, node, new)

        written = rebuilt(value, replace)
        return t.Increment("target", written, line=original.line) if is_tilde else written

    def _stem(self, text: str, owner: str, line: int) -> str:
        if (text, owner) not in self._stems:
            function = resolved(text)
            base, suffix = _split(function.name)
            numbered = (f"{PREFIX}{base}_{n}" for n in range(1, len(self._taken) + 2))
            stem = self._stems[text, owner] = next(x for x in numbered if x not in self._taken)
            self._taken.add(stem)
            start = len(self.added)
            copy = rebuilt(function, partial(self._adapted, owner))
            copy.name = stem + suffix
            # Inlined, it would draw the random numbers of a container argument at each use.
            self.added += [copy, unused_overload(copy)]
            for node in walk(*self.added[start:]):
                node.line = line
        return self._stems[text, owner]

    def _adapted(self, owner: str, original: t.Node, copy: Any) -> t.Node:
        if isinstance(original, t.CallStatement) and checks.is_check(original.call):
            return checks.written_out(original.call, copy.call, normalized_name(owner))
        if (text := _definition(original, in_library=True)) and is_general(_call(original), text):
            return self.redirected(original, copy, text, owner)
        # Stan refuses a variable that has the name of one of the program's functions.
        while isinstance(copy, _NAMED) and copy.name in self._functions:
            copy.name += "_x"
        return copy
