"""The large set: the models that make people wait, and how long each sampler makes them."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench import accuracy, cells, pairs, posteriordb, simulated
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
# Seconds for one run of ours. The peers get `--limit`.
LIMIT = 900
# A peer's run counts towards the reference within these limits.
REFERENCE_RHAT, REFERENCE_DIVERGENCES = 1.05, 4


class _Result(NamedTuple):
    """How many times shorter our wait is than Stan's and than the best peer's."""

    over_stan: float
    over_best: float
    wait: float
    row: list[object]
    disagreements: list[str]


def _load(checkout: Path, name: str) -> Problem:
    if (problem := posteriordb.load(checkout, name)) is None:
        raise SystemExit(f"The checkout has no data for {name}.")
    return problem


def groups(checkout: Path, seed: int) -> dict[str, list[Problem]]:
    """Give the problems in the groups that are reported apart."""
    first, second = (
        [
            problem
            for member in members
            for problem in ([_load(checkout, member)] if isinstance(member, str) else member(seed))
        ]
        for members in zip(*pairs.KINDS.values(), strict=True)
    )
    return {
        "posteriordb's six": [_load(checkout, name) for name in FROM_POSTERIORDB],
        "our four": simulated.problems(seed),
        "the pairs, used in development": first,
        "the pairs, held out": second,
    }


def wait(records: list[Record]) -> float:
    """Give the CPU seconds until the gate's ESS, as a geometric mean over the seeds.

    A run that ends short of it is scaled up in proportion. One that met its time limit counts as
    that limit, which understates its wait.
    """
    waits = [
        r["cpu_seconds"] * max(1, accuracy.GATE_ESS / min(r["ess_bulk"], r["ess_tail"]))
        if r["status"] == "done"
        else r["limit"]
        for r in records
        if r["status"] in ("done", "stalled")
    ]
    return geometric_mean(waits)


def _cell(records: list[Record]) -> str:
    """Give the wait, with a † for each run that fails the gate, and the ESS a second."""
    if not any(record["status"] == "done" for record in records):
        return f"> {records[0]['limit']}" if records[0]["status"] == "stalled" else "–"
    failed = sum(not accuracy.passes_gate(record) for record in records)
    return f"{number(wait(records))}{'†' * failed} ({number(rate(records, 'cpu_seconds'))})"


def _is_reference(record: Record) -> bool:
    """Tell whether a peer's run is near enough to the gate for its stated errors to hold."""
    return (
        record["status"] == "done"
        and record["rhat"] < REFERENCE_RHAT
        and record["divergences"] <= REFERENCE_DIVERGENCES
    )


def _compare(problem: Problem, runs: dict[str, list[Record]], others: list[Record]) -> _Result:
    """Our moments are checked against the peers' pooled, and `others` of the same posterior."""
    peers = [record for sampler in PEERS for record in runs[sampler]]
    reference = accuracy.pooled(list(filter(_is_reference, peers + others)))
    errors = [error for own in runs["ehmc"] if (error := accuracy.worst_error(own, reference))]
    ours, stan, *rest = map(wait, runs.values())
    ratios = stan / ours, float(np.fmin.reduce([stan, *rest])) / ours
    largest = max((size for size, _, _ in errors), default=np.nan)
    row = [problem.name, runs["ehmc"][0].get("dimension", "–"), *map(_cell, runs.values())]
    wrong = [f"{problem.name}: {size:.1f} in {name}" for size, name, bad in errors if bad]
    return _Result(*ratios, ours, [*row, *ratios, largest], wrong)


def _of_other_form(name: str, found: dict[str, dict[str, list[Record]]]) -> list[Record]:
    stem, _, form = name.rpartition("_")
    others = [f"{stem}_{other}" for other in pairs.FORMS if form in pairs.FORMS and other != form]
    return [record for other in others if other in found for record in found[other]["stan"]]


def _print_forms(results: dict[str, _Result]) -> None:
    centered, noncentered = (f"_{form}" for form in pairs.FORMS)
    for name in (name.removesuffix(centered) for name in results if name.endswith(centered)):
        if other := results.get(name + noncentered):
            ratio = results[name + centered].wait / other.wait
            print(f"{name}: the centred form waits {ratio:.2g} times as long.")


def large(
    checkout: Path,
    folder: Path,
    seeds: list[int],
    limit: int,
    names: list[str],
    samplers: Sequence[str] = tuple(PEERS),
) -> None:
    """Run what is missing, and print a table a group. The first seed also simulates the data."""
    limits = dict.fromkeys(PEERS, limit) | {"ehmc": LIMIT}

    def runs(problem: Problem, sampler: str) -> list[Record]:
        if sampler not in ("ehmc", "stan", *samplers):
            return [{"status": "not run"}]
        return [cells.timed(folder, problem, sampler, seed, limits[sampler]) for seed in seeds]

    for group, problems in groups(checkout, seeds[0]).items():
        chosen = [problem for problem in problems if not names or problem.name in names]
        found = {each.name: {s: runs(each, s) for s in ("ehmc", *PEERS)} for each in chosen}
        results = {
            each.name: _compare(each, found[each.name], _of_other_form(each.name, found))
            for each in chosen
        }
        if not results:
            continue
        header = [group, "d", "eHMC", *PEERS.values(), "× Stan", "× best", "difference"]
        print_table(header, [result.row for result in results.values()])
        for k, rival in enumerate(("Stan's", "the best peer's")):
            each = [float(result[:2][k]) for result in results.values()]
            mean, least = geometric_mean(each), min(each)
            print(f"The wait is {mean:.3g} times shorter than {rival}, and at least {least:.3g}.")
        _print_forms(results)
        wrong = [each for result in results.values() for each in result.disagreements]
        print("Differences from the peers beyond Monte Carlo error:", "; ".join(wrong) or "none")
