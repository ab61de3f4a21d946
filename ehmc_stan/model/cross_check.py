"""Checking the embedded runtime's optimizer against its plain path, at the start of a run."""

import math
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.request import EMBEDDED
from ehmc_stan.language.program import GENERATED, TRANSFORMED
from ehmc_stan.model import embedded, runtime_copies, runtime_messages
from ehmc_stan.model.library import Library, StanError
from ehmc_stan.model.model import Model

# One point is drawn from U(−r, r) for each. Many densities overflow at Stan's usual radius of 2.
RADII = (2.0, 0.5, 0.05)
# The paths may differ by this share of a value, and by the second of the largest value beside it.
TOLERANCE, ROUNDING = 1e-6, 1e-9
# Beyond this size, the order of a sum can decide whether it overflows.
HUGE = 1e100
# Output that takes this long a draw adds seconds to a default run, so its cause is worth telling.
SLOW_SECONDS = 5e-4
# In a program with branches, the density is compared again at this many points of the posterior.
BRANCH_POINTS = 8
# Its output is compared for this long, on a number of draws in this range. The clock decides only
# how rare a fault is found: where there is none, the two paths give the same draws.
DRAW_SECONDS, FEWEST_DRAWS, MOST_DRAWS = 0.02, 16, 1000

_BRANCH = re.compile(r"\b(if|while)\b|\?|&&|\|\|")

Values = list[Floats | None]


class Evaluated(NamedTuple):
    """One path's values at some points. None stands for a failure."""

    densities: Values
    gradients: Values
    outputs: Values
    output_seconds: float


def _attempt(evaluate: Callable[[], Floats]) -> Floats | None:
    try:
        return evaluate()
    except StanError:
        return None


def evaluate_path(
    path: Model | embedded.DirectHandle,
    points: Floats,
    drawn: Sequence[Floats] | Floats,
    seconds: float,
) -> Evaluated:
    """Evaluate the density at `points`, and the output at `drawn` until `seconds` have passed."""
    found = Evaluated([], [], [], 0.0)
    for point in points:
        both = _attempt(lambda: np.hstack(path.gradient(point)))  # noqa: B023 (called at once)
        both = both if both is not None and abs(both).max() < HUGE else None
        found.densities.append(None if both is None else both[:1])
        found.gradients.append(None if both is None else both[1:])
    times = [time.perf_counter()]
    for seed, point in enumerate(drawn, 1):
        found.outputs.append(_attempt(partial(path.output, point, seed)))
        times.append(time.perf_counter())
        if seed >= FEWEST_DRAWS and times[-1] - times[0] > seconds:
            break
    return found._replace(output_seconds=min(np.diff(times), default=0.0))


def _agree(first: Floats | None, second: Floats | None) -> bool:
    if first is None or second is None:
        return first is second
    if np.array_equal(first, second):
        return True
    noise = ROUNDING * abs(second[np.isfinite(second)]).max(initial=1.0)
    return bool(np.allclose(first, second, TOLERANCE, noise, equal_nan=True))


def mismatch(optimized: Evaluated, plain: Evaluated) -> str | None:
    """Name the first kind of value on which two paths differ."""
    kinds = ("log density", "gradient", "output")
    for kind, ours, theirs in zip(kinds, optimized[:3], plain[:3], strict=True):
        if not all(map(_agree, ours, theirs)):
            return kind
    return None


def evaluate_plain(
    model: Model, points: Floats, drawn: Sequence[Floats] | Floats
) -> tuple[Evaluated | None, list[str]]:
    """Evaluate the model with no optimization. Also list the parts that are interpreted there."""
    inputs = model.embedded_inputs._replace(switches=embedded.PLAIN)

    def work(library: Library) -> tuple[Evaluated | None, list[str]]:
        plain = embedded.DirectHandle(library, inputs)
        if not plain.address:
            return None, []
        comparable = plain.width == model.layout.width > model.layout.parameter_width
        values = evaluate_path(plain, points, drawn if comparable else [], DRAW_SECONDS)
        return values, runtime_messages.interpreted_parts(plain.notes)

    return runtime_copies.in_runtime(inputs.switches, work)


def verified(model: Model) -> Model:
    """Give a model whose values are those of the plain path, with doubts where that is slow."""
    if model.backend != EMBEDDED:
        return model
    spread = np.random.default_rng(0).uniform(-1, 1, (len(RADII), model.dimension))
    points = np.array(RADII)[:, None] * spread
    checked, seconds, interpreted = _compare(model, points, points)
    slow = [part for part in interpreted if not part.startswith(GENERATED)]
    if checked is model and seconds > SLOW_SECONDS:
        slow += _why_output_is_slow(model)
    if slow:
        checked.doubts += (
            f"The embedded runtime interprets {'; '.join(slow)}, which is far slower than its "
            'usual path. The result is right. For speed, pass backend="bridgestan".',
        )
    return checked


def verified_in_branches(model: Model, positions: Floats) -> Model:
    """Check a program with branches again, at points of the posterior and with many random draws.

    A few arbitrary points may never take the branch that the optimizer has spoiled. A program
    that failed at all of them is checked again too.
    """
    if model.backend != EMBEDDED or model.recipe.switches == embedded.PLAIN:
        return model
    blocks = (TRANSFORMED, "model", GENERATED)
    straight = model.program and not _BRANCH.search(
        "".join(map(model.program.with_callees, blocks))
    )
    if straight and model.cross_checked:
        return model
    some = positions[:: -(-len(positions) // BRANCH_POINTS)]
    branching = model.program is None or _BRANCH.search(model.program.with_callees(GENERATED))
    repeats = MOST_DRAWS if branching and not model.recipe.switches else 0
    drawn = [positions[n % len(positions)] for n in range(repeats)] or some[:1]
    return _compare(model, some, drawn)[0]


def _compare(
    model: Model, points: Floats, drawn: Sequence[Floats] | Floats
) -> tuple[Model, float, list[str]]:
    """Give the model or else its plain form, the seconds of a draw, and the interpreted parts."""
    plain, interpreted = evaluate_plain(model, points, drawn)
    ours = evaluate_path(model, points, drawn[: len(plain.outputs) if plain else 0], math.inf)
    model.evaluations += len(points) * (2 if plain else 1)
    if plain and (kind := mismatch(ours, plain)):
        return _on_plain_path(model, kind), 0.0, interpreted
    model.cross_checked = any(density is not None for density in ours.densities)
    return model, ours.output_seconds, interpreted


def _why_output_is_slow(model: Model) -> list[str]:
    if model.recipe.switches:
        return [f"{GENERATED} (its optimizer is not safe for a `while` loop with random numbers)"]
    return [p for p in embedded.why_interpreted(model.embedded_inputs) if p.startswith(GENERATED)]


def _on_plain_path(model: Model, kind: str) -> Model:
    switches = embedded.PLAIN_OUTPUT if kind == "output" else embedded.PLAIN
    problem = (
        f"The embedded runtime's optimizer changes this program's {kind}, so it was turned off."
    )
    if model.recipe.switches == switches:  # then the density's passes are at fault
        switches = embedded.PLAIN
    handle = embedded.construct(model.embedded_inputs._replace(switches=switches))
    safe = Model(handle, replace(model.recipe, switches=switches), model.program, model.data)
    if safe.layout.width != model.layout.width:
        raise EhmcError(f'{problem} Without it, the output fails. Pass backend="bridgestan".')
    advice = 'The result is right, but slower to make. For speed, pass backend="bridgestan".'
    safe.doubts, safe.evaluations = (*model.doubts, f"{problem} {advice}"), model.evaluations
    safe.whole_program = model.whole_program
    return safe
