"""Building the ArviZ result from the samplers' draws. Its arrays are views, not copies."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.indexes import PandasIndex

from ehmc_stan._version import __version__
from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.draws import Draws
from ehmc_stan.core.errors import warn
from ehmc_stan.model.layout import Variable
from ehmc_stan.model.model import Model
from ehmc_stan.results.compat import make_tree
from ehmc_stan.results.labels import SAMPLE_DIMS, Arrangement, Labels, arrange
from ehmc_stan.results.likelihood import warnings_about_nan
from ehmc_stan.results.runs import FORMAT_VERSION, PREFIXES
from ehmc_stan.storage.calibration import Calibration
from ehmc_stan.storage.calibration_file import calibration_dataset


class SamplerRun(NamedTuple):
    """One sampler's draws, with the attributes of its `sample_stats`."""

    draws: Draws
    attrs: dict[str, Any]


def build_result(
    model: Model,
    labels: Labels,
    ehmc: SamplerRun,
    calibration: Calibration | None,
    nuts: SamplerRun | None = None,
) -> Any:
    """Give an InferenceData, or on ArviZ 1.x a DataTree, that holds both runs.

    Draws without statistics get no `sample_stats`, and their attributes go to the posterior.
    A NaN in the log likelihood is warned of, and is added to any "warnings" among the attributes.
    """
    arrangement = arrange(labels, model)
    likelihood = (entry.variable for entry in arrangement.groups["log_likelihood"].values())
    messages = warnings_about_nan(model, likelihood, ehmc.draws.values)
    if messages and "warnings" in ehmc.attrs:
        every = "\n\n".join(filter(None, [ehmc.attrs["warnings"], *messages]))
        ehmc = ehmc._replace(attrs=ehmc.attrs | {"warnings": every})
    warn(*messages)
    indexes = _indexes(arrangement.coords.items())
    groups = _run_groups(ehmc, arrangement, indexes, PREFIXES["ehmc"], model.recipe.name)
    if arrangement.observed:
        groups["observed_data"] = _dataset(arrangement.observed, indexes, {})
    if calibration is not None:
        groups["calibration"] = calibration_dataset(calibration)
    if nuts is not None:
        groups |= _run_groups(nuts, arrangement, indexes, PREFIXES["nuts"], model.recipe.name)
    return make_tree(groups)


def _run_groups(
    run: SamplerRun,
    arrangement: Arrangement,
    indexes: dict[str, PandasIndex],
    prefix: str,
    name_of_model: str,
) -> dict[str, xr.Dataset]:
    values = run.draws.values
    indexes = indexes | _indexes(zip(SAMPLE_DIMS, map(np.arange, values.shape), strict=False))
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
            attrs |= {"model": name_of_model, "columns": _column_order(arrangement)}
            attrs |= {} if run.draws.stats else run.attrs
        if arrays:
            groups[prefix + group] = _dataset(arrays, indexes, attrs)
    stats = {name: (SAMPLE_DIMS, array) for name, array in run.draws.stats.items()}
    if stats:
        groups[prefix + "sample_stats"] = _dataset(stats, indexes, run.attrs)
    return groups


def _column_order(arrangement: Arrangement) -> str:
    """List, as JSON, each variable's name in Stan, its group and its name there, in order."""
    places = [
        (entry.variable.start, entry.variable.name, group, name)
        for group, entries in arrangement.groups.items()
        for name, entry in entries.items()
    ]
    return json.dumps([place[1:] for place in sorted(places, key=lambda place: place[0])])


def _shaped(values: Floats, variable: Variable) -> NDArray[Any]:
    """View a variable's column-major columns in its own shape. Only integers are copied."""
    columns: NDArray[Any] = values[:, :, variable.start : variable.stop]
    # A draw whose generated quantities failed holds NaN, so such a variable has to stay float.
    if variable.kind == "int" and np.isfinite(columns.sum()):
        columns = columns.astype(np.int64)
    parts = (2,) if variable.kind == "complex" else ()
    array = columns.reshape(*values.shape[:2], *variable.shape[::-1], *parts)
    end = 2 + len(variable.shape)
    return array.transpose(0, 1, *range(end - 1, 1, -1), *range(end, array.ndim))


def _indexes(coords: Iterable[tuple[str, NDArray[Any]]]) -> dict[str, PandasIndex]:
    """Build each dimension's index once for all groups: that is most of a Dataset's cost."""
    return {dim: PandasIndex(labels, dim, labels.dtype) for dim, labels in coords}


def _dataset(
    arrays: Mapping[str, tuple[tuple[str, ...], NDArray[Any]]],
    indexes: Mapping[str, PandasIndex],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    used = {dim: indexes[dim] for dims, _ in arrays.values() for dim in dims}
    labels = {dim: index.create_variables()[dim] for dim, index in used.items()}
    stored = {name: _attribute(value) for name, value in attrs.items() if value is not None}
    stamp = {
        "inference_library": "ehmc_stan",
        "inference_library_version": __version__,
        "format_version": FORMAT_VERSION,
    }
    variables = {name: xr.Variable(*pair, fastpath=True) for name, pair in arrays.items()}
    return xr.Dataset(variables, xr.Coordinates(labels, used), stored | stamp)


def _attribute(value: Any) -> str | int | float:
    """Convert an attribute to a number that netCDF can store, or otherwise to text."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, int) and abs(value) <= np.iinfo(np.int64).max:
        return int(value)
    return value if isinstance(value, float) else str(value).encode(errors="replace").decode()
