"""Checks on a stored calibration. The compiled loops check no bounds, so these must be complete.

Each check raises a `ValueError` that says what is wrong.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ehmc_stan.core.kernel import INTEGRATOR_NAMES
from ehmc_stan.storage import conditional_format
from ehmc_stan.storage.file_format import (
    ATTRIBUTES,
    VERSION_1_ATTRIBUTES,
    Arrays,
    Column,
    checksum,
    columns,
    prefixes,
    without_prefix,
)

# Far above rounding error, and far below what would change a draw's distribution noticeably.
TOLERANCE = 1e-6
GATES = 3

_KINDS = {np.float64: ("f", "real numbers"), np.int64: ("iu", "integers"), np.str_: ("UO", "text")}
_POSITIVE = (
    *("step_size", "scale", "stretch"),
    *("shape_scale", "shape_left", "shape_right", "node_scale"),
)


def _require(holds: Any, fault: str) -> None:
    if not np.all(holds):
        raise ValueError(fault)


def _within(arrays: Arrays, name: str, low: Any, high: Any = np.inf) -> None:
    _require((low <= arrays[name]) & (arrays[name] <= high), f"'{name}' is out of range")


def checked_attributes(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Give the attributes as Python values."""
    found = {k: v.item() if isinstance(v, np.generic) else v for k, v in stored.items()}
    if found["format_version"] == 1:
        found |= VERSION_1_ATTRIBUTES
    for name, kind in ATTRIBUTES.items():
        _require(name in found, f"the attribute '{name}' is missing")
        _require(type(found[name]) is kind, f"the attribute '{name}' has the wrong type")
    for name, low in (("evaluations", 0), ("retries", 0), ("transitions_per_draw", 1)):
        _require(low <= found[name] < 2**63, f"'{name}' is out of range")
    for name in ("refresh_probability", "radial_moves", "walls"):
        _require(0 <= found[name] <= 1, f"'{name}' is out of range")
    _require(found["prhmc_variant"] in (1, 2), "'prhmc_variant' is out of range")
    _require(found["seed"].isdecimal(), "'seed' is not a whole number")
    return found


def checked_arrays(dataset: xr.Dataset, attributes: Mapping[str, Any]) -> Arrays:
    """Give a copy of every array, of the type and order that compiled code takes."""
    components = attributes["components"]
    _require(1 <= components <= max(1, len(dataset.variables)), "'components' is out of range")
    arrays = {name: _array(dataset, name, column) for name, column in columns(components).items()}
    _require(arrays["mode_scale"] > 0, "'mode_scale' is not positive")
    _check_probabilities(arrays, "particle_weight")
    for n, prefix in enumerate(prefixes(components)):
        try:
            _check_component(without_prefix(arrays, prefix))
        except ValueError as fault:
            raise ValueError(f"{fault} in component {n}" if n else fault) from None
    layer = without_prefix(arrays, conditional_format.PREFIX)
    conditional_format.check(layer, attributes, len(arrays["shift"]))
    if len(arrays["exchange_weight"]):
        _check_exchanges(arrays)
        _require(not len(layer["share"]), "it has both exchanges and a conditional layer")
    _require(
        len(arrays["force_mean"]) in (0, len(arrays["shift"])), "'force_mean' has the wrong size"
    )
    _require(checksum(arrays) == attributes["checksum"], "its numbers do not match their checksum")
    return arrays


def _check_probabilities(arrays: Arrays, name: str) -> None:
    _within(arrays, name, 0)
    _require(abs(arrays[name].sum() - 1) < TOLERANCE, f"'{name}' does not sum to 1")


def _check_exchanges(arrays: Arrays) -> None:
    members = arrays["exchange_member"]
    _require(members.size, "'exchange_member' is missing")
    _check_probabilities(arrays, "exchange_weight")
    _within(arrays, "exchange_member", 0, len(arrays["shift"]) - 1)
    _require(len(np.unique(members)) == members.size, "'exchange_member' has repeats")


def _check_component(arrays: Arrays) -> None:
    for name in _POSITIVE:
        _require(arrays[name] > 0, f"'{name}' is not positive")
    _require(arrays["spread"] != 0, "'spread' is zero")
    _check_probabilities(arrays, "weight")
    dimension, directions = len(arrays["shift"]), arrays["directions"]
    _within(arrays, "length", min(1, dimension))
    _within(arrays, "integrator", 0, len(INTEGRATOR_NAMES) - 1)
    _require(
        len(directions) <= dimension
        and abs(directions @ directions.T - np.eye(len(directions))) < TOLERANCE,
        "'directions' are not orthonormal",
    )
    _check_nonlinear(arrays, dimension)
    _check_sparse(arrays, dimension)


def _array(dataset: xr.Dataset, name: str, column: Column) -> NDArray[Any]:
    """Read one array. A dataset holds one size for each dimension, so their shapes agree."""
    dims, dtype = column
    if name not in dataset.variables:
        shape = [dataset.sizes.get(dim, 0) for dim in dims]
        _require(0 in shape, f"'{name}' is missing")
        return np.empty(shape, dtype)
    variable, (kinds, words) = dataset.variables[name], _KINDS[dtype]
    _require(variable.dims == dims, f"'{name}' has the dimensions {variable.dims}, not {dims}")
    _require(variable.dtype.kind in kinds, f"'{name}' does not hold {words}")
    array: NDArray[Any] = np.array(variable.values, dtype, order="C")
    # The history is only shown, and a round may have had no finite ESS.
    _require(dims == ("round",) or np.isfinite(array), f"'{name}' is not finite")
    return array


def _check_nonlinear(arrays: Arrays, dimension: int) -> None:
    """Check that shapes and nodes stay inside their arrays, and make a map that has an inverse."""
    for name in ("shape_index", "node_index", "wrap_index"):
        _within(arrays, name, 0, dimension - 1)
        _require(len(np.unique(arrays[name])) == len(arrays[name]), f"'{name}' has repeats")
    _within(arrays, "wrap_cut", 0, 1)
    _within(arrays, "node_floor", 0)
    _within(arrays, "node_first", 0)
    _within(arrays, "node_middle", arrays["node_first"])
    _within(arrays, "node_last", arrays["node_middle"], len(arrays["term_weight"]))
    _within(arrays, "term_parent", 0, dimension)
    _within(arrays, "term_other", 0, dimension)
    _within(arrays, "term_gate", 0, GATES - 1)
    # The position of each coordinate's node in the order of application, or −1 if it has none.
    turn = np.full(dimension + 1, -1)
    turn[arrays["node_index"]] = np.arange(len(arrays["node_index"]))
    latest = np.maximum(turn[arrays["term_parent"]], turn[arrays["term_other"]])
    for node, span in enumerate(map(slice, arrays["node_first"], arrays["node_last"])):
        _require(latest[span] < node, f"node {node} depends on itself or on a later node")


def _check_sparse(arrays: Arrays, dimension: int) -> None:
    """Check that the sparse layer stays inside its arrays, and is triangular."""
    index, last = arrays["sparse_row_index"], arrays["sparse_row_last"]
    parents, factor = arrays["sparse_parent"], arrays["sparse_factor"]
    if not len(index) + len(parents) + len(factor):
        return
    _require(
        0 < len(index) == dimension and np.sort(index) == np.arange(dimension),
        "'sparse_row_index' does not hold each coordinate once",
    )
    _within(arrays, "sparse_row_last", np.append(0, last[:-1]))
    _require(last[-1] == len(parents), "'sparse_parent' does not match 'sparse_row_last'")
    _within(arrays, "sparse_parent", 0, dimension - 1)
    _within(arrays, "sparse_row_damping", 0)
    row_of_entry = np.repeat(np.arange(dimension), np.diff(last, prepend=0))
    _require(np.argsort(index)[parents] < row_of_entry, "the sparse layer is not triangular")
    tables, rest = divmod(len(factor), 2 * dimension + len(parents))
    _require(0 < tables <= dimension and not rest, "'sparse_factor' has the wrong length")
    given = np.arange(tables - 1)
    own = factor.reshape(tables, -1)[:, np.append(given, dimension + given)]
    _require(
        not (own.any() or last[given].any() or arrays["sparse_row_lead"][given].any()),
        "the sparse layer changes its own hyperparameters",
    )
