"""A whole cross-validation: every fold's scores, improved until their sum is precise too."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.messages import name_flagged
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.inference.held_out.fold import Fit, Fold
from ehmc_stan.inference.held_out.scores import FAILED, LARGEST_ERROR, REFIT, variance_of_mean

# Folds are improved until they give the total this error, so that it is seldom off by 1.
TOTAL_ERROR = 0.3


class Points(NamedTuple):
    """For each observation: its score, the error of that, its method, and the last and first k."""

    values: Floats
    errors: Floats
    methods: NDArray[np.object_]
    shapes: Floats
    first_shapes: Floats


class Validation(NamedTuple):
    points: Points
    error: float
    warnings: list[str]


def _error(folds: Sequence[Fold]) -> float:
    """Give that of the sum of the reliable scores. Folds that share draws err together."""
    scores = [fold.scores for fold in folds]
    influence = reduce(np.add, (each.influence for each in scores))
    variance = variance_of_mean(influence[None])[0]
    variance += sum(each.variance for each in scores)
    return float(np.sqrt(variance + sum(each.bias for each in scores) ** 2))


def _improve_total(folds: Sequence[Fold]) -> None:
    """Improve the folds with the largest errors first. A fifth of a point's limit is the floor."""
    errors: dict[Fold, float] = {}
    while folds := [fold for fold in folds if fold.scores.has_mass and fold.can_improve]:
        if not _error(folds) > TOTAL_ERROR:
            return
        errors |= {fold: _error([fold]) for fold in folds if fold not in errors}
        worst = max(folds, key=errors.__getitem__)
        if not errors.pop(worst) > LARGEST_ERROR / 5:
            return
        worst.improve()


def _score_apart(fold: Fold, points: Points) -> float:
    """Score each unreliable observation of a fold by the ratio of two masses. Give their variance.

    An outlier is best predicted far out in its fold's posterior, where few draws are.
    """
    hard, whole, variance = fold.observations[~fold.scores.reliable], fold, 0.0
    if len(hard) and not fold.scores.has_mass:
        (whole := Fold(fold.fit, fold.observations, is_pointwise=False)).settle()
    for observation in hard:
        rest = Fold(fold.fit, fold.observations[fold.observations != observation], False)
        rest.settle()
        error = float(np.hypot(rest.scores.mass_error, whole.scores.mass_error))
        if (
            not (rest.doubt or whole.doubt)
            and error < 2 * LARGEST_ERROR + points.errors[observation]
        ):
            points.values[observation] = rest.scores.log_mass - whole.scores.log_mass
            points.errors[observation], points.methods[observation] = error, rest.scores.method
            points.shapes[observation] = max(rest.scores.mass_shape, whole.scores.mass_shape)
            variance += rest.scores.mass_error**2
        else:
            variance += points.errors[observation] ** 2
    return variance + (len(hard) * whole.scores.mass_error) ** 2 if len(hard) else 0.0


def _warnings(
    folds: Sequence[Fold], names: Sequence[str], points: Points, error: float
) -> list[str]:
    """Give one for each kind of doubt, with the details of its first fold."""
    kinds: dict[str, list[int]] = {}
    for n, fold in enumerate(folds):
        if fold.doubt:
            kinds.setdefault(fold.doubt.partition(".")[0], []).append(n)
    found = [
        f"The score without {name_flagged([names[n] for n in each], [True] * len(each))} "
        f"{folds[each[0]].doubt}"
        for each in kinds.values()
    ]
    is_rough = [
        not f.doubt and points.errors[f.observations].max() > 2 * LARGEST_ERROR for f in folds
    ]
    if any(is_rough) or (error > 2 * TOTAL_ERROR and not found):
        where = f", and is large without {name_flagged(names, is_rough)}" if any(is_rough) else ""
        found.append(
            f"The Monte Carlo error is {error:.2g} for the total{where}. Give the fit more draws."
        )
    return found


def score_folds(
    fit: Fit, groups: Sequence[Integers], names: Sequence[str], reporter: Reporter
) -> Validation:
    """Leave out each group of observations in turn. `names` are those of the groups."""
    count, folds = len(fit.terms), list[Fold]()
    reporter.stage("Scoring the folds", len(groups))
    for group in groups:
        folds.append(Fold(fit, group, is_pointwise=len(group) > 1))
        folds[-1].settle()
        reporter.update(len(folds))
    reporter.stage("Refining the scores")
    _improve_total(folds)
    for fold in (each for each in folds if each.is_pointwise and each.scores.has_mass):
        if fold.scores.method != REFIT and _error([fold]) > TOTAL_ERROR:
            fold.sample_afresh()
    values, errors, shapes, first_shapes = np.zeros((4, count))
    points, variance = Points(values, errors, np.empty(count, object), shapes, first_shapes), 0.0
    for fold in folds:
        scores = fold.scores
        found: tuple[Any, ...] = (
            scores.values,
            scores.errors,
            scores.method,
            scores.shapes,
            fold.first_shape,
        )
        for column, each in zip(points, found, strict=True):
            column[fold.observations] = each
        if fold.is_pointwise and not fold.doubt:
            variance += _score_apart(fold, points)
        elif fold.is_pointwise:
            variance += scores.errors[~scores.reliable].sum() ** 2
    error = np.nan if FAILED in points.methods else float(np.sqrt(_error(folds) ** 2 + variance))
    return Validation(points, error, _warnings(folds, names, points, error))
