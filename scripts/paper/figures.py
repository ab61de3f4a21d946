"""The study's figures: one column a target, one row a measure, and one box a setting."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from paper.published import FIGURES, MEASURES, SAMPLERS, TARGETS

COLORS = dict(zip(SAMPLERS, ["#e69f00", "#0072b2", "#009e73", "#cc79a7", "#d55e00"], strict=True))
# Fewer values than this are shown one by one, and more as a box.
FEWEST_FOR_BOX = 8
# The share of the space between two values of p0 that the samplers take.
GROUP_WIDTH = 0.8


class Row(NamedTuple):
    column: str
    title: str
    factor: float = 1.0
    is_logarithmic: bool = False


def _spread(axes: Axes, x: float, width: float, values: pd.Series, color: str) -> None:
    if len(values) < FEWEST_FOR_BOX:
        axes.plot(np.full(len(values), x), values, "o", color=color, markersize=3)
        return
    axes.boxplot(
        values,
        positions=[x],
        widths=0.7 * width,
        patch_artist=True,
        boxprops={"facecolor": color, "edgecolor": color},
        whiskerprops={"color": color},
        capprops={"color": color},
        medianprops={"color": "white" if values.std() > values.mean() / 10 else color},
        flierprops={"markersize": 2, "markeredgecolor": color},
    )


def _panel(axes: Axes, cells: pd.DataFrame, row: Row) -> None:
    groups = cells.groupby("acceptance", sort=False)
    for place, (acceptance, group) in enumerate(groups):
        settings = group.groupby(["sampler", "stopping_fraction", "particles"], sort=False)
        width = GROUP_WIDTH / max(2, len(settings))
        for number, (setting, runs) in enumerate(settings):
            x = place + (number - (len(settings) - 1) / 2) * width
            _spread(axes, x, width, row.factor * runs[row.column].dropna(), COLORS[setting[0]])
            if theirs := FIGURES.get((row.column, runs["target"].iloc[0], acceptance, *setting)):
                axes.errorbar(x + 0.42 * width, *theirs, fmt="_", color="black", linewidth=0.8)
    axes.set_xticks(range(len(groups)), [f"{p0:g}" if p0 else "own" for p0, _ in groups])
    axes.set_xlim(-0.5, len(groups) - 0.5)
    if row.is_logarithmic:
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])


def _figure(cells: pd.DataFrame, rows: list[Row], title: str) -> Figure:
    targets = cells.groupby("target", sort=False)
    figure = Figure((1.5 + 2.6 * len(targets), 0.8 + 1.9 * len(rows)), layout="constrained")
    grid = figure.subplots(
        len(rows), len(targets), sharey="row" if rows[0].is_logarithmic else False, squeeze=False
    )
    for column, (target, group) in zip(grid.T, targets, strict=True):
        column[0].set_title(TARGETS[target])
        column[-1].set_xlabel("p0")
        for axes, row in zip(column, rows, strict=True):
            _panel(axes, group, row)
    for axes, row in zip(grid[:, 0], rows, strict=True):
        axes.set_ylabel(row.title)
    handles = [
        Line2D([], [], color=color, marker="o", linestyle="", label=SAMPLERS[sampler])
        for sampler, color in COLORS.items()
        if sampler in set(cells["sampler"])
    ]
    if any(row.column in MEASURES for row in rows):
        handles.append(Line2D([], [], color="black", label="the paper's mean ± 2 sd"))
    if cells.groupby(["stopping_fraction", "particles"]).ngroups > 2:
        title += ". Within a sampler, N rises to the right, and then Δ"
    columns = min(len(handles), 2 * len(targets))
    figure.legend(
        handles=handles, loc="outside lower center", ncols=columns, title=title, frameon=False
    )
    return figure


def draw(cells: pd.DataFrame) -> dict[str, Figure]:
    """Give the figures by name, each if there are runs for it."""
    esjd, *least = (Row(name, *measure) for name, measure in MEASURES.items())
    typical = [
        Row(r.column.replace("min", "median"), r.title.replace("min", "median"), r.factor)
        for r in least
    ]
    charged = [
        Row("min_ess_mean_charged", "min ESS(θ)", is_logarithmic=True),
        Row("min_ess_square_charged", "min ESS(θ²)", is_logarithmic=True),
        Row("mean_error", "error of mean, in sd", is_logarithmic=True),
        Row("variance_error", "relative error of variance", is_logarithmic=True),
    ]
    sampler, setting = cells["sampler"], cells.set_index(["stopping_fraction", "particles"]).index
    main = sampler.isin(["nuts", "ehmc"])
    refreshed = (sampler == "nuts") | setting.isin(setting[sampler.str.startswith("prhmc")])
    per_gradient = "Per sampling gradient"
    wanted = {
        "summary": (main, [esjd, *least], per_gradient),
        "ess": (main, typical, per_gradient),
        "prhmc": (refreshed & (sampler != "auto"), [esjd, *least, *typical], per_gradient),
        "charged": (main | (sampler == "auto"), charged, "ESS per evaluation, with all charged"),
    }
    return {
        name: _figure(cells[chosen], *rest)
        for name, (chosen, *rest) in wanted.items()
        if chosen.any()
    }
