"""Checking a model on the embedded backend, and replacing one that computes wrong values.

A model is checked when it is loaded, at arbitrary points, and again where its posterior is. On a
mismatch, the runtime's optimizer is turned off. If that does not help, the program is compiled or
refused.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.request import EMBEDDED
from ehmc_stan.language import tree as t
from ehmc_stan.language.program import Program
from ehmc_stan.language.traversal import assigned_names, find
from ehmc_stan.language.types import FUNCTION
from ehmc_stan.model import embedded
from ehmc_stan.model.building import safer_models
from ehmc_stan.model.comparison import DENSITY, GRADIENT, OUTPUT, Comparison, Mismatch
from ehmc_stan.model.console import printing_to
from ehmc_stan.model.culprit import first_fault, place_of
from ehmc_stan.model.forms import BOXED
from ehmc_stan.model.library import StanError
from ehmc_stan.model.model import Model
from ehmc_stan.model.plain_path import PlainPath
from ehmc_stan.model.reference import RADII, Reference, arbitrary_points
from ehmc_stan.model.runtime_messages import UnsupportedError

# A program whose course depends on its parameters is evaluated at this many points in each check.
BRANCH_POINTS = 48
# Its output is compared for up to this many draws, if the course of that depends on chance too.
MOST_DRAWS = 1000
# Either comparison ends after this time, once it has had the second number of points. The clock
# decides only how rare a fault is found: where there is none, it changes no draw and no count.
SECONDS, FEWEST_POINTS = 0.05, 6
# Output that takes this long a draw adds seconds to a default run, so its cause is worth telling.
SLOW_SECONDS = 5e-4

_FOR_SPEED = 'For speed, pass backend="bridgestan".'


class _Points(NamedTuple):
    """Where to compare. `spread` scales a finite difference. `draws` are those of the posterior."""

    positions: Floats
    spread: Floats
    draws: Floats | None = None


def verified(model: Model) -> Model:
    """Give a model that is right at arbitrary points, with doubts where it is slow or unchecked."""
    if model.backend != EMBEDDED:
        return model
    count = BRANCH_POINTS if _has_decisions(model, DENSITY) else len(RADII)
    positions = np.array([*islice(arbitrary_points(model.dimension), count)])
    checked = _verified_at(model, _Points(positions, np.ones(model.dimension)))
    if checked is model and (boxed := _boxed(model)):
        model.doubts += boxed
    elif checked is model and (slow := _slow_parts(model)):
        model.doubts += (
            f"The embedded runtime interprets {'; '.join(slow)}, which is far slower than its "
            f"usual path. The result is right. {_FOR_SPEED}",
        )
    return checked


def verified_on(model: Model, draws: Floats) -> Model:
    """Check a model again at unconstrained draws, where it may take branches that it had not."""
    draws = draws[np.isfinite(draws).all(axis=1)]
    if model.backend != EMBEDDED or not len(draws):
        return model
    draws = draws[telling_rows(model, draws)]
    centre, positions = draws.mean(axis=0), draws
    if _has_decisions(model, DENSITY):
        # A fault may lower the density of a region so far that no draw is in it.
        beyond = centre + 2 * (draws - centre)
        positions = np.stack([draws, beyond], axis=1).reshape(2 * len(draws), -1)[:BRANCH_POINTS]
    return _verified_at(model, _Points(positions, draws.std(axis=0), draws))


def verified_on_output(model: Model, rows: Floats) -> Model:
    """Do as `verified_on` does, given rows of output."""
    if model.backend != EMBEDDED:
        return model
    rows, positions = rows[:, : model.layout.parameter_width], []
    for row in rows[telling_rows(model, rows)]:
        with suppress(StanError):  # rounding may have put it on the edge of its constraint
            positions.append(model.unconstrain(row))
    return verified_on(model, np.reshape(positions, (len(positions), model.dimension)))


def needs_many_points(model: Model) -> bool:
    """Tell whether a program's course may differ from point to point, or is not known."""
    return model.backend == EMBEDDED and any(_has_decisions(model, k) for k in (DENSITY, OUTPUT))


def telling_rows(model: Model, rows: Floats) -> list[int]:
    """Choose the draws to check: ordinary ones, in turn with the extremes of some columns."""
    count = min(len(rows), BRANCH_POINTS if needs_many_points(model) else 2)
    even = np.linspace(0, len(rows) - 1, count).astype(int)
    if count <= 2 or not rows.shape[1]:
        return list(map(int, even))
    columns = rows[:, :: -(-rows.shape[1] // count)]
    extremes = np.stack([columns.argmin(axis=0), columns.argmax(axis=0)], axis=1).ravel()
    mixed = np.stack([even, np.resize(extremes, count)], axis=1).ravel()
    return list(dict.fromkeys(mixed.tolist()))[:count]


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
        if comparison.obstacle:
            parts.append(f"not everywhere against {standard}, since {comparison.obstacle}")
    if model.program is None:
        parts.append("not against the reference evaluator, since the model has no source")
    where = " and at draws" if model.is_checked_at_draws else ""
    return f"at arbitrary points{where}: {'; '.join(parts) or 'no value was finite'}"


def _has_decisions(model: Model, kind: str) -> bool:
    if (reference := model.reference) is None:
        return True
    return bool((reference.output_flow if kind == OUTPUT else reference.density_flow).decisions)


def _verified_at(model: Model, points: _Points) -> Model:
    with printing_to(None), np.errstate(all="ignore"):
        mismatch = _first_mismatch(model, points)
        if mismatch is None:
            return _with_gaps_told(model, points)
        for safer in safer_models(model, mismatch.kind == OUTPUT):
            # The points that showed the fault come first, whatever the clock allows.
            again = points._replace(positions=np.vstack([*mismatch.positions, points.positions]))
            remaining = _first_mismatch(safer, again)
            model.evaluations = safer.evaluations
            if remaining is None:
                safer.doubts += _cost_of_safety(model, safer, mismatch)
                return safer
        return _unmended(model, mismatch, points)


def _cost_of_safety(model: Model, safer: Model, mismatch: Mismatch) -> tuple[str, ...]:
    if safer.recipe.switches == model.recipe.switches:
        return _boxed(safer)
    return (
        f"The embedded runtime's optimizer changes this program's {mismatch.kind}, so it was "
        f"turned off. The result is right, but slower to make. {_FOR_SPEED}",
    )


def _boxed(model: Model) -> tuple[str, ...]:
    if not any(name.startswith(BOXED) for name in model.rewrites):
        return ()
    return (
        "The embedded runtime cannot run this program's density in its usual way, so it interprets "
        f"it, which is far slower. The result is right. {_FOR_SPEED}",
    )


def _first_mismatch(model: Model, points: _Points) -> Mismatch | None:
    comparisons = model.comparisons
    model.is_checked_at_draws |= points.draws is not None
    if not comparisons:
        comparisons.append(Comparison(model, model.reference or PlainPath(model)))
    if mismatch := _compare(comparisons[0], points):
        return mismatch
    if len(comparisons) == 1 and model.reference and _is_incomplete(comparisons[0]):
        try:
            comparisons.append(Comparison(model, PlainPath(model)))
        except (StanError, UnsupportedError):
            return None
    return _compare(comparisons[1], points) if comparisons[1:] else None


def _is_incomplete(comparison: Comparison) -> bool:
    counts, has_output = comparison.counts, _has_output(comparison.model)
    return bool(comparison.obstacle) and not (counts[DENSITY] and counts[OUTPUT] >= has_output)


def _has_output(model: Model) -> bool:
    return model.layout.width > model.layout.parameter_width


def _in_time(count: int) -> Iterator[int]:
    deadline = time.perf_counter() + SECONDS
    for n in range(count):
        if n >= FEWEST_POINTS and time.perf_counter() > deadline:
            return
        yield n


def _compare(comparison: Comparison, points: _Points) -> Mismatch | None:
    model, positions = comparison.model, points.positions
    if not model.program or any(model.program.tree.statements(t.PARAMETERS, t.MODEL)):
        compare = _compare_branches if _has_decisions(model, DENSITY) else _compare_straight
        mismatch, positions = compare(comparison, points)
        if mismatch:
            return mismatch
    if not _has_output(model):
        return None
    branches = _has_decisions(model, OUTPUT)
    if points.draws is not None:
        positions = points.draws
    count = len(positions) if branches else 1
    if branches and points.draws is not None and model.has_random_output:
        count = MOST_DRAWS
    # Where its course is fixed, a program that stops at one point stops at all.
    is_draw = points.draws is not None or not branches
    for seed, position in zip(_in_time(count), cycle(positions), strict=False):
        if mismatch := comparison.output(position, seed + 1, is_draw):
            return mismatch
    return None


def _compare_straight(comparison: Comparison, points: _Points) -> tuple[Mismatch | None, Floats]:
    """Compare at the first point that has a density, and a second if they differ by a constant.

    Also give the points from that one on.
    """
    first = None
    for n, position in enumerate(points.positions):
        density, gradient = comparison.evaluate(position)
        mismatch = comparison.density(position, density)
        if mismatch is None and first is None and math.isfinite(density):
            mismatch = comparison.gradient(position, gradient, points.spread)
        if mismatch:
            return mismatch, points.positions
        if math.isfinite(density):
            if first is not None or not comparison.has_offset:
                return None, points.positions[n:]
            first = n
    return None, points.positions


def _compare_branches(comparison: Comparison, points: _Points) -> tuple[Mismatch | None, Floats]:
    """Compare at as many points as time allows. Also give those that have a density."""
    ours = [comparison.evaluate(position) for position in points.positions]
    finite = [n for n, (density, _) in enumerate(ours) if math.isfinite(density)]
    for n in _in_time(len(ours)):
        if mismatch := comparison.density(points.positions[n], ours[n][0]):
            return mismatch, points.positions
    for n in finite[:FEWEST_POINTS]:
        if mismatch := comparison.gradient(points.positions[n], ours[n][1], points.spread):
            return mismatch, points.positions
    return None, points.positions[finite] if finite else points.positions


def _unmended(model: Model, mismatch: Mismatch, points: _Points) -> Model:
    """Deal with a mismatch that no setting of the runtime removes."""
    program, reference = model.program, model.reference
    if program is None or reference is None:
        raise EhmcError(
            f"The embedded runtime gives two answers for this model's {mismatch.kind}. "
            "Pass the .stan file."
        )
    if reference.is_approximate or mismatch.kind == GRADIENT:
        # Stan's own solvers and gradients can be this far off, above all far from the posterior.
        if points.draws is not None:
            model.doubts += (_inexact(mismatch, reference),)
        return model
    place = place_of(program, _culprit(model, program, mismatch))
    what = f"'{mismatch.variable}'" if mismatch.variable else f"its {mismatch.kind}"
    replacement = model.compile_instead(f"it computes {what} wrongly{place}")
    replacement.evaluations += model.evaluations
    return replacement


def _inexact(mismatch: Mismatch, reference: Reference) -> str:
    start = f"At the draws, the {mismatch.kind} differs from an independent evaluation"
    if reference.is_approximate:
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
        comparison = Comparison(shorter, shorter.reference)
        compare: Callable[[Floats], Mismatch | None] = (
            partial(comparison.output, seed=1, is_draw=False)
            if mismatch.kind == OUTPUT
            else lambda x: comparison.density(x, comparison.evaluate(x)[0])
        )
        return any(map(compare, mismatch.positions))
    except EhmcError:
        return False


def _with_gaps_told(model: Model, points: _Points) -> Model:
    """Warn if the reference could not check a kind of program that the runtime has got wrong."""
    comparison, reference = model.comparisons[0], model.reference
    if reference and comparison.obstacle and points.draws is not None:
        for kind in (DENSITY, OUTPUT)[: 1 + _has_output(model)]:
            if not comparison.counts[kind] and _has_decisions(model, kind):
                model.doubts += (
                    f"The program's {kind} could not be checked, since in the reference evaluator "
                    f"{reference.describe(comparison.obstacle)}. The program branches on a value "
                    "that varies, which the embedded runtime has got wrong before. To be sure of "
                    'the result, pass backend="bridgestan".',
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
