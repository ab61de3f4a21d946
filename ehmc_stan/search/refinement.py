"""Population Monte Carlo whose Gaussian proposal is fitted to scores as well as positions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Booleans, Floats
from ehmc_stan.core.errors import DensityError
from ehmc_stan.core.particles import Proposal, Round, ScoredPoints
from ehmc_stan.core.plan import Plan
from ehmc_stan.core.weights import effective_size, normalized, tempering
from ehmc_stan.diagnostics.improper import check_spread
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.maps.linear import Gaussian
from ehmc_stan.maps.linear_fit import DENSE_DIMENSION, fit_linear
from ehmc_stan.maps.proposals import draw
from ehmc_stan.model.explanation import explain_no_density
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.search.chords import TOO_NARROW, least_spreads

# A round has 2d + SPARE_POINTS points, enough to fit a dense covariance. Beyond DENSE_DIMENSION the
# fit has low rank, a round has LOW_RANK_POINTS, and after LOW_RANK_ROUNDS moves do better.
SPARE_POINTS, LOW_RANK_POINTS, LOW_RANK_ROUNDS = 20, 96, 3
# Rounds end after this many, or once the ESS exceeds GOOD_SHARE of the points, or once the ELBO
# rises by less than SMALLEST_RISE, or than RISE_A_DIMENSION times d.
MOST_ROUNDS = 10
GOOD_SHARE, SMALLEST_RISE, RISE_A_DIMENSION = 0.7, 0.3, 0.02
# If the model works at less than this share of a Gaussian's points, its scales are divided by this.
VALID_SHARE, NARROWING = 0.2, 5.0


class LeftRegionError(Exception):
    """The proposal has moved out of the region that it was to fit."""


class Approximation(NamedTuple):
    """A proposal with a weighted sample from it."""

    proposal: Proposal
    sample: ScoredPoints
    log_weights: Floats
    history: list[Round]

    @property
    def log_evidence(self) -> float:
        """The log of the mean weight, which estimates the log mass covered, up to a constant."""
        largest = self.log_weights.max()
        return float(largest + np.log(np.exp(self.log_weights - largest).mean()))


def _elbo(log_weights: Floats, valid_share: float) -> float:
    """Estimate the evidence lower bound (ELBO) of a proposal that is cut off where the model fails.

    Log weights below the lower quartile are raised to it, so that a few outliers do not decide.
    """
    floor = np.sort(log_weights)[len(log_weights) // 4]
    return float(np.maximum(log_weights, floor).mean() + np.log(valid_share))


def refine(
    runner: Runner,
    plan: Plan,
    proposal: Proposal,
    rng: np.random.Generator,
    wanted: Callable[[ScoredPoints], Booleans] | None = None,
) -> Approximation:
    """Improve a proposal by rounds of importance sampling, and give the round with the best ELBO.

    Each round refits a Gaussian to its points. The weights are first tempered, that is raised to a
    power β ≤ 1 that keeps their ESS high enough for a fit. With `wanted`, only the points that it
    selects have weight, and `LeftRegionError` is raised once most are not selected.
    """
    best, failed = _rounds(runner, plan, proposal, rng, wanted)
    works = np.isfinite(best.sample.log_densities)
    if (
        not failed
        or len(works) < 2 * runner.model.dimension
        or not isinstance(best.proposal, Gaussian)
    ):
        return best
    # Beside a wall the fit to scores may have failed, and left a proposal that is far too narrow.
    transport = best.proposal.transport
    z = to_standard(transport, best.sample.positions[works])
    spreads = runner.map(least_spreads, [(transport, z, np.eye(z.shape[1]))])[0]
    if spreads.max() <= TOO_NARROW:
        return best
    wider = Gaussian(transport._replace(scale=transport.scale * np.maximum(spreads, 1)))
    again, _ = _rounds(runner, plan, wider, rng, wanted)
    return max(again, best, key=lambda each: each.log_evidence)._replace(
        history=best.history + again.history
    )


def _rounds(
    runner: Runner,
    plan: Plan,
    proposal: Proposal,
    rng: np.random.Generator,
    wanted: Callable[[ScoredPoints], Booleans] | None,
) -> tuple[Approximation, bool]:
    """Give the best round, and whether the model failed in any."""
    dimension, failed = runner.model.dimension, False
    count = 2 * dimension + SPARE_POINTS if dimension <= DENSE_DIMENSION else LOW_RANK_POINTS
    count = min(count, plan.training_particles)
    history: list[Round] = []
    best, highest = None, (-np.inf, -1)
    for _ in range(min(MOST_ROUNDS, plan.max_rounds)):
        positions, log_densities = draw(proposal, count, dimension, rng)
        sample = evaluate(runner, positions)
        log_weights = sample.log_densities - log_densities
        # A score whose square overflows cannot be fitted to.
        good = np.isfinite(log_weights + np.einsum("ij,ij->i", sample.scores, sample.scores))
        valid, failed = good.sum(), failed or not good.all()
        good &= wanted(sample) if wanted else True
        if 2 * good.sum() < valid:
            raise LeftRegionError
        log_weights[~good] = -np.inf
        ess = effective_size(log_weights) if good.any() else 0.0
        beta = tempering(log_weights[good], plan.tempering_fraction * good.sum()) if ess else 0.0
        history.append(Round("importance", beta, ess, count, runner.evaluations))
        usable = valid >= VALID_SHARE * count and good.sum() > 1
        elbo = _elbo(log_weights[good], valid / count) if usable else -np.inf
        quality = (elbo, int(good.sum()))
        rise = quality[0] - highest[0] if highest[0] > -np.inf else np.inf
        if ess and quality > highest:
            best, highest = Approximation(proposal, sample, log_weights, history), quality
        if ess > GOOD_SHARE * count or rise < max(SMALLEST_RISE, RISE_A_DIMENSION * dimension):
            break
        if usable and dimension > DENSE_DIMENSION and len(history) >= LOW_RANK_ROUNDS:
            break
        if quality[0] > -np.inf:
            weights = normalized(beta * log_weights[good])
            fitted = fit_linear(sample.positions[good], sample.scores[good], weights=weights)
            check_spread(runner.model, fitted.shift, fitted.scale)
            proposal = Gaussian(fitted)
        elif isinstance(proposal, Gaussian):
            narrower = proposal.transport.scale / NARROWING
            proposal = Gaussian(proposal.transport._replace(scale=narrower))
    if best is None:
        reason = explain_no_density(runner.model, sample.positions[-1])
        raise DensityError(
            f"The model fails all over the first proposal. Stan's last message: {reason}\n"
            "Check that the parameters' declared bounds match where the density is positive."
        )
    return best, failed
