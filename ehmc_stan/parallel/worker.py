"""The code that runs on an executor's workers: a cache of models, and the running of one job."""

import pickle
import tempfile
import threading
from collections import OrderedDict
from dataclasses import replace
from functools import cache
from os import getpid
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

from ehmc_stan._version import __version__
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.request import BRIDGESTAN
from ehmc_stan.core.scratch import scratch_folder
from ehmc_stan.model import compiled
from ehmc_stan.model.console import Console
from ehmc_stan.model.model import Model, Recipe
from ehmc_stan.parallel.blas import one_blas_thread
from ehmc_stan.parallel.tasks import Stopped
from ehmc_stan.parallel.threads import ThreadRunner

# The size of a worker's model cache: enough for concurrent calls, yet bounded over a long study.
KEPT_MODELS = 8


class ModelPayload(NamedTuple):
    """The payload from which a worker builds a model.

    `library` is the content of a prebuilt library, for a model that has no source to compile.
    """

    recipe: Recipe
    library: bytes = b""

    @classmethod
    def of(cls, recipe: Recipe) -> "ModelPayload":
        if recipe.library is None or recipe.backend != BRIDGESTAN:
            return cls(recipe)
        try:
            return cls(recipe, Path(recipe.library).read_bytes())
        except OSError as error:
            raise EhmcError(f"Cannot send {recipe.library} to workers: {error.strerror}.") from None

    def build(self) -> Model:
        recipe = self.recipe
        if self.library:
            recipe = replace(recipe, library=self._place_library(Path(str(recipe.library))))
        return recipe.build()

    def _place_library(self, original: Path) -> str:
        if original.is_file() and original.read_bytes() == self.library:
            return str(original)
        with scratch_folder() as folder:
            copy = folder / original.name
            copy.write_bytes(self.library)
            return compiled.adopt_library(str(copy)).path


class Outcome(NamedTuple):
    """A worker's reply to a job. `result` is pickled, and is partial if the job was `stopped`."""

    result: bytes = pickle.dumps(None)
    evaluations: int = 0
    done: int = 0
    stopped: bool = False
    printed: str = ""
    error: EhmcError | None = None


class ModelMissing(NamedTuple):
    """The reply of a worker that does not have the model, and so did not run the job."""

    worker: str


class _CachedModel:
    """An entry of the model cache. The model is built by the first job that needs it."""

    def __init__(self, payload: ModelPayload) -> None:
        self._payload, self._building = payload, threading.Lock()
        self._model: Model | None = None

    def model(self) -> Model:
        with self._building:
            self._model = self._model or self._payload.build()
            return self._model


_models: OrderedDict[str, _CachedModel] = OrderedDict()
_models_lock = threading.Lock()
# Only an interrupt or an error adds a name.
_stopped_batches: set[str] = set()


@cache
def _worker_name(process: int) -> str:
    """Give this process a unique name. It is cached by process ID, so a fork gets a new one."""
    return f"{process}-{uuid4().hex}"


def keep(key: str, payload: ModelPayload | None) -> _CachedModel | None:
    """Look a model up in the cache, adding it if it is absent and `payload` is given."""
    with _models_lock:
        cached = _models.pop(key, None) or (_CachedModel(payload) if payload else None)
        if cached:
            _models[key] = cached
        while len(_models) > KEPT_MODELS:
            _models.popitem(last=False)
        return cached


def forget(key: str) -> None:
    with _models_lock:
        _models.pop(key, None)


def stop(batch: str) -> None:
    """Stop this process's jobs of a batch, both those running and those yet to start."""
    _stopped_batches.add(batch)


def stop_file(batch: str) -> Path:
    """Give the path of the file whose existence stops a batch's jobs on this machine.

    Running jobs poll for it, because a plain executor has no way to send them a message.
    """
    return Path(tempfile.gettempdir()) / f"{batch}.stop"


def run_job(
    version: str, batch: str, key: str, payload: ModelPayload | None, job: bytes
) -> Outcome | ModelMissing:
    """Run a pickled task and its arguments. An `EhmcError` is returned rather than raised."""
    try:
        if version != __version__:
            raise EhmcError(
                f"A worker has ehmc_stan {__version__}, but the caller has {version}. "
                "Install the same version on all machines."
            )
        cached = keep(key, payload)
        return _run(cached.model(), batch, job) if cached else ModelMissing(_worker_name(getpid()))
    except EhmcError as error:
        return Outcome(error=error)


def _run(model: Model, batch: str, job: bytes) -> Outcome:
    task, arguments, fast_math, step_limit, room = pickle.loads(job)
    stop_path, done, stopped = stop_file(batch), 0, False
    printed: list[str] = []

    def watch(units: int) -> None:
        nonlocal done
        done = units
        if batch in _stopped_batches or stop_path.exists():
            raise Stopped([None])

    with one_blas_thread, ThreadRunner(model, 1) as runner, runner.limited_to(step_limit):
        runner.fast_math, runner.console = fast_math, Console(printed.append, room)
        try:
            watch(0)
            (result,) = runner.map(task, [arguments], watch)
        except Stopped as interruption:
            (result,), stopped = interruption.results, True
    text = "".join(printed) + runner.console.rest()
    return Outcome(pickle.dumps(result), runner.evaluations, done, stopped, text)
