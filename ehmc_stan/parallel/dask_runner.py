"""Run tasks on a Dask cluster. Dask schedules them, and retries those of a worker that dies."""

from concurrent.futures import CancelledError, Future
from contextlib import suppress
from typing import Any, Self
from uuid import uuid4

from distributed import Client, KilledWorker, WorkerPlugin

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.model.model import Model
from ehmc_stan.model.runtime_threads import GRACE_SECONDS
from ehmc_stan.parallel import worker
from ehmc_stan.parallel.executors import ExecutorRunner

# The timeout of a call to all workers, since one that has just died would never reply. It
# leaves the other half of the wait after Ctrl-C for the partial results.
REPLY_SECONDS = GRACE_SECONDS / 2


class _ModelPlugin(WorkerPlugin):
    """A Dask plugin that sends a model once to each worker, including those that join later.

    `Client.scatter` would not do: scattered data is lost with the worker that holds it, and Dask
    would schedule all jobs on that worker.
    """

    def __init__(self, key: str, payload: worker.ModelPayload) -> None:
        self.key, self.payload = key, payload

    def setup(self, **_: Any) -> None:  # type: ignore[override]
        worker.keep(self.key, self.payload)

    def teardown(self, **_: Any) -> None:  # type: ignore[override]
        worker.forget(self.key)


class DaskRunner(ExecutorRunner):
    """An `ExecutorRunner` for Dask, which can send the model or a stop request to all workers."""

    losses = (KilledWorker, *ExecutorRunner.losses)

    def __init__(self, model: Model, threads: int | None, client: Client) -> None:
        if client.asynchronous or client.status != "running":
            raise EhmcError("`executor` must be a Dask Client that is open and not asynchronous.")
        super().__init__(model, threads, client.get_executor(pure=False))
        self._client, self._plugin = client, f"ehmc_stan-{uuid4().hex}"

    def __enter__(self) -> Self:
        try:
            # A worker that the plugin fails to reach asks for the model when it gets its first job.
            with suppress(OSError):
                if self._large:
                    self._client.register_plugin(
                        _ModelPlugin(self._key, self._payload), self._plugin
                    )
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        if self._large and self._client.status == "running":
            remove = self._client.scheduler.unregister_worker_plugin
            with suppress(OSError, ValueError, CancelledError):
                self._client.sync(remove, name=self._plugin, callback_timeout=REPLY_SECONDS)

    def _stop_jobs(self, batch: str, futures: list[Future[Any]]) -> None:
        """Ask the workers to stop. Cancelling would lose partial results and not end jobs."""
        if self._client.status == "running":
            with suppress(OSError, CancelledError):
                self._client.run(
                    worker.stop, batch, on_error="ignore", callback_timeout=REPLY_SECONDS
                )
