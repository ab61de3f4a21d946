"""The study's particles: Population Monte Carlo up to each threshold, and a last resampling."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ehmc_stan import Particles, Proposal, Settings
from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.weights import normalized
from ehmc_stan.model.loading import load_model
from ehmc_stan.paper.algorithm_2 import importance_sampling
from ehmc_stan.parallel.threads import ThreadRunner
from paper.published import STOPPING_FRACTIONS
from paper.scales import Scale
from paper.targets import Target

# The paper has no limit on rounds. BLP takes about 35.
MAX_ROUNDS = 200
# A calibration that is run only for its proposal is given this few particles.
TOKEN_PARTICLES = 16


class Trained(NamedTuple):
    """The proposal that PMC ended with, and what all of its rounds cost."""

    proposal: Proposal
    rounds: int = 0
    evaluations: int = 0
    ess_share: float = 0.0


def weighted_sample(target: Target, proposal: Proposal, count: int, seed: int) -> Particles:
    model = load_model(target.program, target.data, seed=seed, backend="embedded")
    with ThreadRunner(model) as runner:
        rng = np.random.default_rng([seed, count])
        sample = importance_sampling(runner, proposal, count, rng, Reporter())
    return Particles(sample.positions, normalized(sample.log_weights))


def resampled(sample: Particles, count: int, seed: int) -> Floats:
    return np.random.default_rng([seed, count]).choice(sample.positions, count, p=sample.weights)


class Population:
    """One seed's PMC. It passes through the paper's thresholds, so each Δ has one result."""

    def __init__(self, target: Target, scale: Scale, seed: int, threads: int | None) -> None:
        self.target, self.scale, self.seed, self.threads = target, scale, seed, threads
        self.trained, self.sample = cache(self._trained), cache(self._sample)

    def _trained(self, fraction: float) -> Trained:
        """Go on to the threshold Δ = fraction·N0 from the one before, unless that has met it."""
        lower = [each for each in STOPPING_FRACTIONS if each < fraction]
        before = self.trained(max(lower)) if lower else Trained(self.target.first_proposal)
        if before.ess_share >= fraction:
            return before
        size = self.scale.training_particles
        settings = Settings(
            first_proposal=before.proposal,
            training_particles=size,
            stopping_fraction=fraction,
            max_rounds=MAX_ROUNDS,
            flow=self.scale.flow,
            particles=TOKEN_PARTICLES,
        )
        # Each leg has a seed of its own, or it would repeat the noise of the one before.
        leg = int(np.random.default_rng([self.seed, before.rounds]).integers(2**31))
        calibration = self.target.calibrate(settings, None, leg, self.threads)
        rounds = [r for r in calibration.history if (r.kind, r.size) == ("importance", size)]
        return Trained(
            calibration.proposal,
            before.rounds + len(rounds),
            before.evaluations + rounds[-1].evaluations,
            rounds[-1].ess / size,
        )

    def _sample(self, fraction: float) -> Particles:
        proposal = self.trained(fraction).proposal
        return weighted_sample(self.target, proposal, self.scale.training_particles, self.seed)

    def particles(self, fraction: float, count: int) -> Particles:
        """Resample N from N0 new points, as the paper's study does. Its Algorithm 2 draws N."""
        return Particles(resampled(self.sample(fraction), count, self.seed))
