"""The threads on which the embedded runtime's fast mode runs.

Each needs a copy of the runtime of its own (see `embedded.private_runtime`), and a copy cannot be
unloaded. So these threads are kept for the life of the process, and sleep between calls. Like those
of a native library's pool they are unknown to `threading`, so that nothing waits for them to end.
"""

import _thread
import os
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.stan import embedded
from ehmc_stan.stan.embedded import DirectHandle
from ehmc_stan.stan.library import Library
from ehmc_stan.stan.model import Model

Work = Callable[[DirectHandle], None]


class FastModeError(EhmcError):
    """The fast mode cannot be had on this machine, or for this model."""


def _unavailable(reason: object) -> FastModeError:
    return FastModeError(
        f"The embedded runtime's fast mode is not available here: {reason}. "
        "Pass settings=Settings(fast_math=False)."
    )


class RuntimeThread:
    """A thread that calls each piece of work with its own handle of a model."""

    def __init__(self) -> None:
        self._queue: SimpleQueue[tuple[Future[None], Model, Work]] = SimpleQueue()
        self._runtime: Library | None = None
        _thread.start_new_thread(self._serve, ())

    def submit(self, model: Model, work: Work) -> Future[None]:
        future: Future[None] = Future()
        self._queue.put((future, model, work))
        return future

    def _serve(self) -> None:
        while True:
            self._do(*self._queue.get())

    def _do(self, future: Future[None], model: Model, work: Work) -> None:
        try:
            work(self._handle(model))
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(None)

    def _handle(self, model: Model) -> DirectHandle:
        try:
            self._runtime = self._runtime or embedded.private_runtime()
        except (OSError, EhmcError) as error:
            raise _unavailable(error) from None
        if not (handle := model.fast_handle(self._runtime)).address:
            raise _unavailable("it refuses the model")
        return handle


_idle: list[RuntimeThread] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def borrow() -> RuntimeThread:
    """Take the thread that was given back last, which is the likeliest to hold the model."""
    try:
        return _idle.pop()
    except IndexError:
        return RuntimeThread()


def give_back(threads: list[RuntimeThread]) -> None:
    _idle.extend(reversed(threads))
    threads.clear()
