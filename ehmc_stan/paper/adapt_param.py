"""The paper's AdaptParam: one particle's step size and length, from its excursions to a U-turn."""

import math
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.kernel import LEAPFROG
from ehmc_stan.kernels.hmc import metropolis_probability
from ehmc_stan.kernels.integrators import integrate
from ehmc_stan.kernels.phase_space import THETA, Target, V, Z, copy_point, energy
from ehmc_stan.maps.apply import push_forward
from ehmc_stan.native.control import DONE, STOP
from ehmc_stan.native.jit import ONE, Cube, Indices, Matrix, Vector, compiled, inner
from ehmc_stan.native.model_calls import call

# A stopping rule is one of these, or the address of a compiled function.
U_TURN, STANDARD_U_TURN = range(2)
# What a stopping rule answers, and the further ways in which an excursion can end.
GO_ON, TURNED, RULE_RAISED, MODEL_FAILED = range(4)
# The moments of the paper's measure ν are summed three times: over the excursion under way, over
# the one that its particle keeps, and over all particles.
TRIAL, KEPT, TOTAL = range(3)

# The search ends this close to p0. The acceptance along one path is too rough to ask for more.
TOLERANCE = 0.05
# The mean acceptance jumps where L does, so a bracket may never meet p0. It ends at this ratio.
NARROWEST_BRACKET = 1.01
# Enough to bracket a step size a million times off, and then to narrow the bracket.
MOST_TRIES = 28
# If the model fails on this many excursions whose acceptance was good until then, they have met
# a boundary of the support, which no step size avoids.
WALL_TRIES = 3
# The split integrator is exact for a Gaussian at any step. A quarter turn is the longest useful.
LARGEST_ROTATION = math.pi / 2
# Only a flat density accepts steps of this size, and no further search on it can end.
RUNAWAY = 1e20
# dθ/dt is a finite difference over this time under a nonlinear map. A linear one allows any.
DIFFERENCE_TIME = 1e-5


class Search(NamedTuple):
    """What the step size searches of one epoch share."""

    integrator: int
    rule: int
    acceptance: float  # p0
    max_steps: int


@inner
def _ask_rule(target: Target, rule: int, start: Matrix, spare: Cube, time: float) -> int:
    """Tell whether the excursion ends at spare[0]. The row V of spare[1] gets dθ/dt and t."""
    transport = target.transport
    point, ahead, dimension = spare[0], spare[1], len(transport.shift)
    along = 0.0
    if rule == STANDARD_U_TURN:
        for i in range(dimension):
            along += (point[Z, i] - start[Z, i]) * point[V, i]
        return TURNED if along < 0.0 else GO_ON
    interval = DIFFERENCE_TIME if len(transport.nodes) + len(transport.shapes) else 1.0
    for i in range(dimension):
        ahead[Z, i] = point[Z, i] + interval * point[V, i]
    push_forward(transport, ahead[Z], ahead[THETA], target.work)
    for i in range(dimension):
        ahead[V, i] = (ahead[THETA, i] - point[THETA, i]) / interval
        along += (point[THETA, i] - start[THETA, i]) * ahead[V, i]
    if rule == U_TURN:
        return TURNED if along < 0.0 else GO_ON
    ahead[V, dimension] = time
    origin, position = start[THETA].ctypes.data, point[THETA].ctypes.data
    return call(rule, dimension, origin, position, ahead[V].ctypes.data)


@inner
def _add_point(sums: Matrix, weight: float, theta: Vector, center: Vector) -> None:
    """Add to the first moments in row 0, and to the second in the next row or the next d rows."""
    dimension = len(center)
    for row in range(len(sums)):
        for i in range(dimension):
            other = row - 1 if len(sums) > 2 else i
            factor = theta[other] - center[other] if row else 1.0
            sums[row, i] += weight * factor * (theta[i] - center[i])


@inner
def _combine(sums: Matrix, keep: np.bool_, weight: float, source: Matrix) -> None:
    """Add weight·source to `sums`, or put it in their place unless `keep`."""
    for row in range(len(sums)):
        for i in range(sums.shape[1]):
            sums[row, i] = (sums[row, i] if keep else 0.0) + weight * source[row, i]


@inner
def _excursion(
    target: Target, search: Search, start: Matrix, step_size: float, spare: Cube, sums: Cube
) -> tuple[int, int, float]:
    """Integrate until the rule stops it. Give how it ended, L, and the mean acceptance less p0.

    sums[TRIAL] gets the excursion's share of ν: each point with the probability ρ of accepting a
    move to it, and the start with 1 − ρ, since the chain stays there when that move is rejected.
    """
    point, center, start_energy = spare[0], target.transport.shift, energy(start)
    copy_point(start, point)
    _combine(sums[TRIAL], np.False_, 0.0, sums[TOTAL])
    steps, accepted, ending = 0, 0.0, GO_ON
    while ending == GO_ON and steps < search.max_steps:
        integrate(target, point, search.integrator, step_size, ONE, math.inf)
        error = energy(point) - start_energy
        if error == math.inf:
            ending = MODEL_FAILED
            break
        acceptance = metropolis_probability(error)
        steps, accepted = steps + 1, accepted + acceptance
        if acceptance > 0.0:
            _add_point(sums[TRIAL], acceptance, point[THETA], center)
        ending = _ask_rule(target, search.rule, start, spare, steps * step_size)
    _add_point(sums[TRIAL], steps - accepted, start[THETA], center)
    return ending, steps, accepted / steps - search.acceptance if steps else -1.0


@inner
def adapt_param(
    target: Target, search: Search, start: Matrix, step_size: float, spare: Cube, sums: Cube
) -> tuple[float, int]:
    """Give the (ε, L) whose excursion from `start` has a mean acceptance of p0.

    The search brackets and bisects from `step_size`. If it cannot meet p0, it gives the largest
    step size that did better. L is 0 if every excursion failed, and −1 if the rule raised an error.
    """
    largest = math.inf if search.integrator == LEAPFROG else LARGEST_ROTATION
    found, length, low, high, walls = 0.0, 0, 0.0, math.inf, 0
    for _ in range(MOST_TRIES if energy(start) < math.inf else 0):
        step_size = step_size if step_size < largest else largest
        ending, steps, excess = _excursion(target, search, start, step_size, spare, sums)
        if ending == RULE_RAISED or target.control[STOP]:
            return 0.0, -1 if ending == RULE_RAISED else 0
        passed = ending != MODEL_FAILED and excess >= -TOLERANCE
        at_wall = ending == MODEL_FAILED and excess >= -TOLERANCE
        if passed or (at_wall and length == 0):
            found, length = step_size, steps
            _combine(sums[KEPT], np.False_, 1.0, sums[TRIAL])
        low, high = step_size if passed else low, high if passed else step_size
        walls += at_wall
        if passed and (excess <= TOLERANCE or step_size == largest):
            break
        if high < NARROWEST_BRACKET * low or walls == WALL_TRIES:
            break
        step_size = 2.0 * step_size if high == math.inf else 0.5 * (low + high)
    return found, length


@compiled
def adapt_particles(
    target: Target,
    search: Search,
    starts: Cube,
    weights: Vector,
    first_step_size: float,
    spare: Cube,
    step_sizes: Vector,
    lengths: Indices,
    sums: Cube,
) -> None:
    """Run `adapt_param` from each start, beginning at the mean of the step sizes found so far.

    sums[TOTAL] gets the weighted moments of ν about the transport's shift, if it has rows.
    """
    count, total = 0, 0.0
    for n in range(len(starts)):
        guess = total / count if count else first_step_size
        step_sizes[n], lengths[n] = adapt_param(target, search, starts[n], guess, spare, sums)
        if lengths[n] < 0 or step_sizes[n] > RUNAWAY or target.control[STOP]:
            return
        if lengths[n]:
            count, total = count + 1, total + step_sizes[n]
            _combine(sums[TOTAL], np.True_, weights[n], sums[KEPT])
        target.control[DONE] += 1
