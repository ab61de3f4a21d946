"""Completing the values of some parameters to a point that meets every constraint."""

from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.core.arrays import Floats
from ehmc_stan.inputs.numbers import BadValueError
from ehmc_stan.model import rounding
from ehmc_stan.model.layout import Variable, parse_names
from ehmc_stan.model.library import Handle, StanError
from ehmc_stan.model.model import Model
from ehmc_stan.model.runtime_messages import simplify_message

# Stan's default: unconstrained values that are not given come from U(-2, 2).
RADIUS = 2.0
# A left-out parameter that bounds a given one is drawn up to this often, and shifted further each
# time, up to the second number times the largest given value.
TRIES, FURTHEST = 400, 10.0

Values = dict[Variable, NDArray[Any]]


def complete(
    model: Model, values: Values, point: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Give an unconstrained point and its parameters, with the others as in `point` if possible."""
    handle = model.parameter_handle
    if not model.has_dependent_bounds:
        return _overwrite(handle, values, point)
    if all(variable in values or not variable.size for variable in model.layout.parameters):
        with suppress(BadValueError):
            return _overwrite(handle, values, point)
    # The two backends may transform alike or not, so only constrained values pass between them.
    last = model.handle_up_to(model.layout.parameters[-1].root)
    if last is None or last.dimension != len(point):
        return _redrawing(model, values, point, rng, in_turn=False)
    _, row = _redrawing(model, values, point, rng, in_turn=True)
    return handle.unconstrain(row), row


def _redrawing(
    model: Model, values: Values, point: Floats, rng: np.random.Generator, in_turn: bool
) -> tuple[Floats, Floats]:
    """Move the left-out parameters that bounds depend on, until the given values are inside."""
    given = {variable.root for variable in values}
    movable = [
        slice(variable.start, variable.stop)
        for variable in parse_names(model.parameter_handle.unconstrained_names())
        if variable.root in model.bounding_parameters - given
    ]
    largest = max((abs(array).max(initial=0.0) for array in values.values()), default=0.0)
    reaches = np.geomspace(RADIUS, FURTHEST * max(RADIUS, largest), TRIES) if movable else ()
    trial, first = point.copy(), None
    for reach in (*reaches, 0.0):
        try:
            if in_turn:
                return _overwrite_in_turn(model, values, trial)
            return _overwrite(model.parameter_handle, values, trial)
        except BadValueError as error:
            first = first or error
        for columns in movable:
            # The elements of a variable shift together, since each may have to pass the bound.
            shift = rng.choice((-1.0, 1.0)) * reach ** rng.uniform()
            trial[columns] = shift + rng.uniform(-RADIUS, RADIUS, len(trial[columns]))
    assert first is not None
    raise first


def _overwrite_in_turn(model: Model, values: Values, point: Floats) -> tuple[Floats, Floats]:
    """Set each parameter in a model whose parameters end with it.

    In the whole model, it could move a later parameter's bounds past that one's random value.
    """
    point = point.copy()
    placed: Values = {}
    for root in dict.fromkeys(v.root for v in (*values, model.layout.parameters[-1])):
        handle = model.handle_up_to(root)
        assert handle is not None
        own = {variable: array for variable, array in values.items() if variable.root == root}
        point[: handle.dimension], row = _overwrite(handle, own, point[: handle.dimension])
        placed |= {variable: variable.read(row) for variable in own}
    for variable, array in placed.items():
        variable.write(row, array)
    return point, row


def unconstrain_with(handle: Handle, values: Values, point: Floats) -> tuple[Floats, Floats]:
    """Constrain `point`, insert the values, and unconstrain that row. Give both."""
    try:
        start = handle.constrain(point)
    except StanError as error:
        raise BadValueError(f"no other values fit: {_reason(error)}") from None
    if not values:
        return point, start
    with suppress(StanError):
        if np.isfinite(placed := handle.unconstrain(row := _with(start, values))).all():
            return placed, row
    values = {variable: _mended(handle, start, variable, a) for variable, a in values.items()}
    with suppress(StanError):
        return handle.unconstrain(row := _with(start, values)), row
    # Stan may not name the variable at fault.
    for variable, array in values.items():
        variable.write(start, array)
        try:
            point = handle.unconstrain(start)
        except StanError as error:
            reason = _reason(error)
            raise BadValueError(f"'{variable.name}' breaks its constraint: {reason}") from None
    return point, start


def _with(row: Floats, values: Values) -> Floats:
    row = row.copy()
    for variable, array in values.items():
        variable.write(row, array)
    return row


def _mended(handle: Handle, row: Floats, variable: Variable, array: NDArray[Any]) -> NDArray[Any]:
    """Undo any rounding that leaves no finite point. `row` is a valid row of all the parameters."""
    if variable.kind == "real" and array.ndim:
        for candidate in chain([array], rounding.nearby(array)):
            with suppress(StanError):
                if np.isfinite(handle.unconstrain(_with(row, {variable: candidate}))).all():
                    return candidate
    return array


def _overwrite(handle: Handle, values: Values, point: Floats) -> tuple[Floats, Floats]:
    """Give `point` with the coordinates of these values, and its constrained row."""
    (placed, row), point = unconstrain_with(handle, values, point), point.copy()
    given = {variable.root for variable in values}
    for variable in parse_names(handle.unconstrained_names()):
        if variable.root in given:
            coordinates = slice(variable.start, variable.stop)
            if not np.isfinite(placed[coordinates]).all():
                raise BadValueError(f"'{variable.name}' must lie strictly inside its bounds")
            point[coordinates] = placed[coordinates]
    return point, row


def _reason(error: StanError) -> str:
    return simplify_message(str(error)).rstrip(".")
