"""Rewrites of the indexing that the embedded runtime lacks, or gets wrong."""

from typing import Any

from ehmc_stan.language import tree as t
from ehmc_stan.language.dependence import Dependence, may_branch
from ehmc_stan.language.parsing import parse_expression, parse_statements
from ehmc_stan.language.printing import operand, show
from ehmc_stan.language.rewrites.editing import PREFIX, with_functions
from ehmc_stan.language.traversal import (
    assigned_names,
    callee,
    find,
    reachable,
    rebuilt,
    symbols_in,
    walk,
)
from ehmc_stan.language.types import INT, REAL, Type

_ELEMENT_SIZES = {
    "vector": "size(a[1])",
    "row_vector": "size(a[1])",
    "matrix": "rows(a[1]), cols(a[1])",
}


def index_nested_loops(tree: t.Tree) -> t.Tree:
    """Loop over the indices of an array of containers. The runtime miscounts its elements."""
    loops = [
        each
        for each in find(t.ForEach, tree)
        if each.container.type.array_rank and each.container.type.rank > 1 and _is_steady(each)
    ]
    if not loops:
        return tree
    of_symbol = {loop.symbol: loop for loop in loops}

    def replace(node: t.Node, copy: Any) -> Any:
        if isinstance(node, t.Name) and node.symbol in of_symbol:
            container = rebuilt(of_symbol[node.symbol].container, replace)
            return t.Indexed(container, (copy,), line=node.line)
        if node in loops:
            size = t.Call("size", (copy.container,))
            return t.For(copy.name, t.Number("1"), size, copy.body, line=node.line)
        return copy

    return rebuilt(tree, replace)


def hold_looped_results(tree: t.Tree) -> t.Tree:
    """Put a function's result in a variable before a loop over it, which may crash the runtime."""
    loops = [
        each
        for each in find(t.ForEach, tree)
        if each.symbol.type == REAL and any(map(callee, walk(each.container))) and _is_steady(each)
    ]

    def replace(node: t.Node, copy: Any) -> Any:
        if node not in loops:
            return copy
        name, value = f"{PREFIX}all_{copy.name}", show(copy.container)
        held = f"vector[num_elements({value})] {name} = to_vector({value});"
        copy.container = t.Name(name, line=node.line)
        return t.Block((*parse_statements(held, node.line), copy), line=node.line)

    return rebuilt(tree, replace) if loops else tree


def _is_steady(loop: t.ForEach) -> bool:
    """Tell whether a loop's container is the same whenever it is evaluated again."""
    targets = (name for each in find(t.Assign, loop.body) for name in assigned_names(each.target))
    has_effects = any(c.name.endswith(("_rng", "_lp")) for c in find(t.Call, loop.container))
    return not (has_effects or symbols_in(*targets) & symbols_in(loop.container))


def gather_by_loops(tree: t.Tree) -> t.Tree:
    """Select from an array of vectors or matrices in a loop, as for `effects[group]`."""
    gathers = {each for each in find(t.Indexed, tree) if _is_gather(each)}
    if gathers:
        gathers &= set(reachable(*tree.statements(t.TRANSFORMED, t.MODEL)))
        gathers -= {each.target for each in find(t.Assign, tree)}
    if not gathers:
        return tree

    def replace(node: t.Node, copy: Any) -> Any:
        if isinstance(node, t.Indexed) and node in gathers:
            return t.Call(_gather_name(node.type), (copy.base, *copy.indices), line=node.line)
        return copy

    definitions = (
        f"{kind} {_gather_name(kind)}({kind} a, array[] int at) {{"
        f"array[size(at)] {kind.base}[{_ELEMENT_SIZES[kind.base]}] chosen;"
        "for (i in 1:size(at)) chosen[i] = a[at[i]]; return chosen; }"
        for kind in sorted({each.type for each in gathers})
    )
    return with_functions(rebuilt(tree, replace), "".join(definitions))


def _is_gather(node: t.Indexed) -> bool:
    kind, (index, *others) = node.base.type, node.indices
    is_array = index.type == INT.in_array() and not isinstance(index, t.Range)
    return is_array and not others and kind.array_rank == 1 and kind.base in _ELEMENT_SIZES


def _gather_name(kind: Type) -> str:
    return f"{PREFIX}gather_{kind.base}"


def copy_before_overwriting(tree: t.Tree) -> t.Tree:
    """Copy what is assigned to another part of its own container, as in `x[2:] = x[:n - 1]`.

    Under a varying condition, the runtime overwrites elements that it has yet to read.
    """
    aliased = {each for each in find(t.Assign, tree) if _is_aliased(each)}
    if not (aliased and may_branch(tree)):
        return tree
    if not Dependence(tree, t.TRANSFORMED, t.MODEL, t.GENERATED).branches:
        return tree

    def replace(node: t.Node, copy: Any) -> Any:
        if isinstance(node, t.Assign) and node in aliased:
            is_array = node.value.type.array_rank
            code = (
                f"reverse(reverse({show(copy.value)}))"
                if is_array
                else f"{operand(copy.value)} + 0"
            )
            copy.value = parse_expression(code, node.line)
        return copy

    return rebuilt(tree, replace)


def _is_aliased(node: t.Assign) -> bool:
    if not node.target.type.rank or isinstance(node.value, t.Binary):
        return False
    return bool(symbols_in(*assigned_names(node.target)) & symbols_in(node.value))
