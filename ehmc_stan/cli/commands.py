"""The commands and their options. What they save and print is in `cli.output`."""

from typing import Any

import click

import ehmc_stan
from ehmc_stan.cli import output as out
from ehmc_stan.cli import tables
from ehmc_stan.cli.options import (
    DATA,
    FIT,
    INITS,
    LOG_PRIOR,
    OF_A_MODEL,
    OF_CALIBRATION,
    OF_LOADING,
    PROGRESS,
    RESULT,
    ROWS,
    inputs_of,
    options,
    take_data,
    take_fit,
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(ehmc_stan.__version__, prog_name="ehmc-stan")
def main() -> None:
    """Empirical Hamiltonian Monte Carlo for Stan models."""


@main.command(
    epilog="Example: ehmc-stan sample model.stan data.json --output fit.nc --compare-nuts"
)
@RESULT
@options(*OF_A_MODEL, DATA, *OF_CALIBRATION)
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
@options(LOG_PRIOR, ROWS)
def sample(
    data_file: str | None,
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
    take_data(arguments, data_file)
    plots = {"plot_comparison": plot_comparison, "plot_calibration": plot_calibration}
    if exe_file is not None:
        arguments["compare_nuts"] = {"exe_file": exe_file}
    with out.plain_messages():
        out.check_paths(output, plots, [*inputs_of(arguments), exe_file, arguments["checkpoint"]])
        try:
            result = ehmc_stan.sample(**arguments)
        except ehmc_stan.SamplingInterrupted as stop:
            out.save_interrupted(stop, output)
            raise
        out.save_and_print(result, output, plots, lambda: out.describe_result(result, summary_rows))


@main.command(epilog="Example: ehmc-stan calibrate model.stan data.json --output tuned.nc")
@click.option("-o", "--output", metavar="FILE.nc", required=True, help="Save the calibration here.")
@options(*OF_A_MODEL, DATA, *OF_CALIBRATION)
def calibrate(
    data_file: str | None, output: str, plot_calibration: str | None, **arguments: Any
) -> None:
    """Tune a sampler and save it, for `sample --calibration`.

    MODEL is a .stan file or a built BridgeStan library.
    """
    take_data(arguments, data_file)
    plots = {"plot_calibration": plot_calibration}
    with out.plain_messages():
        out.check_paths(output, plots, inputs_of(arguments))
        calibration = ehmc_stan.calibrate(**arguments)
        out.save_and_print(
            calibration, output, plots, lambda: out.describe_calibration(calibration)
        )


@main.command(
    "generate-quantities",
    epilog="Example: ehmc-stan generate-quantities predict.stan new.json fit.nc -o new.nc",
)
@RESULT
@options(*OF_A_MODEL, FIT, LOG_PRIOR, ROWS)
def generate_quantities(
    output: str | None, fit: tuple[str, ...], summary_rows: int, **arguments: Any
) -> None:
    """Run a program's generated quantities on earlier draws, and print their summary.

    FIT is a saved result, or Stan CSV files or their folder.
    """
    earlier = take_fit(arguments, fit)
    with out.plain_messages():
        out.check_paths(output, {}, [*inputs_of(arguments), *fit])
        result = ehmc_stan.generate_quantities(previous_fit=earlier, **arguments)
        out.save_and_print(result, output, {}, lambda: out.describe_generated(result, summary_rows))


@main.command("log-evidence", epilog="Example: ehmc-stan log-evidence model.stan data.json fit.nc")
@options(*OF_A_MODEL, FIT)
@click.option(
    "--evaluations", type=int, metavar="N", help="Those to spend. Default: as many as the fit did."
)
def log_evidence(fit: tuple[str, ...], **arguments: Any) -> None:
    """Estimate the log marginal likelihood of a fit, and print it with its standard error.

    FIT is a saved result, or Stan CSV files or their folder.
    """
    earlier = take_fit(arguments, fit)
    with out.plain_messages():
        evidence = ehmc_stan.log_evidence(idata=earlier, **arguments)
        out.print_stdout(out.describe_evidence(evidence))


_OF_SCORES = (
    click.option("-o", "--output", metavar="FILE.csv", help="Save each observation's score."),
    *OF_A_MODEL,
    FIT,
    click.option(
        "--log-likelihood", metavar="NAME", help="The variable to score. Default: log_lik."
    ),
)


def _score(name: str, output: str | None, fit: tuple[str, ...], arguments: dict[str, Any]) -> None:
    earlier = take_fit(arguments, fit)
    with out.plain_messages():
        out.check_paths(output, {}, [*inputs_of(arguments), *fit])
        if "folds" in arguments:
            arguments["folds"] = tables.read_folds(arguments["folds"])
        scores = tables.Scores(getattr(ehmc_stan, name)(previous_fit=earlier, **arguments))
        out.save_and_print(scores, output, {}, scores.describe)


@main.command(epilog="Example: ehmc-stan loo model.stan data.json fit.nc")
@options(*_OF_SCORES)
def loo(output: str | None, fit: tuple[str, ...], **arguments: Any) -> None:
    """Score a fit by leave-one-out cross-validation, with refits where they are needed.

    FIT is a saved result, or Stan CSV files or their folder.
    """
    _score("loo", output, fit, arguments)


@main.command(
    "cross-validate",
    epilog="Example: ehmc-stan cross-validate model.stan data.json fit.nc --folds site",
)
@options(*_OF_SCORES)
@click.option(
    "--folds",
    metavar="N|NAME|FILE",
    required=True,
    help="A number of random folds, the data's variable of labels, or a file with one a line.",
)
def cross_validate(output: str | None, fit: tuple[str, ...], **arguments: Any) -> None:
    """Score a fit on folds of its observations that are left out in turn.

    FIT is a saved result, or Stan CSV files or their folder.
    """
    _score("cross_validate", output, fit, arguments)


@main.command(epilog="Example: ehmc-stan optimize model.stan data.json --output best.json")
@click.option("-o", "--output", metavar="FILE.json", help="Save the values, as for --inits.")
@options(*OF_A_MODEL, DATA, INITS, ROWS)
@click.option("--jacobian", is_flag=True, help="Find the mode on the unconstrained scale.")
@click.option("--starts", type=int, metavar="N", help="The number of starts. Default: 8 to 48.")
@click.option("--iter", type=int, metavar="N", help="The most iterations from each start.")
def optimize(
    data_file: str | None, output: str | None, summary_rows: int, **arguments: Any
) -> None:
    """Find the mode of a program's density, and print the values there."""
    take_data(arguments, data_file)
    with out.plain_messages():
        out.check_paths(output, {}, inputs_of(arguments))
        best = tables.Values(ehmc_stan.optimize(**arguments))
        out.save_and_print(best, output, {}, lambda: best.describe(summary_rows))


@main.command("laplace-sample", epilog="Example: ehmc-stan laplace-sample model.stan data.json")
@options(RESULT, *OF_A_MODEL, DATA, INITS, LOG_PRIOR, ROWS)
@click.option("--draws", type=int, default=1000, metavar="N", help="Their number. Default: 1000.")
@click.option(
    "--jacobian/--no-jacobian", default=True, help="Include it in the mode's density (default)."
)
def laplace_sample(
    data_file: str | None, output: str | None, summary_rows: int, **arguments: Any
) -> None:
    """Draw from the Gaussian at the mode, and print the draws' summary."""
    take_data(arguments, data_file)
    with out.plain_messages():
        out.check_paths(output, {}, inputs_of(arguments))
        result = ehmc_stan.laplace_sample(**arguments)
        out.save_and_print(result, output, {}, lambda: out.describe_laplace(result, summary_rows))


@main.command(
    "log-density", epilog="Example: ehmc-stan log-density model.stan data.json --at point.json"
)
@options(*OF_LOADING, DATA)
@click.option(
    "--at", metavar="FILE", required=True, help="The parameters' values, as JSON or an R dump."
)
@click.option("--propto/--no-propto", default=True, help="Drop constants as Stan does (default).")
@click.option("--jacobian/--no-jacobian", default=True, help="Include the Jacobian (default).")
def log_density(
    data_file: str | None, at: str, propto: bool, jacobian: bool, **arguments: Any
) -> None:
    """Print the log density at a point, and its gradient on the unconstrained scale."""
    take_data(arguments, data_file)
    with out.plain_messages():
        model = ehmc_stan.Model(**arguments)
        value, gradient = model.log_density_gradient(at, propto=propto, jacobian=jacobian)
        slopes = zip(model.unconstrained_names, gradient.tolist(), strict=True)
        out.print_stdout(
            tables.aligned([("log density", value), *((f"d/d {n}", x) for n, x in slopes)])
        )


@main.command("write-stan-csv", epilog="Example: ehmc-stan write-stan-csv fit.nc csv")
@click.argument("result")
@click.argument("folder")
@PROGRESS
def write_stan_csv(result: str, folder: str, show_progress: bool) -> None:
    """Write a saved RESULT as Stan CSV files in FOLDER, and print their paths."""
    with out.plain_messages():
        paths = ehmc_stan.write_stan_csv(result, folder, show_progress=show_progress)
        out.print_stdout("\n".join(paths))
