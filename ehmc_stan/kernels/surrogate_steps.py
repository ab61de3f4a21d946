"""The surrogate integrator, which spends arithmetic to save dear gradients.

Between two evaluations of the model it takes several short steps under a force that was learned
from earlier gradients. At both ends it kicks by what that force lacks, as in multiple time stepping
(Tuckerman, Berne and Martyna, 1992). Each part is a shear or a rotation, so the step is reversible
and keeps volume whatever the force is, and a smaller one still converges to Hamilton's flow.
"""

import math
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.conditional import Interpolant
from ehmc_stan.kernels.phase_space import G, Target, V, Z, energy, evaluate_point
from ehmc_stan.maps.interpolation import interpolate
from ehmc_stan.native.jit import Matrix, Vector, inner
from ehmc_stan.native.vectors import add_multiple

# The short steps in one step.
SUBSTEPS = 6


class Force(NamedTuple):
    """A learned force, with one task's scratch space. Without values, it is absent."""

    function: Interpolant
    kernels: Vector
    value: Vector


def new_force(function: Interpolant) -> Force:
    return Force(function, np.zeros(function.anchors.shape[1]), np.zeros(len(function.mean)))


@inner
def _kick_by_the_rest(point: Matrix, force: Vector, time: float) -> None:
    for i in range(len(force)):
        point[V, i] += time * (point[G, i] + point[Z, i] - force[i])


@inner
def integrate_on_surrogate(
    target: Target, force: Force, point: Matrix, step_size: float, steps: int, limit: float
) -> float:
    """Do as `integrators.integrate` does."""
    (function, kernels, value), short = force, step_size / SUBSTEPS
    velocity, keep, turn = point[V, : len(value)], math.cos(short), math.sin(short)
    lowest = highest = energy(point)
    interpolate(function, point[Z], kernels, value)
    for _ in range(steps):
        _kick_by_the_rest(point, value, step_size / 2)
        for _ in range(SUBSTEPS):
            add_multiple(velocity, value, short / 2)
            for i in range(len(value)):
                z, v = point[Z, i], velocity[i]
                point[Z, i], velocity[i] = keep * z + turn * v, keep * v - turn * z
            interpolate(function, point[Z], kernels, value)
            add_multiple(velocity, value, short / 2)
        evaluate_point(target, point)
        _kick_by_the_rest(point, value, step_size / 2)
        now = energy(point)
        if now == math.inf:
            return math.inf
        lowest, highest = min(now, lowest), max(now, highest)
        if highest - lowest > limit:
            break
    return highest - lowest
