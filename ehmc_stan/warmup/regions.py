"""A component while it is being learned: what it covers, and how much mass it has.

Its envelope is the standard Gaussian under its map, raised until it lies above the posterior
density at nearly all of its own states. A point whose density is above every envelope is uncovered:
there is mass there that no map knows of. An exact map has a tight envelope and a poor one a loose
one, so the test needs no threshold that depends on the model.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import log_expit

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.conditional import Conditional, Interpolant
from ehmc_stan.core.kernel import SPLIT, Kernel, make_kernel
from ehmc_stan.core.particles import Particles, ScoredPoints
from ehmc_stan.core.request import DEFAULT_DRAWS
from ehmc_stan.core.sampler import NO_FORCE, Component, Exchanges, Sampler
from ehmc_stan.core.transport import Transport
from ehmc_stan.diagnostics.mixing import QUARTER_TURN
from ehmc_stan.kernels.phase_space import DENSITY, NUMBERS
from ehmc_stan.kernels.points import as_scored, evaluate_under
from ehmc_stan.kernels.radial import radial_chance
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.maps.partition import constant_log_determinant, locate, make_partition
from ehmc_stan.maps.selection import thinned
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.storage.findings import Choices
from ehmc_stan.warmup.edges import Edges

# Mass whose logarithm is this far below the total is negligible: one draw of a default run.
NEGLIGIBLE = 8.0
# The fewest points that a height, a mass or a mixing rate is estimated from. A share of less than
# one in so many cannot be told from zero. No estimate uses more than the square of this.
BLOCK = 32
# Warm-up retries a path this often. Under a poor map, more would cost more than they teach.
RETRIES = 2
# A default run passes its diagnostics with about this ESS a draw. Below it, mixing is slow.
SLOW = 0.25


@dataclass(eq=False)
class Region:
    """A Gaussian with importance-resampled states at first, and a tuned component once warm.

    Attributes:
        log_mass: Up to a constant that all regions share.
        log_height: That of its envelope, on the same scale.
        evenness: The ESS of its first importance weights, as a share of the points.
        shortfall: How far its first Gaussian's log mass fell short of that after the warm-up.
        is_mode: Whether it was fitted at an optimum that a valley parts from the others.
        was_sampled: Whether its states are the draws of a run.
        discarded_cost: The evaluations that that run would have needed in order to pass.
        good_enough: A Fisher divergence that needs no improving.
        gap: Where the samples that weighed it do not overlap, its log mass may be out by this.
        divergence: The Fisher divergence that its map leaves.
        efficiency: The slowest coordinate's ESS a transition.
        tail_share: The share of the posterior that lies around it, and is uncovered.
        tails: Points that its chains would seldom reach, to which its map is fitted as well.
        conditional: The layer that it is sampled with, as long as it is the only region.
        map_cost: That of one of the layer's maps, in evaluations.
        force: That of the surrogate integrator, also only for as long as it is the only region.
    """

    transport: Transport
    states: ScoredPoints
    log_mass: float = 0.0
    log_height: float = 0.0
    evenness: float = 1.0
    kernel: Kernel = field(default_factory=lambda: make_kernel([QUARTER_TURN], [1], None, SPLIT))
    shortfall: float = 0.0
    is_mode: bool = False
    is_warm: bool = False
    was_sampled: bool = False
    discarded_cost: float = 0.0
    good_enough: float = 0.0
    has_mixed: bool = False
    gap: float = 0.0
    divergence: float = 0.0
    efficiency: float = 1.0
    tail_share: float = 0.0
    tails: ScoredPoints | None = None
    conditional: Conditional | None = None
    map_cost: float = 0.0
    exchanges: Exchanges = field(default_factory=Exchanges)
    force: Interpolant = NO_FORCE
    edges: Edges = field(default_factory=Edges)
    choices: Choices = field(default_factory=dict)

    @property
    def looseness(self) -> float:
        """How far its envelope lies above its mass, which shows how poor maps are here."""
        return self.log_height - self.log_mass

    @property
    def must_be_alone(self) -> bool:
        """Whether its kernel has a part that chains with several components cannot use."""
        return bool(self.conditional or len(self.force.mean))

    @property
    def steps(self) -> float:
        return float(self.kernel.weights @ self.kernel.lengths)

    @property
    def transitions(self) -> int:
        """About those of a default run. This prices the warm-up, and never sets a run's length."""
        return DEFAULT_DRAWS * math.ceil(SLOW / self.efficiency)

    @property
    def run_cost(self) -> float:
        share = self.conditional.share if self.conditional else 0.0
        return self.transitions * (self.steps + share * self.map_cost)

    def particles(self, count: int) -> Particles:
        """Take evenly spaced particles from the states."""
        positions = self.states.positions
        return Particles(positions[np.linspace(0, len(positions) - 1, count).astype(int)])


def heaviest(regions: Sequence[Region]) -> Region:
    return max(regions, key=lambda region: region.log_mass)


def log_total(regions: Sequence[Region]) -> float:
    return float(np.logaddexp.reduce([region.log_mass for region in regions]))


def sampler_of(regions: Sequence[Region], retries: int = RETRIES) -> Sampler:
    """Give the kernel that has these components."""
    retries = 0 if any(region.edges.steps for region in regions) else retries
    components = tuple(
        Component(r.transport, r.kernel._replace(retries=retries), r.log_mass - regions[0].log_mass)
        for r in regions
    )
    walls = any(region.edges.wall is not None for region in regions)
    conditional = regions[0].conditional if len(regions) == 1 else None
    exchanges = Exchanges() if conditional else heaviest(regions).exchanges
    force = regions[0].force if len(regions) == 1 else NO_FORCE
    radial_moves = radial_chance(heaviest(regions).steps)
    return Sampler(components, radial_moves, walls, conditional, exchanges, force)


def shares_at(regions: Sequence[Region], positions: Floats) -> Floats:
    """Give each region's responsibility for each position, shaped (point, region)."""
    if len(regions) == 1:
        return np.ones((len(positions), 1))
    masses = [region.log_mass for region in regions]
    return locate(make_partition([region.transport for region in regions], masses), positions)[0]


def log_ratios(transports: Sequence[Transport], sample: ScoredPoints) -> Floats:
    """Give the log importance ratios of points against each map's Gaussian, as (point, map)."""
    _, densities = locate(make_partition(transports, [0.0] * len(transports)), sample.positions)
    return sample.log_densities[:, None] - densities


def weighted(runner: Runner, transport: Transport, z: Floats) -> tuple[ScoredPoints, Floats]:
    """Evaluate points of a map's standard space. Give them with their log importance ratios."""
    points = evaluate_under(runner, transport, z)
    ratios = points[:, NUMBERS, DENSITY] + constant_log_determinant(transport) + (z * z).sum(1) / 2
    return as_scored(points), np.where(np.isnan(ratios), -np.inf, ratios)


def envelope_height(transport: Transport, states: ScoredPoints) -> float:
    """Give the median of the highest ratios in blocks of states, which a stuck chain leaves be.

    It is raised by 1, which keeps an exact map's own points below it.
    """
    ratios = log_ratios([transport], thinned(states, BLOCK**2))[:, 0]
    return float(np.median(np.maximum.reduceat(ratios, np.arange(0, len(ratios), BLOCK)))) + 1


def excess(regions: Sequence[Region], sample: ScoredPoints) -> Floats:
    """Give how far each point's log density lies above the envelopes. It is uncovered if over 0."""
    ratios = log_ratios([region.transport for region in regions], sample)
    above = -np.logaddexp.reduce([region.log_height for region in regions] - ratios, axis=1)
    return np.where(np.isnan(above), -np.inf, above)


def bridge(drawn: Floats, own: Floats) -> tuple[float, float]:
    """Estimate a log mass by bridge sampling (Meng and Wong, 1996), with its `Region.gap`.

    `drawn` are the log importance ratios at a proposal's points, and `own` those at the target's.
    Without any of the latter this is importance sampling, which falls far short under a poor map.
    """
    if not len(own):
        return float(np.logaddexp.reduce(drawn) - np.log(len(drawn))), 0.0
    # The estimate is where the two samples' mean logistic weights are equal.
    estimate = float(np.median(own))
    for _ in range(BLOCK):
        upward = np.logaddexp.reduce(log_expit(drawn - estimate)) - np.log(len(drawn))
        downward = np.logaddexp.reduce(log_expit(estimate - own)) - np.log(len(own))
        step = float(upward - downward) / 2
        if not 1 / BLOCK < abs(step) < np.inf:
            break
        estimate += step
    return estimate, float(max(0.0, own.min() - drawn.max()) / 2)


def weigh(
    runner: Runner,
    regions: Sequence[Region],
    region: Region,
    rng: np.random.Generator,
    other: Region | None = None,
) -> tuple[float, float]:
    """Estimate the log mass of a region's share of the space, against its map's Gaussian.

    Against an `other` region, the points have the same z under both maps, as in the kernel's jumps.
    What both maps get wrong in the same way then cancels, and with a gap no jump would be accepted.
    """

    def claimed(by: Region, points: ScoredPoints, ratios: Floats) -> Floats:
        shares = shares_at(regions, points.positions)[:, regions.index(by)]
        return np.nan_to_num(ratios + np.log(shares), nan=-np.inf, neginf=-np.inf)

    def at_own(of: Region) -> tuple[Floats, Floats]:
        states = thinned(of.states, BLOCK**2 if other else 2 * BLOCK)
        ratios = claimed(of, states, log_ratios([of.transport], states)[:, 0])
        return to_standard(of.transport, states.positions), ratios

    z, own = at_own(region)
    if other is None:
        start, base, offset = rng.standard_normal((BLOCK, z.shape[1])), np.zeros(1), 0.0
    else:
        (start, base), offset = at_own(other), other.log_mass
        own = own - claimed(other, *weighted(runner, other.transport, z))
    drawn = claimed(region, *weighted(runner, region.transport, start)) - base
    value, gap = bridge(np.where(np.isnan(drawn), -np.inf, drawn), np.nan_to_num(own))
    return offset + value, gap
