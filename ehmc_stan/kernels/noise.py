"""Telling a density from its rounding error.

Far from the posterior, huge terms of a log density may cancel and leave errors of whole units. The
highest of those errors look like mass. But differences of such a density disagree with its
gradient, over however short a distance.
"""

import math

from ehmc_stan.kernels.phase_space import DENSITY, NUMBERS, G, Target, Z, evaluate_point
from ehmc_stan.native.jit import Matrix, inner

# A relative change of this size rounds every large term anew, and changes no accurate density.
NUDGE = 1e-12
# Rounding errors take few values, so two may agree by chance. This many nudges seldom all do.
NUDGES = 4
# An error of this size in the log density is noise. A solver's is far smaller.
NOISE = 0.01


@inner
def is_noise(target: Target, point: Matrix, spare: Matrix) -> bool:
    """Tell whether the log density at an evaluated point is mostly rounding error."""
    dimension = point.shape[1] - 2
    for n in range(1, NUDGES + 1):
        for i in range(dimension):
            spare[Z, i] = point[Z, i] * (1.0 + n * NUDGE)
        evaluate_point(target, spare)
        error = spare[NUMBERS, DENSITY] - point[NUMBERS, DENSITY]
        for i in range(dimension):
            error -= 0.5 * (spare[G, i] + point[G, i]) * (spare[Z, i] - point[Z, i])
        if error != 0.0 and abs(error) < math.inf:
            return abs(error) > NOISE
    return False
