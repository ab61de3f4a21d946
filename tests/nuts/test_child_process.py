"""The process in which NUTS runs."""

import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import workers

from ehmc_stan.nuts import child_process

PARENT = """
import pathlib, sys, workers
from ehmc_stan.nuts import child_process
child_process.call(pathlib.Path(sys.argv[1]), workers.linger, sys.argv[1] + "/pid")
"""


def test_no_thread_of_the_child_waits_on_standard_input(tmp_path):
    """On Windows that would hang the import of NumPy. An open pipe would make this read wait."""
    assert child_process.call(tmp_path, workers.standard_input) == ""


def test_the_child_ends_with_its_parent(tmp_path):
    sign = tmp_path / "pid"
    parent = subprocess.Popen(
        [sys.executable, "-c", PARENT, str(tmp_path)], cwd=Path(workers.__file__).parent
    )
    workers.wait_for(lambda: sign.exists() and sign.read_text())
    child = psutil.Process(int(sign.read_text()))
    parent.kill()
    parent.wait()
    workers.wait_for(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)
    assert parent.returncode


def test_the_childs_temporary_files_are_in_its_folder(tmp_path):
    assert Path(child_process.call(tmp_path, tempfile.mkdtemp)).parent == tmp_path
