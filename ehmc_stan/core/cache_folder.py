"""Where the package keeps what it can rebuild."""

import os
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.scratch import owned_name

CACHE_VARIABLE = "EHMC_STAN_CACHE"


def _usable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=stat.S_IRWXU, parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


@cache
def _own_root(temporary: Path, _process: int) -> Path:
    (root := temporary / owned_name()).mkdir(mode=stat.S_IRWXU)
    return root


def _private_temporary_root() -> Path:
    """Give a folder among the temporary ones that no other user can have put code in."""
    temporary = Path(tempfile.gettempdir())
    if not hasattr(os, "getuid"):
        return temporary / "ehmc_stan"
    root = temporary / f"ehmc_stan-{os.getuid()}"
    if _usable(root):
        status = root.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return root
    return _own_root(temporary, os.getpid())


def cache_folder(name: str) -> Path:
    """Give a writable folder in $EHMC_STAN_CACHE, the user's cache or else the temporary folder."""
    folder = Path(os.environ.get(CACHE_VARIABLE) or user_cache_path("ehmc_stan")) / name
    with suppress(OSError):
        if _usable(folder) or _usable(folder := _private_temporary_root() / name):
            return folder
    raise EhmcError(f"No cache folder can be written. Set {CACHE_VARIABLE} to one that can.")


def cache_root() -> Path:
    """Give the folder that holds the parts of the cache."""
    return cache_folder("")
