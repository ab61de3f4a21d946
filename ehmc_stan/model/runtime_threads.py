"""The threads on which the embedded runtime builds models, and runs its fast mode.

Each needs a copy of the runtime of its own (see `runtime_copies.own_runtime`), and a copy cannot be
unloaded. So these threads are kept for the life of the process, and sleep between calls. Like those
of a native library's pool they are unknown to `threading`, so that nothing waits for them to end.
"""

import _thread
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

Result = TypeVar("Result")

# How often a waiting thread wakes, to update progress bars and notice Ctrl-C.
POLL_SECONDS = 0.1
# How long to wait for the partial results of stopped jobs. Ctrl-C should act within a second.
GRACE_SECONDS = 0.6

_this_thread = threading.local()


class Thread:
    """A thread that calls one function after another, and does not keep the process alive."""

    def __init__(self) -> None:
        self._queue: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        _thread.start_new_thread(self._serve, ())

    def submit(self, work: Callable[[], Result]) -> Future[Result]:
        future: Future[Result] = Future()
        self._queue.put((future, work))
        return future

    def close(self) -> None:
        """Let the thread end once it has done its work."""
        self._queue.put(None)

    def _serve(self) -> None:
        while item := self._queue.get():
            self._do(*item)
            del item  # or a sleeping thread would keep its last model alive

    @staticmethod
    def _do(future: Future[Any], work: Callable[[], Any]) -> None:
        try:
            result = work()
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(result)


class RuntimeThread(Thread):
    """A thread that may load a copy of the runtime, and so is never closed."""

    def _serve(self) -> None:
        _this_thread.is_runtime_thread = True
        super()._serve()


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


def give_back_after(future: Future[Any], thread: RuntimeThread) -> None:
    future.add_done_callback(lambda _: give_back([thread]))


def result_of(future: Future[Result], meanwhile: Callable[[], None] = lambda: None) -> Result:
    """Wait for a future in a way that Ctrl-C can end on every system."""
    while True:
        try:
            future.exception(POLL_SECONDS)
        except TimeoutError:
            meanwhile()
        else:
            return future.result()


def run(work: Callable[[], Result]) -> Result:
    """Call a function on one of these threads. Ctrl-C ends the wait, and its result is dropped."""
    if getattr(_this_thread, "is_runtime_thread", False):
        return work()
    thread = borrow()
    future = thread.submit(work)
    try:
        return result_of(future)
    finally:
        give_back_after(future, thread)
