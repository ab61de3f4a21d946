"""Bars in a terminal and a notebook, and none in a pipe."""

import io
import sys
import threading
from types import SimpleNamespace

import pytest
from programs import SHIFTED_DATA, same_draws, sample

from ehmc_stan.api import progress
from ehmc_stan.api.progress import Bars, open_reporter

STAGES = ("Searching", "Moving particles", "Learning step sizes", "Sampling")


class Terminal(io.StringIO):
    def isatty(self):
        return True


def open_terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr(sys, "stderr", Terminal())
    return sys.stderr


def test_a_terminal_shows_each_stage_and_the_draws_are_the_same(shifted, monkeypatch):
    terminal, threads = open_terminal(monkeypatch), threading.active_count()
    quiet, _ = sample(shifted, SHIFTED_DATA)
    assert not terminal.getvalue()
    shown, _ = sample(shifted, SHIFTED_DATA, show_progress=True)
    assert all(stage in terminal.getvalue() for stage in (*STAGES, "100%", " evaluations"))
    assert same_draws(quiet, shown)
    assert sys.stderr is terminal and threading.active_count() <= threads


def test_a_pipe_gets_notes_and_no_bars(capsys):
    with open_reporter(True) as reporter:
        reporter.note("Compiling.")
        reporter.stage("Sampling", 10)
        reporter.update(5)
    assert tuple(capsys.readouterr()) == ("", "Compiling.\n")


def test_a_long_run_in_a_pipe_says_where_it_is(capsys, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with open_reporter(True) as reporter:
        reporter.stage("Searching")
        clock.now = 20.0
        reporter.count(1500)
        reporter.stage("Sampling", 400)
        for clock.now, done in ((25.0, 10), (50.0, 100)):
            reporter.update(done)
    assert capsys.readouterr().err.splitlines() == [
        "[0:00:20] Searching: 1,500 evaluations",
        "[0:00:50] Sampling: 25%, 1,500 evaluations, 0:01:30 left",
    ]


def test_text_is_never_markup(monkeypatch):
    terminal = open_terminal(monkeypatch)
    with open_reporter(True) as reporter:
        reporter.stage("[bold]a[/b] :smile:", 10)
        reporter.note("'[red]$(x)[/]\x1b[2J.stan'")
        reporter.update(5, "[/oops]")
    for text in ("[bold]a[/b] :smile:", r"'[red]$(x)[/]\x1b[2J.stan'", "[/oops]"):
        assert text in terminal.getvalue()


def test_one_call_at_a_time_has_the_terminal_and_a_fault_gives_it_back(monkeypatch):
    terminal = open_terminal(monkeypatch)
    with pytest.raises(ZeroDivisionError), open_reporter(True) as first:
        first.stage("Sampling", 10)
        with open_reporter(True) as second:
            assert not isinstance(second, Bars)
        raise ZeroDivisionError
    assert "100%" not in terminal.getvalue() and sys.stderr is terminal
    with open_reporter(True) as third:
        assert isinstance(third, Bars)


def test_a_notebook_gets_one_output_that_is_updated(shifted, monkeypatch):
    outputs, updates = [], []

    def display(bundle, raw, display_id):
        outputs.append(bundle)
        return SimpleNamespace(update=lambda bundle, raw: updates.append(bundle))

    shell = SimpleNamespace(kernel=None)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
        patch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
        with open_reporter(True) as reporter:
            for name in ("<b>Moving, round 1", "<b>Moving, round 2", "Sampling"):
                reporter.stage(name, 10)
    page = updates[-1]["text/html"]
    assert len(outputs) == 1 and page.count("100%") == 2
    assert "&lt;b&gt;Moving, round 2" in page and "round 1" not in page
