"""The sign of an improper posterior: particles that drift to infinity."""

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import DensityError
from ehmc_stan.core.messages import name_flagged
from ehmc_stan.model.model import Model

# No proper posterior is expected this far out, on the unconstrained scale.
FARTHEST = 1e20
# A positive parameter is exp(θ), so its θ cannot drift past OVERFLOW, far short of FARTHEST. A θ
# just below that counts as infinite if some constrained value exceeds HUGE.
OVERFLOW, HUGE = np.log(np.finfo(float).max), 1e290


def check_spread(model: Model, center: Floats, scale: Floats) -> None:
    """Raise if the particles lie or spread further than any proper posterior does."""
    infinite = ~(np.abs(center) + scale < FARTHEST)
    near_overflow = (center > np.log(HUGE)) & (center < OVERFLOW)
    if near_overflow.any():
        values = model.constrain_parameters(center[None])[0, : model.layout.parameter_width]
        infinite |= near_overflow & ~(np.abs(values) < HUGE).all()
    if infinite.any():
        raise DensityError(
            "The posterior seems improper: the particles run off to infinity in "
            f"{name_flagged(model.unconstrained_names, infinite)}. "
            "Give every parameter a proper prior."
        )
