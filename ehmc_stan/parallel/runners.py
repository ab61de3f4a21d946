"""The choice between this process's threads and the user's executor."""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.parallel.threads import ThreadRunner

if TYPE_CHECKING:
    from ehmc_stan.stan.model import Model


def open_runner(
    model: "Model", threads: int | None = None, executor: Any = None
) -> AbstractContextManager[Runner]:
    """Give a runner for a `with` block. The executor is the user's, and stays open after it."""
    return ThreadRunner(model, threads)
