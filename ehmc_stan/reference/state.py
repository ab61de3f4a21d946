"""What one evaluation of a program carries from statement to statement."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.reference.constraints import constrain, free_size
from ehmc_stan.reference.failures import EvaluationError, FatalError, NotEvaluatedError

# A loop that has no fixed count is given up after this many iterations, which take about a second.
MOST_ITERATIONS = 1_000_000


class Batch(NamedTuple):
    """A statement in a loop whose scalars are collected, so that its density is evaluated once."""

    density: Callable[..., Any]
    line: int


class State:
    """The running sum of the log density, and the parameters that are yet to be read.

    Attributes:
        magnitude: The sum of the sizes of the terms, on which the rounding of `target` depends.
        line: That of the first term which is not finite, or 0.
        kept_constants: Marks the densities from which Stan drops a constant that `target` has.
        generator: Stan's random number generator.
        noise: If set, the source of the errors that `solved` adds.
        is_approximate: Whether a solver has run, whose result Stan has only to a tolerance.
    """

    def __init__(self) -> None:
        self.generator: object = None
        self.is_approximate = False
        self._solutions: dict[tuple[Any, ...], Any] = {}
        self._point, self._profiles = b"", set[str]()
        self.start(np.empty(0))

    def start(self, position: Floats, noise: np.random.Generator | None = None) -> None:
        self.target = self.magnitude = np.float64(0)
        self.unread, self.noise, self.line = position, noise, 0
        self.kept_constants: list[int] = []
        self.deferred: dict[Batch, list[tuple[Any, ...]]] = defaultdict(list)
        if (point := position.tobytes()) != self._point:
            self._point, self._solutions = point, {}

    def add(self, term: Any, line: int = 0) -> None:
        self.target += term
        self.magnitude += abs(term)
        if not (self.magnitude < math.inf or self.line):
            self.line = line

    def next_parameter(self, word: str, shape: tuple[int, ...], *limits: Any) -> Any:
        size = free_size(word, shape)
        free, self.unread = self.unread[:size], self.unread[size:]
        value, log_jacobian = constrain(word, free, shape, *limits)
        self.add(log_jacobian)
        return value

    def add_deferred(self) -> None:
        """Add the densities of scalars that loops have collected, a statement at a time."""
        batches, self.deferred = self.deferred, defaultdict(list)
        for batch, rows in batches.items():
            try:
                self.add(batch.density(*map(np.array, zip(*rows, strict=True))), batch.line)
            except EvaluationError as error:
                error.line = batch.line
                raise

    def solved(self, solve: Callable[..., tuple[Any, float, float]], *given: Any) -> Any:
        """Give a solver's result, which `solve` gives with Stan's two tolerances.

        The last point's results are kept, since it is evaluated several times.
        """
        key = tuple(each.tobytes() if isinstance(each, np.ndarray) else each for each in given)
        if key not in self._solutions:
            self._solutions[key] = solve(*given)
        value, relative, absolute = self._solutions[key]
        self.is_approximate = True
        if self.noise is None:
            return value
        return value + (relative * abs(value) + absolute) * self.noise.normal(size=np.shape(value))

    @contextmanager
    def profiling(self, name: str) -> Iterator[None]:
        if name in self._profiles:
            raise FatalError(f"the profile {name} is started inside itself")
        self._profiles.add(name)
        try:
            yield
        finally:
            self._profiles.remove(name)

    def iterations(self) -> Iterator[int]:
        yield from range(MOST_ITERATIONS)
        raise NotEvaluatedError(f"a loop has not ended after {MOST_ITERATIONS:,} iterations")

    def counting(self, lower: int, upper: Callable[[], int]) -> Iterator[int]:
        for step in self.iterations():
            if lower + step > upper():
                return
            yield lower + step
