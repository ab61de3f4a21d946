"""Two figures: the comparison with NUTS, and what calibration learned."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.errors import EhmcError, explained_errors
from ehmc_stan.core.kernel import INTEGRATOR_NAMES, Kernel
from ehmc_stan.core.particles import Round
from ehmc_stan.diagnostics.agreement import Agreement
from ehmc_stan.results.efficiency import agreement
from ehmc_stan.results.runs import TITLES, Columns, runs_of
from ehmc_stan.storage.calibration import Calibration

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072B2", "#E69F00", "#009E73")
ALARM_COLOR = "#D55E00"
WIDTH = 10  # inches: the text stays legible on a page or in a README
# The most rows, panels and letters that stay readable at that width.
NAMED_ROWS, MARGINALS_A_ROW, NAME_LENGTH = 20, 4, 26
MARGINALS = 2 * MARGINALS_A_ROW
# A default run of 4,000 draws then has about a hundred in each bin of a histogram.
BINS = 36
# The mass cut from each end of a marginal, so that one far draw does not flatten the rest.
TRIM = 0.005
# Names come from users, so a dollar sign or an underscore in one is not TeX.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


@explained_errors()
def plot_comparison(idata: Any, var_names: Sequence[str] | str | None = None) -> "Figure":
    """Draw each parameter's efficiency under both samplers, and overlay their marginals.

    The upper panels show ESS per 1,000 evaluations and per second, with calibration and warm-up
    charged. Past 20 scalars, each sampler has a curve from its worst, which is named, to its best.
    The lower panels show up to 8 marginals: those on which the samplers disagree, and then those
    with the least ESS.

    Args:
        idata: A result of `sample`, or its file. Without a NUTS run, eHMC is drawn alone.
        var_names: The name of a variable of the posterior, or a list of them. The default is the
            `parameters` block.

    Returns:
        A matplotlib `Figure`.

    Raises:
        EhmcError: If `idata` is not a result of `sample`, a name is unknown, or no variable varies.
    """
    runs = runs_of(idata)
    selected = [run.parameters if var_names is None else run.select(var_names) for run in runs]
    ess = np.array([np.minimum(*columns.diagnostics[:2]) for columns in selected])
    usable = np.flatnonzero(~np.isnan(ess).all(axis=0))
    if not len(usable):
        raise EhmcError("There is nothing to plot: no variable has enough finite draws that vary.")
    found = agreement(*selected) if len(runs) == 2 else None
    shown = _telling(usable, ess, found)
    names = [_short(name) for name in selected[0].names]
    titles = [TITLES[run.sampler] for run in runs]

    rows = -(-len(shown) // MARGINALS_A_ROW)
    figure, top, bottom = _figure(1 + min(1, len(usable) / NAMED_ROWS), rows)
    top.suptitle("Effective draws (lesser of bulk and tail), with calibration and warm-up charged")
    costs = {
        "per 1,000 evaluations": [run.cost.evaluations / 1000 for run in runs],
        "per second": [run.cost.seconds for run in runs],
    }
    panels = top.subplots(1, 2, sharey=len(usable) <= NAMED_ROWS)
    for axes, (unit, cost) in zip(panels, costs.items(), strict=True):
        rates = ess[:, usable] / np.array([amount or np.nan for amount in cost])[:, None]
        draw = _named_rates if len(usable) <= NAMED_ROWS else _ranked_rates
        draw(axes, dict(zip(titles, rates, strict=True)), [names[c] for c in usable], f"ESS {unit}")
    top.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)

    some = f": the {len(shown)} of {len(usable):,} that differ or mix worst"
    bottom.suptitle("Marginals" + (some if len(shown) < len(usable) else ""))
    for place, column in enumerate(shown, start=1):
        axes = bottom.add_subplot(rows, min(len(shown), MARGINALS_A_ROW), place)
        _marginal(axes, selected, column)
        title = axes.set_title(names[column], size="medium", **_PLAIN)
        if found is not None and found.differs[column]:
            title.set(text=f"{names[column]} (differs)", color=ALARM_COLOR)
    return _finished(figure)


@explained_errors()
def plot_calibration(source: Any) -> "Figure":
    """Draw what calibration learned, and how it reached its particles.

    The upper panels show the distribution of the step size ε and the number of steps L, jointly and
    apart. The lower ones show each round's ESS, and the power β that tempered its weights.

    Args:
        source: A result of `sample`, a `Calibration`, or the file of either.

    Returns:
        A matplotlib `Figure`.

    Raises:
        EhmcError: If `source` holds no calibration, or the program has no parameters.
    """
    calibration = Calibration.load(source)
    kernel = calibration.kernel
    if not calibration.particles.positions.size:
        raise EhmcError("There is no calibration to plot: the program has no parameters.")
    figure, top, bottom = _figure(1, 1)
    top.suptitle("The learned step size ε and path length L")
    panels = top.subplot_mosaic([["joint", "steps", "lengths"]])
    _table(panels["joint"], kernel)
    _weights(panels["steps"], kernel.step_sizes, kernel.weights, "step size ε")
    _weights(panels["lengths"], kernel.lengths, kernel.weights, "steps L")
    bottom.suptitle("The path to the particles")
    tempering, sizes = bottom.subplots(1, 2)
    _history(tempering, sizes, calibration.history)
    return _finished(figure)


def _figure(*heights: float) -> tuple["Figure", "SubFigure", "SubFigure"]:
    """Open a figure with an upper and a lower part, whose heights are in widths of a marginal."""
    from matplotlib import pyplot

    size = WIDTH, sum(heights) * WIDTH / MARGINALS_A_ROW
    figure = pyplot.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=heights)
    return figure, figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])


def _finished(figure: "Figure") -> "Figure":
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    vars(figure)["_repr_mimebundle_"] = partial(_show_once, figure)
    return figure


def _show_once(figure: "Figure", **_: Any) -> None:
    """IPython calls this as it displays a figure. pyplot must then not show it again."""
    from matplotlib import pyplot

    if "inline" in pyplot.get_backend():
        pyplot.close(figure)


def _logarithmic(axes: "Axes", name: str, values: Floats | Integers) -> None:
    """Give an axis a log scale with plain numbers, however few decades the values span."""
    from matplotlib.ticker import LogFormatter

    class Plain(LogFormatter):
        """Labels the ticks that matplotlib would, but past a decade only those of 1 and 2."""

        def __call__(self, x: float, pos: int | None = None) -> str:
            is_crowded = np.ptp(np.log10(axis.get_view_interval())) > 1 and f"{x:e}"[0] not in "12"
            return "" if is_crowded else super().__call__(x, pos) and f"{x:,g}"

    if (values > 0).any():
        axes.set(**{f"{name}scale": "log"})
        axis = getattr(axes, f"{name}axis")
        axis.set_major_formatter(Plain())
        axis.set_minor_formatter(Plain())


def _short(name: str) -> str:
    name, half = "".join(c if c.isprintable() else " " for c in name), NAME_LENGTH // 2
    return name if len(name) <= NAME_LENGTH else f"{name[:half]}…{name[1 - half :]}"


def _telling(usable: Integers, ess: Floats, found: Agreement | None) -> Integers:
    """Choose the scalars that disagree most, then those of least ESS, in the program's order."""
    alarm = np.zeros(ess.shape[1]) if found is None else np.where(found.differs, found.errors, 0)
    order = np.lexsort((np.fmin.reduce(ess)[usable], -alarm[usable]))
    return np.sort(usable[order[:MARGINALS]])


def _named_rates(axes: "Axes", rates: dict[str, Floats], names: list[str], label: str) -> None:
    places, table = np.arange(len(names)), np.array(list(rates.values()))
    axes.hlines(places, table.min(axis=0), table.max(axis=0), color="0.8", zorder=1)
    for (title, values), color, marker in zip(rates.items(), COLORS, "os", strict=False):
        axes.plot(values, places, marker, color=color, label=title)
    axes.set_yticks(places, names, **_PLAIN)
    axes.set(xlabel=label, ylim=(len(names) - 0.5, -0.5))
    _logarithmic(axes, "x", table)


def _ranked_rates(axes: "Axes", rates: dict[str, Floats], names: list[str], label: str) -> None:
    ranks = np.arange(1, len(names) + 1)
    worst = []
    for (title, values), color in zip(rates.items(), COLORS, strict=False):
        order = np.argsort(values)
        axes.plot(ranks, values[order], "o-", markevery=[0], color=color, label=title)
        worst.append(f"{names[order[0]]} ({title})")
    axes.set_title(f"worst: {', '.join(worst)}", size="small", **_PLAIN)
    axes.set(xlabel="parameters, from each sampler's worst to its best", ylabel=label)
    _logarithmic(axes, "y", np.array(list(rates.values())))


def _marginal(axes: "Axes", selected: list[Columns], column: int) -> None:
    runs = [draws[np.isfinite(draws)] for draws in (c.column(column) for c in selected)]
    ends = [np.quantile(draws, (TRIM, 1 - TRIM), method="nearest") for draws in runs if draws.size]
    low, high = np.min(ends), np.max(ends)
    if all(draws.dtype.kind == "i" for draws in runs):
        width = (high - low) // BINS + 1
        edges = np.arange(low - 0.5, high + width, width)
    else:
        edges = np.histogram_bin_edges([low, high], BINS)
    for draws, color in zip(runs, COLORS, strict=False):
        shares = np.histogram(draws, edges)[0] / max(1, draws.size)
        axes.stairs(shares, edges, color=color)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def _table(axes: "Axes", kernel: Kernel) -> None:
    from matplotlib import rcParams

    # A point's area shows its probability.
    areas = rcParams["lines.markersize"] ** 2 * kernel.weights / kernel.weights.max()
    for integrator in np.unique(kernel.integrators):
        rows = kernel.integrators == integrator
        label = f"{INTEGRATOR_NAMES[integrator]} ({kernel.weights[rows].sum():.0%})"
        points = kernel.step_sizes[rows], kernel.lengths[rows], areas[rows]
        axes.scatter(*points, facecolors="none", edgecolors=COLORS[integrator], label=label)
    axes.set(xlabel="step size ε", ylabel="steps L")
    axes.legend(fontsize="small")
    _logarithmic(axes, "x", kernel.step_sizes)
    _logarithmic(axes, "y", kernel.lengths)


def _weights(axes: "Axes", values: Floats | Integers, weights: Floats, label: str) -> None:
    distinct, rows = np.unique(values, return_inverse=True)
    if len(distinct) <= BINS:
        axes.vlines(distinct, 0, np.bincount(rows, weights), color=COLORS[0])
    else:
        edges = np.geomspace(distinct[0], distinct[-1], BINS)
        if values.dtype.kind == "i":
            edges = np.append(np.unique(edges.round()) - 0.5, distinct[-1] + 0.5)
        axes.stairs(*np.histogram(values, edges, weights=weights), color=COLORS[0], fill=True)
    axes.set(xlabel=label, ylabel="probability", ylim=(0, None))
    _logarithmic(axes, "x", values)


def _history(tempering: "Axes", sizes: "Axes", history: Sequence[Round]) -> None:
    if not history:
        for axes in (tempering, sizes):
            axes.set_axis_off()
        tempering.text(1, 0.5, "No rounds were needed.", ha="center")
        return
    kinds, beta, ess, points, _ = map(np.array, zip(*history, strict=True))
    rounds = np.arange(1, len(history) + 1)
    sizes.plot(rounds, points, "_:", color="0.4", label="points in the round")
    for axes, values in ((tempering, beta), (sizes, ess)):
        axes.plot(rounds, values, color="0.8", zorder=1)
        for kind, color in zip(("importance", "move"), COLORS, strict=False):
            if (chosen := kinds == kind).any():
                axes.plot(rounds[chosen], values[chosen], "o", color=color, label=f"{kind} round")
        axes.set(xlabel="round", xlim=(0.5, len(history) + 0.5))
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    tempering.set(ylabel="tempering β", ylim=(0, None))
    sizes.set_ylabel("ESS")
    sizes.legend(fontsize="small")
    _logarithmic(sizes, "y", np.concatenate([ess, points]))
