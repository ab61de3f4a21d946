"""Sampling the posterior without a fold afresh, from the fit's map where it has one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.draws import Schedule
from ehmc_stan.core.particles import Particles
from ehmc_stan.core.plan import make_plan
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.request import CHAINS, ITERATIONS
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.diagnostics import advice
from ehmc_stan.inference import given_draws
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.sampling.progress import Progress
from ehmc_stan.sampling.run import Sampling
from ehmc_stan.sampling.stopping import Goal
from ehmc_stan.storage.calibration import Calibration
from ehmc_stan.warmup import offline
from ehmc_stan.warmup.climbs import Starts
from ehmc_stan.warmup.workspace import Workspace

# Half of a default run, which still passes the same diagnostics.
SCHEDULE = Schedule(CHAINS, ITERATIONS // 2, 1)
# The errors of a fold's scores add up, so several need more draws than one does.
POINTWISE_GOAL = Goal(2 * ITERATIONS, 4 * ITERATIONS)


class Refit(NamedTuple):
    """`positions` are unconstrained, and shaped (chain, draw, coordinate)."""

    positions: Floats
    log_densities: Floats
    sampler: Sampler
    warnings: list[str]


def refit(
    runner: Runner, earlier: Calibration | None, particles: Particles, seed: int, is_pointwise: bool
) -> Refit:
    """Calibrate from particles near the runner's posterior, and run until the diagnostics pass."""
    model, plan = runner.model, make_plan()
    work = Workspace(runner, plan, Reporter(), seed)

    def starts(count: int, rng: np.random.Generator) -> Floats:
        return np.asarray(rng.choice(particles.positions, count, p=particles.weights))

    if earlier and earlier.findings.modes == 1:
        calibration = offline.refit(work, replace(earlier, particles=particles))
    else:
        calibration = offline.calibrate(work, None if earlier else Starts(CHAINS, starts))
    sampling = Sampling(runner, plan, SCHEDULE, seed, Reporter())
    run = sampling.run(Progress(calibration), POINTWISE_GOAL if is_pointwise else None)
    stats, rows = run.draws.stats, run.draws.values[:, :, : model.layout.parameter_width]
    warnings = advice.run_warnings(run.diagnostics, stats, model.parameter_names, run.causes)
    positions = given_draws.unconstrain(runner, rows)
    return Refit(positions, stats["lp"], run.calibration.sampler, warnings)
