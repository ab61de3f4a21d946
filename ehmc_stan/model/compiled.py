"""The compiled backend: BridgeStan libraries, cached under a hash of the program and the build."""

import os
import platform
import re
import shutil
import struct
import sys
import tarfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from ehmc_stan.core import cache_limit
from ehmc_stan.core.cache_folder import cache_folder
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.scratch import scratch_folder, temporary_folders
from ehmc_stan.core.text import digest
from ehmc_stan.language.program import Program
from ehmc_stan.model import console
from ehmc_stan.model.library import Handle, Library, open_library, unloadable
from ehmc_stan.model.runtime_threads import RuntimeThread, result_of

MAKE_ARGUMENTS = ("STAN_THREADS=true",)
_HEADER = "worker_stacks.hpp"
# The environment variables that change what `make` builds.
_BUILD_VARIABLES = re.compile(
    r"CXX.*|CPPFLAGS.*|LDFLAGS.*|LDLIBS.*|O|STANC|STAN_.*|TBB_.*|BRIDGESTAN_.*"
)
# Paths without the spaces and symbols that `make` or the shell would misread.
_SAFE_PATH = re.compile(r"([A-Za-z]:)?[\w./\\+-]+", re.ASCII)
# How much to show of a failed build's output. The compiler's error is at its end.
_SHOWN_CHARACTERS = 1500

# This file in BridgeStan's sources says that only a program which needed them brought them here.
_ON_DEMAND = ".ehmc_stan_on_demand"
_COMPILERS = ("g++", "clang++", "c++")

HOW_TO_INSTALL = (
    "To install BridgeStan, get make and a C++17 compiler (build-essential on Debian, "
    '`xcode-select --install` on macOS). Then pass backend="bridgestan" once, which downloads '
    "its sources to ~/.bridgestan, or set $BRIDGESTAN to a copy of them."
)


class BuildError(EhmcError):
    """The error raised when BridgeStan is unavailable or cannot compile the program."""


def installation() -> Path | None:
    """Find BridgeStan's sources where the bridgestan package would, without downloading them."""
    if named := os.environ.get("BRIDGESTAN"):
        folder = Path(named)
    elif Path(os.path.expanduser("~/.bridgestan")).is_dir():  # noqa: PTH111 (never raises)
        from bridgestan.download import CURRENT_BRIDGESTAN

        folder = CURRENT_BRIDGESTAN
    else:
        return None
    return folder.resolve() if (folder / "Makefile").is_file() else None


def is_preferred() -> bool:
    """Tell whether the user has installed BridgeStan, and so wants every program compiled."""
    return (sources := installation()) is not None and not (sources / _ON_DEMAND).exists()


def can_be_had() -> bool:
    """Tell whether BridgeStan is installed, or could be downloaded and built here."""
    if installation() is not None:
        return True
    if os.environ.get("BRIDGESTAN"):
        return False
    from bridgestan.compile import MAKE

    compilers = [*os.environ.get("CXX", "").split()[:1], *_COMPILERS]
    return bool(shutil.which(MAKE)) and any(map(shutil.which, compilers))


@cache
def _loader(_process: int) -> RuntimeThread:
    """Give the thread that loads every library. A forked process gets a new one."""
    return RuntimeThread()


def load_library(path: str) -> Library:
    """Load a library that BridgeStan built. On Windows it needs TBB's folder to be known."""
    if sys.platform == "win32" and installation() is not None:
        from bridgestan.compile import windows_dll_path_setup

        windows_dll_path_setup()
    return result_of(_loader(os.getpid()).submit(lambda: open_library(path)))


def construct(library: Library, data: str, seed: int) -> Handle:
    """Create a model on the thread that loaded its library, which has Stan's autodiff stack.

    A solver in transformed data needs that stack.
    """
    listener = console.current()

    def work() -> Handle:
        with console.printing_to(listener):
            return Handle.construct(library, data, seed)

    return result_of(_loader(os.getpid()).submit(work))


def build_environment() -> list[str]:
    """List the environment variables that affect a build, as sorted "NAME=value" strings."""
    return [f"{k}={v}" for k, v in sorted(os.environ.items()) if _BUILD_VARIABLES.fullmatch(k)]


def first_safe_for_make(*folders: Path) -> Path | None:
    """Give the first of these folders whose path `make` can handle."""
    return next((folder for folder in folders if _SAFE_PATH.fullmatch(str(folder))), None)


def build_library(
    program: Program, notify: Callable[[str], None], on_demand: bool = False
) -> Library:
    """Load the program's library from the cache, compiling it if it is absent or damaged.

    `on_demand` says that the user did not ask for BridgeStan, but this program needs it.
    """
    from filelock import FileLock

    models = cache_folder("models")
    # One lock for all programs, since their builds share BridgeStan's own object files.
    lock = FileLock(models / "build.lock")
    if (sources := installation()) is None:
        with lock:
            sources = _download(notify)
        if on_demand:
            (sources / _ON_DEMAND).touch()
    folder = models / _cache_key(program, sources)
    if library := _cached(folder):
        return library
    notify(f"Compiling '{program.path}' with BridgeStan. This is done once for each program.")
    with lock:
        return _cached(folder) or load_library(str(_compile(program, folder, sources)))


def adopt_library(path: str) -> Library:
    """Load a library that the user built, from a copy named by the hash of its content.

    A process never reloads a path, so without the copy a rebuilt library would go unnoticed.
    """
    from filelock import FileLock

    file = Path(path).expanduser().resolve()
    try:
        content = file.read_bytes()
    except OSError as error:
        raise EhmcError(f"The library '{path}' cannot be read: {error.strerror}.") from None
    if _is_truncated(content):
        raise unloadable(path, "the file is cut off")
    libraries = cache_folder("libraries")
    folder = libraries / digest(content)
    try:
        with FileLock(libraries / "copy.lock"):
            return _cached(folder) or load_library(str(_store(content, folder)))
    except (OSError, EhmcError):
        shutil.rmtree(folder, ignore_errors=True)
    # The library may depend on files in its own folder, so try the original. If that fails too,
    # the error names the user's file rather than the copy.
    return load_library(str(file))


def _is_truncated(content: bytes) -> bool:
    """Tell whether a 64-bit ELF (Linux) library ends before its section header table does.

    Loading a truncated library crashes the process.
    """
    header = struct.Struct("<40xQ10xHH")
    if not content.startswith(b"\x7fELF\x02\x01") or len(content) < header.size:
        return False
    start, entry_size, entries = header.unpack_from(content)
    return bool(start + entry_size * entries > len(content))


def _download(notify: Callable[[str], None]) -> Path:
    from bridgestan.compile import MAKE, get_bridgestan_path

    if named := os.environ.get("BRIDGESTAN"):
        reason = f"$BRIDGESTAN is '{named}', which does not hold BridgeStan's Makefile"
    elif not shutil.which(MAKE):
        reason = f"'{MAKE}' is not installed"
    else:
        notify("Downloading BridgeStan's sources.")
        try:
            return Path(get_bridgestan_path()).resolve()
        except (ValueError, OSError, tarfile.TarError, EOFError) as error:
            reason = str(error).rstrip(".")
    raise BuildError(f"The compiled backend cannot be had: {reason}. {HOW_TO_INSTALL}")


def _header(program: Program) -> bytes:
    """Give the C++ that a program needs if it runs on TBB's threads."""
    is_parallel = re.search(r"\b(reduce_sum_static|map_rect)\b", program.source)
    return Path(__file__).with_name(_HEADER).read_bytes() if is_parallel else b""


def _cache_key(program: Program, sources: Path) -> str:
    settings = (sources / name for name in ("Makefile", "make/local", "src/version.hpp"))
    return digest(
        program.source.encode() + _header(program),
        str(sources),
        platform.machine(),
        *MAKE_ARGUMENTS,
        *(path.read_bytes() if path.is_file() else b"" for path in settings),
        *build_environment(),
    )


def _cached(folder: Path) -> Library | None:
    """Load the folder's library if its hash matches its name. A damaged one could crash Python."""
    cache_limit.mark_used(folder)
    for path in folder.glob("*.so"):
        with suppress(OSError, EhmcError):
            if digest(path.read_bytes()) == path.stem:
                return load_library(str(path))
    return None


def _options(program: Program, scratch: Path) -> dict[str, list[str]]:
    if not (header := _header(program)):
        return {"make_args": list(MAKE_ARGUMENTS)}
    (path := scratch / _HEADER).write_bytes(header)
    return {
        "make_args": [*MAKE_ARGUMENTS, f"USER_HEADER={path}"],
        "stanc_args": ["--allow-undefined"],  # without which make ignores the header
    }


def _compile(program: Program, folder: Path, sources: Path) -> Path:
    import bridgestan

    safe = first_safe_for_make(folder.parent.resolve(), *temporary_folders(), sources)
    if safe is None:
        raise BuildError(
            "make cannot build in a folder with spaces or symbols in its path. "
            "Set $TMPDIR to a folder with a plain name."
        )
    try:
        with scratch_folder(safe) as scratch:
            file = scratch / "program.stan"
            file.write_text(program.source, encoding="utf-8")
            try:
                built = bridgestan.compile_model(file, **_options(program, scratch))
            except KeyboardInterrupt:
                _stop_compilers(str(scratch))
                raise
            return _store(Path(built).read_bytes(), folder)
    except (RuntimeError, ValueError, OSError) as error:
        output = program.locate(str(error).rpartition("stderr:\n")[2][-_SHOWN_CHARACTERS:])
        raise BuildError(f"BridgeStan could not compile '{program.path}':\n{output}") from None


def _store(content: bytes, folder: Path) -> Path:
    """Write a library under its hash. `_cached` detects a partial write, so this is not atomic."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(exist_ok=True)
    path = folder / f"{digest(content)}.so"
    path.write_bytes(content)
    cache_limit.trim()
    return path


def _stop_compilers(scratch: str) -> None:
    """Kill the compilers at work in `scratch`. An interrupt in a notebook stops only `make`."""
    import psutil

    for process in psutil.process_iter(["cmdline"]):
        if any(scratch in word for word in process.info["cmdline"] or ()):
            with suppress(psutil.Error):
                process.kill()
