"""The interface between tasks and the runners that execute them.

A task is a module-level function `task(context, *arguments)`, and a job is one tuple of arguments
for it. The result depends only on the model and the arguments. Arguments and results can be
pickled, so a job gives the same answer wherever it runs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.language.rewrites.statements import read_fatal_report
from ehmc_stan.model.console import Console, on_fatal_error
from ehmc_stan.model.model import Model
from ehmc_stan.model.reference import stopped
from ehmc_stan.native.control import STOP
from ehmc_stan.parallel.journal import Journal, key_of

Result = TypeVar("Result")

# The range of a runner's width. More jobs than the second would only add overhead.
LEAST_WIDTH, MOST_WIDTH = 4, 256


@dataclass(frozen=True)
class TaskContext:
    """What a running task is given: the model, and a control block (see `native.control`).

    Holding `model` keeps the C pointers in `control` valid.
    """

    model: Model
    control: Integers

    @contextmanager
    def heeding_fatal_errors(self) -> Iterator[None]:
        """Stop a loop at a `fatal_error`, and raise it.

        Elsewhere that only rejects its point, since calibration looks far beyond the posterior.
        """
        reports: list[str] = []

        def stop(printed: str) -> None:
            reports.append(printed)
            self.control[STOP] = 1

        with on_fatal_error(stop):
            yield
        if reports and self.model.program:
            # A report is told again with each piece that it gains, up to its line end.
            whole = next((each for each in reports if each.endswith("\n")), reports[-1])
            raise stopped(self.model.program, *read_fatal_report(whole))


class Stopped(KeyboardInterrupt):
    """The interrupt raised by Ctrl-C in `Runner.map`, with each job's result so far, or None."""

    def __init__(self, results: list[Any]) -> None:
        super().__init__()
        self.results = results


class Runner(ABC):
    """An executor of tasks on one model, which counts the model evaluations that they make.

    Attributes:
        fast_math: Whether tasks evaluate the model in the embedded runtime's fast mode.
        width: The jobs that a stage of calibration should offer at a time. Results may depend on
            it, so it follows the number of chains, and never that of the workers.
        tally: Is told the evaluations so far, whenever a `map` is polled.
        console: Gets what the program prints in a task.
        journal: Keeps the results of `map` for a checkpoint, and gives them back after a kill.
        is_budgeted: Whether `probing` changes anything for this model.
        step_limit: The most steps that a solver or loop may now take in a task, or None.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.evaluations, self.fast_math, self.width = model, 0, False, LEAST_WIDTH
        self.tally: Callable[[int], None] = lambda _: None
        self.console = Console()
        self.journal: Journal | None = None
        self.is_budgeted = model.can_be_limited
        self.step_limit: int | None = None

    def probing(self, around: Floats | None) -> AbstractContextManager[None]:
        """Give a context in which an evaluation fails if it needs far more work than is typical.

        `around` has typical unconstrained positions as its rows, or is None if none is known yet.
        Choosing the budget takes a few evaluations, which are counted.
        """
        return self.limited_to(self._choose_limit(around) if self.is_budgeted else None)

    @contextmanager
    def limited_to(self, steps: int | None) -> Iterator[None]:
        """Set `step_limit` within a block. None follows the user's program exactly."""
        before, self.step_limit = self.step_limit, steps
        try:
            yield
        finally:
            self.step_limit = before

    @abstractmethod
    def _choose_limit(self, around: Floats | None) -> int | None:
        """Give the limit for `probing`."""

    def map(
        self,
        task: Callable[..., Result],
        jobs: Sequence[tuple[Any, ...]],
        watch: Callable[[int], None] | None = None,
    ) -> list[Result]:
        """Do as `execute` does, but by way of the journal if there is one."""
        if self.journal is None:
            return self.execute(task, jobs, watch)
        key, before = key_of(task, jobs, self.step_limit), self.evaluations
        if known := self.journal.recall(key):
            self.evaluations += known[1]
            return known[0]
        results = self.execute(task, jobs, watch)
        self.journal.record(key, results, self.evaluations - before)
        return results

    @abstractmethod
    def execute(
        self,
        task: Callable[..., Result],
        jobs: Sequence[tuple[Any, ...]],
        watch: Callable[[int], None] | None = None,
    ) -> list[Result]:
        """Call `task(context, *job)` for each job, and return the results in order.

        `watch` is called periodically with the units of work done so far.
        """
