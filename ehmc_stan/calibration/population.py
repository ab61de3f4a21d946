"""The stages before tuning: a first proposal, then particles, by the route that the plan asks."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ehmc_stan.calibration.components import (
    Part,
    Seed,
    failure_at_particles,
    learn_components,
    resample_move,
    seed_of,
    split_modes,
)
from ehmc_stan.calibration.workspace import Workspace
from ehmc_stan.core.errors import DensityError, EhmcError
from ehmc_stan.core.particles import Particles, Proposal, ScoredPoints
from ehmc_stan.core.weights import resample
from ehmc_stan.diagnostics import causes
from ehmc_stan.maps.linear_fit import fit_linear
from ehmc_stan.paper.algorithm_2 import algorithm_2
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.pmc.moves import MovedParticles
from ehmc_stan.pmc.walkers import Territory
from ehmc_stan.search.modes import Mode, Searched, as_mode, mixture, shares, weigh
from ehmc_stan.search.multistart import Starts, search
from ehmc_stan.search.refinement import refine

# Of particles that came without their scores, this many are evaluated to fit a first transport.
SCORED_PARTICLES = 512


class FirstProposal(NamedTuple):
    """The paper's μ0, with the modes that it covers, the heaviest first, where those are known."""

    proposal: Proposal | None
    modes: list[Mode]
    optima: tuple[ScoredPoints, ...] = ()


class Population(NamedTuple):
    """What tuning starts from: the posterior's components, or the paper's one set of particles.

    Those particles are `moved` only if the plan asks for a map that is fitted to moved particles.
    """

    parts: list[Part]
    particles: Particles | None = None
    moved: MovedParticles | None = None
    modes: int = 1
    proposal: Proposal | None = None


def find_first_proposal(work: Workspace, starts: Starts | None) -> FirstProposal:
    """Search for the modes, unless the user's own proposal or particles make that needless."""
    runner, plan, given = work.runner, work.plan, work.plan.first_proposal
    if plan.weighted_particles is not None or (given is not None and plan.family != "score"):
        return FirstProposal(given, [])
    if given is not None:
        with work.timed("search", "Searching for a first proposal"):
            found = Searched([as_mode(refine(runner, plan, given, work.rng))])
    else:
        found = _search_until_sound(work, starts)
    work.history += found.modes[0].approximation.history
    return FirstProposal(mixture(found.modes), *found)


def _search(work: Workspace, starts: Starts | None, near_zero: bool = False) -> Searched:
    with work.timed("search", "Searching for a first proposal"):
        candidates, optima = search(work.runner, starts, work.plan.starts, work.stream(), near_zero)
        modes = weigh(work.runner, work.plan, candidates, work.rng, every=starts is not None)
    return Searched(modes, (optima,))


def _search_until_sound(work: Workspace, starts: Starts | None) -> Searched:
    """Search, and again nearer to zero if that fails: an overflow can look improper."""
    try:
        return _search(work, starts)
    except DensityError:
        if starts is not None:
            raise
        return _search(work, None, near_zero=True)


def _search_again(work: Workspace) -> Searched:
    try:
        return _search(work, None, near_zero=True)
    except DensityError:  # the first search has succeeded, so these starts are at fault
        return Searched([])


def populate(work: Workspace, first: FirstProposal) -> Population:
    """Get particles: the user's own, those of Algorithm 2, or the states of HMC moves."""
    plan, particles, stalled = work.plan, work.plan.weighted_particles, False
    if particles is not None:
        _check_width(particles, work.runner.model.dimension)
    elif plan.family == "score":
        return _by_components(work, first, None)
    else:
        assert first.proposal is not None
        with work.timed("pmc"):
            particles, history, proposal, stalled = algorithm_2(
                work.runner, plan, first.proposal, work.stream(), work.reporter
            )
        work.history += history
        first = first._replace(proposal=proposal)
    if stalled:
        work.choices["fallback"] = "moves"
    if plan.tuning == "pooled":
        return _by_components(work, first, _seed_from(work, particles))
    return _as_one(work, first, particles, stalled)


def _by_components(work: Workspace, first: FirstProposal, given: Seed | None) -> Population:
    """Learn a component for each mode. `given` replaces the seed of the heaviest."""
    separate, rest = split_modes(first.modes, trusted_only=True)
    seeds = [seed_of(work, mode) for mode in separate]
    if given is not None and len(seeds) > 1:
        seeds[0] = seeds[0]._replace(sample=given.sample, log_weights=given.log_weights)
    elif given is not None:
        seeds = [given]
    searched = work.plan.first_proposal is None and work.plan.weighted_particles is None
    parts, modes = learn_components(
        work,
        seeds,
        Searched(rest, first.optima),
        partial(_search_again, work) if searched else None,
    )
    return Population(parts, modes=modes, proposal=first.proposal)


def _as_one(
    work: Workspace, first: FirstProposal, particles: Particles, stalled: bool
) -> Population:
    """Keep the particles as one population, as the paper does, whose chains cannot jump."""
    model, moved = work.runner.model, None
    if stalled or work.plan.needs_fitted_transport:
        seed = _seed_from(work, particles)
        moved = resample_move(work, seed, Territory((seed.transport,), (0.0,), 0))
        particles = moved.particles(work.plan.particles) if stalled else particles
        if not moved.mixed:
            work.doubts.append(causes.unmixed_walkers(model, moved.latest.positions))
    modes, _ = split_modes(first.modes, trusted_only=False)
    if len(modes) > 1:
        work.doubts.append(
            causes.uncrossed_modes(model, [m.positions for m in modes], shares(modes))
        )
    return Population([], particles, moved, max(1, len(modes)), first.proposal)


def _seed_from(work: Workspace, particles: Particles) -> Seed:
    rows = resample(particles.weights, SCORED_PARTICLES, work.rng)
    sample = evaluate(work.runner, particles.positions[rows])
    good = sample.take(np.isfinite(sample.log_densities))
    if len(good.positions) < 2:
        raise failure_at_particles(work, sample)
    transport = fit_linear(good.positions, good.scores, work.plan.metric)
    return Seed(transport, good, np.zeros(len(good.positions)))


def _check_width(particles: Particles, dimension: int) -> None:
    if particles.positions.shape[1] != dimension:
        raise EhmcError(
            f"The particles have {particles.positions.shape[1]} columns, but the model has "
            f"{dimension} unconstrained parameters."
        )
