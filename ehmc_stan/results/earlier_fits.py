"""The draws of an earlier fit: a result or its file, a CmdStanPy fit, or Stan CSV files."""

import inspect
import os
import re
from collections.abc import Mapping
from glob import glob
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.results.csv_reader import read_stan_csv
from ehmc_stan.results.files import read_netcdf
from ehmc_stan.results.labels import SAMPLE_DIMS

Variables = dict[str, NDArray[Any]]


def read_fit(fit: Any, argument: str) -> Variables:
    """Give each variable as (chain, draw, ...). `argument` names the fit in messages."""
    if hasattr(fit, "stan_variables"):
        variables = _of_cmdstanpy(fit, argument)
    elif isinstance(fit, str | os.PathLike):
        variables = _of_path(fit, argument)
    elif (
        fit and isinstance(fit, list | tuple) and all(isinstance(f, str | os.PathLike) for f in fit)
    ):
        variables = read_stan_csv(fit)
    else:
        variables = _of_dataset(_posterior(fit, argument))
    if any(0 in array.shape[:2] for array in variables.values()):
        raise EhmcError(f"`{argument}` holds no draws.")
    return variables


def _posterior(fit: Any, argument: str) -> xr.Dataset:
    group = fit.get("posterior", fit) if isinstance(fit, Mapping) else None
    group = group.to_dataset() if isinstance(group, xr.DataTree) else group
    if not (isinstance(group, xr.Dataset) and set(SAMPLE_DIMS) <= set(group.dims)):
        raise EhmcError(
            f"`{argument}` must be a result with a posterior, its file, a CmdStanPy fit or Stan "
            f"CSV files. This {type(fit).__name__} has no draws by chain."
        )
    return group


def _of_dataset(posterior: xr.Dataset) -> Variables:
    # A variable that is called as a dimension is stored with an underscore.
    renamed = {f"{dim}_": dim for dim in SAMPLE_DIMS}
    variables = {
        str(name): array.variable.transpose(*SAMPLE_DIMS, ...).values
        for name, array in posterior.data_vars.items()
        if set(SAMPLE_DIMS) <= set(array.dims)
    }
    return variables | {old: variables[new] for new, old in renamed.items() if new in variables}


def _of_cmdstanpy(fit: Any, argument: str) -> Variables:
    # CmdStanPy 1.3 gives the mean of an ADVI fit unless it is told otherwise.
    options = {"mean": False} if "mean" in inspect.signature(fit.stan_variables).parameters else {}
    try:
        variables = {n: np.asarray(values) for n, values in fit.stan_variables(**options).items()}
    except (OSError, ValueError, RuntimeError) as error:
        raise EhmcError(f"The CmdStanPy fit in `{argument}` cannot be read: {error}") from None
    if hasattr(fit, "optimized_params_np"):
        return {name: array[None, None] for name, array in variables.items()}
    chains = getattr(fit, "chains", 1)
    return {n: a.reshape(chains, len(a) // chains, *a.shape[1:]) for n, a in variables.items()}


def _of_path(given: str | os.PathLike[str], argument: str) -> Variables:
    path = Path(given).expanduser()
    if path.is_dir():
        files = [str(file) for file in path.glob("*.csv")]
    elif not path.exists() and "*" in str(path):
        files = glob(str(path))  # noqa: PTH207 (the pattern may be absolute)
    elif path.suffix.lower() == ".csv":
        return read_stan_csv([given])
    else:
        return _of_dataset(_posterior(read_netcdf(given), argument))
    if not files:
        raise EhmcError(f"`{argument}` is '{os.fspath(given)}', where there is no CSV file.")
    # Chain 10 comes after chain 9.
    files.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    return read_stan_csv(files)
