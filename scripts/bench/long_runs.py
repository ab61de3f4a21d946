"""`min_ess` on the suite and its bias, and checkpoints under SIGKILL with their cost."""

import itertools
import multiprocessing
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from scipy import stats

import ehmc_stan
from bench import cluster, posteriordb, score
from bench.problem import MODELS
from bench.tables import print_table
from ehmc_stan.storage import checkpoint_file

WANTED = 10_000
KILLS, BIAS_SEEDS, TIMINGS = 20, 500, 5
COMMON: dict[str, Any] = {"backend": "embedded", "show_progress": False}
# A length that depends on the draws does the most harm in a heavy tail.
TAILS = {"normal(0, 1)": stats.norm(), "student_t(3, 0, 1)": stats.t(3)}
LENGTHS = ({"iter_sampling": 5000}, {"min_ess": WANTED}, {"iter_sampling": 100, "min_ess": 1000})
# The rows of a regression whose calibration and sampling each take a second or more.
KILLED_ROWS = 20_000


def min_ess(checkout: Path, seed: int, names: list[str]) -> None:
    """Print the ESS reached, by Stan's estimators. Its excess is that of the draws."""
    rows = []
    for name in names or posteriordb.SUITE:
        problem = posteriordb.load(checkout, name)
        result = ehmc_stan.sample(
            problem.program, problem.data, seed=seed, min_ess=WANTED, **COMMON
        )
        posterior = result["posterior"]
        draws = {name: posterior[name].values for name in posterior.attrs["parameters"].split()}
        found = score.convergence(score.flatten(draws.__getitem__, draws))
        ess = min(found["ess_bulk"], found["ess_tail"])
        rows.append([name, 4 * posterior.sizes["draw"], ess, ess / WANTED])
    print_table(["posterior", "draws", "least ESS", "over the goal"], rows)


def bias(seed: int) -> None:
    """Compare the share of draws beyond the 1% points with 0.02, with `min_ess` and without."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for (name, exact), length in itertools.product(TAILS.items(), LENGTHS):
            program = Path(folder) / "tail.stan"
            program.write_text(f"parameters {{ real x; }} model {{ x ~ {name}; }}")
            shares = []
            for each in range(seed, seed + BIAS_SEEDS):
                result = ehmc_stan.sample(program, seed=each, **length, **COMMON)
                shares.append(np.mean(abs(result["posterior"]["x"].values) > exact.ppf(0.99)))
            mean, spread = np.mean(shares), np.std(shares)
            arguments = ", ".join(f"{key}={value}" for key, value in length.items())
            share = f"{mean:.5f} ± {spread / BIAS_SEEDS**0.5:.5f}"
            rows.append([f"`{name}`", f"`{arguments}`", share, f"{(mean - 0.02) / spread:+.2f}"])
    print_table(["posterior", "length", "mean share", "bias over one run's error"], rows)


def run_once(seed: int, pool: bool, checkpoint: Path | None, rows: int = KILLED_ROWS) -> np.ndarray:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context) if pool else nullcontext() as executor:
        result = ehmc_stan.sample(
            MODELS / "logistic.stan",
            cluster.logistic_data(rows, 20),
            seed=seed,
            executor=executor,
            checkpoint=checkpoint,
            **COMMON,
        )
    return np.asarray(result["posterior"]["theta"].values)


def _kill_after(seed: int, pool: bool, checkpoint: Path, seconds: float) -> str:
    """Kill a run with its workers, so long after it has made its file. Say where it was."""
    code = (
        "from bench import long_runs; from ehmc_stan.sampling import checkpoint as c; "
        f"c.LEAST_SECONDS = 0.1; long_runs.run_once({seed}, {pool}, {str(checkpoint)!r})"
    )
    child = subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", code], cwd=Path(__file__).parents[1]
    )
    while not checkpoint.exists() and child.poll() is None:
        time.sleep(0.01)
    time.sleep(seconds)
    parent = psutil.Process(child.pid)
    for process in (parent, *parent.children(recursive=True)):
        process.kill()
    child.wait()
    header, _ = checkpoint_file.read(checkpoint) or ({}, {})
    return (
        "after the end"
        if header["finished"]
        else "in sampling"
        if header["progress"]
        else "in calibration"
    )


def kills(seed: int) -> None:
    """Kill runs at random moments. They write every 0.1 s or so, so that some die in a write."""
    rng, rows = np.random.default_rng(seed), []
    for pool in (False, True):
        run_once(seed, False, None)
        start, unbroken = time.perf_counter(), run_once(seed, pool, None)
        seconds, places, same = time.perf_counter() - start, [], 0
        for moment in rng.uniform(0, seconds, KILLS):
            with tempfile.TemporaryDirectory() as folder:
                places.append(_kill_after(seed, pool, path := Path(folder) / "run", moment))
                same += np.array_equal(run_once(seed, pool, path), unbroken)
        where = ", ".join(f"{places.count(place)} {place}" for place in sorted(set(places)))
        rows.append(["a process pool" if pool else "threads", where, f"{same} of {KILLS}"])
    print_table(["on", "killed", "same draws"], rows)


def checkpoint_cost(seed: int) -> None:
    """Time a run without and with a checkpoint, in turn.

    A machine's speed can drift by more than the cost. So its two parts are given too: the writes,
    and the cores that stand idle when the chains pause.
    """
    write, writes, found = checkpoint_file.write, [], np.zeros((TIMINGS, 2, 3))

    def timed_write(*arguments: Any) -> None:
        start = time.perf_counter()
        write(*arguments)
        writes.append(time.perf_counter() - start)

    checkpoint_file.write = timed_write
    for index in np.ndindex(found.shape[:2]):
        writes.clear()
        with tempfile.TemporaryDirectory() as folder:
            start, cpu = time.perf_counter(), time.process_time()
            run_once(seed, False, Path(folder) / "run" if index[1] else None, 5 * KILLED_ROWS)
            seconds = time.perf_counter() - start
        found[index] = seconds, (time.process_time() - cpu) / seconds, sum(writes)
    checkpoint_file.write = write
    rows = [
        [name, each[:, 0].min(), each[:, 0].max(), *np.median(each, axis=0)]
        for name, each in zip(("without", "with"), found.swapaxes(0, 1), strict=True)
    ]
    seconds = ["least seconds", "most", "median"]
    print_table(["checkpoint", *seconds, "cores busy", "seconds in writes"], rows)


def long_runs(checkout: Path, seed: int, names: list[str]) -> None:
    warnings.simplefilter("ignore", ehmc_stan.EhmcWarning)
    checkpoint_cost(seed)
    kills(seed)
    bias(seed)
    min_ess(checkout, seed, names)
