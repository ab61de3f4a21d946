"""Starts from which a climb may reach another labelling of a mode, as in a mixture."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations, islice

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.model.layout import Variable
from ehmc_stan.model.library import StanError
from ehmc_stan.model.model import Model

# Axes up to this length may be labels, and this many pairs of scalars may be.
MOST_LABELS = 10


def _swapped(row: Floats, variables: list[Variable], size: int, label: int) -> Floats:
    """Swap a label with the next, along every axis of this size."""
    row, order = row.copy(), np.arange(size)
    order[[label, label + 1]] = label + 1, label
    for variable in variables:
        values = variable.read(row)
        for axis in (axis for axis, length in enumerate(variable.shape) if length == size):
            values = values.take(order, axis)
        variable.write(row, values)
    return row


def _relabelled_rows(model: Model, row: Floats) -> Iterator[Floats]:
    variables = list(model.layout.parameters)
    for size in sorted({n for each in variables for n in each.shape if 1 < n <= MOST_LABELS}):
        # Swaps of neighbours generate all the others.
        yield from (_swapped(row, variables, size, label) for label in range(size - 1))
    scalars = [each.start for each in variables if not each.shape]
    for first, second in islice(combinations(scalars, 2), MOST_LABELS):
        other = row.copy()
        other[[first, second]] = row[[second, first]]
        yield other


def relabellings(model: Model, position: Floats) -> list[Floats]:
    """Give a point with two of its labels swapped, in each way that the declarations allow."""
    row, found = model.constrain_parameters(position[None])[0, : model.layout.parameter_width], []
    for other in _relabelled_rows(model, row):
        with suppress(StanError):
            found.append(model.unconstrain(other))
    return [each for each in found if np.isfinite(each).all()]
