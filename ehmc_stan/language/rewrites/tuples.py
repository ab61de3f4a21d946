"""Taking tuples apart, since the runtime has none.

A variable or an argument becomes one for each of its leaves, and an array of tuples one array for
each. A function that returns a tuple becomes one function for each leaf.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace as changed
from itertools import count
from typing import Any

from ehmc_stan.language import tree as t
from ehmc_stan.language.parsing import parse_expression, parse_statements
from ehmc_stan.language.printing import operand, show
from ehmc_stan.language.rewrites.editing import PREFIX
from ehmc_stan.language.traversal import assigned_names, find, reachable, rebuilt, symbols_in, walk
from ehmc_stan.language.types import INT, Type

# Stan's functions that give the members of a decomposition one by one.
_MEMBERS = {
    "qr": "qr_Q qr_R",
    "qr_thin": "qr_thin_Q qr_thin_R",
    "svd": "svd_U singular_values svd_V",
    "eigendecompose": "eigenvectors eigenvalues",
    "eigendecompose_sym": "eigenvectors_sym eigenvalues_sym",
    "complex_schur_decompose": "complex_schur_decompose_u complex_schur_decompose_t",
    "csr_extract": "csr_extract_w csr_extract_v csr_extract_u",
}
# The tolerance, the most steps, the solver, the most steps of a line search, and the fallback.
_LAPLACE_DEFAULTS = ("sqrt(machine_precision())", "500", "1", "1000", "1")
_OF_ARRAYS = ("append_array", "head", "rep_array", "reverse", "segment", "tail")
_EFFECTS = ("_rng", "_lp", "_jacobian", "print")
_NAMED = (t.Name, t.Declare, t.Argument, t.For, t.ForEach, t.Function)


class _Unsplittable(Exception):
    """The tuples stay, and the runtime will say that it lacks them."""


def split_tuples(tree: t.Tree) -> t.Tree:
    """Give a tree with no tuples. It is the same one if it has none, or some that must stay.

    Those are data and output, and a whole result whose evaluation has an effect.
    """
    outside = tree.declarations(t.DATA, *t.OUTPUT_BLOCKS)
    sources = (
        x for kind in (t.DeclaredType, t.Argument, t.Call, t.Container) for x in find(kind, tree)
    )
    if any(each.declared.members for each in outside) or not any(map(_is_tuple, sources)):
        return tree
    try:
        return rebuilt(tree, _Splitter(tree).replace)
    except _Unsplittable:
        return tree


def has_effects(*nodes: t.Node) -> bool:
    """Tell whether evaluating some expressions twice would differ from evaluating them once."""
    return any(isinstance(x, t.Call) and x.name.endswith(_EFFECTS) for x in reachable(*nodes))


def _is_tuple(node: t.Node) -> bool:
    if isinstance(node, t.Expression | t.Argument):
        return bool(node.type.members)
    return isinstance(node, t.DeclaredType) and bool(node.members)


def _leaf_types(kind: Type) -> list[Type]:
    inner = [leaf for member in kind.members for leaf in _leaf_types(member)]
    return [leaf.in_array(kind.array_rank) for leaf in inner] or [kind]


def _leaf_declarations(declared: t.DeclaredType) -> list[t.DeclaredType]:
    inner = [leaf for member in declared.members for leaf in _leaf_declarations(member)]
    outer = declared.array_sizes
    return [changed(leaf, array_sizes=outer + leaf.array_sizes) for leaf in inner] or [declared]


def _leaves(*values: t.Expression) -> tuple[t.Expression, ...]:
    """A value that has been taken apart is a flat tuple of its leaves."""
    parts = (x.elements if isinstance(x, t.Container) and x.bracket == "(" else [x] for x in values)
    return tuple(leaf for part in parts for leaf in part)


def _like(target: t.Expression, kind: Type) -> str:
    """Write a type with the sizes that a variable has."""
    levels = [operand(target) + "[1]" * depth for depth in range(kind.array_rank + 1)]
    outer = ", ".join(f"size({level})" for level in levels[:-1])
    measures = ("rows", "cols") if kind.form == "matrix" else ("size",)[: kind.element.rank]
    inner = ", ".join(f"{measure}({levels[-1]})" for measure in measures)
    return f"array[{outer}] " * bool(outer) + kind.base + f"[{inner}]" * bool(inner)


class _Splitter:
    def __init__(self, tree: t.Tree) -> None:
        self._taken = {node.name for node in walk(tree) if isinstance(node, _NAMED)}
        self._names: dict[tuple[str, int], str] = {}
        self._temporaries = count()
        # Of these tuples one member is used, so they are evaluated once.
        self._single = {
            member.base for member in find(t.Member, tree) if len(_leaf_types(member.type)) == 1
        }

    def _name(self, name: str, leaf: int) -> str:
        """The name stays at the end, with any suffix that has a meaning."""
        if (name, leaf) not in self._names:
            new = f"{PREFIX}{leaf + 1}_{name}"
            while new in self._taken:
                new = PREFIX + new
            self._taken.add(new)
            self._names[name, leaf] = new
        return self._names[name, leaf]

    def replace(self, original: Any, copy: Any) -> Any:
        if isinstance(original, t.Member):
            counts = [len(_leaf_types(member)) for member in original.base.type.members]
            start = sum(counts[: original.number - 1])
            chosen = copy.base.elements[start : start + counts[original.number - 1]]
            return t.Container("(", chosen) if original.type.members else chosen[0]
        if isinstance(original, t.Expression) and original.type.members:
            width = range(len(_leaf_types(original.type)))
            leaves = (rebuilt(self._leaf(original, copy, leaf)) for leaf in width)
            return t.Container("(", tuple(leaves), line=original.line)
        if isinstance(original, t.Call):
            return self._call(original, copy)
        if isinstance(original, t.Argument) and original.type.members:
            return [
                changed(copy, type=kind, name=self._name(copy.name, leaf))
                for leaf, kind in enumerate(_leaf_types(original.type))
            ]
        return self._statement(original, copy)

    def _leaf(self, original: t.Expression, copy: Any, leaf: int) -> Any:
        def picked(values: Sequence[t.Expression]) -> tuple[t.Expression, ...]:
            parts = map(_leaves, values)
            return tuple(part[leaf] if len(part) > 1 else part[0] for part in parts)

        def once(*repeated: t.Node) -> None:
            if original not in self._single and has_effects(*repeated):
                raise _Unsplittable

        match original:
            case t.Name(name):
                return changed(copy, name=self._name(name, leaf))
            case t.Container("(", _):
                return _leaves(*copy.elements)[leaf]
            case t.Container():
                return changed(copy, elements=picked(copy.elements))
            case t.Indexed(_, indices):
                once(*indices)
                return changed(copy, base=copy.base.elements[leaf])
            case t.Conditional(condition):
                once(condition)
                return t.Conditional(copy.condition, *picked((copy.then, copy.otherwise)))
            case t.Call(name) if original.function:
                once(original)
                return changed(
                    copy, name=self._name(name, leaf), arguments=_leaves(*copy.arguments)
                )
            case t.Call(name) if name in _MEMBERS:
                once(original)
                return changed(copy, name=_MEMBERS[name].split()[leaf])
            case t.Call(name) if name in _OF_ARRAYS:
                once(original)
                return changed(copy, arguments=picked(copy.arguments))
            case t.Call("generate_laplace_options", (start,)):
                guess = show(copy.arguments[0])
                guess = f"rep_vector(0, {guess})" if start.type == INT else guess
                return parse_expression((guess, *_LAPLACE_DEFAULTS)[leaf], original.line)
        raise _Unsplittable

    def _call(self, original: t.Call, copy: t.Call) -> t.Call:
        if not any(map(_is_tuple, original.arguments)):
            return copy
        if original.function is None and original.name == "size":
            return changed(copy, arguments=_leaves(*copy.arguments)[:1])
        if original.function is None and original.name in ("print", "reject", "fatal_error"):
            return changed(copy, arguments=tuple(x for a in copy.arguments for x in _printed(a)))
        # A solver hands its last arguments on. Laplace's approximation wants them as tuples.
        is_solver = any(name.function for name in find(t.Name, *original.arguments))
        if original.function or (is_solver and not original.name.startswith("laplace")):
            return changed(copy, arguments=_leaves(*copy.arguments))
        raise _Unsplittable

    def _statement(self, original: Any, copy: Any) -> Any:
        match original:
            case t.Declare(declared, name, value) if declared.members:
                parts = _leaf_declarations(copy.declared)
                values = copy.value.elements if value else [None] * len(parts)
                return [
                    t.Declare(rebuilt(part), self._name(name, leaf), values[leaf], line=copy.line)
                    for leaf, part in enumerate(parts)
                ]
            case t.Assign(target) if target.type.members:
                return self._assignment(original, copy)
            case t.Tilde(variate, _, arguments) if any(map(_is_tuple, (variate, *arguments))):
                first, *rest = _leaves(copy.variate, *copy.arguments)
                return changed(copy, variate=first, arguments=tuple(rest))
            case t.ForEach(name, container) if container.type.members:
                return self._loop(name, original, copy)
            case t.Function(returns, name) if returns.members:
                return [
                    changed(_returning(copy, leaf), returns=kind, name=self._name(name, leaf))
                    for leaf, kind in enumerate(_leaf_types(returns))
                ]
        return copy

    def _assignment(self, original: t.Assign, copy: Any) -> list[t.Statement] | t.Statement:
        """All the values are computed before any is stored, if one could see another."""
        targets, values = copy.target.elements, list(copy.value.elements)
        assigned = {name.symbol for name in assigned_names(original.target)}
        statements: list[t.Statement] = []
        if assigned & symbols_in(original.value):
            for leaf, kind in enumerate(_leaf_types(original.target.type)):
                name = self._name("new", next(self._temporaries))
                text = f"{_like(targets[leaf], kind)} {name} = {show(values[leaf])};"
                statements += parse_statements(text, copy.line)
                values[leaf] = t.Name(name, line=copy.line)
        for target, value in zip(targets, values, strict=True):
            statements.append(t.Assign(target, "", value, line=copy.line))
        return t.Block(tuple(statements), line=copy.line)

    def _loop(self, name: str, original: t.ForEach, copy: Any) -> t.Statement:
        if has_effects(original.container):
            raise _Unsplittable
        index, arrays = self._name("index", next(self._temporaries)), copy.container.elements
        elements = {self._name(name, leaf): array for leaf, array in enumerate(arrays)}
        return counted_loop(copy, elements, index)


def counted_loop(loop: t.ForEach, arrays: Mapping[str, t.Expression], index: str) -> t.For:
    """Give a loop over an index, in which each name stands for an element of its array."""

    def element(_: t.Node, node: t.Node) -> t.Node:
        if isinstance(node, t.Name) and node.name in arrays:
            return parse_expression(f"{operand(arrays[node.name])}[{index}]", node.line)
        return node

    last = parse_expression(f"size({show(next(iter(arrays.values())))})", loop.line)
    return t.For(index, t.Number("1"), last, rebuilt(loop.body, element), line=loop.line)


def _printed(value: t.Expression) -> Iterator[t.Expression]:
    leaves = _leaves(value)
    if leaves == (value,):
        yield value
        return
    for place, leaf in enumerate(leaves):
        yield from (t.String("," if place else "("), leaf)
    yield t.String(")")


def _returning(function: t.Function, leaf: int) -> t.Function:
    def replace(_: t.Node, node: Any) -> Any:
        if isinstance(node, t.Return) and node.value:
            node.value = _leaves(node.value)[leaf]
        return node

    return rebuilt(function, replace)
