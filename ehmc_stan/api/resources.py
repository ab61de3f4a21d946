"""What every call that runs a model opens: its output, the checked model, and its workers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ehmc_stan.api.printing import open_console
from ehmc_stan.api.progress import open_reporter
from ehmc_stan.core import cache_limit
from ehmc_stan.core.errors import warn
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.request import Request
from ehmc_stan.model.console import Console, printing_to
from ehmc_stan.model.loading import Need, load_model
from ehmc_stan.model.model import Model
from ehmc_stan.model.verification import verified
from ehmc_stan.native import jit
from ehmc_stan.parallel.blas import one_blas_thread
from ehmc_stan.parallel.runners import open_runner
from ehmc_stan.parallel.tasks import LEAST_WIDTH, MOST_WIDTH, Runner


@dataclass(frozen=True)
class Resources:
    """A call's request, with where its progress and its program's prints go."""

    request: Request
    reporter: Reporter
    console: Console

    def load(self, model: Any, data: Any, seed: int, need: Need = "both") -> Model:
        """Load a model, check it, and issue its warnings. `seed` is for its transformed data."""
        backend, threads = self.request.backend, self.request.threads_per_chain
        with printing_to(self.console):
            loaded = load_model(
                model,
                data,
                seed=seed,
                backend=backend,
                notify=self.reporter.note,
                need=need,
                threads=threads,
            )
        checked = verified(loaded)
        warn(*checked.warnings)
        return checked

    @contextmanager
    def runner(self, model: Model) -> Iterator[Runner]:
        """Open the threads or the workers, once the loops are compiled."""
        request = self.request
        jit.load(self.reporter.note)
        # The numerical stages expect infinities and NaN, and deal with them.
        with (
            open_runner(model, request.parallel_chains, request.executor) as runner,
            one_blas_thread,
            np.errstate(all="ignore"),
        ):
            runner.width = min(max(request.chains, LEAST_WIDTH), MOST_WIDTH)
            runner.tally, runner.console = self.reporter.count, self.console
            runner.evaluations = model.evaluations
            yield runner


@contextmanager
def open_resources(request: Request) -> Iterator[Resources]:
    cache_limit.tidy()
    with (
        open_console(request.show_console) as console,
        open_reporter(request.show_progress) as reporter,
    ):
        yield Resources(request, reporter, console)
