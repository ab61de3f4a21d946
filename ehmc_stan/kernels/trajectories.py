"""Evaluating points and recording their trajectories, for the stages that measure the dynamics."""

import math

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.kernel import LEAPFROG
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.transport import Transport
from ehmc_stan.kernels.integrators import integrate
from ehmc_stan.kernels.phase_space import (
    DENSITY,
    LP,
    NUMBERS,
    SCORE,
    THETA,
    Target,
    energy,
    evaluate_point,
    new_points,
    new_target,
)
from ehmc_stan.native.control import DONE
from ehmc_stan.native.jit import Cube, compiled
from ehmc_stan.parallel.evaluation import in_blocks
from ehmc_stan.parallel.tasks import Runner, TaskContext


@compiled
def _follow(
    target: Target,
    points: Cube,
    integrator: int,
    step_size: float,
    stride: int,
    limit: float,
    paths: Cube,
) -> None:
    dimension = points.shape[2] - 2
    for n in range(len(points)):
        point = points[n]
        if math.isnan(point[NUMBERS, DENSITY]):
            evaluate_point(target, point)
        for k in range(paths.shape[1]):
            steps = stride if k else 0
            if not integrate(target, point, integrator, step_size, steps, limit) < limit:
                break
            for i in range(dimension):
                paths[n, k, i] = point[THETA, i]
            paths[n, k, dimension] = energy(point)
        target.control[DONE] += 1


def follow(
    context: TaskContext,
    transport: Transport,
    points: Floats,
    integrator: int = LEAPFROG,
    step_size: float = 0.0,
    stride: int = 0,
    stops: int = 0,
    limit: float = np.inf,
) -> Floats:
    """Advance the points in place along their velocities, and record their trajectories.

    Row [point, k] of the result has θ and then H after k·stride steps. It is NaN from the first
    stride in which the model fails or H ranges over more than `limit`.
    """
    paths = np.full((len(points), stops, points.shape[2] - 1), np.nan)
    target = new_target(context.control, transport)
    _follow(target, points, integrator, step_size, stride, limit, paths)
    return paths


def evaluated_points(context: TaskContext, transport: Transport, z: Floats) -> Floats:
    """Give a point of phase space at each row of `z`, with the model evaluated there."""
    points = new_points(z)
    follow(context, transport, points)
    return points


def evaluate_under(runner: Runner, transport: Transport, z: Floats) -> Floats:
    """Do what `evaluated_points` does, in parallel on the runner."""
    jobs = [(transport, block) for block in in_blocks(runner, z)]
    return np.concatenate(runner.map(evaluated_points, jobs))


def as_scored(points: Floats) -> ScoredPoints:
    """Give evaluated points of phase space in the model's own coordinates."""
    return ScoredPoints(points[:, THETA, :-2], points[:, SCORE, :-2], points[:, NUMBERS, LP])
