"""Looking for posterior mass that the known components do not cover.

Good diagnostics say nothing of a region that no chain has entered. So each component's surroundings
are probed, in its standard space, in three ways:

- Shells of points at larger and smaller radii. One that is uncovered shows a halo or a core.
- L-BFGS from the uncovered points of the outer shells, which reaches other modes.
- The point whose score departs most from the linear trend of the others. A mode that is too narrow
  to be hit bends the density around it long before it dominates.

Each lead is followed by fitting a Gaussian there, which also estimates its mass.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Booleans, Floats
from ehmc_stan.core.errors import DensityError
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.plan import Plan
from ehmc_stan.core.transport import Transport
from ehmc_stan.kernels.chains import read_trace
from ehmc_stan.kernels.phase_space import DENSITY, NUMBERS, G
from ehmc_stan.kernels.trajectories import as_scored, evaluate_under
from ehmc_stan.maps.inverse import standardize, to_standard
from ehmc_stan.maps.linear import Gaussian
from ehmc_stan.maps.linear_fit import DENSE_DIMENSION, fit_linear
from ehmc_stan.maps.partition import constant_log_determinant
from ehmc_stan.maps.selection import ENOUGH_POINTS, is_nonlinear, thinned
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.pmc.coverage import (
    Envelope,
    envelope_of_mode,
    excess,
    log_ratios,
)
from ehmc_stan.pmc.walkers import Territory, Walk, move_walkers
from ehmc_stan.search.modes import Mode, as_mode
from ehmc_stan.search.pathfinder import maximize_under
from ehmc_stan.search.refinement import LeftRegionError, refine

# The shells' radii, as multiples of the component's own, and the points in each.
OUTWARD, INWARD, SHELL_POINTS = (1.5, 2.2, 3.2, 5.0, 8.0, 14.0, 24.0), (0.65, 0.35, 0.1), 12
RADII = np.array([*OUTWARD, *INWARD])
# L-BFGS starts from the highest uncovered point of each of this many shells.
CLIMBS = 4
# A mode is reached if at most one of these walkers from it is uncovered after these moves.
SCOUTS, SCOUT_MOVES = 4, 5
# Beyond this dimension a fit costs many times what those walkers do, so they are sent first.
SCOUTING_DIMENSION = 24
# A fit at an optimum starts at this share of the component's scale.
NARROW = 0.003
# An uncovered shell that no Gaussian fits is an ordinary tail, which the chains reach anyway,
# unless it holds more than this share of the mass.
TAIL_SHARE = 0.05
# A score stands out if its residual is this many times the 90% quantile's, and above rounding.
OUTLYING, ROUNDING = 20.0, 1e-11
# The distances, in standard deviations, at which the direction of that residual is probed.
DISTANCES = 0.1 * 1.6 ** np.arange(12)


class _Probes(NamedTuple):
    """Points with their z, and the log density of z with its gradient."""

    points: ScoredPoints
    z: Floats
    gradients: Floats
    densities: Floats


@dataclass
class Surroundings:
    """The look around one component. `envelopes` are those of all that are known."""

    runner: Runner
    plan: Plan
    transport: Transport
    walk: Walk
    states: ScoredPoints
    envelopes: Sequence[Envelope]
    rng: np.random.Generator

    def look_everywhere(self, log_total: float) -> list[Mode]:
        """Probe outward and inward, and give the uncovered modes found."""
        probes, dimension = self._shells, len(self.transport.shift)
        uncovered = (excess(self.envelopes, probes.points) > 0).reshape(len(RADII), -1)
        densities = probes.densities.reshape(len(RADII), -1)
        found: list[Mode] = []
        heights = np.where(uncovered, densities, -np.inf)
        for shell in _promising_shells(uncovered, densities, dimension):
            highest = SHELL_POINTS * shell + np.argsort(-heights[shell])[:SCOUTS]
            if dimension > SCOUTING_DIMENSION and self._lead_back(probes.z[highest]):
                continue
            wide = self._gaussian._replace(scale=RADII[shell] * self._gaussian.scale)
            mode = self._fit(wide, found)
            if mode and (mode.is_trusted or mode.log_mass > log_total + np.log(TAIL_SHARE)):
                found.append(mode)
        shells = np.flatnonzero(heights[: len(OUTWARD)].max(axis=1) > -np.inf)
        chosen = np.unique(
            shells[np.linspace(0, len(shells) - 1, min(CLIMBS, len(shells))).astype(int)]
        )
        starts = probes.z[SHELL_POINTS * chosen + heights[chosen].argmax(axis=1)]
        self._climb([*starts, *self._leads(probes)], found)
        return found

    def look_at(self, optima: ScoredPoints) -> list[Mode]:
        """Give the modes at those of the search's optima that are uncovered."""
        found: list[Mode] = []
        self._fit_at(optima, found)
        return found

    def look_at_states(self) -> list[Mode]:
        """Follow only the leads in the states themselves. Without one, nothing is evaluated."""
        found: list[Mode] = []
        self._climb(list(self._leads(None)), found)
        return found

    def reaches(self, mode: Mode) -> bool:
        """Tell whether a mode is only a tail of a known component, or a poor fit to one.

        It is if this component's moves soon lead back from there. They are reversible, so the
        chains then enter that region as often as its mass warrants.
        """
        _, sample, log_weights, _ = mode.approximation
        return self.leads_back_from(sample.positions[np.argsort(-log_weights)])

    def leads_back_from(self, positions: Floats) -> bool:
        """Tell whether a few moves bring walkers from the first of these under the envelopes."""
        return self._lead_back(to_standard(self.transport, positions[:SCOUTS]))

    def _lead_back(self, z: Floats) -> bool:
        """Tell whether a few moves bring walkers from these points under the envelopes."""
        alone, walk = Territory((self.transport,), (0.0,), 0), self.walk._replace(moves=SCOUT_MOVES)
        seed = np.random.SeedSequence(self.rng.integers(2**63))
        trace, _ = self.runner.map(move_walkers, [(self.transport, alone, z, walk, 1, seed)])[0]
        ends = read_trace(trace[:, 0])
        away = (excess(self.envelopes, ends) > 0) | ~np.isfinite(ends.log_densities)
        return bool(away.sum() <= 1)

    def uncovered_log_mass(self, envelopes: Sequence[Envelope]) -> float:
        """Estimate the mass above these envelopes, by importance sampling from all the shells."""
        points, z, _, densities = self._shells
        each = -0.5 * (z * z).sum(axis=1)[:, None] / RADII**2 - z.shape[1] * np.log(RADII)
        log_weights = densities - np.logaddexp.reduce(each, axis=1) - np.log(SHELL_POINTS)
        total = np.logaddexp.reduce(log_weights[excess(envelopes, points) > 0], initial=-np.inf)
        return float(total + constant_log_determinant(self.transport))

    @cached_property
    def _shells(self) -> _Probes:
        half = self.rng.standard_normal((len(RADII), SHELL_POINTS // 2, len(self.transport.shift)))
        return self._evaluate(np.concatenate(np.hstack([half, -half]) * RADII[:, None, None]))

    @cached_property
    def _gaussian(self) -> Transport:
        if is_nonlinear(self.transport):
            return fit_linear(*thinned(self.states, ENOUGH_POINTS + 2 * DENSE_DIMENSION)[:2])
        return self.transport

    def _evaluate(self, z: Floats) -> _Probes:
        points = evaluate_under(self.runner, self.transport, z)
        scored = as_scored(points)
        return _Probes(scored, z, points[:, G, :-2], points[:, NUMBERS, DENSITY])

    def _leads(self, probes: _Probes | None) -> Iterator[Floats]:
        """Give uncovered points: the densest state, and one that the oddest score points to."""
        z, gradients = standardize(self.transport, self.states.positions, self.states.scores)
        ratios = log_ratios(self.transport, self.states) if is_nonlinear(self.transport) else None
        densest = np.argmax(
            self.states.log_densities if ratios is None else ratios - 0.5 * (z * z).sum(axis=1)
        )
        if excess(self.envelopes, self.states.take(np.array([densest])))[0] > 0:
            yield z[densest]
        fitted = len(z)
        if probes is not None:
            covered = np.isfinite(probes.densities) & (excess(self.envelopes, probes.points) <= 0)
            z = np.vstack([z, probes.z[covered]])
            gradients = np.vstack([gradients, probes.gradients[covered]])
        if (odd := _oddest_score(z, gradients, fitted)) is None:
            return
        line = self._evaluate(odd[0] + DISTANCES[:, None] * odd[1])
        heights = np.where(excess(self.envelopes, line.points) > 0, line.densities, -np.inf)
        if heights.max() > -np.inf:
            yield line.z[heights.argmax()]

    def _climb(self, starts: list[Floats], found: list[Mode]) -> None:
        """Maximize from each start, and fit a Gaussian at each optimum that is uncovered."""
        if not starts:
            return
        ends = np.array(self.runner.map(maximize_under, [(self.transport, z) for z in starts]))
        self._fit_at(self._evaluate(ends).points, found)

    def _fit_at(self, optima: ScoredPoints, found: list[Mode]) -> None:
        """Fit a Gaussian at each optimum that is uncovered.

        It starts very narrow, so that its first round measures the curvature there, and not that of
        whatever lies around.
        """
        for n, center in enumerate(optima.positions):
            if excess(self._known(found), optima.take(np.array([n])))[0] > 0:
                z = to_standard(self.transport, center[None]).repeat(SCOUTS, axis=0)
                if len(center) > SCOUTING_DIMENSION and self._lead_back(z):
                    continue
                start = self._gaussian._replace(
                    shift=center.copy(), scale=NARROW * self._gaussian.scale
                )
                if mode := self._fit(start, found):
                    found.append(mode)

    def _fit(self, start: Transport, found: list[Mode]) -> Mode | None:
        """Refine a Gaussian on the uncovered points. Give None if it returns to covered ones."""
        known = self._known(found)
        # Far from the mass a fit may fail or run off to infinity. That is no fault of the model.
        with suppress(LeftRegionError, DensityError, np.linalg.LinAlgError):
            fitted = refine(
                self.runner, self.plan, Gaussian(start), self.rng, lambda s: excess(known, s) > 0
            )
            return as_mode(fitted)
        return None

    def _known(self, found: list[Mode]) -> list[Envelope]:
        return [*self.envelopes, *(envelope_of_mode(m) for m in found)]


def _promising_shells(uncovered: Booleans, densities: Floats, dimension: int) -> list[int]:
    """Give the nearest uncovered shell on each side, and one further out at which mass peaks."""
    outer = len(OUTWARD)
    mostly = uncovered.mean(axis=1) > 0.5
    chosen = [*np.flatnonzero(mostly[:outer])[:1], *(outer + np.flatnonzero(mostly[outer:])[:1])]
    masses = (np.median(densities, axis=1) + dimension * np.log(RADII))[:outer]
    rising = [
        n for n in range(1, outer) if mostly[n - 1 : n + 1].all() and masses[n] > masses[n - 1]
    ]
    return [int(n) for n in (*chosen, *rising[-1:])]


def _oddest_score(z: Floats, gradients: Floats, fitted: int) -> tuple[Floats, Floats] | None:
    """Give the point whose gradient stands out from the linear trend, and the residual's direction.

    The trend is fitted to the first rows. A Gaussian's is exact, so there the faintest departure
    shows. With too few rows or too many columns for a regression, it is the standard Gaussian's.
    """
    usable = np.flatnonzero(np.isfinite(z + gradients).all(axis=1))
    z, residuals, fitted = z[usable], (z + gradients)[usable], int((usable < fitted).sum())
    if not fitted:
        return None
    design = np.column_stack([z, np.ones(len(z))])
    if fitted > 4 * design.shape[1] and z.shape[1] <= DENSE_DIMENSION:
        bulk = design[:fitted]
        trend = np.linalg.lstsq(bulk.T @ bulk, bulk.T @ residuals[:fitted], rcond=None)[0]
        residuals = residuals - design @ trend
    sizes = np.linalg.norm(residuals, axis=1)
    # An ordinary skew gives residuals that grow with the square of the radius.
    relative = sizes / np.maximum(1, (z * z).mean(axis=1))
    n = int(np.argmax(relative))
    if not relative[n] > max(OUTLYING * np.quantile(relative[:fitted], 0.9), ROUNDING):
        return None
    return z[n], residuals[n] / sizes[n]
