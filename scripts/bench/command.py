"""The command line of the benchmarks."""

import argparse
from pathlib import Path

PARTS = {
    "suite": "25 posteriors of posteriordb against Stan's NUTS, nutpie and walnutpie",
    "large": "the wait on large or costly posteriors, against Stan's NUTS, nutpie and walnutpie",
    "sweep": "the rest of posteriordb, once, beside Stan's NUTS",
    "hard": "funnels, ridges, heavy tails and modes against exact answers",
    "trust": "generated posteriors with exact answers: how often a run is wrong in silence",
    "ablation": "the test bed and large targets without each rule of the default in turn",
    "sbc": "simulation-based calibration of three hierarchical models",
    "growth": "time and memory at 100, 1,000 and 10,000 dimensions",
    "tenfold": "time and memory of a state-space model and a hierarchy at ten times the size",
    "threads": "reduce_sum on two threads against one",
    "memory": "memory beyond the draws of a sparse model at 10,000 and 100,000 dimensions",
    "overhead": "a leapfrog step, a second thread, start-up and compilation",
    "runtime": "the cost of parsing and checking a program, and of loading data",
    "evidence": "log_evidence on ten models with exact answers, beside a Gaussian proposal",
    "folds": "loo and cross_validate against exact answers and refits, and their cost",
    "long": "min_ess on the suite and its bias, and checkpoints under SIGKILL",
    "cluster": "two workers against one, the serial share, and what a refit saves",
}
SEEDS = {"suite": 3, "hard": 10, "evidence": 20}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description="Measure ehmc_stan. Finished runs are saved, so a second call goes on.",
        epilog="\n".join(f"{name:10}{text}" for name, text in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--posteriordb", type=Path, help="a checkout of stan-dev/posteriordb")
    parser.add_argument("--output", type=Path, default=Path("runs"), help="default: runs")
    parser.add_argument("--seeds", type=int, help="default: suite 3, hard 10, evidence 20, else 1")
    parser.add_argument("--only", nargs="+", default=[], metavar="POSTERIOR_OR_FAMILY")
    parser.add_argument("--seed", type=int, default=1, help="the first seed; default: 1")
    parser.add_argument("--runs", type=int, help="of each family or model; default: 63, sbc 200")
    parser.add_argument("--limit", type=int, default=60, help="seconds a run; default: 60")
    parser.add_argument("--samplers", nargs="+", help="for suite, large and trust; default: all")
    return parser


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    chosen = parser.parse_args(arguments)
    part, checkout, folder = chosen.part, chosen.posteriordb, chosen.output
    if part in ("suite", "large", "sweep", "runtime", "long", "folds") and checkout is None:
        parser.error(f"{part} needs --posteriordb")
    from bench import (
        ablation,
        cluster,
        evidence,
        hard,
        held_out,
        large,
        long_runs,
        overhead,
        runtime,
        scaling,
        suite,
    )
    from testbed import report

    seeds = list(range(chosen.seed, chosen.seed + (chosen.seeds or SEEDS.get(part, 1))))
    samplers = {"samplers": chosen.samplers} if chosen.samplers else {}
    {
        "suite": lambda: suite.suite(checkout, folder, seeds, chosen.only, **samplers),
        "large": lambda: large.large(
            checkout, folder, seeds, chosen.limit, chosen.only, **samplers
        ),
        "sweep": lambda: suite.sweep(checkout, folder, chosen.seed, chosen.limit, chosen.only),
        "hard": lambda: hard.hard(checkout, folder, seeds),
        "trust": lambda: report.trust(
            folder, chosen.seed, chosen.runs or 63, chosen.limit, chosen.only, **samplers
        ),
        "ablation": lambda: ablation.ablation(
            folder, chosen.seed, chosen.runs or 10, chosen.limit, chosen.only
        ),
        "sbc": lambda: report.calibration(folder, chosen.seed, chosen.runs or 200, chosen.limit),
        "growth": lambda: hard.growth(folder, seeds),
        "tenfold": lambda: scaling.tenfold(folder, seeds),
        "threads": lambda: scaling.threads(seeds),
        "memory": lambda: hard.memory(folder, chosen.seed),
        "overhead": lambda: overhead.overhead(checkout),
        "runtime": lambda: runtime.runtime(checkout),
        "evidence": lambda: evidence.evidence(seeds, chosen.only),
        "folds": lambda: held_out.held_out(checkout, seeds, chosen.only),
        "long": lambda: long_runs.long_runs(checkout, chosen.seed, chosen.only),
        "cluster": cluster.cluster,
    }[part]()
