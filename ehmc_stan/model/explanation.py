"""Saying why a model fails at a point: Stan's message, its line, and the likely mistake."""

import math
import re
import time
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.messages import name_flagged
from ehmc_stan.inputs.numbers import label, to_json
from ehmc_stan.language import tree as t
from ehmc_stan.language.traversal import find, symbols_in
from ehmc_stan.model.check_points import MOST_DRAWS
from ehmc_stan.model.console import printing_to
from ehmc_stan.model.coordinates import declared, is_free
from ehmc_stan.model.library import StanError
from ehmc_stan.model.model import Model, stan_message
from ehmc_stan.model.reference import located
from ehmc_stan.reference.evaluation import Density
from ehmc_stan.reference.failures import DomainError, FatalError

# Generated quantities may fail only at random, so they are run again for up to this long.
SECONDS = 0.2

_NOT_FINITE = "the log density or its gradient is not finite"


def explain(model: Model, position: Floats, is_typical: bool = False) -> str:
    """Say why the density or the generated quantities fail here, or give "" if neither does.

    A point that `is_typical` is one that Stan's own sampler could reach. There, a failure for which
    Stan ends a run is raised as an `EhmcError`.
    """
    with printing_to(None):
        message, found = _density_failure(model, position) or _output_failure(model, position)
    if (reference := model.reference) is None or not message:
        return message
    if is_typical:
        reference.stop_if_fatal(found)
    if isinstance(found, FatalError):
        return reference.describe(found)
    # The embedded runtime gives no line, but the reference fails at the same statement.
    line = found.line if isinstance(found, DomainError | Density) else 0
    return message if ", line " in message else located(reference.program, message, line)


def explain_gradient(model: Model, position: Floats, lowest: float = -math.inf) -> str | None:
    """Say where the gradient fails, if the log density is above `lowest`, with one evaluation."""
    try:
        with printing_to(None):
            density, gradient = model.gradient(position)
    except StanError:
        return None
    return _gradient_failure(model, position, gradient) if lowest < density < math.inf else None


def explain_wall(model: Model, position: Floats) -> tuple[str, int]:
    """Explain a rejection beside the posterior's mass. Also give the evaluations that it took."""
    message, probe = explain(model, position, is_typical=True) or _NOT_FINITE, _Probe(model)
    hint = _missing_bound(probe, position)
    return f"{message}. {hint}" if hint else message, 1 + probe.evaluations


def missing_bounds(model: Model, rows: Floats) -> tuple[str, int]:
    """Name a parameter whose draws come near a bound of zero that its declaration lacks.

    `rows` are of output. Also give the evaluations that it took.
    """
    probe, unbounded = _Probe(model), declared(model, is_free)
    for variable in (each for each in model.layout.parameters if each.name in unbounded):
        values = rows[:, variable.start : variable.stop]
        if values.size and 0 <= values.min() < values.std(axis=0).max():
            with suppress(StanError):
                row = rows[values.min(axis=1).argmin(), : model.layout.parameter_width]
                position = model.unconstrain(row)
                position[unbounded[variable.name]] *= -1
                if hint := _missing_bound(probe, position):
                    return f"{hint}.", probe.evaluations
    return "", probe.evaluations


def explain_no_density(model: Model, position: Floats) -> str:
    """Explain a failure at one of many points that all fail."""
    message = explain(model, position) or _NOT_FINITE
    if cause := _faulty_datum(model, position):
        return f"{message}{cause}."
    hint = _missing_bound(_Probe(model), position)
    return f"{message}. {hint}." if hint else message


class _Probe:
    """Tests points of a model, and counts them."""

    def __init__(self, model: Model) -> None:
        self.model, self.evaluations = model, 0

    def is_finite(self, position: Floats) -> bool:
        self.evaluations += 1
        try:
            with printing_to(None):
                return bool(np.isfinite(np.hstack(self.model.gradient(position))).all())
        except StanError:
            return False


def _density_failure(model: Model, position: Floats) -> tuple[str, object] | None:
    """Give the backend's message, and the reference evaluator's result."""
    try:
        density, gradient = model.gradient(position)
    except StanError as error:
        message = stan_message(error, model.program)
    else:
        if math.isfinite(density):
            failure = _gradient_failure(model, position, gradient)
            return (failure, None) if failure else None
        message = f"the log density is {density}"
    return message, model.reference and model.reference.density(position)


def _gradient_failure(model: Model, position: Floats, gradient: Floats) -> str | None:
    failing = [model.unconstrained_names[n] for n in np.flatnonzero(~np.isfinite(gradient))]
    if not failing:
        return None
    with printing_to(None):
        row = model.constrain_parameters(position[None])[0]
    point = sorted(zip(model.parameter_names, row, strict=False), key=lambda x: x[0] not in failing)
    values = [f"{name} = {value:.6g}" for name, value in point]
    return (
        "the gradient is not a number where the density is finite: the derivative fails for "
        f"{name_flagged(failing, failing)} at {name_flagged(values, values)}"
        f"{_statement_of(model, failing)}"
    )


def _statement_of(model: Model, failing: list[str]) -> str:
    """Quote the statements that could involve all these parameters, if there are at most two."""
    if (program := model.program) is None:
        return ""
    roots = {re.split(r"\W", name)[0] for name in failing}
    statements = program.tree.statements(t.TRANSFORMED, t.MODEL)
    uses = [
        each
        for each in find(t.Statement, *statements)
        if isinstance(each, t.Tilde | t.Increment | t.Assign | t.Declare | t.CallStatement)
        and (names := roots & {symbol.name for symbol in symbols_in(each)})
        # A statement that only defines a variable may pass its parameters on to any other.
        and (names == roots or not isinstance(each, t.Tilde | t.Increment))
    ]
    quotes = dict.fromkeys(program.quote(each.line) for each in uses)
    return f" (probably in {' or '.join(quotes)})" if len(quotes) in (1, 2) else ""


def _output_failure(model: Model, position: Floats) -> tuple[str, object]:
    deadline = time.monotonic() + SECONDS
    for seed in range(MOST_DRAWS):
        try:
            model.output(position, seed)
        except StanError as error:
            found = model.reference and model.reference.output(position, seed)
            return stan_message(error, model.program), found
        if time.monotonic() > deadline:
            break
    return "", None


def _missing_bound(probe: _Probe, position: Floats) -> str:
    """Name a parameter without a lower bound whose sign alone makes the point fail."""
    for name, index in declared(probe.model, is_free).items():
        if len(negative := index[position[index] < 0]):
            # The density must end at zero, and not at some other negative value.
            positive, nearly = position.copy(), position.copy()
            positive[negative] *= -1
            nearly[negative] = -np.finfo(float).eps
            if not probe.is_finite(nearly) and probe.is_finite(positive):
                return f"'{name}' must not be negative, but its declaration lacks <lower=0>"
    return ""


Element = tuple[str, tuple[int, ...]]


def _suspects(data: dict[str, NDArray[Any]]) -> Iterator[list[Element]]:
    """Give the elements that are not finite, and then the zeros of each container."""
    yield [(name, tuple(at)) for name, x in data.items() for at in np.argwhere(~np.isfinite(x))]
    # Reals come first, since a count of zero is seldom the mistake.
    for name, x in sorted(data.items(), key=lambda item: item[1].dtype.kind != "f"):
        if x.ndim or x.dtype.kind == "f":
            yield [(name, tuple(at)) for at in np.argwhere(x == 0)]


def _faulty_datum(model: Model, position: Floats) -> str:
    """Name the datum that makes a point fail, by trying ordinary values in place of odd ones."""
    data = dict(model.data)

    def fails_with(mended: list[Element]) -> bool:
        changed = {name: data[name].copy() for name in {name for name, _ in mended}}
        ordinary = {name: x[np.isfinite(x) & (x != 0)] for name, x in changed.items()}
        for name, index in mended:
            changed[name][index] = ordinary[name][0] if len(ordinary[name]) else 1
        try:
            with printing_to(None):
                other = replace(model.recipe, data=to_json(data | changed)).build()
        except EhmcError:
            return True
        return other.dimension != model.dimension or not _Probe(other).is_finite(position)

    for suspects in filter(None, _suspects(data)):
        if not fails_with(suspects):
            kept = range(1, len(suspects) + 1)
            name, index = suspects[bisect_left(kept, True, key=lambda n: fails_with(suspects[n:]))]
            return f". The cause is in the data: {_datum(data, name, index)}"
    return missing_data(data)


def _datum(data: dict[str, NDArray[Any]], name: str, index: tuple[int, ...]) -> str:
    value = data[name][index]
    return f"{label(name, tuple(map(int, index)))} is {'NaN' if np.isnan(value) else f'{value:g}'}"


def missing_data(data: dict[str, NDArray[Any]]) -> str:
    """Give a sentence that names the first NaN of each variable, or "" if there is none."""
    places = {name: np.argwhere(np.isnan(values)) for name, values in data.items()}
    found = [_datum(data, name, tuple(at[0])) for name, at in places.items() if len(at)]
    return f". In the data, {', '.join(found)}" if found else ""
