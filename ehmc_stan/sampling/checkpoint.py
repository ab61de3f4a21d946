"""A checkpoint: when it is written, and whether it is that of this call."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from ehmc_stan.core.draws import Schedule
from ehmc_stan.core.errors import EhmcError, warn
from ehmc_stan.core.files import FilePath, check_writable, remove_drafts
from ehmc_stan.kernels.chains import BLOCK_DRAWS
from ehmc_stan.model.model import Model
from ehmc_stan.parallel.journal import Entry, Journal
from ehmc_stan.sampling import stored_progress
from ehmc_stan.sampling.kept_run import KeptChains
from ehmc_stan.sampling.progress import Keeper, Progress
from ehmc_stan.storage import checkpoint_file
from ehmc_stan.storage.checkpoint_file import refusal

# Writes are at least the first number of seconds apart, or a share of the run's age up to the last:
# the chains wait for each other at every pause, which costs less the longer they have run.
LEAST_SECONDS, AGE_SHARE, MOST_SECONDS = 1.0, 0.1, 300.0
# They are also this many times as far apart as the last one took.
WORK_A_WRITE = 50


class Checkpoint(Keeper):
    """Saves a call's progress and its journal now and then. Making one reads the file, if any.

    Attributes:
        seed: That of the call which wrote the file, or None.
        earlier_seconds: The wall time of the work that the file holds.
    """

    def __init__(self, path: FilePath) -> None:
        check_writable(path)
        self.path, self._found = path, checkpoint_file.read(path)
        header = self._found[0] if self._found else {}
        self.seed: int | None = header.get("call", {}).get("seed")
        self.earlier_seconds: float = header.get("seconds", 0.0)
        self.journal = Journal([], self._write_if_due)
        self._header: dict[str, Any] = {}
        self._progress: Progress | None = None
        self._start = self._written = time.monotonic()
        self._write_seconds, self._finished = 0.0, False

    def open(
        self, call: Mapping[str, Any], build: str, model: Model, schedule: Schedule
    ) -> Progress | None:
        """Give the saved progress, or None if the first calibration has not ended.

        The file must be that of `call`. Its journal serves only the same `build` of the software.
        """
        self._header, found, self._found = {"call": dict(call), "build": build}, self._found, None
        self._start = self._written = time.monotonic()
        if found is None:
            self._write()
        else:
            try:
                self._resume(*found, model, schedule)
            except (ValueError, TypeError, LookupError) as error:
                raise refusal(self.path, f"is damaged: {error}") from None
        remove_drafts(self.path)
        return self._progress

    def _resume(
        self, header: dict[str, Any], arrays: checkpoint_file.Arrays, model: Model, plan: Schedule
    ) -> None:
        then, now = header["call"], self._header["call"]
        if others := [name for name in {**then, **now} if then.get(name) != now.get(name)]:
            raise refusal(self.path, f"is of another call, which differs in: {', '.join(others)}")
        if header["progress"]:
            self._progress = stored_progress.deserialize(header["progress"], arrays, model, plan)
        if header["build"] == self._header["build"]:
            self.journal.entries = [
                Entry(key, evaluations, arrays[f"journal/{n}"].tobytes())
                for n, (key, evaluations) in enumerate(header["journal"])
            ]
        self._finished = header["finished"]

    @property
    def _interval(self) -> float:
        by_age = min(AGE_SHARE * (time.monotonic() - self._start), MOST_SECONDS)
        return max(LEAST_SECONDS, by_age, WORK_A_WRITE * self._write_seconds)

    def stretch(self, chains: KeptChains) -> int:
        """Give about the draws until the next write is due. The first stretch measures the pace."""
        due = self._written + self._interval - time.monotonic()
        draws = due * chains.done / chains.seconds if chains.seconds else 0
        return min(BLOCK_DRAWS * (1 + int(max(0, draws)) // BLOCK_DRAWS), super().stretch(chains))

    def reached(self, progress: Progress, evaluations: int, finished: bool = False) -> None:
        progress.evaluations, self._progress = evaluations, progress
        self.journal.clear()
        if not finished:
            self._write_if_due()
        elif not self._finished:
            self._finished = True
            self._write()

    def _write_if_due(self) -> None:
        if time.monotonic() - self._written >= self._interval:
            self._write()

    def _write(self) -> None:
        start, entries = time.monotonic(), self.journal.entries
        progress, arrays = stored_progress.serialize(self._progress) if self._progress else ({}, {})
        arrays |= {
            f"journal/{n}": np.frombuffer(e.results, np.uint8) for n, e in enumerate(entries)
        }
        header = self._header | {
            "finished": self._finished,
            "seconds": self.earlier_seconds + start - self._start,
            "progress": progress,
            "journal": [entry[:2] for entry in entries],
        }
        try:
            checkpoint_file.write(self.path, header, arrays)
        except EhmcError as error:
            warn(f"The checkpoint is behind the run, which goes on. {error}")
        self._written = time.monotonic()
        self._write_seconds = self._written - start
