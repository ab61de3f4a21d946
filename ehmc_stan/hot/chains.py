"""Whole chains: those whose draws are kept, and those that move particles during calibration."""

import math

import numpy as np

from ehmc_stan.hot.dynamics import LP, NUMBERS, SCORE, THETA, energy, refresh
from ehmc_stan.hot.jit import Cube, Indices, Matrix, Vector, compiled, inner
from ehmc_stan.hot.model import call
from ehmc_stan.hot.transitions import (
    DIRECTION,
    HERE,
    HIGHEST,
    LOWEST,
    hmc_transition,
    mode_jump,
    persistent_transition,
)
from ehmc_stan.parallel.tasks import DONE, EVALUATIONS, HANDLE, STOP
from ehmc_stan.values import Kernel, Transport

# The columns of a chain's statistics. FAILED marks a draw that could not be constrained.
STATISTICS = (
    "lp",
    "acceptance_rate",
    "step_size",
    "n_steps",
    "diverging",
    "energy",
    "energy_error",
    "retries",
)
DENSITY, ACCEPTANCE, STEP_SIZE, STEPS, DIVERGING, ENERGY, ERROR, RETRIES, FAILED = range(9)
COLUMNS = 9

# How strongly a moving particle's step size answers one transition: at first, and in the end.
FIRST_GAIN, LAST_GAIN = 1.5, 0.15
# The share by which a moving particle's path time varies, so that no period goes unnoticed.
TIME_JITTER = 0.3


@inner
def _pick(cumulative: Vector, uniform: float) -> int:
    low, high = 0, len(cumulative) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if cumulative[middle] <= uniform else (low, middle)
    return low


@inner
def _record(point: Matrix, row: Vector) -> None:
    """Write θ, its score and its log density side by side."""
    dimension = point.shape[1] - 2
    for i in range(dimension):
        row[i], row[dimension + i] = point[THETA, i], point[SCORE, i]
    row[2 * dimension] = point[NUMBERS, LP]


@compiled
def run_chains(
    link: Indices,
    transport: Transport,
    kernel: Kernel,
    cumulative: Vector,
    points: Cube,
    spare: Cube,
    work: Matrix,
    walk: Indices,
    rng: np.random.Generator,
    transitions: int,
    constrain: int,
    stan_rng: int,
    statistics: Cube,
    values: Cube,
    trace: Cube,
) -> None:
    """Run the fixed kernel from each point, with `transitions` transitions a draw.

    This is the sampling loop of the paper's Algorithm 1, and prHMC where η < 1. `statistics` comes
    zeroed. Each draw is constrained into `values`, unless the address `constrain` is 0; a draw that
    fails there leaves its θ instead. `trace` gets evenly spaced draws, unconstrained.
    """
    persistent = kernel.refresh_probability < 1.0
    draws, traced = statistics.shape[1], trace.shape[1]
    for chain in range(len(points)):
        point, row, steps = points[chain], -1, 0
        for draw in range(draws):
            stats, before = statistics[chain, draw], link[EVALUATIONS]
            for _ in range(transitions):
                if row < 0 or not persistent or rng.random() < kernel.refresh_probability:
                    if len(kernel.mode_centers) > 1:
                        mode_jump(link, transport, kernel, point, spare[0], work, rng)
                    refresh(point, rng)
                    row = _pick(cumulative, rng.random())
                    steps = kernel.lengths[row]
                    walk[HERE], walk[DIRECTION], walk[LOWEST], walk[HIGHEST] = 0, 1, 1, 0
                elif kernel.prhmc_variant == 2:
                    steps = kernel.lengths[_pick(cumulative, rng.random())]
                kind, size, uniform = kernel.integrators[row], kernel.step_sizes[row], rng.random()
                if persistent:
                    acceptance, error, diverged, retries = persistent_transition(
                        link, transport, point, spare, walk, work, kind, size, steps, uniform
                    )
                else:
                    allowed = kernel.retries
                    acceptance, error, diverged, retries = hmc_transition(
                        link, transport, point, spare, work, kind, size, steps, allowed, uniform
                    )
                if link[STOP]:
                    return
                stats[ACCEPTANCE] += acceptance / transitions
                stats[DIVERGING] += diverged
                stats[RETRIES] += retries
                stats[ERROR] = error
            stats[DENSITY], stats[ENERGY] = point[NUMBERS, LP], energy(point)
            stats[STEP_SIZE], stats[STEPS] = kernel.step_sizes[row], link[EVALUATIONS] - before
            if traced:
                _record(point, trace[chain, draw * traced // draws])
            if constrain:
                theta, out = point[THETA], values[chain, draw]
                if call(constrain, link[HANDLE], theta.ctypes.data, out.ctypes.data, stan_rng):
                    stats[FAILED] = 1.0
                    for i in range(len(transport.shift)):
                        out[i] = theta[i]
            link[DONE] += 1


@compiled
def move_particles(
    link: Indices,
    transport: Transport,
    points: Cube,
    spare: Cube,
    work: Matrix,
    rng: np.random.Generator,
    integrator: int,
    time: float,
    max_steps: int,
    retries: int,
    target: float,
    moves: int,
    step_sizes: Vector,
    trace: Cube,
) -> None:
    """Move each point by HMC while its own step size seeks the acceptance `target`.

    This adapts, so it serves calibration alone. `trace` gets evenly spaced states.
    """
    for chain in range(len(points)):
        point = points[chain]
        for move in range(moves):
            refresh(point, rng)
            duration = time * (1.0 + TIME_JITTER * (2.0 * rng.random() - 1.0))
            wanted = duration / step_sizes[chain] + rng.random()
            steps = max_steps if wanted > max_steps else int(wanted) if wanted > 1.0 else 1
            size = step_sizes[chain] if wanted > max_steps else duration / steps
            acceptance, _, _, retried = hmc_transition(
                link, transport, point, spare, work, integrator, size, steps, retries, rng.random()
            )
            if link[STOP]:
                return
            gain = LAST_GAIN + FIRST_GAIN / (move + 2.0)
            size = step_sizes[chain] * math.exp(gain * ((0.0 if retried else acceptance) - target))
            step_sizes[chain] = size if size < 2.0 * time else 2.0 * time
            _record(point, trace[chain, move * trace.shape[1] // moves])
            link[DONE] += 1
