"""Run tasks on the threads of this process."""

import os
import sys
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, Self

from ehmc_stan.core.arrays import Floats
from ehmc_stan.model import runtime_copies, runtime_threads
from ehmc_stan.model.console import Console, printing_to
from ehmc_stan.model.embedded import DirectHandle
from ehmc_stan.model.model import Model
from ehmc_stan.model.runtime_threads import POLL_SECONDS
from ehmc_stan.native.control import (
    DONE,
    EVALUATIONS,
    FAST_GRADIENT,
    FAST_HANDLE,
    STOP,
    new_controls,
)
from ehmc_stan.parallel import budget
from ehmc_stan.parallel.fast_math import FastModeError, NoRuntimeError
from ehmc_stan.parallel.tasks import Result, Runner, Stopped, TaskContext

# A library built without STAN_THREADS has one autodiff stack for all its models and callers, so
# only one thread may use it at a time.
_autodiff_lock = threading.Lock()


def available_cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def room_for_chains(threads_per_chain: int) -> int:
    return max(1, available_cores() // threads_per_chain)


class _Batch:
    """The jobs of one `map` call, as a queue that the threads share.

    This costs less than a future for each job.
    """

    def __init__(
        self,
        model: Model,
        step_limit: int | None,
        console: Console,
        task: Callable[..., Any],
        jobs: Sequence[tuple[Any, ...]],
    ) -> None:
        self.model, self.console, self.task, self.jobs = model, console, task, jobs
        self.evaluated = evaluated = model.limited(step_limit)
        self.controls = new_controls(evaluated.gradient_address, evaluated.handle, len(jobs))
        self.results: list[Any] = [None] * len(jobs)
        self.errors: list[BaseException] = []
        self._job_indices = iter(range(len(jobs)))

    def work_fast(self) -> None:
        """Work with this runtime thread's own handle of the model in fast mode."""
        try:
            handle = self.evaluated.fast_handle(runtime_copies.own_runtime())
        except runtime_copies.NoCopyError as error:
            raise NoRuntimeError.because(error) from None
        if not handle.address:
            raise FastModeError.because("it refuses the model")
        self.work(handle)

    def work(self, fast: DirectHandle | None) -> None:
        if self.model.thread_safe:
            return self._take_jobs(fast)
        while not _autodiff_lock.acquire(timeout=POLL_SECONDS):
            if self.controls[0, STOP]:
                return
        try:
            self._take_jobs(fast)
        finally:
            _autodiff_lock.release()

    def _take_jobs(self, fast: DirectHandle | None) -> None:
        for n in self._job_indices:
            control = self.controls[n]
            if control[STOP]:
                return
            if fast:
                control[FAST_GRADIENT], control[FAST_HANDLE] = fast.gradient_address, fast.address
            try:
                with printing_to(self.console):
                    self.results[n] = self.task(TaskContext(self.model, control), *self.jobs[n])
            except BaseException as error:
                # Record the error first: stopping may make other tasks fail, and hide the cause.
                self.errors.append(error)
                self.stop()

    def stop(self) -> None:
        """Tell running tasks to return what they have, and drop those that have not begun."""
        self.controls[:, STOP] = 1

    def total(self, slot: int) -> int:
        return sum(self.controls[:, slot].tolist())


def _close(threads: list[runtime_threads.Thread]) -> None:
    while threads:
        threads.pop().close()


class ThreadRunner(Runner):
    """A `Runner` on threads, which it releases at the end of the `with` block.

    Tasks never run on the calling thread, so that it can always respond to Ctrl-C. An evaluation
    cannot be stopped, so a thread that stays in one is left to finish it. Its batch keeps the model
    alive.
    """

    def __init__(self, model: Model, threads: int | None = None) -> None:
        super().__init__(model)
        threads = threads or room_for_chains(model.recipe.threads)
        self.threads = threads if model.thread_safe else 1
        self._long: set[Callable[..., Any]] = set()  # the tasks whose last batch took long
        self._own: list[runtime_threads.Thread] = []
        weakref.finalize(self, _close, self._own)
        self._borrowed: list[runtime_threads.RuntimeThread] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        _close(self._own)
        runtime_threads.give_back(self._borrowed)

    def _start(self, batch: _Batch, n: int) -> Future[None]:
        """Set the nth thread to work on a batch."""
        if not self.fast_math:
            if n == len(self._own):
                self._own.append(runtime_threads.Thread())
            return self._own[n].submit(partial(batch.work, None))
        if n == len(self._borrowed):
            self._borrowed.append(runtime_threads.borrow())
        return self._borrowed[n].submit(batch.work_fast)

    def _await_or_abandon(self, futures: list[Future[None]]) -> None:
        """Wait briefly for stopped threads. No later job may queue behind one that is late."""
        try:
            wait(futures, runtime_threads.GRACE_SECONDS)
        finally:  # the wait may end at a second Ctrl-C
            for n in reversed(range(len(futures))):
                if futures[n].done():
                    continue
                if self.fast_math:
                    runtime_threads.give_back_after(futures[n], self._borrowed.pop(n))
                else:
                    self._own.pop(n).close()

    def _choose_limit(self, around: Floats | None) -> int | None:
        return budget.step_limit(self, around)

    def execute(
        self,
        task: Callable[..., Result],
        jobs: Sequence[tuple[Any, ...]],
        watch: Callable[[int], None] | None = None,
    ) -> list[Result]:
        batch = _Batch(self.model, self.step_limit, self.console, task, jobs)
        threads = min(self.threads, len(jobs), self.width if self.fast_math else len(jobs))
        futures: list[Future[None]] = []

        def report() -> None:
            self.tally(self.evaluations + batch.total(EVALUATIONS))
            if watch:
                watch(batch.total(DONE))

        try:
            # Threads on a short batch only wait for each other's turn at the interpreter.
            short, start = sys.getswitchinterval(), time.perf_counter()
            for n in range(threads):
                if n == 1 and task not in self._long and wait(futures, short).done:
                    break
                futures.append(self._start(batch, n))
            for future in futures:
                runtime_threads.result_of(future, report)
            is_long = time.perf_counter() - start > short
            self._long = self._long | {task} if is_long else self._long - {task}
            if batch.errors:
                raise batch.errors[0]
            report()
            return batch.results
        except BaseException as error:
            batch.stop()
            self._await_or_abandon(futures)
            if isinstance(error, KeyboardInterrupt):
                raise Stopped([*batch.results]) from None
            raise
        finally:
            self.evaluations += batch.total(EVALUATIONS)
