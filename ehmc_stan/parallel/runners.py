"""The choice between this process's threads and the user's executor."""

import sys
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from typing import Any

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.model.model import Model
from ehmc_stan.parallel.executors import ExecutorRunner
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.parallel.threads import ThreadRunner


def open_runner(
    model: Model, threads: int | None = None, executor: Any = None
) -> AbstractContextManager[Runner]:
    """Give a runner for a `with` block. The executor is the user's, and stays open after it."""
    if executor is None:
        return ThreadRunner(model, threads)
    if isinstance(executor, Executor):
        return ExecutorRunner(model, threads, executor)
    # Dask is optional and slow to import. A user who passes a Client has already imported it.
    if "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client):
        from ehmc_stan.parallel.dask_runner import DaskRunner

        return DaskRunner(model, threads, executor)
    raise EhmcError(
        "`executor` must be a concurrent.futures.Executor or a Dask Client, "
        f"not {type(executor).__name__}."
    )
