"""NUTS from a CmdStan executable, through CmdStanPy.

The CSV files are read here, a line at a time. CmdStan is made to write every iteration, so that all
leapfrog steps can be counted, and CmdStanPy's `fit.draws` would load every warm-up and thinned-out
draw into memory.
"""

import re
import shutil
import sys
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.draws import SAMPLER_COLUMNS
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.request import Request
from ehmc_stan.model.inits import inits_as_json
from ehmc_stan.model.model import Model
from ehmc_stan.nuts import child_process, cmdstanpy_calls
from ehmc_stan.nuts.child_process import NutsError
from ehmc_stan.nuts.options import Options
from ehmc_stan.nuts.output import NutsOutput

CMDSTAN = "cmdstan"
# CmdStan's default of 6 or 8 digits would round large integers, and narrow posteriors far from 0.
DIGITS = sys.float_info.dig

# CmdStanPy refuses the first set without adaptation, and the second for a model with no parameters.
_ADAPTATION_ARGUMENTS = (
    "adapt_delta",
    "adapt_init_phase",
    "adapt_metric_window",
    "adapt_step_size",
)
_HMC_ARGUMENTS = (
    "max_treedepth",
    "metric",
    "inv_metric",
    "step_size",
    "inits",
    *_ADAPTATION_ARGUMENTS,
)
_FOOTER = re.compile(r"([\d.e+-]+) seconds \((Warm-up|Sampling)\)")
_WORD = re.compile(r"\w+")


def run(
    model: Model, options: Options, executable: Path, scratch: Path, reporter: Reporter
) -> NutsOutput:
    """Run the chains, saving warm-up and thinning afterwards, to see every iteration's cost."""
    schedule, output = options.run.schedule, scratch / "output"
    output.mkdir()
    reporter.stage("NUTS", options.iterations)
    rows = _RowCounter(output)
    try:
        files = child_process.call(
            scratch,
            cmdstanpy_calls.sample,
            str(executable.resolve()),
            _arguments(model, options, scratch) | {"output_dir": str(output)},
            watch=lambda: reporter.update(rows.count()),
            show_output=options.extra.get("show_console", False),
        )
    finally:
        if "output_dir" in options.extra:
            shutil.copytree(output, options.extra["output_dir"], dirs_exist_ok=True)
    result = NutsOutput(
        np.empty((schedule.chains, schedule.draws, model.layout.width)),
        np.zeros((schedule.chains, options.iterations // schedule.chains, len(SAMPLER_COLUMNS))),
        np.zeros((schedule.chains, 2)),
        CMDSTAN,
    )
    for file, *chain in zip(files, *result[:3], strict=True):
        _read_chain(Path(file), model, options, *chain)
    return result


def _arguments(model: Model, options: Options, scratch: Path) -> dict[str, Any]:
    """Give the arguments of `CmdStanModel.sample`.

    Data and inits are passed as files written here, so that NUTS gets the same values as eHMC,
    whatever form the user gave them in.
    """
    run, data = options.run, scratch / "data.json"
    data.write_text(model.recipe.data, encoding="utf-8")
    arguments: dict[str, Any] = {
        "sig_figs": DIGITS,
        **options.extra,
        "data": str(data),
        "chains": run.chains,
        "parallel_chains": options.threads,
        "threads_per_chain": run.threads_per_chain,
        "iter_warmup": options.warmup,
        "iter_sampling": run.iter_sampling,
        "seed": run.seed,
        "inits": _inits(model, run, scratch),
        "adapt_delta": run.adapt_delta,
        "metric": run.metric,
        "save_warmup": options.warmup > 0,
        "force_one_process_per_chain": True,
        "show_progress": False,
    }
    if "inv_metric" in arguments:
        metrics = arguments["inv_metric"]
        arguments["inv_metric"] = metrics[0] if (metrics == metrics[0]).all() else list(metrics)
    refused: tuple[str, ...] = () if arguments.get("adapt_engaged", True) else _ADAPTATION_ARGUMENTS
    if not model.dimension:
        arguments |= {"fixed_param": True, "adapt_engaged": False}
        refused = _HMC_ARGUMENTS
    return {name: value for name, value in arguments.items() if name not in refused}


def _inits(model: Model, run: Request, scratch: Path) -> float | str | list[str] | None:
    """Give one file where one will do: CmdStanPy takes a list only with consecutive chain IDs."""
    if run.inits is None or isinstance(run.inits, Real):
        return None if run.inits is None else float(run.inits)
    texts = inits_as_json(model, run.inits, np.random.default_rng(run.seed))[: run.chains]
    files = [scratch / f"inits-{number}.json" for number in range(len(texts))]
    for file, text in zip(files, texts, strict=True):
        file.write_text(text, encoding="utf-8")
    if len(set(texts)) == 1:
        return str(files[0])
    return [str(files[chain % len(files)]) for chain in range(run.chains)]


class _RowCounter:
    """A progress counter of the rows in a folder's growing CSV files. It reads each byte once."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._rows = folder, 0
        self._offsets: dict[Path, int] = {}

    def count(self) -> int:
        for path in self._folder.glob("*.csv"):
            if "diagnostic" not in path.name and "profile" not in path.name:
                with path.open("rb") as file:
                    file.seek(self._offsets.get(path, 0))
                    self._rows += sum(line.endswith(b"\n") and line[:1] != b"#" for line in file)
                    self._offsets[path] = file.tell()
        return self._rows


def _read_chain(
    path: Path, model: Model, options: Options, values: Floats, statistics: Floats, seconds: Floats
) -> None:
    """Fill `values`, `statistics` and `seconds` from one chain's CSV file."""
    sampler_columns: list[int] = []
    iteration = 0
    with path.open(encoding="utf-8", errors="replace") as file:
        for line in file:
            if line.startswith("#"):
                if footer := _FOOTER.search(line):
                    seconds[int(footer[2] == "Sampling")] = float(footer[1])
            elif not sampler_columns:
                sampler_columns = _read_header(line, model)
            elif line.strip():
                *own, rest = (line.rstrip() + ",").split(",", len(sampler_columns))
                statistics[iteration, sampler_columns] = [float(text) for text in own]
                draw, skipped = divmod(iteration - options.warmup, options.run.thin)
                if draw >= 0 and not skipped:
                    values[draw] = rest.split(",")[: values.shape[1]]
                iteration += 1
    if iteration != len(statistics):
        raise NutsError(f"CmdStan wrote {iteration:,} of a chain's {len(statistics):,} iterations.")


def _read_header(line: str, model: Model) -> list[int]:
    """Check that the columns are this program's, and find each sampler column in `SAMPLER_COLUMNS`.

    Extra columns at the end are allowed: the embedded backend may have dropped the generated
    quantities.
    """
    names = line.strip().split(",")
    own = [
        list(SAMPLER_COLUMNS).index(name)
        for name in names[: len(SAMPLER_COLUMNS)]
        if name in SAMPLER_COLUMNS
    ]
    theirs = iter(names[len(own) :])
    for name in model.layout.column_names:
        other = next(theirs, "nothing")
        if _WORD.findall(name) != _WORD.findall(other):
            raise NutsError(
                f"The executable was built from another program: it has {other} in place of {name}."
            )
    return own
