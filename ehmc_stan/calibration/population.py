"""Getting particles, by the route that the plan asks for."""

from typing import Any

import numpy as np

from ehmc_stan.arrays import Floats
from ehmc_stan.calibration.record import Record
from ehmc_stan.errors import EhmcError
from ehmc_stan.evaluation import Scored, evaluate
from ehmc_stan.maps.linear import Gaussian
from ehmc_stan.maps.score_fit import fit_linear
from ehmc_stan.particles import Particles
from ehmc_stan.pmc import modes, moves
from ehmc_stan.pmc.algorithm import population_monte_carlo
from ehmc_stan.pmc.improper import describe_unsettled
from ehmc_stan.pmc.scored import refine
from ehmc_stan.pmc.search import search
from ehmc_stan.pmc.weights import effective_size, normalized, resample, tempering
from ehmc_stan.settings import Plan
from ehmc_stan.values import Transport

# This many of the particles that came without scores are scored, to fit a first map to.
SCORED_PARTICLES = 512
# Importance weights that keep this share of the points need only a confirming round of moves.
TRUSTED_SHARE = 0.3
# Walkers are drawn by weights that are tempered to keep this share of the points.
WALKER_SHARE = 0.5
# Each mode gets at least this many particles.
FEWEST_IN_MODE = 4


def needs_fitted_map(plan: Plan) -> bool:
    """Tell whether the map comes from moved particles, and not from the paper's mass matrix."""
    return plan.tuning == "pooled" or plan.nonlinear or plan.metric == "low_rank"


def move(
    record: Record,
    sample: Scored,
    log_weights: Floats,
    transport: Transport | None = None,
    first_round: int = moves.CONFIRMING_ROUND,
    good_enough: float = 0.0,
) -> moves.Moved:
    """Resample walkers from a weighted sample, and move them."""
    runner, plan = record.runner, record.plan
    good = np.isfinite(log_weights + sample.log_densities)
    if good.sum() < 2:
        reason = runner.model.explain(sample.positions[0]) or "the density is not finite"
        raise EhmcError(f"The model fails at the particles. Stan's last message: {reason}")
    if effective_size(log_weights[good]) < TRUSTED_SHARE * len(good):
        first_round = moves.SHORT_ROUND
    sample, log_weights = sample.take(good), log_weights[good]
    weights = normalized(tempering(log_weights, WALKER_SHARE * len(log_weights)) * log_weights)
    start = sample.take(resample(weights, max(moves.WALKERS, len(weights) // 2), record.rng))
    with record.timed("moves"):
        if transport is None:
            transport = fit_linear(sample.positions, sample.scores, plan.metric, weights)
        moved = moves.move(
            runner,
            plan,
            transport,
            start,
            first_round,
            record.stream(),
            record.reporter,
            good_enough,
        )
    record.history += moved.history
    if not moved.mixed:
        record.doubts.append(describe_unsettled(runner.model, moved.latest))
    return moved


def _move_particles(record: Record, particles: Particles) -> moves.Moved:
    rows = resample(particles.weights, SCORED_PARTICLES, record.rng)
    return move(record, evaluate(record.runner, particles.positions[rows]), np.zeros(len(rows)))


def _find_modes(record: Record, inits: Any) -> None:
    runner, plan = record.runner, record.plan
    with record.timed("search", "Searching for a first proposal"):
        if plan.first_proposal is None:
            peaks = search(runner, inits, plan.starts, record.stream())
            record.modes = modes.weigh(runner, plan, peaks, record.rng)
        else:
            record.modes = [modes.as_mode(refine(runner, plan, plan.first_proposal, record.rng))]
    record.history += record.modes[0].approximation.history
    record.proposal = modes.mixture(record.modes)


def populate(record: Record, inits: Any) -> tuple[Particles | None, moves.Moved | None]:
    """Give weighted particles, or a moved sample to take them from, or both."""
    runner, plan = record.runner, record.plan
    particles, record.proposal = plan.weighted_particles, plan.first_proposal
    if particles is None:
        if record.proposal is None or plan.family == "score":
            _find_modes(record, inits)
        if plan.family == "score":
            proposal, sample, log_weights, _ = record.modes[0].approximation
            transport = proposal.transport if isinstance(proposal, Gaussian) else None
            return None, move(
                record, sample, log_weights, transport if plan.metric == "low_rank" else None
            )
        assert record.proposal is not None
        with record.timed("pmc"):
            particles, history, record.proposal, stalled = population_monte_carlo(
                runner, plan, record.proposal, record.stream(), record.reporter
            )
        record.history += history
        if stalled:
            record.choices["fallback"] = "moves"
            return None, _move_particles(record, particles)
    elif particles.positions.shape[1] != runner.model.dimension:
        raise EhmcError(
            f"The particles have {particles.positions.shape[1]} columns, but the model has "
            f"{runner.model.dimension} unconstrained parameters."
        )
    moved = _move_particles(record, particles) if needs_fitted_map(plan) else None
    return None if plan.tuning == "pooled" else particles, moved


def settle_modes(record: Record, moved: moves.Moved | None) -> None:
    """Keep the modes that are really separate, and warn if there are several."""
    if len(record.modes) < 2:
        return
    first = record.modes[0].approximation.proposal
    if moved and moved.mixed:
        record.modes = modes.unvisited(record.modes, moved.sample.positions)
    if moved:
        record.modes = modes.separate(record.runner, moved.transport, record.modes)
    elif isinstance(first, Gaussian):
        record.modes = modes.separate(record.runner, first.transport, record.modes)
    if len(record.modes) > 1:
        names, jumps = record.runner.model.unconstrained_names, record.plan.tuning == "pooled"
        record.doubts.append(modes.describe(record.modes, names, jumps))


def pick(record: Record, moved: moves.Moved) -> Particles:
    """Take evenly spaced particles from the moved sample, and some from each other mode."""
    count, positions = record.plan.particles, np.concatenate(moved.latest)
    parts, weights = [], []
    for n, share in enumerate(modes.shares(record.modes) if record.modes else [1.0]):
        number = max(min(count, FEWEST_IN_MODE), round(share * count))
        if n == 0:
            parts.append(positions[np.linspace(0, len(positions) - 1, number).astype(int)])
        else:
            _, sample, log_weights, _ = record.modes[n].approximation
            parts.append(sample.positions[resample(normalized(log_weights), number, record.rng)])
        weights.append(np.full(number, share / number))
    return Particles(np.concatenate(parts), np.concatenate(weights))
