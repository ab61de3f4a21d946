"""What a killed process leaves is removed later, and nothing else is."""

import os
import subprocess
import sys
import tempfile

import psutil
import pytest

from ehmc_stan.core import cache_limit, files, scratch

HOLDER = """
import sys
from pathlib import Path
from ehmc_stan.core import cache_folder, files, scratch
with (
    scratch.scratch_folder() as folder,
    scratch.scratch_folder(cache_folder.cache_folder("models")) as build,
    files.atomic_path(Path(sys.argv[1]) / "fit.nc") as draft,
):
    (folder / "draws.csv").touch()
    print(folder, build, draft, sep="\\n", flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def holder(tmp_path, monkeypatch):
    """A process with a temporary folder, a build's folder and a draft, and the paths of those."""
    for name in ("tmp", "out"):
        (tmp_path / name).mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setenv("EHMC_STAN_CACHE", str(tmp_path / "cache"))
    command = [sys.executable, "-c", HOLDER, str(tmp_path / "out")]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:
        yield process, [tmp_path / process.stdout.readline().strip() for _ in range(3)]


def later_run(tmp_path):
    cache_limit.tidy()
    files._remove_abandoned_once.cache_clear()
    files.check_writable(tmp_path / "out" / "other.nc")


@pytest.mark.parametrize("reaped", [True, False])
def test_leftovers_go_once_their_process_has_ended(holder, tmp_path, reaped):
    process, paths = holder
    (bystander := tmp_path / "tmp" / "ehmc_stan-notes").mkdir()
    later_run(tmp_path)
    assert all(path.exists() for path in paths)
    process.kill()
    if reaped or not hasattr(os, "waitid"):
        process.wait()
    else:
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
    assert all(path.exists() for path in paths)
    later_run(tmp_path)
    assert not any(path.exists() for path in paths) and bystander.exists()


def test_those_of_another_machine_or_a_hidden_process_stay(holder, tmp_path, monkeypatch):
    process, paths = holder

    def hidden(pid):
        raise psutil.NoSuchProcess(pid)

    with monkeypatch.context() as patch:
        patch.setattr(psutil, "Process", hidden)
        later_run(tmp_path)
    process.kill()
    process.wait()
    monkeypatch.setattr(scratch.socket, "gethostname", lambda: "another node")
    later_run(tmp_path)
    assert all(path.exists() for path in paths)


def test_a_folder_lasts_for_its_block(tmp_path):
    with pytest.raises(KeyboardInterrupt), scratch.scratch_folder(tmp_path) as folder:
        scratch.remove_abandoned(tmp_path)
        (folder / "file").touch()
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())
