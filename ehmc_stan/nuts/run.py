"""Running NUTS with CmdStan if it is available, and otherwise with the embedded runtime."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ehmc_stan.core.cache_folder import cache_folder
from ehmc_stan.core.draws import Draws
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.messages import listed
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.scratch import scratch_folder, temporary_folders
from ehmc_stan.model.model import Model
from ehmc_stan.nuts import cmdstan, embedded, executables
from ehmc_stan.nuts.child_process import NutsError
from ehmc_stan.nuts.options import Options
from ehmc_stan.nuts.output import summarize

# Stan's default for `max_treedepth`.
STANS_DEPTH = 10


def run_nuts(
    model: Model, given: Any, options: Options, reporter: Reporter, messages: list[str]
) -> tuple[Draws, dict[str, Any]] | None:
    """Give NUTS's draws and the attributes of its `sample_stats`, or None if it fails.

    Warnings, including the reason for a failure, are appended to `messages`. `given` is the model
    as the user passed it.
    """
    try:
        executable = _executable(model, given, options, reporter, messages)
        with scratch_folder(_without_comma() if executable else None) as scratch:
            if executable:
                output = cmdstan.run(model, options, executable, scratch, reporter)
            else:
                output = embedded.run(model, options, scratch, reporter)
    except (NutsError, EhmcError, OSError, ValueError, MemoryError) as error:
        reason = "There is not enough memory." if isinstance(error, MemoryError) else error
        messages.append(f"The NUTS run failed, so the result holds the eHMC run alone. {reason}")
        return None
    if not executable and (
        ignored := [n for n in options.extra if n not in embedded.SUPPORTED_ARGUMENTS]
    ):
        messages.append(
            f"NUTS ran in the embedded runtime, where these have no effect: {listed(ignored)}. "
            "They need CmdStan."
        )
    draws, costs = summarize(output, options.warmup, options.run.thin, options.threads)
    return draws, costs | {
        "backend": output.backend,
        "seed": options.run.seed,
        "thin": options.run.thin,
        "iter_warmup": options.warmup,
        "max_treedepth": options.extra.get("max_treedepth", STANS_DEPTH),
        "threads": options.threads,
    }


def _without_comma() -> Path:
    """Give a folder for CmdStan's files. It takes a path with a comma for a list of paths."""
    for folder in (*temporary_folders(), cache_folder("cmdstan").resolve()):
        if "," not in str(folder):
            return folder
    raise NutsError("CmdStan needs a folder without a comma in its path. Set $TMPDIR to one.")


def _executable(
    model: Model, given: Any, options: Options, reporter: Reporter, messages: list[str]
) -> Path | None:
    ready, threads = executables.executable_of(given), options.run.threads_per_chain
    # The user's own executable seldom has threads, so another is built where that can be done.
    if options.exe_file or (ready and threads == 1):
        return options.exe_file or ready
    if model.recipe.source is None or (installation := executables.installation()) is None:
        return ready
    try:
        return executables.build(
            replace(model.recipe, threads=threads), installation, reporter.note
        )
    except NutsError as error:
        messages.append(
            f"The CmdStan in '{installation}' could not build the program, so NUTS falls to the "
            f"embedded runtime. {error}"
        )
        return None
