"""The study's tables in Markdown, from the rows of its CSV files."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from ehmc_stan.core.files import atomic_path
from paper import figures
from paper.cells import COSTS
from paper.experiments.leads import EXPERIMENTS
from paper.published import FIGURES, MEASURES, SAMPLERS, TARGETS
from paper.scales import SIZES

SETTING = ["target", "acceptance", "sampler", "stopping_fraction", "particles"]
# A mean agrees with the paper's if it is inside that one's bar, or within this share of it.
NEAR = 0.1
INSIDE, CLOSE, DIFFERENT = "inside the bar", f"within {NEAR:.0%}", "**differs**"

_HEAD = """# The paper's study: all tables

`scripts/reproduce-paper` writes this page from its CSV files. Figures are the mean ± 2 standard
deviations over seeds."""


def tidy(cells: pd.DataFrame) -> pd.DataFrame:
    """Add the measures with all evaluations charged, and order the rows as the paper does."""
    share = cells["evaluations_sampling"] / cells[COSTS].sum(axis=1)
    cells = cells.assign(**{f"{measure}_charged": cells[measure] * share for measure in MEASURES})
    ranks = {name: rank for rank, name in enumerate([*TARGETS, *SAMPLERS])} | {0: 1}
    return cells.sort_values(
        [*SETTING, "seed"],
        key=lambda c: c.map(lambda x: ranks.get(x, x)) if c.name in SETTING[:3] else c,
    )


def verdict(ours: float, mean: float, bar: float) -> str:
    gap = abs(ours - mean)
    return INSIDE if gap <= bar else CLOSE if gap <= NEAR * mean else DIFFERENT


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def _with_bar(values: pd.Series) -> str:
    bar = f" ± {float(f'{2 * values.std():.2g}'):,g}" if values.count() > 1 else ""
    return _number(values.mean()) + bar


def _labels(target: str, acceptance: float, sampler: str, fraction: float, count: int) -> dict:
    return {
        "target": TARGETS[target],
        "p0": f"{acceptance:g}" if acceptance else "",
        "sampler": SAMPLERS[sampler],
        "Δ/N0, N": f"{fraction:.0%}, {count}" if count else "",
    }


def _markdown(title: str, rows: list[dict[str, Any]]) -> str:
    if not rows:
        return ""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join([f"## {title}\n", *(f"| {' | '.join(map(str, line))} |" for line in lines)])


def _compared(cells: pd.DataFrame, measure: str) -> Iterator[dict[str, str]]:
    for setting, group in cells.groupby(SETTING, sort=False):
        ours = MEASURES[measure].factor * group[measure]
        if setting[2] in ("nuts", "ehmc"):
            theirs = FIGURES.get((measure, *setting))
            yield _labels(*setting) | {
                "ours": _with_bar(ours),
                "paper": "{:,g} ± {:g}".format(*theirs) if theirs else "",
                "ours / paper": f"{ours.mean() / theirs[0]:.2f}" if theirs else "",
                "verdict": verdict(ours.mean(), *theirs) if theirs else "",
            }


def _scale_table(cells: pd.DataFrame) -> str:
    rows = []
    for target, group in cells.groupby("target", sort=False):
        ours = group[group["particles"] > 0]
        stalled = ours[ours["pmc_ess_share"] < ours["stopping_fraction"]]
        found = [row["verdict"] for measure in MEASURES for row in _compared(group, measure)]
        rounds = f"{ours['pmc_rounds'].min()} to {ours['pmc_rounds'].max()}" if len(ours) else ""
        rows.append(
            {"target": TARGETS[target], "seeds": group["seed"].nunique()}
            | {size.replace("_", " "): group[size].iloc[0] for size in SIZES}
            | {"PMC rounds": rounds, "seeds short of Δ": stalled["seed"].nunique()}
            | {name.strip("*"): found.count(name) for name in (INSIDE, CLOSE, DIFFERENT)}
        )
    return _markdown("Scale, and the cells of the paper's tables by verdict", rows)


def _ratio_table(cells: pd.DataFrame) -> str:
    """The default preset has no p0, so it meets NUTS at the highest."""
    columns = [name for measure in MEASURES for name in (measure, f"{measure}_charged")]
    means, rows = cells.groupby(SETTING, sort=False)[columns].mean(), []
    for setting, mean in means.iterrows():
        nuts = setting[0], setting[1] or cells["acceptance"].max(), "nuts", 0, 0
        if setting != nuts and nuts in means.index:
            ratios, row = mean / means.T[nuts], _labels(*setting)
            for measure, (title, _) in MEASURES.items():
                pair = ratios[[measure, f"{measure}_charged"]]
                row[title.split(" ×")[0]] = " → ".join(map(_number, pair))
            rows.append(row)
    return _markdown("Ratio to NUTS: sampling alone → with PMC, tuning and warm-up charged", rows)


def _own_table(cells: pd.DataFrame) -> str:
    shared = cells.set_index(["target", "stopping_fraction", "particles"]).index
    chosen = shared.isin(shared[~cells["sampler"].isin(["nuts", "ehmc"])])
    rows = [
        _labels(*setting)
        | {title: _with_bar(factor * group[name]) for name, (title, factor) in MEASURES.items()}
        for setting, group in cells[chosen & (cells["sampler"] != "nuts")].groupby(
            SETTING, sort=False
        )
    ]
    return _markdown("prHMC and the default preset, per sampling gradient", rows)


def _cost_table(cells: pd.DataFrame) -> str:
    rows = []
    for setting, group in cells.groupby(SETTING, sort=False):
        costs = zip(["PMC", "tuning", "sampling"], group[COSTS].mean(), strict=True)
        divergent = group["divergences"] / (group["chains"] * group["draws"])
        rows.append(
            _labels(*setting)
            | {name: f"{cost / 1000:,.0f}" for name, cost in costs}
            | {
                "divergent": f"{divergent.mean():.1%}",
                "error of means": f"{group['mean_error'].mean():.3f} sd",
                "error of variances": f"{group['variance_error'].mean():.1%}",
            }
        )
    return _markdown("Thousands of evaluations, divergences, and the worst parameter's error", rows)


def _experiment_table(name: str, runs: pd.DataFrame) -> str:
    experiment, rows = EXPERIMENTS[name], []
    for p0, group in runs[runs["experiment"] == name].groupby("acceptance"):
        for variant in experiment.variants:
            if len(own := group[group["variant"] == variant.name]):
                rows.append(
                    {"p0": f"{p0:g}", "variant": variant.name, "seeds": len(own)}
                    | {title: _with_bar(factor * own[m]) for m, (title, factor) in MEASURES.items()}
                    | {"highest particle, θ₁": _with_bar(own["highest_particle"])}
                    | {"variance of θ₁ / exact": _with_bar(own["variance_ratio"])}
                )
    return _markdown(f"Experiment: {experiment.title}", rows)


def write(cells: pd.DataFrame, experiments: pd.DataFrame, path_of: Callable[[str], Path]) -> str:
    """Write the tables and the figures, and give the tables."""
    tables = [_HEAD]
    if len(cells):
        tables.append(_scale_table(cells := tidy(cells)))
        for measure, (title, _) in MEASURES.items():
            tables.append(
                _markdown(f"{title}, per sampling gradient", [*_compared(cells, measure)])
            )
        tables += _own_table(cells), _ratio_table(cells), _cost_table(cells)
        for name, figure in figures.draw(cells).items():
            with atomic_path(path_of(f"{name}.png")) as temporary:
                figure.savefig(temporary, format="png", metadata={"Software": None})
    tables += (_experiment_table(name, experiments) for name in EXPERIMENTS)
    text = "\n\n".join(filter(None, tables))
    with atomic_path(path_of("tables.md")) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")
    return text
