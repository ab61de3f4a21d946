"""A program's reference evaluator, with its failures in the user's terms."""

import threading
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from functools import cached_property
from itertools import chain, islice, repeat
from typing import Any, TypeVar

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.language.dependence import Dependence
from ehmc_stan.language.program import Program
from ehmc_stan.language.tree import GENERATED, MODEL, TRANSFORMED
from ehmc_stan.model.stan_library import StanLibrary
from ehmc_stan.reference.evaluation import Density, Evaluator
from ehmc_stan.reference.failures import DomainError, EvaluationError, FatalError, RequestedError
from ehmc_stan.reference.work import Work, count_work

Result = TypeVar("Result")
Noise = np.random.Generator | None

# Arbitrary points are drawn from U(−r, r) for each in turn, and then the largest. Many densities
# overflow at Stan's usual radius of 2, and some are finite only near zero.
RADII = (0.5, 2.0, 0.05)


def arbitrary_points(dimension: int) -> Iterator[Floats]:
    rng = np.random.default_rng(0)
    for radius in chain(RADII, repeat(max(RADII))):
        yield rng.uniform(-radius, radius, dimension)


def stopped(program: Program, message: str, line: int) -> EhmcError:
    return EhmcError(f"The program stops: {located(program, message, line)}")


def located(program: Program, message: str, line: int) -> str:
    return f"{message} (in {program.quote(line)})" if line else message


class Reference:
    """Evaluates a program without a backend. Any thread may use it. A failure is a result.

    It reads a point in the embedded runtime's order: see `Evaluator.stan_order`.
    """

    def __init__(self, program: Program, seed: int, data: Mapping[str, Any] | None = None) -> None:
        self.program = program
        self.evaluator = Evaluator(program.tree, data or {}, StanLibrary(), seed)
        self._lock = threading.Lock()
        self._densities: dict[int, Density | EvaluationError] = {}
        self._last_output: tuple[object, dict[str, Any] | EvaluationError] = None, {}
        self._is_in_stan_order = False
        self._work: dict[bool, Work | None] = {}

    def in_stan_order(self) -> "Reference":
        """Give a reference that reads a point as a compiled model does."""
        if self._is_in_stan_order:
            return self
        other = copy(self)
        other._is_in_stan_order, other._densities, other._last_output = True, {}, (None, {})
        return other

    @cached_property
    def density_flow(self) -> Dependence:
        return Dependence(self.program.tree, TRANSFORMED, MODEL)

    @cached_property
    def output_flow(self) -> Dependence:
        return Dependence(self.program.tree, TRANSFORMED, GENERATED)

    @property
    def is_approximate(self) -> bool:
        return self.evaluator.state.is_approximate

    def trial_points(self, count: int = len(RADII)) -> list[Floats]:
        """Give the first arbitrary points, or none if the sizes cannot be evaluated."""
        try:
            return [*islice(arbitrary_points(self.evaluator.dimension), count)]
        except EvaluationError:
            return []

    def stop_if_bound_to(self) -> None:
        """Raise the error at which Stan would end any run of this program."""
        stops = []
        for point in self.trial_points():
            found = self.density(point)
            if not isinstance(found, DomainError | FatalError):
                has_output = self.program.tree.statements(GENERATED)
                if has_output and not self.output_flow.decisions:
                    self.stop_if_fatal(self.output(point, 1))
                return
            # A program may guard its own domain, which need not have these points in it.
            if not (isinstance(found, RequestedError) and self.density_flow.decisions):
                stops.append(found)
        for found in stops:
            self.stop_if_fatal(found)

    def prepare(self) -> EvaluationError | None:
        """Run the transformed data."""
        return self._attempt(self.evaluator.prepare)

    def density(self, position: Floats, noise: Noise = None) -> Density | EvaluationError:
        if noise:
            return self._attempt(self._at, self.evaluator.density, position, noise)
        if (key := hash(position.tobytes())) not in self._densities:
            self._densities[key] = self._attempt(self._at, self.evaluator.density, position)
        return self._densities[key]

    def output(
        self, position: Floats, seed: int, noise: Noise = None
    ) -> dict[str, Any] | EvaluationError:
        key = position.tobytes(), seed
        if noise or self._last_output[0] != key:
            found = self._attempt(self._at, self.evaluator.output, position, seed, noise)
            self._last_output = None if noise else key, found
            return found
        return self._last_output[1]

    def work(self, is_fast: bool) -> Work | None:
        """Count the work of a gradient at the first trial point where the program runs."""
        if is_fast not in self._work:
            tree = self.evaluator.tree
            flow = (
                self.density_flow
                if tree is self.program.tree
                else Dependence(tree, TRANSFORMED, MODEL)
            )
            found = (
                self._attempt(count_work, self.evaluator, flow, point, is_fast)
                for point in self.trial_points()
            )
            self._work[is_fast] = next((each for each in found if isinstance(each, Work)), None)
        return self._work[is_fast]

    def describe(self, failure: EvaluationError) -> str:
        return located(self.program, str(failure), failure.line)

    def stop_if_fatal(self, result: object) -> None:
        if isinstance(result, FatalError):
            raise stopped(self.program, str(result), result.line)

    def _at(self, call: Callable[..., Result], position: Floats, *arguments: Any) -> Result:
        order = None if self._is_in_stan_order else self.evaluator.stan_order
        return call(position if order is None else position[order], *arguments)

    def _attempt(self, call: Callable[..., Result], *arguments: Any) -> Result | EvaluationError:
        with self._lock:
            try:
                return call(*arguments)
            except EvaluationError as error:
                return error.with_traceback(None)
