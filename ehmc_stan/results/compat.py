"""Building and reading a result on both ArviZ 0.x (InferenceData) and 1.x (DataTree)."""

import warnings
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import xarray as xr

from ehmc_stan.core.errors import EhmcError


@cache
def old_arviz() -> Any:
    """Give the module if ArviZ 0.x is installed, and otherwise None."""
    if not version("arviz").startswith("0."):
        return None
    with warnings.catch_warnings():
        # On import, ArviZ 0.23 warns of the changes in 1.x, which do not concern the user's run.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz


def make_tree(groups: Mapping[str, xr.Dataset]) -> Any:
    """Join groups into the installed ArviZ's kind of result, without copying their arrays."""
    if arviz := old_arviz():
        return arviz.InferenceData(**groups)
    return xr.DataTree(children={name: xr.DataTree(group) for name, group in groups.items()})


def groups_of(result: Any) -> dict[str, xr.Dataset]:
    """Give the groups of an InferenceData or a DataTree by name."""
    if isinstance(result, xr.DataTree):
        return {name: node.to_dataset() for name, node in result.children.items()}
    if isinstance(result, Mapping) and all(isinstance(g, xr.Dataset) for g in result.values()):
        return dict(result)
    raise EhmcError(f"Expected a result of ehmc_stan.sample, not a {type(result).__name__}.")
