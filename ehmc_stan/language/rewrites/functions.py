"""Rewrites of a program's own functions."""

from collections import Counter
from collections.abc import Collection
from typing import Any

from ehmc_stan.language import tree as t
from ehmc_stan.language.autodiff import adds_to_target
from ehmc_stan.language.parsing import parse_statements
from ehmc_stan.language.printing import show
from ehmc_stan.language.rewrites.editing import PREFIX, unused_overload
from ehmc_stan.language.traversal import callee, find, reachable, rebuilt
from ehmc_stan.language.types import INT, VOID


def give_procedures_results(tree: t.Tree, everywhere: bool = False) -> t.Tree:
    """Make some `void` functions return a value.

    The runtime's interpreter can call no other. It runs the transformed data, and may run a
    function that is passed to a solver. And Stan's inliner ignores a `return` that has no value.
    """
    procedures = [each for each in find(t.Function, tree) if each.returns == VOID]
    if not procedures:
        return tree
    passed = (name for name in find(t.Name, tree) if name.function)
    interpreted = reachable(*tree.statements(t.TRANSFORMED_DATA), *passed)
    chosen = [each for each in interpreted if isinstance(each, t.Function)]
    chosen += [each for each in procedures if any(find(t.Return, each))]
    chosen += [each for each in procedures if everywhere and not adds_to_target(each.name)]
    procedures = [each for each in procedures if each.name in {other.name for other in chosen}]
    if not procedures:
        return tree
    returns = set(find(t.Return, *procedures))

    def replace(node: t.Node, copy: Any) -> Any:
        if node in returns:
            copy.value = t.Number("0")
        elif node in procedures:
            copy.returns = INT
            copy.body = copy.body and t.Block((copy.body, t.Return(t.Number("0"))))
        elif isinstance(node, t.CallStatement) and node.call.function in procedures:
            # Stan's compiler would drop a call whose result has no effect.
            return parse_statements(f'if ({show(copy.call)}) reject("");', node.line)
        return copy

    return rebuilt(tree, replace)


def prevent_inlining(tree: t.Tree, only: Collection[t.Function] | None = None) -> t.Tree:
    """Give each function an overload, since Stan's compiler inlines none that has one.

    Its inliner turns an early `return` into a `break` that the runtime may refuse, and repeats an
    argument's expression, with any random draw in it, at each use.
    """
    names = Counter(each.name for each in tree.functions)
    # The runtime finds a function that is passed to another by its name alone.
    names.update(name.function.name for name in find(t.Name, tree) if name.function)
    single = [
        each
        for each in tree.functions
        if names[each.name] == 1 and each.returns != VOID and not adds_to_target(each.name)
    ]
    single = [each for each in single if only is None or each in only]
    if not single:
        return tree
    copy = rebuilt(tree)
    overloads = map(unused_overload, single)
    return copy.with_block(t.FUNCTIONS, (*overloads, *copy.statements(t.FUNCTIONS)))


def separate_overloads(tree: t.Tree) -> t.Tree:
    """Give each overload a name of its own, where the program has no truncation left.

    Stan's compiler takes a call of one overload in another for recursion, which the runtime lacks.
    """
    names = Counter(each.name for each in tree.functions)
    overloads = [each for each in tree.functions if names[each.name] > 1]
    if not overloads:
        return tree
    numbers: dict[t.Function | None, str] = {
        each: f"{PREFIX}{n}_" for n, each in enumerate(overloads)
    }

    def replace(node: t.Node, copy: Any) -> Any:
        if isinstance(node, t.Function) and not node.body:
            return []
        if prefix := numbers.get(node if isinstance(node, t.Function) else callee(node)):
            key = "distribution" if isinstance(node, t.Tilde) else "name"
            setattr(copy, key, prefix + getattr(copy, key))
        return copy

    return rebuilt(tree, replace)


def keep_random_arguments(tree: t.Tree) -> t.Tree:
    """Keep from the inliner the functions that are given a container of random numbers."""
    given = (
        call.function
        for call in find(t.Call, tree)
        if call.function
        for argument in call.arguments
        if argument.type.rank and any(c.name.endswith("_rng") for c in find(t.Call, argument))
    )
    return prevent_inlining(tree, functions) if (functions := set(given)) else tree


def draw_arguments_once(tree: t.Tree) -> t.Tree:
    """Pass random arguments to Stan's random functions by way of a function of ours.

    The runtime's interpreter evaluates them twice, and so leaves Stan's stream of random numbers.
    """
    draws = [each for each in find(t.Call, tree) if each.name.endswith("_rng")]
    nested = [
        c
        for c in draws
        if not c.function and any(map(draws.__contains__, find(t.Call, *c.arguments)))
    ]
    if not nested:
        return tree
    wrappers: list[t.Function] = []

    def replace(node: t.Node, copy: Any) -> Any:
        if isinstance(node, t.Call) and node in nested:
            copy.name = f"{PREFIX}{len(wrappers)}_{node.name}"
            given = tuple(t.Argument(each.type, f"a{n}") for n, each in enumerate(node.arguments))
            call = t.Call(node.name, tuple(t.Name(each.name) for each in given))
            wrappers.append(t.Function(node.type, copy.name, given, t.Block((t.Return(call),))))
        return copy

    changed = rebuilt(tree, replace)
    added = (*wrappers, *map(unused_overload, wrappers))
    return changed.with_block(t.FUNCTIONS, (*added, *changed.statements(t.FUNCTIONS)))
