"""Calling a function in a child process, which Ctrl-C kills at once and whose crash is harmless.

Stan's NUTS checks for interrupts only between iterations, and CmdStanPy waits for all its chains
and changes the working directory while it compiles. None of that is acceptable in the user's
process. `multiprocessing` is not used, because forking is unsafe once threads exist, and spawning
imports the user's script again, which would then need a `__main__` guard.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from ehmc_stan.model.runtime_threads import POLL_SECONDS

Result = TypeVar("Result")

# How much to show of a failure's text. The cause is at its end.
SHOWN_CHARACTERS = 1200

_CHILD_CODE = (
    f"import sys; sys.path[:] = sys.argv[3:]; from {__name__} import serve; "
    "serve(sys.argv[1], int(sys.argv[2]))"
)


class NutsError(Exception):
    """A failure of the NUTS run, with the reason."""


def call(
    scratch: Path,
    function: Callable[..., Result],
    *arguments: Any,
    watch: Callable[[], None] = lambda: None,
    show_output: bool = False,
) -> Result:
    """Call a module-level function in a new interpreter. `scratch` is a private folder."""
    message, log = scratch / "message", scratch / "log"
    with message.open("wb") as file:
        pickle.dump((function, arguments), file)
    with (
        log.open("wb") as errors,
        subprocess.Popen(
            [sys.executable, "-c", _CHILD_CODE, *map(str, (message, os.getpid(), *sys.path))],
            stdin=subprocess.DEVNULL,
            stdout=None if show_output else subprocess.DEVNULL,
            stderr=errors,
            # The temporary files of CmdStanPy and of compilers then go when `scratch` does.
            env=os.environ | {"TMPDIR": str(scratch)},
        ) as child,
    ):
        try:
            while child.poll() is None:
                with suppress(subprocess.TimeoutExpired):
                    child.wait(POLL_SECONDS)
                watch()
        finally:
            if child.poll() is None:
                _kill_tree(child.pid)
                child.wait()
    if child.returncode:
        last = log.read_text(errors="replace").strip()[-SHOWN_CHARACTERS:]
        raise NutsError(f"Its process ended with code {child.returncode}. {last}".strip())
    with message.open("rb") as file:
        answer: Result = pickle.load(file)
    if isinstance(answer, NutsError):
        raise answer
    return answer


def _kill_tree(pid: int) -> None:
    """Kill a process and its descendants. Each is suspended first, so that it starts no more."""
    import psutil

    with suppress(psutil.Error):
        process = psutil.Process(pid)
        if pid != os.getpid():
            process.suspend()
        for child in process.children():
            _kill_tree(child.pid)
        process.kill()


def _die_with(parent: int) -> None:
    """Poll for the parent's end.

    Waiting on a pipe from it would be simpler. But on Windows, importing NumPy hangs while another
    thread reads standard input (numpy/numpy#24290).
    """
    import psutil

    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(POLL_SECONDS)
    _kill_tree(os.getpid())


def serve(path: str, parent: int) -> None:
    """Run in the child: make the call pickled in the file, and overwrite it with the result."""
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    with Path(path).open("rb") as file:
        function, arguments = pickle.load(file)
    try:
        answer = function(*arguments)
    except Exception as error:
        answer = NutsError((str(error).strip() or type(error).__name__)[-SHOWN_CHARACTERS:])
    with Path(path).open("wb") as file:
        pickle.dump(answer, file, pickle.HIGHEST_PROTOCOL)
