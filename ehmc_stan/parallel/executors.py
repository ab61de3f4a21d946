"""Run tasks on the workers of a `concurrent.futures.Executor`.

Jobs and results are pickled here and passed as bytes. Otherwise an executor might inspect them, or
return read-only arrays, which the Numba kernels do not accept.
"""

import pickle
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import suppress
from itertools import count
from queue import Empty, SimpleQueue
from typing import Any, Self

from ehmc_stan._version import __version__
from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError, warn
from ehmc_stan.core.scratch import owned_name
from ehmc_stan.model.model import Model
from ehmc_stan.model.runtime_threads import GRACE_SECONDS, POLL_SECONDS
from ehmc_stan.parallel import budget, worker
from ehmc_stan.parallel.tasks import Result, Runner, Stopped
from ehmc_stan.parallel.threads import ThreadRunner
from ehmc_stan.parallel.worker import ModelMissing, ModelPayload, Outcome

# A model smaller than this is sent with every job, which is faster than waiting to be asked.
SMALL_BYTES = 2**16


class _Batch:
    """The jobs of one `map` call, with their results so far and their pending futures."""

    def __init__(self, task: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> None:
        self.name, self.task, self.jobs = owned_name(), task, jobs
        self.results: dict[int, Any] = {}
        self.done = 0
        # For each future: the index of its job, and the serial number of its submission.
        self.pending: dict[Future[Any], tuple[int, int]] = {}
        self.ended: SimpleQueue[Future[Any]] = SimpleQueue()

    def in_order(self) -> list[Any]:
        return [self.results.get(n) for n in range(len(self.jobs))]


class ExecutorRunner(Runner):
    """A `Runner` on the user's executor, which falls back to local threads if that breaks."""

    # The errors that mean that workers were lost, rather than that a task failed.
    losses: tuple[type[BaseException], ...] = (BrokenExecutor, CancelledError)

    def __init__(self, model: Model, threads: int | None, executor: Executor) -> None:
        super().__init__(model)
        self._executor: Executor | None = executor
        self._local = ThreadRunner(model, threads)
        self._key, self._payload = model.recipe.key, ModelPayload.of(model.recipe)
        parts = (model.recipe.data, model.recipe.source or "", self._payload.library)
        self._large = sum(map(len, parts)) > SMALL_BYTES
        self._submissions = count()
        # The workers that have asked for the model, and the last submission that included it.
        self._requesters: set[str] = set()
        self._last_with_model = -1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._local.__exit__()
        worker.forget(self._key)  # the workers may be threads of this process

    def _choose_limit(self, around: Floats | None) -> int | None:
        return budget.step_limit(self, around)

    def execute(
        self,
        task: Callable[..., Result],
        jobs: Sequence[tuple[Any, ...]],
        watch: Callable[[int], None] | None = None,
    ) -> list[Result]:
        batch = _Batch(task, jobs)
        try:
            if self._executor is not None:
                self._run_remotely(batch, watch)
            if len(batch.results) < len(jobs):
                self._run_locally(batch, watch)
        except KeyboardInterrupt:
            self._halt(batch)
            raise Stopped(batch.in_order()) from None
        except BaseException:
            self._halt(batch)
            raise
        return batch.in_order()

    def _run_remotely(self, batch: _Batch, watch: Callable[[int], None] | None) -> None:
        try:
            for n in range(len(batch.jobs)):
                self._submit(batch, n, carry=not self._large)
            while batch.pending:
                with suppress(Empty):
                    self._receive(batch, batch.ended.get(timeout=POLL_SECONDS))
                self.tally(self.evaluations)
                if watch:
                    watch(batch.done)
        except self.losses as error:
            self._halt(batch, keep_partial=False)
            self._executor = None
            warn(
                f"The executor lost its workers ({type(error).__name__}), so the rest of the work "
                "runs in this process. The draws are the same. If a worker died, check its memory."
            )

    def _submit(self, batch: _Batch, n: int, carry: bool) -> None:
        """Submit job `n`, together with the model if `carry` is true."""
        assert self._executor is not None
        submission = next(self._submissions)
        modes = self.fast_math, self.step_limit, self.console.room
        job = pickle.dumps((batch.task, batch.jobs[n], *modes))
        payload = self._payload if carry else None
        try:
            future = self._executor.submit(
                worker.run_job, __version__, batch.name, self._key, payload, job
            )
        except self.losses:
            raise
        except Exception as error:
            if submission:
                raise BrokenExecutor from error
            raise EhmcError(f"The executor takes no work: {error}") from error
        batch.pending[future] = n, submission
        future.add_done_callback(batch.ended.put)
        if carry:
            self._last_with_model = submission

    def _receive(self, batch: _Batch, future: Future[Any]) -> None:
        (n, submission), answer = batch.pending.pop(future), future.result()
        if isinstance(answer, ModelMissing):
            # An executor cannot send to a chosen worker. So on a worker's first request, the job is
            # resubmitted with the model. On a repeated request, the model is included only if every
            # earlier copy was submitted before this job, and so has gone to other workers.
            self._submit(
                batch,
                n,
                answer.worker not in self._requesters or submission > self._last_with_model,
            )
            self._requesters.add(answer.worker)
            return
        if answer.error:
            raise answer.error
        self._accept(batch, n, answer)
        if answer.stopped:  # Ctrl-C in a terminal reaches local workers too, and may do so first
            raise KeyboardInterrupt

    def _accept(self, batch: _Batch, n: int, outcome: Outcome) -> None:
        batch.results[n] = pickle.loads(outcome.result)
        batch.done += outcome.done
        self.evaluations += outcome.evaluations
        if outcome.printed:
            self.console.write(outcome.printed)

    def _run_locally(self, batch: _Batch, watch: Callable[[int], None] | None) -> None:
        left = [n for n in range(len(batch.jobs)) if n not in batch.results]
        before, results, self._local.fast_math = self._local.evaluations, [], self.fast_math
        self._local.width, self._local.console = self.width, self.console
        self._local.step_limit = self.step_limit
        self._local.tally = lambda count: self.tally(self.evaluations + count - before)
        watch_all = (lambda done: watch(batch.done + done)) if watch else None
        try:
            results = self._local.map(batch.task, [batch.jobs[n] for n in left], watch_all)
        except Stopped as interruption:
            results = interruption.results
            raise
        finally:
            batch.results.update(zip(left, results, strict=False))
            self.evaluations += self._local.evaluations - before

    def _halt(self, batch: _Batch, keep_partial: bool = True) -> None:
        """Stop the pending jobs, and keep the results that arrive within the grace period."""
        if not batch.pending:
            return
        deadline = time.monotonic() + GRACE_SECONDS
        self._stop_jobs(batch.name, list(batch.pending))
        with suppress(Empty):
            while batch.pending:
                future = batch.ended.get(timeout=max(0.0, deadline - time.monotonic()))
                n, _ = batch.pending.pop(future)
                answer = None if future.cancelled() or future.exception() else future.result()
                usable = isinstance(answer, Outcome) and not answer.error
                if usable and answer and (keep_partial or not answer.stopped):
                    self._accept(batch, n, answer)
        for future in batch.pending:
            future.cancel()
        batch.pending.clear()

    def _stop_jobs(self, batch: str, futures: list[Future[Any]]) -> None:
        """Cancel the queued jobs, and create the stop file until the running ones have ended."""
        running = {future for future in reversed(futures) if not future.cancel()}
        stop_file = worker.stop_file(batch)

        def ended(future: Future[Any]) -> None:
            running.discard(future)
            if not running:
                stop_file.unlink(missing_ok=True)

        if running:
            with suppress(OSError):
                stop_file.touch()
            for future in list(running):
                future.add_done_callback(ended)
