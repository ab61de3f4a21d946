"""At which points, and at how many, a model is compared with its standard.

A straight program takes the same course everywhere, so one or two points show a fault. One that
makes decisions is compared at many.
"""

import math
import time
from collections.abc import Iterator
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.model.comparison import DENSITY, OUTPUT, Comparison, Mismatch
from ehmc_stan.model.model import Model
from ehmc_stan.model.reference import RADII, Reference, arbitrary_points

# A density that makes decisions is evaluated at this many points in each check, and output for up
# to the second number of draws if it depends on chance. With 48 points, the check missed a wrong
# branch in 1 of 33 generated programs whose rewrite was off.
BRANCH_POINTS, MOST_DRAWS = 200, 2000
# Either comparison takes at least as many as there are `RADII`. It ends after these CPU seconds, or
# this share of the time since the model's first check if that is more. So the clock decides only
# how rare a fault is found: where there is none, it changes no draw and no count.
SECONDS, SHARE = {DENSITY: 0.1, OUTPUT: 0.02}, 0.02


class Points(NamedTuple):
    """Where to compare the density, and the output. `spread` scales a finite difference."""

    positions: Floats
    spread: Floats
    draws: Floats | None = None


def makes_decisions(model: Model, kind: str) -> bool:
    """Tell whether the course of the density or the output may vary, or is not known."""
    if (reference := model.reference) is None:
        return True
    return bool((reference.output_flow if kind == OUTPUT else reference.density_flow).decisions)


def has_output(model: Model) -> bool:
    return model.layout.width > model.layout.parameter_width


def arbitrary(model: Model) -> Points:
    count = BRANCH_POINTS if makes_decisions(model, DENSITY) else len(RADII)
    positions = np.array([*islice(arbitrary_points(model.dimension), count)])
    return Points(positions, np.ones(model.dimension))


def around(model: Model, draws: Floats) -> Points:
    positions = draws = draws[telling_rows(model, draws)]
    if makes_decisions(model, DENSITY):
        # A fault may lower the density of a region so far that no draw is in it.
        beyond = 2 * draws - draws.mean(axis=0)
        positions = np.stack([draws, beyond], axis=1).reshape(2 * len(draws), -1)[:BRANCH_POINTS]
    return Points(positions, draws.std(axis=0), draws)


def telling_rows(model: Model, rows: Floats) -> list[int]:
    """Choose the draws to check: ordinary ones, in turn with the extremes of some columns."""
    is_straight = not any(makes_decisions(model, kind) for kind in (DENSITY, OUTPUT))
    count = min(len(rows), 2 if is_straight else BRANCH_POINTS)
    even = np.linspace(0, len(rows) - 1, count).astype(int)
    if count <= 2 or not rows.shape[1]:
        return list(map(int, even))
    columns = rows[:, :: -(-rows.shape[1] // count)]
    extremes = np.stack([columns.argmin(axis=0), columns.argmax(axis=0)], axis=1).ravel()
    mixed = np.stack([even, np.resize(extremes, count)], axis=1).ravel()
    return list(dict.fromkeys(mixed.tolist()))[:count]


def mismatches(comparison: Comparison, points: Points) -> Iterator[Mismatch]:
    """Compare the density, its gradient and the output."""
    model, finite = comparison.model, list[Floats]()
    compare = _branching if makes_decisions(model, DENSITY) else _straight
    if model.dimension:
        yield from filter(None, compare(comparison, points, finite))
    if not has_output(model):
        return
    positions = (finite or points.positions) if points.draws is None else points.draws
    count, decides = 1, makes_decisions(model, OUTPUT)
    if decides:
        count = (
            MOST_DRAWS if points.draws is not None and model.has_random_output else len(positions)
        )
    # Where its course is fixed, a program that stops at one point stops at all.
    is_draw = points.draws is not None or not decides
    for seed, position in zip(_in_time(comparison, OUTPUT, count), cycle(positions), strict=False):
        if mismatch := comparison.output(position, seed + 1, is_draw):
            yield mismatch


def _in_time(comparison: Comparison, kind: str, count: int) -> Iterator[int]:
    allowed = max(SECONDS[kind], SHARE * (time.perf_counter() - comparison.start))
    # The densities of any other standard are the runtime's, and are counted.
    is_free = kind == OUTPUT or isinstance(comparison.standard, Reference)
    deadline = time.thread_time() + allowed if is_free else math.inf
    for n in range(count):
        if n >= len(RADII) and time.thread_time() > deadline:
            return
        yield n


def _straight(
    comparison: Comparison, points: Points, finite: list[Floats]
) -> Iterator[Mismatch | None]:
    """Compare at the first point that has a density, and at a second if there is an offset."""
    for position in points.positions:
        density, gradient = comparison.evaluate(position)
        yield comparison.density(position, density)
        if math.isfinite(density):
            finite.append(position)
            if len(finite) == 1:
                yield comparison.gradient(
                    position, gradient, points.spread, points.draws is not None
                )
            if len(finite) > 1 or not comparison.has_offset:
                return


def _branching(
    comparison: Comparison, points: Points, finite: list[Floats]
) -> Iterator[Mismatch | None]:
    ours = [(position, *comparison.evaluate(position)) for position in points.positions]
    for n in _in_time(comparison, DENSITY, len(ours)):
        yield comparison.density(*ours[n][:2])
    accepted = [each for each in ours if math.isfinite(each[1])]
    finite += [position for position, *_ in accepted]
    for position, _, gradient in accepted[:1]:
        yield comparison.gradient(position, gradient, points.spread, points.draws is not None)
