"""What the package adds to the model's own cost: a step, a second thread, start-up, compilation."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import ehmc_stan
from bench import posteriordb, samplers
from bench.problem import MODELS
from bench.tables import geometric_mean, print_table
from ehmc_stan.core.kernel import make_kernel
from ehmc_stan.core.sampler import plain_sampler
from ehmc_stan.kernels import chains
from ehmc_stan.kernels.points import evaluated_points
from ehmc_stan.maps.linear import linear_map
from ehmc_stan.model import runtime_copies
from ehmc_stan.model.loading import load_model
from ehmc_stan.native.control import new_controls
from ehmc_stan.native.model_calls import evaluate_rows
from ehmc_stan.parallel.tasks import TaskContext

REPEATS = 5
STEPS, LENGTH = 200_000, 10
NEAR_GAUSSIAN = (
    "arK-arK",
    "earnings-logearn_interaction",
    "kidiq-kidscore_momhsiq",
    "kilpisjarvi_mod-kilpisjarvi",
    "low_dim_gauss_mix-low_dim_gauss_mix",
    "nes2000-nes",
)
BERNOULLI = (
    "import sys, ehmc_stan\n"
    f"ehmc_stan.sample({str(MODELS / 'bernoulli.stan')!r}, {str(MODELS / 'bernoulli.json')!r})\n"
    "assert 'torch' not in sys.modules"
)


def _seconds(
    work: Callable[[], object],
    repeats: int = REPEATS,
    clock: Callable[[], float] = time.perf_counter,
) -> float:
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def _process(code: str, repeats: int = 3, **environment: str) -> float:
    command, variables = [sys.executable, "-W", "ignore", "-c", code], os.environ | environment
    return _seconds(lambda: subprocess.run(command, env=variables, check=True), repeats)


def _step_microseconds() -> tuple[float, float]:
    """Give a gradient of the banana, and a leapfrog step with its share of the transition."""
    model = load_model(MODELS / "banana.stan", None, seed=1, backend="embedded", notify=print)
    context = TaskContext(model, new_controls(model.gradient_address, model.handle, 1)[0])
    transport = linear_map(np.zeros(2), np.array([10.0, 4.0]))
    positions, out = np.random.default_rng(1).normal(size=(STEPS, 2)), np.zeros((STEPS, 3))
    points = evaluated_points(context, transport, np.zeros((1, 2)))
    sampler = plain_sampler(transport, make_kernel([0.02], [LENGTH]))
    seed = np.random.SeedSequence(1)
    gradient = _seconds(lambda: evaluate_rows(context.control, positions, out))
    step = _seconds(lambda: chains.run_chains(context, sampler, points, seed, STEPS // LENGTH))
    return 1e6 * gradient / STEPS, 1e6 * step / STEPS


def _thread_speedup() -> float:
    """Give the whole `sample` call's time on one thread over its time on two."""
    files = MODELS / "logistic.stan", MODELS / "logistic.json"
    options = {"seed": 1, "iter_sampling": 200_000, "thin": 200, "show_progress": False}
    one, two = (
        _seconds(partial(ehmc_stan.sample, *files, parallel_chains=n, **options), 3) for n in (1, 2)
    )
    return one / two


def _nonlinear_cost(checkout: Path) -> list[float]:
    """Give evaluations and CPU seconds with nonlinear maps allowed, over those without."""
    ratios = []
    for problem in filter(None, (posteriordb.load(checkout, name) for name in NEAR_GAUSSIAN)):
        for seed in (1, 2, 3):
            costs = []
            for allowed in (True, False):
                run = partial(samplers.run_ehmc, problem, seed, nonlinear=allowed)
                costs.append([run().evaluations, _seconds(run, 2, time.process_time)])
            ratios.append(np.divide(*costs))
    return [geometric_mean(column) for column in np.transpose(ratios)]


def _runtime_check_milliseconds() -> float:
    """Time the comparison of a cached copy with the runtime, which each thread makes once."""
    original = runtime_copies.runtime_path()
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copy(original, folder))
        check = partial(runtime_copies._is_whole, copy, original)
        return 1e3 * _seconds(check, REPEATS, time.process_time)


def overhead(checkout: Path | None) -> None:
    """Print each figure."""
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as empty:
        first = _process(BERNOULLI, 1, EHMC_STAN_CACHE=empty)
        later = _process(BERNOULLI, EHMC_STAN_CACHE=empty)
    arviz, speedup = _process("import arviz"), _thread_speedup()
    gradient, step = _step_microseconds()
    rows = [
        ["A gradient of the banana, µs", gradient],
        ["A leapfrog step beyond that gradient, µs", step - gradient],
        ["Two threads against one", speedup],
        ["A new process that imports ArviZ, s", arviz],
        ["A new process that samples the Bernoulli example, s beyond that", later - arviz],
        ["Checking a cached copy of the runtime, CPU ms", _runtime_check_milliseconds()],
        ["The one-time compilation, s", first - later],
    ]
    if checkout:
        evaluations, seconds = _nonlinear_cost(checkout)
        rows.append(["Near-Gaussian posteriors: evaluations, over `nonlinear=False`", evaluations])
        rows.append(["Near-Gaussian posteriors: CPU seconds, over `nonlinear=False`", seconds])
    print_table(["measure", "figure"], rows)
