"""One component's kernel under the default preset: the pooled table, and what heavy tails add."""

from typing import NamedTuple

import numpy as np

from ehmc_stan.calibration import pooled
from ehmc_stan.calibration.workspace import Workspace
from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.kernel import INTEGRATOR_NAMES, ROTATION, SPLIT, Kernel, make_kernel
from ehmc_stan.core.transport import Transport
from ehmc_stan.diagnostics.mixing import tail_time
from ehmc_stan.kernels.budget import NOMINAL_DRAWS, transitions_per_draw
from ehmc_stan.maps.inverse import standardize, to_standard
from ehmc_stan.maps.prices import DRAW_STEPS, prices_of
from ehmc_stan.maps.selection import MOST_POINTS, thinned
from ehmc_stan.pmc.moves import MovedParticles
from ehmc_stan.pmc.walkers import ACCEPTANCE, TIME_JITTER
from ehmc_stan.storage.findings import Choices

# Each coordinate is widened by the first times √(divergence / d), and by the second times the root
# of its own part of the divergence. A map that is too wide loses a little acceptance, while one
# that is too narrow makes chains stick in the tails.
EVEN_WIDENING, OWN_WIDENING = 0.15, 0.4
# Tails count as heavy if they need trajectories this many times longer than the bulk does, or if a
# shape has a power above HEAVY_POWER: beyond the walkers' reach it is likely to be heavier still.
NOTABLY_LONGER, HEAVY_POWER = 1.25, 3.0
# Heavy tails get this many times the transitions a draw, since the walkers saw too little of them.
HEAVY_MARGIN = 2.0
# Among edges, this share of the transitions is shorter by this factor.
SHORT_SHARE, SHORT_FACTOR = 0.3, 3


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
        np.append(sizes, time / steps / SHORT_FACTOR),
        [steps] * (pooled.ROWS + 1),
        [*[(1 - SHORT_SHARE) / pooled.ROWS] * pooled.ROWS, SHORT_SHARE],
        [*[integrator] * pooled.ROWS, SPLIT if integrator == ROTATION else integrator],
        retries=retries,
    )
    return Tuned(moved.transport, kernel, {}, moved.efficiency / HEAVY_MARGIN, steps)


def _by_trial(work: Workspace, moved: MovedParticles) -> Tuned:
    plan, transport, walk = work.plan, moved.transport, moved.walk
    z, scores = standardize(transport, *thinned(moved.sample, MOST_POINTS)[:2])
    needed = tail_time(z, scores)
    transport = _widened(transport, z + scores, moved.divergence)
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
    if heavy := _has_heavy_tails(transport, needed / walk.time):
        efficiency /= HEAVY_MARGIN
    return Tuned(
        transport, kernel, {"trial_acceptance": trial.acceptance}, efficiency, trial.steps, heavy
    )


def _widened(transport: Transport, residuals: Floats, divergence: float) -> Transport:
    """Widen all coordinates a little, and those with large residual scores more.

    A coordinate that is strongly correlated with others cannot be widened far alone.
    """
    own = np.nan_to_num(np.mean(residuals**2, axis=0), posinf=0.0) + 1e-300
    variances, precisions = (
        1 + (transport.stretch**power - 1) @ transport.directions**2 for power in (2, -2)
    )
    shares = OWN_WIDENING * np.sqrt(own / own.sum() / (variances * precisions))
    shares += EVEN_WIDENING / len(own) ** 0.5
    return transport._replace(scale=transport.scale * (1 + min(divergence, 1.0) ** 0.5 * shares))


def _has_heavy_tails(transport: Transport, tail_ratio: float) -> bool:
    powers = np.maximum(transport.shapes["left"], transport.shapes["right"])
    return tail_ratio > NOTABLY_LONGER or bool((powers > HEAVY_POWER).any())
