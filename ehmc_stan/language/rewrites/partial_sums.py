"""Giving each `reduce_sum` of a compiled program one slice for each thread.

Left to itself, Stan's scheduler takes every core and chooses its slices anew in each call. The sum
is then rounded differently each time, and a seed no longer fixes the draws.
"""

from typing import Any

from ehmc_stan.language import tree as t
from ehmc_stan.language.parsing import parse_expression
from ehmc_stan.language.printing import operand
from ehmc_stan.language.traversal import find, reachable, rebuilt

_STATIC = "reduce_sum_static"


def partial_sums(tree: t.Tree) -> set[t.Call]:
    """Give the calls of `reduce_sum`, in either form, that the density makes."""
    calls = {call for call in find(t.Call, tree) if call.name in ("reduce_sum", _STATIC)}
    return calls and calls.intersection(reachable(*tree.statements(t.TRANSFORMED, t.MODEL)))


def fix_slices(tree: t.Tree, threads: int) -> t.Tree:
    """Stan halves a slice until it is short enough, so their number is a power of two.

    A grainsize below 1 is kept, since Stan refuses it.
    """
    calls = partial_sums(tree)

    def fixed(node: t.Node, copy: Any) -> Any:
        if node not in calls:
            return copy
        function, sliced, grainsize, *rest = copy.arguments
        given, share = operand(grainsize), f"(size({operand(sliced)}) - 1) %/% {threads} + 1"
        least = parse_expression(f"{given} < 1 || {given} > {share} ? {given} : {share}", copy.line)
        return t.Call(_STATIC, (function, sliced, least, *rest), line=copy.line)

    return rebuilt(tree, fixed) if calls else tree
