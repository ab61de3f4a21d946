"""Writing a file so that a fault leaves the old one whole."""

import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.scratch import owned_name, remove_abandoned

FilePath = str | os.PathLike[str]
TABLE_SUFFIXES = (".csv", ".tsv")

# A folder may get thousands of files, and is not searched again for each.
_remove_abandoned_once = cache(remove_abandoned)


def _refusal(path: FilePath, cause: str) -> EhmcError:
    return EhmcError(f"Cannot write {os.fspath(path)}: {cause}.")


def _target(path: FilePath) -> Path:
    """Give the file to replace: behind any link, and nothing but an ordinary, writable file."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise EhmcError(f"Expected the path of a file to write, not {path!r}.")
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise _refusal(path, "it names a folder")
    if not target.parent.is_dir():
        raise _refusal(path, "its folder does not exist")
    if target.exists() and not target.is_file():
        raise _refusal(path, "it is not an ordinary file")
    if target.exists() and not os.access(target, os.W_OK):
        raise _refusal(path, "it is read-only")
    return target


def _draft_prefix(target: Path) -> str:
    return f".partial-{zlib.crc32(os.fsencode(target.name)):08x}-"


def remove_drafts(path: FilePath) -> None:
    """Remove what a process left beside `path` if it was killed while it wrote there."""
    with suppress(OSError):
        target = _target(path)
        for draft in target.parent.glob(f"{_draft_prefix(target)}*"):
            draft.unlink()


@contextmanager
def _draft(path: FilePath) -> Iterator[tuple[Path, Path]]:
    """Give a new, empty file beside the target, and the target. The new one goes afterwards."""
    try:
        target = _target(path)
        _remove_abandoned_once(target.parent)
        # The suffix stays, since writers choose their format by it.
        draft = target.with_name(f"{_draft_prefix(target)}{owned_name()}{target.suffix}")
        try:
            draft.touch(exist_ok=False)
            yield draft, target
        finally:
            with suppress(OSError):
                draft.unlink()
    except OSError as error:
        raise _refusal(path, os.strerror(error.errno) if error.errno else str(error)) from error


def check_writable(path: FilePath) -> None:
    """Raise now the error that writing to `path` would raise later. Nothing is left behind."""
    with _draft(path):
        pass


@contextmanager
def atomic_path(path: FilePath) -> Iterator[Path]:
    """Give a temporary path to write, which takes the place of `path` if the block succeeds."""
    with _draft(path) as (draft, target):
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, draft)
        draft.replace(target)
