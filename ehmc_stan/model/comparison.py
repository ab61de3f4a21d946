"""Comparing the embedded runtime's values with those of an independent evaluation."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.model.library import StanError
from ehmc_stan.model.model import Model
from ehmc_stan.model.reference import Noise
from ehmc_stan.reference.evaluation import Density
from ehmc_stan.reference.failures import EvaluationError, FatalError, NotEvaluatedError

DENSITY, GRADIENT, OUTPUT = "log density", "gradient", "output"

# Log densities may differ by this, and outputs by this share: no run could show such an error.
TOLERANCE = 1e-5
# Both may also differ by this share of the largest terms in them, which is rounding.
ROUNDING = 1e-9
# The step of a finite difference, as a share of the points' spread, and the share by which a slope
# may differ. Stan's gradients of distribution functions are approximations, good to about 1e-4.
STEP, SLOPE_TOLERANCE = 1e-4, 1e-3
# At a draw the terms of a gradient cancel, but their errors do not. So there it may also be off by
# this for each standard deviation, which would not even slow a chain.
SCORE_TOLERANCE = 0.02
# Before a difference counts, the reference runs this often with errors of its own: solvers err by
# their tolerance, and the point by the share ROUNDING. A value may be off by the second number
# times the change that this makes, since a solver's errors add up over its steps.
DISTURBANCES, ALLOWED_CHANGES = 4, 100
# Beyond this size, the order of a sum can decide whether it overflows.
HUGE = 1e100


class Standard(Protocol):
    """What the runtime is compared with."""

    @property
    def is_approximate(self) -> bool: ...

    def density(self, position: Floats, noise: Noise = None) -> Density | EvaluationError: ...

    def output(
        self, position: Floats, seed: int, noise: Noise = None
    ) -> dict[str, Any] | EvaluationError: ...

    def stop_if_fatal(self, result: object) -> None: ...


class Mismatch(NamedTuple):
    """A kind of value that differs at some points. Output also has a variable and a seed."""

    kind: str
    positions: tuple[Floats, ...]
    variable: str = ""
    seed: int = 0


class _Gap(NamedTuple):
    """The runtime's log density less the standard's lies within `margin` of `value`."""

    value: float
    margin: float
    position: Floats
    is_disturbed: bool = False


@dataclass
class Comparison:
    """The comparisons of one model so far. Each method gives the first mismatch that it finds.

    Attributes:
        counts: The points at which each kind of value has agreed.
        obstacles: Why the standard could not give a kind of value, where the runtime could.
        output_seconds: The least time that the runtime took for a draw's output.
    """

    model: Model
    standard: Standard
    counts: dict[str, int] = field(default_factory=lambda: {DENSITY: 0, GRADIENT: 0, OUTPUT: 0})
    obstacles: dict[str, EvaluationError] = field(default_factory=dict)
    output_seconds: float = math.inf
    start: float = field(default_factory=time.perf_counter)
    _errors: dict[bytes, float] = field(default_factory=dict)
    _gaps: dict[int, list[_Gap]] = field(default_factory=dict)
    _rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    @property
    def has_offset(self) -> bool:
        """Whether the two log densities differ by a constant, as far as is known."""
        return any(abs(gap.value) > gap.margin for gaps in self._gaps.values() for gap in gaps)

    def evaluate(self, position: Floats) -> tuple[float, Floats]:
        """Give the runtime's log density, or NaN where it fails, and its gradient."""
        self.model.evaluations += 1
        try:
            return self.model.gradient(position)
        except StanError:
            return math.nan, np.full(len(position), np.nan)

    def density(self, position: Floats, ours: float) -> Mismatch | None:
        theirs = self.standard.density(position)
        if isinstance(theirs, NotEvaluatedError):
            self.obstacles |= {DENSITY: theirs} if math.isfinite(ours) else {}
            return None
        if math.isfinite(ours):
            self.standard.stop_if_fatal(theirs)
        if not (abs(ours) < HUGE and _is_finite(theirs)):
            return self._rejection(position, ours, theirs)
        assert isinstance(theirs, Density)
        gaps = self._gaps.setdefault(theirs.kept_constants, [])
        gaps.append(_Gap(ours - theirs.value, TOLERANCE + ROUNDING * theirs.magnitude, position))
        while True:  # until all the intervals overlap
            high = max(range(len(gaps)), key=lambda n: gaps[n].value - gaps[n].margin)
            low = min(range(len(gaps)), key=lambda n: gaps[n].value + gaps[n].margin)
            if gaps[high].value - gaps[low].value <= gaps[high].margin + gaps[low].margin:
                self.counts[DENSITY] += 1
                return None
            if gaps[high].is_disturbed and gaps[low].is_disturbed:
                return Mismatch(DENSITY, (gaps[low].position, gaps.pop(high).position))
            gaps[high], gaps[low] = self._widened(gaps[high]), self._widened(gaps[low])

    def gradient(
        self, position: Floats, gradient: Floats, spread: Floats, is_draw: bool
    ) -> Mismatch | None:
        """Compare a slope in a random direction with the standard's finite difference.

        A step may cross a jump of the density, so a wrong slope counts only if the opposite step
        gives one too.
        """
        step = STEP * spread * self._rng.normal(size=len(position))
        for other in (position + step, position - step):
            ours, other_gradient = self.evaluate(other)
            if mismatch := self.density(other, ours):
                return mismatch
            ends = self.standard.density(position), self.standard.density(other)
            slopes = np.array([gradient, other_gradient]) * (other - position)
            if not (isinstance(ends[0], Density) and isinstance(ends[1], Density)):
                return None
            error = abs(ends[1].value - ends[0].value - slopes.sum() / 2)
            if not math.isfinite(error):
                return None
            error -= SLOPE_TOLERANCE * np.linalg.norm(slopes[0]) + abs(np.diff(slopes.sum(1))[0])
            error -= is_draw * SCORE_TOLERANCE * STEP * math.sqrt(len(position))
            if error <= 0 or error <= self._density_error(position):
                self.counts[GRADIENT] += 1
                return None
        return Mismatch(GRADIENT, (position,))

    def output(self, position: Floats, seed: int, is_draw: bool) -> Mismatch | None:
        """Compare a row of output. Stan runs the generated quantities only at draws."""
        start = time.perf_counter()
        try:
            row = self.model.output(position, seed)
        except StanError:
            row = None
        self.output_seconds = min(self.output_seconds, time.perf_counter() - start)
        theirs = self.standard.output(position, seed)
        if isinstance(theirs, NotEvaluatedError):
            self.obstacles |= {} if row is None else {OUTPUT: theirs}
            return None
        if isinstance(theirs, FatalError) and not is_draw:
            return None
        self.standard.stop_if_fatal(theirs)

        def disturbed() -> list[Any]:
            return self._disturbed(lambda x, noise: self.standard.output(x, seed, noise), position)

        if row is None or not isinstance(theirs, dict):
            agrees = (row is None) != isinstance(theirs, dict)
            if agrees or any(isinstance(each, dict) != (row is None) for each in disturbed()):
                return None
            return Mismatch(OUTPUT, (position,), "", seed)
        others = None
        for variable in (each for each in self.model.layout.variables if each.size):
            ours, expected = variable.read(row), theirs[variable.name]
            if not _agree(ours, expected):
                others = others or disturbed()
                if all(isinstance(each, dict) for each in others):
                    changes = (abs(each[variable.name] - expected) for each in others)
                    if not _agree(ours, expected, ALLOWED_CHANGES * _largest(changes)):
                        return Mismatch(OUTPUT, (position,), variable.name, seed)
        self.counts[OUTPUT] += 1
        return None

    def again(self, mismatch: Mismatch) -> Mismatch | None:
        """Compare where another form of the model has differed."""
        for position in mismatch.positions:
            if mismatch.kind == OUTPUT:
                return self.output(position, mismatch.seed, False)
            if found := self.density(position, self.evaluate(position)[0]):
                return found
        return None

    def _disturbed(self, evaluate: Callable[[Floats, Noise], Any], position: Floats) -> list[Any]:
        rng = np.random.default_rng(0)
        # A solver's error dwarfs rounding, and at the same point it need not run again.
        size = 0.0 if self.standard.is_approximate else ROUNDING
        factors = 1 + size * rng.normal(size=(DISTURBANCES, len(position)))
        with np.errstate(all="ignore"):
            return [evaluate(position * factor, rng) for factor in factors]

    def _density_error(self, position: Floats) -> float:
        """Give the error that rounding and solvers may cause in a log density."""
        if (key := position.tobytes()) not in self._errors:
            self._errors[key] = self._measured_error(position)
        return self._errors[key]

    def _measured_error(self, position: Floats) -> float:
        found: list[Any] = [
            self.standard.density(position),
            *self._disturbed(self.standard.density, position),
        ]
        if not all(map(_is_finite, found)):
            return math.inf
        values = [each.value for each in found]
        return float(ALLOWED_CHANGES * (np.ptp(values) + np.spacing(found[0].magnitude)))

    def _widened(self, gap: _Gap) -> _Gap:
        extra = 0 if gap.is_disturbed else self._density_error(gap.position)
        return gap._replace(margin=gap.margin + extra, is_disturbed=True)

    def _rejection(
        self, position: Floats, ours: float, theirs: Density | EvaluationError
    ) -> Mismatch | None:
        """Judge a point at which either has no finite density."""
        is_huge = isinstance(theirs, Density) and HUGE <= theirs.magnitude < math.inf
        if is_huge or HUGE <= abs(ours) < math.inf or math.isfinite(ours) == _is_finite(theirs):
            return None
        others = self._disturbed(self.standard.density, position)
        if any(_is_finite(each) == math.isfinite(ours) for each in others):
            return None
        return Mismatch(DENSITY, (position,))


def _is_finite(density: Density | EvaluationError) -> bool:
    return isinstance(density, Density) and bool(density.magnitude < HUGE)


def _largest(changes: Iterable[Any]) -> Any:
    return np.nan_to_num(np.max([*changes], axis=0), nan=np.inf, posinf=np.inf)


def _agree(ours: Any, expected: Any, allowed: Any = 0.0) -> bool:
    if ours.shape != np.shape(expected):
        return False
    with np.errstate(all="ignore"):
        size = np.abs(expected)
        margin = (
            TOLERANCE * size + ROUNDING * np.max(size, initial=1.0, where=size < HUGE) + allowed
        )
        is_close = (abs(ours - expected) <= margin) & (size < HUGE)
        return bool(is_close.all() or (is_close | ~((size < HUGE) | (abs(ours) < HUGE))).all())
