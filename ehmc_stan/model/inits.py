"""Unconstrained initial points, from `inits` in any form that CmdStanPy accepts."""

import math
import os
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError, warn
from ehmc_stan.core.messages import did_you_mean, name_flagged
from ehmc_stan.inputs.data import clean_data
from ehmc_stan.inputs.numbers import BadValueError, in_shape, refuse_any, to_array, to_json
from ehmc_stan.inputs.values import RawValues, read_values
from ehmc_stan.language.tree import PARAMETERS
from ehmc_stan.model.completion import RADIUS, Values, complete
from ehmc_stan.model.model import Model


class EarlierDraw(dict[str, Any]):
    """The variables of one draw of an earlier fit, which may be of a larger program.

    `gaps` has the error for each variable of which the fit's table lacks a value.
    """

    def __init__(self, values: Mapping[str, Any], gaps: Mapping[str, str]) -> None:
        super().__init__(values)
        self.gaps = gaps


def initial_points(model: Model, inits: Any, count: int, rng: np.random.Generator) -> Floats:
    """Give `count` unconstrained points. Every entry of a list is checked, used or not."""
    if inits is None or (isinstance(inits, Real) and not isinstance(inits, bool)):
        radius = RADIUS if inits is None else float(inits)
        if not 0 <= radius < math.inf:
            raise EhmcError(f"As a radius, `inits` must be finite and at least 0, not {inits}.")
        return rng.uniform(-radius, radius, (count, model.dimension))
    entries = _read(inits)
    points = rng.uniform(-RADIUS, RADIUS, (max(count, len(entries)), model.dimension))
    for number, given in enumerate(entries):
        try:
            values = parameter_values(model, given)
            for point in points[number :: len(entries)] if values else ():
                point[:] = complete(model, values, point, rng)[0]
        except BadValueError as error:
            raise EhmcError(f"In {given.source}, {error}.") from None
    return points[:count]


def inits_as_json(model: Model, inits: Any, rng: np.random.Generator) -> list[str]:
    """Write each entry of inits that `initial_points` has accepted, so that CmdStan does too."""
    texts = []
    for given in _read(inits):
        values = parameter_values(model, given)
        if any(variable.name != variable.root for variable in values):  # tuples
            texts.append(clean_data(given).json)
            continue
        _, row = complete(model, values, rng.uniform(-RADIUS, RADIUS, model.dimension), rng)
        # Stan's own draws of the other parameters could contradict a bound.
        written = model.layout.parameters if model.has_dependent_bounds else values
        texts.append(to_json({v.name: v.read(row) for v in written if v.name == v.root}))
    return texts


def _read(inits: Any) -> list[RawValues]:
    if not isinstance(inits, list | tuple):
        return [_read_entry(inits)]
    if not inits:
        raise EhmcError("`inits` is an empty list.")
    entries = []
    for index, entry in enumerate(inits):
        place = f"inits[{index}] (entry {index + 1} of {len(inits)})"
        try:
            given = _read_entry(entry)
        except EhmcError as error:
            raise EhmcError(f"{place}: {error}") from None
        earlier = isinstance(entry, EarlierDraw)
        source = "the earlier fit given as `inits`" if earlier else f"{given.source}, at {place}"
        entries.append(given._replace(source=source))
    return entries


def _read_entry(entry: Any) -> RawValues:
    """Read one start. A file without values is likelier a failed write than a wish for none."""
    given = read_values(entry, "inits")
    if isinstance(entry, str | os.PathLike) and not given.values:
        if given.from_r:  # as which a blank text counts
            raise EhmcError(
                f"There is nothing in {given.source}. Give values for some parameters, or leave "
                "`inits` out for a random start."
            )
        warn(f"There are no values in {given.source}, so the start is random.")
    return given


def parameter_values(model: Model, given: RawValues) -> Values:
    values = {}
    for variable in model.layout.parameters:
        name = variable.name
        if isinstance(given.values, EarlierDraw) and name in given.values.gaps:
            raise EhmcError(given.values.gaps[name])
        if name in given.values or variable.root in given.values:
            whole = name in given.values
            value = given.values[name] if whole else _member(given.values[variable.root], name)
            array = to_array(name, value, variable.kind)
            values[variable] = in_shape(name, array, variable.shape, "a parameter", given.from_r)
            refuse_any(name, array, ~np.isfinite(array), "must be finite")
    _warn_of_unused(model, given, bool(values))
    return values


def _warn_of_unused(model: Model, given: RawValues, any_used: bool) -> None:
    """Name what is not in the program. A draw's other quantities and the data pass in silence."""
    parameters = [v.root for v in model.layout.variables if v.block == PARAMETERS]
    if given.values and not any_used:
        hint = did_you_mean(next(iter(given.values)), parameters)
        warn(f"In {given.source}, no name is a parameter, so the start is random.{hint}")
    elif not isinstance(given.values, EarlierDraw):
        known = {*model.data, *(name for v in model.layout.variables for name in (v.name, v.root))}
        names = [str(name) for name in given.values]
        unknown = [name not in known and not name.endswith("__") for name in names]
        if any(unknown):
            hint = did_you_mean(names[unknown.index(True)], parameters)
            warn(
                "These names in `inits` are not in the program, and have no effect: "
                f"{name_flagged(names, unknown)}.{hint}"
            )


def _member(value: Any, name: str) -> Any:
    """Give the tuple member that a name such as "t[2].1" selects from the value of "t"."""
    try:
        for key in re.findall(r"(?<=[.\[,])\d+", name):
            if isinstance(value, Mapping):
                value = value[key if key in value else int(key)]
            else:
                value = value[int(key) - 1]
    except (LookupError, TypeError):
        raise BadValueError(f"'{name}' is missing from its tuple") from None
    return value
