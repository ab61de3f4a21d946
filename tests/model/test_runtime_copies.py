"""A cached copy of the runtime is loaded only if it equals the original."""

import errno
import os
import shutil

import pytest

from ehmc_stan.core.text import MEBIBYTE
from ehmc_stan.model import runtime_copies

NAME = "0123456789abcdef-0.so"


@pytest.fixture
def original(tmp_path, monkeypatch):
    monkeypatch.setenv("EHMC_STAN_CACHE", str(tmp_path / "cache"))
    (path := tmp_path / "runtime.so").write_bytes(b"\x01" * 2 * MEBIBYTE)
    return path


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"\0" + b[1:], lambda b: b[:-1] + b"\0", lambda b: b[:MEBIBYTE], lambda b: b + b"0"],
)
def test_a_damaged_copy_is_made_again(original, damage):
    copy = runtime_copies._copy_of(original, NAME)
    copy.write_bytes(damage(copy.read_bytes()))
    assert runtime_copies._copy_of(original, NAME).read_bytes() == original.read_bytes()


def test_a_whole_copy_is_kept_and_marked_as_used(original):
    copy = runtime_copies._copy_of(original, NAME)
    os.utime(copy, (0, 0))
    before = copy.stat()
    after = runtime_copies._copy_of(original, NAME).stat()
    assert after.st_ino == before.st_ino and after.st_mtime > 0


def test_a_full_disk_is_named_and_keeps_no_part_of_a_copy(original, tmp_path, monkeypatch):
    def full(source, folder):
        (folder / source.name).write_bytes(b"\x01")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(shutil, "copy", full)
    with pytest.raises(runtime_copies.NoCopyError, match=r"cache.runtime.*No space left"):
        runtime_copies._copy_of(original, NAME)
    assert not list((tmp_path / "cache" / "runtime").iterdir())
