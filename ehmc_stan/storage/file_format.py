"""The stored form of a `Calibration`: named arrays and attributes.

docs/calibrations.md describes it. Files of every released version must keep loading.
"""

import json
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ehmc_stan._version import __version__
from ehmc_stan.core.arrays import Records
from ehmc_stan.core.conditional import Interpolant
from ehmc_stan.core.fingerprint import Fingerprint
from ehmc_stan.core.kernel import Kernel
from ehmc_stan.core.particles import Particles, Round
from ehmc_stan.core.sampler import Component, Exchanges
from ehmc_stan.core.transport import NODE, ROW, SHAPE, TERM, WRAP, Transport
from ehmc_stan.storage import conditional_format
from ehmc_stan.storage.contents import Contents

FORMAT = "ehmc_stan calibration"
FORMAT_VERSION = 3

Arrays = Mapping[str, NDArray[Any]]


class Column(NamedTuple):
    """The dimensions and type of one stored array."""

    dims: tuple[str, ...]
    dtype: type


# Each table of records, with its field of a `Transport`.
_RECORDS = {"shape": SHAPE, "node": NODE, "term": TERM, "sparse_row": ROW, "wrap": WRAP}
_FIELDS = {
    "shape": "shapes",
    "node": "nodes",
    "term": "terms",
    "sparse_row": "rows",
    "wrap": "wraps",
}
_LINEAR = ("shift", "scale", "directions", "stretch", "center", "spread")
_ROUND = ("round_kind", "beta", "ess", "round_size", "round_evaluations")
_CHOICE, _SECONDS = "choice_", "seconds_"

COLUMNS = {
    "step_size": Column(("row",), np.float64),
    "length": Column(("row",), np.int64),
    "integrator": Column(("row",), np.int64),
    "weight": Column(("row",), np.float64),
    "mode_center": Column(("mode", "coordinate"), np.float64),
    "mode_scale": Column(("mode", "coordinate"), np.float64),
    "shift": Column(("coordinate",), np.float64),
    "scale": Column(("coordinate",), np.float64),
    "directions": Column(("direction", "coordinate"), np.float64),
    "stretch": Column(("direction",), np.float64),
    "center": Column(("coordinate",), np.float64),
    "spread": Column(("coordinate",), np.float64),
    **{
        f"{table}_{name}": Column((table,), dtype[name].type)
        for table, dtype in _RECORDS.items()
        for name in dtype.names or ()
    },
    "sparse_parent": Column(("nonzero",), np.int64),
    "sparse_factor": Column(("coefficient",), np.float64),
    "particle_position": Column(("particle", "coordinate"), np.float64),
    "particle_weight": Column(("particle",), np.float64),
    "exchange_member": Column(("exchange", "exchanged_array"), np.int64),
    "exchange_weight": Column(("exchange",), np.float64),
    "force_anchors": Column(("force_axis", "force_anchor"), np.float64),
    "force_coefficients": Column(("force_rank", "force_anchor"), np.float64),
    "force_basis": Column(("force_rank", "force_axis"), np.float64),
    "force_mean": Column(("force_axis",), np.float64),
    "round_kind": Column(("round",), np.str_),
    "beta": Column(("round",), np.float64),
    "ess": Column(("round",), np.float64),
    "round_size": Column(("round",), np.int64),
    "round_evaluations": Column(("round",), np.int64),
}
# What each further component has of its own, under the prefix that `prefixes` gives it.
_OF_A_COMPONENT = {
    name: column
    for name, column in COLUMNS.items()
    if column.dims[0] not in ("mode", "particle", "exchange", "force_axis", "force_rank", "round")
} | {"log_weight": Column((), np.float64)}
_LAYER = conditional_format.PREFIX
_OF_THE_LAYER = {
    _LAYER + name: Column(tuple(_LAYER + dim for dim in dims), dtype)
    for name, (dims, dtype) in conditional_format.ARRAYS.items()
}
# The attributes that every calibration has, besides its choices and seconds.
ATTRIBUTES: dict[str, type] = {
    "preset": str,
    "seed": str,  # which may be past netCDF's 64 bits
    "evaluations": int,
    "doubts": str,  # a JSON list
    "retries": int,
    "transitions_per_draw": int,
    "refresh_probability": float,
    "prhmc_variant": int,
    "components": int,
    "radial_moves": float,
    "walls": int,
    **{f"model_{name}": str for name in Fingerprint._fields},
    "checksum": int,
}
# What version 1 means by lacking the attributes that version 2 added.
VERSION_1_ATTRIBUTES = {"components": 1, "radial_moves": 0.0, "walls": 0}
_KERNEL = ("retries", "transitions_per_draw", "refresh_probability", "prhmc_variant")


def prefixes(components: int) -> list[str]:
    """Give the prefix of each component's arrays. The heaviest has none."""
    return ["", *(f"component_{n}_" for n in range(1, components))]


def columns(components: int) -> dict[str, Column]:
    """Give all the arrays of a calibration with this many components."""
    further = {
        prefix + name: Column(tuple(d if d == "coordinate" else prefix + d for d in dims), dtype)
        for prefix in prefixes(components)[1:]
        for name, (dims, dtype) in _OF_A_COMPONENT.items()
    }
    return COLUMNS | further | _OF_THE_LAYER


def checksum(arrays: Arrays) -> int:
    """Give the CRC-32 of the numbers, in the order of `columns`. netCDF does not guard them."""
    total = 0
    for array in arrays.values():
        if array.dtype.kind != "U":
            little_endian = array.dtype.newbyteorder("<")
            total = zlib.crc32(array.astype(little_endian, copy=False).ravel().data, total)
    return total


def _component_arrays(component: Component) -> dict[str, Any]:
    transport, kernel, log_weight = component
    parts: dict[str, Any] = {
        "step_size": kernel.step_sizes,
        "length": kernel.lengths,
        "integrator": kernel.integrators,
        "weight": kernel.weights,
        "log_weight": log_weight,
        "sparse_parent": transport.parents,
        "sparse_factor": transport.factor,
    }
    parts |= {name: getattr(transport, name) for name in _LINEAR}
    for table, dtype in _RECORDS.items():
        records = getattr(transport, _FIELDS[table])
        parts |= {f"{table}_{name}": records[name] for name in dtype.names or ()}
    return parts


def serialize(calibration: Contents) -> tuple[Arrays, dict[str, Any]]:
    """Give copies of a calibration's arrays, and its attributes."""
    kernel = calibration.kernel
    components = Component(calibration.transport, kernel), *calibration.others
    parts: dict[str, Any] = {
        "mode_center": kernel.mode_centers,
        "mode_scale": kernel.mode_scales,
        "particle_position": calibration.particles.positions,
        "particle_weight": calibration.particles.weights,
        "exchange_member": calibration.exchanges.members,
        "exchange_weight": calibration.exchanges.weights,
    }
    parts |= {f"force_{name}": array for name, array in calibration.force._asdict().items()}
    parts |= {name: [each[n] for each in calibration.history] for n, name in enumerate(_ROUND)}
    for prefix, component in zip(prefixes(len(components)), components, strict=True):
        parts |= {prefix + name: value for name, value in _component_arrays(component).items()}
    parts |= {
        _LAYER + n: x for n, x in conditional_format.arrays_of(calibration.conditional).items()
    }
    arrays: Arrays = {
        name: np.array(parts[name], c.dtype) for name, c in columns(len(components)).items()
    }
    choices = calibration.findings.record_in(calibration.choices)
    values = {
        "preset": calibration.preset,
        "seed": calibration.seed,
        "evaluations": calibration.evaluations,
        "doubts": json.dumps(calibration.doubts),
        **{name: getattr(kernel, name) for name in _KERNEL},
        "components": len(components),
        "radial_moves": calibration.radial_moves,
        "walls": calibration.walls,
        **{f"model_{name}": text for name, text in calibration.fingerprint._asdict().items()},
        "checksum": checksum(arrays),
    }
    return arrays, {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "inference_library_version": __version__,
        **{name: kind(values[name]) for name, kind in ATTRIBUTES.items()},
        **{_CHOICE + name: _choice(value) for name, value in choices.items()},
        **{_SECONDS + name: float(value) for name, value in calibration.seconds.items()},
    }


def _choice(value: Any) -> Any:
    """Give netCDF a whole number for a truth value, which it cannot hold."""
    return int(value) if isinstance(value, bool | np.bool_) else value


def _records(arrays: Arrays, table: str) -> Records:
    names = _RECORDS[table].names or ()
    records = np.empty(len(arrays[f"{table}_{names[0]}"]), _RECORDS[table])
    for name in names:
        records[name] = arrays[f"{table}_{name}"]
    return records


def without_prefix(named: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Give the entries whose names have a prefix, without it."""
    return {k.removeprefix(prefix): v for k, v in named.items() if k.startswith(prefix)}


def _component(arrays: Arrays, attributes: Mapping[str, Any]) -> Component:
    one_mode = not len(arrays.get("mode_center", ()))
    transport = Transport(
        **{name: arrays[name] for name in _LINEAR},
        shapes=_records(arrays, "shape"),
        nodes=_records(arrays, "node"),
        terms=_records(arrays, "term"),
        rows=_records(arrays, "sparse_row"),
        parents=arrays["sparse_parent"],
        factor=arrays["sparse_factor"],
        wraps=_records(arrays, "wrap"),
    )
    kernel = Kernel(
        step_sizes=arrays["step_size"],
        lengths=arrays["length"],
        integrators=arrays["integrator"],
        weights=arrays["weight"],
        mode_centers=np.empty((0, 0)) if one_mode else arrays["mode_center"],
        mode_scales=np.empty((0, 0)) if one_mode else arrays["mode_scale"],
        **{name: attributes[name] for name in _KERNEL},
    )
    return Component(transport, kernel, float(arrays.get("log_weight", 0.0)))


def deserialize(arrays: Arrays, attributes: Mapping[str, Any]) -> Contents:
    """Undo `serialize`, on arrays and attributes that have been checked."""
    first, *others = (
        _component(without_prefix(arrays, prefix), attributes)
        for prefix in prefixes(attributes["components"])
    )
    return Contents(
        transport=first.transport,
        kernel=first.kernel,
        others=tuple(others),
        radial_moves=attributes["radial_moves"],
        walls=bool(attributes["walls"]),
        conditional=conditional_format.layer_of(without_prefix(arrays, _LAYER)),
        exchanges=Exchanges(arrays["exchange_member"], arrays["exchange_weight"]),
        force=Interpolant(**without_prefix(arrays, "force_")),
        particles=Particles(arrays["particle_position"], arrays["particle_weight"]),
        history=tuple(map(Round, *(arrays[name].tolist() for name in _ROUND))),
        preset=attributes["preset"],
        choices=without_prefix(attributes, _CHOICE),
        doubts=tuple(map(str, json.loads(attributes["doubts"]))),
        evaluations=attributes["evaluations"],
        seconds={
            name: float(value) for name, value in without_prefix(attributes, _SECONDS).items()
        },
        seed=int(attributes["seed"]),
        fingerprint=Fingerprint(**without_prefix(attributes, "model_")),
    )
