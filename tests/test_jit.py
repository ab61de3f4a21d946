"""The cache of compiled loops: never stale, never beside the source, and mended when damaged."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ehmc_stan

CALLER = """
from ehmc_stan.hot.callee import value
from ehmc_stan.hot.jit import compiled

@compiled
def answer(x: float) -> float:
    return value(x)
"""
CALLEE = "from ehmc_stan.hot.jit import inner\n@inner\ndef value(x):\n    return x + {}\n"
PROGRAM = "from ehmc_stan.hot import caller, jit; jit.load(print); print(caller.answer(1.0))"


@pytest.fixture
def package(tmp_path):
    """A copy of the package with a small loop of its own, and a way to run that loop."""
    copy = tmp_path / "site" / "ehmc_stan"
    shutil.copytree(
        Path(ehmc_stan.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
    )
    (copy / "hot" / "caller.py").write_text(CALLER)
    (copy / "hot" / "callee.py").write_text(CALLEE.format(1))
    variables = os.environ | {"EHMC_STAN_CACHE": str(tmp_path / "cache")}

    def run():
        command = [sys.executable, "-B", "-c", PROGRAM]
        done = subprocess.run(
            command, cwd=copy.parent, env=variables, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return "Compiling" in done.stdout, float(done.stdout.split()[-1])

    return copy, run


def test_the_cache_is_reused_mended_and_dropped_when_a_callee_changes(package, tmp_path):
    copy, run = package
    files = set(copy.rglob("*"))
    assert run() == (True, 2.0)
    assert run() == (False, 2.0)
    assert set(copy.rglob("*")) == files

    for path in (tmp_path / "cache").rglob("*.nb[ci]"):
        path.write_bytes(path.read_bytes()[:40])
    assert run() == (True, 2.0)
    assert run() == (False, 2.0)

    (copy / "hot" / "callee.py").write_text(CALLEE.format(5))
    assert run() == (True, 6.0)
