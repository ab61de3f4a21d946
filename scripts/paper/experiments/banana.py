"""A step size search and prHMC on the banana alone, with switches for how the authors do them.

Both follow our reading of github.com/jstoehr/eHMC at commit 984de95. A point is (θ, v, gradient),
and `scales` are the square roots of the inverse mass matrix, which v is divided by.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from ehmc_stan.core.arrays import Floats, Integers

THETA, V, GRADIENT = range(3)
# Their search: its first step size, its tolerance of the acceptance, and its limits.
FIRST_STEP, TOLERANCE, NARROWEST, MOST_TRIES = 0.1, 0.05, 1e-3, 50
# The points that a path may have on each side of its start.
REACH = 4096


class Cache(NamedTuple):
    """The ways in which prHMC's store of the path can depart from the paper's text."""

    zeros: bool = False  # after a failure, the points that were not reached stay as zeros
    unreversed: bool = False  # points that are found backwards are stored in the order of finding
    stale: bool = False  # a move to a stored point keeps the gradient of the point before


@njit
def _bent(theta: Floats) -> float:
    return theta[1] - 0.03 * (theta[0] ** 2 - 100)


@njit
def _energy(point: Floats) -> float:
    theta, v = point[THETA], point[V]
    return (theta[0] ** 2 / 100 + _bent(theta) ** 2 + v[0] ** 2 + v[1] ** 2) / 2


@njit
def _set_gradient(point: Floats) -> bool:
    """Tell whether Stan could evaluate it."""
    bent = _bent(point[THETA])
    point[GRADIENT, 0], point[GRADIENT, 1] = point[THETA, 0] * (0.06 * bent - 0.01), -bent
    return math.isfinite(point[THETA, 0] ** 2) and not math.isnan(point[THETA, 1])


@njit
def _leapfrog(point: Floats, step: float, scales: Floats) -> bool:
    for i in range(2):
        point[V, i] += step / 2 * scales[i] * point[GRADIENT, i]
        point[THETA, i] += step * scales[i] * point[V, i]
    works = _set_gradient(point)
    for i in range(2):
        point[V, i] += step / 2 * scales[i] * point[GRADIENT, i]
    return works


@njit
def _excursion(start: Floats, step: float, scales: Floats) -> tuple[int, float]:
    """Give the steps to the U-turn and their mean acceptance, which is 0 if the model fails."""
    point, steps, total = start.copy(), 0, 0.0
    while _leapfrog(point, step, scales):
        steps, total = steps + 1, total + math.exp(min(0.0, _energy(start) - _energy(point)))
        if ((point[THETA] - start[THETA]) * scales * point[V]).sum() < 0:
            return steps, total / steps
    return max(1, steps), 0.0


@njit
def _bisect(start: Floats, step: float, scales: Floats, goal: float) -> tuple[float, int]:
    """Search below the first step size, or up to the whole time of its excursion."""
    steps, acceptance = _excursion(start, step, scales)
    low, high = (0.0, step) if acceptance < goal else (step, step * steps)
    for _ in range(MOST_TRIES):
        if abs(acceptance - goal) < TOLERANCE or high - low < NARROWEST * low:
            break
        step = (low + high) / 2
        steps, acceptance = _excursion(start, step, scales)
        low, high = (low, step) if acceptance < goal else (step, high)
    return step, steps


@njit
def search(
    positions: Floats, scales: Floats, goal: float, rng: np.random.Generator
) -> tuple[Floats, Integers]:
    """Give (ε, L) along v and −v from each position. The second search starts at the first's ε."""
    sizes, lengths = np.empty(2 * len(positions)), np.empty(2 * len(positions), np.int64)
    point, total = np.zeros((3, 2)), 0.0
    for n in range(0, len(sizes), 2):
        point[THETA], point[V] = positions[n // 2], rng.standard_normal(2)
        _set_gradient(point)
        sizes[n], lengths[n] = _bisect(point, total / n if n else FIRST_STEP, scales, goal)
        point[V] *= -1
        sizes[n + 1], lengths[n + 1] = _bisect(point, sizes[n], scales, goal)
        total += sizes[n] + sizes[n + 1]
    return sizes, lengths


@njit
def _extend(path: Floats, end: int, sign: int, count: int, step: float, scales: Floats) -> int:
    """Store points beyond the path's `end`. Give how many came before a failure."""
    point = path[end].copy()
    for n in range(count):
        if not _leapfrog(point, sign * step, scales):
            return n
        path[end + sign * (n + 1)] = point
    return count


@njit
def prhmc(
    start: Floats,
    draws: int,
    sizes: Floats,
    lengths: Integers,
    scales: Floats,
    refresh_probability: float,
    cache: Cache,
    rng: np.random.Generator,
) -> tuple[Floats, int]:
    """Run a chain of the first variant. Give it with its steps, those of failed paths too."""
    chain, path, now = np.empty((draws, 2)), np.zeros((2 * REACH + 1, 3, 2)), np.zeros((3, 2))
    now[THETA], gradients = start, 0
    _set_gradient(now)
    here = low = high = REACH
    sign, row = 1, 0
    for t in range(draws):
        if is_fresh := t == 0 or rng.random() < refresh_probability:
            row, now[V] = rng.integers(0, len(sizes)), rng.standard_normal(2)
            here = low = high = REACH
            sign, path[here] = 1, now
        now[V], goal, end = path[here, V], here + sign * lengths[row], high if sign > 0 else low
        if not 0 <= goal < len(path):
            raise ValueError("a path has outgrown its store")
        new, proposal = max(0, sign * (goal - end)), path[goal].copy()
        if new and not is_fresh:
            _set_gradient(path[end])
        found = _extend(path, end, sign, new, sizes[row], scales)
        gradients += new
        if found == new > 0:
            proposal = path[goal].copy()
            low, high = min(low, goal), max(high, goal)
            if cache.unreversed and sign < 0:
                path[goal:end] = path[goal:end][::-1].copy()
        elif new and is_fresh and cache.zeros:
            path[end + found + 1 : goal + 1], high = 0.0, goal
        elif not new and cache.stale:
            proposal[GRADIENT] = now[GRADIENT]
        elif not new:
            _set_gradient(proposal)
        if found == new and math.log(rng.random()) < _energy(now) - _energy(proposal):
            here, now = goal, proposal
        else:
            sign = -sign
        chain[t] = now[THETA]
    return chain, gradients
