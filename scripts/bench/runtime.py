"""The embedded runtime: the cost of checking it, and the time to load data."""

import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import orjson
import stanli

import ehmc_stan
from bench import posteriordb, samplers
from bench.problem import MODELS
from bench.tables import geometric_mean, print_table
from ehmc_stan.api import resources
from ehmc_stan.language.program import Program, read_tree
from ehmc_stan.model import building, embedded, forms, stan_library, trial, verification
from ehmc_stan.model.loading import load_model
from ehmc_stan.model.reference import Reference

# With 10 covariates, this many rows make 100 MB of JSON.
ROWS = 505_000
# A call's share is the median of this many.
REPEATS = 3

# Where a call parses, rewrites or checks its program.
_STAGES = (
    (Program.tree, "func"),
    (forms, "rewritten"),
    (embedded, "switches_for"),
    (building, "_may_crash"),
    (trial, "survive"),
    (Reference, "prepare"),
    (Reference, "stop_if_bound_to"),
    (resources, "verified"),
    *((verification, name) for name in ("verified_on", "verified_on_output", "needs_early_check")),
)


class _Stopwatch:
    """Adds up the time in some functions, once where one calls another."""

    def __init__(self) -> None:
        self.seconds, self._is_running = 0.0, False

    def timed(self, function: Callable[..., object]) -> Callable[..., object]:
        def run(*arguments: object) -> object:
            if self._is_running:
                return function(*arguments)
            start, self._is_running = time.perf_counter(), True
            try:
                return function(*arguments)
            finally:
                self.seconds += time.perf_counter() - start
                self._is_running = False

        return run


def check_share(checkout: Path) -> None:
    """Print the share of a call's time that parsing and checking take, on the suite."""
    watch, rows = _Stopwatch(), []
    warnings.simplefilter("ignore", ehmc_stan.EhmcWarning)
    for owner, name in _STAGES:
        setattr(owner, name, watch.timed(getattr(owner, name)))
    samplers.run_ehmc(posteriordb.load(checkout, posteriordb.SUITE[0]), 1)  # which loads the code
    for name in posteriordb.SUITE:
        problem, times = posteriordb.load(checkout, name), []
        for seed in range(1, REPEATS + 1):
            stan_library.forget_programs()
            read_tree.cache_clear()
            watch.seconds, start = 0.0, time.perf_counter()
            ehmc_stan.sample(problem.program, problem.data, seed=seed, show_progress=False)
            times.append((watch.seconds, time.perf_counter() - start))
        checks, whole = np.median(times, axis=0)
        rows.append([name, 1000 * checks, 1000 * whole, 100 * checks / whole])
    print_table(["posterior", "parsing and checks, ms", "call, ms", "share, %"], rows)
    print(f"The geometric mean of the shares is {geometric_mean(r[3] for r in rows):.1f}%.")


def loading() -> None:
    """Time the loading of a large data file, beside the runtime's own ways."""
    rng, program = np.random.default_rng(1), MODELS / "logistic.stan"
    data = {"N": ROWS, "K": 10, "X": rng.normal(size=(ROWS, 10)), "y": rng.integers(2, size=ROWS)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.json"
        path.write_bytes(orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY))
        mir = stanli.stan_to_mir(program.read_text())
        ways = {
            "`stanli.Model`": lambda: stanli.Model(stan_file=program, data=path),
            "BridgeStan's C API in stanli": lambda: embedded.construct(
                embedded.Inputs(mir, path.read_text(), 1)
            ),
            "`stanli.bridgestan_model`": lambda: stanli.bridgestan_model(program, data=path),
            "ours, with the check of the data": lambda: load_model(
                program, path, seed=1, backend="embedded"
            ),
        }
        rows = []
        for name, load in ways.items():
            start, model = time.perf_counter(), load()
            rows.append([name, time.perf_counter() - start])
            del model
        print_table([f"loading {path.stat().st_size / 1e6:.0f} MB", "seconds"], rows)


def runtime(checkout: Path) -> None:
    loading()
    check_share(checkout)
