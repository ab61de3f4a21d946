"""The 25 posteriors against every NUTS, and the sweep over the rest of posteriordb."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bench import accuracy, cells, posteriordb
from bench.problem import Problem
from bench.tables import Record, geometric_mean, print_table, rate

PEERS = {
    "stan": "Stan",
    "stan_dense": "Stan dense",
    "nutpie": "nutpie",
    "nutpie_low_rank": "nutpie low-rank",
    "walnutpie": "walnutpie",
}
LONGER = "ehmc_longer"
OURS = ("ehmc", LONGER)
COSTS = {"evaluations": "evaluation", "cpu_seconds": "CPU second"}
DENSE_DIMENSION = 100
# Seconds for one run. Stan's default is the yardstick, so it gets longer than the other peers.
LIMITS = {"ehmc": 90, LONGER: 180, "stan": 90, "reference": 3000}
PEER_LIMIT = 20
# In the sweep we get this long at first, and the whole limit only where Stan finishes.
HEAT_LIMIT = 15
# There Stan first gets this share of the limit, for a hundredth of its iterations. It goes on if
# at that pace it could make this many steps: 15 an iteration, half its least on the large set.
START_SHARE, FEWEST_STEPS = 0.1, 15 * 8000

Results = dict[str, dict[str, list[Record]]]


def _ratios(runs: dict[str, list[Record]], cost: str) -> tuple[float, float]:
    """Give our rate over Stan's, and over that of the best peer."""
    ours, peers = rate(runs[LONGER], cost), [rate(runs.get(peer, []), cost) for peer in PEERS]
    return ours / peers[0], ours / float(np.nanmax(peers))


def _passes(records: list[Record]) -> int:
    return sum(map(accuracy.passes_gate, records))


def _cell(records: list[Record]) -> str | float:
    if not any(record["status"] == "done" for record in records):
        return records[0]["status"] if records else "–"
    return f"{1000 * rate(records, 'evaluations'):.3g}{'†' * (len(records) - _passes(records))}"


def _plot(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    names = sorted(results, key=lambda name: _ratios(results[name], "evaluations")[1])
    figure = Figure(figsize=(10, 7), layout="constrained")
    for axes, (cost, unit) in zip(figure.subplots(1, 2, sharey=True), COSTS.items(), strict=True):
        over_stan, over_best = np.transpose([_ratios(results[name], cost) for name in names])
        axes.plot(over_stan, names, "o", color="0.65", label="over Stan's default")
        axes.plot(over_best, names, "D", color="C0", label="over the best peer")
        axes.axvline(1, color="black", linewidth=1)
        axes.set(xscale="log", xlabel=f"ratio of ESS per {unit}")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2)
    figure.savefig(path, dpi=90)


def _summarize(results: Results) -> None:
    for cost, unit in COSTS.items():
        ratios = {name: _ratios(runs, cost) for name, runs in results.items()}
        for column, rival in enumerate(("Stan's default", "the best peer")):
            known = {n: pair[column] for n, pair in ratios.items() if np.isfinite(pair[column])}
            worst = min(known, key=lambda name: known[name])
            print(
                f"ESS per {unit}: {geometric_mean(known.values()):.3g} times {rival} on "
                f"{len(known)} posteriors; the least is {known[worst]:.3g}, on {worst}."
            )
    for sampler in (*OURS, *PEERS):
        runs = [each[sampler] for each in results.values() if sampler in each]
        by_seed = [_passes(list(seed)) for seed in zip(*runs, strict=True)]
        if runs:
            print(f"{sampler} passes the gate on {by_seed} of {len(runs)}, by seed.")
    every = [r for runs in results.values() for records in runs.values() for r in records]
    ours = [record for runs in results.values() for record in runs["ehmc"]]
    print(f"{sum(bool(r.get('warnings')) for r in ours)} of our {len(ours)} runs warned.")
    spent, lost = (
        sum(r.get(key, 0) for r in ours) for key in ("evaluations", "discarded_evaluations")
    )
    print(f"They threw away {lost / spent:.1%} of their evaluations.")
    seconds = geometric_mean(
        own["cpu_seconds"] / stan["cpu_seconds"]
        for runs in results.values()
        for own, stan in zip(runs["ehmc"], runs["stan"], strict=True)
        if own["status"] == stan["status"] == "done"
    )
    print(f"A default call takes {seconds:.2f} times Stan's CPU seconds.")
    print(f"{sum(r.get('disturbed', False) for r in every)} runs were timed beside other load.")


def suite(
    checkout: Path,
    folder: Path,
    seeds: list[int],
    names: list[str],
    samplers: Sequence[str] = tuple(PEERS),
) -> None:
    """Run what is missing, and print the table. Rates are those of our run with `min_ess`."""
    results: Results = {}
    rows, wrong = [], []
    for name in names or posteriordb.SUITE:
        problem = posteriordb.load(checkout, name)
        if problem is None:
            raise SystemExit(f"The checkout has no data for {name}.")
        runs = results[name] = {}
        for sampler in (*OURS, *(peer for peer in PEERS if peer in samplers)):
            if sampler != "stan_dense" or runs["ehmc"][0].get("dimension", 0) <= DENSE_DIMENSION:
                limit = LIMITS.get(sampler, PEER_LIMIT)
                runs[sampler] = [cells.timed(folder, problem, sampler, s, limit) for s in seeds]
        if problem.reference_draws is None and len(samplers) == len(PEERS):
            cells.get(folder, problem, "reference", 1, LIMITS["reference"])
        moments = accuracy.reference(folder, problem)
        errors = [e for record in runs["ehmc"] if (e := accuracy.worst_error(record, moments))]
        wrong += [f"{name}: {size:.1f} in {moment}" for size, moment, bad in errors if bad]
        figures = [_cell(runs.get(sampler, [])) for sampler in (LONGER, *PEERS)]
        worst = max((error[0] for error in errors), default=np.nan)
        dimension = runs["ehmc"][0].get("dimension", "–")
        rows.append([name, dimension, *figures, *_ratios(runs, "cpu_seconds"), f"{worst:.1f}"])
    header = ["posterior", "d", "eHMC", *PEERS.values(), "CPU: × Stan", "CPU: × best", "error"]
    print_table(header, rows)
    _summarize(results)
    print("Errors beyond Monte Carlo error:", "; ".join(wrong) or "none")
    _plot(results, folder / "suite.png")


def _race(folder: Path, problem: Problem, seed: int, limit: int) -> tuple[Record, Record]:
    """Give our record and Stan's. No run goes on once it is clear who finishes first."""
    ours = cells.get(folder / "heat", problem, "ehmc", seed, min(limit, HEAT_LIMIT))
    if ours["status"] == "done":
        return ours, cells.get(folder, problem, "stan", seed, math.ceil(ours["wall_seconds"]))
    trial = cells.get(folder, problem, "stan_start", seed, math.ceil(limit * START_SHARE))
    pace = trial["wall_seconds"] / trial["evaluations"] if trial["status"] == "done" else math.inf
    if pace * FEWEST_STEPS > limit:
        return ours, {"status": "stalled"}
    stan = cells.get(folder, problem, "stan", seed, limit)
    if ours["status"] == "stalled" and stan["status"] == "done":
        ours = cells.get(folder, problem, "ehmc", seed, limit)
    return ours, stan


def sweep(checkout: Path, folder: Path, seed: int, limit: int, names: list[str]) -> None:
    """Race Stan on each posterior outside the suite. List the unclean runs and the losses."""
    outcomes: Counter[str] = Counter()
    rows, losses, compared = [], [], 0
    for name in names or posteriordb.names_outside_suite(checkout):
        problem = posteriordb.load(checkout, name)
        if problem is None:
            outcomes["no data"] += 1
            continue
        record, stan = _race(folder, problem, seed, limit)
        compared += "done" in (record["status"], stan["status"])
        if stan["status"] == "done":
            seconds = [run.get("wall_seconds", np.inf) for run in (record, stan)]
            ratio = rate([record], "wall_seconds") / rate([stan], "wall_seconds")
            if not (seconds[0] < seconds[1] or ratio > 1):
                losses.append([name, stan["dimension"], *seconds, ratio])
        error = accuracy.worst_error(record, accuracy.reference(folder, problem))
        if record["status"] != "done":
            outcome, detail = record["status"], record.get("error", "")
        elif record["warnings"]:
            outcome, detail = "warned", record["warnings"][0]
        elif error and error[2]:
            outcome, detail = "wrong without a warning", f"{error[0]:.1f} in {error[1]}"
        else:
            outcome, detail = "agrees with its reference" if error else "clean, no reference", ""
        outcomes[outcome] += 1
        if detail or record["status"] != "done":
            rows.append([name, record.get("dimension", "–"), outcome, detail.split("\n")[0][:90]])
    print_table(["posterior", "d", "outcome", "detail"], rows)
    print_table(["outcome", "posteriors"], map(list, outcomes.most_common()))
    print(f"Of the {compared} that either finishes, we are later and have less ESS a second on:")
    print_table(["posterior", "d", "seconds", "Stan's", "ESS a second, over Stan's"], losses)
