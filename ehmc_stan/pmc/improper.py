"""Noticing that particles have run off to infinity."""

from typing import TYPE_CHECKING

import numpy as np

from ehmc_stan.arrays import Floats
from ehmc_stan.errors import EhmcError

if TYPE_CHECKING:
    from ehmc_stan.stan.model import Model

# No proper posterior is expected this far out, on the unconstrained scale.
FARTHEST = 1e20
NAMED = 5


def check_spread(model: "Model", center: Floats, scale: Floats) -> None:
    """Raise if the particles lie or spread further than any proper posterior does."""
    lost = np.flatnonzero(~(np.abs(center) + scale < FARTHEST))
    if len(lost):
        names = ", ".join(model.unconstrained_names[i] for i in lost[:NAMED])
        raise EhmcError(
            f"The posterior seems improper: the particles run off to infinity in {names}"
            f"{' and others' if len(lost) > NAMED else ''}. Give every parameter a proper prior."
        )
