"""Checking that draws of unknown origin are of this posterior, by Stein's identities.

Integration by parts gives E[∂ᵢ log p] = 0 and E[(xᵢ − c) ∂ᵢ log p] = −1, unless p has a wall or a
step. Draws for other data or another prior break one or the other.
"""

import numpy as np

from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.diagnostics.ess import blocks, effective_size

# A mean is off if it is this many standard errors from its exact value. The terms can be skewed:
# right draws of ten models reached 5.0 in 60 checks.
STANDARD_ERRORS = 7.0

WARNING = (
    "The draws do not seem to be of this program with these data: the gradients of its density do "
    "not balance at them. Unless the density has a wall or a step, the result is wrong. Sample "
    "again."
)


def is_balanced(draws: ScoredPoints) -> bool:
    """Tell whether the identities hold at draws shaped (chain, draw, ...)."""
    if not (finite := np.isfinite(draws.log_densities).all(axis=0)).any():
        return False
    for x, scores in zip(*(blocks(each[:, finite]) for each in draws[:2]), strict=True):
        for terms in (scores, (x - x.mean(axis=(1, 2), keepdims=True)) * scores + 1):
            errors = terms.std(axis=(1, 2)) / np.sqrt(effective_size(terms))
            if (abs(terms.mean(axis=(1, 2))) > STANDARD_ERRORS * errors).any():
                return False
    return True
