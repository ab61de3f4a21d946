"""`write_stan_csv`: a result in the files that Stan's other tools read."""

from os import PathLike
from typing import Any

from ehmc_stan.api.progress import open_reporter
from ehmc_stan.core import validation
from ehmc_stan.core.errors import EhmcError, explained_errors
from ehmc_stan.results.compat import groups_of
from ehmc_stan.results.csv_writer import write_csv
from ehmc_stan.results.files import read_netcdf
from ehmc_stan.results.labels import SAMPLE_DIMS


@explained_errors()
def write_stan_csv(
    idata: Any, folder: str | PathLike[str], *, show_progress: bool = True
) -> list[str]:
    """Write a result as Stan CSV files, which `cmdstanpy.from_csv` and `arviz.from_cmdstan` read.

    Every value is written exactly, in Stan's order. Variables that were moved to other groups, such
    as `log_lik`, are back under their names in the program. The header names the sampler.

    Args:
        idata: A result of `sample`, `generate_quantities` or `nuts_view`, or its file.
        folder: Where to write `model-1.csv` and so on, after the program's name, each with the
            `model-1_config.json` that CmdStanPy 2 needs. It is made if it does not exist.
        show_progress: Whether to show a progress bar.

    Returns:
        The paths of the CSV files, one for each chain.

    Raises:
        EhmcError: If `idata` is not such a result, or a file cannot be written. Older files of the
            same names then stay whole, and no partial one is left.

    Warns:
        EhmcWarning: If the folder holds other CSV files.
    """
    path = validation.path("folder", folder)
    groups = groups_of(read_netcdf(idata) if isinstance(idata, str | PathLike) else idata)
    if "posterior" not in groups or not all(groups["posterior"].sizes.get(d) for d in SAMPLE_DIMS):
        raise EhmcError("This result has no `posterior` with chains and draws.")
    with open_reporter(validation.flag("show_progress", show_progress)) as reporter:
        return write_csv(groups, path, reporter)
