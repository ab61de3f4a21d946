"""Reading each sampler's draws and costs back from a result."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.diagnostics.convergence import Diagnostics, diagnose
from ehmc_stan.diagnostics.ess import BLOCK_VALUES
from ehmc_stan.results.compat import groups_of
from ehmc_stan.results.files import read_netcdf
from ehmc_stan.results.labels import SAMPLE_DIMS

# Increment this when a group, variable or attribute changes its meaning, but not for additions.
FORMAT_VERSION = 1
# The prefix of each sampler's group names.
PREFIXES = {"ehmc": "", "nuts": "nuts_"}
TITLES = {"ehmc": "eHMC", "nuts": "NUTS"}


@dataclass(frozen=True, eq=False)
class Columns:
    """A view of some variables as scalar columns, one per element, the last index fastest."""

    variables: Sequence[xr.DataArray]

    @cached_property
    def names(self) -> list[str]:
        """Label each column as `theta[3]`, by Stan's index or the coordinate that the user gave."""
        return [
            f"{variable.name}[{','.join(index)}]" if index else str(variable.name)
            for variable in self.variables
            for index in product(*(_labels(variable, dim) for dim in variable.dims[2:]))
        ]

    def blocks(self, width: int | None = None) -> Iterator[Floats]:
        """Copy the columns a few at a time, as (column, chain, draw)."""
        for variable in self.variables:
            array = variable.values if variable.ndim > 2 else variable.values[:, :, None]
            count = prod(array.shape[2:])
            step = width or self.width
            for start in range(0, count, step):
                index: Any = np.unravel_index(
                    np.arange(start, min(start + step, count)), array.shape[2:]
                )
                yield np.array(np.moveaxis(array[(..., *index)], 2, 0), float, order="C")

    @property
    def width(self) -> int:
        """The number of columns in a block, chosen to hold about `BLOCK_VALUES` values."""
        return max(1, BLOCK_VALUES // max([1, *(prod(v.shape[:2]) for v in self.variables)]))

    def column(self, number: int) -> Floats:
        """Give the draws of one column, as (chain, draw)."""
        for variable in self.variables:
            if number < (count := prod(variable.shape[2:])):
                index: Any = np.unravel_index(number, variable.shape[2:])
                return variable.values[(..., *index)]
            number -= count
        raise IndexError(number)

    def measure(self, function: Callable[[Floats], Floats], count: int) -> Floats:
        """Compute `count` statistics of every column, as (statistic, column).

        `function` maps one block to its part of that array.
        """
        return np.hstack([np.empty((count, 0)), *map(function, self.blocks())])

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Give each column's ESS and R-hat."""
        parts = [diagnose(block.transpose(1, 2, 0)) for block in self.blocks()]
        if not parts:
            return Diagnostics(np.empty(0), np.empty(0), np.empty(0), nested=False)
        bulk, tail, rhat, nested = zip(*parts, strict=True)
        return Diagnostics(np.hstack(bulk), np.hstack(tail), np.hstack(rhat), any(nested))


@dataclass(frozen=True, eq=False)
class StoredRun:
    """One sampler's `posterior` and `sample_stats`."""

    sampler: str
    posterior: xr.Dataset
    stats: xr.Dataset

    def select(self, names: Sequence[Any] | str) -> Columns:
        """Give the columns of these variables."""
        names = [names] if isinstance(names, str) else names
        if unknown := [name for name in names if name not in self.posterior.data_vars]:
            raise EhmcError(f"The {TITLES[self.sampler]} posterior has no variable `{unknown[0]}`.")
        if not all(set(SAMPLE_DIMS) <= set(self.posterior[name].dims) for name in names):
            raise EhmcError("The posterior must keep its dimensions `chain` and `draw`.")
        return Columns([self.posterior[name].transpose(*SAMPLE_DIMS, ...) for name in names])

    @cached_property
    def parameters(self) -> Columns:
        """Give the program's parameters, or all its outputs if it has none."""
        present = self.posterior.data_vars
        names = [name for name in self.posterior.attrs["parameters"].split() if name in present]
        return self.select(names or list(present))

    @property
    def cost(self) -> "Cost":
        """Give the run's total cost. A reused calibration is charged at its original cost."""
        attrs = self.stats.attrs
        if self.sampler == "nuts":
            evaluations, seconds = attrs["warmup_evaluations"], attrs["seconds_warmup"]
        else:
            evaluations = attrs["calibration_evaluations"]
            evaluations += attrs.get("reused_calibration_evaluations", 0)
            seconds = attrs["seconds_calibration"] + attrs.get("reused_calibration_seconds", 0)
        steps = int(self.stats["n_steps"].values.sum())
        return Cost(int(evaluations), steps, float(seconds + attrs["seconds_sampling"]))


@dataclass(frozen=True)
class Cost:
    """The cost of a run.

    `warmup` and `sampling` count evaluations of the density or its gradient. `seconds` is wall
    time, excluding compilation.
    """

    warmup: int
    sampling: int
    seconds: float

    @property
    def evaluations(self) -> int:
        """Count the evaluations of both phases."""
        return self.warmup + self.sampling


def checked_groups(result: Any) -> dict[str, xr.Dataset]:
    """Give the groups of a result, or of its file, if this version of the package can read it."""
    groups = groups_of(read_netcdf(result) if isinstance(result, str | PathLike) else result)
    attrs = groups["sample_stats"].attrs if "sample_stats" in groups else {}
    if attrs.get("inference_library") != "ehmc_stan":
        raise EhmcError(
            "This is not a result of ehmc_stan.sample: its `sample_stats` are not ours."
        )
    if attrs.get("method") == "laplace":
        raise EhmcError("This is a result of ehmc_stan.laplace_sample, which has run no sampler.")
    if attrs["format_version"] > FORMAT_VERSION:
        raise EhmcError(
            f"This result has format version {attrs['format_version']}, and this ehmc_stan reads "
            f"up to {FORMAT_VERSION}. Upgrade ehmc_stan."
        )
    return groups


def runs_of(result: Any) -> list[StoredRun]:
    """Give the eHMC run, and after it the NUTS run if there is one."""
    groups = checked_groups(result)
    if "posterior" not in groups:
        raise EhmcError("This result has no `posterior` group: its program has no output.")
    return [
        StoredRun(sampler, groups[prefix + "posterior"], groups[prefix + "sample_stats"])
        for sampler, prefix in PREFIXES.items()
        if {prefix + "posterior", prefix + "sample_stats"} <= groups.keys()
    ]


def _labels(variable: xr.DataArray, dim: Any) -> list[str]:
    values = variable[dim].values
    # A variable `draw` is stored as `draw_`, and its dimensions keep the first name.
    owner, mark, _ = str(dim).rpartition("_dim_")
    own = owner.rstrip("_") == str(variable.name).rstrip("_")
    default = mark and own and values.dtype.kind == "i"
    return [str(value) for value in (values + 1 if default else values)]
