"""The command line of scripts/reproduce-paper."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click
from threadpoolctl import threadpool_limits

from ehmc_stan import EhmcError, EhmcWarning
from paper import german, report, targets
from paper.cells import Study, cell_table
from paper.experiments.leads import EXPERIMENTS, experiment_table, run_experiment
from paper.published import SAMPLERS, TARGETS
from paper.scales import SCALES

DOCS = Path(__file__).resolve().parents[2] / "docs"
SHARE, COUNT = click.FloatRange(0, 1, min_open=True, max_open=True), click.IntRange(min=1)
# Shorter chains have no ESS, and a smaller N0 cannot be told from the rounds of other sizes.
LENGTH = click.IntRange(min=20)

_say = partial(click.echo, err=True)


def _target(name: str, table: Path | None, folder: Path) -> targets.Target | None:
    if name != "blp":
        return getattr(targets, name)()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return targets.blp(german.load(table, folder))
    except EhmcError as error:
        _say(f"Skipping blp. {error}")
        return None


def _in_docs(name: str) -> Path:
    return DOCS / ("images" if name.endswith(".png") else "") / f"paper-{name}"


@click.command(context_settings={"show_default": True})
@click.option(
    "--scale", type=click.Choice(list(SCALES)), help="[default: quick, or docs with --docs]"
)
@click.option("--output", type=click.Path(file_okay=False, path_type=Path), default="paper-results")
@click.option("--docs", is_flag=True, help="Use the files in docs/, and not those in --output.")
@click.option("--german", "table", type=click.Path(path_type=Path), help=f"Path of {german.NAME}.")
@click.option("--target", "names", type=click.Choice(list(TARGETS)), multiple=True)
@click.option(
    "--experiment",
    "leads",
    type=click.Choice(list(EXPERIMENTS)),
    multiple=True,
    help="Run this in place of the grid.",
)
@click.option("--sampler", "samplers", type=click.Choice(list(SAMPLERS)), multiple=True)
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
@click.option("--run/--no-run", "running", default=True, help="Make the missing runs.")
def main(
    scale: str | None,
    output: Path,
    docs: bool,
    table: Path | None,
    names: tuple[str, ...],
    leads: tuple[str, ...],
    samplers: tuple[str, ...],
    threads: int | None,
    reporting: bool,
    running: bool,
    **changes: Any,
) -> None:
    """Run the study of the eHMC paper, and print our figures beside the published ones.

    The scales docs and full take hours. Options change the chosen scale. --target, --experiment,
    --sampler, --seed, --acceptance, --stopping-fraction and --particles can be repeated. Each
    finished run is added to a CSV file and never run again, and the report covers all that the
    files hold. Without --german, the BLP target's data is downloaded.
    """
    path_of = _in_docs if docs else output.joinpath
    changes = {name: value for name, value in changes.items() if value}
    scales = SCALES[scale or ("docs" if docs else "quick")]
    scales = {name: replace(each, **changes) for name, each in scales.items()}
    cells = cell_table(path_of("cells.csv"))
    experiments = experiment_table(path_of("experiments.csv"))
    try:
        cells.path.parent.mkdir(parents=True, exist_ok=True)
        # BLAS rounds differently on more threads, which would change the draws of a seed.
        with threadpool_limits(1), warnings.catch_warnings():
            # Divergences and errors are among the measures.
            warnings.simplefilter("ignore", EhmcWarning)
            for name in (names or ([] if leads else TARGETS)) if running else ():
                if target := _target(name, table, output):
                    study = Study(name, target, scales[name], cells, threads, _say)
                    for seed in scales[name].seeds:
                        study.run(seed, samplers or SAMPLERS)
            for name in leads if running else ():
                run_experiment(name, scales[EXPERIMENTS[name].target], experiments, threads, _say)
        if reporting:
            if not (cells.path.exists() or experiments.path.exists()):
                raise EhmcError(f"{cells.path.parent} holds no finished run.")
            click.echo(report.write(cells.read(), experiments.read(), path_of))
    except (EhmcError, OSError) as error:
        raise click.ClickException(str(error)) from None
