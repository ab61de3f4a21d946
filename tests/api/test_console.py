"""What a program prints."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from backends import load
from programs import SHIFTED_DATA, same_draws, sample

from ehmc_stan.api import printing
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.language.rewrites.statements import FATAL_MARK
from ehmc_stan.model import console
from ehmc_stan.native.control import STOP
from ehmc_stan.parallel.tasks import TaskContext

PRINTING = """
    transformed data { print("loaded"); }
    parameters { real x; }
    model { x ~ std_normal(); %s }
    generated quantities { print("draw"); }"""


def test_prints_are_shown_on_request_and_else_only_mentioned(write_model, capfd):
    program = write_model(PRINTING % "")
    quiet, _ = sample(program, iter_sampling=200)
    assert capfd.readouterr() == ("", printing.HINT + "\n")
    shown, _ = sample(program, iter_sampling=200, show_console=True)
    out, err = capfd.readouterr()
    assert (out.count("loaded\n"), err) == (1, "") and 800 <= out.count("draw\n") <= 803
    assert same_draws(quiet, shown)


def test_a_program_without_prints_says_nothing_even_beside_one_with(write_model, shifted, capfd):
    with ThreadPoolExecutor(2) as pool:
        loud = pool.submit(sample, write_model(PRINTING % 'print("x");', "loud.stan"))
        pool.submit(sample, shifted, SHIFTED_DATA, show_console=True).result()
        loud.result()
    assert capfd.readouterr() == ("", printing.HINT + "\n")


@pytest.mark.parametrize("shown", [False, True])
def test_the_runtimes_own_notes_are_not_the_programs_prints(capfd, shown):
    with printing.open_console(shown) as console:
        console.write("stanli: parts of this model have no compiled path\n")
        console.write("")
    assert capfd.readouterr() == ("", "")


def test_a_program_that_is_interpreted_in_part_prints_nothing(write_model, capfd):
    code = """
        parameters { real x; }
        model { x ~ std_normal(); }
        generated quantities { real y = x; { complex z = 1; } }"""
    result, _ = sample(write_model(code), iter_sampling=200)
    assert "y" in result["posterior"] and capfd.readouterr() == ("", "")


def test_a_flood_is_cut_in_the_middle(write_model, capfd, monkeypatch):
    monkeypatch.setattr(printing, "HEAD_CHARACTERS", 100)
    sample(write_model(PRINTING % 'print("density at ", x);'), show_console=True)
    out = capfd.readouterr().out
    assert out.startswith("loaded") and "characters left out]" in out and len(out) < 4200


def test_workers_send_back_what_they_print(write_model, capfd):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        sample(write_model(PRINTING % ""), iter_sampling=200, executor=pool, show_console=True)
    assert capfd.readouterr().out.count("draw\n") >= 800


def test_prints_before_an_error_are_shown(write_model, capfd):
    with pytest.raises(EhmcError):
        sample(write_model(PRINTING % 'print("x is ", x); reject("no");'), show_console=True)
    assert "x is " in capfd.readouterr().out


def test_a_fatal_error_that_is_printed_in_pieces_keeps_its_message(shifted):
    """A compiled library passes on each argument of a `print` by itself."""
    context, shown = TaskContext(load(shifted, SHIFTED_DATA), np.zeros(STOP + 1, np.int64)), []
    pieces = (f"{FATAL_MARK}3:", "x is ", "1.25", "\n", f"{FATAL_MARK}4:", "later", "\n", "text")
    with (
        pytest.raises(EhmcError, match=r"stops: x is 1.25 \(in '.*', line 3"),
        console.printing_to(console.Console(shown.append, 100)),
        context.heeding_fatal_errors(),
    ):
        for piece in pieces:
            console.CALLBACK(piece.encode(), len(piece))
    assert shown == ["text"]
