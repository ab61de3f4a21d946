"""The rewrites that a program goes through before a backend sees it."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from ehmc_stan.language.program import Program
from ehmc_stan.language.rewrites.complex_numbers import pair_complex_numbers
from ehmc_stan.language.rewrites.functions import (
    draw_arguments_once,
    give_procedures_results,
    keep_random_arguments,
)
from ehmc_stan.language.rewrites.indexing import (
    copy_before_overwriting,
    gather_by_loops,
    hold_looped_results,
    index_nested_loops,
)
from ehmc_stan.language.rewrites.partial_sums import fix_slices
from ehmc_stan.language.rewrites.stale_values import hide_branch_values
from ehmc_stan.language.rewrites.statements import (
    jacobian_as_target,
    report_fatal_errors,
)
from ehmc_stan.language.rewrites.stochastic_matrices import replace_stochastic_matrices
from ehmc_stan.language.rewrites.supplied_functions import supply_functions
from ehmc_stan.language.rewrites.truncation import expand_truncations
from ehmc_stan.language.rewrites.tuples import split_tuples
from ehmc_stan.language.scopes import resolve
from ehmc_stan.language.tree import Tree

# Each takes a resolved tree. It gives the same object if it has nothing to do, and otherwise a tree
# of new nodes. A pass may write what only a later one makes fit for the runtime.
Passes = Mapping[str, Callable[[Tree], Tree]]

# These replace what the runtime lacks by what it has.
LOWERING: Passes = {
    "stochastic matrices": replace_stochastic_matrices,
    "truncation": expand_truncations,
    "tuples": split_tuples,
    "complex numbers": pair_complex_numbers,
    "supplied functions": supply_functions,
    "jacobian": jacobian_as_target,
    "loops over containers": index_nested_loops,
    "loops over results": hold_looped_results,
    "arrays of indices": gather_by_loops,
}
FATAL_ERRORS: Passes = {"fatal_error": report_fatal_errors}
# These come last, since the other passes write code that needs them too.
FINISHING: Passes = {
    "void functions": give_procedures_results,
    "nested draws": draw_arguments_once,
    "random arguments": keep_random_arguments,
    "overlapping assignments": copy_before_overwriting,
    "values under branches": hide_branch_values,
}


def for_compiling(threads: int) -> Passes:
    """Give all that a compiled program needs, with this many threads for each chain."""
    name = "one slice" if threads == 1 else f"slices for {threads} threads"
    return {**FATAL_ERRORS, name: partial(fix_slices, threads=threads)}


class Rewritten(NamedTuple):
    """A program whose statements are on their original lines, and the passes that changed it."""

    program: Program
    passes: tuple[str, ...]


def rewritten(program: Program, passes: Passes) -> Rewritten:
    """Apply some passes. The result is kept with the program, for those who ask again."""
    if (key := tuple(passes)) not in program.derived:
        tree, applied = program.tree, []
        for name, rewrite in passes.items():
            if (changed := rewrite(tree)) is not tree:
                tree = resolve(changed)
                applied.append(name)
        program.derived[key] = Rewritten(
            program.with_tree(tree) if applied else program, tuple(applied)
        )
    result: Rewritten = program.derived[key]
    return result
