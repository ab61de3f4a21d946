"""What workers and refits save: the tables of docs/cluster.md and docs/calibrations.md."""

import heapq
import json
import multiprocessing
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from statistics import median
from typing import Any

import numpy as np

import ehmc_stan
from bench.problem import MODELS
from bench.tables import print_table

LOGISTIC = MODELS / "logistic.stan"
# Enough rows for a gradient of about a millisecond.
COSTLY_ROWS, COVARIATES = 30_000, 10
SCHEDULES = ((4, 1000), (64, 1000), (100, 40))
PREDICTED_WORKERS = (2, 64)
SEEDS = range(1, 6)
COMMON: dict[str, Any] = {"backend": "embedded", "show_progress": False, "log_likelihood": False}


def logistic_data(rows: int, covariates: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, covariates)).round(2)
    y = rng.logistic(size=rows) < x @ rng.normal(0, covariates**-0.5, covariates)
    return {"N": rows, "K": covariates, "X": x, "y": y}


def warm_up(executor: Any = None) -> None:
    """Have imports and the compiled loops loaded, as they are on a cluster that is in use."""
    ehmc_stan.sample(LOGISTIC, logistic_data(200, COVARIATES), seed=1, executor=executor, **COMMON)


def process_pool(workers: int) -> Executor:
    return ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn"))


@contextmanager
def dask_cluster(workers: int) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        yield client


def measure_workers() -> None:
    """Time the whole `sample` call on one worker and on two."""
    data, rows = logistic_data(COSTLY_ROWS, COVARIATES), []
    for name, start in (("`ProcessPoolExecutor`", process_pool), ("Dask", dask_cluster)):
        seconds = []
        for workers in (1, 2):
            with start(workers) as executor:
                warm_up(executor)
                begun = time.perf_counter()
                ehmc_stan.sample(LOGISTIC, data, seed=1, executor=executor, **COMMON)
                seconds.append(time.perf_counter() - begun)
        rows.append([name, *(f"{s:.1f} s" for s in seconds), f"{seconds[0] / seconds[1]:.2f}×"])
    print_table(["executor", "1 worker", "2 workers", "speed-up"], rows)


class Stopwatch(Executor):
    """Runs each job at once, and keeps its CPU seconds under the name of its batch."""

    def __init__(self) -> None:
        self.batches: dict[str, list[float]] = defaultdict(list)

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future[Any]:
        future: Future[Any] = Future()
        begun = time.process_time()
        future.set_result(function(*arguments))
        self.batches[arguments[1]].append(time.process_time() - begun)
        return future


def makespan(jobs: list[float], workers: int) -> float:
    """Give the time that a batch takes if each job goes to the first free worker."""
    busy = [0.0] * workers
    for job in jobs:
        heapq.heapreplace(busy, busy[0] + job)
    return max(busy)


def measure_serial() -> None:
    """Time every job of a run, and predict from that what more workers would gain."""
    data, rows = logistic_data(COSTLY_ROWS, COVARIATES), []
    warm_up()
    for chains, draws in SCHEDULES:
        watch, begun = Stopwatch(), time.process_time()
        ehmc_stan.sample(
            LOGISTIC, data, seed=1, chains=chains, iter_sampling=draws, executor=watch, **COMMON
        )
        total, batches = time.process_time() - begun, watch.batches.values()
        serial = total - sum(map(sum, batches))
        amdahl = total / (serial + (total - serial) / PREDICTED_WORKERS[-1])
        gains = [
            total / (serial + sum(makespan(jobs, workers) for jobs in batches))
            for workers in PREDICTED_WORKERS
        ]
        measured = [f"{chains} × {draws:,}", f"{total:.1f}", f"{serial / total:.1%}"]
        rows.append([*measured, f"{amdahl:.0f}×", *(f"{gain:.1f}×" for gain in gains)])
    header = ["chains × draws", "CPU seconds", "serial share", f"Amdahl, {PREDICTED_WORKERS[-1]}"]
    print_table([*header, *(f"by jobs, {workers}" for workers in PREDICTED_WORKERS)], rows)


def without_a_fold(data: dict[str, Any]) -> dict[str, Any]:
    """Leave out the last tenth of the rows."""
    kept = data["N"] - data["N"] // 10
    rows = {name: v[:kept] for name, v in data.items() if np.shape(v)[:1] == (data["N"],)}
    return data | rows | {"N": kept}


def measure_refit() -> None:
    """Count a fresh calibration's evaluations and a refit's, and what each run then gives."""
    regression, schools = (
        json.loads((MODELS / f"{name}.json").read_text())
        for name in ("regression", "eight_schools")
    )
    wide, fold = logistic_data(1000, 50), "a tenth of the rows left out"
    cases = [
        ("regression", fold, regression, without_a_fold(regression)),
        ("logistic", f"50 covariates, {fold}", wide, without_a_fold(wide)),
        ("eight_schools", "the effects reversed", schools, schools | {"y": schools["y"][::-1]}),
    ]
    rows = []
    for name, change, before, after in cases:
        program, figures = MODELS / f"{name}.stan", []
        for seed in SEEDS:
            old = ehmc_stan.Calibration.load(ehmc_stan.sample(program, before, seed=seed, **COMMON))
            figures.append([_cost(program, after, seed, start) for start in (None, old)])
        (fresh, fresh_rate), (refit, refit_rate) = (
            map(median, zip(*side, strict=True)) for side in zip(*figures, strict=True)
        )
        counts = [f"{fresh:,.0f}", f"{refit:,.0f}", f"{1 - refit / fresh:.0%}"]
        rows.append([f"`{name}.stan`, {change}", *counts, f"{refit_rate / fresh_rate:.2f}×"])
    print_table(["model and change", "fresh", "refit", "saved", "ESS per evaluation"], rows)


def _cost(program: Any, data: Any, seed: int, calibration: Any) -> tuple[int, float]:
    """Give a run's calibration evaluations, and its ESS over all evaluations of this one call."""
    result = ehmc_stan.sample(program, data, seed=seed, calibration=calibration, **COMMON)
    row = ehmc_stan.efficiency(result).loc["ehmc"]
    spent = int(result["sample_stats"].attrs["calibration_evaluations"])
    ess = min(row["ess_bulk_min"], row["ess_tail_min"])
    return spent, ess / (spent + row["evaluations_sampling"])


def cluster() -> None:
    """Print the three tables."""
    warnings.simplefilter("ignore", ehmc_stan.EhmcWarning)
    measure_workers()
    measure_serial()
    measure_refit()
