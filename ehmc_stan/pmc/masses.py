"""How much mass a component has, by bridge sampling (Meng and Wong, 1996)."""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.transport import Transport
from ehmc_stan.kernels.phase_space import DENSITY, NUMBERS, THETA
from ehmc_stan.kernels.trajectories import evaluate_under
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.maps.partition import constant_log_determinant
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.pmc.coverage import log_ratios
from ehmc_stan.pmc.moves import MovedParticles
from ehmc_stan.pmc.walkers import Territory

# The evaluations of one estimate, and its iterations.
BRIDGE_DRAWS, BRIDGE_ITERATIONS = 32, 12


class LogMass(NamedTuple):
    """An estimate. Where its two samples do not overlap, the truth is anywhere within ± `gap`."""

    value: float
    gap: float


def _bridge(drawn: Floats, own: Floats, longest_step: float) -> LogMass:
    """Estimate from the log importance ratios of a proposal's points, and of the target's own.

    The estimate is where the two samples' mean logistic weights are equal.
    """
    estimate = float(np.median(own))
    for _ in range(BRIDGE_ITERATIONS):
        upward = np.mean(1 / (1 + np.exp(estimate - drawn))) + 1e-300
        downward = np.mean(1 / (1 + np.exp(own - estimate))) + 1e-300
        estimate += float(np.clip(0.5 * np.log(upward / downward), -longest_step, longest_step))
    return LogMass(estimate, float(max(0.0, own.min() - drawn.max()) / 2))


def _log_ratios_at(runner: Runner, transport: Transport, z: Floats) -> tuple[Floats, Floats]:
    """Give the log importance ratios at points of a map's standard space, and their positions."""
    points = evaluate_under(runner, transport, z)
    ratios = points[:, NUMBERS, DENSITY] + constant_log_determinant(transport) + (z * z).sum(1) / 2
    return np.nan_to_num(ratios, nan=-np.inf), points[:, THETA, :-2]


def _at_most(count: int, states: ScoredPoints) -> ScoredPoints:
    return states.take(slice(None, None, -(-len(states.positions) // count)))


def estimate_log_mass(
    runner: Runner,
    transport: Transport,
    territory: Territory,
    states: ScoredPoints,
    rng: np.random.Generator,
) -> LogMass:
    """Estimate a component's mass up to a constant, with its map's Gaussian as the proposal.

    Importance sampling alone would underestimate it badly under a poor map in many dimensions.
    """
    z = rng.standard_normal((BRIDGE_DRAWS, len(transport.shift)))
    drawn, positions = _log_ratios_at(runner, transport, z)
    drawn = np.nan_to_num(drawn + territory.log_shares(positions), nan=-np.inf)
    states = _at_most(4 * BRIDGE_DRAWS, states)
    own = log_ratios(transport, states) + territory.log_shares(states.positions)
    estimate, gap = _bridge(drawn, own, len(z[0]))
    # Under a map that misses its own states, that is far too high. The log mass is the mean log
    # density plus the entropy, and no entropy exceeds that of independent Gaussian coordinates.
    entropy = np.log(states.positions.std(axis=0)).sum() + len(z[0]) / 2
    most = float(states.log_densities.max() + max(entropy, -1e300))
    return LogMass(min(estimate, most), min(gap, max(0.0, most - estimate)))


def log_mass_ratio(runner: Runner, mode: MovedParticles, base: MovedParticles) -> LogMass:
    """Estimate one mode's mass over another's, from the jumps that the kernel would propose.

    What both maps get wrong in the same way cancels. With a gap, no jump would be accepted.
    """

    def jumps(start: MovedParticles, end: MovedParticles) -> Floats:
        states = _at_most(BRIDGE_DRAWS, start.latest_states)
        z = to_standard(start.transport, states.positions)
        return _log_ratios_at(runner, end.transport, z)[0] - log_ratios(start.transport, states)

    return _bridge(jumps(base, mode), -jumps(mode, base), len(base.transport.shift))
