"""Holding complex values as pairs of real ones, since the runtime has no complex numbers.

A complex scalar, vector or matrix becomes an array of two real ones: its real and its imaginary
part. The library defines all else in terms of `to_complex`, `get_real` and `get_imag`.
"""

from dataclasses import replace as changed
from typing import Any

from ehmc_stan.language import tree as t
from ehmc_stan.language.rewrites.supplied_functions import supply_functions
from ehmc_stan.language.rewrites.tuples import counted_loop, has_effects
from ehmc_stan.language.scopes import indexed_type, is_single, resolve
from ehmc_stan.language.traversal import find, rebuilt
from ehmc_stan.language.types import INT, REAL, Type

_PARTS = {"get_real": "1", "get_imag": "2"}
_OF_COMPLEX_ONLY = ("arg", "conj", "fft", "fft2", "inv_fft", "inv_fft2", "norm", "proj")
_SHAPES = ("cols", "dims", "num_elements", "rows", "size")
# Stan's functions that take a pair as they take a complex value.
_INDIFFERENT = ("size", "print", "reject", "fatal_error")


def pair_complex_numbers(tree: t.Tree) -> t.Tree:
    """Give a tree with no complex values. It is the same one if it has none, or some must stay.

    Those are data and output, and the arguments and results of the functions that we lack.
    """
    outside = tree.declarations(t.DATA, *t.OUTPUT_BLOCKS)
    if any(each.declared.kind == "complex" for each in outside):
        return tree
    sources = (
        x for kind in (t.DeclaredType, t.Argument, t.Call, t.Number) for x in find(kind, tree)
    )
    if not any(map(_is_complex, sources)):
        return tree
    # The second round is for the promotions that the definitions of the first one bring.
    supplied = tree
    for _ in range(2):
        supplied = resolve(supply_functions(resolve(_explicit(supplied))))
    return tree if any(map(_is_lacking, find(t.Call, supplied))) else rebuilt(supplied, _paired)


def _is_lacking(call: t.Call) -> bool:
    """Tell whether a call is of a complex function that the library does not define."""
    is_own = call.function or call.name in (*_PARTS, "to_complex", *_INDIFFERENT)
    is_solver = any(isinstance(each, t.Name) and each.function for each in call.arguments)
    return not (is_own or is_solver) and any(x.type.is_complex for x in (call, *call.arguments))


def _is_complex(node: t.Node) -> bool:
    if isinstance(node, t.Call) and node.name in (*_PARTS, *_OF_COMPLEX_ONLY) and not node.function:
        return True
    if isinstance(node, t.Expression | t.Argument):
        return node.type.is_complex
    return isinstance(node, t.DeclaredType) and node.kind == "complex"


def _call(name: str, *arguments: t.Expression) -> t.Call:
    return t.Call(name, arguments, line=arguments[0].line)


def _promoted(original: t.Expression, copy: t.Expression, wanted: Type) -> t.Expression:
    is_promoted = wanted.is_complex and not original.type.is_complex
    return _call("to_complex", copy, t.Number("0.0")) if is_promoted else copy


def _chosen(part: str, choice: t.Conditional) -> t.Conditional:
    """The runtime cannot choose between two arrays by a parameter, so each part is chosen."""
    arms = (_call(part, arm) for arm in (choice.then, choice.otherwise))
    return rebuilt(t.Conditional(choice.condition, *arms, line=choice.line))


def _explicit(tree: t.Tree) -> t.Tree:
    """Write out the promotions to complex, and what else has no call in the source."""
    results = {node: f.returns for f in tree.functions for node in find(t.Return, f)}

    def replace(original: Any, copy: Any) -> Any:
        match original:
            case t.Declare(declared, _, value) if value:
                copy.value = _promoted(value, copy.value, declared.unsized)
            case t.Assign(target, "", value):
                copy.value = _promoted(value, copy.value, target.type)
            case t.Assign(target, operator) if target.type.is_complex:
                total = t.Binary(operator, rebuilt(copy.target), copy.value, line=copy.line)
                return changed(copy, operator="", value=total)
            case t.Return(value) if value:
                copy.value = _promoted(value, copy.value, results[original])
            case t.Conditional(_, then, otherwise):
                copy.then = _promoted(then, copy.then, original.type)
                copy.otherwise = _promoted(otherwise, copy.otherwise, original.type)
                if original.type.is_complex and not has_effects(original):
                    return _call("to_complex", *(_chosen(part, copy) for part in _PARTS))
            case t.Call(name, (value,)) if name in _SHAPES and value.type.is_complex:
                if not original.function and not (name == "size" and value.type.array_rank):
                    copy.arguments = (_call("get_real", *copy.arguments),)
            case t.Container(bracket, elements) if original.type.is_complex:
                parts = map(_promoted, elements, copy.elements, [original.type] * len(elements))
                array = t.Container("{", tuple(parts), line=copy.line)
                return array if bracket == "{" else _call(f"to_{original.type.form}", array)
            case t.ForEach(_, container) if container.type.is_complex:
                if container.type.form == "matrix" and not container.type.array_rank:
                    copy.container = _call("to_vector", copy.container)
                if not has_effects(container):
                    return counted_loop(copy, {copy.name: copy.container}, copy.name)
                if not container.type.array_rank:
                    copy.container = _call("to_array_1d", copy.container)
            case t.Call(_, arguments) if original.function:
                wanted = (each.type for each in original.function.arguments)
                copy.arguments = tuple(map(_promoted, arguments, copy.arguments, wanted))
            case t.Call(name, (value,)) if name in (*_PARTS, *_OF_COMPLEX_ONLY):
                copy.arguments = (_promoted(value, copy.arguments[0], Type("complex")),)
            case t.Tilde(_, _, arguments) if original.density.function:
                wanted = (each.type for each in original.density.function.arguments)
                given, copies = original.density.arguments, (copy.variate, *copy.arguments)
                copy.variate, *rest = map(_promoted, given, copies, wanted)
                copy.arguments = tuple(rest)
        return copy

    return rebuilt(tree, replace)


def _pair_type(kind: Type) -> Type:
    return kind.of_scalars(REAL).in_array() if kind.is_complex else kind


def _real(original: t.Expression, copy: t.Expression) -> t.Expression:
    return t.Binary("*", t.Number("1.0"), copy) if original.type == INT else copy


def _paired(original: Any, copy: Any) -> Any:
    match original:
        case t.DeclaredType() if original.kind == "complex":
            word = original.unsized.of_scalars(REAL).base
            return changed(copy, word=word, array_sizes=(*copy.array_sizes, t.Number("2")))
        case t.Argument(kind):
            copy.type = _pair_type(kind)
        case t.Function(returns):
            copy.returns = _pair_type(returns)
        case t.Number(text) if original.type.is_complex:
            return t.Container("{", (t.Number("0.0"), t.Number(text[:-1])), line=copy.line)
        case t.Call("to_complex", arguments) if not original.function:
            parts = [*map(_real, arguments, copy.arguments), t.Number("0.0"), t.Number("0.0")]
            return t.Container("{", tuple(parts[:2]), line=copy.line)
        case t.Call(name, (value,)) if name in _PARTS and not original.function:
            outer = [t.Range(None, None) for _ in range(value.type.array_rank)]
            return t.Indexed(copy.arguments[0], (*outer, t.Number(_PARTS[name])), line=copy.line)
        case t.Indexed(base) if base.type.is_complex:
            return _indexed(original, copy)
    return copy


def _indexed(original: t.Indexed, copy: t.Indexed) -> t.Indexed:
    """Keep both parts. Single indices in a row are joined, as the target of an assignment needs."""
    base, rank, indices = original.base, original.base.type.array_rank, copy.indices
    if isinstance(base, t.Indexed) and _picks_row(base):
        assert isinstance(copy.base, t.Indexed)
        return changed(copy, base=copy.base.base, indices=copy.base.indices + indices)
    if len(indices) > rank:
        copy.indices = (*indices[:rank], t.Range(None, None), *indices[rank:])
    return copy


def _picks_row(node: t.Indexed) -> bool:
    kind = node.base.type
    return (
        kind.form == "matrix"
        and all(map(is_single, node.indices))
        and (indexed_type(kind, [False] * len(node.indices)).form == "row_vector")
    )
