"""The draws of an earlier fit: a result or its file, a CmdStanPy fit, or Stan CSV files."""

import inspect
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from glob import glob
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.files import TABLE_SUFFIXES
from ehmc_stan.results.compat import groups_of
from ehmc_stan.results.csv_columns import recorded_columns
from ehmc_stan.results.csv_reader import read_stan_csv
from ehmc_stan.results.files import read_netcdf
from ehmc_stan.results.labels import SAMPLE_DIMS

Variables = dict[str, NDArray[Any]]

_APPROXIMATIONS = ("optimize", "laplace", "variational", "pathfinder")


class EarlierFit(NamedTuple):
    """Each variable as (chain, draw, ...), the seed if it is known, and the groups of a result.

    `approximate` says that it is known to come from an optimizer or a variational method.
    `gaps` has the error for each variable of which a table lacks a value.
    """

    variables: Variables
    seed: int | None
    groups: Mapping[str, xr.Dataset]
    approximate: bool
    gaps: Mapping[str, str]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of chains, and of draws in each."""
        return next(iter(self.variables.values())).shape[:2]


def read_fit(fit: Any, argument: str) -> EarlierFit:
    """`argument` names the fit in messages."""
    groups: dict[str, xr.Dataset] = {}
    approximate, gaps, found_in = False, dict[str, str](), ""
    if isinstance(fit, str | os.PathLike):
        found_in = "" if Path(fit).expanduser().is_file() else os.fspath(fit)
        fit = _csv_files(fit, argument) or read_netcdf(fit)
    if hasattr(fit, "stan_variables"):
        variables, seed = _of_cmdstanpy(fit, argument), _seed_of_cmdstanpy(fit)
        approximate = not hasattr(getattr(fit, "previous_fit", fit), "chains")
    elif (
        isinstance(fit, list | tuple) and fit and all(isinstance(f, str | os.PathLike) for f in fit)
    ):
        variables, settings, gaps = read_stan_csv(fit, found_in)
        seed = settings.get("seed")
        approximate = settings.get("approximation", settings.get("method")) in _APPROXIMATIONS
    else:
        posterior = _posterior(fit, argument)
        with suppress(EhmcError):
            groups = groups_of(fit)
        variables = _of_dataset(posterior)
        attrs = groups.get("sample_stats", posterior).attrs
        seed, approximate = (
            attrs.get("model_seed", attrs.get("seed")),
            attrs.get("method") == "laplace",
        )
    if not variables or any(0 in array.shape[:2] for array in variables.values()):
        raise EhmcError(f"`{argument}` holds no draws.")
    known_seed = int(str(seed)) if str(seed).isdigit() else None
    return EarlierFit(variables, known_seed, groups, approximate, gaps)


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
    variables = {
        str(name): array.variable.transpose(*SAMPLE_DIMS, ...).values
        for name, array in posterior.data_vars.items()
        if set(SAMPLE_DIMS) <= set(array.dims)
    }
    # A variable that is called as a dimension is stored with underscores. But `draw_` is a valid
    # name in Stan too, so only the result's record can tell. Without one, it may be either.
    if record := recorded_columns(posterior):
        renamed = {name: stan for stan, group, name in record if group == "posterior"}
        return {renamed.get(name, name): array for name, array in variables.items()}
    for dim in SAMPLE_DIMS:
        if stored := [name for name in variables if name.rstrip("_") == dim]:
            variables[dim] = variables[max(stored, key=len)]
    return variables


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


def _seed_of_cmdstanpy(fit: Any) -> Any:
    with suppress(AttributeError, LookupError):  # CmdStanPy 2
        return fit.config.model_extra["random"]["seed"]
    with suppress(AttributeError, LookupError):
        return fit.metadata.cmdstan_config["seed"]
    return None


def _csv_files(given: str | os.PathLike[str], argument: str) -> list[str]:
    """List the CSV files that a file, a folder or a pattern stands for. Any other file has none."""
    path = Path(given).expanduser()
    if path.is_dir():
        files = [str(file) for file in path.glob("*.csv")]
    elif not path.exists() and "*" in str(path):
        files = glob(str(path))  # noqa: PTH207 (the pattern may be absolute)
    else:
        return [os.fspath(given)] if path.suffix.lower() in TABLE_SUFFIXES else []
    if not files:
        raise EhmcError(f"`{argument}` is '{os.fspath(given)}', where there is no CSV file.")
    return sorted(files, key=_natural_order)


def _natural_order(name: str) -> list[str | int]:
    """Give a key by which chain 10 comes after chain 9."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
