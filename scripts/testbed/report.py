"""The test bed's tables. The runs share all cores, so their cost is in CPU seconds."""

import multiprocessing
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from bench.cells import WARM_UP
from bench.samplers import run_ehmc
from bench.tables import geometric_mean, print_table
from testbed import runs, sbc
from testbed.runs import BEYOND_REACH, FAMILIES, REALISTIC, Record

SAMPLERS = {"ehmc": "eHMC", "stan": "Stan"}
# A wall is a property of the program, so a warning of one is no false alarm.
WALLS = "walls and steps"

Records = dict[tuple[str, str], list[Record]]


def _run(family: str, sampler: str, seed: int, number: int) -> Record:
    return runs.measure(runs.generate(family, seed, number), sampler, 1000 * seed + number)


def collect(
    make: Callable[[str, str, int, int], Record],
    folder: Path,
    groups: Iterable[str],
    samplers: Iterable[str],
    seed: int,
    count: int,
    limit: int,
) -> Records:
    """Give `count` records for each group and sampler, making those that are not yet saved.

    A run that was stopped has only that limit, as "stopped".
    """
    # Each worker loads the compiled loops once, for all of its children.
    context = multiprocessing.get_context("forkserver")
    with ProcessPoolExecutor(None, context, run_ehmc, (WARM_UP, 1)) as pool:
        futures = {
            (group, sampler): [
                pool.submit(
                    runs.saved,
                    folder / sampler / f"{group}.{seed}.{number}.json",
                    partial(make, group, sampler, seed, number),
                    limit,
                )
                for number in range(count)
            ]
            for group in groups
            for sampler in samplers
        }
        return {key: [future.result() for future in each] for key, each in futures.items()}


def _ended(found: Records) -> Records:
    return {key: [r for r in each if "stopped" not in r] for key, each in found.items()}


def _counts(records: list[Record]) -> list[object]:
    """Count the runs that ended, are right, are wrong in silence and warn. Add the efficiency."""
    return [
        len(records),
        sum(r["right"] for r in records),
        sum(not r["right"] and not r["warnings"] for r in records),
        sum(bool(r["warnings"]) for r in records),
        1000 * geometric_mean(r["ess"] / r["evaluations"] for r in records if r.get("ess", 0) > 0),
    ]


def _share(part: float, whole: float) -> str:
    return f"{part:,} of {whole:,}" + (f" ({part / whole:.1%})" if whole else "")


def _seconds(record: Record) -> float:
    return float(record["stopped"] if "stopped" in record else record["seconds"])


def _print_seconds(found: Records, families: list[str]) -> None:
    """Compare CPU seconds on each posterior. A run that was stopped counts as its limit."""
    ratios = {
        family: [
            (
                _seconds(ours) / _seconds(stan),
                f"{family} {number}: {ours.get('label') or stan.get('label', 'both stopped')}",
            )
            for number, (ours, stan) in enumerate(
                zip(found[family, "ehmc"], found[family, "stan"], strict=True)
            )
        ]
        for family in families
    }
    ratios["realistic"] = [pair for each in ratios.values() for pair in each]
    print_table(
        ["family", "CPU seconds over Stan's", "largest", "on"],
        [[name, geometric_mean(r for r, _ in each), *max(each)] for name, each in ratios.items()],
    )


def _mean_and_error(values: list[float], form: str) -> str:
    if len(values) < 2:
        return "–"
    return f"{np.mean(values):+{form}} ± {np.std(values, ddof=1) / np.sqrt(len(values)):{form}}"


def _print_bias(records: dict[str, list[Record]]) -> None:
    """Average the signed errors over runs. One missed mode can outweigh all the right runs."""
    rows = []
    for sampler, each in records.items():
        for which, chosen in (("all", each), ("right", [r for r in each if r["right"]])):
            biases = [r["bias"] for r in chosen if "bias" in r]
            cells = [
                _mean_and_error([bias[name][k] for bias in biases if name in bias], form)
                for name in ("tails", "variances")
                for k, form in enumerate((".2%", ".3f"))
            ]
            rows.append([SAMPLERS.get(sampler, sampler), which, len(biases), *cells])
    measures = ("bias of 2% tails", "in standard errors", "bias of variances", "in standard errors")
    print_table(["sampler", "runs", "count", *measures], rows)


def trust(
    folder: Path,
    seed: int,
    count: int,
    limit: int,
    names: list[str],
    samplers: Sequence[str] = (*SAMPLERS, "exact"),
) -> None:
    """Run the samplers on `count` posteriors of each family. "exact" judges exact draws."""
    families = names or [*FAMILIES, *BEYOND_REACH]
    every = collect(_run, folder, families, samplers, seed, count, limit)
    found, within = _ended(every), [family for family in families if family in FAMILIES]
    for sampler in samplers:
        found["all", sampler] = [r for family in within for r in found[family, sampler]]
    shown = [sampler for sampler in SAMPLERS if sampler in samplers]
    rows = [
        [row, *(x for s in shown for x in _counts(found[row, s]))]
        for row in (*within, "all", *(family for family in families if family in BEYOND_REACH))
    ]
    measures = ("ended", "right", "silent", "warn", "ESS")
    print_table(["family", *(f"{SAMPLERS[s]} {m}" for s in shown for m in measures)], rows)
    for sampler in shown:
        warned = [bool(r["warnings"]) for r in found["all", sampler] if r["right"]]
        print(f"{SAMPLERS[sampler]} warns in {_share(sum(warned), len(warned))} right runs.")
        others = [r for f in within if f != WALLS for r in found[f, sampler] if r["right"]]
        count = sum(bool(r["warnings"]) for r in others)
        print(f"Outside the family with walls, that is {_share(count, len(others))}.")
    if ours := found.get(("all", "ehmc"), []):
        discarded = sum(r.get("discarded_evaluations", 0) for r in ours)
        spent = sum(r.get("evaluations", 0) for r in ours)
        print(f"eHMC throws away {_share(discarded, spent)} evaluations.")
    if exact := found.get(("all", "exact")):
        print(f"Exact draws fail in {sum(not r['right'] for r in exact)} of {len(exact)} runs.")
    for record in ours:
        if not record["right"] and not record["warnings"]:
            print(f"Silent: {record['label']}, {record['error']:.1f} in {record['where']}.")
    realistic = [family for family in families if family in REALISTIC]
    if realistic and {"ehmc", "stan"} <= set(samplers):
        _print_seconds(every, realistic)
    _print_bias({sampler: found["all", sampler] for sampler in samplers})


def calibration(folder: Path, seed: int, count: int, limit: int) -> None:
    """Run simulation-based calibration with `count` replications of each model."""
    found = _ended(collect(sbc.replicate, folder, sbc.LIKELIHOODS, SAMPLERS, seed, count, limit))
    rows = [
        [model, SAMPLERS[sampler], *sbc.p_values(each), sum(bool(r["warnings"]) for r in each)]
        for (model, sampler), each in found.items()
    ]
    print_table(
        ["likelihood", "sampler", *(f"p for {name}" for name in sbc.VARIABLES), "warn"], rows
    )
