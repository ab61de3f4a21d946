"""A result's variables and statistics as the columns of Stan's output."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.draws import SAMPLER_COLUMNS
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.results.labels import COMPLEX_DIM, COMPLEX_PARTS, SAMPLE_DIMS

# The groups that hold output of the program, and what tells a variable of one from a namesake.
_GROUPS = {
    "posterior": "",
    "log_likelihood": "_log_lik",
    "posterior_predictive": "_rep",
    "log_prior": "_log_prior",
}
_NAME = re.compile(r"[A-Za-z]\w*(?:(?:\[[\d,]+\])?\.\d+)*", re.ASCII)


class Columns(NamedTuple):
    """The columns of one variable. `values` is (chain, draw, ...), the last axis the fastest."""

    names: list[str]
    values: NDArray[Any]

    def rows(self, chain: int, draws: slice) -> Floats:
        block = self.values[chain, draws]
        return block.reshape(len(block), len(self.names)).astype(np.float64)


def _columns(name: str, variable: xr.Variable) -> Columns:
    if not _NAME.fullmatch(name) or variable.dtype.kind not in "biuf":
        raise EhmcError(f"Stan CSV cannot hold `{name}`: it takes numbers under Stan's names.")
    own = [dim for dim in variable.dims if dim not in (*SAMPLE_DIMS, COMPLEX_DIM)]
    parts = [f".{part}" for part in COMPLEX_PARTS] if COMPLEX_DIM in variable.dims else [""]
    # A tuple's member "t[2].1" is written "t.2:1".
    stem = name.replace(".", ":").replace("[", ".").replace(",", ".").replace("]", "")
    indices = product(*(range(1, variable.sizes[dim] + 1) for dim in reversed(own)))
    names = [
        ".".join([stem, *map(str, reversed(index))]) + part for index in indices for part in parts
    ]
    return Columns(names, variable.transpose(*SAMPLE_DIMS, *reversed(own), ...).values)


def recorded_columns(posterior: xr.Dataset) -> list[list[str]]:
    """Give the result's record, if any, of each variable's name in Stan, group and name there."""
    with suppress(LookupError, TypeError, ValueError):  # another library's attribute
        return [[stan, group, name] for stan, group, name in json.loads(posterior.attrs["columns"])]
    return []


def _places(groups: Mapping[str, xr.Dataset]) -> Iterator[tuple[str, str, str]]:
    """Give each variable's name in Stan, its group and its name there.

    They come in Stan's order where the result records it. Those that a user has added follow.
    """
    listed = recorded_columns(groups["posterior"])
    taken, seen = set(), {(group, name) for _, group, name in listed}
    for stan_name, group, name in listed:
        if name in groups.get(group, ()) and stan_name not in taken:
            taken.add(stan_name)
            yield stan_name, group, name
    for group, suffix in _GROUPS.items():
        for name in map(str, groups[group].data_vars if group in groups else ()):
            if (group, name) not in seen:
                taken.add(stan_name := name + suffix if name in taken else name)
                yield stan_name, group, name


def all_columns(groups: Mapping[str, xr.Dataset]) -> list[Columns]:
    """Give the sampler's columns and then the program's. A statistic that is lacking is 0."""
    shape = tuple(groups["posterior"].sizes[dim] for dim in SAMPLE_DIMS)
    stats = {str(n): a.variable for n, a in groups.get("sample_stats", xr.Dataset()).items()}
    zeros = xr.Variable(SAMPLE_DIMS, np.zeros(shape))
    usual = list(SAMPLER_COLUMNS.items())[: None if "n_steps" in stats else 2]
    named = {column: stats.pop(name, zeros) for column, name in usual}
    named |= {f"{name}__": array for name, array in stats.items() if array.dims == SAMPLE_DIMS}
    named |= {stan: groups[group][name].variable for stan, group, name in _places(groups)}
    for name, variable in named.items():
        if tuple(variable.sizes.get(dim) for dim in SAMPLE_DIMS) != shape:
            raise EhmcError(f"`{name}` does not have the posterior's chains and draws.")
    return [_columns(name, variable) for name, variable in named.items()]
