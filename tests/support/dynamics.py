"""The integrators, which only compiled code can call, made callable from a test."""

import numpy as np

from ehmc_stan.core.kernel import LEAPFROG
from ehmc_stan.kernels.integrators import integrate
from ehmc_stan.kernels.phase_space import energy, new_target
from ehmc_stan.native import jit, linking


@jit._njit(pipeline_class=linking.ROOT)  # only the package's own loops can be cached
def _advance(target, points, integrator, step_size, steps, changes):
    for n in range(len(points)):
        before = energy(points[n])
        integrate(target, points[n], integrator, step_size, steps, np.inf)
        changes[n] = energy(points[n]) - before


def advance(context, transport, points, step_size, steps=1, integrator=LEAPFROG):
    """Move evaluated points in place along their velocities. Give their changes of energy."""
    changes = np.empty(len(points))
    target = new_target(context.control, transport)
    _advance(target, points, integrator, float(step_size), int(steps), changes)
    return changes
