"""An earlier fit as `inits`."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ehmc_stan.core.files import TABLE_SUFFIXES
from ehmc_stan.model.inits import EarlierDraw

# This many draws become starts, or one for each chain if that is more. They are spread over the
# fit, so a mode with a tenth of its draws is likely to get one.
STARTS = 16


def _is_fit(given: Any) -> bool:
    if isinstance(given, str | os.PathLike):
        is_folder = os.path.isdir(given)  # noqa: PTH112 (never raises)
        return is_folder or Path(given).suffix.lower() in (".nc", *TABLE_SUFFIXES)
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(given, Mapping):
        if isinstance(given, xarray.Dataset):
            return {"chain", "draw"} <= set(given.dims)
        groups = (xarray.Dataset, xarray.DataTree)
        return isinstance(given, xarray.DataTree) or any(
            isinstance(given[name], groups) for name in given
        )
    return hasattr(given, "stan_variables")


def _starts(fit: Any, most: int) -> list[EarlierDraw]:
    from ehmc_stan.results.earlier_fits import read_fit

    found = read_fit(fit, "inits")
    variables, (chains, draws) = found.variables, found.shape
    each = min(draws, -(-most // chains))
    chosen = draws - 1 - np.arange(each) * draws // each
    places = [(chain, draw) for draw in chosen for chain in range(chains)]
    return [
        EarlierDraw({n: a[place] for n, a in variables.items()}, found.gaps) for place in places
    ]


def with_fits_as_draws(inits: Any) -> Any:
    """Replace each earlier fit in `inits` by some of its draws, the last of each chain first."""
    entries = inits if isinstance(inits, list | tuple) else [inits]
    if not any(map(_is_fit, entries)):
        return inits
    most = -(-STARTS // len(entries))
    return [start for e in entries for start in (_starts(e, most) if _is_fit(e) else [e])]
