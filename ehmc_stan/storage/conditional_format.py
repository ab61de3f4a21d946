"""The stored form of a conditional layer, with its checks. Without a layer, all is empty."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.core.conditional import (
    Blocks,
    Conditional,
    Expansion,
    Frame,
    Interpolant,
    Surrogate,
)
from ehmc_stan.core.transport import MARGIN
from ehmc_stan.maps.margins import WIDEST

PREFIX = "conditional_"
_K, _FUNCTIONS = "hyperparameter", ("mode", "factor", "log_weight")
_NUMBERS = ("lowest", "highest", "share")

# The dimensions and the type of each array. All of those names have the prefix too.
ARRAYS: dict[str, tuple[tuple[str, ...], type]] = {
    "hyperparameters": ((_K,), np.int64),
    "order": (("row",), np.int64),
    "bounds": (("bound",), np.int64),
    "parents": (("element",), np.int64),
    "nudged": (("element",), np.int64),
    "colours": (("coordinate",), np.int64),
    "scale": (("coordinate",), np.float64),
    "background": (("term", "coordinate"), np.float64),
    **{f"margin_{name}": (("margin",), MARGIN[name].type) for name in MARGIN.names or ()},
    "center": ((_K,), np.float64),
    "spread": ((_K,), np.float64),
    "root": ((_K, "axis"), np.float64),
    **{f"{f}_anchors": ((_K, f"{f}_anchor"), np.float64) for f in _FUNCTIONS},
    **{f"{f}_coefficients": ((f"{f}_rank", f"{f}_anchor"), np.float64) for f in _FUNCTIONS},
    **{f"{f}_basis": ((f"{f}_rank", f"{f}_value"), np.float64) for f in _FUNCTIONS},
    **{f"{f}_mean": ((f"{f}_value",), np.float64) for f in _FUNCTIONS},
    "matrices": (("matrix", "matrix_element"), np.float64),
    "readers": (("matrix", "reader_element"), np.float64),
    **dict.fromkeys(_NUMBERS, (("layer",), np.float64)),
}

Arrays = Mapping[str, NDArray[Any]]


def arrays_of(layer: Conditional | None) -> dict[str, Any]:
    """Give each array by its name without the prefix."""
    if layer is None:
        return {name: np.empty((0,) * len(dims)) for name, (dims, _) in ARRAYS.items()}
    log_weight, *limits = layer.surrogate
    parts: dict[str, Any] = layer.blocks._asdict() | layer.frame._asdict()
    parts |= layer.expansion._asdict()
    parts |= {f"margin_{name}": layer.blocks.margins[name] for name in MARGIN.names or ()}
    for f, function in zip(_FUNCTIONS, (layer.mode, layer.factor, log_weight), strict=True):
        parts |= {f"{f}_{name}": array for name, array in function._asdict().items()}
    parts |= {n: [x] for n, x in zip(_NUMBERS, (*limits, layer.share), strict=True)}
    return {name: parts[name] for name in ARRAYS}


def layer_of(arrays: Arrays) -> Conditional | None:
    """Undo `arrays_of`."""
    if not any(array.size for array in arrays.values()):
        return None
    margins = np.empty(len(arrays["margin_index"]), MARGIN)
    for name in MARGIN.names or ():
        margins[name] = arrays[f"margin_{name}"]
    blocks = Blocks._make([*(arrays[name] for name in Blocks._fields[:-1]), margins])
    mode, factor, log_weight = (
        Interpolant._make(arrays[f"{f}_{name}"] for name in Interpolant._fields) for f in _FUNCTIONS
    )
    lowest, highest, share = (arrays[name].item() for name in _NUMBERS)
    frame, surrogate = (
        Frame._make(map(arrays.get, Frame._fields)),
        Surrogate(log_weight, lowest, highest),
    )
    expansion = Expansion._make(arrays[name] for name in Expansion._fields)
    return Conditional(blocks, frame, mode, factor, surrogate, share, expansion)


def _require(holds: Any, part: str) -> None:
    if not np.all(holds):
        raise ValueError(f"its conditional layer has wrong {part}")


def _check_blocks(blocks: Blocks, dimension: int) -> None:
    given, order, bounds, parents, nudged, colours, scale, _, margins = blocks
    count = len(given)
    _require(0 < count < dimension == len(order) == len(colours) == len(bounds) - 1, "sizes")
    _require(np.append(np.sort(order) == np.arange(dimension), order[:count] == given), "rows")
    sizes = np.diff(bounds)
    _require(
        not bounds[: count + 1].any() and sizes.min() >= 0 and bounds[-1] == len(parents), "bounds"
    )
    rows = np.arange(dimension).repeat(sizes)
    _require((count <= parents) & (parents < rows), "parents")
    _require((np.diff(parents) > 0) | (np.diff(rows) > 0), "parents")
    _require((nudged == -1) | (nudged == order[rows]) | (nudged == order[parents]), "nudges")
    is_given = np.isin(np.arange(dimension), given)
    _require(np.where(is_given, colours == -1, (colours >= 0) & (colours < dimension)), "colours")
    _require(scale > 0, "scales")
    index, widest = margins["index"], np.where(margins["bounds"] == 2, WIDEST, np.inf)
    _require(len(np.intersect1d(index, order[count:])) == len(index), "margins")
    _require(
        np.isin(margins["bounds"], (1, 2)) & (margins["width"] > 0) & (margins["width"] <= widest),
        "margins",
    )


def check(arrays: Arrays, attributes: Mapping[str, Any], dimension: int) -> None:
    """Check that a layer stays inside its arrays, and suits the kernel. A fault is a ValueError."""
    if not any(array.size for array in arrays.values()):
        return
    _require(len(arrays["share"]) == 1, "sizes")
    _require(attributes["components"] == 1 == attributes["refresh_probability"], "settings")
    layer = layer_of(arrays)
    assert layer
    _check_blocks(layer.blocks, dimension)
    (_, spread, root), (log_weight, lowest, highest) = layer.frame, layer.surrogate
    _require(root.shape[1] == len(spread) and min(spread.min(), np.diag(root).min()) > 0, "scales")
    table = 2 * dimension + len(layer.blocks.parents)
    sizes = [len(function.mean) for function in (layer.mode, layer.factor, log_weight)]
    _require(sizes in ([dimension, table, 1], [dimension, 0, 1]), "sizes")
    widths = [each.shape[1] for each in layer.expansion]
    _require(not len(layer.expansion.matrices) or widths == [table, dimension], "sizes")
    _require(0 < layer.share <= 1, "shares")
    _require(0 <= highest - lowest <= np.log(np.iinfo(np.int16).max), "limits")
