"""Learning the conditional layer's functions of the hyperparameters from maps at chosen points.

A Gaussian is first fitted to their marginal, by regressing its log density on a quadratic (Salimans
and Knowles, 2013). That gives their frame. Rounds of importance sampling then fit the surrogate's
weight, each drawn from the last surrogate.
"""

from collections import deque

import numpy as np

from ehmc_stan.core.arrays import Booleans, Floats, Integers
from ehmc_stan.core.conditional import Conditional, Frame, Interpolant, Surrogate
from ehmc_stan.core.particles import Round
from ehmc_stan.core.weights import effective_size, normalized, resample
from ehmc_stan.kernels.hyperparameters import LOCAL_TURN
from ehmc_stan.kernels.laplace import EXPANDED, INTERPOLATED, MEASURED, TOLERANCE
from ehmc_stan.kernels.marginal import Marginals, marginals
from ehmc_stan.maps.frame import enveloping, standardized, values_of
from ehmc_stan.maps.interpolation import RIDGES, fit_interpolant, results_at
from ehmc_stan.warmup.expansion import fit_expansion
from ehmc_stan.warmup.gaussian import EVEN
from ehmc_stan.warmup.guesses import LEARNING_MAPS, Costs, without_losing_guesses
from ehmc_stan.warmup.regions import BLOCK, NEGLIGIBLE
from ehmc_stan.warmup.workspace import Workspace

# A round of importance sampling has a block of points, and this many more for each hyperparameter.
# Each of the two stages has at most as many rounds.
ROUND_POINTS = 8
# The surrogate is fitted to this many of the latest points, which takes about 0.1 s.
MOST_ANCHORS = 3 * LEARNING_MAPS
# The least weight of the surrogate, whose mean weight is 1. It keeps every place in reach.
LEAST_WEIGHT = 0.05
# The layer is given up if its maps fail on more than this share of the marginal's mass.
FAILING_SHARE = 0.01
# In one round, the Gaussian moves by at most this many standard deviations, and grows by at most
# this factor. Twice as far out, a map that fails is taken to show that there is no mass.
REACH = 3


def _newton_step(standard: Floats, log_densities: Floats) -> tuple[Floats, Floats]:
    """Give the mean and the covariance of the Gaussian whose log density fits best, within reach.

    A quadratic errs the more, the further the density has fallen, so such points count less.
    """
    count, is_finite = standard.shape[1], np.isfinite(log_densities)
    x, falls = standard[is_finite], log_densities.max() - log_densities[is_finite]
    (i, j), weights = np.triu_indices(count), 1 / (count + falls) ** 2
    design = np.column_stack([x, x[:, i] * x[:, j], np.ones(len(x))]) * weights[:, None]
    fitted = np.linalg.lstsq(design, -falls * weights, rcond=None)[0]
    precision = np.zeros((count, count))
    precision[i, j] = -fitted[count:-1]
    curvatures, axes = np.linalg.eigh(precision + precision.T)
    slopes = fitted[:count] @ axes
    variances = 1 / np.maximum(curvatures, REACH**-2.0)
    return axes @ (slopes * variances).clip(-REACH, REACH), axes * variances @ axes.T


class SurrogateFit:
    """`z` has draws of the latent block."""

    def __init__(self, work: Workspace, layer: Conditional, z: Floats, costs: Costs) -> None:
        self.work, self.layer, self.z, self.costs = work, layer, z, costs
        self.given, self.ways = layer.blocks.hyperparameters, np.empty(0, np.int64)
        # Those of the latest maps that matter. A factor follows its height and hyperparameters.
        self.modes, self.factors, self.hessians = (
            deque[Floats](maxlen=most) for most in (LEARNING_MAPS, costs.tables, costs.tables)
        )
        self.values, self.log_densities = np.empty((0, len(self.given))), np.empty(0)
        self.weighted: list[tuple[Floats, Floats]] = []

    def _maps(self, values: Floats, z: Floats, tables: bool) -> Marginals:
        runner = self.work.runner
        jobs = [(self.layer, part, z, tables) for part in np.array_split(values, runner.width)]
        return Marginals(*map(np.concatenate, zip(*runner.map(marginals, jobs), strict=True)))

    def _fit_expansion(self, ways: Integers) -> None:
        """Fit it again, unless it held in nearly all of the last maps."""
        if ROUND_POINTS * np.sum(ways == MEASURED) > len(ways):
            hessians = np.array(list(self.hessians)[-2 * BLOCK :])
            self.layer = self.layer._replace(expansion=fit_expansion(self.layer.blocks, hessians))

    def _is_typical(self, heights: Floats) -> Booleans:
        return heights > self.log_densities.max(initial=-np.inf) - NEGLIGIBLE - len(self.given) / 2

    def _evaluate(self, values: Floats) -> tuple[Floats, Booleans]:
        """Make maps at rows of hyperparameters. Give the log densities, and which are known.

        Where a map fails nearby, the surrogate is left to follow its neighbours. So later rounds
        draw there as often as the mass warrants, and show how much is lost.
        """
        layer, found = self.layer, self._maps(values, self.z, self.costs.tables > 0)
        works = (found.errors < NEGLIGIBLE) & np.isfinite(found.log_densities)
        is_far = (abs(values - layer.frame.center) > 2 * REACH * layer.frame.spread).any(axis=1)
        heights, is_known = np.where(works, found.log_densities, -np.inf), works | is_far
        self.values = np.vstack([self.values, values[is_known]])
        self.log_densities = np.append(self.log_densities, heights[is_known])
        matter = works & (heights > self.log_densities.max(initial=-np.inf) - BLOCK)
        is_precise = (found.ways == MEASURED) | (found.errors < TOLERANCE**2)
        self.modes.extend(found.modes[matter])
        self.ways = found.ways[self._is_typical(heights)]
        for row in np.flatnonzero(is_precise & self._is_typical(heights)):
            if found.ways[row] != INTERPOLATED:
                self.factors.append(np.hstack([heights[row], values[row], found.factors[row]]))
        self.hessians.extend(found.hessians[matter & (found.ways == MEASURED)])
        if len(self.hessians) >= BLOCK // 2 and self.costs.may_pay(EXPANDED):
            self._fit_expansion(found.ways[matter])
        return heights, is_known

    def _interpolant(
        self, values: Floats, results: Floats, units: Floats, ridges: Floats = RIDGES
    ) -> Interpolant:
        # A small component may matter along a stiff direction, so all are kept that cost little.
        free = int(1 / (2 * self.costs.table))
        return fit_interpolant(
            standardized(self.layer.frame, values)[0], results, units, free, ridges
        )

    def _fit_modes(self) -> None:
        modes = np.array(list(self.modes)[-max(2 * BLOCK, self.costs.tables) :])
        mode = self._interpolant(modes[:, self.given], modes, self.layer.blocks.scale)
        self.layer = self.layer._replace(mode=mode)

    def _fit_factor(self) -> None:
        """Interpolate the tables. They are nearly free of noise, and must be met closely."""
        if len(rows := [row for row in self.factors if self._is_typical(row[0])]) > BLOCK // 2:
            anchors, tables = np.hsplit(np.array(rows)[:, 1:], [len(self.given)])
            factor = self._interpolant(anchors, tables, np.ones(1), RIDGES[:1])
            self.layer = self.layer._replace(factor=factor)

    def _locate(self) -> bool:
        """Fit the Gaussian, from about twice as many points a round as it has coefficients."""
        work, count = self.work, (len(self.given) + 1) * (len(self.given) + 2) // 2 + 2
        center, root = self.layer.frame.center, np.diag(self.layer.frame.spread)
        for _ in range(ROUND_POINTS):
            half = work.rng.standard_normal((count, len(center)))
            heights, _ = self._evaluate(center + (z := np.vstack([half, -half])) @ root.T)
            if np.isfinite(heights).sum() < count:
                return False
            ess = effective_size(heights + (z * z).sum(axis=1) / 2)
            work.history.append(Round("marginal", 1.0, ess, len(z), work.runner.evaluations))
            known = np.asarray(np.linalg.solve(root, (self.values - center).T).T, float)
            mean, covariance = _newton_step(known, self.log_densities)
            center, root = center + root @ mean, root @ np.linalg.cholesky(covariance)
            spread = np.linalg.norm(root, axis=1)
            self.layer = self.layer._replace(frame=Frame(center, spread, root / spread[:, None]))
            self._fit_modes()
            if abs(mean).max() < 1 and abs(np.log2(np.linalg.eigvalsh(covariance))).max() < 1:
                break
        return True

    def _population(self) -> tuple[Floats, Floats]:
        """Give many values that the frame makes of Gaussian draws, with normalized log weights."""
        standard = self.work.rng.standard_normal((BLOCK**2, len(self.given)))
        function, lowest, highest = self.layer.surrogate
        log_weights = results_at(function, standard)[:, 0].clip(lowest, highest)
        log_weights -= np.log(np.exp(log_weights).mean())
        return values_of(self.layer.frame, standard), log_weights

    def _fit_weight(self, log_mass: float) -> None:
        frame, lowest = self.layer.frame, np.log(LEAST_WEIGHT)
        standard, gaussian = standardized(frame, self.values)
        weights = np.logaddexp(self.log_densities - log_mass - gaussian, lowest).clip(max=-lowest)
        function = fit_interpolant(
            standard[-MOST_ANCHORS:], weights[-MOST_ANCHORS:, None], np.ones(1)
        )
        self.layer = self.layer._replace(surrogate=Surrogate(function, lowest, weights.max()))

    def _reframe(self) -> None:
        """Move the frame to the weighted points so far, so that no weight need be large."""
        values, ratios = map(np.concatenate, zip(*self.weighted, strict=True))
        if len(np.unique(rows := resample(normalized(ratios), BLOCK**2, self.work.rng))) < BLOCK:
            return
        values, frame = values[rows], self.layer.frame
        center, spread = values.mean(axis=0), np.maximum(values.std(axis=0), frame.spread / 2)
        correlations = np.atleast_2d(np.corrcoef(np.arcsinh((values - center) / spread).T))
        frame = Frame(center, spread, np.linalg.cholesky(correlations))
        self.layer = self.layer._replace(frame=frame)

    def _offspring(self, count: int) -> Floats:
        """Give values beside those that the frame gives least for their mass, in each direction.

        So the rounds follow a narrow arm, such as that where one of two scales goes to zero.
        """
        frame, rng = self.layer.frame, self.work.rng
        standard, gaussian = standardized(frame, self.values)
        sides = np.hstack([x := standard @ frame.root.T, -x])
        merits = (self.log_densities - gaussian)[:, None] + 2 * np.minimum(sides, REACH)
        parents = standard[np.resize(rng.permutation(merits.argmax(axis=0)), count)]
        turns = LOCAL_TURN * rng.random((count, 1))
        return values_of(frame, parents + turns * rng.standard_normal(parents.shape))

    def _along_axes(self, values: Floats) -> Floats:
        """Move each row far out along one axis. A scale may go to zero while the others stay."""
        (center, spread, _), moved, rng = self.layer.frame, values.copy(), self.work.rng
        sides, axes = np.divmod(np.arange(len(values)), len(center))
        reach = (-1) ** sides * np.sinh(REACH * rng.uniform(0.5, 1, len(values)))
        moved[np.arange(len(values)), axes] = center[axes] + spread[axes] * reach
        return moved

    def _weigh(self) -> tuple[bool, float]:
        """Make a round. Tell if the surrogate held, and give the share of maps that failed."""
        work, count = self.work, BLOCK + ROUND_POINTS * len(self.given)
        frame, (function, lowest, highest) = self.layer.frame, self.layer.surrogate
        values, drawn = self._population()
        rows = resample(normalized(drawn), count, work.rng)
        values, drawn = values[rows], drawn[rows]
        probes = min(count // 2, ROUND_POINTS * len(self.given))
        outlying = self._along_axes(work.rng.permutation(values)[:probes])
        values = np.vstack([values, outlying, self._offspring(probes)])
        heights, is_known = self._evaluate(values)
        if not np.isfinite(heights[:count]).any():
            return False, 1.0
        standard, gaussian = standardized(frame, values)
        ratios = (heights - gaussian)[:count] - drawn
        log_mass, ess = np.logaddexp.reduce(ratios) - np.log(count), effective_size(ratios)
        work.history.append(Round("marginal", 1.0, ess, count, work.runner.evaluations))
        weights = np.minimum(heights - gaussian - log_mass, -np.log(LEAST_WEIGHT))
        misses = weights - results_at(function, standard)[:, 0].clip(lowest, highest)
        has_holes = ((misses > 2) & (weights > 0) & (abs(standard) < REACH + 1).all(axis=1)).any()
        # No one point may outweigh the root of their number (Ionides, 2008).
        self.weighted.append((values[:count], np.minimum(ratios - log_mass, np.log(count) / 2)))
        if ess < EVEN * count:
            self._reframe()
        frame = enveloping(self.layer.frame, self.values, self.log_densities)
        self.layer = self.layer._replace(frame=frame)
        self._fit_weight(log_mass)
        self._fit_modes()
        lost = np.sum(~is_known[:count] & (drawn > np.log(LEAST_WEIGHT) + 1))
        return ess > EVEN * count and not has_holes, (lost - 1) / count

    def run(self, seen: Floats) -> tuple[Conditional, float] | None:
        """Give the layer and the arithmetic of a map, or None if maps fail where there is mass.

        `seen` has hyperparameters that chains have visited, which the surrogate must cover.
        """
        if not self._locate():
            return None
        self._evaluate(np.unique(seen, axis=0))
        # Unless an expansion holds, the rounds measure only where the interpolant errs.
        for number in range(ROUND_POINTS):
            if self.costs.tables and 2 * np.sum(self.ways == EXPANDED) < len(self.ways):
                self._fit_factor()
            has_held, failing = self._weigh()
            if number and (has_held or failing > 1 / 2):
                break
        if failing > FAILING_SHARE:
            return None
        if not self.costs.tables:
            return without_losing_guesses(self.layer, self.costs, np.array([MEASURED]))
        self._fit_factor()
        values, drawn = self._population()
        tried = values[resample(normalized(drawn), BLOCK, self.work.rng)]
        ways = self._maps(tried, self.z[:0], False).ways
        return without_losing_guesses(self.layer, self.costs, ways)
