"""A whole calibration: from nothing, from a nearby posterior, or from a run that was discarded."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import DensityError, EhmcError
from ehmc_stan.core.kernel import make_kernel
from ehmc_stan.core.particles import Particles, Proposal, ScoredPoints
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.core.weights import effective_size, normalized, resample
from ehmc_stan.diagnostics import causes
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.maps.linear import Gaussian, identity
from ehmc_stan.maps.linear_fit import fit_linear
from ehmc_stan.maps.proposals import Mixture, draw
from ehmc_stan.maps.selection import MOST_POINTS, with_linear_refitted
from ehmc_stan.maps.sparse import hyperparameter_count
from ehmc_stan.model.explanation import explain
from ehmc_stan.paper.algorithm_2 import algorithm_2
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.fast_math import choose_mode, spanning
from ehmc_stan.storage.calibration import Calibration
from ehmc_stan.warmup.climbs import Starts
from ehmc_stan.warmup.edges import wall_warning
from ehmc_stan.warmup.explore import NOTABLE_SHARE, Exploration, is_apart, matters
from ehmc_stan.warmup.gaussian import fit_gaussian
from ehmc_stan.warmup.initialize import Candidates, initialize
from ehmc_stan.warmup.regions import BLOCK, Region, sampler_of, weighted
from ehmc_stan.warmup.warm_up import warm_up
from ehmc_stan.warmup.windows import FEWEST_PARTICLES
from ehmc_stan.warmup.workspace import Workspace

# For each share of the mass that is uncovered, a radial move is this many times as likely.
# HMC alone would enter such tails seldom and stay long, so most runs would give them too little.
RADIAL_FOR_TAILS = 100.0


class Discarded(NamedTuple):
    """Why a run was discarded, and what it had cost."""

    reasons: str
    evaluations: int
    seconds: float


def calibrate(work: Workspace, inits: Starts | None) -> Calibration:
    """Calibrate from nothing but the model."""
    runner, plan = work.runner, work.plan
    found, proposal, particles = Candidates([]), plan.first_proposal, plan.weighted_particles
    if not runner.model.dimension:
        still = replace(_bare(work), kernel=make_kernel([1.0], [0]))
        return _finish(work, [still], Particles(np.empty((1, 0))))
    if particles is not None and particles.positions.shape[1] != runner.model.dimension:
        raise EhmcError(
            f"The particles have {particles.positions.shape[1]} columns, but the model has "
            f"{runner.model.dimension} unconstrained parameters."
        )
    if particles is None and (proposal is None or plan.family == "score"):
        with work.timed("search", "Searching for a first proposal"):
            found = _from_proposal(work, proposal) if proposal else initialize(work, inits)
        proposal = proposal or _mixture(found.regions)
        if plan.fast_math:
            choose_mode(runner, spanning(found.regions[0].states).positions)
    if particles is None and plan.family != "score":
        assert proposal is not None
        with work.timed("pmc"):
            particles, history, proposal, stalled = algorithm_2(
                runner, plan, proposal, work.stream(), work.reporter
            )
        work.history += history
        work.choices |= {"fallback": "moves"} if stalled else {}
    if particles is not None and plan.tuning != "pooled":
        return replace(_as_one(work, found.regions, particles), proposal=proposal)
    first = found.regions[0] if particles is None else _from_particles(work, particles)
    if particles is not None and found.regions:
        first.log_mass, first.log_height = found.regions[0].log_mass, found.regions[0].log_height
    elif plan.metric != "low_rank":
        first.transport = with_linear_refitted(first.transport, first.states, plan.metric)
    learned = _explored(work, [first], found._replace(regions=found.regions[1:]))
    return replace(learned, proposal=proposal)


def refit(work: Workspace, old: Calibration) -> Calibration:
    """Calibrate from what was learned for a nearby posterior, or afresh if that cannot serve."""
    if not work.runner.model.dimension or old.findings.modes != 1:
        return calibrate(work, None)
    if work.plan.fast_math:
        choose_mode(work.runner, old.particles.positions)
    # Under the old map the particles are about standard Gaussian, which gives their weights.
    positions = old.particles.positions[resample(old.particles.weights, 2 * BLOCK, work.rng)]
    points, ratios = weighted(work.runner, old.transport, to_standard(old.transport, positions))
    states = points.take(np.isfinite(ratios))
    if len(states.positions) < FEWEST_PARTICLES:
        return calibrate(work, None)
    work.choices["refitted"] = 1
    region = Region(old.transport, states, evenness=effective_size(ratios) / len(ratios))
    region.good_enough = 2 * old.findings.fisher_divergence
    return _explored(work, [region], Candidates([]))


def recalibrate(
    work: Workspace, old: Calibration, regions: list[Region], run: Discarded
) -> Calibration:
    """Calibrate again: each region from its share of a discarded run, or as it was found there.

    What the old calibration warned of still holds.
    """
    number, lost = old.findings.recalibrations + 1, old.choices.get("discarded_evaluations", 0)
    work.choices = old.choices | {
        f"discarded_run_{number}": run.reasons,
        "discarded_evaluations": int(lost) + run.evaluations,
    }
    work.seconds = old.seconds | {"discarded": old.seconds.get("discarded", 0) + run.seconds}
    work.history, work.warnings = list(old.history), list(old.doubts[old.walls :])
    new = _explored(work, regions, Candidates([]))
    findings = new.findings._replace(recalibrations=number, requested=old.findings.requested)
    return replace(new, findings=findings, choices=findings.record_in(new.choices))


def _bare(work: Workspace) -> Region:
    """Give a region without states, whose map and kernel are yet to be set."""
    nothing = np.empty((0, work.runner.model.dimension))
    return Region(identity(nothing.shape[1]), ScoredPoints(nothing, nothing, np.empty(0)))


def _mixture(regions: Sequence[Region]) -> Proposal:
    """Give the paper's μ0: a Gaussian for each candidate that matters."""
    regions = [region for region in regions if matters(regions, region)]
    parts = tuple(
        Gaussian(fit_linear(*r.states[:2]) if len(r.transport.wraps) else r.transport)
        for r in regions
    )
    shares = normalized(np.array([region.log_mass for region in regions]))
    return parts[0] if len(parts) == 1 else Mixture(parts, shares)


def _region_at(work: Workspace, positions: Floats, where: str) -> Region:
    sample = evaluate(work.runner, positions)
    good = sample.take(np.isfinite(sample.log_densities))
    if len(good.positions) < 2:
        reason = explain(work.runner.model, positions[0]) or "the density is not finite"
        raise DensityError(f"The model fails {where}. Stan's last message: {reason}")
    return Region(fit_linear(good.positions, good.scores, work.plan.metric), good)


def _from_proposal(work: Workspace, proposal: Proposal) -> Candidates:
    dimension = work.runner.model.dimension
    positions, _ = draw(proposal, min(2 * dimension + BLOCK, MOST_POINTS), dimension, work.rng)
    region = _region_at(work, positions, "all over the first proposal")
    return Candidates([fit_gaussian(work, region.transport) or region])


def _from_particles(work: Workspace, particles: Particles) -> Region:
    rows = resample(particles.weights, MOST_POINTS, work.rng)
    return _region_at(work, particles.positions[rows], "at the particles")


def _explored(work: Workspace, regions: list[Region], candidates: Candidates) -> Calibration:
    """Learn a component for all the mass that can be found, and let the chains jump among them."""
    exploration = Exploration(work, regions)
    with work.runner.probing(regions[0].particles(FEWEST_PARTICLES).positions):
        regions, count = exploration.run(candidates), work.plan.particles
    groups = [region.particles(count) for region in regions]
    if work.plan.tuning != "pooled":
        for region, group in zip(regions, groups, strict=True):
            _per_particle(work, region, group)
    weights = normalized(np.array([region.log_mass for region in regions])).repeat(count)
    particles = Particles(np.concatenate([group.positions for group in groups]), weights)
    # The run measures its own mixing, but cannot tell that a larger budget might have helped.
    is_cut_short = work.runner.evaluations > (work.plan.calibration_budget or np.inf) / 2
    if is_cut_short and not (regions[0].has_mixed or work.warnings):
        work.warnings.append(causes.unmixed(work.runner.model, regions[0].states))
    return _finish(work, regions, particles, len(exploration.unweighed))


def _as_one(work: Workspace, candidates: list[Region], particles: Particles) -> Calibration:
    """Keep the particles as one population, as the paper does, whose chains cannot jump."""
    model, region, stalled = work.runner.model, _bare(work), "fallback" in work.choices
    if stalled or work.plan.needs_fitted_transport:
        region = _from_particles(work, particles)
        with work.timed("moves"):
            warm_up(work, [region], region)
        particles = region.particles(work.plan.particles) if stalled else particles
        work.warnings += [] if region.has_mixed else [causes.unmixed(model, region.states)]
    modes = candidates[:1]
    for other in candidates[1:]:
        modes += [other] if matters(modes, other) and is_apart(work, modes, other.states) else []
    if len(modes) > 1:
        shares = normalized(np.array([mode.log_mass for mode in modes]))
        work.warnings.append(
            causes.uncrossed_modes(model, [m.states.positions for m in modes], shares)
        )
    _per_particle(work, region, particles)
    return _finish(work, [region], particles, max(0, len(modes) - 1))


def _per_particle(work: Workspace, region: Region, particles: Particles) -> None:
    # Importing this has its loops compiled, which the default should not wait for.
    from ehmc_stan.paper.algorithm_1 import algorithm_1

    fixed = region.transport if work.plan.needs_fitted_transport else None
    with work.timed("tuning", "Learning step sizes and lengths"):
        region.transport, region.kernel, region.choices = algorithm_1(
            work.runner, work.plan, particles, work.stream(), work.reporter, fixed
        )


def _sampler(work: Workspace, regions: list[Region]) -> Sampler:
    """Give the components the plan's settings, and radial moves as their tails need."""
    plan, tail_share = work.plan, sum(region.tail_share for region in regions)
    whole = sampler_of(regions, plan.retries)
    settings: dict[str, Any] = {
        "transitions_per_draw": int(plan.transitions_per_draw or 1),
        "refresh_probability": float(plan.refresh_probability),
        "prhmc_variant": int(plan.prhmc_variant),
    }
    components = tuple(c._replace(kernel=c.kernel._replace(**settings)) for c in whole.components)
    if plan.tuning != "pooled":
        return Sampler(components, 0.0, whole.walls)
    work.choices["heavy_tails"] = int(tail_share > NOTABLE_SHARE)
    radial_moves = whole.radial_moves + (
        0.0 if whole.conditional else RADIAL_FOR_TAILS * tail_share
    )
    return whole._replace(components=components, radial_moves=min(1.0, radial_moves))


def _finish(
    work: Workspace, regions: list[Region], particles: Particles, unreached: int = 0
) -> Calibration:
    """`unreached` counts the modes that have no component."""
    runner, plan, first = work.runner, work.plan, regions[0]
    components, radial_moves, walls, conditional, exchanges, force = _sampler(work, regions)
    (transport, kernel, _), *others = components
    if walls:
        wall = next(region.edges.wall for region in regions if region.edges.wall is not None)
        work.warnings.insert(0, wall_warning(runner, wall))
    if runner.fast_math:  # the first check was made before the mass was known
        choose_mode(runner, particles.positions)
    choices = work.choices | first.choices
    if plan.tuning == "pooled":
        choices["fisher_divergence"] = first.divergence
        choices["expected_ess_per_transition"] = min(region.efficiency for region in regions)
    choices |= {name: len(getattr(transport, name)) for name in ("nodes", "shapes", "wraps")}
    choices |= {
        "family": plan.family,
        "metric": plan.metric,
        "rank": len(transport.stretch),
        "nonzeros": len(transport.parents),
        "hyperparameters": hyperparameter_count(transport),
        "conditional_on": len(conditional.blocks.hyperparameters) if conditional else 0,
        "exchanges": len(exchanges.weights),
        "modes": len(regions) + unreached,
        "fast_math": int(runner.fast_math),
        "walls": int(walls),
        "steps": int(any(region.edges.steps for region in regions)),
    }
    return Calibration(
        transport=transport,
        kernel=kernel,
        others=tuple(others),
        radial_moves=radial_moves,
        walls=walls,
        conditional=conditional,
        exchanges=exchanges,
        force=force,
        particles=particles,
        history=tuple(work.history),
        preset=plan.preset,
        choices=choices,
        doubts=tuple(work.warnings),
        evaluations=runner.evaluations,
        seconds=work.seconds,
        seed=work.seed,
        fingerprint=runner.model.fingerprint,
    )
