"""Finding walls, where the model starts to reject, and steps, where the log density jumps.

The gradient does not show either, so a trajectory that meets one has an energy error which no
smaller step size reduces. They are told from high curvature by bisection. On a smooth density the
trapezoid rule predicts the change along a segment ever better, with an error that falls eightfold
at each halving. Across an edge the error stays.
"""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import DensityError
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.transport import Transport
from ehmc_stan.diagnostics import causes
from ehmc_stan.kernels.points import as_scored, evaluated_points
from ehmc_stan.model.explanation import explain_gradient, explain_wall
from ehmc_stan.parallel.evaluation import evaluate_here
from ehmc_stan.parallel.tasks import Runner, TaskContext

# A segment is halved up to this often, which is as far as its numbers can be told apart.
HALVINGS = np.finfo(float).nmant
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


@np.errstate(invalid="ignore")
def trapezoid_errors(first: ScoredPoints, second: ScoredPoints) -> Floats:
    """Give how far the differences of the log density are from those that its scores predict."""
    slopes = np.einsum("ij,ij->i", first.scores + second.scores, second.positions - first.positions)
    return np.asarray(abs(second.log_densities - first.log_densities - 0.5 * slopes))


def _bisect(context: TaskContext, near: ScoredPoints, far: ScoredPoints, lowest: Floats) -> Edges:
    """Look for edges on segments whose near end is valid, above each one's `lowest` density."""
    for halving in range(HALVINGS):
        reachable = np.maximum(near.log_densities, far.log_densities) > lowest
        suspect = reachable & (trapezoid_errors(near, far) > SMALLEST_STEP)
        near, far, lowest = near.take(suspect), far.take(suspect), lowest[suspect]
        slopes = abs(near.scores) + abs(np.nan_to_num(far.scores))
        short = (slopes * abs(far.positions - near.positions)).sum(axis=1) < SMALLEST_STEP
        # At half of the halvings, a segment is shorter than any useful step.
        if not suspect.any() or (short.any() and 2 * halving > HALVINGS):
            break
        middle = evaluate_here(context, (near.positions + far.positions) / 2)
        first_half = ~(trapezoid_errors(near, middle) < trapezoid_errors(middle, far))
        for lower, between, upper in zip(near, middle, far, strict=True):
            upper[first_half], lower[~first_half] = between[first_half], between[~first_half]
    # Where the density falls to zero at a wall, its gradient grows as fast as the segment shrinks.
    failed = (far.log_densities == -np.inf) & (short | (halving + 1 == HALVINGS))
    return Edges(far.positions[failed][0] if failed.any() else None, bool((short & ~failed).any()))


def find(
    context: TaskContext,
    transport: Transport,
    states: ScoredPoints,
    divergences: Floats,
    seed: np.random.SeedSequence,
) -> Edges:
    """Look for edges from each state to two points that the map proposes, and along divergences.

    Those are shaped (divergence, start or end, coordinate), and are NaN where there was none.
    """
    z = np.random.default_rng(seed).standard_normal(states.positions.shape)
    proposed = as_scored(evaluated_points(context, transport, np.vstack([z, -z])))
    divergences = divergences[np.isfinite(divergences).all(axis=(1, 2))]
    starts, ends = (evaluate_here(context, divergences[:, side].copy()) for side in (0, 1))
    reach = np.append(
        np.full(2 * len(z), REACH), np.where(ends.log_densities > -np.inf, REACH, FAR_REACH)
    )
    near, far = ScoredPoints.join([states, states, starts]), ScoredPoints.join([proposed, ends])
    with np.errstate(all="ignore"):
        return _bisect(context, near, far, states.log_densities.min() - reach)


def check_beyond(runner: Runner, states: ScoredPoints) -> None:
    """Raise an error if the density rises on beyond a wall at which only its gradient fails.

    The mean score of states that a wall cuts off points into that wall.
    """
    center, highest = states.positions.mean(axis=0), states.log_densities.max()
    uphill = states.positions.var(axis=0) * states.scores.mean(axis=0)
    for distance in np.geomspace(REACH, FAR_REACH, 4):
        runner.evaluations += 1
        if message := explain_gradient(runner.model, center + distance * uphill, highest + REACH):
            raise DensityError(causes.failed_gradient(message))


def wall_warning(runner: Runner, position: Floats) -> str:
    """Word the warning for a wall, and count the evaluations that find its statement."""
    rejection, evaluations = explain_wall(runner.model, position)
    runner.evaluations += evaluations
    return causes.wall(rejection)
