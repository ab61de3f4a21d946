"""One component's kernel under the default preset: the pooled table, and what heavy tails add."""

from typing import NamedTuple

import numpy as np

from ehmc_stan.calibration import pooled
from ehmc_stan.calibration.findings import Choices
from ehmc_stan.calibration.workspace import Workspace
from ehmc_stan.core.kernel import INTEGRATOR_NAMES, ROTATION, SPLIT, Kernel, make_kernel
from ehmc_stan.core.transport import Transport
from ehmc_stan.diagnostics.mixing import tail_time
from ehmc_stan.kernels.budget import NOMINAL_DRAWS, transitions_per_draw
from ehmc_stan.pmc.moves import MovedParticles
from ehmc_stan.pmc.walkers import ACCEPTANCE, TIME_JITTER
from ehmc_stan.transport.inverse import standardize, to_standard
from ehmc_stan.transport.prices import DRAW_STEPS, prices_of

# The transport is widened by this times √(divergence / d). One that is too wide loses a little
# acceptance, while one that is too narrow makes chains stick in the tails.
WIDENING = 0.4
# Tails count as heavy if they need trajectories this many times longer than the bulk does, or if a
# shape has a power above HEAVY_POWER: beyond the walkers' reach it is likely to be heavier still.
NOTABLY_LONGER, HEAVY_POWER = 1.25, 3.0
# Heavy tails get this many times the transitions a draw, since the walkers saw too little of them.
HEAVY_MARGIN = 2.0
# Among edges, this share of the transitions is short.
SHORT_SHARE = 0.3


class Tuned(NamedTuple):
    """A component's map and table, with what one transition is expected to give and to cost."""

    transport: Transport
    kernel: Kernel
    choices: Choices
    efficiency: float = 1.0  # the slowest coordinate's ESS
    steps: float = 1.0
    heavy_tails: bool = False


def pooled_kernel(work: Workspace, moved: MovedParticles) -> Tuned:
    """Choose a component's table."""
    tuned = _as_the_walkers(work, moved) if moved.edges.found else _by_trial(work, moved)
    choices: Choices = {
        **tuned.choices,
        "integrator": INTEGRATOR_NAMES[tuned.kernel.integrators[0]],
        "path_time": moved.walk.time,
        "fisher_divergence": moved.divergence,
        "expected_ess_per_transition": tuned.efficiency,
        "heavy_tails": int(tuned.heavy_tails),
    }
    return tuned._replace(choices=choices)


def _as_the_walkers(work: Workspace, moved: MovedParticles) -> Tuned:
    """Keep the moves that the walkers chose among edges, since their mixing has been measured."""
    integrator, time, _, steps, _, limits, _ = moved.walk
    sizes = time / steps * (1 + TIME_JITTER * np.linspace(-1, 1, pooled.ROWS))
    retries = work.plan.retries if limits.retries else 0
    # The moments of a cut-off density give a map whose tails are too light, so chains would stick
    # in them. Short moves along the gradient lead back.
    kernel = make_kernel(
        np.append(sizes, time / steps / pooled.CAREFUL_FACTOR),
        [steps] * (pooled.ROWS + 1),
        [*[(1 - SHORT_SHARE) / pooled.ROWS] * pooled.ROWS, SHORT_SHARE],
        [*[integrator] * pooled.ROWS, SPLIT if integrator == ROTATION else integrator],
        retries=retries,
    )
    return Tuned(moved.transport, kernel, {}, moved.efficiency / HEAVY_MARGIN, steps)


def _by_trial(work: Workspace, moved: MovedParticles) -> Tuned:
    plan, transport, walk = work.plan, moved.transport, moved.walk
    widening = WIDENING * (min(moved.divergence, 1.0) / len(transport.scale)) ** 0.5
    transport = transport._replace(scale=transport.scale * (1 + widening))
    z = to_standard(transport, moved.particles(plan.particles).positions)
    a_draw = prices_of(work.runner.model).in_evaluations(DRAW_STEPS)
    a_draw += work.runner.evaluations / NOMINAL_DRAWS
    overhead = a_draw / transitions_per_draw(moved.efficiency)
    kernel, trial = pooled.tune(
        work.runner, plan, transport, z, walk.time, walk.step_size, overhead, work.stream()
    )
    # One less the autocorrelation is in proportion to the acceptance rate.
    renewal = 2 * moved.efficiency / (1 + moved.efficiency) * max(1, trial.acceptance / ACCEPTANCE)
    efficiency = min(renewal / (2 - renewal), trial.efficiency + 1e-9)
    if heavy := _has_heavy_tails(transport, moved):
        efficiency /= HEAVY_MARGIN
    return Tuned(
        transport, kernel, {"trial_acceptance": trial.acceptance}, efficiency, trial.steps, heavy
    )


def _has_heavy_tails(transport: Transport, moved: MovedParticles) -> bool:
    needed = tail_time(*standardize(transport, *moved.sample[:2]))
    powers = np.maximum(transport.shapes["left"], transport.shapes["right"])
    return needed > NOTABLY_LONGER * moved.walk.time or bool((powers > HEAVY_POWER).any())
