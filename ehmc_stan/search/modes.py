"""The posterior mass of each mode that the search found, estimated by importance sampling."""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Booleans, Floats
from ehmc_stan.core.errors import DensityError
from ehmc_stan.core.particles import Proposal, ScoredPoints
from ehmc_stan.core.plan import Plan
from ehmc_stan.core.transport import Transport
from ehmc_stan.core.weights import effective_size, normalized
from ehmc_stan.maps.linear import Gaussian, linear_map
from ehmc_stan.maps.linear_fit import fit_linear
from ehmc_stan.maps.proposals import Mixture
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.search.pathfinder import DiagonalGaussian
from ehmc_stan.search.refinement import Approximation, refine

# A mode is skipped if its ELBO is below the first's by more than this, plus this much a dimension.
# The margin is wide because a diagonal Gaussian's ELBO understates the mass of a correlated mode.
ELBO_MARGIN, ELBO_MARGIN_PER_DIMENSION = 20.0, 1.0
# A mode is dropped if its log mass is this far below the total. A default run would then have about
# one draw in it.
NEGLIGIBLE = 8.0
# A Gaussian fits if the ESS of its importance weights is this share of the points.
TRUSTED_SHARE = 0.3


class Mode(NamedTuple):
    """A mode's approximation, and its log mass up to a constant that all modes share."""

    approximation: Approximation
    transport: Transport  # a linear map to a Gaussian that fits it
    log_mass: float

    @property
    def positions(self) -> Floats:
        """The points of its sample that have any weight."""
        _, sample, log_weights, _ = self.approximation
        return sample.positions[np.isfinite(log_weights)]

    @property
    def is_trusted(self) -> bool:
        """Whether its importance weights are even enough to show that a Gaussian fits it."""
        log_weights = self.approximation.log_weights
        return effective_size(log_weights) >= TRUSTED_SHARE * len(log_weights)


class Searched(NamedTuple):
    """The modes whose Gaussians hold mass, the heaviest first, and every optimum that was seen."""

    modes: list[Mode]
    optima: tuple[ScoredPoints, ...] = ()


def as_mode(approximation: Approximation) -> Mode:
    """Summarize an approximation, which may still have the user's own proposal."""
    proposal, sample, log_weights, _ = approximation
    if isinstance(proposal, Gaussian):
        return Mode(approximation, proposal.transport, approximation.log_evidence)
    good = sample.take(np.isfinite(log_weights))
    return Mode(approximation, fit_linear(good.positions, good.scores), approximation.log_evidence)


def restricted(mode: Mode, kept: Booleans) -> Mode:
    """Give the mode with only the weight of some of its sample's points."""
    log_weights = np.where(kept, mode.approximation.log_weights, -np.inf)
    approximation = mode.approximation._replace(log_weights=log_weights)
    return Mode(approximation, mode.transport, approximation.log_evidence)


def _elbo_margin(dimension: int) -> float:
    return ELBO_MARGIN + ELBO_MARGIN_PER_DIMENSION * dimension


def matters(mode: Mode, log_total: float, shortfall: float = 0.0) -> bool:
    """Tell whether a mode's share of a total mass may be more than negligible.

    Uneven importance weights suggest that the proposal misses mass, so the estimate is raised by
    the distance from the upper quartile of the log weights to their maximum, and by any `shortfall`
    that such estimates are known to have on this posterior. Far from any mass that distance is
    huge, so the sum is limited to the margin that an ELBO gets.
    """
    log_weights = mode.approximation.log_weights
    log_weights = np.sort(log_weights[np.isfinite(log_weights)])
    spread = log_weights[-1] - log_weights[3 * len(log_weights) // 4]
    margin = min(spread + shortfall, _elbo_margin(len(mode.transport.shift)))
    return bool(mode.log_mass + margin >= log_total - NEGLIGIBLE)


def weigh(
    runner: Runner,
    plan: Plan,
    gaussians: list[DiagonalGaussian],
    rng: np.random.Generator,
    every: bool = False,
) -> list[Mode]:
    """Refine each promising Gaussian, or `every` one. Give those that matter, heaviest first."""
    margin = np.inf if every else _elbo_margin(runner.model.dimension)
    modes = []
    for n, (center, scale, elbo, *_) in enumerate(gaussians):
        if elbo >= gaussians[0].elbo - margin:
            try:
                modes.append(
                    as_mode(refine(runner, plan, Gaussian(linear_map(center, scale)), rng))
                )
            except DensityError:
                if n == 0:  # a lesser optimum may just be where the model overflows
                    raise
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if matters(mode, modes[0].log_mass)]


def shares(modes: list[Mode]) -> Floats:
    """Give each mode's estimated share of the posterior."""
    return normalized(np.array([mode.log_mass for mode in modes]))


def mixture(modes: list[Mode]) -> Proposal:
    """Give a proposal that covers every mode."""
    parts = tuple(mode.approximation.proposal for mode in modes)
    return parts[0] if len(parts) == 1 else Mixture(parts, shares(modes))
