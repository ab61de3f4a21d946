"""A probe's budget fails the costly evaluations, and changes no other."""

import _thread
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import solvers
from backends import load
from programs import BERNOULLI, BERNOULLI_DATA
from solvers import DECAY

from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.journal import Journal
from ehmc_stan.parallel.runners import open_runner
from ehmc_stan.parallel.tasks import Stopped

HALVING = """
    parameters { real x; }
    model {
      real rest = exp(x);
      while (rest > 1) rest -= 1;
      target += rest - x^2;
    }
"""
TYPICAL, POINTS = np.array([[0.1], [0.7]]), np.array([[0.3], [1.5], [10.0]])


def is_finite(runner):
    return np.isfinite(evaluate(runner, POINTS).log_densities).tolist()


@pytest.mark.parametrize("source", [DECAY, HALVING], ids=["solver", "loop"])
@pytest.mark.parametrize("fast_math", [False, True])
@pytest.mark.parametrize("is_remote", [False, True])
def test_only_a_costly_probe_fails(write_model, source, fast_math, is_remote):
    model = load(write_model(source))
    with (
        ThreadPoolExecutor(1) as pool,
        open_runner(model, 1, pool if is_remote else None) as runner,
    ):
        runner.fast_math = fast_math
        exact = evaluate(runner, POINTS)
        for around in (None, TYPICAL):
            with runner.probing(around):
                found = evaluate(runner, POINTS)
            assert found.log_densities.tolist() == [*exact.log_densities[:2], -np.inf]
            assert (found.scores[:2] == exact.scores[:2]).all()
        assert runner.is_budgeted and all(is_finite(runner))


def test_the_budget_follows_the_typical_points_and_contexts_nest(write_model):
    with open_runner(load(write_model(DECAY)), 1) as runner, runner.probing(TYPICAL):
        with runner.probing(POINTS):
            assert is_finite(runner) == [True, True, True]
        assert is_finite(runner) == [True, True, False]


def test_a_program_that_is_costly_everywhere_still_has_starts(write_model):
    model = load(write_model(DECAY.replace("exp(x)", "2e4 + x")))
    with open_runner(model, 1) as runner, runner.probing(None):
        assert runner.step_limit and all(is_finite(runner))


@pytest.mark.parametrize(
    "name",
    [n for n in solvers.CALLS if n.startswith(("ode", "dae", "solve", "algebra", "integrate_ode"))],
)
def test_each_solver_takes_a_limit_and_keeps_its_values(write_model, name):
    source = solvers.program(solvers.CALLS[name]).replace("y - exp(-r)", "y .* y - exp(-r)")
    model, point = load(write_model(source)), np.array([[0.3, 0.4]])
    with open_runner(model, 1) as runner:
        exact = evaluate(runner, point)
        with runner.limited_to(1):
            assert evaluate(runner, point).log_densities == -np.inf
        with runner.probing(point):
            assert runner.step_limit
            assert all(map(np.array_equal, exact, evaluate(runner, point)))


def test_a_program_without_a_solver_pays_nothing():
    with open_runner(load(BERNOULLI, BERNOULLI_DATA), 1) as runner, runner.probing(TYPICAL):
        assert not (runner.is_budgeted or runner.evaluations or runner.model.limited_models)


def test_a_journal_gives_back_the_choice_and_the_count(write_model):
    entries, outcomes = [], []
    for _ in range(2):
        with open_runner(load(write_model(DECAY)), 1) as runner:
            runner.journal = Journal(entries, lambda: None)
            with runner.probing(TYPICAL):
                inside = is_finite(runner)
            outcomes.append((inside, is_finite(runner), runner.evaluations))
            entries = runner.journal.entries
    assert outcomes[0] == outcomes[1] and not runner.model.limited_models


@pytest.mark.parametrize("fast_math", [False, True])
def test_ctrl_c_does_not_wait_for_an_evaluation_that_goes_on(write_model, fast_math):
    release = threading.Event()

    def stuck(context):
        _thread.interrupt_main()
        release.wait(60)

    start = time.monotonic()
    try:
        with open_runner(load(write_model(DECAY)), 1) as runner:
            runner.fast_math = fast_math
            with pytest.raises(Stopped):
                runner.map(stuck, [()])
            assert all(is_finite(runner))
    finally:
        release.set()
    assert time.monotonic() - start < 30
