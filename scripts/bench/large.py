"""The large set: models with hundreds to thousands of parameters, or with a costly gradient."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bench import accuracy, cells, posteriordb, simulated
from bench.problem import Problem
from bench.tables import Record, geometric_mean, number, print_table, rate

FROM_POSTERIORDB = (
    "ovarian-logistic_regression_rhs",
    "state_wide_presidential_votes-hierarchical_gp",
    "election88-election88_full",
    "traffic_accident_nyc-bym2_offset_only",
    "uk_drivers-state_space_stochastic_level_stochastic_seasonal",
    "fims_Aus_Jpn_irt-2pl_latent_reg_irt",
)
PEERS = {
    "stan": "Stan",
    "nutpie": "nutpie",
    "nutpie_low_rank": "nutpie low-rank",
    "walnutpie": "walnutpie",
}
# Seconds for one run of ours or of Stan's. The other peers get `--limit`.
LIMIT = 900


def problems(checkout: Path, seed: int) -> list[Problem]:
    found = [posteriordb.load(checkout, name) for name in FROM_POSTERIORDB]
    if None in found:
        raise SystemExit(f"The checkout has no data for {FROM_POSTERIORDB[found.index(None)]}.")
    return [*filter(None, found), *simulated.problems(seed)]


def _cell(records: list[Record]) -> str:
    """Give ESS per CPU second, with a † for each run that fails the gate."""
    if not any(record["status"] == "done" for record in records):
        return records[0]["status"]
    failed = sum(not accuracy.passes_gate(record) for record in records)
    return number(rate(records, "cpu_seconds")) + "†" * failed


def _seconds(records: list[Record]) -> float:
    return geometric_mean(r["cpu_seconds"] for r in records if r["status"] == "done")


def large(
    checkout: Path,
    folder: Path,
    seeds: list[int],
    limit: int,
    names: list[str],
    samplers: Sequence[str] = tuple(PEERS),
) -> None:
    """Run what is missing, and print the table. The first seed also simulates the data."""
    rows, over_stan, over_best, wrong = [], [], [], []
    for problem in problems(checkout, seeds[0]):
        if names and problem.name not in names:
            continue
        limits = dict.fromkeys(PEERS, limit) | {"ehmc": LIMIT, "stan": LIMIT}
        runs = {
            sampler: [cells.timed(folder, problem, sampler, s, limits[sampler]) for s in seeds]
            if sampler in ("ehmc", "stan", *samplers)
            else [{"status": "–"}]
            for sampler in ("ehmc", *PEERS)
        }
        ours, *peers = (rate(records, "cpu_seconds") for records in runs.values())
        over_stan.append(ours / peers[0])
        over_best.append(ours / float(np.fmax.reduce(peers)))
        errors = [
            error
            for own, stan in zip(runs["ehmc"], runs["stan"], strict=True)
            if (error := accuracy.worst_error(own, stan.get("moments")))
        ]
        wrong += [f"{problem.name}: {size:.1f} in {name}" for size, name, bad in errors if bad]
        rows.append(
            [
                problem.name,
                runs["ehmc"][0].get("dimension", "–"),
                *map(_cell, runs.values()),
                over_stan[-1],
                over_best[-1],
                *(_seconds(runs[sampler]) for sampler in ("ehmc", "stan")),
                f"{max((error[0] for error in errors), default=np.nan):.1f}",
            ]
        )
    ratios = ["× Stan", "× best", "CPU s", "Stan's", "difference"]
    print_table(["posterior", "d", "eHMC", *PEERS.values(), *ratios], rows)
    for rival, each in (("Stan's default", over_stan), ("the best peer", over_best)):
        mean, least = geometric_mean(each), min(each)
        print(f"ESS per CPU second: {mean:.3g} times {rival}; least {least:.3g}.")
    print("Differences from Stan beyond Monte Carlo error:", "; ".join(wrong) or "none")
