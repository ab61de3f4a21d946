"""What the command line writes and prints. A step that fails does not stop those after it."""

import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import click

import ehmc_stan
from ehmc_stan.core.errors import EhmcError, EhmcWarning, SamplingInterrupted, explained_errors
from ehmc_stan.core.files import atomic_path, check_writable
from ehmc_stan.core.messages import printable

# The exit code that shells give for Ctrl-C: 128 + SIGINT.
INTERRUPTED = 130
# What matplotlib writes with nothing else installed.
PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

_FORMATS = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}", "mcse": "{:.2g}"}

# The name of a plotting function -> the file to save its figure in, or None
Plots = Mapping[str, str | None]


def _write_line(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream)
    stream.flush()


def _print_stderr(text: str) -> None:
    _write_line(text, sys.stderr)


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show warnings and errors without Python's file names and tracebacks."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", EhmcWarning)
        warnings.showwarning = lambda message, *_, **__: _print_stderr(f"Warning: {message}")
        try:
            with explained_errors():
                yield
        except EhmcError as error:
            _print_stderr(f"Error: {error}")
            sys.exit(click.ClickException.exit_code)
        except KeyboardInterrupt:
            _print_stderr("Interrupted.")
            sys.exit(INTERRUPTED)


def check_paths(output: str | None, plots: Plots, inputs: list[Any]) -> None:
    """Before sampling, refuse an output path that is unwritable or names another file in use."""
    taken = {os.path.realpath(path) for path in inputs if isinstance(path, str)}
    for path in (output, *plots.values()):
        if path is not None:
            check_writable(path)
            if os.path.realpath(path) in taken:
                raise EhmcError(f"Cannot write {path}: this command has another use for that file.")
            taken.add(os.path.realpath(path))
    for path in plots.values():
        if path is not None and Path(path).suffix.lower() not in PLOT_SUFFIXES:
            raise EhmcError(f"The name of the plot {path} must end in {', '.join(PLOT_SUFFIXES)}.")


def save_and_print(
    result: Any, output: str | None, plots: Plots, describe: Callable[[], str]
) -> None:
    """Save a result or a calibration, print it, and save its plots: the most valuable first."""
    steps: list[Callable[[], None]] = [partial(_save, result, output)] if output else []
    steps.append(lambda: print_stdout(describe()))
    steps += [partial(_plot, name, result, path) for name, path in plots.items() if path]
    errors = []
    for step in steps:
        try:
            with explained_errors():
                step()
        except EhmcError as error:
            errors.append(str(error))
    if errors:
        raise EhmcError("\n".join(errors))


def save_interrupted(stop: SamplingInterrupted, output: str | None) -> None:
    """Save the draws so far as `*.partial.nc`, since `output` may hold an older, complete run."""
    if output and stop.idata is not None:
        _save(stop.idata, str(Path(output).with_suffix(".partial.nc")))


def _save(result: Any, output: str) -> None:
    from ehmc_stan.results.files import save_result

    write = result.save if hasattr(type(result), "save") else partial(save_result, result)
    try:
        write(output)
    except EhmcError as error:
        raise EhmcError(f"{error} {_save_elsewhere(write, Path(output).suffix or '.nc')}") from None
    _print_stderr(f"Saved {output}")


def _save_elsewhere(write: Callable[[Path], None], suffix: str) -> str:
    """Try saving in folders that may be on another disk, and give a sentence on the outcome."""
    name = f"ehmc-stan-rescued-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}{suffix}"
    for find in (Path.cwd, Path.home, tempfile.gettempdir):
        with suppress(EhmcError, OSError, RuntimeError):
            write(path := Path(find()) / name)
            return f"Nothing is lost: it was saved as {path} instead."
    return "It could not be saved in the working, home or temporary folder either."


def print_stdout(text: str) -> None:
    try:
        _write_line(text, sys.stdout)
    except BrokenPipeError:
        # A reader such as `head` closed the pipe. Redirect, or the flush at exit would fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _plot(name: str, result: Any, path: str) -> None:
    import matplotlib
    from matplotlib import pyplot

    matplotlib.use("agg")
    figure = getattr(ehmc_stan, name)(result)
    try:
        with atomic_path(path) as draft:
            figure.savefig(draft, format=Path(path).suffix[1:])
    finally:
        pyplot.close(figure)
    _print_stderr(f"Saved {path}")


def _summary(result: Any, names: list[str], rows: int) -> list[str]:
    """Give the first rows of the summary of some variables, unless they have none."""
    from ehmc_stan.results.views import summary

    shown, count = [], 0
    for name in names:
        if count < rows:
            shown.append(name)
        count += result["posterior"][name][0, 0].size
    if not (shown and count):
        return []
    table = summary(result, shown).head(rows)
    formatters = {column: _FORMATS.get(column, "{:.4g}").format for column in table}
    left = count - len(table)
    more = f"\n... and {left:,} more rows (see --summary-rows)" if left else ""
    return [table.to_string(formatters=formatters) + more]


def _size(group: Any, seed: int) -> str:
    return (
        f"Chains: {group.sizes['chain']:,}. Draws a chain: {group.sizes['draw']:,}. "
        f"Seed: {seed}. Backend: {group.attrs['backend']}."
    )


def describe_result(result: Any, rows: int) -> str:
    """Give the run's size and seed, the first rows of its summary, and the efficiency table."""
    from ehmc_stan.results.compat import groups_of
    from ehmc_stan.results.efficiency import efficiency_report

    stats = result["sample_stats"]
    summary = _summary(result, list(map(str, groups_of(result).get("posterior", ()))), rows)
    return "\n\n".join([_size(stats, stats.attrs["seed"]), *summary, efficiency_report(result)])


def describe_generated(result: Any, rows: int) -> str:
    """Give the size and the seed, and the summary of all but the parameters."""
    from ehmc_stan.results.compat import groups_of

    posterior = groups_of(result)["posterior"]
    new = [str(name) for name in posterior if name not in posterior.attrs["parameters"].split()]
    size = _size(posterior, posterior.attrs["generated_quantities_seed"])
    return "\n\n".join([size, *_summary(result, new, rows)])


def describe_laplace(result: Any, rows: int) -> str:
    stats = result["sample_stats"]
    size = f"{_size(stats, stats.attrs['seed'])} Pareto k: {stats.attrs['pareto_k']:.2f}."
    return "\n\n".join([size, *_summary(result, list(result["posterior"].data_vars), rows)])


def describe_evidence(evidence: Any) -> str:
    return (
        f"log evidence    {evidence.value:.6f}\nstandard error  {evidence.standard_error:.2g}\n"
        f"evaluations     {evidence.evaluations:,}\nseed            {evidence.seed}"
    )


def describe_calibration(calibration: Any) -> str:
    """Give what a calibration cost and what it chose."""
    facts = {
        "seed": calibration.seed,
        "preset": calibration.preset,
        "evaluations": f"{calibration.evaluations:,}",
        "seconds": sum(calibration.seconds.values()),
        **calibration.choices,
    }
    width = max(map(len, facts))
    return "\n".join(
        f"{name:<{width}}  {value:{'.3g' if isinstance(value, float) else ''}}"
        for name, value in facts.items()
    )
