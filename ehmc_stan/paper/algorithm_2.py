"""Population Monte Carlo: the paper's Algorithm 2."""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.particles import Particles, Proposal, Round
from ehmc_stan.core.plan import Plan
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.weights import effective_size, normalized, resample, tempered, tempering
from ehmc_stan.diagnostics.improper import check_spread
from ehmc_stan.maps import proposals
from ehmc_stan.maps.linear import Gaussian
from ehmc_stan.model.explanation import explain_no_density
from ehmc_stan.paper import langevin
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.tasks import Runner

# The run has stalled when this many rounds have not raised the best β by this factor. At that pace
# even a β near 1/2 is beyond the usual limit on rounds.
STALL_ROUNDS, STALL_GAIN = 8, 1.05


class PmcResult(NamedTuple):
    """If the rounds have `stalled`, the particles follow only the last tempered target."""

    particles: Particles
    history: list[Round]
    proposal: Proposal
    stalled: bool


class Sample(NamedTuple):
    """Points from a proposal μ, with their log weights log π − log μ."""

    proposal: Proposal
    positions: Floats
    log_weights: Floats


def algorithm_2(
    runner: Runner,
    plan: Plan,
    proposal: Proposal,
    seeds: np.random.SeedSequence,
    reporter: Reporter,
) -> PmcResult:
    """Improve a proposal until N0 of its points have an ESS of Δ, and draw N particles from it."""
    training, final = map(np.random.default_rng, seeds.spawn(2))
    history: list[Round] = []
    size = plan.training_particles  # N0
    while plan.stopping_fraction > 0:
        reporter.stage(f"Population Monte Carlo, round {len(history) + 1}", size)
        sample = importance_sampling(runner, proposal, size, training, reporter)
        ess, beta = effective_size(sample.log_weights), _inverse_temperature(plan, sample)
        history.append(Round("importance", beta, ess, size, runner.evaluations))
        if ess >= plan.stopping_fraction * size:
            break
        if len(history) >= plan.max_rounds or _has_stalled(history):
            rows = resample(normalized(tempered(sample.log_weights, beta)), plan.particles, final)
            return PmcResult(Particles(sample.positions[rows]), history, proposal, stalled=True)
        proposal = _update_proposal(runner, plan, sample, beta, training, reporter)
        del sample  # so that two rounds are never in memory at once

    reporter.stage("Drawing particles", plan.particles)
    sample = importance_sampling(runner, proposal, plan.particles, final, reporter)
    if plan.resample_final:
        particles = Particles(resample_step(runner, sample, 1.0, plan.moves, final))
    else:
        particles = Particles(sample.positions, normalized(sample.log_weights))
    ess = effective_size(sample.log_weights)
    history.append(Round("importance", 1.0, ess, plan.particles, runner.evaluations))
    return PmcResult(particles, history, proposal, stalled=False)


def importance_sampling(
    runner: Runner, proposal: Proposal, count: int, rng: np.random.Generator, reporter: Reporter
) -> Sample:
    """Draw and weight `count` points: the paper's ImportanceSampling."""
    dimension = runner.model.dimension
    positions, log_weights = np.empty((count, dimension)), np.empty(count)
    for rows in proposals.chunks(count, dimension):
        positions[rows], own = proposals.draw(proposal, rows.stop - rows.start, dimension, rng)
        log_weights[rows] = evaluate(runner, positions[rows]).log_densities - own
        reporter.update(rows.stop)
    if not np.isfinite(log_weights).any():
        reason = explain_no_density(runner.model, positions[-1])
        raise EhmcError(
            f"The model failed at all {count:,} points of the proposal. Stan's last message: "
            f"{reason}\nGive a first proposal that covers the posterior's unconstrained scale."
        )
    return Sample(proposal, positions, log_weights)


def resample_step(
    runner: Runner, sample: Sample, beta: float, moves: int, rng: np.random.Generator
) -> Floats:
    """Give equally weighted points from π^β·μ^(1−β): the paper's ResampleStep.

    They then make `moves` Markov steps that leave that density invariant.
    """
    weights = normalized(tempered(sample.log_weights, beta))
    positions = sample.positions[resample(weights, len(weights), rng)]
    if moves:
        frame = proposals.gaussian_fit(sample.positions, weights)
        target = langevin.TemperedTarget(runner, sample.proposal, beta, frame)
        langevin.move(target, positions, moves, rng)
    return positions


def _inverse_temperature(plan: Plan, sample: Sample) -> float:
    """Give the β at which the ESS is λ0 times the points where the model does not fail.

    The others are left out of the count, since they have no weight at any β.
    """
    usable = np.isfinite(sample.log_weights).sum()
    return tempering(sample.log_weights, plan.tempering_fraction * usable)


def _update_proposal(
    runner: Runner,
    plan: Plan,
    sample: Sample,
    beta: float,
    rng: np.random.Generator,
    reporter: Reporter,
) -> Proposal:
    """Project the tempered sample onto the plan's family, by weighted maximum likelihood."""
    positions, weights = sample.positions, normalized(tempered(sample.log_weights, beta))
    if plan.resample:
        positions = resample_step(runner, sample, beta, plan.moves, rng)
        weights = np.full(len(positions), 1 / len(positions))
    gaussian = proposals.gaussian_fit(positions, weights)
    check_spread(runner.model, gaussian.shift, gaussian.scale)
    if plan.family != "flow":
        return Gaussian(gaussian)
    try:
        from ehmc_stan.paper.flow import fit_flow
    except ImportError as error:
        raise EhmcError(
            f"The flow needs torch and zuko, which cannot be imported here ({error}). Install "
            "them where torch has a wheel, which it has not for Intel Macs. Or use the default "
            'preset, or settings=Settings(family="gaussian").'
        ) from None

    return fit_flow(positions, weights, gaussian, plan.flow, rng, reporter)


def _has_stalled(history: list[Round]) -> bool:
    betas = [past.beta for past in history]
    earlier, recent = betas[:-STALL_ROUNDS], betas[-STALL_ROUNDS:]
    return bool(earlier) and max(recent) <= STALL_GAIN * max(earlier)
