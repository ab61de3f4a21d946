"""Funnels, ridges, heavy tails and modes against exact answers, and growth with the dimension."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bench import accuracy, cells, posteriordb, simulated, synthetic
from bench.tables import geometric_mean, print_table, rate

LIMIT, GROWTH_LIMIT, MEMORY_LIMIT = 120, 900, 3600
MEMORY_DIMENSIONS = (10_000, 100_000)
CENTRED_SCHOOLS = "eight_schools-eight_schools_centered"


def hard(checkout: Path | None, folder: Path, seeds: list[int]) -> None:
    """Print, for each target, how many runs pass, warn, are wrong, and are wrong in silence."""
    classics = list(synthetic.CLASSICS)
    if checkout and (schools := posteriordb.load(checkout, CENTRED_SCHOOLS)):
        classics.append(schools)
    rows = []
    for problem in (*classics, *synthetic.HARD):
        runs = [cells.get(folder, problem, "ehmc", seed, LIMIT) for seed in seeds]
        moments = accuracy.reference(folder, problem)
        errors = [accuracy.worst_error(run, moments) or (np.inf, "", True) for run in runs]
        warned = [bool(run.get("warnings")) or run["status"] == "error" for run in runs]
        stan = [cells.get(folder, problem, "stan", s, LIMIT) for s in seeds if problem in classics]
        rows.append(
            [
                problem.name,
                sum(map(accuracy.passes_gate, runs)),
                sum(warned),
                sum(error[2] for error in errors),
                sum(error[2] and not said for error, said in zip(errors, warned, strict=True)),
                f"{max(error[0] for error in errors):.1f}",
                1000 * rate(runs, "evaluations"),
                rate(runs, "evaluations") / rate(stan, "evaluations"),
            ]
        )
    counts = ["pass the gate", "warn", "wrong", "wrong, no warning", "largest error"]
    print_table(["target", *counts, "ESS per 1,000 evaluations", "× Stan"], rows)


def growth(folder: Path, seeds: list[int]) -> None:
    """Print the cost of an evaluation and the memory beyond the draws, beside the lead on Stan."""
    rows = []
    for problem in synthetic.growing():
        ours, stan = (
            [cells.timed(folder, problem, sampler, seed, GROWTH_LIMIT) for seed in seeds]
            for sampler in ("ehmc", "stan")
        )
        done = [run for run in ours if run["status"] == "done"]
        beyond = [run["peak_bytes"] - 8 * 4000 * run["dimension"] for run in done]
        rows.append(
            [
                problem.name,
                f"{sum(map(accuracy.passes_gate, ours))} of {len(ours)}",
                geometric_mean(1e6 * run["cpu_seconds"] / run["evaluations"] for run in done),
                max(beyond, default=np.nan) / 2**20,
                rate(ours, "evaluations") / rate(stan, "evaluations"),
                rate(ours, "cpu_seconds") / rate(stan, "cpu_seconds"),
            ]
        )
    header = ["pass the gate", "CPU µs an evaluation", "MiB beyond the draws"]
    print_table(["problem", *header, "× Stan per evaluation", "× Stan per CPU second"], rows)


def memory(folder: Path, seed: int) -> None:
    """Print the peak memory beyond the draws, in all and for each parameter."""
    rows = []
    for length in MEMORY_DIMENSIONS:
        problem = replace(simulated.latent_series(seed, length), name=f"latent_series_{length}")
        run = cells.get(folder, problem, "ehmc", seed, MEMORY_LIMIT)
        if run["status"] != "done":
            raise SystemExit(f"{problem.name}: {run['status']}")
        beyond = run["peak_bytes"] - 8 * 4000 * run["dimension"]
        sizes = [beyond / 2**20, beyond / 2**10 / run["dimension"]]
        passed = accuracy.passes_gate(run)
        rows.append([run["dimension"], run["nonzeros"], *sizes, run["cpu_seconds"], passed])
    header = ["MiB beyond the draws", "KiB a parameter", "CPU seconds", "passes the gate"]
    print_table(["parameters", "non-zeros of the map", *header], rows)
