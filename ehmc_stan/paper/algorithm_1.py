"""The offline part of the paper's Algorithm 1: a mass matrix, and (ε, L) from every particle.

Its sampling loop is `kernels.mixture.mixture_kernel`.
"""

from typing import Any, NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.kernel import INTEGRATOR_NAMES, LEAPFROG, SPLIT, Kernel, make_kernel
from ehmc_stan.core.particles import Particles
from ehmc_stan.core.plan import DEFAULT_ACCEPTANCE, Plan
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.settings import Metric
from ehmc_stan.core.transport import Transport
from ehmc_stan.diagnostics.improper import check_spread
from ehmc_stan.kernels.phase_space import V, new_points, new_target
from ehmc_stan.kernels.points import evaluated_points
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.maps.linear import from_covariance, linear_map
from ehmc_stan.maps.proposals import distinct_size, gaussian_fit
from ehmc_stan.model.explanation import explain
from ehmc_stan.native.control import DONE
from ehmc_stan.paper import stopping_rules
from ehmc_stan.paper.adapt_param import RUNAWAY, TOTAL, Search, adapt_particles
from ehmc_stan.parallel.tasks import Runner, TaskContext
from ehmc_stan.storage.findings import Choices

# Particles go out in blocks. Each learns its running mean of ε afresh, so none should be small.
SMALLEST_BLOCK, MOST_BLOCKS = 16, 64


class _Epoch(NamedTuple):
    """What one pass over the particles works with."""

    transport: Transport  # stands for the mass matrix: its covariance is M⁻¹
    first_step_size: float  # ε0
    moment_rows: int  # of ν: 0 for none, 2 for the mean and variances, d + 1 for the covariance


class _Excursions(NamedTuple):
    """Two entries a particle, for v and then −v. L is 0 where every excursion failed."""

    step_sizes: Floats
    lengths: Integers
    sums: Floats  # the moments of ν about the transport's shift, not yet divided by Σω(L⁺ + L⁻)


def algorithm_1(
    runner: Runner,
    plan: Plan,
    particles: Particles,
    seeds: np.random.SeedSequence,
    reporter: Reporter,
    transport: Transport | None = None,
) -> tuple[Transport, Kernel, Choices]:
    """Learn the mass matrix, unless a `transport` fixes it, and the distribution μ̂_T of (ε, L).

    The box in the paper updates the matrix after the last epoch too. We follow its text, and
    sample with the matrix under which (ε, L) were learned.
    """
    weighted = particles.weights > 0
    particles = Particles(particles.positions[weighted], particles.weights[weighted])
    epoch = _initialize(particles, plan.metric, transport)
    for k, stream in enumerate(seeds.spawn(plan.epochs), 1):
        reporter.stage(f"Learning step sizes and lengths, epoch {k}", 2 * len(particles))
        if k == plan.epochs:
            epoch = epoch._replace(moment_rows=0)
        found = _adapt_every_particle(runner, plan, epoch, particles, stream, reporter)
        epoch = epoch._replace(first_step_size=float(found.step_sizes[found.lengths > 0].mean()))
        if epoch.moment_rows:
            epoch = epoch._replace(transport=_mass_matrix_of_nu(epoch, found, particles.weights))
            check_spread(runner.model, epoch.transport.shift, epoch.transport.scale)
    kernel = _empirical_distribution(plan, found, particles.weights)
    return epoch.transport, kernel, _choices(plan, found, particles)


def _initialize(particles: Particles, metric: Metric, fixed: Transport | None) -> _Epoch:
    """Take the particles' covariance as M⁻¹."""
    dimension, dense = particles.positions.shape[1], metric == "dense_e"
    # The best step size for a standard Gaussian falls as d^(−1/4) (Beskos et al., 2013).
    step_size = dimension**-0.25
    if fixed is not None:
        return _Epoch(fixed, step_size, 0)
    fitted = gaussian_fit(particles.positions, particles.weights, dense)
    if metric == "unit_e":
        identity = linear_map(fitted.shift, np.ones(dimension))
        return _Epoch(identity, step_size * float(fitted.scale.min()), 0)
    return _Epoch(fitted, step_size, dimension + 1 if dense else 2)


def _integrator(plan: Plan) -> int:
    return SPLIT if plan.integrator == "split" else LEAPFROG


def _adapt_every_particle(
    runner: Runner,
    plan: Plan,
    epoch: _Epoch,
    particles: Particles,
    seeds: np.random.SeedSequence,
    reporter: Reporter,
) -> _Excursions:
    z, rule = to_standard(epoch.transport, particles.positions), plan.stopping_rule
    search = Search(_integrator(plan), 0, plan.acceptance or DEFAULT_ACCEPTANCE, plan.max_steps)
    shared = epoch, search, stopping_rules.portable(rule)
    size = max(SMALLEST_BLOCK, -(-len(z) // MOST_BLOCKS))
    firsts = range(0, len(z), size)
    jobs = [
        (*shared, z[first : first + size], particles.weights[first : first + size], seed)
        for first, seed in zip(firsts, seeds.spawn(len(firsts)), strict=True)
    ]
    step_sizes, lengths, sums = zip(*runner.map(_adapt_block, jobs, reporter.update), strict=True)
    found = _Excursions(np.concatenate(step_sizes), np.concatenate(lengths), np.sum(sums, axis=0))
    if not found.lengths.any():
        reason = explain(runner.model, particles.positions[0]) or "no step size is small enough"
        raise EhmcError(f"No path can be followed from any particle. The last cause: {reason}")
    return found


def _adapt_block(
    context: TaskContext,
    epoch: _Epoch,
    search: Search,
    rule: Any,
    z: Floats,
    weights: Floats,
    seed: np.random.SeedSequence,
) -> _Excursions:
    """Draw a velocity v for each particle of a block, and run AdaptParam along v and −v."""
    count, dimension = z.shape
    velocities = np.random.default_rng(seed).standard_normal(z.shape)
    starts = evaluated_points(context, epoch.transport, z).repeat(2, axis=0)
    starts[0::2, V, :dimension], starts[1::2, V, :dimension] = velocities, -velocities
    context.control[DONE] = 0
    # A user's rule has an address only in the process that runs it.
    callback = None if isinstance(rule, int) else stopping_rules.as_callback(rule)
    step_sizes, lengths = np.zeros(2 * count), np.zeros(2 * count, dtype=np.int64)
    sums = np.zeros((TOTAL + 1, epoch.moment_rows, dimension))
    adapt_particles(
        new_target(context.control, epoch.transport),
        search._replace(rule=callback.address if callback else rule),
        starts,
        weights.repeat(2),
        epoch.first_step_size,
        new_points(np.zeros((2, dimension))),
        step_sizes,
        lengths,
        sums,
    )
    if lengths.min() < 0:
        raise EhmcError(
            f"The stopping rule raised an error. Try it on three vectors of length {dimension} "
            "and a time: an index past the end is the usual cause."
        )
    if step_sizes.max() > RUNAWAY:
        raise EhmcError(
            "The posterior seems improper: paths never turn back, at any step size. Give every "
            "parameter a proper prior."
        )
    return _Excursions(step_sizes, lengths, sums[TOTAL].copy())


def _mass_matrix_of_nu(epoch: _Epoch, found: _Excursions, weights: Floats) -> Transport:
    """Take the covariance of ν, the Rao-Blackwellized measure on the excursions, as M⁻¹."""
    mean, *second = found.sums / (weights.repeat(2) @ found.lengths)
    if len(second) == 1:
        covariance = variances = second[0] - mean**2
    else:
        covariance = np.array(second) - np.outer(mean, mean)
        variances = np.diag(covariance)
    usable = np.isfinite(covariance).all() and (variances > 0).all()
    return from_covariance(epoch.transport.shift + mean, covariance) if usable else epoch.transport


def _empirical_distribution(plan: Plan, found: _Excursions, weights: Floats) -> Kernel:
    """Give μ̂_T, in which each particle's two pairs (ε, L) share its weight."""
    rows = found.lengths > 0
    table = found.step_sizes[rows], found.lengths[rows], weights.repeat(2)[rows]
    return make_kernel(*table, _integrator(plan), retries=int(plan.retries))


def _choices(plan: Plan, found: _Excursions, particles: Particles) -> Choices:
    return {
        "integrator": INTEGRATOR_NAMES[_integrator(plan)],
        "stopping_rule": plan.stopping_rule if isinstance(plan.stopping_rule, str) else "user",
        "epochs": plan.epochs,
        "particle_ess": distinct_size(particles.positions, particles.weights),
        "failed_excursions": int((found.lengths == 0).sum()),
        "capped_excursions": int((found.lengths == plan.max_steps).sum()),
    }
