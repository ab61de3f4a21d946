"""The copies of the embedded runtime, one for each runtime thread."""

import itertools
import shutil
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ehmc_stan.core.cache_folder import cache_folder
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.text import digest
from ehmc_stan.model import console, runtime_threads
from ehmc_stan.model.library import Library, open_library
from ehmc_stan.model.switches import Switches, switched_on

Result = TypeVar("Result")

_copies = itertools.count()
_this_thread = threading.local()


class NoCopyError(Exception):
    """The error for a runtime that cannot be copied, or whose copy cannot be loaded."""


def _runtime_path() -> Path:
    import stanli

    return Path(stanli._runtime_lib_path())


def own_runtime() -> Library:
    """Give the calling thread's own copy of the runtime. Call it on a runtime thread.

    Stan's autodiff stack is local to a thread, and stanli has a lasting one only on the thread that
    loaded it. On any other it crashes as soon as transformed data call a solver, or a check fails
    under its own API. A system loads each file once, so every copy needs a file of its own.
    """
    import stanli

    if not hasattr(_this_thread, "runtime"):
        original = _runtime_path()
        name = f"{digest(stanli.build_id())[:16]}-{next(_copies)}{original.suffix}"
        try:
            copy = cache_folder("runtime") / name
            if not copy.is_file() or copy.stat().st_size != original.stat().st_size:
                with tempfile.TemporaryDirectory(dir=copy.parent) as folder:
                    Path(shutil.copy(original, folder)).replace(copy)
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
            return work(open_library(str(_runtime_path())))
