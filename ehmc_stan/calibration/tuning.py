"""From a population to the sampler: each component's table, and the moves that join them."""

from typing import Any, NamedTuple

import numpy as np

from ehmc_stan.calibration.components import Part
from ehmc_stan.calibration.pooled_kernel import Tuned, pooled_kernel
from ehmc_stan.calibration.population import Population
from ehmc_stan.calibration.workspace import Workspace
from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.particles import Particles
from ehmc_stan.core.sampler import Component, Sampler
from ehmc_stan.core.weights import normalized
from ehmc_stan.kernels.budget import radial_chance, transitions_per_draw
from ehmc_stan.kernels.chains import COMPONENT, run_chains, starting_points
from ehmc_stan.parallel.tasks import TaskContext
from ehmc_stan.pmc.edges import wall_warning
from ehmc_stan.pmc.moves import MovedParticles

# If this share of the mass is uncovered, HMC alone would enter the tails seldom and stay long, so
# that most runs would give them too little weight. Radial moves then have at least this chance.
UNCOVERED_SHARE, UNCOVERED_RADIAL_CHANCE = 0.003, 0.25
# A component lighter than the tail that tail ESS is judged on slows that ESS only in proportion. It
# still counts this much, so that the chains enter it often enough to weigh it.
TAIL, LEAST_SAY = 0.05, 0.25
# The chance of leaving a component is measured on chains of this length, from this many particles.
EXIT_CHAINS, EXIT_LENGTH = 24, 4


class Tuning(NamedTuple):
    """A sampler, and the particles that its chains start from."""

    sampler: Sampler
    particles: Particles


def tune(work: Workspace, population: Population, cautious: bool = False) -> Tuning:
    """Tune the sampler. `cautious` is for the attempt after a failed run."""
    plan, parts = work.plan, population.parts
    with work.timed("tuning", "Learning step sizes and lengths"):
        if population.particles is not None:
            particles, weights = population.particles, np.ones(1)
            tuned = [_per_particle(work, particles, population.moved)]
        else:
            weights = normalized(np.array([part.log_mass for part in parts]))
            groups = [part.moved.particles(plan.particles) for part in parts]
            particles = Particles(
                np.concatenate([group.positions for group in groups]),
                weights.repeat(plan.particles),
            )
            tuned = [
                pooled_kernel(work, part.moved)
                if plan.tuning == "pooled"
                else _per_particle(work, group, part.moved)
                for part, group in zip(parts, groups, strict=True)
            ]
        work.choices |= tuned[0].choices
        heavy = cautious or any(each.heavy_tails for each in tuned)
        uncovered = sum(part.tail_share for part in parts) > UNCOVERED_SHARE
        radial = 1.0 if heavy else UNCOVERED_RADIAL_CHANCE if uncovered else 0.0
        sampler = _join(work, tuned, weights, parts, radial, _report_edges(work, parts))
    return Tuning(sampler, particles)


def _per_particle(work: Workspace, particles: Particles, moved: MovedParticles | None) -> Tuned:
    # Importing this has its loops compiled, which the default should not wait for.
    from ehmc_stan.paper.algorithm_1 import algorithm_1

    fixed = moved.transport if moved and work.plan.needs_fitted_transport else None
    return Tuned(
        *algorithm_1(work.runner, work.plan, particles, work.stream(), work.reporter, fixed)
    )


def _report_edges(work: Workspace, parts: list[Part]) -> bool:
    """Record the components' edges, and warn of a wall. Tell whether there is one."""
    edges = [part.moved.edges for part in parts]
    wall = next((each.wall for each in edges if each.wall is not None), None)
    if wall is not None:
        work.doubts.insert(0, wall_warning(work.runner, wall))
    work.choices |= {"walls": int(wall is not None), "steps": int(any(e.steps for e in edges))}
    return wall is not None


def _join(
    work: Workspace,
    tuned: list[Tuned],
    weights: Floats,
    parts: list[Part],
    least_radial: float,
    walls: bool,
) -> Sampler:
    """Give the components one set of kernel settings, and enough transitions for the slowest.

    `least_radial` is the least chance of a radial move.
    """
    plan, steps = work.plan, float(weights @ [each.steps for each in tuned])
    radial_moves = 0.0 if plan.tuning != "pooled" else max(least_radial, radial_chance(steps))

    def with_transitions(count: int) -> Sampler:
        settings: dict[str, Any] = {
            "retries": min(each.kernel.retries for each in tuned),
            "transitions_per_draw": count,
            "refresh_probability": float(plan.refresh_probability),
            "prhmc_variant": int(plan.prhmc_variant),
        }
        components = tuple(
            Component(
                each.transport, each.kernel._replace(**settings), float(np.log(w / weights[0]))
            )
            for each, w in zip(tuned, weights, strict=True)
        )
        return Sampler(components, radial_moves, walls)

    efficiencies = np.array([each.efficiency for each in tuned])
    if len(tuned) > 1:
        jobs = [
            (with_transitions(1), part.moved.particles(EXIT_CHAINS).positions, work.stream())
            for part in parts
        ]
        # The indicator of a component is nearly a Markov chain, whose correlation is 1 − rate.
        rates = np.minimum(np.array(work.runner.map(_exit_rate, jobs)) / (1 - weights), 1.0)
        efficiencies = np.minimum(efficiencies, rates / (2 - rates))
    efficiency = float((efficiencies / np.clip(weights / TAIL, LEAST_SAY, 1)).min())
    chosen = transitions_per_draw(efficiency, steps, work.runner.model.dimension)
    return with_transitions(int(plan.transitions_per_draw or chosen))


def _exit_rate(
    context: TaskContext, sampler: Sampler, positions: Floats, seed: np.random.SeedSequence
) -> float:
    """Estimate the chance that a transition leaves the component of these points."""
    points, components = starting_points(context, sampler, positions)
    chains = run_chains(context, sampler, points, seed, EXIT_LENGTH, components=components)
    own = (
        np.column_stack([components, chains.statistics[:, :, COMPONENT]])
        == np.median(components).round()
    )
    # Half an exit is added, so that the estimate is never 0.
    return float(((own[:, :-1] & ~own[:, 1:]).sum() + 0.5) / (own[:, :-1].sum() + 0.5))
