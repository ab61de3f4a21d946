"""Evaluating the model at points of a map's standard space."""

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.transport import Transport
from ehmc_stan.kernels.phase_space import (
    LP,
    NUMBERS,
    SCORE,
    THETA,
    Target,
    evaluate_point,
    new_points,
    new_target,
)
from ehmc_stan.native.control import DONE
from ehmc_stan.native.jit import Cube, compiled
from ehmc_stan.parallel.evaluation import in_blocks
from ehmc_stan.parallel.tasks import Runner, TaskContext


@compiled
def _evaluate_points(target: Target, points: Cube) -> None:
    for n in range(len(points)):
        evaluate_point(target, points[n])
        target.control[DONE] += 1


def evaluated_points(context: TaskContext, transport: Transport, z: Floats) -> Floats:
    """Give a point of phase space at each row of `z`, with the model evaluated there."""
    points = new_points(z)
    _evaluate_points(new_target(context.control, transport), points)
    return points


def evaluate_under(runner: Runner, transport: Transport, z: Floats) -> Floats:
    """Do what `evaluated_points` does, in parallel on the runner."""
    jobs = [(transport, block) for block in in_blocks(runner, z)]
    return np.concatenate(runner.map(evaluated_points, jobs))


def as_scored(points: Floats) -> ScoredPoints:
    """Give evaluated points of phase space in the model's own coordinates."""
    return ScoredPoints(points[:, THETA, :-2], points[:, SCORE, :-2], points[:, NUMBERS, LP])
