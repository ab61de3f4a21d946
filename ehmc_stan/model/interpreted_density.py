"""Checking a density with loops that end early against the embedded runtime's interpreter.

The runtime lowers some of those wrongly, even with its optimizer off. Its interpreter is right, but
runs only generated quantities. So the model block is rewritten as that block.
"""

import re
from contextlib import suppress

import numpy as np

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.language.program import GENERATED, PARAMETERS, TRANSFORMED, Program
from ehmc_stan.language.statements import with_constants
from ehmc_stan.model import embedded, stanc
from ehmc_stan.model.library import Handle, StanError
from ehmc_stan.model.runtime_messages import UnsupportedError

# Several points are needed to take several branches.
POINTS = 16
# An iteration that stops at a tolerance may stop a step later after other rounding.
TOLERANCE = 1e-4

_EARLY_END = re.compile(r"\b(break|continue|while)\b")
_SUM = "ehmc_stan_target"


def _handles(program: Program, data: str, seed: int) -> tuple[Handle, Handle, Handle]:
    """Give the whole density, its Jacobian alone, and the interpreter's model block."""
    whole = Program(with_constants(program.without(GENERATED).code), "")
    head = whole.blocks("functions", "data", "transformed data", PARAMETERS)
    body = re.sub(r"\btarget\b(\s*\(\s*\))?", _SUM, whole.blocks("model").removeprefix("model"))
    output = f"{GENERATED} {{ real {_SUM} = 0; {body[body.index('{') :]} }}"
    interpreted = stanc.compile_to_mir(Program(head + whole.blocks(TRANSFORMED) + output, ""))
    return (
        embedded.open_program(whole, data, seed),
        embedded.open_program(Program(head, ""), data, seed),
        embedded.construct(embedded.Inputs(interpreted, data, seed, embedded.PLAIN_OUTPUT)),
    )


def check_early_ends(program: Program, data: str, seed: int) -> int:
    """Refuse a program whose density is wrong at some points. Give the evaluations that it took.

    A model block that cannot stand as generated quantities, with an `_lp` function or a truncation
    for instance, stays unchecked.
    """
    found = _EARLY_END.search(program.with_callees(TRANSFORMED) + program.with_callees("model"))
    if not (found and program.blocks("model")):
        return 0
    try:
        whole, jacobian, interpreted = _handles(program, data, seed)
    except (EhmcError, StanError, UnsupportedError):
        return 0
    if not interpreted.names().endswith(_SUM):
        return 0
    for point in np.random.default_rng(0).uniform(-2, 2, (POINTS, whole.dimension)):
        with suppress(StanError):
            density, rest = whole.gradient(point)[0], jacobian.gradient(point)[0]
            expected = rest + interpreted.constrain(point, True, interpreted.new_rng(0))[-1]
            if abs(density - expected) > TOLERANCE * (1 + abs(expected)):
                raise UnsupportedError(f"it computes a loop with '{found[1]}' wrongly")
    return POINTS
