"""The Markov move of Algorithm 2: Metropolis-adjusted Langevin steps on a whole population."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.particles import Proposal
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps import linear, proposals
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.tasks import Runner

# The best acceptance rate of a Langevin step (Roberts and Rosenthal, 1998).
ACCEPTANCE = 0.574
# The gain with which the log step size follows the acceptance. A rate of 0 about halves the step.
GAIN = 1.2


class State(NamedTuple):
    """Points in the standard space, with what a step needs to know at each."""

    z: Floats
    drift: Floats
    log_densities: Floats


@dataclass(frozen=True)
class TemperedTarget:
    """The density π^β·μ^(1−β), in the standard space of a Gaussian that resembles it."""

    runner: Runner
    proposal: Proposal
    beta: float
    frame: Transport

    def at(self, z: Floats) -> State:
        """Evaluate each row.

        A proposal has no gradient, so the frame's Gaussian replaces it in the drift. Any
        drift gives a valid step, because the Metropolis ratio accounts for it.
        """
        positions, scores, log_densities = evaluate(self.runner, linear.forward(self.frame, z))
        if self.beta < 1:
            own = proposals.log_density(self.proposal, positions)
            good = np.isfinite(own) & np.isfinite(log_densities)
            log_densities[good] += (1 - self.beta) * (own[good] - log_densities[good])
            log_densities[~good] = -np.inf
        pulled = linear.stretched(self.frame, scores * self.frame.scale)
        return State(z, self.beta * pulled - (1 - self.beta) * z, log_densities)


def langevin_step(
    target: TemperedTarget, state: State, step_size: float, rng: np.random.Generator
) -> float:
    """Move each point once, in place, and give the share that moved."""
    noise = rng.standard_normal(state.z.shape)
    trial = target.at(state.z + step_size * (noise + 0.5 * step_size * state.drift))
    noise_back = noise + 0.5 * step_size * (state.drift + trial.drift)
    log_ratio = trial.log_densities - state.log_densities
    log_ratio += 0.5 * (noise**2 - noise_back**2).sum(axis=1)
    accepted = -rng.standard_exponential(len(noise)) < log_ratio
    for old, new in zip(state, trial, strict=True):
        old[accepted] = new[accepted]
    return float(accepted.mean())


def move(target: TemperedTarget, positions: Floats, steps: int, rng: np.random.Generator) -> None:
    """Move equally weighted points in place. The step size follows the population's acceptance."""
    step_size = positions.shape[1] ** (-1 / 6)
    for rows in proposals.chunks(*positions.shape):
        state = target.at(linear.backward(target.frame, positions[rows]))
        for _ in range(steps):
            step_size *= np.exp(GAIN * (langevin_step(target, state, step_size, rng) - ACCEPTANCE))
        positions[rows] = linear.forward(target.frame, state.z)
