"""Population Monte Carlo with the flow trained as we read it in the authors' code.

It has a standard Gaussian base, sees the coordinates as they are, starts from zuko's own random
weights and orders, and goes on from the round before. Its points are resampled before they are
split for validation.
"""

import copy
import math

import numpy as np
import torch
import zuko

from ehmc_stan import FlowSettings, Particles
from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.plan import make_plan
from ehmc_stan.core.weights import effective_size, normalized, tempered, tempering
from paper.population import weighted_sample
from paper.targets import Target

# They stop after this many rounds, and take a new flow at each multiple of the second.
MOST_ROUNDS, RESTART = 100, 20


class PlainFlow:
    def __init__(self, dimension: int, settings: FlowSettings) -> None:
        self.settings, hidden = settings, settings.hidden_features
        self.flow = zuko.flows.MAF(
            dimension, transforms=settings.transforms, hidden_features=hidden, randperm=True
        )

    @torch.no_grad()
    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        torch.manual_seed(rng.integers(2**31))
        return self.flow().sample((count,)).double().numpy()

    @torch.no_grad()
    def log_density(self, positions: Floats) -> Floats:
        return self.flow().log_prob(torch.tensor(positions).float()).double().numpy()

    def train(self, positions: Floats) -> None:
        settings = self.settings
        held, rest = np.split(positions, [math.ceil(settings.validation_fraction * len(positions))])
        points, best = torch.tensor(rest).float(), (-math.inf, 0, self.flow)
        optimizer = torch.optim.Adam(self.flow.parameters(), settings.learning_rate, fused=True)
        for epoch in range(settings.max_epochs):
            for rows in torch.randperm(len(points)).split(settings.batch_size):
                optimizer.zero_grad()
                (-self.flow().log_prob(points[rows]).mean()).backward()
                optimizer.step()
            if (fit := self.log_density(held).mean()) > best[0]:
                best = fit, epoch, copy.deepcopy(self.flow)
            if epoch - best[1] >= settings.patience:
                break
        self.flow = best[2]


def population(
    target: Target, size: int, fraction: float, settings: FlowSettings, seed: int
) -> tuple[Particles, int]:
    """Give new points from the first flow that meets the threshold, and the rounds that it took."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    rng, share = np.random.default_rng(seed), make_plan("paper").tempering_fraction
    proposal, sample = (
        target.first_proposal,
        weighted_sample(target, target.first_proposal, size, seed),
    )
    for rounds in range(1, MOST_ROUNDS + 1):
        with np.errstate(divide="ignore"):
            logs = np.log(sample.weights)
        if effective_size(logs) >= fraction * size:
            break
        if not isinstance(proposal, PlainFlow) or rounds % RESTART == 0:
            proposal = PlainFlow(sample.positions.shape[1], settings)
        weights = normalized(tempered(logs, tempering(logs, share * size)))
        proposal.train(rng.choice(sample.positions, size, p=weights))
        sample = weighted_sample(target, proposal, size, int(rng.integers(2**31)))
    return weighted_sample(target, proposal, size, int(rng.integers(2**31))), rounds
