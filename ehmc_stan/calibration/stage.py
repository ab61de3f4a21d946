"""The offline stage: from a model to a `Calibration`, by the route that the plan asks for."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ehmc_stan.arrays import Floats
from ehmc_stan.calibration import budget, pooled
from ehmc_stan.calibration.calibration import Calibration, Fingerprint
from ehmc_stan.calibration.per_particle import calibrate_per_particle
from ehmc_stan.chains import make_kernel, settled_points
from ehmc_stan.errors import EhmcError
from ehmc_stan.evaluation import Scored, evaluate
from ehmc_stan.hot.dynamics import DENSITY, NUMBERS, SCORE
from ehmc_stan.maps import choice
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.maps.linear import Gaussian, linear_map
from ehmc_stan.maps.score_fit import fit_linear
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.particles import Particles, Proposal, Round
from ehmc_stan.pmc import modes, moves
from ehmc_stan.pmc.algorithm import population_monte_carlo
from ehmc_stan.pmc.scored import Approximation, refine
from ehmc_stan.pmc.search import search
from ehmc_stan.pmc.weights import effective_size, normalized, resample, tempering
from ehmc_stan.reporting import Reporter
from ehmc_stan.settings import Plan
from ehmc_stan.values import INTEGRATOR_NAMES, Kernel, Transport

# Particles that came without scores are scored this many at most, to fit a first map to.
SCORED_PARTICLES = 512
# Importance weights that keep this share of the points need only a confirming round of moves.
TRUSTED_SHARE = 0.3
# Each mode's place and size in the standard space come from this many draws of its proposal.
MODE_DRAWS = 512
# A refit is done when its map leaves at most this multiple of the divergence that the old one did.
REFIT_SLACK = 1.3


@dataclass
class Stage:
    """One calibration under way: what it works with, and the record that it keeps."""

    runner: Runner
    plan: Plan
    seeds: np.random.SeedSequence
    reporter: Reporter
    history: list[Round] = field(default_factory=list)
    choices: dict[str, str | int | float] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    modes: list["modes.Mode"] = field(default_factory=list)
    proposal: Proposal | None = None

    def __post_init__(self) -> None:
        self.rng = np.random.default_rng(self.stream())

    def stream(self) -> np.random.SeedSequence:
        return self.seeds.spawn(1)[0]

    @contextmanager
    def timed(self, name: str, label: str | None = None) -> Iterator[None]:
        if label:
            self.reporter.stage(label)
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start


def _find_modes(stage: Stage, inits: Any) -> None:
    with stage.timed("search", "Searching for a first proposal"):
        peaks = search(stage.runner, inits, stage.plan.starts, stage.stream())
        stage.modes = modes.weigh(stage.runner, stage.plan, peaks, stage.rng)
    stage.history += stage.modes[0].approximation.history
    stage.proposal = modes.mixture(stage.modes)


def _move(
    stage: Stage,
    sample: Scored,
    log_weights: Floats,
    transport: Transport | None = None,
    good_enough: float = 0.0,
) -> moves.Moved:
    """Resample walkers from a weighted sample, and move them."""
    good = np.isfinite(log_weights + sample.log_densities)
    if good.sum() < 2:
        reason = stage.runner.model.explain(sample.positions[0]) or "the density is not finite"
        raise EhmcError(f"The model fails at the particles. Stan's last message: {reason}")
    trusted = effective_size(log_weights[good]) > TRUSTED_SHARE * len(good)
    sample, log_weights = sample.take(good), log_weights[good]
    weights = normalized(tempering(log_weights, 0.5 * len(log_weights)) * log_weights)
    with stage.timed("moves"):
        if transport is None:
            transport = fit_linear(sample.positions, sample.scores, stage.plan.metric, weights)
        moved = moves.move(
            stage.runner,
            stage.plan,
            transport,
            sample.take(resample(weights, max(moves.WALKERS, len(weights) // 2), stage.rng)),
            moves.CONFIRMING_ROUND if trusted else moves.SHORT_ROUND,
            stage.stream(),
            stage.reporter,
            good_enough,
        )
    stage.history += moved.history
    return moved


def _move_approximation(stage: Stage, approximation: Approximation) -> moves.Moved:
    proposal, sample, log_weights, _ = approximation
    # A proposal whose weights are poor was kept because the fit to its sample was worse.
    usable = isinstance(proposal, Gaussian) and stage.plan.metric == "low_rank"
    transport = proposal.transport if usable and isinstance(proposal, Gaussian) else None
    return _move(stage, sample, log_weights, transport)


def _move_particles(stage: Stage, particles: Particles) -> moves.Moved:
    rows = resample(particles.weights, SCORED_PARTICLES, stage.rng)
    sample = evaluate(stage.runner, particles.positions[rows])
    return _move(stage, sample, np.zeros(len(rows)))


def _population(stage: Stage, inits: Any) -> tuple[Particles | None, moves.Moved | None]:
    """Give particles from importance sampling, or else a moved sample, or both."""
    runner, plan = stage.runner, stage.plan
    particles, stalled = plan.weighted_particles, False
    if particles is None:
        stage.proposal = plan.first_proposal
        if stage.proposal is None:
            _find_modes(stage, inits)
        elif plan.family == "score":
            stage.modes = [modes.as_mode(refine(runner, plan, stage.proposal, stage.rng))]
            stage.history += stage.modes[0].approximation.history
        if plan.family == "score":
            return None, _move_approximation(stage, stage.modes[0].approximation)
        with stage.timed("pmc"):
            particles, history, stage.proposal, stalled = population_monte_carlo(
                runner, plan, stage.proposal, stage.stream(), stage.reporter
            )
        stage.history += history
    elif particles.positions.shape[1] != runner.model.dimension:
        raise EhmcError(
            f"The particles have {particles.positions.shape[1]} columns, but the model has "
            f"{runner.model.dimension} unconstrained parameters."
        )
    if stalled:
        stage.choices["fallback"] = "moves"
        return None, _move_particles(stage, particles)
    if plan.tuning == "pooled":
        return None, _move_particles(stage, particles)
    needs_map = plan.nonlinear or plan.metric == "low_rank"
    return particles, _move_particles(stage, particles) if needs_map else None


def _pick(stage: Stage, moved: moves.Moved) -> Particles:
    """Take evenly spaced particles from the moved sample, and those of any other modes."""
    count, positions = stage.plan.particles, moved.sample.positions
    if len(stage.modes) < 2:
        return Particles(positions[np.linspace(0, len(positions) - 1, count).astype(int)])
    parts, weights = [], []
    for mode, share in zip(stage.modes, modes.shares(stage.modes), strict=True):
        number, (_, sample, log_weights, _) = max(4, round(share * count)), mode.approximation
        if mode is stage.modes[0]:
            parts.append(positions[stage.rng.integers(len(positions), size=number)])
        else:
            parts.append(sample.positions[resample(normalized(log_weights), number, stage.rng)])
        weights.append(np.full(number, share / number))
    return Particles(np.concatenate(parts), np.concatenate(weights))


def _with_jumps(stage: Stage, transport: Transport, kernel: Kernel) -> Kernel:
    clouds = [
        to_standard(transport, mode.approximation.proposal.sample(MODE_DRAWS, stage.rng))
        for mode in stage.modes
    ]
    return kernel._replace(mode_centers=np.mean(clouds, axis=1), mode_scales=np.std(clouds, axis=1))


def _tune_pooled(
    stage: Stage, moved: moves.Moved, particles: Particles
) -> tuple[Transport, Kernel]:
    plan, transport = stage.plan, moved.transport
    if len(stage.modes) > 1:
        # Nodes, shapes and the split integrator all take the origin for the posterior's centre.
        transport = fit_linear(moved.sample.positions, moved.sample.scores, plan.metric)
        plan = replace(plan, integrator="leapfrog") if plan.integrator == "auto" else plan
    z = to_standard(transport, particles.positions)
    kernel, trial = pooled.tune(
        stage.runner, plan, transport, z, moved.time, moved.step_size, stage.stream()
    )
    efficiency = min(moved.efficiency, trial.efficiency + 1e-9)
    stage.choices |= {
        "integrator": INTEGRATOR_NAMES[trial.integrator],
        "path_time": moved.time,
        "fisher_divergence": moved.divergence,
        "trial_acceptance": trial.acceptance,
        "expected_ess_per_transition": efficiency,
    }
    kernel = kernel._replace(
        transitions_per_draw=budget.transitions_per_draw(efficiency, trial.steps)
    )
    return transport, _with_jumps(stage, transport, kernel) if len(stage.modes) > 1 else kernel


def _finish(stage: Stage, particles: Particles | None, moved: moves.Moved | None) -> Calibration:
    """Learn the kernel, and close the record."""
    runner, plan = stage.runner, stage.plan
    if len(stage.modes) > 1:
        main = stage.modes[0].approximation.proposal
        frame = moved.transport if moved else main.transport if isinstance(main, Gaussian) else None
        stage.modes = modes.separate(runner, frame, stage.modes) if frame else stage.modes
    if len(stage.modes) > 1:
        names = runner.model.unconstrained_names
        stage.doubts.append(modes.describe(stage.modes, names, plan.tuning == "pooled"))
    if particles is None:
        assert moved is not None
        particles = _pick(stage, moved)
    with stage.timed("tuning", "Learning step sizes and lengths"):
        if plan.tuning == "pooled" and moved:
            transport, kernel = _tune_pooled(stage, moved, particles)
        else:
            fixed = (
                moved.transport if moved and (plan.nonlinear or plan.metric == "low_rank") else None
            )
            transport, kernel, choices = calibrate_per_particle(
                runner, plan, particles, stage.stream(), stage.reporter, fixed
            )
            kernel = kernel._replace(retries=plan.retries)
            stage.choices |= choices
    kernel = kernel._replace(
        transitions_per_draw=int(plan.transitions_per_draw or kernel.transitions_per_draw),
        refresh_probability=float(plan.refresh_probability),
        prhmc_variant=int(plan.prhmc_variant),
    )
    return _record(stage, transport, kernel, particles)


def _record(
    stage: Stage, transport: Transport, kernel: Kernel, particles: Particles
) -> Calibration:
    stage.choices |= {
        "family": stage.plan.family,
        "metric": stage.plan.metric,
        "rank": len(transport.stretch),
        "nodes": len(transport.nodes),
        "shapes": len(transport.shapes),
        "modes": max(1, len(stage.modes)),
    }
    return Calibration(
        transport=transport,
        kernel=kernel,
        particles=particles,
        history=tuple(stage.history),
        preset=stage.plan.preset,
        choices=stage.choices,
        doubts=tuple(stage.doubts),
        evaluations=stage.runner.evaluations,
        seconds=stage.seconds,
        seed=int(stage.seeds.entropy),
        fingerprint=Fingerprint(*stage.runner.model.fingerprint),
        proposal=stage.proposal,
    )


def calibrate(stage: Stage, inits: Any) -> Calibration:
    """Calibrate from nothing but the model."""
    if not stage.runner.model.dimension:
        nothing, still = np.empty(0), make_kernel([1.0], [0])
        return _record(stage, linear_map(nothing, nothing), still, Particles(nothing[None]))
    return _finish(stage, *_population(stage, inits))


def refit(stage: Stage, old: Calibration) -> Calibration:
    """Calibrate from what was learned for a nearby posterior.

    The old particles are about standard Gaussian under the old map, which gives their weights.
    """
    if not stage.runner.model.dimension or len(old.kernel.mode_centers):
        return calibrate(stage, None)
    positions = old.particles.positions[resample(old.particles.weights, 64, stage.rng)]
    z = to_standard(old.transport, positions)
    points = stage.runner.map(settled_points, [(old.transport, z)])[0]
    density = points[:, NUMBERS, DENSITY]
    if np.isfinite(density).sum() < moves.WALKERS:
        return calibrate(stage, None)
    sample = Scored(positions, points[:, SCORE, :-2], density)
    reached = REFIT_SLACK * float(old.choices.get("fisher_divergence", 0.0))
    log_weights = density + 0.5 * (z * z).sum(axis=1)
    stage.choices["refitted"] = 1
    return _finish(stage, None, _move(stage, sample, log_weights, old.transport, reached))


def recalibrate(stage: Stage, old: Calibration, sample: Scored, efficiency: float) -> Calibration:
    """Calibrate again from a run that disagreed with `old`, and had this ESS a transition."""
    stage.history, stage.choices = list(old.history), dict(old.choices)
    stage.doubts, stage.seconds = list(old.doubts), dict(old.seconds)
    with stage.timed("moves", "Calibrating again"):
        fitted = choice.fit_map(sample, stage.plan.metric, stage.plan.nonlinear, old.transport)
    moved = _move(stage, sample, np.zeros(len(sample.positions)), fitted.transport)
    if fitted.divergence > moves.GREAT_GAIN * fitted.divergence_before:
        moved = moved._replace(efficiency=min(moved.efficiency, efficiency))
    return _finish(stage, None, moved)
