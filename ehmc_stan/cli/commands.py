"""The commands and their options. What they save and print is in `cli.output`."""

from collections.abc import Callable
from typing import Any

import click

import ehmc_stan
from ehmc_stan.cli import output as out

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


_PROGRESS = click.option(
    "--progress/--no-progress",
    "show_progress",
    default=True,
    help="Show bars, if standard error is a terminal (default).",
)
# The options of every command that runs a model, and the further ones of those that calibrate.
_OF_A_MODEL: tuple[Decorator, ...] = (
    click.argument("model"),
    click.option("-d", "--data", metavar="FILE", help="The data, as JSON or an R dump."),
    click.option("--seed", type=int, metavar="N", help="Fixes the result. Default: random."),
    click.option(
        "--parallel-chains",
        type=int,
        metavar="N",
        help="The most chains at once. Default: one a core.",
    ),
    click.option(
        "--backend",
        metavar="NAME",
        help="bridgestan compiles the program, embedded needs no compiler, and auto (default) "
        "compiles where BridgeStan is installed, or where the program needs it.",
    ),
    _PROGRESS,
    click.option("--show-console", is_flag=True, help="Show what the program prints."),
)
_OF_CALIBRATION: tuple[Decorator, ...] = (
    click.option(
        "--inits",
        metavar="FILE|RADIUS",
        multiple=True,
        callback=_inits,
        help="Where the search for a first proposal starts: JSON, an R dump, a saved result or "
        "Stan CSV. Repeat it for several files.",
    ),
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
_FIT = click.argument("fit", nargs=-1, required=True)
_SUMMARY_ROWS = click.option(
    "--summary-rows",
    type=click.IntRange(0),
    metavar="N",
    default=SUMMARY_ROWS,
    help=f"The most rows of the summary to print. Default: {SUMMARY_ROWS}.",
)


def _options(*decorators: Decorator) -> Decorator:
    def decorate_all(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorate in reversed(decorators):
            command = decorate(command)
        return command

    return decorate_all


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(ehmc_stan.__version__, prog_name="ehmc-stan")
def main() -> None:
    """Empirical Hamiltonian Monte Carlo for Stan models."""


@main.command(
    epilog="Example: ehmc-stan sample model.stan --data data.json --output fit.nc --compare-nuts"
)
@click.option("-o", "--output", metavar="FILE.nc", help="Save the result, for arviz.from_netcdf.")
@_options(*_OF_A_MODEL, *_OF_CALIBRATION)
@click.option("--chains", type=int, metavar="N", help="The number of chains. Default: 4.")
@click.option("--iter-sampling", type=int, metavar="N", help="Iterations a chain. Default: 1000.")
@click.option("--thin", type=int, metavar="N", help="Keep one iteration in N. Default: 1.")
@click.option(
    "--min-ess", type=float, metavar="N", help="Run on until every parameter has this ESS."
)
@click.option(
    "--checkpoint",
    metavar="FILE",
    help="Save progress here. After a kill, the same command goes on.",
)
@click.option(
    "--calibration", metavar="FILE", help="Reuse a saved calibration, or that of a saved result."
)
@click.option("--compare-nuts", is_flag=True, help="Run Stan's NUTS too, and compare the two.")
@click.option("--exe-file", metavar="FILE", help="Compare with this CmdStan executable of MODEL.")
@click.option("--iter-warmup", type=int, metavar="N", help="NUTS's warm-up. Default: 1000.")
@click.option("--max-treedepth", type=int, metavar="N", help="NUTS's deepest tree. Default: 10.")
@click.option(
    "--plot-comparison", metavar="FILE", help="Save the plot of efficiency and marginals."
)
@_SUMMARY_ROWS
def sample(
    output: str | None,
    plot_comparison: str | None,
    plot_calibration: str | None,
    exe_file: str | None,
    summary_rows: int,
    **arguments: Any,
) -> None:
    """Sample a posterior, and print its summary and the efficiency table.

    MODEL is a .stan file or a built BridgeStan library.
    """
    plots = {"plot_comparison": plot_comparison, "plot_calibration": plot_calibration}
    if exe_file is not None:
        arguments["compare_nuts"] = {"exe_file": exe_file}
    with out.plain_messages():
        out.check_paths(output, plots, [*_inputs(arguments), exe_file, arguments["checkpoint"]])
        try:
            result = ehmc_stan.sample(**arguments)
        except ehmc_stan.SamplingInterrupted as stop:
            out.save_interrupted(stop, output)
            raise
        out.save_and_print(result, output, plots, lambda: out.describe_result(result, summary_rows))


@main.command(epilog="Example: ehmc-stan calibrate model.stan --data data.json --output tuned.nc")
@click.option("-o", "--output", metavar="FILE.nc", required=True, help="Save the calibration here.")
@_options(*_OF_A_MODEL, *_OF_CALIBRATION)
def calibrate(output: str, plot_calibration: str | None, **arguments: Any) -> None:
    """Tune a sampler and save it, for `sample --calibration`.

    MODEL is a .stan file or a built BridgeStan library.
    """
    plots = {"plot_calibration": plot_calibration}
    with out.plain_messages():
        out.check_paths(output, plots, _inputs(arguments))
        calibration = ehmc_stan.calibrate(**arguments)
        out.save_and_print(
            calibration, output, plots, lambda: out.describe_calibration(calibration)
        )


@main.command(
    "generate-quantities",
    epilog="Example: ehmc-stan generate-quantities predict.stan fit.nc --data new.json -o new.nc",
)
@click.option("-o", "--output", metavar="FILE.nc", help="Save the result, for arviz.from_netcdf.")
@_options(*_OF_A_MODEL, _FIT, _SUMMARY_ROWS)
def generate_quantities(
    output: str | None, fit: tuple[str, ...], summary_rows: int, **arguments: Any
) -> None:
    """Run a program's generated quantities on earlier draws, and print their summary.

    FIT is a saved result, or Stan CSV files or their folder.
    """
    with out.plain_messages():
        out.check_paths(output, {}, [arguments["model"], arguments["data"], *fit])
        result = ehmc_stan.generate_quantities(previous_fit=_fit(fit), **arguments)
        out.save_and_print(result, output, {}, lambda: out.describe_generated(result, summary_rows))


@main.command(
    "log-evidence", epilog="Example: ehmc-stan log-evidence model.stan fit.nc --data data.json"
)
@_options(*_OF_A_MODEL, _FIT)
@click.option(
    "--evaluations", type=int, metavar="N", help="Those to spend. Default: as many as the fit did."
)
def log_evidence(fit: tuple[str, ...], **arguments: Any) -> None:
    """Estimate the log marginal likelihood of a fit, and print it with its standard error.

    FIT is a saved result, or Stan CSV files or their folder.
    """
    with out.plain_messages():
        evidence = ehmc_stan.log_evidence(idata=_fit(fit), **arguments)
        out.print_stdout(out.describe_evidence(evidence))


@main.command("write-stan-csv", epilog="Example: ehmc-stan write-stan-csv fit.nc csv")
@click.argument("result")
@click.argument("folder")
@_PROGRESS
def write_stan_csv(result: str, folder: str, show_progress: bool) -> None:
    """Write a saved RESULT as Stan CSV files in FOLDER, and print their paths."""
    with out.plain_messages():
        paths = ehmc_stan.write_stan_csv(result, folder, show_progress=show_progress)
        out.print_stdout("\n".join(paths))


def _fit(paths: tuple[str, ...]) -> str | list[str]:
    return paths[0] if len(paths) == 1 else list(paths)


def _inputs(arguments: dict[str, Any]) -> list[Any]:
    inits = arguments["inits"] if isinstance(arguments["inits"], list) else [arguments["inits"]]
    return [arguments["model"], arguments["data"], arguments.get("calibration"), *inits]
