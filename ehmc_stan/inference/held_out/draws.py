"""The fit's draws in a standard space, where a map can move them."""

from collections.abc import Sequence

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.transport import Transport
from ehmc_stan.inference.held_out.steps import Affine, Step, design_at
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


class Draws:
    """They are in a random order, and each is evaluated when first needed.

    Weighing takes them from the front, and the maps are fitted at those at the back. Without a
    `transport`, a linear one is fitted.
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
        self.design = design_at(self.u[self.fitting])
        self.at_fitting = self.moved(runner, [], self.fitting)

    def moved(self, runner: Runner, steps: Sequence[Step], rows: slice) -> ScoredPoints:
        """Evaluate a model at some draws after each step in turn, as a density of `u`."""
        steps, path, densities = [*steps, Affine(self.units)], [self.u[rows]], np.zeros(1)
        for step in steps:
            z, log_determinants = step.forward(path[-1])
            path, densities = [*path, z], densities + log_determinants
        points = evaluate_under(runner, self.transport, path.pop())
        scores, total = points[:, G, :-2], points[:, NUMBERS, DENSITY] + densities
        for step in reversed(steps):
            scores = step.pull_back(path.pop(), scores)
        return ScoredPoints(points[:, THETA, :-2], scores, np.where(total < np.inf, total, -np.inf))

    def densities(self, rows: slice) -> Floats:
        if rows.stop > len(self._densities):
            more = self.moved(self.runner, [], slice(len(self._densities), rows.stop))
            self._densities = np.append(self._densities, more.log_densities)
        return self._densities[rows]
