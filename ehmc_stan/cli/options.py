"""The options and arguments that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

# A summary of this many rows fits a screen or two.
SUMMARY_ROWS = 50

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _inits(_context: Any, _parameter: Any, values: tuple[str, ...]) -> Any:
    """Interpret the `--inits` values as None, a radius, one file or a list of files."""
    if len(values) != 1:
        return list(values) or None
    try:
        return float(values[0])
    except ValueError:
        return values[0]


PROGRESS = click.option(
    "--progress/--no-progress",
    "show_progress",
    default=True,
    help="Show bars, if standard error is a terminal (default).",
)
# The options of every command that runs a model, and the further ones of those that calibrate.
OF_LOADING: tuple[Decorator, ...] = (
    click.argument("model"),
    click.option("-d", "--data", metavar="FILE", help="The data, as JSON or an R dump."),
    click.option("--seed", type=int, metavar="N", help="Fixes the result. Default: random."),
    click.option(
        "--backend",
        metavar="NAME",
        help="bridgestan compiles the program, embedded needs no compiler, and auto (default) "
        "compiles where BridgeStan is installed, or where the program needs it.",
    ),
    PROGRESS,
    click.option("--show-console", is_flag=True, help="Show what the program prints."),
)
OF_A_MODEL = (
    *OF_LOADING,
    click.option(
        "--parallel-chains",
        type=int,
        metavar="N",
        help="The most chains at once. Default: one a core.",
    ),
)
INITS = click.option(
    "--inits",
    metavar="FILE|RADIUS",
    multiple=True,
    callback=_inits,
    help="Where the search starts: JSON, an R dump, a saved result or "
    "Stan CSV. Repeat it for several files.",
)
OF_CALIBRATION: tuple[Decorator, ...] = (
    INITS,
    click.option(
        "--preset",
        metavar="auto|paper",
        help="The best that we know (default), or the published algorithm.",
    ),
    click.option(
        "--metric",
        metavar="NAME",
        help="unit_e, diag_e, dense_e or low_rank. Default: the preset chooses.",
    ),
    click.option(
        "--threads-per-chain", type=int, metavar="N", help="Threads for reduce_sum. Default: 1."
    ),
    click.option("--adapt-delta", type=float, metavar="P", help="The acceptance rate to aim for."),
    click.option(
        "--plot-calibration", metavar="FILE", help="Save the calibration's plot (.png, .pdf, .svg)."
    ),
)
DATA = click.argument("data_file", metavar="[DATA]", required=False)
FIT = click.argument("fit", metavar="[DATA] FIT...", nargs=-1, required=True)
RESULT = click.option(
    "-o", "--output", metavar="FILE.nc", help="Save the result, for arviz.from_netcdf."
)
LOG_PRIOR = click.option(
    "--log-prior", metavar="NAME", multiple=True, help="A variable for the group of this name."
)
ROWS = click.option(
    "--summary-rows",
    type=click.IntRange(0),
    metavar="N",
    default=SUMMARY_ROWS,
    help=f"The most rows of the summary to print. Default: {SUMMARY_ROWS}.",
)


def options(*decorators: Decorator) -> Decorator:
    def decorate_all(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorate in reversed(decorators):
            command = decorate(command)
        return command

    return decorate_all


def take_data(arguments: dict[str, Any], data: str | None) -> None:
    """Accept the data after the program, as in Python, in place of `--data`."""
    if data is not None:
        if arguments["data"] is not None:
            raise click.UsageError(f"Both '{data}' and --data give the data. Leave one out.")
        arguments["data"] = data


def take_fit(arguments: dict[str, Any], paths: tuple[str, ...]) -> str | list[str]:
    """Give the fit. The first path is the data, unless it has the name of a fit's file."""
    suffix = Path(paths[0]).suffix.lower()
    if len(paths) == 1 and suffix in (".json", ".r"):
        raise click.UsageError(f"'{paths[0]}' is data. The fit must follow it.")
    if len(paths) > 1 and suffix not in (
        ".nc",
        ".csv",
        ".tsv",
        Path(paths[1]).suffix.lower() or None,
    ):
        take_data(arguments, paths[0])
        paths = paths[1:]
    return paths[0] if len(paths) == 1 else list(paths)


def inputs_of(arguments: dict[str, Any]) -> list[Any]:
    """List what may name a file that a command reads."""
    given = (arguments.get(name) for name in ("model", "data", "calibration", "inits", "folds"))
    return [path for each in given for path in (each if isinstance(each, list) else [each])]
