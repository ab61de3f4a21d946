"""Hamiltonian dynamics in the standard space, where the mass matrix is the identity."""

import math
from typing import Any

import numpy as np

from ehmc_stan.hot.jit import Cube, Indices, Matrix, compiled, inner
from ehmc_stan.hot.model import evaluate
from ehmc_stan.hot.transport import pull, push
from ehmc_stan.parallel.tasks import DONE
from ehmc_stan.values import SPLIT, Transport

# A point of phase space is a matrix with these rows, each d + 2 long: position, velocity and
# gradient in the standard space, position and gradient in the model's, and two numbers.
Z, V, G, THETA, SCORE, NUMBERS = range(6)
POINT_ROWS = 6
# In the row NUMBERS: the log density of z (NaN before it is evaluated), and the model's own.
DENSITY, LP = range(2)

# Numba compiles a function again for each Python literal that it is called with, but not for this.
ONE: Any = np.int64(1)


@inner
def copy_point(source: Matrix, target: Matrix) -> None:
    for row in range(POINT_ROWS):
        for i in range(source.shape[1]):
            target[row, i] = source[row, i]


@inner
def refresh(point: Matrix, rng: np.random.Generator) -> None:
    """Draw a new velocity."""
    for i in range(point.shape[1] - 2):
        point[V, i] = rng.standard_normal()


@inner
def energy(point: Matrix) -> float:
    """Give the Hamiltonian H, which is +∞ after any failure."""
    kinetic = 0.0
    for i in range(point.shape[1] - 2):
        kinetic += point[V, i] * point[V, i]
    total = 0.5 * kinetic - point[NUMBERS, DENSITY]
    return total if abs(total) < math.inf else math.inf


@inner
def settle(link: Indices, transport: Transport, point: Matrix, work: Matrix) -> None:
    """Fill in all that follows from the point's z, with one evaluation of the model."""
    log_determinant = push(transport, point[Z], point[THETA], work)
    lp = evaluate(link, point[THETA], point[SCORE], len(transport.shift))
    pull(transport, point[SCORE], point[G], work)
    density = lp + log_determinant
    point[NUMBERS, DENSITY] = density if abs(density) < math.inf else -math.inf
    point[NUMBERS, LP] = lp


@inner
def integrate(
    link: Indices,
    transport: Transport,
    point: Matrix,
    work: Matrix,
    integrator: int,
    step_size: float,
    steps: int,
    limit: float,
) -> float:
    """Advance a point in place (the paper's F_ε^L), and give the range of H along the way.

    It stops early at a failure, or once the range passes `limit`. The reversed path has the same
    range, so a rule built on it keeps a transition reversible.

    The split integrator solves the standard Gaussian part of H exactly, as a rotation, and kicks
    by the rest (Shahbaba, Lan, Johnson and Neal, 2014).
    """
    dimension = len(transport.shift)
    kick, gaussian, keep, advance, turn = 0.5 * step_size, 0.0, 1.0, step_size, 0.0
    if integrator == SPLIT:
        gaussian, keep = 1.0, math.cos(step_size)
        advance = turn = math.sin(step_size)
    lowest = highest = energy(point)
    for _ in range(steps):
        for i in range(dimension):
            z = point[Z, i]
            v = point[V, i] + kick * (point[G, i] + gaussian * z)
            point[Z, i], point[V, i] = keep * z + advance * v, keep * v - turn * z
        settle(link, transport, point, work)
        for i in range(dimension):
            point[V, i] += kick * (point[G, i] + gaussian * point[Z, i])
        now = energy(point)
        if now == math.inf:
            return math.inf
        lowest, highest = now if now < lowest else lowest, now if now > highest else highest
        if highest - lowest > limit:
            break
    return highest - lowest


@compiled
def follow(
    link: Indices,
    transport: Transport,
    points: Cube,
    work: Matrix,
    integrator: int,
    step_size: float,
    stride: int,
    limit: float,
    paths: Cube,
) -> None:
    """Evaluate new points, and follow each along its velocity, in place.

    `paths[point, k]` gets θ and then H after k·stride steps, until the range of H within one
    stride passes `limit`.
    """
    dimension = len(transport.shift)
    for n in range(len(points)):
        point = points[n]
        if math.isnan(point[NUMBERS, DENSITY]):
            settle(link, transport, point, work)
        for k in range(paths.shape[1]):
            steps = stride if k else 0
            spread = integrate(link, transport, point, work, integrator, step_size, steps, limit)
            if not spread < limit:
                break
            for i in range(dimension):
                paths[n, k, i] = point[THETA, i]
            paths[n, k, dimension] = energy(point)
        link[DONE] += 1
