"""The warning about NaN in a pointwise log likelihood, which spoils LOO and WAIC."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.messages import name_flagged
from ehmc_stan.language.tree import GENERATED
from ehmc_stan.model.layout import Variable
from ehmc_stan.model.library import StanError
from ehmc_stan.model.model import Model

# The most draws that are run again. What these miss is in draws that another warning names.
RERUN_DRAWS = 32


def warnings_about_nan(model: Model, variables: Iterable[Variable], values: Floats) -> list[str]:
    """Name the elements that are NaN in `values`, which is (chain, draw, column).

    Draws whose generated quantities failed are left out, since they have a warning of their own.
    """
    # The least value is NaN if any is, and takes no copy of the draws.
    spoiled = [v for v in variables if np.isnan(values[:, :, v.start : v.stop].min(initial=0))]
    if not spoiled:
        return []
    failed, messages = _failed(model, values), []
    for variable in dict.fromkeys(spoiled):
        missing = np.isnan(values[:, :, variable.start : variable.stop])
        if variable.block == GENERATED:
            missing[failed] = False
        if draws := int(missing.any(axis=2).sum()):
            names = replace(model.layout, variables=(variable,)).column_names
            elements = np.ravel(missing.any(axis=(0, 1)))
            messages.append(
                f"The log likelihood '{variable.name}' is NaN in {draws:,} of {failed.size:,} "
                f"draws, at {name_flagged(names, elements)}. LOO and WAIC cannot use it. Look "
                "for an element that is never assigned, a NaN in the data, or an undefined "
                "operation such as 0 * log(0)."
            )
    return messages


def _failed(model: Model, values: Floats) -> NDArray[np.bool_]:
    """Find the draws that have no generated quantity but NaN because that block failed.

    The program may also have computed those values. It did, if it does so again at such a draw.
    """
    starts = [v.start for v in model.layout.variables if v.block == GENERATED]
    if not starts:
        return np.zeros(values.shape[:2], bool)
    blank = np.asarray(np.isnan(values[:, :, starts[0] :]).all(axis=2))
    places = np.argwhere(blank)
    for seed, (chain, draw) in enumerate(places[:: 1 + len(places) // RERUN_DRAWS]):
        with suppress(StanError):
            parameters = values[chain, draw, : model.layout.parameter_width]
            position = model.parameter_handle.unconstrain(parameters)
            with suppress(StanError):  # this sets up Stan's autodiff, which a solver needs
                model.gradient(position)
            if np.isnan(model.output(position, seed)[starts[0] :]).all():
                return np.zeros_like(blank)
    return blank
