"""The study's figures: one column a target, one row a measure, and the paper's values as bars."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from paper.published import FIGURES, MEASURES, SAMPLERS, TARGETS

COLORS = dict(zip(SAMPLERS, ["#e69f00", "#0072b2", "#009e73", "#cc79a7"], strict=True))
# Fewer values than this are shown one by one, and more as a box.
FEWEST_FOR_BOX = 8
# The share of the space between two values of p0 that the samplers take.
GROUP_WIDTH = 0.8


class Row(NamedTuple):
    column: str
    title: str
    factor: float


def _panel(axes: Axes, cells: pd.DataFrame, row: Row) -> None:
    for place, (acceptance, group) in enumerate(cells.groupby("acceptance")):
        settings = group.groupby(["sampler", "stopping_fraction", "particles"], sort=False)
        width = GROUP_WIDTH / len(settings)
        for number, (setting, runs) in enumerate(settings):
            x, color = place + (number + 0.5) * width - GROUP_WIDTH / 2, COLORS[setting[0]]
            values = row.factor * np.hstack(runs[row.column].tolist())
            values = values[np.isfinite(values)]
            if len(values) < FEWEST_FOR_BOX:
                axes.plot(np.full(len(values), x), values, "o", color=color, markersize=4)
            else:
                axes.boxplot(
                    values,
                    positions=[x],
                    widths=0.8 * width,
                    patch_artist=True,
                    boxprops={"facecolor": color},
                    medianprops={"color": "white"},
                    flierprops={"markersize": 2},
                )
            if theirs := FIGURES.get((row.column, runs["target"].iloc[0], acceptance, *setting)):
                axes.hlines(theirs[0], x - width / 2, x + width / 2, color="black", zorder=3)
    labels = [f"p0 = {acceptance:g}" for acceptance in sorted(set(cells["acceptance"]))]
    axes.set_xticks(range(len(labels)), labels)
    axes.set_xlim(-0.5, len(labels) - 0.5)
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])


def _figure(cells: pd.DataFrame, rows: list[Row]) -> Figure:
    targets = cells.groupby("target", sort=False)
    figure = Figure((1.5 + 2.2 * len(targets), 0.8 + 1.9 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(targets), squeeze=False)
    for column, (target, group) in zip(grid.T, targets, strict=True):
        column[0].set_title(TARGETS[target])
        for axes, row in zip(column, rows, strict=True):
            _panel(axes, group, row)
    for axes, row in zip(grid[:, 0], rows, strict=True):
        axes.set_ylabel(row.title)
    handles = [
        Line2D([], [], color=COLORS[sampler], marker="o", linestyle="", label=SAMPLERS[sampler])
        for sampler in cells["sampler"].unique()
    ]
    if any(row.column in MEASURES for row in rows):
        handles.append(Line2D([], [], color="black", label="the paper's mean"))
    title = "Per sampling gradient. Within a sampler, Δ and then N rise to the right."
    several = cells.groupby(["stopping_fraction", "particles"]).ngroups > 2
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=min(len(handles), 2 * len(targets)),
        title=title if several else "Per sampling gradient",
        frameon=False,
    )
    return figure


def draw(cells: pd.DataFrame) -> dict[str, Figure]:
    """Give the figures by name."""
    gradients = cells["evaluations_sampling"]
    cells = cells.assign(
        ess_mean=cells["ess_of_means"].map(np.array) / gradients,
        ess_square=cells["ess_of_squares"].map(np.array) / gradients,
    )
    every = [Row("ess_mean", "ESS(θ) ×10⁴", 1e4), Row("ess_square", "ESS(θ²) ×10⁴", 1e4)]
    esjd, *least = (Row(name, *measure) for name, measure in MEASURES.items())
    main = cells[cells["sampler"].isin(["nuts", "ehmc"])]
    return {
        "ess": _figure(main, every),
        "min-ess": _figure(main, least),
        "esjd": _figure(main, [esjd]),
        "prhmc": _figure(cells, [*every, esjd]),
        "summary": _figure(cells, [esjd, *least]),
    }
