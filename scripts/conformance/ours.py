"""The embedded backend's values for a case, from a process that may crash without harm."""

import multiprocessing
import os
import tempfile
import traceback
import warnings
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from conformance.oracle import SEED, Case, RandomPoints, Values
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.model.library import StanError

SECONDS = 60


@dataclass
class Answer:
    """What we give for a case. `fast` holds the fast mode's densities, where it has that mode."""

    refusal: str | None = None
    crash: str | None = None
    warnings: list[str] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    values: list[Values] = field(default_factory=list)
    fast: list[Values] = field(default_factory=list)


class Variant(NamedTuple):
    """A worker's departures from the public calls: a rewrite that is left out, or no check."""

    without: str = ""
    is_checked: bool = True


AS_SHIPPED = Variant()


def load(path: Path, data: Path, is_checked: bool = True) -> Any:
    """Load and check a program as the public calls do."""
    from ehmc_stan.model.loading import load_model
    from ehmc_stan.model.verification import verified

    model = load_model(path, data, seed=SEED, backend="embedded")
    return verified(model) if is_checked else model


def _stan_order(model: Any) -> np.ndarray:
    """Give the indices that put the model's coordinates in the order of Stan's."""
    order = model.reference.evaluator.stan_order
    return np.arange(model.dimension) if order is None else order


def _density(handle: Any, point: np.ndarray, order: np.ndarray) -> Values:
    try:
        density, gradient = handle.gradient(point)
    except StanError as error:
        return Values(density_error=str(error))
    return Values(density, gradient[order].tolist())


def _values(model: Any, point: np.ndarray) -> Values:
    values = _density(model, point, _stan_order(model))
    try:
        values.output = model.output(point, SEED).tolist()
    except StanError as error:
        values.output_error = str(error)
    return values


def _fast_values(model: Any, points: list[np.ndarray]) -> list[Values]:
    """Give the fast mode's values, if it passes the check by which a run chooses it."""
    from ehmc_stan.model import runtime_copies, runtime_threads
    from ehmc_stan.parallel import fast_math
    from ehmc_stan.parallel.threads import ThreadRunner

    with ThreadRunner(model, 1) as runner, np.errstate(all="ignore"):
        others = np.random.default_rng(0).uniform(-2, 2, (fast_math.POINTS, model.dimension))
        fast_math.choose_mode(runner, others)
    if not runner.fast_math:
        return []
    order = _stan_order(model)

    def on_runtime_thread() -> list[Values]:
        handle = model.fast_handle(runtime_copies.own_runtime())
        return [_density(handle, point, order) for point in points] if handle.address else []

    return runtime_threads.run(on_runtime_thread)


def answer(case: Case, folder: Path, is_checked: bool = True) -> Answer:
    """Evaluate a case in this process."""
    path, data = folder / "program.stan", folder / "data.json"
    path.write_text(case.source, encoding="utf-8")
    data.write_text(case.data, encoding="utf-8")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = load(path, data, is_checked)
        random = isinstance(case.points, RandomPoints)
        points = list(map(np.array, case.points.draw(model.dimension) if random else case.points))
        if (order := model.reference.evaluator.stan_order) is not None:
            points = [point[np.argsort(order)] for point in points]
        return Answer(
            warnings=[*model.warnings, *(str(warning.message) for warning in caught)],
            names=list(model.layout.column_names),
            values=[_values(model, point) for point in points],
            fast=_fast_values(model, points),
        )
    except EhmcError as error:
        return Answer(refusal=str(error).replace(f"{folder}{os.sep}", ""))
    except Exception:
        return Answer(crash=f"raised {traceback.format_exc(limit=-2)}")


def _serve(connection: Connection, folder: Path, variant: Variant) -> None:
    from ehmc_stan.model.forms import FORMS

    FORMS[:] = [{k: v for k, v in form.items() if k != variant.without} for form in FORMS]
    # The runtime writes its notes, and a program its text, straight to these descriptors.
    silence = os.open(os.devnull, os.O_WRONLY)
    os.dup2(silence, 1)
    os.dup2(silence, 2)
    while True:
        connection.send(answer(connection.recv(), folder, variant.is_checked))


class Worker:
    """One process for many cases, started again after a crash or a timeout."""

    def __init__(self, seconds: float = SECONDS, variant: Variant = AS_SHIPPED) -> None:
        self._variant = variant
        self.seconds, self._process = seconds, None
        self._folder = tempfile.TemporaryDirectory(prefix="conformance-")

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()
        self._folder.cleanup()

    def _stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._connection.close()
            self._process = None

    def ask(self, case: Case) -> Answer:
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._connection, theirs = context.Pipe()
            given = (theirs, Path(self._folder.name), self._variant)
            self._process = context.Process(target=_serve, args=given)
            self._process.start()
            theirs.close()
        try:
            self._connection.send(case)
            if self._connection.poll(self.seconds):
                return self._connection.recv()
            crash = f"no answer in {self.seconds:g} seconds"
        except (EOFError, ConnectionError):
            self._process.join()
            crash = f"the process ended with status {self._process.exitcode}"
        self._stop()
        return Answer(crash=crash)
