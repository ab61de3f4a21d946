"""Moment matching: a map that takes the fit's draws to the posterior without a fold.

The idea is that of Paananen, Piironen, Bürkner and Vehtari (arXiv:1906.08850). They match weighted
moments, which heavy weights make noisy. Here the map is fitted to the gradient of the log weight,
so a few dozen points do. The moved draws' density is the fit's own over the map's determinant, so
their mean weight estimates the fold's mass with no other constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.transport import Transport
from ehmc_stan.inference.held_out.likelihood import NoFoldModelError
from ehmc_stan.inference.held_out.scores import stein_terms
from ehmc_stan.inference.held_out.steps import Affine, Step, fit_affine, fit_bend
from ehmc_stan.kernels.phase_space import DENSITY, NUMBERS, THETA, G
from ehmc_stan.kernels.points import evaluate_under
from ehmc_stan.maps import linear
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.maps.linear_fit import DENSE_DIMENSION, fit_linear
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.warmup.gaussian import SPARE_POINTS

# The draws that are weighed at first. Under a good map they give an error of about 0.02.
FIRST_DRAWS = 400
# The map's steps and their halvings. An outlier that triples a scale takes about six.
MOST_TRIALS = 16
# A step that changes a log weight by less than this, as a standard deviation, is the last. The
# program without a fold must agree with the log likelihood as closely.
SMALL_CHANGE = 0.2
# A bend has at most this many axes, which the fewest fitting points can still tell apart.
MOST_AXES = 8


class Draws:
    """The fit's draws in a standard space, in a random order. Each is evaluated when first needed.

    Weighing takes them from the front, and the maps are fitted at those at the back.
    """

    def __init__(
        self,
        runner: Runner,
        positions: Floats,
        transport: Transport | None,
        rng: np.random.Generator,
    ) -> None:
        self.runner, dimension = runner, positions.shape[1]
        self.order = rng.permutation(np.flatnonzero(np.isfinite(positions).all(axis=1)))
        positions = positions[self.order]
        if transport is None:
            sample = evaluate(runner, positions[: max(FIRST_DRAWS, 2 * dimension)])
            transport = fit_linear(*sample.take(np.isfinite(sample.log_densities))[:2])
        z = to_standard(transport, positions)
        self.transport, self.units = transport, linear.linear_map(z.mean(axis=0), z.std(axis=0))
        self.u, self._densities = linear.backward(self.units, z), np.empty(0)
        count = 2 * dimension + SPARE_POINTS if dimension <= DENSE_DIMENSION else DENSE_DIMENSION
        self.fitting = slice(-count, None)
        self.at_fitting = self.moved(runner, [], self.fitting)

    def moved(self, runner: Runner, steps: Sequence[Step], rows: slice) -> "Moved":
        """Evaluate a model at some draws after each step in turn, as a density of `u`."""
        steps, path, densities = [*steps, Affine(self.units)], [self.u[rows]], np.zeros(1)
        for step in steps:
            z, log_determinants = step.forward(path[-1])
            path, densities = [*path, z], densities + log_determinants
        points = evaluate_under(runner, self.transport, path.pop())
        scores, total = points[:, G, :-2], points[:, NUMBERS, DENSITY] + densities
        for step in reversed(steps):
            scores = step.pull_back(path.pop(), scores)
        return Moved(points[:, THETA, :-2], scores, np.where(total < np.inf, total, -np.inf))

    def densities(self, rows: slice) -> Floats:
        if rows.stop > len(self._densities):
            more = self.moved(self.runner, [], slice(len(self._densities), rows.stop))
            self._densities = np.append(self._densities, more.densities)
        return self._densities[rows]


class Moved(NamedTuple):
    positions: Floats
    scores: Floats
    densities: Floats


@dataclass
class Matching:
    """One fold's map, with the draws that it has weighed so far.

    `offset` is the difference of the constants that the two programs drop. `axes` are those that
    the map widens, and `controls` has the control variates along them, for each batch of draws.
    """

    draws: Draws
    steps: list[Step] = field(default_factory=list)
    offset: float = 0.0
    log_weights: Floats = field(default_factory=lambda: np.empty(0))
    axes: Floats | None = None
    controls: list[Floats] = field(default_factory=list)

    @property
    def rows(self) -> Integers:
        """The places of the weighed draws among the fit's."""
        return self.draws.order[: len(self.log_weights)]

    @property
    def room(self) -> float:
        """The factor by which the weighed draws can still grow."""
        return len(self.draws.order) / len(self.log_weights)

    @property
    def is_short(self) -> bool:
        """Whether too few draws are weighed, for weights so uneven, to show their own error."""
        finite = self.log_weights[self.log_weights > -np.inf]
        return bool(len(finite) < FIRST_DRAWS * finite.var() / (2 * SMALL_CHANGE) ** 2)

    def fit(self, runner: Runner, held_out: Floats) -> None:
        """Take Newton's steps. `held_out` is the fold's log likelihood at the fit's draws."""
        draws, base = self.draws, self.draws.at_fitting
        now = draws.moved(runner, [], draws.fitting)
        offsets = now.densities - base.densities + held_out[draws.order[draws.fitting]]
        if not np.ptp(offsets) < SMALL_CHANGE:
            raise NoFoldModelError(
                "the density without them does not fall by their log likelihood. If a parameter "
                'decides which `~` statement runs, use `target +=`. Or pass backend="bridgestan"'
            )
        self.offset, changes = float(offsets.mean()), now.scores - base.scores
        now = self._fit_affine(runner, now)
        axes = self._widened(np.linalg.svd(changes, full_matrices=False)[2][:MOST_AXES])
        if not len(axes):
            return
        self.axes = axes
        while (spread := np.std(now.densities - base.densities)) > SMALL_CHANGE:
            bend = fit_bend(axes, draws.u[draws.fitting], now.scores - base.scores)
            bends = bend, bend._replace(slopes=bend.slopes / 2)
            trials = [draws.moved(runner, [each, *self.steps], draws.fitting) for each in bends]
            spreads = [np.std(each.densities - base.densities) for each in trials]
            if not spreads[best := np.argmin(spreads)] < (1 - SMALL_CHANGE / 4) * spread:
                break
            self.steps.insert(0, bends[best])
            now = self._fit_affine(runner, trials[best])
        # The fit errs towards too narrow a map, which leaves the weights a heavy tail.
        stretch, ones = (
            np.full(len(axes), 1 + SMALL_CHANGE / len(axes) ** 0.5),
            np.ones(axes.shape[1]),
        )
        self.steps.insert(0, Affine(linear.linear_map(0 * ones, ones, axes, stretch)))

    def _fit_affine(self, runner: Runner, now: Moved) -> Moved:
        """Go on while the steps make the log weights much higher, or more even."""
        draws, base, step = self.draws, self.draws.at_fitting, None
        for _ in range(MOST_TRIALS):
            step = step or fit_affine(draws.u[draws.fitting], now.scores - base.scores)
            trial = draws.moved(runner, [step, *self.steps], draws.fitting)
            before, after = (each.densities - base.densities for each in (now, trial))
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

    def _widened(self, candidates: Floats) -> Floats:
        """Give the axes in the span of some orthonormal rows that the steps so far widen."""
        rows = np.vstack([np.zeros(candidates.shape[1]), candidates])
        for step in self.steps:
            rows = step.forward(rows)[0]
        rotation, stretches, _ = np.linalg.svd(rows[1:] - rows[0], full_matrices=False)
        return np.asarray(rotation.T[stretches > 1 + 2 * SMALL_CHANGE] @ candidates)

    def weigh_more(self, runner: Runner) -> Floats:
        """Weigh the first draws, or as many again as so far. Give their moved positions."""
        done = len(self.log_weights)
        rows = slice(done, min(max(FIRST_DRAWS, 2 * done), len(self.draws.order)))
        moved = self.draws.moved(runner, self.steps, rows)
        log_weights = moved.densities - self.draws.densities(rows) - self.offset
        self.log_weights = np.append(
            self.log_weights, np.where(log_weights < np.inf, log_weights, -np.inf)
        )
        if self.axes is not None:
            self.controls.append(stein_terms(self.axes, self.draws.u[rows], moved.scores))
        return moved.positions
