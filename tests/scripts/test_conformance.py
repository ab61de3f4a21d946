"""The generator, the judge and the shrinker of the comparison with CmdStan, which is not needed."""

import copy
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from conformance import command
from conformance.generator import generate
from conformance.oracle import FEW_POINTS, Case, Oracle, Reference, Values
from conformance.ours import Answer, Worker, answer
from conformance.shrinker import is_valid, shrink_tree
from conformance.tree import Node
from conformance.verdicts import judge

PROGRAM = """
parameters { real x; }
model { x ~ normal(1, 2); }
generated quantities { real twice = 2 * x; }
"""
CASE = Case(PROGRAM)


def exact(center=1.0):
    """Give the values of `PROGRAM` from their formulas, with a constant of their own."""
    points = FEW_POINTS.draw(1)
    values = [
        Values(7 - (x - center) ** 2 / 8, [(center - x) / 4], output=[x, 2 * x]) for (x,) in points
    ]
    return Reference(names=["x", "twice"], points=points, values=values)


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    return answer(CASE, tmp_path_factory.mktemp("case"))


def test_generated_programs_are_valid():
    programs = [generate(5, index) for index in range(60)]
    assert [each.name for each in programs if not is_valid(each.case.source)] == []
    assert not is_valid("model { x ~ normal(0, 1); }")


def test_generated_programs_span_the_language():
    sources = [generate(5, index).case.source for index in range(200)]
    signs = "while break; continue; return ? T[ _lp( _lupdf _rng jacobian profile simplex offset="
    assert [sign for sign in signs.split() if not any(sign in each for each in sources)] == []
    assert sum("if (" in each for each in sources) > 0.8 * len(sources)
    assert len(set(sources)) == len(sources)


def test_a_seed_gives_the_same_programs_in_another_process():
    keys = [generate(5, index).case.key for index in range(20)]
    code = (
        "from conformance.generator import *; print(*(generate(5, i).case.key for i in range(20)))"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code],
        cwd=Path(command.__file__).parents[1],
        env={**os.environ, "PYTHONHASHSEED": "123"},
        text=True,
    )
    assert printed.split() == keys
    assert generate(6, 0).case.key != keys[0]


def test_an_operand_gets_brackets_and_an_argument_does_not():
    total = Node("real", ("a + b",))
    assert str(Node("real", ("2 * ", total, " - f(", total, ")"))) == "2 * (a + b) - f(a + b)"


def test_right_values_pass_whatever_their_constant(ours):
    assert len(ours.fast) == len(ours.values) == 3
    assert judge(PROGRAM, ours, exact()).kind == "right"


@pytest.mark.parametrize(
    ("part", "field", "spoil", "topic"),
    [
        ("values", "density", lambda value: value + 1e-4, "density"),
        ("values", "density", lambda value: -math.inf, "rejection"),
        ("values", "gradient", lambda value: [value[0] + 1e-4], "gradient"),
        ("values", "output", lambda value: [value[0], math.nan], "output"),
        ("values", "output", lambda value: value[:1], "output"),
        ("values", "output", lambda value: None, "output's error"),
        ("fast", "density", lambda value: value + 1e-4, "fast mode's density"),
    ],
)
def test_one_wrong_value_is_flagged(ours, part, field, spoil, topic):
    spoiled = copy.deepcopy(ours)
    values = getattr(spoiled, part)[1]
    setattr(values, field, spoil(getattr(values, field)))
    assert judge(PROGRAM, spoiled, exact())[:2] == ("wrong", topic)


def test_a_point_that_stan_rejects_must_be_rejected(ours):
    reference = exact()
    reference.values[0] = Values(density_error="rejected", output_error="rejected")
    assert judge(PROGRAM, ours, reference)[:2] == ("wrong", "acceptance")


def test_refusals_and_crashes_are_told_apart(tmp_path):
    refused = answer(Case("parameters { real x; } model { x ~ no_such(1); }"), tmp_path)
    assert judge(PROGRAM, refused, exact()).kind == "refused"
    assert judge(PROGRAM, Answer(crash="status -11"), exact()).kind == "crashed"
    assert judge(PROGRAM, Answer(), Reference("stanc: no")).kind == "unjudged"


def test_a_worker_that_dies_or_hangs_is_replaced(ours):
    with Worker(seconds=0.001) as worker:
        assert "no answer" in worker.ask(CASE).crash
        worker.seconds = 120
        assert worker.ask(CASE).values == ours.values
        worker._process.kill()
        assert "ended with status" in worker.ask(CASE).crash
        assert worker.ask(CASE).values == ours.values


@pytest.mark.usefixtures("no_cmdstan")
def test_the_command_judges_from_the_cache_and_saves_a_failure(write_model, tmp_path, monkeypatch):
    monkeypatch.setenv("EHMC_STAN_CACHE", str(tmp_path / "cache"))
    arguments = ["files", str(write_model(PROGRAM)), "--output", str(tmp_path / "out")]
    with pytest.raises(SystemExit, match="CmdStan is needed"):
        command.main(arguments)
    Oracle().store(CASE, exact(center=1.5))
    assert command.main(arguments) == 1
    assert (tmp_path / "out/wrong/model.txt").read_text().startswith("wrong density: point")
    assert (tmp_path / "out/wrong/model.stan").read_text() == PROGRAM
    Oracle().store(CASE, exact())
    assert command.main(arguments) == 0
    assert not list((tmp_path / "out/wrong").iterdir())


@pytest.mark.parametrize("width", [1, 10])
def test_the_shrinker_keeps_the_failure_and_little_else(width):
    def fails(tree):
        return bool(re.search(r"\bbreak;", str(tree)))

    tree = next(tree for index in range(200) if fails(tree := generate(5, index).tree))
    small = shrink_tree(tree, lambda trees: list(map(fails, trees)), width)
    assert fails(small) and is_valid(str(small))
    assert len(str(small)) < len(str(tree)) / 4


def test_the_shrinker_leaves_a_loop_its_way_out():
    def fails(tree):
        return "while (turn" in str(tree)

    tree = next(tree for index in range(200) if fails(tree := generate(5, index).tree))
    assert "turn += 1;" in str(shrink_tree(tree, lambda trees: list(map(fails, trees)), 1))
