"""Run tasks on the threads of this process."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Any, Self

from ehmc_stan.parallel.tasks import DONE, EVALUATIONS, STOP, Port, Result, Stopped

if TYPE_CHECKING:
    from ehmc_stan.stan.model import Model

# How often the calling thread looks up from waiting, for progress bars and Ctrl-C.
POLL_SECONDS = 0.1


def available_cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class ThreadRunner:
    """A `Runner` over a thread pool, which ends with the `with` block.

    Tasks never run on the calling thread, so that it stays free to hear Ctrl-C.
    """

    def __init__(self, model: "Model", threads: int | None = None) -> None:
        self.model = model
        self.evaluations = 0
        self.threads = (threads or available_cores()) if model.thread_safe else 1
        self._pool = ThreadPoolExecutor(self.threads, thread_name_prefix="ehmc_stan")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def map(
        self,
        task: Callable[..., Result],
        jobs: Sequence[tuple[Any, ...]],
        watch: Callable[[int], None] | None = None,
    ) -> list[Result]:
        ports = [Port.open(self.model) for _ in jobs]
        futures: list[Future[Result]] = []
        try:
            for port, job in zip(ports, jobs, strict=True):
                futures.append(self._pool.submit(task, port, *job))
            pending = set(futures)
            while pending:
                done, pending = wait(pending, POLL_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                if watch:
                    watch(sum(int(port.link[DONE]) for port in ports))
            return [future.result() for future in futures]
        except BaseException as error:
            results = _stop(ports, futures)
            if isinstance(error, KeyboardInterrupt):
                raise Stopped(results + [None] * (len(jobs) - len(results))) from None
            raise
        finally:
            self.evaluations += sum(int(port.link[EVALUATIONS]) for port in ports)


def _stop(ports: list[Port], futures: list[Future[Result]]) -> list[Result | None]:
    """Tell running tasks to return what they have, and drop those that have not begun."""
    for future in reversed(futures):
        future.cancel()
    for port in ports:
        port.link[STOP] = 1
    return [None if f.cancelled() or f.exception() else f.result() for f in futures]
