"""The cache of compiled loops: never stale, never beside the source, and mended when damaged."""

import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

import ehmc_stan
from ehmc_stan.native import cache_key

CALLER = """
from ehmc_stan.native.callee import value
from ehmc_stan.native.jit import compiled

@compiled
def answer(x: float) -> float:
    return value(x)
"""
CALLEE = "from ehmc_stan.native.jit import inner\n@inner\ndef value(x):\n    return x + {}\n"
PROGRAM = "from ehmc_stan.native import caller, jit; jit.load(print); print(caller.answer(1.0))"


@pytest.fixture
def package(tmp_path):
    """A copy of the package with a small loop of its own, and a way to run that loop."""
    copy = tmp_path / "site" / "ehmc_stan"
    shutil.copytree(
        Path(ehmc_stan.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
    )
    (copy / "native" / "caller.py").write_text(CALLER)
    (copy / "native" / "callee.py").write_text(CALLEE.format(1))
    variables = os.environ | {"EHMC_STAN_CACHE": str(tmp_path / "cache")}

    def run(program=PROGRAM, **extra):
        command = [sys.executable, "-B", "-c", program]
        done = subprocess.run(
            command, cwd=copy.parent, env=variables | extra, capture_output=True, text=True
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

    (copy / "native" / "callee.py").write_text(CALLEE.format(5))
    assert run() == (True, 6.0)


@pytest.mark.parametrize("place", [0.0, 0.5])
def test_a_damaged_loop_of_the_right_size_is_compiled_again(package, tmp_path, place):
    _, run = package
    assert run() == (True, 2.0)
    (path,) = (tmp_path / "cache").rglob("*.nbc")
    content = bytearray(path.read_bytes())
    content[int(place * len(content))] ^= 1
    path.write_bytes(content)
    assert run() == (True, 2.0)
    assert run() == (False, 2.0)


def test_a_whole_file_of_another_version_of_the_loop_is_not_taken(package, tmp_path):
    copy, run = package
    assert run() == (True, 2.0)
    (old,) = (tmp_path / "cache").rglob("*.nbc")
    (copy / "native" / "callee.py").write_text(CALLEE.format(5))
    assert run() == (True, 6.0)
    (new,) = set((tmp_path / "cache").rglob("*.nbc")) - {old}
    shutil.copy(old, new)
    assert run() == (True, 6.0)


@pytest.mark.skipif(os.name != "posix", reason="Needs a limit on the size of files.")
def test_a_loop_that_cannot_be_saved_runs_with_a_note(package, tmp_path):
    program = (
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); "
        "from ehmc_stan.native import caller, jit; notes = []; jit.load(notes.append); "
        "assert 'could not be saved' in notes[-1], notes; print(notes[0], caller.answer(1.0))"
    )
    assert package[1](program) == (True, 2.0)
    assert not [path for path in (tmp_path / "cache/numba").rglob("*") if path.is_file()]


def test_another_processor_gets_a_folder_of_its_own(package, tmp_path):
    _, run = package
    assert run() == (True, 2.0)
    assert run(NUMBA_CPU_NAME="generic") == (True, 2.0)
    assert run() == (False, 2.0)
    assert len({path.parent for path in (tmp_path / "cache").rglob("*.nbc")}) == 2


def test_a_callee_edited_after_its_import_is_not_cached_as_new(package):
    _, run = package
    edit = (
        "from ehmc_stan.native import callee; from pathlib import Path; "
        f"Path(callee.__file__).write_text({CALLEE.format(5)!r}); "
    )
    assert run(edit + PROGRAM) == (True, 2.0)
    assert run() == (True, 6.0)


def test_running_without_the_compiler_is_refused(package):
    with pytest.raises(AssertionError, match="EhmcError: NUMBA_DISABLE_JIT is set"):
        package[1](NUMBA_DISABLE_JIT="1")


@pytest.mark.parametrize(
    "statement",
    [
        "from top.b.leaf import x",
        "from top.b import leaf",
        "from top.b import (\n    other,\n    leaf as renamed,\n)",
        "from top.b.leaf import *",
        "import top.b.leaf",
        "import os, top.b.leaf as leaf",
        "from ..b import leaf",
        "from ..b.leaf import x",
        "from . import middle",
        "from .middle import x",
        "from top.c import x",
        "def late():\n    from top.b.leaf import x",
        "try:\n    import top.b.leaf\nexcept ImportError:\n    pass",
        "import importlib\nleaf = importlib.import_module('top.b.' + 'leaf')",
        "from importlib import import_module as load",
    ],
)
def test_the_key_follows_every_form_of_import(tmp_path, monkeypatch, statement):
    files = {
        "a/loop.py": statement,
        "a/middle.py": "from top.a import loop\nfrom top.b.leaf import x",
        "a/unrelated.py": "from top.b import other",
        "b/leaf.py": "x = 1",
        "b/other.py": "",
        "c/__init__.py": "from ..b.leaf import x",
    }
    root = tmp_path.resolve() / "top"
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    monkeypatch.setattr(cache_key, "_PACKAGE", root)

    def keys():
        monkeypatch.setattr(cache_key, "_read", cache(cache_key._read.__wrapped__))
        digest = cache_key.source_digest.__wrapped__
        return [digest(str(root / "a" / name)) for name in ("loop.py", "unrelated.py")]

    before = keys()
    (root / "b/leaf.py").write_text("x = 2")
    after = keys()
    assert after[0] != before[0] and after[1] == before[1]
