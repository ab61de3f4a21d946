"""A program's reference evaluator, with its failures in the user's terms."""

import threading
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.language.dependence import Dependence
from ehmc_stan.language.program import Program
from ehmc_stan.language.tree import GENERATED, MODEL, TRANSFORMED
from ehmc_stan.model.stan_library import StanLibrary
from ehmc_stan.reference.evaluation import Density, Evaluator
from ehmc_stan.reference.failures import EvaluationError, FatalError

Result = TypeVar("Result")
Noise = np.random.Generator | None

# Arbitrary points are drawn from U(−r, r) for each in turn. Many densities overflow at Stan's usual
# radius of 2, and some are finite only near zero.
RADII = (0.5, 2.0, 0.05)


class ProgramError(EhmcError):
    """A mistake in the program or its data, for which Stan too would end the run."""


def arbitrary_points(dimension: int) -> Iterator[Floats]:
    rng = np.random.default_rng(0)
    while True:
        yield from (rng.uniform(-radius, radius, dimension) for radius in RADII)


def stopped(program: Program, message: str, line: int) -> ProgramError:
    return ProgramError(f"The program stops: {located(program, message, line)}")


def located(program: Program, message: str, line: int) -> str:
    return f"{message} (in {program.quote(line)})" if line else message


class Reference:
    """Evaluates a program without a backend. Any thread may use it. A failure is a result."""

    def __init__(self, program: Program, seed: int, data: Mapping[str, Any] | None = None) -> None:
        self.program = program
        self.evaluator = Evaluator(program.tree, data or {}, StanLibrary(), seed)
        self._lock = threading.Lock()
        self._densities: dict[bytes, Density | EvaluationError] = {}

    @cached_property
    def density_flow(self) -> Dependence:
        return Dependence(self.program.tree, TRANSFORMED, MODEL)

    @cached_property
    def output_flow(self) -> Dependence:
        return Dependence(self.program.tree, TRANSFORMED, GENERATED)

    @property
    def is_approximate(self) -> bool:
        return self.evaluator.state.is_approximate

    def prepare(self) -> EvaluationError | None:
        """Run the transformed data."""
        return self._attempt(self.evaluator.prepare)

    def density(self, position: Floats, noise: Noise = None) -> Density | EvaluationError:
        if noise:
            return self._attempt(self.evaluator.density, position, noise)
        if (key := position.tobytes()) not in self._densities:
            self._densities[key] = self._attempt(self.evaluator.density, position)
        return self._densities[key]

    def output(
        self, position: Floats, seed: int, noise: Noise = None
    ) -> dict[str, Any] | EvaluationError:
        return self._attempt(self.evaluator.output, position, seed, noise)

    def describe(self, failure: EvaluationError) -> str:
        return located(self.program, str(failure), failure.line)

    def stop_if_fatal(self, result: object) -> None:
        if isinstance(result, FatalError):
            raise stopped(self.program, str(result), result.line)

    def _attempt(self, call: Callable[..., Result], *arguments: Any) -> Result | EvaluationError:
        with self._lock:
            try:
                return call(*arguments)
            except EvaluationError as error:
                return error.with_traceback(None)
