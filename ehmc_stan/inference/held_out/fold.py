"""A fold's scores, from one or more case-deletion posteriors.

Let Z(F) be the mass of the density without the terms of F, over that of the whole. An observation
j of F scores log Z(F \\ j) − log Z(F). That is its mean likelihood under the posterior without F,
unless it lies far out there, where few draws are. The posterior without F \\ j then gives the
first mass, and by importance sampling those of the observations that are like j.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.core.arrays import Booleans, Floats, Integers
from ehmc_stan.inference import psis
from ehmc_stan.inference.held_out.deletion import Deletion
from ehmc_stan.inference.held_out.fit import Fit
from ehmc_stan.inference.held_out.means import LARGEST_ERROR, Error

# Scores share an anchor if the error of their sum is this share of the sum of their errors, and
# this multiple of what the fold's mass would give them. Without the second test, ten folds of a
# regression cost a third more.
ALIKE, ANCHOR_GAIN = 0.4, 1.5


class Scores(NamedTuple):
    """For each observation: its score, the error of that, its Pareto k, and its method."""

    values: Floats
    errors: Floats
    shapes: Floats
    methods: NDArray[np.object_]


class Fold:
    """Some observations that are left out together.

    `whole` is the posterior without them all. Each of `anchored` has one put back, its anchor.
    """

    def __init__(self, fit: Fit, observations: Integers) -> None:
        self.fit, self.observations = fit, np.sort(observations)
        scored = self.observations[: len(observations) * (len(observations) > 1)]
        self.whole, self.anchored = Deletion(fit, self.observations, scored), list[Deletion]()
        self._untried = np.full(len(observations), len(observations) > 1)
        self._anchors_pay = True

    def settle(self) -> None:
        """Add anchors while scores are unreliable."""
        self.whole.settle()
        while self.whole.is_usable and ((hard := self._hard()) & self._untried).any():
            self._add_anchor(hard)

    def improve(self, part: Deletion) -> None:
        """Give one posterior more draws, or add an anchor where that gains more."""
        direct = self._candidates()[1] == 0
        if part is self.whole and self._anchors_pay and self._err_as_one(direct):
            self._add_anchor(direct)
            self._anchors_pay = (direct & (self._candidates()[1] > 0)).sum() > 1
        else:
            part.improve()

    def _err_as_one(self, direct: Booleans) -> bool:
        """Tell whether the errors of some means add up, to more than that of the mass would."""
        if (direct & self._untried).sum() < 2:
            return False
        means = self.whole.means
        of_mass = means.error_of(int(direct.sum()), np.zeros_like(direct)).size
        least = max(ALIKE * means.errors[1:][direct].sum(), ANCHOR_GAIN * of_mass)
        return bool(means.error_of(0, direct).size > least)

    def _add_anchor(self, scored: Booleans) -> None:
        """Put back the most typical of some observations."""
        places = np.flatnonzero(scored & self._untried)
        place = places[self.fit.terms[self.observations[places]].mean(axis=1).argmax()]
        self._untried[place], rest = False, np.delete(self.observations, place)
        added = Deletion(self.fit, rest, self.observations[scored], self.observations[place])
        added.settle()
        self.anchored += [] if added.doubt else [added]

    def _hard(self) -> Booleans:
        _, errors, shapes, _ = self.scores()
        # The error of a ratio of masses is no less than that of the fold's own.
        floor = self.whole.means.errors[0] if self.anchored else 0.0
        return ~((errors <= np.hypot(LARGEST_ERROR, floor)) & (shapes <= psis.GOOD_K))

    def _candidates(self) -> tuple[Floats, Integers]:
        """Give each posterior's values, errors and k for each observation, and the best one."""
        own, count = self.whole.means, len(self.observations)
        found = np.full((3, 1 + len(self.anchored), count), np.inf)
        if count == 1:
            found[:, 0, 0] = -own.logs[0], own.errors[0], own.shapes[0]
        else:
            found[:, 0] = own.logs[1:], own.errors[1:], own.shapes[1:]
        for n, each in enumerate(self.anchored, 1):
            _, logs, errors, shapes, *_ = each.means
            found[:, n, np.isin(self.observations, each.scored)] = (
                logs[1:] + logs[0] - own.logs[0],
                np.sqrt(errors[1:] ** 2 + errors[0] ** 2 + own.errors[0] ** 2),
                np.fmax(shapes[1:], own.shapes[0]),
            )
        penalties = 2 * LARGEST_ERROR * (found[2] > psis.GOOD_K)
        return found, (found[1] + penalties).argmin(axis=0)

    def scores(self) -> Scores:
        found, best = self._candidates()
        values, errors, shapes = found[:, best, np.arange(len(best))]
        methods = np.array([each.means.method for each in (self.whole, *self.anchored)], object)
        return Scores(values, errors, shapes, methods[best])

    def errors(self) -> Iterator[tuple[Deletion, Error]]:
        """Give each posterior's part in the error of the scores' sum."""
        best, whole = self._candidates()[1], self.whole
        if len(best) == 1:
            yield whole, whole.means.error_of(-1, np.empty(0, bool))
            return
        yield whole, whole.means.error_of(-int(np.count_nonzero(best)), best == 0)
        for n, each in enumerate(self.anchored, 1):
            chosen = np.isin(each.scored, self.observations[best == n])
            yield each, each.means.error_of(int(chosen.sum()), chosen)
