"""The embedded runtime's fast mode: used where it agrees, recorded, and safe on any thread."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from programs import SHIFTED_DATA, same_draws, sample

from ehmc_stan import Calibration, EhmcError, Settings
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.model import embedded, runtime_copies
from ehmc_stan.parallel.fast_math import agree

# A failing check in this program's kernel needs Stan's autodiff stack.
FAILING = """
transformed data { array[3] real x = {1, 2, 3}; }
parameters { real<lower=0> rho, alpha; vector[3] z; }
model {
  matrix[3, 3] K = gp_exp_quad_cov(x, alpha, rho) + diag_matrix(rep_vector(1e-10, 3));
  rho ~ gamma(25, 4);
  alpha ~ normal(0, 2);
  z ~ std_normal();
  {4, 6, 5} ~ poisson_log(cholesky_decompose(K) * z);
}
"""
ON_THREADS = """
import sys
import numpy as np
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.fast_math import choose_mode
from ehmc_stan.parallel.threads import ThreadRunner
from ehmc_stan.model.loading import load_model

with ThreadRunner(load_model(sys.argv[1], None, seed=1, backend="embedded"), 2) as runner:
    choose_mode(runner, np.zeros((1, 5)))
    points = evaluate(runner, np.random.default_rng(1).normal(0, 300, (500, 5)))
    print(runner.fast_math, np.isinf(points.log_densities).any())
"""


def used(result):
    return result["sample_stats"].attrs["fast_math"], result["calibration"].attrs[
        "choice_fast_math"
    ]


def test_the_choice_is_recorded_and_can_be_turned_off(shifted):
    off = Settings(fast_math=False)
    fast, plain = (sample(shifted, SHIFTED_DATA, settings=each)[0] for each in (None, off))
    assert used(fast) == (1, 1) and used(plain) == (0, 0)
    reused, messages = sample(
        shifted, SHIFTED_DATA, calibration=Calibration.load(fast), settings=off
    )
    assert used(reused) == (0, 1) and not messages


def test_a_fast_mode_that_computes_another_density_is_not_used(shifted, monkeypatch):
    def wrong(library, inputs, fast=False, threads=1, build=embedded.DirectHandle):
        other = inputs._replace(data=inputs.data.replace("1.0", "1.001"))
        return build(library, other if fast else inputs, fast, threads)

    plain, _ = sample(shifted, SHIFTED_DATA, settings=Settings(fast_math=False))
    monkeypatch.setattr(embedded, "DirectHandle", wrong)
    result, messages = sample(shifted, SHIFTED_DATA)
    assert used(result) == (0, 0) and not messages and same_draws(result, plain)


@pytest.mark.parametrize(
    ("field", "change", "same"),
    [(2, 1e-8, True), (2, 1e-4, False), (2, -np.inf, False), (1, 1e-8, True), (1, 1e-4, False)],
)
def test_the_tolerance(field, change, same):
    x = np.random.default_rng(1).normal(size=(8, 3))
    plain, fast = (ScoredPoints(x, -x, -0.5 * (x * x).sum(axis=1)) for _ in range(2))
    fast[field][3] += change
    assert agree(plain, fast) == same


def test_without_a_copy_of_the_runtime_the_plain_mode_serves(shifted, monkeypatch):
    def full_disk():
        raise runtime_copies.NoCopyError("No space left on device")

    checked = Calibration.load(sample(shifted, SHIFTED_DATA)[0])
    monkeypatch.setattr(runtime_copies, "own_runtime", full_disk)
    result, (message,) = sample(shifted, SHIFTED_DATA)
    assert used(result) == (0, 0) and result["sample_stats"].attrs["warnings"] == message
    assert (
        "plain mode is used" in message
        and "No space left" in message
        and "EHMC_STAN_CACHE" in message
    )
    with pytest.raises(EhmcError, match=r"No space left.*fast_math=False"):
        sample(shifted, SHIFTED_DATA, calibration=checked)


def test_workers_use_it_too_and_give_the_same_draws(shifted):
    with ThreadPoolExecutor(2) as pool:
        remote, _ = sample(shifted, SHIFTED_DATA, executor=pool)
    assert used(remote) == (1, 1) and same_draws(remote, sample(shifted, SHIFTED_DATA)[0])


def test_a_failing_model_does_not_crash_a_thread(write_model):
    command = [sys.executable, "-c", ON_THREADS, str(write_model(FAILING))]
    assert subprocess.check_output(command, text=True).split() == ["True", "True"]
