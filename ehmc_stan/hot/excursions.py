"""Excursions to a U-turn, and the search for each particle's step size (the paper's AdaptParam)."""

import math

import numpy as np

from ehmc_stan.hot.dynamics import ONE, THETA, V, Z, copy_point, energy, integrate
from ehmc_stan.hot.jit import Cube, Indices, Matrix, Vector, compiled, inner
from ehmc_stan.hot.model import call
from ehmc_stan.hot.transport import push
from ehmc_stan.parallel.tasks import DONE, STOP
from ehmc_stan.values import LEAPFROG, Transport

# A stopping rule is one of these, or the address of a compiled function.
U_TURN, STANDARD_U_TURN = range(2)
# What a stopping rule answers, and the further ways in which an excursion can end.
GO_ON, TURNED, RULE_RAISED, MODEL_FAILED = range(4)
# The sums over the measure ν: of the excursion under way, of the one kept, and of all particles.
TRIAL, KEPT, TOTAL = range(3)

# The search ends this close to p0. The acceptance along one path is too rough to ask for more.
TOLERANCE = 0.05
# The mean acceptance jumps where L does, so a bracket may never meet p0. It ends at this ratio.
NARROWEST_BRACKET = 1.01
# Enough to bracket a step size a million times off, and then to narrow the bracket.
MOST_TRIES = 28
# A path that fails this often while its energy is steady has met a wall, which no step size avoids.
WALL_TRIES = 3
# The split integrator is exact for a Gaussian at any step. A quarter turn is the longest useful.
LARGEST_ROTATION = math.pi / 2
# Only a flat density accepts steps of this size, and no further search on it can end.
RUNAWAY = 1e20
# dθ/dt is a difference over this time where the map is nonlinear. For a linear map any is exact.
NUDGE = 1e-5


@inner
def _ask_rule(
    rule: int, transport: Transport, start: Matrix, spare: Cube, work: Matrix, time: float
) -> int:
    """Tell whether the excursion ends at spare[0]. The row V of spare[1] gets dθ/dt and t."""
    point, ahead, dimension = spare[0], spare[1], len(transport.shift)
    along = 0.0
    if rule == STANDARD_U_TURN:
        for i in range(dimension):
            along += (point[Z, i] - start[Z, i]) * point[V, i]
        return TURNED if along < 0.0 else GO_ON
    nudge = NUDGE if len(transport.nodes) + len(transport.shapes) else 1.0
    for i in range(dimension):
        ahead[Z, i] = point[Z, i] + nudge * point[V, i]
    push(transport, ahead[Z], ahead[THETA], work)
    for i in range(dimension):
        ahead[V, i] = (ahead[THETA, i] - point[THETA, i]) / nudge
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
def _combine(target: Matrix, keep: np.bool_, weight: float, source: Matrix) -> None:
    for row in range(len(target)):
        for i in range(target.shape[1]):
            target[row, i] = (target[row, i] if keep else 0.0) + weight * source[row, i]


@compiled
def adapt_parameters(
    link: Indices,
    transport: Transport,
    starts: Cube,
    weights: Vector,
    spare: Cube,
    work: Matrix,
    integrator: int,
    rule: int,
    target: float,
    max_steps: int,
    first_step_size: float,
    step_sizes: Vector,
    lengths: Indices,
    sums: Cube,
) -> bool:
    """Find (ε, L) along each settled start's velocity. Give False if the rule raised an error.

    Each search begins at the mean of the earlier results, then brackets and bisects. Where it does
    not meet `target` it gives the largest step size that passed it, and where every path fails it
    leaves L at 0. sums[TOTAL] gets the moments of ν about the map's shift, if it has rows.
    """
    point, found, total = spare[0], 0, 0.0
    largest = math.inf if integrator == LEAPFROG else LARGEST_ROTATION
    for n in range(len(starts)):
        start = starts[n]
        level, low, high, walls = energy(start), 0.0, math.inf, 0
        size = total / found if found else first_step_size
        for _ in range(MOST_TRIES if level < math.inf else 0):
            size = size if size < largest else largest
            copy_point(start, point)
            _combine(sums[TRIAL], np.False_, 0.0, sums[TOTAL])
            steps, accepted, ending = 0, 0.0, GO_ON
            while ending == GO_ON and steps < max_steps:
                integrate(link, transport, point, work, integrator, size, ONE, math.inf)
                error = energy(point) - level
                if error == math.inf:
                    ending = MODEL_FAILED
                    break
                acceptance = math.exp(-error) if error > 0.0 else 1.0
                steps, accepted = steps + 1, accepted + acceptance
                if acceptance > 0.0:
                    _add_point(sums[TRIAL], acceptance, point[THETA], transport.shift)
                ending = _ask_rule(rule, transport, start, spare, work, steps * size)
            if ending == RULE_RAISED or link[STOP]:
                return ending != RULE_RAISED
            # The weight 1 − ρ belongs on the start, from which each move was proposed.
            _add_point(sums[TRIAL], steps - accepted, start[THETA], transport.shift)

            excess = accepted / steps - target if steps else -1.0
            passed = ending != MODEL_FAILED and excess >= -TOLERANCE
            at_wall = ending == MODEL_FAILED and excess >= -TOLERANCE
            if passed or (at_wall and lengths[n] == 0):
                step_sizes[n], lengths[n] = size, steps
                _combine(sums[KEPT], np.False_, 1.0, sums[TRIAL])
            low, high, walls = size if passed else low, high if passed else size, walls + at_wall
            if passed and (excess <= TOLERANCE or size == largest):
                break
            if high < NARROWEST_BRACKET * low or walls == WALL_TRIES:
                break
            size = 2.0 * size if high == math.inf else 0.5 * (low + high)
        if lengths[n]:
            found, total = found + 1, total + step_sizes[n]
            _combine(sums[TOTAL], np.True_, weights[n], sums[KEPT])
        if step_sizes[n] > RUNAWAY:
            break
        link[DONE] += 1
    return True
