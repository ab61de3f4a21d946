"""Points of phase space, and the density that they are evaluated under.

Every kernel works in the standard space, where the mass matrix is the identity and so momentum and
velocity are the same. HMC there is HMC on the model's parameters, preconditioned by the transport.
"""

import math
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps.apply import invert, new_work, pull_back, push_forward
from ehmc_stan.native.jit import Indices, Matrix, inner
from ehmc_stan.native.model_calls import evaluate

# Compiled code cannot allocate, so a point is a matrix that its caller provides. Each row is d + 2
# long. Z, V and G are the position, velocity and gradient in the standard space, THETA and SCORE
# the position and gradient in the model's, and NUMBERS holds two scalars.
Z, V, G, THETA, SCORE, NUMBERS = range(6)
POINT_ROWS = 6
# In the row NUMBERS: the log density of z (NaN until it is evaluated), and Stan's lp__.
DENSITY, LP = range(2)


class Target(NamedTuple):
    """The posterior as a density on the standard space: π(T(z))·|det T′(z)|."""

    control: Indices  # reaches the model
    transport: Transport  # T
    work: Matrix  # scratch space for applying T


def new_target(control: Integers, transport: Transport, *others: Transport) -> Target:
    """Give a target for one task's use, whose scratch space also serves the `others`."""
    return Target(control, transport, new_work(transport, *others))


def new_points(z: Floats) -> Floats:
    """Give a point at each row of `z`, with no velocity and not yet evaluated."""
    points = np.zeros((len(z), POINT_ROWS, z.shape[1] + 2))
    points[:, Z, :-2] = z
    points[:, NUMBERS, DENSITY] = np.nan
    return points


@inner
def copy_point(source: Matrix, destination: Matrix) -> None:
    for row in range(POINT_ROWS):
        for i in range(source.shape[1]):
            destination[row, i] = source[row, i]


@inner
def refresh_velocity(point: Matrix, rng: np.random.Generator) -> None:
    """Draw a new velocity. This is a Gibbs step, since velocity and position are independent."""
    for i in range(point.shape[1] - 2):
        point[V, i] = rng.standard_normal()


@inner
def energy(point: Matrix) -> float:
    """Give the Hamiltonian H, which is +∞ where the model has failed."""
    kinetic = 0.0
    for i in range(point.shape[1] - 2):
        kinetic += point[V, i] * point[V, i]
    total = 0.5 * kinetic - point[NUMBERS, DENSITY]
    return total if abs(total) < math.inf else math.inf


@inner
def evaluate_point(target: Target, point: Matrix) -> None:
    """Fill in θ, the densities and the gradients at the point's z, with one model evaluation."""
    control, transport, work = target
    log_determinant = push_forward(transport, point[Z], point[THETA], work)
    lp = evaluate(control, point[THETA], point[SCORE], len(transport.shift))
    pull_back(transport, point[SCORE], point[G], work)
    density = lp + log_determinant
    point[NUMBERS, DENSITY] = density if abs(density) < math.inf else -math.inf
    point[NUMBERS, LP] = lp


@inner
def express(target: Target, point: Matrix) -> None:
    """Put an evaluated point under the target's map, with no evaluation of the model."""
    _, transport, work = target
    invert(transport, point[THETA], point[Z], work)
    log_determinant = push_forward(transport, point[Z], point[G], work)
    pull_back(transport, point[SCORE], point[G], work)
    point[NUMBERS, DENSITY] = point[NUMBERS, LP] + log_determinant
