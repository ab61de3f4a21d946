"""All calls that compile or sample with CmdStanPy (1.3 or 2.x). They run in a child process."""

import inspect
from typing import Any

# One argument's names in CmdStanPy 1.3 and in 2.x.
_RENAMED = ("save_latent_dynamics", "save_diagnostics")


def compile_program(stan_file: str, cmdstan: str, is_threaded: bool) -> str:
    """Build an executable beside a program with this CmdStan, and give its path."""
    from cmdstanpy import CmdStanModel, set_cmdstan_path

    set_cmdstan_path(cmdstan)
    options = {"STAN_THREADS": True} if is_threaded else None
    return str(CmdStanModel(stan_file=stan_file, cpp_options=options).exe_file)


def sample(exe_file: str, arguments: dict[str, Any]) -> list[str]:
    """Run NUTS, and give the paths of the chains' CSV files."""
    from cmdstanpy import CmdStanModel

    # With `stan_file` as well, CmdStanPy would look for an installation of CmdStan.
    model = CmdStanModel(exe_file=exe_file)
    known = next(name for name in _RENAMED if name in inspect.signature(model.sample).parameters)
    named = {known if name in _RENAMED else name: value for name, value in arguments.items()}
    # These two name the output files, and CmdStan takes a name with a comma for a list of names.
    model._name = model.name.replace(",", "_")
    if "time_fmt" in named:
        named["time_fmt"] = named["time_fmt"].replace(",", "_")
    try:
        fit: Any = model.sample(**named)
    except RuntimeError as error:
        raise RuntimeError(str(error).partition("Command and output files")[0]) from None
    return list(getattr(fit, "csv_files", None) or fit.runset.csv_files)
