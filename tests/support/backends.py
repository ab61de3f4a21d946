"""What the tests of programs, data and backends share."""

import numpy as np
import pytest

from ehmc_stan.model import compiled
from ehmc_stan.model.loading import load_model

needs_bridgestan = pytest.mark.skipif(
    compiled.installation() is None,
    reason="BridgeStan's sources are not installed: see docs/inputs.md",
)
both_backends = pytest.mark.parametrize(
    "backend", ["embedded", pytest.param("bridgestan", marks=needs_bridgestan)]
)


def load(program, data=None, backend="embedded", seed=1):
    return load_model(program, data, seed=seed, backend=backend)


def outputs(model, position=None):
    """Give each variable's value at one point, read through the layout."""
    position = np.zeros(model.dimension) if position is None else position
    row = model._handle.constrain(position, True, model.new_rng(1))
    values = {}
    for variable in model.layout.variables:
        columns = row[variable.start : variable.stop]
        columns = columns.copy().view(complex) if variable.kind == "complex" else columns
        values[variable.name] = columns.reshape(variable.shape, order="F")
    return values
