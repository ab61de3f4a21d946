"""Walkers: the few particles that move by HMC while a component's transport is being learned."""

import math
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.kernel import Kernel
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.transport import Transport
from ehmc_stan.kernels.chains import write_trace
from ehmc_stan.kernels.components import confine
from ehmc_stan.kernels.hmc import Limits, Trajectory, hmc_transition
from ehmc_stan.kernels.phase_space import Target, copy_point, new_target, refresh_velocity
from ehmc_stan.kernels.radial import radial_move
from ehmc_stan.kernels.trajectories import evaluated_points
from ehmc_stan.maps.partition import Partition, locate, make_partition
from ehmc_stan.native.control import DONE, STOP
from ehmc_stan.native.jit import Cube, Vector, compiled
from ehmc_stan.parallel.tasks import TaskContext

# The acceptance rate that each walker's step size seeks (Stan's default), and the retries allowed.
ACCEPTANCE, RETRIES = 0.8, 2
# The Robbins-Monro gain of the log step size is LAST_GAIN + FIRST_GAIN / (move + 2).
FIRST_GAIN, LAST_GAIN = 1.5, 0.15
# The integration time varies by this share, so that it cannot match a period of the dynamics.
TIME_JITTER = 0.3
# A state lies well inside its component if the responsibility for it is at least this.
INTERIOR = 0.98


class Territory(NamedTuple):
    """The part of the posterior that belongs to component `index` of a partition."""

    transports: tuple[Transport, ...]
    log_masses: tuple[float, ...]
    index: int  # type: ignore[assignment]

    def log_shares(self, positions: Floats) -> Floats:
        """Give the logarithm of the component's responsibility for each row."""
        if len(self.transports) == 1:
            return np.zeros(len(positions))
        shares, _ = locate(make_partition(self.transports, self.log_masses), positions)
        return np.log(shares[:, self.index])

    def interior(self, states: ScoredPoints) -> ScoredPoints:
        """Give at least half of the states: those whose scores are least another component's."""
        if len(self.transports) == 1:
            return states
        log_shares = self.log_shares(states.positions)
        return states.take(log_shares >= min(np.log(INTERIOR), np.median(log_shares)))


class Walk(NamedTuple):
    """How the walkers move in one round."""

    integrator: int
    time: float  # the integration time of a move
    step_size: float  # the one to adapt from, or 0 to take `max_steps` steps in every move
    max_steps: int
    moves: int
    limits: Limits
    radial_moves: float = 0.0  # the chance of one before each move


def walk_like(kernel: Kernel, walls: bool) -> Walk:
    """Give one move along a kernel's most likely trajectory."""
    row = int(np.argmax(kernel.weights))
    steps, limits = int(kernel.lengths[row]), Limits(min(kernel.retries, RETRIES), walls)
    return Walk(int(kernel.integrators[row]), steps * kernel.step_sizes[row], 0.0, steps, 1, limits)


@compiled
def _walk(
    target: Target,
    partition: Partition,
    component: int,
    walk: Walk,
    points: Cube,
    spare: Cube,
    rng: np.random.Generator,
    step_sizes: Vector,
    trace: Cube,
) -> None:
    integrator, time, _, max_steps, moves, limits, radial_moves = walk
    for walker in range(len(points)):
        point, size = points[walker], walk.step_size
        for move in range(moves):
            if radial_moves and rng.random() < radial_moves:
                copy_point(point, spare[2])
                radial_move(target, point, spare[0], rng)
                confine(partition, component, point, spare[2], target.work, rng)
            refresh_velocity(point, rng)
            duration = time * (1.0 + TIME_JITTER * (2.0 * rng.random() - 1.0))
            wanted = duration / size + rng.random()
            steps = max_steps if wanted > max_steps else int(wanted) if wanted > 1.0 else 1
            capped = wanted > max_steps and size > 0.0
            trajectory = Trajectory(integrator, size if capped else duration / steps, steps)
            copy_point(point, spare[2])
            done = hmc_transition(target, point, spare, trajectory, limits, rng.random())
            confine(partition, component, point, spare[2], target.work, rng)
            if target.control[STOP]:
                return
            gain = LAST_GAIN + FIRST_GAIN / (move + 2.0)
            size *= math.exp(gain * ((0.0 if done.retries else done.acceptance) - ACCEPTANCE))
            step_sizes[walker] = size = size if size < 2.0 * time else 2.0 * time
            write_trace(point, trace[walker, move * trace.shape[1] // moves])
            target.control[DONE] += 1


def move_walkers(
    context: TaskContext,
    transport: Transport,
    territory: Territory,
    z: Floats,
    walk: Walk,
    traced: int,
    seed: np.random.SeedSequence,
) -> tuple[Floats, Floats]:
    """Move a walker from each row of `z`. Give `traced` states of each, and its last step size.

    The step size may adapt, so these moves serve calibration only, never the kept draws.
    """
    points, (count, dimension) = evaluated_points(context, transport, z), z.shape
    trace, sizes = np.zeros((count, traced, 2 * dimension + 1)), np.zeros(count)
    _walk(
        new_target(context.control, transport, *territory.transports),
        make_partition(territory.transports, territory.log_masses),
        territory.index,
        walk,
        points,
        np.zeros((3, *points.shape[1:])),
        np.random.default_rng(seed),
        sizes,
        trace,
    )
    return trace, sizes
