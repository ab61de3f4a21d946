"""The offline stage: from nothing, from a nearby posterior, or from a run that failed its audit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ehmc_stan.calibration.components import Part, Seed, learn_components, seed_of
from ehmc_stan.calibration.population import Population, find_first_proposal, populate
from ehmc_stan.calibration.tuning import Tuning, tune
from ehmc_stan.calibration.workspace import Workspace
from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.kernel import make_kernel
from ehmc_stan.core.particles import Particles, ScoredPoints
from ehmc_stan.core.sampler import plain_sampler
from ehmc_stan.core.transport import Transport
from ehmc_stan.core.weights import resample
from ehmc_stan.kernels.budget import WANTED_EFFICIENCY
from ehmc_stan.kernels.phase_space import DENSITY, NUMBERS
from ehmc_stan.kernels.trajectories import as_scored, evaluate_under
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.maps.linear import linear_map
from ehmc_stan.maps.selection import FEWEST_POINTS, fitter_for
from ehmc_stan.maps.sparse import hyperparameter_count
from ehmc_stan.parallel.fast_math import choose_mode, spanning
from ehmc_stan.pmc import moves
from ehmc_stan.pmc.edges import Edges
from ehmc_stan.pmc.walkers import Territory
from ehmc_stan.search.modes import Mode, Searched
from ehmc_stan.search.multistart import Starts
from ehmc_stan.storage.calibration import Calibration
from ehmc_stan.storage.findings import Findings

# A refit reweights this many of the old particles. It is done when its transport leaves at most
# this multiple of the Fisher divergence that the old one did.
REFIT_PARTICLES, REFIT_SLACK = 64, 1.3
# A failed run's ESS bounds the estimate of the next one's, but counts for no less than this share
# of what it was meant to be.
LEAST_SHARE = 0.25


class Evidence(NamedTuple):
    """What a run that failed its audit has shown."""

    states: ScoredPoints
    efficiency: float  # its least ESS an iteration
    missed: list[Mode]  # their masses are on the scale of `log_mass`
    log_mass: float  # of the heaviest component
    edges: Edges
    cost: int  # its evaluations


def calibrate(work: Workspace, starts: Starts | None) -> Calibration:
    """Calibrate from nothing but the model: first proposal, then particles, then kernel."""
    if not work.runner.model.dimension:
        nothing = np.empty(0)
        still = plain_sampler(linear_map(nothing, nothing), make_kernel([1.0], [0]))
        return _finish(work, Population([]), Tuning(still, Particles(nothing[None])))
    first = find_first_proposal(work, starts)
    if work.plan.fast_math and first.modes:
        choose_mode(work.runner, spanning(first.modes[0].approximation.sample).positions)
    population = populate(work, first)
    return _finish(work, population, tune(work, population))


def refit(work: Workspace, old: Calibration) -> Calibration:
    """Calibrate from what was learned for a nearby posterior, or afresh if that cannot serve."""
    if not work.runner.model.dimension or old.findings.modes != 1:
        return calibrate(work, None)
    if work.plan.fast_math:
        choose_mode(work.runner, old.particles.positions)
    rows = resample(old.particles.weights, REFIT_PARTICLES, work.rng)
    # Under the old transport the particles are about standard Gaussian, which gives their weights.
    seed = _weighted(work, old.transport, to_standard(old.transport, old.particles.positions[rows]))
    if np.isfinite(seed.log_weights).sum() < moves.FEWEST_WALKERS:
        return calibrate(work, None)
    work.choices["refitted"] = 1
    seed = seed._replace(good_enough=REFIT_SLACK * old.findings.fisher_divergence)
    parts, modes = learn_components(work, [seed], Searched([]))
    population = Population(parts, modes=modes)
    return _finish(work, population, tune(work, population))


def recalibrate(work: Workspace, old: Calibration, evidence: Evidence) -> Calibration:
    """Calibrate again: each old component from its share of a failed run, and what that missed."""
    components, states = old.sampler.components, evidence.states
    transports = (*(c.transport for c in components), *(m.transport for m in evidence.missed))
    masses = (
        *(evidence.log_mass + c.log_weight for c in components),
        *(m.log_mass for m in evidence.missed),
    )
    seeds, divergences = [], []
    for n, (transport, _, _) in enumerate(components):
        own = states.take(
            Territory(transports, masses, n).log_shares(states.positions) > np.log(0.5)
        )
        if len(np.unique(own.positions[:, 0])) < FEWEST_POINTS:
            z = work.rng.standard_normal((REFIT_PARTICLES, len(transport.shift)))
            seed, before = _weighted(work, transport, z), np.inf
        else:
            with work.timed("moves", "Calibrating again"):
                fitter = fitter_for(work.runner, work.plan.metric, work.rng)
                transport, _, before = fitter.fit(
                    own, work.plan.nonlinear, transport, evidence.cost
                )
            seed = Seed(transport, own, np.zeros(len(own.positions)))
        seeds.append(seed._replace(log_mass=masses[n], edges=evidence.edges))
        divergences.append(before)
    parts, modes = learn_components(
        work, seeds + [seed_of(work, mode) for mode in evidence.missed], Searched([])
    )
    if (
        len(parts) <= len(components)
        and parts[0].moved.divergence > moves.GREAT_GAIN * divergences[0]
    ):
        # The sampler has not changed much, so the new chains will mix as the old ones did.
        seen = max(evidence.efficiency, LEAST_SHARE * WANTED_EFFICIENCY)
        parts[0] = _slowed(parts[0], seen / old.kernel.transitions_per_draw)
    population = Population(parts, modes=modes)
    new = _finish(work, population, tune(work, population, cautious=not evidence.missed))
    number = old.findings.recalibrations + 1
    findings = new.findings._replace(recalibrations=number, requested=old.findings.requested)
    return replace(new, findings=findings, choices=findings.record_in(new.choices))


def _weighted(work: Workspace, transport: Transport, z: Floats) -> Seed:
    """Evaluate standard Gaussian points under a map, and give them their importance weights."""
    points = evaluate_under(work.runner, transport, z)
    sample = as_scored(points)
    return Seed(transport, sample, points[:, NUMBERS, DENSITY] + 0.5 * (z * z).sum(axis=1))


def _slowed(part: Part, efficiency: float) -> Part:
    return part._replace(
        moved=part.moved._replace(efficiency=min(part.moved.efficiency, efficiency))
    )


def _finish(work: Workspace, population: Population, tuning: Tuning) -> Calibration:
    plan, ((transport, kernel, _), *others) = work.plan, tuning.sampler.components
    if work.runner.fast_math:  # the first check was made before the mass was known
        choose_mode(work.runner, tuning.particles.positions)
    fast_math = int(work.runner.fast_math)
    findings = Findings(modes=max(population.modes, 1 + len(others)), fast_math=fast_math)
    if plan.tuning == "pooled" and population.parts:
        findings = findings._replace(fisher_divergence=population.parts[0].moved.divergence)
    choices = work.choices | {
        "family": plan.family,
        "metric": plan.metric,
        "rank": len(transport.stretch),
        "nodes": len(transport.nodes),
        "shapes": len(transport.shapes),
        "nonzeros": len(transport.parents),
        "hyperparameters": hyperparameter_count(transport),
        "modes": findings.modes,
        "fast_math": fast_math,
    }
    return Calibration(
        transport=transport,
        kernel=kernel,
        others=tuple(others),
        radial_moves=tuning.sampler.radial_moves,
        walls=tuning.sampler.walls,
        particles=tuning.particles,
        history=tuple(work.history),
        preset=plan.preset,
        choices=choices,
        doubts=tuple(work.doubts),
        evaluations=work.runner.evaluations,
        seconds=work.seconds,
        seed=work.seed,
        fingerprint=work.runner.model.fingerprint,
        proposal=population.proposal,
        findings=findings,
    )
