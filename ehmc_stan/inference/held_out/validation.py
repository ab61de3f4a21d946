"""A whole cross-validation: every fold's scores, improved until their sum is precise too."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.messages import name_flagged
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.inference.held_out.fit import Fit
from ehmc_stan.inference.held_out.fold import Fold, Scores
from ehmc_stan.inference.held_out.means import FAILED, LARGEST_ERROR, total_error

# Folds are improved until they give the total this error, so that it is seldom off by 1.
TOTAL_ERROR = 0.3


class Validation(NamedTuple):
    """`first_shapes` are the k of plain importance sampling, and `error` is that of the total."""

    scores: Scores
    first_shapes: Floats
    error: float
    warnings: list[str]


def _improve_total(folds: Sequence[Fold]) -> None:
    """Spend draws where they take the most off the variance, while the total is too rough.

    A fifth of a point's limit is the floor for any one part.
    """
    parts = {fold: list(fold.errors()) for fold in folds if fold.whole.is_usable}
    sizes = {each: error.size for found in parts.values() for each, error in found}
    while (
        total := total_error(e for found in parts.values() for _, e in found)
    ).size > TOTAL_ERROR:
        # Biases add up before they are squared, so many small ones can outweigh all the noise.
        choices = [
            (share / each.cost, fold, each)
            for fold, found in parts.items()
            for each, error in found
            if each.can_improve
            and (share := sizes[each] ** 2 + error.bias * total.bias) > (LARGEST_ERROR / 5) ** 2
        ]
        if not choices:
            return
        _, fold, chosen = max(choices, key=lambda choice: choice[0])
        fold.improve(chosen)
        parts[fold] = list(fold.errors())
        sizes |= {each: error.size for each, error in parts[fold]}


def _warnings(folds: Sequence[Fold], names: Sequence[str], error: float) -> list[str]:
    """Give one for each kind of doubt, with the details of its first fold."""
    kinds: dict[str, list[int]] = {}
    for n, fold in enumerate(folds):
        if fold.whole.doubt:
            kinds.setdefault(fold.whole.doubt.partition(".")[0], []).append(n)
    found = [
        f"The score without {name_flagged([names[n] for n in each], [True] * len(each))} "
        f"{folds[each[0]].whole.doubt}"
        for each in kinds.values()
    ]
    is_rough = [not f.whole.doubt and f.scores().errors.max() > 2 * LARGEST_ERROR for f in folds]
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
    folds = list[Fold]()
    reporter.stage("Scoring the folds", len(groups))
    for group in groups:
        folds.append(Fold(fit, group))
        folds[-1].settle()
        reporter.update(len(folds))
    reporter.stage("Refining the scores")
    _improve_total(folds)
    order = np.concatenate([fold.observations for fold in folds]).argsort()
    columns = zip(*(fold.scores() for fold in folds), strict=True)
    scores = Scores(*(np.concatenate(column)[order] for column in columns))
    first_shapes = np.repeat([fold.whole.first_shape for fold in folds], [*map(len, groups)])
    errors = (error for fold in folds for _, error in fold.errors())
    error = np.nan if FAILED in scores.methods else total_error(errors).size
    return Validation(scores, first_shapes[order], error, _warnings(folds, names, error))
