"""Each rule of the default sampler taken out in turn, to show what it is worth.

A rule stays only while some measure gets worse without it.
"""

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from bench import simulated
from bench.samplers import run_ehmc
from bench.tables import geometric_mean, print_table
from testbed import report, runs

ALL_RULES, LARGE = "nothing", "large"
# In standard errors. Such errors are common enough to count, where wrong runs are too rare.
NEAR_MISS = 3.5
# The simulated models of the large set, at sizes that take a second or two.
LARGE_MODELS = (
    partial(simulated.latent_series, length=400),
    partial(simulated.shrinkage_regression, rows=50, covariates=120),
    partial(simulated.crossed_effects, raters=300, items=60, rows=2400),
    partial(simulated.spatial_field, side=20),
)

# What is taken out, and the names in the package that are replaced to do so.
RULES: dict[str, dict[str, Any]] = {
    ALL_RULES: {},
    "the smoothed climb": {"warmup.initialize.STAGES": 1},
    "further starts in a rough landscape": {"warmup.climbs.UNSEEN_SHARE": math.inf},
    "importance rounds after the second": {"warmup.gaussian.MOST_ROUNDS": 2},
    "the test for rounding noise": {"warmup.noise.NEAR": math.inf},
    "wraps": {"warmup.wraps.declared": lambda *_: {}},
    "mirror images": {"warmup.explore.mirror_images": lambda *_: []},
    "relabelled starts": {"warmup.probes.relabellings": lambda *_: []},
    "the oddest score": {"warmup.probes.OUTLYING": math.inf},
    "learning the tails": {"warmup.explore.Exploration._learns_tails": lambda *_: False},
    "the search for the path's time": {"diagnostics.mixing.slowest_renewal": lambda _: None},
    "the widening": {"warmup.warm_up.WIDENING": 0.0},
    "windows after the particles mix": {"warmup.warm_up.COST_SHARE": 0.05},
    "radial moves for tails": {"warmup.offline.RADIAL_FOR_TAILS": 0.0},
    "matching moments among edges": {"warmup.windows.match_moments": lambda given, *_: given},
    "the conditional layer": {"warmup.blocks.may_have_blocks": lambda _: False},
    "lines across valleys": {"warmup.probes.small_parameters": lambda _: []},
    "nodes for whole arrays": {"maps.selection.fit_array_nodes": lambda *_: None},
    "exchanges": {"warmup.exchanges.parallel_arrays": lambda _: []},
    "the surrogate integrator": {"warmup.force.LARGEST_RANK": 0},
    "discarding a run that is far short": {"sampling.run.FAR_SHORT": math.inf},
}


def _run(family: str, rule: str, seed: int, number: int) -> runs.Record:
    with ExitStack() as stack:
        for name, value in RULES[rule].items():
            stack.enter_context(patch(f"ehmc_stan.{name}", value))
        if family != LARGE:
            return runs.measure(runs.generate(family, seed, number), "ehmc", 1000 * seed + number)
        problem = LARGE_MODELS[number % len(LARGE_MODELS)](seed + number)
        run = run_ehmc(problem, 1000 * seed + number)
        return {"right": True, "evaluations": run.evaluations, "warnings": run.warnings}


def _row(rule: str, found: report.Records, families: list[str]) -> list[object]:
    """Count the faults, and compare the evaluations with those under all rules."""
    records = [record for family in families for record in found[family, rule]]
    ended = [record for record in records if "evaluations" in record]
    ratios = {
        family: geometric_mean(
            new["evaluations"] / old["evaluations"]
            for new, old in zip(found[family, rule], found[family, ALL_RULES], strict=True)
            if "evaluations" in new and "evaluations" in old
        )
        for family in families
    }
    worst = max(ratios, key=lambda family: np.nan_to_num(ratios[family]))
    return [
        rule,
        len(records) - sum(record["right"] for record in ended),
        sum(not record["right"] and not record["warnings"] for record in ended),
        sum(bool(record["warnings"]) for record in ended),
        sum(record.get("error", 0) > NEAR_MISS for record in ended),
        geometric_mean(ratios.values()),
        f"{ratios[worst]:.2f}, {worst}",
    ]


def ablation(folder: Path, seed: int, count: int, limit: int, names: list[str]) -> None:
    """Run `count` posteriors of each family without each rule. `names` may choose among both."""
    every = [*runs.FAMILIES, *runs.BEYOND_REACH, LARGE]
    families = [name for name in every if name in names] or every
    rules = [ALL_RULES, *([name for name in names if name in RULES] or list(RULES)[1:])]
    found = report.collect(_run, folder / "ablation", families, rules, seed, count, limit)
    header = ["without", "not right", "silent", "warn", "near misses", "evaluations", "at worst"]
    print_table(header, [_row(rule, found, families) for rule in rules])
