"""Keeping the cache within its limit, while other processes use it.

A process marks an entry before it reads or writes it, and what was marked lately is never removed.
Marking and removing exclude each other, so an entry is either whole or absent to whoever marks it.
"""

import math
import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from ehmc_stan.core import scratch
from ehmc_stan.core.cache_folder import cache_root
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.text import MEBIBYTE

LIMIT_VARIABLE = "EHMC_STAN_CACHE_MB"
# Room for the runtime's copies of 16 threads, and for some hundreds of compiled programs.
DEFAULT_MEBIBYTES = 2048
# An entry is needed only until it is loaded or started, which a long build delays by minutes.
IN_USE_SECONDS = 3600

# Each part of the cache, with the places of its entries.
_PARTS = {"numba": "*/*", "runtime": "*", "models": "*", "libraries": "*", "cmdstan": "*"}
# Only what is named by a digest is ours: the cache may be a folder that holds other things too.
_ENTRY = re.compile(r"[0-9a-f]{32}|[0-9a-f]{16}(/[0-9a-f]{16}|-\d+\.\w+)")


def _limit() -> float:
    text = os.environ.get(LIMIT_VARIABLE) or DEFAULT_MEBIBYTES
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text) * MEBIBYTE
    raise EhmcError(f"${LIMIT_VARIABLE} must be a number of MiB, at least 0, not {text!r}.")


@contextmanager
def _locked(root: Path, exclusive: bool) -> Iterator[None]:
    """Hold the cache's lock, where there are locks. Windows itself keeps a file that is in use."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                file = stack.enter_context((root / "trim.lock").open("a+b"))
                fcntl.flock(file, fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH)
                # Closing would not release it, if another thread has forked meanwhile.
                stack.callback(fcntl.flock, file, fcntl.LOCK_UN)
        yield


def mark_used(entry: Path) -> None:
    """Keep an entry from removal for the next while. Call this before looking at it."""
    with _locked(cache_root(), exclusive=False), suppress(OSError):
        os.utime(entry)


def _entries(root: Path) -> Iterator[tuple[float, int, Path]]:
    """Give each entry's last use, its bytes and its path."""
    for part, places in _PARTS.items():
        for entry in (root / part).glob(places):
            if _ENTRY.fullmatch(entry.relative_to(root / part).as_posix()):
                with suppress(OSError):  # another process has removed it
                    files = entry.rglob("*") if entry.is_dir() else [entry]
                    yield entry.stat().st_mtime, sum(f.lstat().st_size for f in files), entry


def trim() -> None:
    """Remove the entries that were used least lately, until the rest is within the limit."""
    root, limit = cache_root(), _limit()
    if limit == math.inf:
        return
    with suppress(OSError):
        entries = sorted(_entries(root))
        total = sum(size for _, size, _ in entries)
        for _, size, entry in entries:
            if total <= limit:
                break
            with _locked(root, exclusive=True), suppress(FileNotFoundError):
                if time.time() - entry.stat().st_mtime < IN_USE_SECONDS:
                    continue
                scratch.remove(entry)
            total -= size


@cache
def _trim_once(_root: Path, _bytes: float) -> None:
    trim()


def tidy() -> None:
    """Remove what killed runs have left. A process's first call also trims the cache."""
    root = cache_root()
    for folder in (*scratch.temporary_folders(), *(root / part for part in _PARTS)):
        scratch.remove_abandoned(folder)
    _trim_once(root, _limit())
