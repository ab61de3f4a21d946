"""From the samplers' draws to one ArviZ result, whose arrays are views of the draws."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ehmc_stan._version import __version__
from ehmc_stan.arrays import Floats
from ehmc_stan.calibration.calibration import Calibration
from ehmc_stan.draws import Draws
from ehmc_stan.results.compat import make_tree
from ehmc_stan.results.labels import SAMPLE_DIMS, Arrangement, Labels, arrange, check_labels
from ehmc_stan.results.runs import FORMAT_VERSION, PREFIXES
from ehmc_stan.results.storage import calibration_dataset

if TYPE_CHECKING:
    from ehmc_stan.stan.layout import Variable
    from ehmc_stan.stan.model import Model

__all__ = ["Labels", "SamplerRun", "build_result", "check_labels"]


class SamplerRun(NamedTuple):
    """One sampler's draws, with the attributes of its `sample_stats`."""

    draws: Draws
    attrs: dict[str, Any]


def build_result(
    model: "Model",
    labels: Labels,
    ehmc: SamplerRun,
    calibration: Calibration,
    nuts: SamplerRun | None = None,
) -> Any:
    """Give an InferenceData, or on ArviZ 1.x a DataTree, that holds both runs."""
    arrangement = arrange(labels, model)
    groups = _run_groups(ehmc, arrangement, PREFIXES["ehmc"])
    if arrangement.observed:
        groups["observed_data"] = _dataset(arrangement.observed, arrangement.coords, {})
    groups["calibration"] = calibration_dataset(calibration)
    if nuts is not None:
        groups |= _run_groups(nuts, arrangement, PREFIXES["nuts"])
    return make_tree(groups)


def _run_groups(run: SamplerRun, arrangement: Arrangement, prefix: str) -> dict[str, xr.Dataset]:
    values = run.draws.values
    coords = arrangement.coords | dict(zip(SAMPLE_DIMS, map(np.arange, values.shape), strict=False))
    groups = {}
    for group, entries in arrangement.groups.items():
        arrays = {
            name: (SAMPLE_DIMS + entry.dims, _shaped(values, entry.variable))
            for name, entry in entries.items()
        }
        attrs = {}
        if group == "posterior":
            sampled = (name for name, e in entries.items() if e.variable.block == "parameters")
            attrs["parameters"] = " ".join(sampled)
        if arrays:
            groups[prefix + group] = _dataset(arrays, coords, attrs)
    stats = {name: (SAMPLE_DIMS, array) for name, array in run.draws.stats.items()}
    groups[prefix + "sample_stats"] = _dataset(stats, coords, run.attrs)
    return groups


def _shaped(values: Floats, variable: "Variable") -> NDArray[Any]:
    """View a variable's column-major columns in its own shape. Only integers are copied."""
    columns: NDArray[Any] = values[:, :, variable.start : variable.stop]
    # NaN marks a draw whose generated quantities failed, and no integer can stand for it.
    if variable.kind == "int" and np.isfinite(columns.sum()):
        columns = columns.astype(np.int64)
    parts = (2,) if variable.kind == "complex" else ()
    array = columns.reshape(*values.shape[:2], *variable.shape[::-1], *parts)
    end = 2 + len(variable.shape)
    return array.transpose(0, 1, *range(end - 1, 1, -1), *range(end, array.ndim))


def _dataset(
    arrays: Mapping[str, tuple[tuple[str, ...], NDArray[Any]]],
    coords: Mapping[str, NDArray[Any]],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    used = {dim: coords[dim] for dims, _ in arrays.values() for dim in dims}
    stored = {name: _attribute(value) for name, value in attrs.items() if value is not None}
    stamp = {
        "inference_library": "ehmc_stan",
        "inference_library_version": __version__,
        "format_version": FORMAT_VERSION,
    }
    return xr.Dataset({name: tuple(pair) for name, pair in arrays.items()}, used, stored | stamp)


def _attribute(value: Any) -> str | int | float:
    """Give netCDF a number that it can hold, or else text."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, int) and value.bit_length() < 64:
        return int(value)
    return value if isinstance(value, float) else str(value).encode(errors="replace").decode()
