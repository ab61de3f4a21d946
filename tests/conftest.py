"""Fixtures that several test files share."""

import signal
import textwrap

import pytest
from programs import SHIFTED

from ehmc_stan.model import compiled
from ehmc_stan.model.forms import FORMS


@pytest.fixture
def write_model(tmp_path):
    """Give a function that saves Stan code in the test's own folder, and returns its path."""

    def write(code, name="model.stan"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(code), encoding="utf-8")
        return path

    return write


@pytest.fixture
def shifted(write_model):
    """Give the path of `programs.SHIFTED`."""
    return write_model(SHIFTED)


@pytest.fixture
def no_cmdstan(monkeypatch, tmp_path):
    """Hide any CmdStan that is installed, so that NUTS runs in the embedded runtime."""
    monkeypatch.setenv("CMDSTAN", str(tmp_path / "no-cmdstan"))


@pytest.fixture
def as_written(monkeypatch):
    """Turn every rewrite off, so that the embedded runtime shows its own faults and gaps."""
    for form in FORMS:
        for name in form:
            monkeypatch.setitem(form, name, lambda tree: tree)


@pytest.fixture(scope="session", autouse=True)
def interruptible():
    """A shell starts background jobs with Ctrl-C ignored, which the tests of it would inherit."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def no_download(monkeypatch):
    """Keep a program that the embedded runtime refuses from downloading BridgeStan."""
    monkeypatch.setattr(compiled, "_COMPILERS", ())
    if compiled.installation() is None:
        monkeypatch.delenv("CXX", raising=False)
