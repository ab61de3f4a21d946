"""Where each Stan variable goes in the result, and under which dimensions and coordinates."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.core.errors import EhmcError, warn
from ehmc_stan.core.messages import did_you_mean
from ehmc_stan.model.layout import Variable
from ehmc_stan.model.model import Model

SAMPLE_DIMS = ("chain", "draw")
# The default of `log_likelihood`. Unlike any other name, it may be absent from the program.
USUAL_LOG_LIKELIHOOD = "log_lik"
# Neither ArviZ nor netCDF takes complex numbers, so the two parts get a last dimension.
COMPLEX_DIM, COMPLEX_PARTS = "complex_part", ("real", "imag")
# The dtype kinds that netCDF stores: booleans, integers, floats, text and times.
_STORABLE = "biufUMm"


@dataclass(frozen=True)
class Labels:
    """The arguments of `sample` that shape the result, as in `arviz.from_cmdstanpy`."""

    coords: Any = None
    dims: Any = None
    log_likelihood: Any = USUAL_LOG_LIKELIHOOD
    posterior_predictive: Any = None
    observed_data: Any = None
    log_prior: Any = None


class Entry(NamedTuple):
    """One variable of a group, with its dimensions after `chain` and `draw`."""

    variable: Variable
    dims: tuple[str, ...]


class Observation(NamedTuple):
    """One variable of `observed_data`."""

    dims: tuple[str, ...]
    values: NDArray[Any]


class Arrangement(NamedTuple):
    """The structure of a result without its draws: groups, observed data and coordinates.

    `warnings` are about the user's labels.
    """

    groups: dict[str, dict[str, Entry]]
    observed: dict[str, Observation]
    coords: dict[str, NDArray[Any]]
    warnings: list[str]


def check_labels(labels: Labels, model: Model) -> None:
    """Raise or warn about bad labels before sampling, rather than after it."""
    warn(*arrange(labels, model).warnings)


def arrange(labels: Labels, model: Model) -> Arrangement:
    """Sort the program's variables into groups, and name and label their dimensions."""
    variables = {variable.name: variable for variable in model.layout.variables}
    axes = _Dimensions(_mapping(labels.coords, "coords"), _mapping(labels.dims, "dims"))
    messages: list[str] = []

    groups: dict[str, dict[str, Entry]] = {}
    for group, names in _group_members(labels, variables).items():
        groups[group] = {}
        taken = {*SAMPLE_DIMS, *variables, *names, *axes.given_names}
        for name, source in names.items():
            variable = variables[source]
            stored = name
            while name in SAMPLE_DIMS and stored in taken:
                stored += "_"
            if stored != name:
                messages.append(f"`{name}` names a dimension, so that variable is `{stored}`.")
            dims = axes.name(name, variable.shape, source, stored)
            if variable.kind == "complex":
                axes.coords[COMPLEX_DIM] = np.array(COMPLEX_PARTS)
                dims += (COMPLEX_DIM,)
            groups[group][stored] = Entry(variable, dims)
    observed = {
        name: Observation(axes.name(name, values.shape), values)
        for name, values in _observations(labels.observed_data, model).items()
    }

    every: list[Mapping[str, Entry | Observation]] = [*groups.values(), observed]
    for entries in every:
        used = {dim for entry in entries.values() for dim in entry.dims}
        if clashes := sorted(used.intersection(entries)):
            raise EhmcError(
                f"`{clashes[0]}` names both a variable and a dimension. "
                "Give the dimension another name in `dims`."
            )
    known = set(variables).union(*every)
    messages += [
        f"`dims` names `{name}`, which is not in the program.{did_you_mean(name, known)}"
        for name in axes.given_dims
        if name not in known and name not in model.data
    ]
    return Arrangement(groups, observed, axes.coords, messages)


def _group_members(labels: Labels, variables: Mapping[str, Variable]) -> dict[str, dict[str, str]]:
    """For each group, map the names of its variables to the Stan variables that they hold."""
    likelihood = USUAL_LOG_LIKELIHOOD if labels.log_likelihood is True else labels.log_likelihood
    usual = isinstance(likelihood, str) and likelihood == USUAL_LOG_LIKELIHOOD
    if usual and likelihood not in variables:
        likelihood = None
    chosen = {
        "log_likelihood": _selection(likelihood, "log_likelihood", variables),
        "posterior_predictive": _selection(
            labels.posterior_predictive, "posterior_predictive", variables
        ),
        "log_prior": _selection(labels.log_prior, "log_prior", variables),
    }
    moved = {source for names in chosen.values() for source in names.values()}
    kept = [name for name, v in variables.items() if name not in moved or v.block == "parameters"]
    return {"posterior": {name: name for name in kept or variables}} | chosen


def _selection(choice: Any, argument: str, known: Mapping[str, Any]) -> dict[str, str]:
    if choice is None or choice is False:
        return {}
    if isinstance(choice, str):
        choice = [choice]
    if not isinstance(choice, Iterable):
        raise EhmcError(f"`{argument}` must be a name, a list of names or a mapping: {choice!r}")
    pairs = list(choice.items()) if isinstance(choice, Mapping) else [(n, n) for n in choice]
    for name, source in pairs:
        _check_name(name, argument)
        if not isinstance(source, str) or source not in known:
            raise EhmcError(
                f"`{argument}` names `{source}`, which is not among the "
                f"{'data' if argument == 'observed_data' else 'outputs of the program'}."
                f"{did_you_mean(source, known)}"
            )
    return dict(pairs)


def _observations(choice: Any, model: Model) -> dict[str, NDArray[Any]]:
    if choice is None:
        return {}
    if not isinstance(choice, Mapping):
        choice = {
            name: model.data[name] for name in _selection(choice, "observed_data", model.data)
        }
    for name in choice:
        _check_name(name, "observed_data")
    return {
        name: np.atleast_1d(_storable(values, f"`observed_data['{name}']`"))
        for name, values in choice.items()
    }


class _Dimensions:
    """A registry of the dimensions named so far, each with its coordinate."""

    def __init__(self, coords: Mapping[str, Any], dims: Mapping[str, Any]) -> None:
        if fixed := [dim for dim in SAMPLE_DIMS if dim in coords]:
            raise EhmcError(f"`coords` cannot relabel `{fixed[0]}`. Use assign_coords afterwards.")
        self.given_coords, self.given_dims = coords, dims
        self.coords: dict[str, NDArray[Any]] = {}
        lists = (each if isinstance(each, Collection) else () for each in dims.values())
        names = [*dims.values(), *(dim for each in lists for dim in each)]
        self.given_names = {dim for dim in names if isinstance(dim, str)}

    def name(self, name: str, shape: tuple[int, ...], *aliases: str) -> tuple[str, ...]:
        """Name a variable's dimensions, and check their lengths against all their other uses."""
        given = next((self.given_dims[n] for n in (name, *aliases) if n in self.given_dims), None)
        given = [] if given is None else [given] if isinstance(given, str) else given
        if not isinstance(given, Iterable):
            raise EhmcError(f"`dims['{name}']` must be a list of names, not {given!r}.")
        given = list(given)
        if tuple(given[:2]) == SAMPLE_DIMS:
            del given[:2]
        if len(given) > len(shape):
            raise EhmcError(
                f"`dims` gives `{name}` {len(given)} dimensions, but it has {len(shape)}."
            )
        given += [None] * (len(shape) - len(given))
        dims = tuple(f"{name}_dim_{axis}" if d is None else d for axis, d in enumerate(given))
        for axis, (dim, length) in enumerate(zip(dims, shape, strict=True)):
            _check_name(dim, "dims")
            if dim in (*SAMPLE_DIMS, COMPLEX_DIM, *dims[:axis]):
                raise EhmcError(f"`dims` cannot call a dimension of `{name}` `{dim}`: it is taken.")
            if dim not in self.coords:
                self.coords[dim] = self._coordinate(dim, length)
            if len(self.coords[dim]) != length:
                raise EhmcError(
                    f"`{name}` has length {length} along `{dim}`, but `coords` or another variable "
                    f"gives `{dim}` length {len(self.coords[dim])}."
                )
        return dims

    def _coordinate(self, dim: str, length: int) -> NDArray[Any]:
        if dim not in self.given_coords:
            return np.arange(length)
        values = _storable(self.given_coords[dim], f"`coords['{dim}']`")
        if values.ndim != 1:
            raise EhmcError(f"`coords['{dim}']` must be a flat list of labels.")
        return values


def _mapping(value: Any, argument: str) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise EhmcError(f"`{argument}` must be a mapping, not a {type(value).__name__}.")
    return {} if value is None else value


def _check_name(name: Any, argument: str) -> None:
    if not isinstance(name, str) or name in ("", ".") or "/" in name or not name.isprintable():
        raise EhmcError(f"The names in `{argument}` must be text without a slash, not {name!r}.")


def _storable(values: Any, what: str) -> NDArray[Any]:
    """Copy values into an array that netCDF can hold. Other objects become their text."""
    try:
        array = np.array(values if hasattr(values, "__array__") else _listed(values))
        if array.dtype.kind == "O":
            array = np.array(array.tolist()) if array.ndim > 1 else _from_objects(array)
    except (TypeError, ValueError) as error:
        raise EhmcError(f"{what} is not a rectangular array: {error}") from None
    if array.dtype.kind == "S":
        array = np.array([_decoded(item) for item in array.flat], str).reshape(array.shape)
    return array if array.dtype.kind in _STORABLE else array.astype(str)


def _decoded(item: Any) -> Any:
    """Give bytes as text. Those from SAS or HDF5 files are in UTF-8 or a legacy code page."""
    if not isinstance(item, bytes):
        return item
    try:
        return item.decode()
    except UnicodeDecodeError:
        return item.decode("latin-1")


def _listed(values: Any) -> Any:
    is_list = isinstance(values, Iterable) and not isinstance(values, str)
    return list(map(_decoded, values)) if is_list else values


def _from_objects(array: NDArray[Any]) -> NDArray[Any]:
    # The labels of a MultiIndex are tuples, which must not become a second dimension.
    items = [str(item) if isinstance(item, tuple) else _decoded(item) for item in array.flat]
    return np.array(items).reshape(array.shape)
