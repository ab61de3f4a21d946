"""The mixture kernel of eHMC: the sampling loop's body in the paper's Algorithm 1."""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.kernel import Kernel
from ehmc_stan.kernels.hmc import Limits, Trajectory, Transition, hmc_transition
from ehmc_stan.kernels.phase_space import Target, V, copy_point, refresh_velocity
from ehmc_stan.kernels.surrogate_steps import Force
from ehmc_stan.native.jit import Cube, Indices, Matrix, Vector, inner


class Table(NamedTuple):
    """The rows of a kernel that belong to one component, by their cumulative weights."""

    first: int
    cumulative: Vector


@inner
def draw_row(table: Table, uniform: float) -> int:
    """Draw a row of the kernel, by bisection."""
    cumulative = table.cumulative
    low, high = 0, len(cumulative) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if cumulative[middle] <= uniform else (low, middle)
    return table.first + low


@inner
def mixture_kernel(
    target: Target,
    force: Force,
    kernel: Kernel,
    table: Table,
    limits: Limits,
    frozen: Indices,
    point: Matrix,
    before: Matrix,
    spare: Cube,
    rng: np.random.Generator,
) -> tuple[Transition, int]:
    """Draw a velocity and (ε, L), make one HMC transition, and give it with the row that it used.

    The HMC kernel leaves the target invariant for each (ε, L). They are drawn without regard to
    the chain's state, so the mixture of those kernels leaves it invariant too. `before` gets
    the point with its new velocity, so that the caller can undo the move. The `frozen` coordinates
    are at the origin and feel no force, so without a velocity they stay.
    """
    refresh_velocity(point, rng)
    for i in frozen:
        point[V, i] = 0.0
    copy_point(point, before)
    row = draw_row(table, rng.random())
    trajectory = Trajectory(kernel.integrators[row], kernel.step_sizes[row], kernel.lengths[row])
    return hmc_transition(target, force, point, spare, trajectory, limits, rng.random()), row
