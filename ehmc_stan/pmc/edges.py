"""Finding walls, where the model starts to reject, and steps, where the log density jumps.

The gradient does not show either, so a trajectory that meets one has an energy error which no
smaller step size reduces. They are told from high curvature by bisection. On a smooth density the
trapezoid rule predicts the change along a segment ever better, with an error that falls eightfold
at each halving. Across an edge the error stays.
"""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.transport import Transport
from ehmc_stan.diagnostics import causes
from ehmc_stan.kernels.trajectories import as_scored, evaluated_points
from ehmc_stan.model.explanation import explain_wall
from ehmc_stan.parallel.evaluation import evaluate_here
from ehmc_stan.parallel.tasks import Runner, TaskContext

# After this many halvings a segment is a millionth as long, and shorter than any useful step.
# One from a map that is far too wide is halved on, until the gradient cannot explain its error.
HALVINGS, MOST_HALVINGS = 20, 60
# A step of less than this in the log density costs too little acceptance to matter.
SMALLEST_STEP = 0.5
# An edge counts only if the log density beside it is within this of the lowest that the particles
# have. Most models overflow or fail somewhere, but far from the posterior's mass.
REACH = 3.0
# The density may also fall to zero at a wall, as a gamma's does. Such a wall counts once chains
# have run into it, unless the fall is beyond this, as it is before an overflow.
FAR_REACH = 100.0


class Edges(NamedTuple):
    """What a posterior has. `wall` is a point just beyond a wall, at which the model fails."""

    wall: Floats | None = None
    steps: bool = False

    @property
    def found(self) -> bool:
        return self.wall is not None or self.steps


def _trapezoid_errors(first: ScoredPoints, second: ScoredPoints) -> Floats:
    slopes = np.einsum("ij,ij->i", first.scores + second.scores, second.positions - first.positions)
    return np.asarray(abs(second.log_densities - first.log_densities - 0.5 * slopes))


def find_edges(context: TaskContext, near: ScoredPoints, far: ScoredPoints, lowest: float) -> Edges:
    """Look for edges on segments whose near end is valid. `lowest` is the particles' least lp."""
    with np.errstate(all="ignore"):
        for halving in range(MOST_HALVINGS + 1):
            reachable = np.maximum(near.log_densities, far.log_densities) > lowest - REACH
            suspect = reachable & (_trapezoid_errors(near, far) > SMALLEST_STEP)
            near, far = near.take(suspect), far.take(suspect)
            slopes = abs(near.scores) + abs(np.nan_to_num(far.scores))
            short = (slopes * abs(far.positions - near.positions)).sum(axis=1) < SMALLEST_STEP
            if not suspect.any() or halving >= (HALVINGS if short.any() else MOST_HALVINGS):
                break
            middle = evaluate_here(context, (near.positions + far.positions) / 2)
            first_half = ~(_trapezoid_errors(near, middle) < _trapezoid_errors(middle, far))
            for lower, between, upper in zip(near, middle, far, strict=True):
                upper[first_half], lower[~first_half] = between[first_half], between[~first_half]
    # Where the density falls to zero at a wall, its gradient grows as fast as the segment shrinks.
    far = far.take(short | ((halving == MOST_HALVINGS) & (far.log_densities == -np.inf)))
    failed = far.log_densities == -np.inf
    return Edges(far.positions[failed][0] if failed.any() else None, not failed.all())


def edges_around(
    context: TaskContext, transport: Transport, states: ScoredPoints, seed: np.random.SeedSequence
) -> Edges:
    """Look for edges on the way from each state to two points that the map proposes."""
    z = np.random.default_rng(seed).standard_normal(states.positions.shape)
    points = evaluated_points(context, transport, np.vstack([z, -z]))
    ends = as_scored(points)
    return find_edges(context, ScoredPoints.join([states] * 2), ends, states.log_densities.min())


def edges_met(
    context: TaskContext, starts: ScoredPoints, ends: ScoredPoints, lowest: float
) -> Edges:
    """Look for edges between the starts and the ends of transitions that diverged."""
    near = find_edges(context, starts, ends, lowest)
    if near.wall is not None:
        return near
    failed = ends.log_densities == -np.inf
    far = find_edges(context, starts.take(failed), ends.take(failed), lowest - FAR_REACH)
    return near._replace(wall=far.wall)


def wall_warning(runner: Runner, position: Floats) -> str:
    """Word the warning for a wall, and count the evaluations that find its statement."""
    rejection, evaluations = explain_wall(runner.model, position)
    runner.evaluations += evaluations
    return causes.wall(rejection)
