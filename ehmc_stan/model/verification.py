"""Checking a model on the embedded backend, and replacing one that computes wrong values.

A model is checked when it is loaded, at arbitrary points, and again where its posterior is. On a
mismatch, the runtime's optimizer is turned off, and then the program's later forms are tried. If
none of that helps, the program is compiled or refused.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError, Notice
from ehmc_stan.core.request import EMBEDDED
from ehmc_stan.language import tree as t
from ehmc_stan.language.program import Program
from ehmc_stan.language.traversal import assigned_names, find
from ehmc_stan.language.types import FUNCTION
from ehmc_stan.model import check_points, embedded
from ehmc_stan.model.building import safer_models
from ehmc_stan.model.check_points import Points, makes_decisions
from ehmc_stan.model.comparison import DENSITY, GRADIENT, OUTPUT, Comparison, Mismatch
from ehmc_stan.model.console import printing_to
from ehmc_stan.model.culprit import first_fault, place_of
from ehmc_stan.model.forms import is_boxed
from ehmc_stan.model.library import StanError
from ehmc_stan.model.model import Model
from ehmc_stan.model.plain_path import PlainPath
from ehmc_stan.model.reference import Reference
from ehmc_stan.model.runtime_messages import UnsupportedError

# Output that takes this long a draw adds seconds to a default run, so its cause is worth telling.
SLOW_SECONDS = 5e-4

_FOR_SPEED = 'For speed, pass backend="bridgestan".'


def verified(model: Model) -> Model:
    """Give a model that is right at arbitrary points, with warnings if it is slow or unchecked."""
    if model.backend != EMBEDDED:
        return model
    checked = _verified_at(model, check_points.arbitrary(model))
    if checked is model and (boxed := _boxed(model)):
        model.warnings += boxed
    elif checked is model and (slow := _slow_parts(model)):
        model.warnings += (
            Notice(
                f"The embedded runtime interprets {'; '.join(slow)}, which is far slower than "
                f"its usual path. The result is right. {_FOR_SPEED}"
            ),
        )
    return checked


def verified_on(model: Model, draws: Floats) -> Model:
    """Check a model again at unconstrained draws, where it may take branches that it had not."""
    draws = draws[np.isfinite(draws).all(axis=1)]
    if model.backend != EMBEDDED or not len(draws):
        return model
    return _verified_at(model, check_points.around(model, draws))


def verified_on_output(model: Model, rows: Floats) -> Model:
    """Do as `verified_on` does, given rows of output."""
    if model.backend != EMBEDDED:
        return model
    rows, positions = rows[:, : model.layout.parameter_width], []
    for row in rows[check_points.telling_rows(model, rows)]:
        with suppress(StanError):  # rounding may have put it on the edge of its constraint
            positions.append(model.unconstrain(row))
    return verified_on(model, np.reshape(positions, (len(positions), model.dimension)))


def needs_early_check(model: Model) -> bool:
    """Tell whether a fault that shows only at the posterior could spoil the run's density."""
    return model.backend == EMBEDDED and makes_decisions(model, DENSITY)


def record(model: Model) -> str:
    """Say what has been checked, for the result."""
    if model.backend != EMBEDDED:
        return "nothing: Stan itself compiled the program"
    parts = []
    for comparison in model.comparisons:
        is_reference = isinstance(comparison.standard, Reference)
        standard = "the reference evaluator" if is_reference else "the unoptimized runtime"
        if kinds := [kind for kind, count in comparison.counts.items() if count]:
            parts.append(f"{', '.join(kinds)} against {standard}")
        for kind, obstacle in comparison.obstacles.items():
            parts.append(f"not the {kind} against {standard}, since {obstacle}")
    if model.program is None:
        parts.append("not against the reference evaluator, since the model has no source")
    where = " and at draws" if model.is_checked_at_draws else ""
    return f"at arbitrary points{where}: {'; '.join(parts) or 'no value was finite'}"


def _verified_at(model: Model, points: Points) -> Model:
    with printing_to(None), np.errstate(all="ignore"):
        mismatch = _gravest_mismatch(model, points)
        if mismatch is None:
            return _with_gaps_told(model, points)
        # Stan's own solvers and gradients can be this far off, above all far from the posterior.
        is_approximate = model.comparisons[0].standard.is_approximate
        if points.draws is None and is_approximate:
            return model
        for safer in safer_models(model, mismatch.kind == OUTPUT):
            if mismatch.kind == GRADIENT and is_boxed(safer.rewrites):
                break  # a wrong gradient slows the chains less than that would
            comparison = _comparisons(safer)[0]
            is_mended = not (comparison.again(mismatch) or _gravest_mismatch(safer, points))
            model.evaluations = safer.evaluations
            if is_mended:
                safer.warnings += _cost_of_safety(model, safer, mismatch)
                return safer
        if model.reference is None or not (is_approximate or mismatch.kind == GRADIENT):
            return _unmended(model, mismatch)
        if points.draws is not None:
            model.warnings += (_inexact(mismatch, is_approximate),)
        return model


def _cost_of_safety(model: Model, safer: Model, mismatch: Mismatch) -> tuple[str, ...]:
    if safer.recipe.switches == model.recipe.switches:
        return _boxed(safer)
    return (
        Notice(
            f"The embedded runtime's optimizer changes this program's {mismatch.kind}, so it was "
            f"turned off. The result is right, but slower to make. {_FOR_SPEED}"
        ),
    )


def _boxed(model: Model) -> tuple[str, ...]:
    if not is_boxed(model.rewrites):
        return ()
    return (
        Notice(
            "The embedded runtime cannot run this program's density in its usual way, so it "
            f"interprets it, which is far slower. The result is right. {_FOR_SPEED}"
        ),
    )


def _comparisons(model: Model) -> list[Comparison]:
    if not model.comparisons:
        model.comparisons.append(Comparison(model, model.reference or PlainPath(model)))
    return model.comparisons


def _gravest_mismatch(model: Model, points: Points) -> Mismatch | None:
    """Give the first wrong value, or else the first wrong gradient."""
    model.is_checked_at_draws |= points.draws is not None
    slope = None
    for mismatch in _mismatches(model, points):
        if mismatch.kind != GRADIENT:
            return mismatch
        slope = slope or mismatch
    return slope


def _mismatches(model: Model, points: Points) -> Iterator[Mismatch]:
    """Compare with the reference, and also with the plain path if the reference falls short."""
    comparisons = _comparisons(model)
    first = comparisons[0]
    first.obstacles.clear()
    yield from check_points.mismatches(first, points)
    if len(comparisons) == 1 and model.reference and first.obstacles:
        with suppress(StanError, UnsupportedError):
            comparisons.append(Comparison(model, PlainPath(model)))
    for second in comparisons[1:]:
        yield from check_points.mismatches(second, points)


def _unmended(model: Model, mismatch: Mismatch) -> Model:
    """Deal with a mismatch that no setting of the runtime removes."""
    if (program := model.program) is None:
        raise EhmcError(
            f"The embedded runtime gives two answers for this model's {mismatch.kind}. "
            "Pass the .stan file."
        )
    place = place_of(program, _culprit(model, program, mismatch))
    what = f"'{mismatch.variable}'" if mismatch.variable else f"its {mismatch.kind}"
    replacement = model.compile_instead(f"it computes {what} wrongly{place}")
    replacement.evaluations += model.evaluations
    return replacement


def _inexact(mismatch: Mismatch, is_approximate: bool) -> str:
    start = f"At the draws, the {mismatch.kind} differs from an independent evaluation"
    if is_approximate:
        return (
            f"{start} by more than its solver's tolerances explain, so the result may be wrong. "
            'Tighten the tolerances. If this warning stays, pass backend="bridgestan".'
        )
    return f"{start}. The density is right, so that can slow the chains but not bias them."


def _culprit(model: Model, program: Program, mismatch: Mismatch) -> t.Statement | None:
    if mismatch.variable:
        found: list[t.Statement] = [
            each
            for each in program.tree.declarations(*t.OUTPUT_BLOCKS)
            if each.name == mismatch.variable
        ]
        for each in find(t.Assign, *program.tree.statements(t.TRANSFORMED, t.GENERATED)):
            found += [each] * any(n.name == mismatch.variable for n in assigned_names(each.target))
        return found[-1]
    return first_fault(program, partial(_is_wrong, model, mismatch))


def _is_wrong(model: Model, mismatch: Mismatch, part: Program) -> bool:
    try:
        shorter = replace(model.recipe, source=part.source).build()
        if shorter.dimension != model.dimension or shorter.reference is None:
            return False
        return bool(Comparison(shorter, shorter.reference).again(mismatch))
    except EhmcError:
        return False


def _with_gaps_told(model: Model, points: Points) -> Model:
    """Warn if the reference could not check a kind of program that the runtime has got wrong."""
    if (reference := model.reference) is None:
        if points.draws is None and embedded.has_comparisons(model.embedded_inputs.mir):
            model.warnings += (
                "This model has no source, so it could not be checked independently. It has a "
                "branch or a truncation, which the embedded runtime has got wrong before. To be "
                "sure of the result, pass the .stan file.",
            )
    elif points.draws is not None:
        for kind, obstacle in model.comparisons[0].obstacles.items():
            if makes_decisions(model, kind) or model.rewrites:
                model.warnings += (
                    f"The program's {kind} could not be checked, since in the reference evaluator "
                    f"{reference.describe(obstacle)}. It has a construct that the embedded runtime "
                    'has got wrong before. To be sure of the result, pass backend="bridgestan".',
                )
    return model


def _slow_parts(model: Model) -> list[str]:
    """List what the runtime interprets, at the cost of a second build where there may be any."""
    seconds = model.comparisons[0].output_seconds
    is_output_slow = SLOW_SECONDS < seconds < math.inf
    names = find(t.Name, model.program.tree) if model.program else ()
    has_solver = not model.program or any(name.type == FUNCTION for name in names)
    if not (is_output_slow or has_solver):
        return []
    parts = embedded.why_interpreted(model.embedded_inputs)
    slow = [part for part in parts if not part.startswith(t.GENERATED)]
    if is_output_slow and model.recipe.switches:
        return [*slow, f"{t.GENERATED} (its optimizer is not safe for a loop that chance ends)"]
    return parts if is_output_slow else slow
