"""The copies of the embedded runtime, one for each runtime thread."""

import itertools
import shutil
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from ehmc_stan.core import cache_limit
from ehmc_stan.core.cache_folder import cache_folder
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.scratch import scratch_folder
from ehmc_stan.core.text import digest
from ehmc_stan.model import console, runtime_threads
from ehmc_stan.model.library import Library, open_library
from ehmc_stan.model.switches import Switches, switched_on

Result = TypeVar("Result")

# Two blocks of this size stay in the processor's cache.
COMPARED_BYTES = 2**16

_copies = itertools.count()
_this_thread = threading.local()


class NoCopyError(Exception):
    """The error for a runtime that cannot be copied, or whose copy cannot be loaded."""


def runtime_path() -> Path:
    import stanli

    return Path(stanli._runtime_lib_path())


def _is_whole(copy: Path, original: Path) -> bool:
    """Compare every byte, which is faster than a checksum. A damaged copy would crash Python."""
    with suppress(OSError), copy.open("rb") as ours, original.open("rb") as theirs:
        while (block := theirs.read(COMPARED_BYTES)) == ours.read(COMPARED_BYTES):
            if not block:
                return True
    return False


def _copy_of(original: Path, name: str) -> Path:
    """Give a copy in the cache, which is made if it is absent or damaged."""
    copy = cache_folder("runtime") / name
    cache_limit.mark_used(copy)
    if not _is_whole(copy, original):
        try:
            with scratch_folder(copy.parent) as folder:
                Path(shutil.copy(original, folder)).replace(copy)
        except OSError as error:
            reason = error.strerror or error
            raise NoCopyError(f"cannot write in '{copy.parent}' ({reason})") from None
        cache_limit.trim()
    return copy


def own_runtime() -> Library:
    """Give the calling thread's own copy of the runtime. Call it on a runtime thread.

    Stan's autodiff stack is local to a thread, and stanli has a lasting one only on the thread that
    loaded it. On any other it crashes as soon as transformed data call a solver, or a check fails
    under its own API. A system loads each file once, so every copy needs a file of its own.
    """
    import stanli

    if not hasattr(_this_thread, "runtime"):
        original = runtime_path()
        build = digest(stanli.build_id(), stanli.__version__)[:16]
        try:
            copy = _copy_of(original, f"{build}-{next(_copies)}{original.suffix}")
            _this_thread.runtime = Library(str(copy))
        except (OSError, EhmcError) as error:
            raise NoCopyError(error) from None
    runtime: Library = _this_thread.runtime
    return runtime


def in_runtime(switches: Switches, work: Callable[[Library], Result]) -> Result:
    """Call a function that builds a model, on a thread where the runtime is safe.

    Without a copy of the runtime, the original serves on this thread.
    """
    listener = console.current()

    def with_own() -> Result:
        with console.printing_to(listener):
            return work(own_runtime())

    with switched_on(switches):
        try:
            return runtime_threads.run(with_own)
        except NoCopyError:
            return work(open_library(str(runtime_path())))
