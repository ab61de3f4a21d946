"""The offline stage, from nothing, from a nearby posterior, or from a run that went wrong."""

from dataclasses import replace
from typing import Any

import numpy as np

from ehmc_stan.calibration import budget, mixing, pooled, population
from ehmc_stan.calibration.calibration import Calibration
from ehmc_stan.calibration.record import Record
from ehmc_stan.chains import make_kernel, settled_points
from ehmc_stan.evaluation import Scored
from ehmc_stan.hot.dynamics import DENSITY, NUMBERS, SCORE
from ehmc_stan.maps import choice
from ehmc_stan.maps.inverse import standardize, to_standard
from ehmc_stan.maps.linear import linear_map
from ehmc_stan.maps.score_fit import fit_linear
from ehmc_stan.particles import Particles
from ehmc_stan.pmc import moves
from ehmc_stan.pmc.weights import resample
from ehmc_stan.values import INTEGRATOR_NAMES, Kernel, Transport

# The map is widened by this times √(divergence / d). A proposal that is too wide loses a little
# acceptance, while one that is too narrow sticks in the tails.
WIDENING = 0.4
# Tails are heavy if they need paths this many times longer. Draws then get this many times the
# transitions, because the walkers saw too little of the tails to know how slow they are.
NOTABLY_LONGER, HEAVY_MARGIN = 1.25, 2.0
# So they are if a shape has this power: the tail is likely heavier still beyond the walkers.
HEAVY_POWER = 3.0
# Each mode's place and size in the standard space come from this many draws of its proposal.
MODE_DRAWS = 512
# A refit weighs this many of the old particles. It is done when its map leaves at most this
# multiple of the divergence that the old one did.
REFIT_PARTICLES, REFIT_SLACK = 64, 1.3
# After a run that went wrong the walkers begin with this many moves. That run's ESS then counts
# against theirs, but for no less than this share of what it was meant to have.
WARY_ROUND, LEAST_SHARE = 96, 0.25


def _jumps(record: Record, transport: Transport, kernel: Kernel) -> Kernel:
    clouds = [
        to_standard(transport, mode.approximation.proposal.sample(MODE_DRAWS, record.rng))
        for mode in record.modes
    ]
    return kernel._replace(mode_centers=np.mean(clouds, axis=1), mode_scales=np.std(clouds, axis=1))


def _has_heavy_tails(transport: Transport, moved: moves.Moved) -> bool:
    needed = mixing.tail_time(*standardize(transport, *moved.sample[:2]))
    powers = np.maximum(transport.shapes["left"], transport.shapes["right"])
    return needed > NOTABLY_LONGER * moved.time or bool((powers > HEAVY_POWER).any())


def _tune_pooled(
    record: Record, moved: moves.Moved, particles: Particles, wary: bool
) -> tuple[Transport, Kernel]:
    plan, transport, several = record.plan, moved.transport, len(record.modes) > 1
    if several:
        # Nodes, shapes and the split integrator all take the origin for the posterior's centre.
        transport = fit_linear(moved.sample.positions, moved.sample.scores, plan.metric)
        plan = replace(plan, integrator="leapfrog") if plan.integrator == "auto" else plan
    widening = WIDENING * (min(moved.divergence, 1.0) / len(transport.scale)) ** 0.5
    transport = transport._replace(scale=transport.scale * (1 + widening))
    z = to_standard(transport, particles.positions)
    kernel, trial = pooled.tune(
        record.runner, plan, transport, z, moved.time, moved.step_size, wary, record.stream()
    )
    efficiency = min(moved.efficiency, trial.efficiency + 1e-9)
    record.choices |= {
        "integrator": INTEGRATOR_NAMES[trial.integrator],
        "path_time": moved.time,
        "fisher_divergence": moved.divergence,
        "trial_acceptance": trial.acceptance,
        "expected_ess_per_transition": efficiency,
    }
    steps = trial.steps
    if heavy := _has_heavy_tails(transport, moved):
        kernel = pooled.with_long_paths(kernel, plan.max_steps)
        longer = float(kernel.weights @ kernel.lengths) / trial.length
        efficiency, steps = efficiency / HEAVY_MARGIN, steps * longer
    record.choices["heavy_tails"] = int(heavy)
    count = budget.transitions_per_draw(efficiency, steps)
    kernel = kernel._replace(transitions_per_draw=count)
    return transport, _jumps(record, transport, kernel) if several else kernel


def _learn_kernel(
    record: Record, particles: Particles | None, moved: moves.Moved | None, wary: bool = False
) -> Calibration:
    runner, plan = record.runner, record.plan
    population.settle_modes(record, moved)
    if particles is None:
        assert moved is not None
        particles = population.pick(record, moved)
    with record.timed("tuning", "Learning step sizes and lengths"):
        if plan.tuning == "pooled" and moved:
            transport, kernel = _tune_pooled(record, moved, particles, wary)
        else:
            from ehmc_stan.calibration.per_particle import calibrate_per_particle

            fixed = moved.transport if moved and population.needs_fitted_map(plan) else None
            transport, kernel, choices = calibrate_per_particle(
                runner, plan, particles, record.stream(), record.reporter, fixed
            )
            kernel = kernel._replace(retries=int(plan.retries))
            record.choices |= choices
    kernel = kernel._replace(
        transitions_per_draw=int(plan.transitions_per_draw or kernel.transitions_per_draw),
        refresh_probability=float(plan.refresh_probability),
        prhmc_variant=int(plan.prhmc_variant),
    )
    return record.close(transport, kernel, particles)


def calibrate(record: Record, inits: Any) -> Calibration:
    """Calibrate from nothing but the model."""
    if not record.runner.model.dimension:
        nothing, still = np.empty(0), make_kernel([1.0], [0])
        return record.close(linear_map(nothing, nothing), still, Particles(nothing[None]))
    return _learn_kernel(record, *population.populate(record, inits))


def refit(record: Record, old: Calibration) -> Calibration:
    """Calibrate from what was learned for a nearby posterior.

    The old particles are about standard Gaussian under the old map, which gives their weights.
    Where that cannot serve, with several modes or a model that now fails there, it starts afresh.
    """
    if not record.runner.model.dimension or old.choices["modes"] != 1:
        return calibrate(record, None)
    rows = resample(old.particles.weights, REFIT_PARTICLES, record.rng)
    z = to_standard(old.transport, old.particles.positions[rows])
    points = record.runner.map(settled_points, [(old.transport, z)])[0]
    density = points[:, NUMBERS, DENSITY]
    if np.isfinite(density).sum() < moves.WALKERS:
        return calibrate(record, None)
    sample = Scored(old.particles.positions[rows], points[:, SCORE, :-2], density)
    reached = REFIT_SLACK * float(old.choices.get("fisher_divergence", 0.0))
    log_weights = density + 0.5 * (z * z).sum(axis=1)
    record.choices["refitted"] = 1
    moved = population.move(record, sample, log_weights, old.transport, good_enough=reached)
    return _learn_kernel(record, None, moved)


def recalibrate(record: Record, old: Calibration, sample: Scored, efficiency: float) -> Calibration:
    """Calibrate again from a run that disagreed with `old`, and had this ESS a draw."""
    plan = record.plan
    with record.timed("moves", "Calibrating again"):
        fitted = choice.fit_map(sample, plan.metric, plan.nonlinear, old.transport)
    equal = np.zeros(len(sample.positions))
    moved = population.move(record, sample, equal, fitted.transport, WARY_ROUND)
    if moved.divergence > moves.GREAT_GAIN * fitted.divergence_before:
        seen = max(efficiency, LEAST_SHARE * budget.WANTED_EFFICIENCY)
        each = seen / old.kernel.transitions_per_draw
        moved = moved._replace(efficiency=min(moved.efficiency, each))
    return _learn_kernel(record, None, moved, wary=True)
