"""The search for optima: L-BFGS from more and more starts, until few optima can still be unseen."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.transport import Transport
from ehmc_stan.kernels.phase_space import DENSITY, NUMBERS, new_points, new_target
from ehmc_stan.kernels.points import evaluated_points
from ehmc_stan.maps.inverse import unwrapped
from ehmc_stan.maps.linear import identity
from ehmc_stan.model.coordinates import flagged, is_interval
from ehmc_stan.parallel.tasks import TaskContext
from ehmc_stan.warmup import lbfgs
from ehmc_stan.warmup.noise import is_noise
from ehmc_stan.warmup.regions import NEGLIGIBLE
from ehmc_stan.warmup.workspace import Workspace
from ehmc_stan.warmup.wraps import find_wraps

# A climb ends once it gains less than this times √d, or after this many iterations. The third
# number is enough from a start near known mass, whose scales are known.
TOLERANCE, ITERATIONS, FEW_ITERATIONS = 0.005, 160, 32
# Pairs of starts are uniform within ± these radii in turn. The first is Stan's. The second escapes
# overflows with covariates of up to a thousand, and the others reach far modes and odd supports.
RADII = (2.0, 0.001, 6.0, 20.0, 2.0, 200.0, 0.3, 12.0)
# Starts are added until they have cost the first number of evaluations. While more than this share
# of them ended at an optimum that no other did, they are added up to the second.
FEWEST_EVALUATIONS, MOST_EVALUATIONS, UNSEEN_SHARE = 300, 60_000, 0.005
# Fewer starts than this may all repeat one another by chance.
MANY_STARTS = 32
# Once this many climbs reach an optimum, a basin of half its size is missed once in 50.
ENOUGH_ARRIVALS = 8
# The points between two optima at which a valley is looked for.
BETWEEN = np.linspace(0, 1, 7)[1:-1, None]


class Starts(NamedTuple):
    """The user's own starting points: how many were given, and how to draw any number of them."""

    given: int
    draw: Callable[[int, np.random.Generator], Floats]


class Ends(NamedTuple):
    """Where some climbs ended, with their estimates of the scales there."""

    positions: Floats
    log_densities: Floats
    scales: Floats
    endings: Integers
    counts: Integers  # of the climbs that ended at each

    def take(self, rows: Integers | slice) -> "Ends":
        return Ends._make(field[rows] for field in self)


def _joined(parts: list[Ends]) -> Ends:
    return Ends(*map(np.concatenate, zip(*parts, strict=True)))


def climb(
    context: TaskContext,
    starts: Floats,
    transport: Transport | None = None,
    tolerance: float = TOLERANCE,
    iterations: int = ITERATIONS,
    smoothing: Floats | None = None,
    scale: Floats | None = None,
) -> Ends:
    """Maximize the log density from each start, in a map's standard space if one is given.

    With `smoothing`, the objective is the mean of the log density at θ ± smoothing.
    """
    count, dimension = starts.shape
    work, variances = np.zeros((lbfgs.WORK_ROWS, dimension + 1)), np.ones(starts.shape)
    if smoothing is not None:
        work[lbfgs.SMOOTHING] = *smoothing, 1.0
    if scale is not None:
        variances[:] = scale**2
    ends, endings = np.zeros((count, dimension + 1)), np.zeros(count, np.int64)
    ends[:, :-1] = starts
    target = new_target(context.control, transport or identity(dimension))
    spare, enough = new_points(np.zeros((1, dimension)))[0], tolerance * dimension**0.5
    lbfgs.maximize(target, spare, work, iterations, enough, ends, variances, endings)
    return Ends(ends[:, :-1], ends[:, -1], np.sqrt(variances), endings, np.ones_like(endings))


@dataclass
class _Merger:
    """Tells the ends of climbs apart, in the standard space of a map."""

    context: TaskContext
    transport: Transport

    def settled(self, end: Ends, tolerance: float) -> Ends:
        """Climb afresh for as long as that gains. One huge gradient can stall a climb for good."""
        while end.endings[0] == lbfgs.CONVERGED:
            again = climb(self.context, end.positions, self.transport, tolerance)
            if not again.log_densities[0] > end.log_densities[0] + 1:
                return again._replace(scales=end.scales, endings=end.endings)
            end = again
        return end

    def _log_densities(self, z: Floats) -> Floats:
        return evaluated_points(self.context, self.transport, z)[:, NUMBERS, DENSITY]

    def same_as(self, known: Ends, end: Ends) -> int | None:
        """Give the nearest known end, if it is within a standard deviation or behind no valley."""
        if not len(known.counts):
            return None
        gaps = known.positions - end.positions
        distances = ((gaps / known.scales) ** 2).sum(axis=1)
        if distances[nearest := int(np.argmin(distances))] < 1:
            return nearest
        between = self._log_densities(end.positions + BETWEEN * gaps[nearest])
        lower = min(end.log_densities[0], known.log_densities[nearest])
        return nearest if between.min() >= lower - TOLERANCE else None


def _merged(context: TaskContext, transport: Transport, known: Ends, ends: Ends) -> Ends:
    """Add ends to the known ones, so that each optimum stands once. Give the highest first.

    Climbs that stopped early on one ridge look distinct, so they are continued and compared again.
    An end in rounding noise is dropped.
    """
    merger, known = _Merger(context, transport), known.take(np.arange(len(known.counts)))
    for n in np.argsort(-ends.log_densities):
        end = ends.take(np.array([n]))
        if end.endings[0] == lbfgs.FAILED:
            continue
        if (same := merger.same_as(known, end)) is None:
            end = merger.settled(end, TOLERANCE**2 if len(known.counts) else TOLERANCE)
            same = merger.same_as(known, end)
        is_new = same is None or end.log_densities[0] > known.log_densities[same] + 1
        if is_new and is_noise(context, end.positions[0]):
            continue
        if same is None:
            known = _joined([known, end])
            continue
        known.counts[same] += 1
        if is_new:
            for field, new in zip(known[:-1], end[:-1], strict=True):
                field[same] = new[0]
    return known.take(np.argsort(-known.log_densities))


def _random_starts(work: Workspace, first: int, count: int) -> Floats:
    """Draw starts in pairs ±θ, which tend to reach modes on opposite sides.

    After the first few, bounded parameters are spread evenly over their intervals.
    """
    model, pairs = work.runner.model, -(-count // 2)
    radii = np.take(RADII, first // 2 + np.arange(pairs), mode="wrap")[:, None]
    half = radii * work.rng.uniform(-1, 1, (pairs, model.dimension))
    if first and (bounded := flagged(model, is_interval)).any():
        ranks = work.rng.random((pairs, bounded.sum())).argsort(axis=0)
        shares = (ranks + work.rng.random(ranks.shape)) / (2 * pairs)
        half[:, bounded] = logit(shares) * work.rng.choice([-1, 1], ranks.shape)
    return np.stack([half, -half], axis=1).reshape(-1, model.dimension)[:count]


class Search:
    """The climbs so far, from the user's starts or from random ones.

    Attributes:
        starts: All of them, those at which the model works first.
    """

    def __init__(self, work: Workspace, inits: Starts | None) -> None:
        dimension = work.runner.model.dimension
        self.work, self.inits, self.under = work, inits, identity(dimension)
        self.starts, self._spent, self._ends = np.empty((0, dimension)), 0, list[Ends]()
        self.is_exhausted = False

    @property
    def ends(self) -> Ends:
        """The distinct ends, the highest first."""
        (ends,), undone = self._ends, self.under.wraps.copy()
        undone["cut"] *= -1
        return ends._replace(positions=unwrapped(undone, ends.positions, ends.scales)[0])

    @property
    def is_rough(self) -> bool:
        """Whether many optima may still be unseen, by the estimate of Good (1953).

        The share of the starts that lead to one is about the share that found theirs alone. A few
        starts may repeat by chance, so one more is counted among them, and among many optima.

        Mixtures and hidden Markov models have countless poor optima, which do not count once
        each high one has been reached often. That says nothing of a period's aliases, whose basins
        may be minute beside that of a trend.
        """
        optima = self.ends.take(np.flatnonzero(self.ends.endings == lbfgs.CONVERGED))
        counts, heights = optima.counts, optima.log_densities
        if self.inits or self.work.plan.starts or not len(counts):
            return False
        rarest = counts[heights >= heights[0] - NEGLIGIBLE].min()
        is_settled = len(counts) == 1 or rarest >= ENOUGH_ARRIVALS
        if is_settled and not self.work.runner.model.is_periodic:
            return False
        unseen = (counts == 1).sum() + (len(counts) > 2 or counts.sum() < MANY_STARTS)
        return bool(unseen > UNSEEN_SHARE * counts.sum())

    def begin(self) -> "Search":
        """Climb from the starts that were asked for, or from as many as cost little."""
        work, inits, count = self.work, self.inits, self.work.plan.starts or self.work.runner.width
        if inits:
            self.add(np.unique(inits.draw(max(count, inits.given), work.rng), axis=0))
        else:
            self.add(_random_starts(work, 0, count))
        while not (inits or work.plan.starts) and self._add_within(FEWEST_EVALUATIONS):
            pass
        return self

    def exhaust(self) -> None:
        """Climb on while the landscape is rough. Under wraps, far fewer optima are left."""
        self.is_exhausted = True
        optima = self.ends.positions
        if len(wraps := find_wraps(self.work.runner, optima[0])):
            self.under, self._ends = self.under._replace(wraps=wraps), []
            self.add(np.vstack([optima, _random_starts(self.work, len(self.starts), MANY_STARTS)]))
        while self.is_rough and self._add_within(MOST_EVALUATIONS):
            pass

    def _add_within(self, budget: int) -> bool:
        done = len(self.starts)
        pairs = min(done, int((budget / self._spent - 1) * done / 2))
        if pairs > 0:
            self.add(_random_starts(self.work, done, 2 * pairs))
        return pairs > 0

    def add(self, starts: Floats) -> None:
        """Climb from these starts too."""
        runner, before = self.work.runner, self.work.runner.evaluations
        z = unwrapped(self.under.wraps, starts, starts)[0]
        blocks = np.array_split(z, min(runner.width, len(starts)))
        ends = _joined(runner.map(climb, [(block, self.under) for block in blocks]))
        known = self._ends or [ends.take(slice(0))]
        self._ends = runner.map(_merged, [(self.under, *known, ends)])
        works = ends.endings != lbfgs.FAILED
        parts = (
            (self.starts, starts[works]) if len(known[0].counts) else (starts[works], self.starts)
        )
        self.starts = np.vstack([*parts, starts[~works]])
        self._spent += runner.evaluations - before
