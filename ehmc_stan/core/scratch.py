"""Temporary files and folders that a later run removes, if their process was killed first.

Each has its owner in its name. So there is no moment at which one exists without an owner, and no
lock is needed, which a network file system may lack.
"""

import os
import re
import secrets
import shutil
import socket
import stat
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Where to work if the path of the temporary folder has a character that a tool would misread.
_SYSTEM_FOLDERS = ("/tmp", "/var/tmp") if os.name == "posix" else ()


def _process_space() -> str:
    """Identify the machine and the container, within which alone a process ID has a meaning."""
    space = socket.gethostname()
    with suppress(OSError):
        space += str(Path("/proc/self/ns/pid").readlink())
    return f"{zlib.crc32(os.fsencode(space)):08x}"


def owned_name() -> str:
    """Give a new name, or part of one, that `remove_abandoned` traces to this process."""
    return f"ehmc_stan-{_process_space()}-{os.getpid()}-{secrets.token_hex(6)}"


def _is_alive(process: int) -> bool:
    if process == os.getpid():
        return True
    import psutil

    try:
        return bool(psutil.Process(process).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:  # a process may be hidden from view, and still exist
        return bool(psutil.pid_exists(process))


def remove(path: Path) -> None:
    """Remove a file, a link or a folder, as far as that is possible."""
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()


def remove_abandoned(folder: Path) -> None:
    """Remove what has an `owned_name` of a process that has ended on this machine."""
    owned = re.compile(rf"ehmc_stan-{_process_space()}-(\d{{1,9}})-[0-9a-f]{{12}}")
    with suppress(OSError):
        for name in os.listdir(folder):  # noqa: PTH208 (a path for each of many names is slow)
            if (found := owned.search(name)) and not _is_alive(int(found[1])):
                remove(folder / name)


def temporary_folders() -> list[Path]:
    """List the writable temporary folders, the user's choice first, with links resolved."""
    names = list(_SYSTEM_FOLDERS)
    with suppress(OSError):
        names.insert(0, tempfile.gettempdir())
    return list(dict.fromkeys(Path(name).resolve() for name in names if os.access(name, os.W_OK)))


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """Give a private folder for the block, by default in the temporary folder."""
    parent = parent or Path(tempfile.gettempdir())
    remove_abandoned(parent)
    folder = parent / owned_name()
    try:
        folder.mkdir(mode=stat.S_IRWXU)
        yield folder
    finally:
        remove(folder)
