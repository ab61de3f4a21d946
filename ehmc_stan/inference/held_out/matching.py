"""Moment matching: a map that takes the fit's draws to the posterior without a fold.

The idea is that of Paananen, Piironen, Bürkner and Vehtari (arXiv:1906.08850). They match weighted
moments, which heavy weights make noisy. Here the map is fitted to the gradient of the log weight,
so a few dozen points do. The moved draws' density is the fit's own over the map's determinant, so
their mean weight estimates the fold's mass with no other constant.
"""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.inference.held_out.controls import stein_terms
from ehmc_stan.inference.held_out.draws import FIRST_DRAWS, Draws
from ehmc_stan.inference.held_out.likelihood import NoFoldModelError
from ehmc_stan.inference.held_out.steps import Step, Tails, fit_affine, fit_bend
from ehmc_stan.parallel.tasks import Runner

# The map's steps and their halvings. An outlier that triples a scale takes about six.
MOST_TRIALS = 16
# A step that changes a log weight by less than this, as a standard deviation, is the last. The
# program without a fold must agree with the log likelihood as closely.
SMALL_CHANGE = 0.2
# A bend has at most this many axes, which the fewest fitting points can still tell apart.
MOST_AXES = 8
# That of the tails along a widened axis, which reach 3.8 standard deviations at 3. Groups cost a
# fifth more at 0.3.
TAIL_RATE = 0.4
# A map with a larger misfit is tried in another standard space. At 0.4, some that pass leave a
# group's mass too low by a tenth.
GOOD_MISFIT = 0.3


class Matching:
    """One posterior's map, with the draws that it has weighed so far.

    Attributes:
        misfit: The mean length of the log weight's gradient, where the map was fitted.
        controls: Stein's control variates at the weighed draws, if the map widens any axis.
    """

    def __init__(self, draws: Draws) -> None:
        self.draws, self.steps, self.misfit = draws, list[Step](), np.inf
        self.log_weights, self.controls = np.empty(0), np.empty((0, 0))
        # The difference of the constants that the two programs drop.
        self._offset = 0.0
        # The directions in which the deleted terms change most, and those that the map widens.
        self._leading = self._axes = np.empty((0, draws.u.shape[1]))

    @property
    def rows(self) -> Integers:
        """The places of the weighed draws among the fit's."""
        return self.draws.order[: len(self.log_weights)]

    @property
    def room(self) -> float:
        """The factor by which the weighed draws can still grow."""
        return len(self.draws.order) / len(self.log_weights)

    @property
    def widens(self) -> bool:
        return len(self._axes) > 0

    @property
    def is_short(self) -> bool:
        """Whether too few draws are weighed, for weights so uneven, to show their own error."""
        finite = self.log_weights[self.log_weights > -np.inf]
        return bool(len(finite) < FIRST_DRAWS * finite.var() / (2 * SMALL_CHANGE) ** 2)

    def fit(self, runner: Runner, held_out: Floats) -> None:
        """Take Newton's steps. `held_out` is the fold's log likelihood at the fit's draws."""
        draws, base = self.draws, self.draws.at_fitting
        now = draws.moved(runner, [], draws.fitting)
        offsets = now.log_densities - base.log_densities + held_out[draws.order[draws.fitting]]
        if not np.ptp(offsets) < SMALL_CHANGE:
            raise NoFoldModelError(
                "the density without them does not fall by their log likelihood. If a parameter "
                'decides which `~` statement runs, use `target +=`. Or pass backend="bridgestan"'
            )
        self._offset = float(offsets.mean())
        self._leading = np.linalg.svd(now.scores - base.scores, full_matrices=False)[2][:MOST_AXES]
        self._fit_bends(runner, self._fit_affine(runner, now))
        if len(axes := self._widened()):
            # The fit errs towards too narrow a map, which would leave the weights a heavy tail.
            self.steps.insert(0, Tails(axes, TAIL_RATE / len(axes) ** 0.25))
            self._axes = axes

    def _misfit_of(self, moved: ScoredPoints) -> float:
        lengths = np.linalg.norm(moved.scores - self.draws.at_fitting.scores, axis=1)
        return float(np.nan_to_num(lengths.mean(), nan=np.inf))

    def _fit_bends(self, runner: Runner, now: ScoredPoints) -> None:
        """Go on while they lower the misfit, which shows a gain at fewer points than weights do."""
        draws, is_halved, self.misfit = self.draws, False, self._misfit_of(now)
        for _ in range(MOST_TRIALS):
            if self.misfit < SMALL_CHANGE or not len(axes := self._widened()):
                return
            residuals = now.scores - draws.at_fitting.scores
            bend, affine = fit_bend(axes, self._leading, draws.design, residuals)
            pair: list[Step] = [bend.halved(), affine.halved()] if is_halved else [bend, affine]
            trial = draws.moved(runner, [*pair, *self.steps], draws.fitting)
            ratio = self._misfit_of(trial) / self.misfit
            if is_better := ratio < 1:
                self.steps, now = [*pair, *self.steps], trial
                self.misfit *= ratio
            if ratio > 1 - SMALL_CHANGE / 2 and (is_halved or is_better):
                return
            is_halved = not is_better

    def _fit_affine(self, runner: Runner, now: ScoredPoints) -> ScoredPoints:
        """Go on while the steps make the log weights much higher, or more even."""
        draws, base, step = self.draws, self.draws.at_fitting, None
        for _ in range(MOST_TRIALS):
            step = step or fit_affine(draws.design, now.scores - base.scores)
            trial = draws.moved(runner, [step, *self.steps], draws.fitting)
            before, after = (each.log_densities - base.log_densities for each in (now, trial))
            rise, size = after.mean() - before.mean(), step.size
            if rise > 2 * SMALL_CHANGE or (rise > -1 and after.std() < before.std()):
                self.steps, now, step = [step, *self.steps], trial, None
            else:
                step = step.halved()
            is_level = (
                abs(rise) < SMALL_CHANGE and abs(after.std() / before.std() - 1) < SMALL_CHANGE / 4
            )
            if size < SMALL_CHANGE or is_level:
                break
        return now

    def _widened(self) -> Floats:
        """Give the axes, within the leading directions, that the steps so far widen."""
        rows = np.vstack([np.zeros(self._leading.shape[1]), self._leading])
        for step in self.steps:
            rows = step.forward(rows)[0]
        rotation, stretches, _ = np.linalg.svd(rows[1:] - rows[0], full_matrices=False)
        return np.asarray(rotation.T[stretches > 1 + 2 * SMALL_CHANGE] @ self._leading)

    def weigh_more(self, runner: Runner, least: int) -> Floats:
        """Weigh the first `least` draws, or as many again as so far. Give their new positions."""
        done = len(self.log_weights)
        rows = slice(done, min(max(least, 2 * done), len(self.draws.order)))
        moved = self.draws.moved(runner, self.steps, rows)
        log_weights = moved.log_densities - self.draws.densities(rows) - self._offset
        self.log_weights = np.append(
            self.log_weights, np.where(log_weights < np.inf, log_weights, -np.inf)
        )
        if self.widens:
            more = stein_terms(self._axes, self._leading, self.draws.u[rows], moved.scores)
            self.controls = np.hstack([self.controls, more]) if done else more
        return moved.positions


def best_matching(spaces: Iterable[Draws], runner: Runner, held_out: Floats) -> Matching:
    """Fit a map in each standard space in turn, until one fits well."""
    found: list[Matching] = []
    for draws in spaces:
        found.append(matching := Matching(draws))
        with suppress(np.linalg.LinAlgError):  # the draws then stay where they have got to
            matching.fit(runner, held_out)
        if matching.misfit < GOOD_MISFIT:
            break
    return min(found, key=lambda each: each.misfit)
