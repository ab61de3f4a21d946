"""The calibration of the paper's Algorithm 1: a step size and a length from every particle."""

from typing import Any, NamedTuple

import numpy as np

from ehmc_stan.arrays import Floats, Integers
from ehmc_stan.calibration import stopping
from ehmc_stan.chains import make_kernel, new_points, settled_points
from ehmc_stan.errors import EhmcError
from ehmc_stan.hot.dynamics import V
from ehmc_stan.hot.excursions import RUNAWAY, TOTAL, adapt_parameters
from ehmc_stan.maps.inverse import new_work, to_standard
from ehmc_stan.maps.linear import from_covariance, linear_map
from ehmc_stan.parallel.tasks import DONE, Port, Runner
from ehmc_stan.particles import Particles
from ehmc_stan.pmc.improper import check_spread
from ehmc_stan.pmc.proposals import distinct_size, gaussian_fit
from ehmc_stan.reporting import Reporter
from ehmc_stan.settings import DEFAULT_ACCEPTANCE, Plan
from ehmc_stan.values import INTEGRATOR_NAMES, LEAPFROG, SPLIT, Kernel, Transport

# Particles go out in blocks. Each learns its running mean of ε afresh, so none should be small.
SMALLEST_BLOCK, MOST_BLOCKS = 16, 64


class Search(NamedTuple):
    """What all the excursions of one epoch share."""

    transport: Transport
    integrator: int
    rule: Any  # from `stopping.portable`
    acceptance: float  # p0
    max_steps: int
    first_step_size: float  # ε0
    moment_rows: int  # 0 for none, 2 for the mean and variances, d + 1 for the covariance


class Excursions(NamedTuple):
    """Two entries a particle, forward and then backward. L is 0 where every path failed."""

    step_sizes: Floats
    lengths: Integers
    sums: Floats  # the moments of ν about the map's shift, not yet divided by Σω(L⁺ + L⁻)


def _adapt_block(
    port: Port, search: Search, z: Floats, weights: Floats, seed: np.random.SeedSequence
) -> Excursions:
    count, dimension = z.shape
    velocities = np.random.default_rng(seed).standard_normal(z.shape)
    starts = settled_points(port, search.transport, z).repeat(2, axis=0)
    starts[0::2, V, :dimension], starts[1::2, V, :dimension] = velocities, -velocities
    port.link[DONE] = 0
    callback = None if isinstance(search.rule, int) else stopping.as_callback(search.rule)
    step_sizes, lengths = np.zeros(2 * count), np.zeros(2 * count, dtype=np.int64)
    sums = np.zeros((TOTAL + 1, search.moment_rows, dimension))
    if not adapt_parameters(
        port.link,
        search.transport,
        starts,
        weights.repeat(2),
        new_points(np.zeros((2, dimension))),
        new_work(dimension),
        search.integrator,
        callback.address if callback else search.rule,
        search.acceptance,
        search.max_steps,
        search.first_step_size,
        step_sizes,
        lengths,
        sums,
    ):
        raise EhmcError(
            f"The stopping rule raised an error. Try it on three vectors of length {dimension} "
            "and a time: an index past the end is the usual cause."
        )
    if step_sizes.max() > RUNAWAY:
        raise EhmcError(
            "The posterior seems improper: paths never turn back, at any step size. Give every "
            "parameter a proper prior."
        )
    return Excursions(step_sizes, lengths, sums[TOTAL].copy())


def _epoch(
    runner: Runner,
    search: Search,
    particles: Particles,
    seeds: np.random.SeedSequence,
    reporter: Reporter,
) -> Excursions:
    z = to_standard(search.transport, particles.positions)
    size = max(SMALLEST_BLOCK, -(-len(z) // MOST_BLOCKS))
    firsts = range(0, len(z), size)
    jobs = [
        (search, z[first : first + size], particles.weights[first : first + size], seed)
        for first, seed in zip(firsts, seeds.spawn(len(firsts)), strict=True)
    ]
    step_sizes, lengths, sums = zip(*runner.map(_adapt_block, jobs, reporter.update), strict=True)
    found = Excursions(np.concatenate(step_sizes), np.concatenate(lengths), np.sum(sums, axis=0))
    if not found.lengths.any():
        reason = runner.model.explain(particles.positions[0]) or "no step size is small enough"
        raise EhmcError(f"No path can be followed from any particle. The last cause: {reason}")
    return found


def _rao_blackwellized(old: Transport, found: Excursions, weights: Floats) -> Transport:
    """Give the map whose M⁻¹ is the covariance of the measure ν."""
    mean, *second = found.sums / (weights.repeat(2) @ found.lengths)
    if len(second) == 1:
        covariance = variances = second[0] - mean**2
    else:
        covariance = np.array(second) - np.outer(mean, mean)
        variances = np.diag(covariance)
    usable = np.isfinite(covariance).all() and (variances > 0).all()
    return from_covariance(old.shift + mean, covariance) if usable else old


def calibrate_per_particle(
    runner: Runner,
    plan: Plan,
    particles: Particles,
    seeds: np.random.SeedSequence,
    reporter: Reporter,
    transport: Transport | None = None,
) -> tuple[Transport, Kernel, dict[str, str | int | float]]:
    """Learn the mass matrix, unless a `transport` fixes it, and the distribution of (ε, L).

    An epoch sets the matrix and then learns (ε, L) under it, so the two always belong together.
    The first takes the particles' covariance, and each later one that of ν from the epoch before.
    """
    weighty = particles.weights > 0
    particles = Particles(particles.positions[weighty], particles.weights[weighty])
    dimension, dense = particles.positions.shape[1], plan.metric == "dense_e"
    # The best step size for a standard Gaussian falls as d^(−1/4) (Beskos et al., 2013).
    step_size, moment_rows = dimension**-0.25, 0
    if transport is None:
        transport = gaussian_fit(particles.positions, particles.weights, dense)
        if plan.metric == "unit_e":
            step_size *= float(transport.scale.min())
            transport = linear_map(transport.shift, np.ones(dimension))
        else:
            moment_rows = dimension + 1 if dense else 2
    integrator = SPLIT if plan.integrator == "split" else LEAPFROG
    rule, acceptance = stopping.portable(plan.stopping_rule), plan.acceptance or DEFAULT_ACCEPTANCE

    for epoch, stream in enumerate(seeds.spawn(plan.epochs), 1):
        reporter.stage(f"Learning step sizes and lengths, epoch {epoch}", 2 * len(particles))
        rows = moment_rows if epoch < plan.epochs else 0
        search = Search(transport, integrator, rule, acceptance, plan.max_steps, step_size, rows)
        found = _epoch(runner, search, particles, stream, reporter)
        worked = found.lengths > 0
        step_size = float(found.step_sizes[worked].mean())
        if rows:
            transport = _rao_blackwellized(transport, found, particles.weights)
            check_spread(runner.model, transport.shift, transport.scale)

    weights, lengths = particles.weights.repeat(2)[worked], found.lengths[worked]
    kernel = make_kernel(found.step_sizes[worked], lengths, weights, integrator)
    choices: dict[str, str | int | float] = {
        "integrator": INTEGRATOR_NAMES[integrator],
        "stopping_rule": plan.stopping_rule if isinstance(plan.stopping_rule, str) else "user",
        "epochs": plan.epochs,
        "particle_ess": distinct_size(particles.positions, particles.weights),
        "failed_excursions": int((~worked).sum()),
        "capped_excursions": int((lengths == plan.max_steps).sum()),
    }
    return transport, kernel, choices
