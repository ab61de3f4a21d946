"""The forms in which a program is offered to the embedded runtime, from the fastest to the surest.

A form is a sequence of rewrites. Nearly every program runs in the first. The next is tried if the
runtime refuses one, crashes on it, or computes it wrongly.
"""

from collections.abc import Iterator
from functools import partial

from ehmc_stan.language.parsing import ParseError
from ehmc_stan.language.program import Program
from ehmc_stan.language.rewrites.boxing import box_density
from ehmc_stan.language.rewrites.functions import (
    give_procedures_results,
    prevent_inlining,
    separate_overloads,
)
from ehmc_stan.language.rewrites.passes import FATAL_ERRORS, FINISHING, LOWERING, Passes, rewritten
from ehmc_stan.language.rewrites.stale_values import hide_all_values, keep_unused_draws
from ehmc_stan.language.rewrites.supplied_functions import supply_functions
from ehmc_stan.language.rewrites.truncation import expand_truncations
from ehmc_stan.reference.dropped_terms import dropped_terms

_BOXED = "density interpreted"

_CAUTIOUS: Passes = {
    "all void functions": partial(give_procedures_results, everywhere=True),
    "no inlining": prevent_inlining,
    "no constants": hide_all_values,
    "unused draws": keep_unused_draws,
}


def _boxed(whole: bool, interpreted: bool) -> Passes:
    box = partial(box_density, dropped=dropped_terms, whole=whole, interpreted=interpreted)
    name = _BOXED + " with the transformed parameters" * whole + " by statement" * interpreted
    return {name: box, "supplied functions again": supply_functions}


# Truncation comes first, since it finds a distribution's functions by their names.
_SEPARATE: Passes = {"truncation": expand_truncations, "overloads": separate_overloads, **LOWERING}

FORMS: list[Passes] = [
    {**LOWERING, **FATAL_ERRORS, **FINISHING},
    {**_SEPARATE, **FATAL_ERRORS, **FINISHING, "no constants": hide_all_values},
    {**_SEPARATE, **FATAL_ERRORS, **FINISHING, **_CAUTIOUS},
    *(
        {**_SEPARATE, **_boxed(whole, interpreted), **FATAL_ERRORS, **FINISHING, **cautious}
        for interpreted, cautious in ((False, {}), (True, _CAUTIOUS))
        for whole in (False, True)
    ),
]


def is_boxed(passes: tuple[str, ...]) -> bool:
    """Tell whether these rewrites leave the density to the runtime's interpreter."""
    return any(name.startswith(_BOXED) for name in passes)


def distinct_forms(program: Program, after: int = -1) -> Iterator[int]:
    """Yield the forms after one, except those that give the same text as an earlier one."""
    seen = set()
    for form, passes in enumerate(FORMS):
        try:
            source = rewritten(program, passes).program.source
        except ParseError:  # a construct that a rewrite cannot write
            continue
        if form > after and source not in seen:
            yield form
        seen.add(source)
