"""Running NUTS with CmdStan if it is available, and otherwise with the embedded runtime."""

import tempfile
from pathlib import Path
from typing import Any

from ehmc_stan.core.draws import Draws
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.messages import listed
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.model.model import Model
from ehmc_stan.nuts import cmdstan, embedded, executables
from ehmc_stan.nuts.child_process import NutsError
from ehmc_stan.nuts.options import Options
from ehmc_stan.nuts.output import summarize


def run_nuts(
    model: Model, given: Any, options: Options, reporter: Reporter, doubts: list[str]
) -> tuple[Draws, dict[str, Any]] | None:
    """Give NUTS's draws and the attributes of its `sample_stats`, or None if it fails.

    Warnings, including the reason for a failure, are appended to `doubts`. `given` is the model as
    the user passed it.
    """
    try:
        executable = _executable(model, given, options, reporter, doubts)
        with tempfile.TemporaryDirectory(prefix="ehmc_stan-nuts-") as scratch:
            if executable:
                output = cmdstan.run(model, options, executable, Path(scratch), reporter)
            else:
                output = embedded.run(model, options, Path(scratch), reporter)
    except (NutsError, EhmcError, OSError, ValueError, MemoryError) as error:
        doubts.append(f"The NUTS run failed, so the result holds the eHMC run alone. {error}")
        return None
    if not executable and (
        ignored := [n for n in options.extra if n not in embedded.SUPPORTED_ARGUMENTS]
    ):
        doubts.append(
            f"NUTS ran in the embedded runtime, where these have no effect: {listed(ignored)}. "
            "They need CmdStan."
        )
    draws, costs = summarize(output, options.warmup, options.run.thin, options.threads)
    return draws, costs | {
        "backend": output.backend,
        "seed": options.run.seed,
        "thin": options.run.thin,
        "iter_warmup": options.warmup,
        "threads": options.threads,
    }


def _executable(
    model: Model, given: Any, options: Options, reporter: Reporter, doubts: list[str]
) -> Path | None:
    if ready := options.exe_file or executables.executable_of(given):
        return ready
    if model.recipe.source is None or (installation := executables.installation()) is None:
        return None
    try:
        return executables.build(model.recipe, installation, reporter.note)
    except NutsError as error:
        doubts.append(
            f"The CmdStan in '{installation}' could not build the program, so NUTS falls to the "
            f"embedded runtime. {error}"
        )
        return None
