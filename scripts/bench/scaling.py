"""How a call's cost changes with ten times the data, and with a second thread within a chain."""

import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import ehmc_stan
from bench import accuracy, cells, pairs, simulated
from bench.problem import Problem
from bench.tables import geometric_mean, print_table

LIMIT = 900
ROWS, COVARIATES = 50_000, 5


def _sized(seed: int, factor: int) -> list[Problem]:
    problems = (
        pairs.structural_series(seed, 200 * factor)[0],
        simulated.nested_groups(seed, 40 * factor),
    )
    return [replace(problem, name=f"{problem.name}_x{factor}") for problem in problems]


def tenfold(folder: Path, seeds: list[int]) -> None:
    """Print the CPU seconds and the peak memory at two sizes. The first seed makes the data."""
    rows = []
    for both in zip(_sized(seeds[0], 1), _sized(seeds[0], 10), strict=True):
        sizes = [[cells.timed(folder, each, "ehmc", s, LIMIT) for s in seeds] for each in both]
        records = [record for size in sizes for record in size]
        row: list[object] = [both[0].name.removesuffix("_x1")]
        row += [" and ".join(f"{size[0].get('dimension', 0):,}" for size in sizes)]
        for cost, unit in (("cpu_seconds", 1), ("peak_bytes", 2**20)):
            small, large = (geometric_mean(r.get(cost, np.nan) / unit for r in s) for s in sizes)
            row += [small, large, large / small]
        rows.append([*row, f"{sum(map(accuracy.passes_gate, records))} of {len(records)}"])
    costs = [f"{name}{part}" for name in ("CPU s", "MiB") for part in ("", ", large", ", ratio")]
    print_table(["model", "d", *costs, "pass the gate"], rows)


def _sliced_counts(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, COVARIATES)).round(3)
    y = rng.poisson(rng.gamma(3, np.exp(1 + x @ rng.normal(0, 0.3, COVARIATES)) / 3))
    return simulated.problem_of("sliced_counts", N=ROWS, K=COVARIATES, X=x, y=y)


def threads(seeds: list[int]) -> None:
    """Print the wall time of whole calls on one thread, and on two within each chain.

    Two chains side by side need no coordination, and so show what a second core can give at most.
    """
    warnings.simplefilter("always", ehmc_stan.EhmcWarning)
    problem, rows = _sliced_counts(seeds[0]), []
    sample = partial(ehmc_stan.sample, backend="embedded", show_progress=False)
    sample(cells.WARM_UP.program, cells.WARM_UP.data)
    for seed in seeds:
        seconds = []
        for beside, within in ((1, 1), (1, 2), (2, 1)):
            start, counts = (
                time.perf_counter(),
                {"parallel_chains": beside, "threads_per_chain": within},
            )
            sample(problem.program, problem.data, seed=seed, **counts)
            seconds.append(time.perf_counter() - start)
        rows.append([seed, seconds[0], seconds[0] / seconds[1], seconds[0] / seconds[2]])
    print_table(["seed", "one thread, s", "× two in a chain", "× two chains at once"], rows)
