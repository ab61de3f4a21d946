"""What a task is given, and what runs tasks.

A task is a module-level function `task(port, *arguments)`. Its result depends on the model and
its arguments alone, and both can be pickled, so that it gives the same answer wherever it runs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from ehmc_stan.arrays import Integers

if TYPE_CHECKING:
    from ehmc_stan.stan.model import Model

Result = TypeVar("Result")

# The slots of a link: the small array through which compiled code reaches the model, counts its
# evaluations, reports the units of work that it has done, and learns that it must stop.
GRADIENT, HANDLE, EVALUATIONS, DONE, STOP = range(5)
# Room enough that the links of two threads never share a cache line.
LINK_SIZE = 32


def new_links(model: "Model", count: int) -> Integers:
    """Give `count` links to a model, one a row."""
    links = np.zeros((count, LINK_SIZE), dtype=np.int64)
    links[:, GRADIENT], links[:, HANDLE] = model.gradient_address, model.handle
    return links


@dataclass(frozen=True)
class Port:
    """One task's access to the model. Holding `model` keeps the addresses in `link` valid."""

    model: "Model"
    link: Integers

    @classmethod
    def open(cls, model: "Model") -> "Port":
        return cls(model, new_links(model, 1)[0])


class Stopped(KeyboardInterrupt):
    """Ctrl-C during `Runner.map`. `results` has what each job returned, or None."""

    def __init__(self, results: list[Any]) -> None:
        super().__init__()
        self.results = results


class Runner(Protocol):
    """Runs tasks on one model, and counts every evaluation that they make."""

    model: "Model"
    evaluations: int

    def map(
        self,
        task: Callable[..., Result],
        jobs: Sequence[tuple[Any, ...]],
        watch: Callable[[int], None] | None = None,
    ) -> list[Result]:
        """Call `task(port, *job)` for each job, and return the results in order.

        `watch` is called now and then with the units of work done so far.
        """
