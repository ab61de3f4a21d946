"""A journal of the results of jobs, from which a killed calibration catches up.

A seed fixes every job of a calibration. So the same call can take their results from the journal,
and redo only the arithmetic between them.
"""

import dataclasses
import io
import pickle
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

# Protocol 5 would give read-only arrays, which the compiled loops do not take.
_PROTOCOL = 4
_OF_NUMPY = ("_reconstruct", "ndarray", "dtype", "scalar")


class Entry(NamedTuple):
    """One call of `Runner.map`. `key` tells it from the others, and `results` are pickled."""

    key: str
    evaluations: int
    results: bytes


class _ValueUnpickler(pickle.Unpickler):
    """Builds only arrays and our own records, so that a file cannot have it call anything else."""

    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        if package == "numpy" and module in ("numpy", "numpy._core.multiarray"):
            if name in _OF_NUMPY:
                return super().find_class(module, name)
        elif package == "ehmc_stan" and "__" not in module and "." not in name:
            found = super().find_class(module, name)
            is_ours = isinstance(found, type) and found.__module__ == module
            if is_ours and (issubclass(found, tuple) or dataclasses.is_dataclass(found)):
                return found
        raise pickle.UnpicklingError(f"{module}.{name} is not a value")


def key_of(
    task: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], step_limit: int | None
) -> str:
    """Name a call by its task, its number of jobs, the arrays of the first and any budget."""
    arrays = (each for job in jobs[:1] for each in job if isinstance(each, np.ndarray))
    checksum = zlib.crc32(b"".join(array.tobytes() for array in arrays))
    budget = f" within {step_limit}" if step_limit else ""
    return f"{task.__module__}.{task.__qualname__} {len(jobs)} {checksum}{budget}"


class Journal:
    """The entries since the last stage that was saved. `changed` is called after each new one."""

    def __init__(self, entries: Sequence[Entry], changed: Callable[[], None]) -> None:
        self.entries, self._next, self._changed = list(entries), 0, changed

    def recall(self, key: str) -> tuple[list[Any], int] | None:
        """Give the next call's results and evaluations, or None if they are not known."""
        if self._next < len(self.entries) and (entry := self.entries[self._next]).key == key:
            try:
                results = _ValueUnpickler(io.BytesIO(entry.results)).load()
            except pickle.UnpicklingError:
                return None
            self._next += 1
            return results, entry.evaluations
        return None

    def record(self, key: str, results: list[Any], evaluations: int) -> None:
        self.entries[self._next :] = [Entry(key, evaluations, pickle.dumps(results, _PROTOCOL))]
        self._next += 1
        self._changed()

    def clear(self) -> None:
        self.entries, self._next = [], 0
