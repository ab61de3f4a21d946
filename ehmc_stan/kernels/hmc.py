"""The HMC kernel for one step size and length (the paper's P_ε,L), with delayed rejection."""

import math
from typing import NamedTuple

from ehmc_stan.core.kernel import ROTATION, SURROGATE
from ehmc_stan.kernels.integrators import integrate
from ehmc_stan.kernels.phase_space import Target, copy_point, energy
from ehmc_stan.kernels.surrogate_steps import Force, integrate_on_surrogate
from ehmc_stan.native.jit import Cube, Matrix, inner

# A trajectory whose energy ranges this far has diverged. The value is Stan's.
DIVERGENCE = 1000.0
# Where retries are allowed, a trajectory whose energy ranges this far is tried again with smaller
# steps. A lower value retries some that were good enough, and a higher one lets chains stick.
RETRY_RANGE = 4.0
# Each retry takes this many times the steps, over the same time.
REFINEMENT = 3


class Trajectory(NamedTuple):
    """How to integrate: the paper's (ε, L), and the integrator."""

    integrator: int
    step_size: float
    steps: int


class Limits(NamedTuple):
    """What a transition does about a trajectory that goes wrong."""

    retries: int
    walls: bool  # whether a failure of the model is a plain rejection, and no divergence


class Transition(NamedTuple):
    """What one transition did."""

    acceptance: float
    energy_error: float
    diverged: bool
    retries: int


@inner
def metropolis_probability(energy_error: float) -> float:
    """Give min(1, exp(−ΔH))."""
    return 1.0 if energy_error <= 0.0 else math.exp(-energy_error)


@inner
def _follow(target: Target, force: Force, point: Matrix, path: Trajectory, limit: float) -> float:
    """Without a force, the surrogate integrator is the split one."""
    if path.integrator == SURROGATE and len(force.value):
        return integrate_on_surrogate(target, force, point, path.step_size, path.steps, limit)
    return integrate(target, point, path.integrator, path.step_size, path.steps, limit)


@inner
def hmc_transition(
    target: Target,
    force: Force,
    point: Matrix,
    spare: Cube,
    trajectory: Trajectory,
    limits: Limits,
    uniform: float,
) -> Transition:
    """Integrate along the point's velocity, and accept the end if `uniform` allows, in place.

    With `retries` this is a delayed rejection (compare Modi, Barnett and Carpenter, 2024). The
    proposal comes from the largest of the step sizes ε, ε/3, ε/9, ... that keeps the energy in
    range. It is rejected if the way back would have stopped at a larger one. So both ends choose
    the same step size, and the usual Metropolis rule keeps detailed balance.
    """
    (integrator, step_size, steps), (retries, walls) = trajectory, limits
    exact = integrator == ROTATION  # it has no error that a smaller step would mend
    retries = 0 if exact else retries
    proposal, reverse = spare[0], spare[1]
    stage, factor = 0, 1
    while True:
        limit = RETRY_RANGE if stage < retries else DIVERGENCE if retries else math.inf
        copy_point(point, proposal)
        path = Trajectory(integrator, step_size / factor, steps * factor)
        spread = _follow(target, force, proposal, path, limit)
        if spread <= limit or stage == retries or (walls and spread == math.inf):
            break
        stage, factor = stage + 1, factor * REFINEMENT
    error = energy(proposal) - energy(point)
    acceptance = metropolis_probability(error) if spread <= limit and spread < math.inf else 0.0
    factor = 1
    # The way back costs gradients, so it is checked only where the proposal would be accepted.
    for _ in range(stage if uniform < acceptance else 0):
        copy_point(proposal, reverse)
        path = Trajectory(integrator, -step_size / factor, steps * factor)
        back = _follow(target, force, reverse, path, RETRY_RANGE)
        if back <= RETRY_RANGE or (walls and back == math.inf):
            acceptance = 0.0
            break
        factor *= REFINEMENT
    if uniform < acceptance:
        copy_point(proposal, point)
    if stage:
        # Without the way back the probability is unknown. The outcome has the same mean.
        acceptance = 1.0 if uniform < acceptance else 0.0
    diverged = not walls if spread == math.inf else spread > DIVERGENCE and not exact
    return Transition(acceptance, error, diverged, stage)
