"""Draws of a few parameters from a grid or by resampling, and of the rest from their exact law."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import optimize, special, stats

from testbed.posterior import PROGRAMS, Posterior, Values

# Points evaluated at once, so that an array with a column for each datum stays in the cache.
CHUNK = 2048
# Cells along each axis of a fitted grid, by dimension: under half a standard deviation each.
CELLS = {1: 2000, 2: 200, 3: 56}
# Degrees of freedom of the resampler's proposal, whose tails must cover those of a log scale.
PROPOSAL_DEGREES = 8
# Resampling is refused below this ESS per proposal, where the ESS itself cannot be trusted.
LEAST_EFFICIENCY = 0.05


def normal(x: Any, mean: Any, scale: Any) -> np.ndarray:
    """Give a normal log density, without its factor of 2 pi."""
    return -0.5 * ((x - mean) / scale) ** 2 - np.log(scale)


def in_chunks(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    starts = range(0, len(arrays[0]), CHUNK)
    return np.concatenate([function(*(a[i : i + CHUNK] for a in arrays)) for i in starts])


def within_cell(slope: np.ndarray, rng: Generator) -> np.ndarray:
    """Draw from the density on (-1/2, 1/2) whose logarithm has this slope."""
    slope = np.where(abs(slope) < 1e-9, 1e-9, slope)
    return np.log1p(rng.random(slope.shape) * np.expm1(slope)) / slope - 0.5


class Axis(NamedTuple):
    """A parameter's range. Given `cells` are even, on its scale, as many modes need."""

    low: float
    high: float
    log: bool = False
    cells: int = 0


class _Ruler(NamedTuple):
    """An axis whose cells are even within `width` of `centre`, and grow in proportion beyond."""

    axis: Axis
    cells: int
    centre: float = 0.0
    width: float = 1e9

    def place(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the point this many cells along, on the axis's scale, and the cell's size there."""
        ends = np.log(self.axis[:2]) if self.axis.log else np.array(self.axis[:2])
        first, last = np.arcsinh((ends - self.centre) / self.width)
        step = (last - first) / self.cells
        at = first + step * index
        return self.centre + self.width * np.sinh(at), self.width * step * np.cosh(at)

    def value(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the parameter this many cells along, and the log of the cell's size in it."""
        point, size = self.place(index)
        return (np.exp(point), point + np.log(size)) if self.axis.log else (point, np.log(size))

    def fitted(self, masses: np.ndarray, cells: int) -> "_Ruler":
        """Give a ruler that is finest where these masses of its cells lie."""
        below = np.append(0, masses.cumsum())
        (low, centre, high), _ = self.place(np.interp([0.1, 0.5, 0.9], below, range(len(below))))
        return _Ruler(self.axis, cells, centre, 0.7 * (high - low))


class Grid:
    """The law of up to three scalars, whose log density is taken as linear inside each cell.

    Even jitter would add a twelfth of a cell's square to each variance. The slope removes that.
    Either all axes give their cells, or none does and the grid is fitted to the mass.
    """

    def __init__(self, log_density: Callable[..., np.ndarray], **axes: Axis) -> None:
        self._log_density, self.axes = log_density, axes

    def log_density(self, values: Values) -> np.ndarray:
        return in_chunks(self._log_density, *(values[name] for name in self.axes))

    def _log_masses(self, rulers: list[_Ruler]) -> np.ndarray:
        points, sizes = zip(*(r.value(np.arange(r.cells) + 0.5) for r in rulers), strict=True)
        mesh = np.meshgrid(*points, indexing="ij")
        found = in_chunks(self._log_density, *(part.ravel() for part in mesh))
        return found.reshape(mesh[0].shape) + sum(np.ix_(*sizes))

    def _rulers(self) -> list[_Ruler]:
        if all(axis.cells for axis in self.axes.values()):
            return [_Ruler(axis, axis.cells) for axis in self.axes.values()]
        fine = CELLS[len(self.axes)]
        rulers = [_Ruler(axis, fine // 3) for axis in self.axes.values()]
        for cells in (fine // 3, fine // 3, fine):
            margins = stats.contingency.margins(special.softmax(self._log_masses(rulers)))
            rulers = [r.fitted(m.ravel(), cells) for r, m in zip(rulers, margins, strict=True)]
        return rulers

    @cached_property
    def table(self) -> tuple[list[_Ruler], np.ndarray, list[np.ndarray]]:
        """The rulers, the cells' masses, and the slopes of the log density along each axis."""
        rulers = self._rulers()
        found = self._log_masses(rulers)
        # Differences are cut off, since far in a tail they would give a cell mass that it lacks.
        slopes = [np.gradient(found, axis=k, edge_order=2).clip(-4, 4) for k in range(found.ndim)]
        for k, slope in enumerate(slopes):
            found += (slope**2 + np.gradient(slope, axis=k)) / 24
        return rulers, special.softmax(found), slopes

    def draw(self, count: int, rng: Generator) -> Values:
        rulers, masses, slopes = self.table
        cell = np.unravel_index(rng.choice(masses.size, count, p=masses.ravel()), masses.shape)
        return {
            name: ruler.value(index + 0.5 + within_cell(slope[cell], rng))[0]
            for name, ruler, index, slope in zip(self.axes, rulers, cell, slopes, strict=True)
        }


class Resampled:
    """The law of up to about 15 parameters with one mode, by resampling from a fitted Student t.

    `constrain` takes rows of unbounded points to values, with the log of its Jacobian. Proposals
    are made until their ESS is the number of draws, which is the error that the judge allows for.
    """

    def __init__(
        self,
        log_density: Callable[[Values], np.ndarray],
        constrain: Callable[[np.ndarray], tuple[Values, np.ndarray]],
        start: np.ndarray,
    ) -> None:
        self.log_density, self._constrain, self._start = log_density, constrain, start

    def _target(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values, jacobian = self._constrain(points)
            found = self.log_density(values) + jacobian
        return np.where(np.isfinite(found), found, -1e300)

    def _propose(
        self, mean: np.ndarray, shape: np.ndarray, count: int, rng: Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        student = stats.multivariate_t(mean, shape, df=PROPOSAL_DEGREES, seed=rng)
        points = student.rvs(count)
        return points, in_chunks(self._target, points) - student.logpdf(points)

    @cached_property
    def _proposal(self) -> tuple[np.ndarray, np.ndarray]:
        fit = optimize.minimize(lambda point: -self._target(point[None])[0], self._start)
        steps = 1e-3 * np.eye(len(fit.x))
        corners = [
            a * b * self._target((fit.x + a * steps[:, None] + b * steps).reshape(-1, len(steps)))
            for a in (1, -1)
            for b in (1, -1)
        ]
        mean, shape = fit.x, np.linalg.inv(-sum(corners).reshape(steps.shape) / 4e-6)
        rng = np.random.default_rng(0)
        for _ in range(2):
            points, log_weights = self._propose(mean, shape, 10_000, rng)
            weights = special.softmax(log_weights)
            mean, shape = weights @ points, np.cov(points.T, aweights=weights)
        return mean, shape

    def weighted(self, ess: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """Give points, and weights that have at least this ESS."""
        batches = []
        while len(batches) * LEAST_EFFICIENCY < 4:
            batches.append(self._propose(*self._proposal, max(ess // 4, 5000), rng))
            weights = special.softmax(np.concatenate([batch[1] for batch in batches]))
            if 1 / (weights @ weights) >= ess:
                return np.concatenate([batch[0] for batch in batches]), weights
        raise ArithmeticError("The proposal is too far from the posterior for exact draws.")

    def draw(self, count: int, rng: Generator) -> Values:
        points, weights = self.weighted(count, rng)
        rows = np.searchsorted(weights.cumsum(), (np.arange(count) + rng.random()) / count)
        return self._constrain(points[rng.permutation(rows)])[0]


class Conditional:
    """Draws the remaining parameters. Without `rng`, it reads them and sums their log density.

    A family states each conditional law once, so a test of the density also tests the draws.
    """

    def __init__(self, values: Values, rng: Generator | None) -> None:
        self.values, self.rng = dict(values), rng
        self.log_density: Any = 0.0

    def __getitem__(self, name: str) -> np.ndarray:
        return self.values[name]

    def add(self, terms: np.ndarray) -> None:
        """Add to the log density, as a change from the drawn variables to the parameters needs."""
        self.log_density = self.log_density + terms.reshape(len(terms), -1).sum(axis=1)

    def normal(self, name: str, mean: np.ndarray, scale: Any) -> np.ndarray:
        if self.rng:
            self.values[name] = mean + scale * self.rng.standard_normal(mean.shape)
        else:
            self.add(normal(self[name], mean, scale))
        return self[name]

    def chain(self, name: str, shift: np.ndarray, pull: np.ndarray, scale: np.ndarray) -> None:
        """Each element is normal about `shift + pull * the next`. These are shaped (step, draw)."""
        path = np.empty_like(shift) if self.rng else self[name].T
        for t in reversed(range(len(path))):
            mean = shift[t] + pull[t] * path[t + 1] if t + 1 < len(path) else shift[t]
            if self.rng:
                path[t] = mean + scale[t] * self.rng.standard_normal(len(mean))
            else:
                self.add(normal(path[t], mean, scale[t]))
        self.values[name] = path.T

    def beta(self, name: str, a: np.ndarray, b: np.ndarray) -> None:
        if self.rng:
            self.values[name] = self.rng.beta(a, b)
        else:
            self.add(stats.beta.logpdf(self[name], a, b))

    def angle(self, name: str, mean: Any, concentration: Any, low: float, turn: float) -> None:
        """A von Mises variable, whose `mean` is in radians, in units from `low` to `low + turn`."""
        if self.rng:
            radians = self.rng.vonmises(mean, concentration)
            self.values[name] = (radians * turn / (2 * np.pi) - low) % turn + low
        else:
            self.add(stats.vonmises.logpdf(2 * np.pi * self[name] / turn, concentration, mean))


def in_two_stages(
    label: str,
    program: str,
    data: dict[str, Any],
    first: Grid | Resampled,
    rest: Callable[[Conditional], object],
    quantities: Callable[[Values], list[np.ndarray]],
) -> Posterior:
    """Give the posterior in which some parameters have the law `first`, and the rest follow."""

    def draw(count: int, rng: Generator) -> Values:
        rest(given := Conditional(first.draw(count, rng), rng))
        return given.values

    def log_density(values: Values) -> np.ndarray:
        rest(given := Conditional(values, None))
        return first.log_density(values) + given.log_density

    def columns(values: Values) -> np.ndarray:
        return np.column_stack(quantities(values))

    return Posterior(label, PROGRAMS / f"{program}.stan", data, draw, columns, log_density)


def nothing(_: Conditional) -> None:
    """Stand for the second stage where the first has every parameter."""


def two_coefficients(
    gram: tuple[Any, Any, Any], cross: tuple[Any, Any], squares: float, sigma: Any, prior: float
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Integrate out two coefficients of a regression, each with the prior normal(0, `prior`).

    It takes the elements 11, 12 and 22 of X'X, then X'y and y'y. It gives the log likelihood
    without the factor `sigma ** -rows`, and a law: the first coefficient's mean and scale, then the
    second's mean at a first of zero, its slope in the first, and its scale.
    """
    a, b, c = (part / sigma**2 for part in gram)
    u, v = (part / sigma**2 for part in cross)
    c = c + prior**-2
    a, u = a + prior**-2 - b**2 / c, u - b * v / c
    fit = (u**2 / a + v**2 / c - squares / sigma**2 - np.log(a * c)) / 2
    return fit, (u / a, a**-0.5, v / c, -b / c, c**-0.5)
