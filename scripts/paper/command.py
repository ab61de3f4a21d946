"""The command line of scripts/reproduce-paper."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ehmc_stan import EhmcError
from paper import german, report, targets
from paper.cells import SCALES, Scale, Study, saved_cells
from paper.published import TARGETS

SHARE, COUNT = click.FloatRange(0, 1, min_open=True, max_open=True), click.IntRange(min=1)
# Shorter chains have no ESS, and a smaller N0 cannot be told from the rounds of other sizes.
LENGTH = click.IntRange(min=20)


def _run(name: str, scale: Scale, folder: Path, table: Path | None, threads: int | None) -> None:
    if name != "blp":
        target = getattr(targets, name)()
    else:
        try:
            target = targets.blp(german.load(table, folder))
        except EhmcError as error:
            click.echo(f"Skipping blp. {error}", err=True)
            return
    study = Study(name, target, scale, folder, threads, lambda text: click.echo(text, err=True))
    for seed in scale.seeds:
        study.run(seed)


@click.command(context_settings={"show_default": True})
@click.option("--scale", type=click.Choice(list(SCALES)), default="quick", help="full takes hours.")
@click.option("--output", type=click.Path(file_okay=False, path_type=Path), default="paper-results")
@click.option("--german", "table", type=click.Path(path_type=Path), help=f"Path of {german.NAME}.")
@click.option("--target", "names", type=click.Choice(list(TARGETS)), multiple=True)
@click.option("--seed", "seeds", type=click.IntRange(min=0), multiple=True)
@click.option("--acceptance", "acceptances", type=SHARE, multiple=True, help="p0.")
@click.option("--stopping-fraction", "stopping_fractions", type=SHARE, multiple=True, help="Δ/N0.")
@click.option("--particles", type=COUNT, multiple=True, help="N.")
@click.option("--training-particles", type=LENGTH, help="N0.")
@click.option("--chains", type=COUNT)
@click.option("--draws", type=LENGTH, help="Kept draws a chain.")
@click.option("--warmup", type=COUNT, help="NUTS's warm-up iterations.")
@click.option("--threads", type=COUNT, help="All cores if left out.")
@click.option("--report/--no-report", "reporting", default=True, help="Write tables and figures.")
@click.option("--run/--no-run", "running", default=True, help="Run the missing cells.")
def main(
    scale: str,
    output: Path,
    table: Path | None,
    names: tuple[str, ...],
    threads: int | None,
    reporting: bool,
    running: bool,
    **changes: Any,
) -> None:
    """Run the study of the eHMC paper, and print our figures beside the published ones.

    Options change the chosen scale. --target, --seed, --acceptance, --stopping-fraction and
    --particles can be repeated. Finished cells are kept in the output folder and never run again,
    and the report covers all that it holds. Without --german, the BLP target's data is downloaded.
    """
    chosen = replace(SCALES[scale], **{name: value for name, value in changes.items() if value})
    try:
        (output / "cells").mkdir(parents=True, exist_ok=True)
        for name in (names or TARGETS) if running else ():
            _run(name, chosen, output, table, threads)
        if reporting:
            click.echo(report.write(saved_cells(output), output))
    except (EhmcError, OSError) as error:
        raise click.ClickException(str(error)) from None
