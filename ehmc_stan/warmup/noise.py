"""Telling a density from its rounding error.

Far from the posterior, huge terms of a log density may cancel and leave errors of whole units, or a
small number may be lost in a sum, as in log(1 + x). The highest of those errors look like mass. But
differences of such a density disagree with its gradient, over however short a distance. Those of a
density with true steps do so only at the steps.

Further out the gradient may be lost too, as in lgamma(k + n) − lgamma(k) once k + n rounds to k.
That leaves a smooth plateau, which only the band of noise before it gives away.
"""

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.diagnostics.improper import OVERFLOW
from ehmc_stan.parallel.evaluation import evaluate_here
from ehmc_stan.parallel.fast_math import ROUNDING
from ehmc_stan.parallel.tasks import Runner, TaskContext
from ehmc_stan.warmup.edges import trapezoid_errors

# Differences are taken over these distances. Harmless rounding passes the first, and strong
# curvature the last. Noise fails all, by a slope of 1 or more.
NUDGES = (1e-4, 1e-6, 1e-8)
# Noise needs numbers that differ by a factor of about 10¹². No product of three is that large while
# all logarithms are below this.
NEAR = 4 * np.log(10)
# In a logarithm the band reaches from about 27 to 41. These distances cannot jump it.
DISTANCES = np.geomspace(NEAR, OVERFLOW, 16)


def is_noise(context: TaskContext, position: Floats) -> bool:
    """Tell whether a point lies in rounding noise, or beyond it as seen from the origin."""
    if not (size := abs(position).max()) > NEAR:
        return False
    factors = np.append(DISTANCES[size > DISTANCES] / size, 1)
    points = evaluate_here(context, factors[:, None] * position)
    direction = np.cos(np.arange(len(position)))  # so that no two coordinates cancel
    for nudge in NUDGES:
        errors = trapezoid_errors(
            points, evaluate_here(context, points.positions + nudge * direction)
        )
        allowed = nudge + ROUNDING * abs(points.log_densities)
        points = points.take(np.isfinite(errors) & (errors > allowed))
        if not len(points.positions):
            return False
    return True


def in_noise(runner: Runner, position: Floats) -> bool:
    """Do as `is_noise` does, on a runner."""
    return bool(abs(position).max() > NEAR and runner.map(is_noise, [(position,)])[0])


def peaks_in_noise(runner: Runner, sample: ScoredPoints) -> bool:
    """Tell whether the highest point of a sample lies in rounding noise."""
    return in_noise(runner, sample.positions[np.argmax(sample.log_densities)])
