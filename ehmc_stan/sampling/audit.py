"""The audit of a run: the usual diagnostics, and a look for what they cannot see.

Chains that start from one calibration share its blind spots, so R-hat alone can miss a fault.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ehmc_stan.calibration.offline import Evidence
from ehmc_stan.core.arrays import Booleans, Floats, Integers
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.plan import Plan
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.core.weights import normalized
from ehmc_stan.diagnostics import causes
from ehmc_stan.diagnostics.advice import RHAT_LIMIT, slow_density
from ehmc_stan.diagnostics.convergence import Diagnostics, diagnose
from ehmc_stan.kernels.budget import WANTED_EFFICIENCY
from ehmc_stan.maps.partition import locate, make_partition
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.pmc.coverage import (
    BLOCK,
    Envelope,
    envelope_of,
    envelope_of_mode,
    excess,
)
from ehmc_stan.pmc.edges import Edges, edges_around, edges_met, wall_warning
from ehmc_stan.pmc.masses import estimate_log_mass
from ehmc_stan.pmc.missing_mass import Surroundings
from ehmc_stan.pmc.walkers import Territory, walk_like
from ehmc_stan.sampling.kept_run import Sampled
from ehmc_stan.search.modes import Mode, matters
from ehmc_stan.storage.calibration import Calibration

# A run fails below this ESS a draw, or above the usual limit on R-hat.
POOR_EFFICIENCY = 0.1
# Those two are judged only with this many draws in chains of this length. Fewer fail by chance.
JUDGED_DRAWS, JUDGED_LENGTH = 3000, 500
# A chain that repeats one draw this often is stuck: at an acceptance of 0.5 the chance is 10⁻⁹.
LONG_STICK = 30
# A region is visited too seldom if the chains enter it less than POOR_EFFICIENCY times as often as
# independent draws would, where those would enter it at least this often.
FEWEST_ENTRIES = 20


class Fault(NamedTuple):
    """A reason to calibrate again, and the warning that is due if that is not done."""

    reason: str
    warning: str = ""  # empty where the usual diagnostics give it


def _entries(inside: Booleans) -> int:
    """Count how often the chains, one a row, enter a region or start in it."""
    return int(inside[:, 0].sum() + (inside[:, 1:] & ~inside[:, :-1]).sum())


def is_seldom_entered(inside: Booleans, share: float) -> bool:
    """Tell whether chains, one a row, move in and out of a region too seldom to weigh it."""
    independent = inside.size * share * (1 - share)
    return independent >= FEWEST_ENTRIES and _entries(inside) < POOR_EFFICIENCY * independent


@dataclass
class Audit:
    """What a run's own draws say about it."""

    runner: Runner
    plan: Plan
    calibration: Calibration
    sampled: Sampled
    rng: np.random.Generator

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose(self.sampled.draws.values[:, :, : self.runner.model.layout.parameter_width])

    @cached_property
    def faults(self) -> list[Fault]:
        """The causes first, and then the symptoms."""
        if not self.runner.model.dimension:
            return []
        return [
            *self._wall(),
            *self._missed_mass(),
            *self._uncrossed(),
            *self._stuck(),
            *self._symptoms(),
        ]

    def evidence(self, thin: int) -> Evidence:
        """Give what the next calibration is to learn from this run."""
        log_mass = self._log_mass if self._missed else 0.0
        efficiency, cost = self._efficiency / thin, int(self.sampled.draws.stats["n_steps"].sum())
        return Evidence(self.states, efficiency, self._missed, log_mass, self._edges, cost)

    @cached_property
    def states(self) -> ScoredPoints:
        return self.sampled.trace.flattened()

    @cached_property
    def _sampler(self) -> Sampler:
        return self.calibration.sampler

    def _territory(self, k: int) -> Territory:
        return Territory(self._sampler.transports, self._sampler.log_weights, k)

    @cached_property
    def _efficiency(self) -> float:
        ess, size = np.fmin(*self.diagnostics[:2]), self.sampled.draws.stats["lp"].size
        return float(np.fmin.reduce(ess, initial=size)) / size

    @cached_property
    def _own_states(self) -> dict[int, ScoredPoints]:
        """The traced draws of each component that has enough of them to be judged by."""
        labels = self.sampled.traced_components.ravel()
        common = np.flatnonzero(np.bincount(labels) >= BLOCK)
        return {int(k): self.states.take(labels == k) for k in common}

    @cached_property
    def _log_mass(self) -> float:
        """The mass of the heaviest component, on the scale of a `Mode`'s."""
        k, states = max(self._own_states.items(), key=lambda item: len(item[1].positions))
        transport, _, log_weight = self._sampler.components[k]
        own = estimate_log_mass(self.runner, transport, self._territory(k), states, self.rng)
        return own.value - log_weight

    @cached_property
    def _missed(self) -> list[Mode]:
        """The modes that the draws lead to, and whose mass the chains have not sampled well."""
        components, found = self._sampler.components, list[Mode]()
        envelopes = [envelope_of(components[k].transport, s) for k, s in self._own_states.items()]
        particles = self.calibration.particles.positions
        for k in set(range(len(components))) - self._own_states.keys():
            envelopes += self._envelope_from(k, particles)
        for k, states in self._own_states.items():
            known = [*envelopes, *(envelope_of_mode(m) for m in found)]
            transport, kernel, _ = components[k]
            walk = walk_like(kernel, self.calibration.walls)
            around = Surroundings(self.runner, self.plan, transport, walk, states, known, self.rng)
            found += [mode for mode in around.look_at_states() if not around.reaches(mode)]
        return [mode for mode in found if self._is_missed(mode, envelopes)]

    def _envelope_from(self, k: int, particles: Floats) -> list[Envelope]:
        """Give the envelope of a component that the chains were seldom in, from its particles."""
        own = particles[self._territory(k).log_shares(particles) > np.log(0.5)]
        transport = self._sampler.transports[k]
        return [envelope_of(transport, evaluate(self.runner, own))] if len(own) else []

    def _share(self, mode: Mode) -> float:
        log_weights = self._sampler.log_weights
        return float(normalized(np.array([mode.log_mass - self._log_mass, *log_weights]))[0])

    def _is_missed(self, mode: Mode, envelopes: list[Envelope]) -> bool:
        share = self._share(mode)
        if not matters(mode, mode.log_mass - np.log(share)):
            return False
        own = [envelope_of_mode(mode)]
        inside = (excess(envelopes, self.states) > 0) & (excess(own, self.states) <= 0)
        entries = _entries(inside.reshape(self.sampled.traced_components.shape))
        independent = inside.size * share * (1 - share)
        # The share may be an underestimate, so more entries are asked for where they could be had.
        wanted = min(FEWEST_ENTRIES, WANTED_EFFICIENCY * independent / 2)
        return entries < max(wanted, POOR_EFFICIENCY * independent)

    @cached_property
    def _edges(self) -> Edges:
        """The edges at which transitions diverged, or else those that the calibration knew."""
        failures = self.sampled.failures
        if self.plan.tuning != "pooled" or not (len(failures) or self.calibration.walls):
            return Edges()
        if self.calibration.walls:
            states = self.states.take(self.rng.integers(len(self.states.positions), size=BLOCK))
            seed = np.random.SeedSequence(self.rng.integers(2**63))
            return self.runner.map(edges_around, [(self.calibration.transport, states, seed)])[0]
        starts, ends = (evaluate(self.runner, failures[:, side].copy()) for side in (0, 1))
        return self.runner.map(edges_met, [(starts, ends, self.states.log_densities.min())])[0]

    def _wall(self) -> list[Fault]:
        if self.calibration.walls or self._edges.wall is None:
            return []
        return [Fault("a wall", wall_warning(self.runner, self._edges.wall))]

    def _missed_mass(self) -> list[Fault]:
        if not self._missed:
            return []
        heaviest, model = max(self._missed, key=self._share), self.runner.model
        share = self._share(heaviest)
        warning = causes.unsampled_mass(model, self.states.positions, heaviest.positions, share)
        return [Fault(f"a region with {100 * share:.2g}% of the mass was missed", warning)]

    def _uncrossed(self) -> list[Fault]:
        labels: Integers | None = self.sampled.draws.stats.get("component")
        transports, log_weights = self._sampler.transports, self._sampler.log_weights
        shares, particles = normalized(np.array(log_weights)), self.calibration.particles.positions
        if labels is None or not any(
            is_seldom_entered(labels == k, s) for k, s in enumerate(shares)
        ):
            return []
        owners = locate(make_partition(transports, log_weights), particles)[0].argmax(axis=1)
        seen = np.unique(owners)
        warning = causes.uncrossed_modes(
            self.runner.model, [particles[owners == k] for k in seen], shares[seen]
        )
        return [Fault("the chains seldom crossed between components", warning)]

    def _stuck(self) -> list[Fault]:
        values = self.sampled.draws.values[:, :, : self.runner.model.layout.parameter_width]
        length, chain, draw = longest_stick(values.sum(axis=2) + self.sampled.draws.stats["lp"])
        if length < LONG_STICK or not np.isfinite(self.diagnostics.rhat).any():
            return []
        trace = self.sampled.trace.positions
        point = trace[chain, draw * trace.shape[1] // values.shape[1]]
        warning = causes.stuck_chain(self.runner.model, self.states.positions, point, length)
        return [Fault(f"chain {chain} stuck for {length} draws", warning)]

    def _symptoms(self) -> list[Fault]:
        stats, found = self.sampled.draws.stats, []
        chains, length = stats["lp"].shape
        if divergences := int(stats["diverging"].sum()):
            found.append(f"{divergences} divergences")
        if chains * length >= JUDGED_DRAWS and length >= JUDGED_LENGTH:
            if (rhat := np.fmax.reduce(self.diagnostics.rhat, initial=1.0)) > RHAT_LIMIT:
                found.append(f"R-hat {rhat:.3f}")
            if self._efficiency < POOR_EFFICIENCY:
                found.append(f"ESS {self._efficiency * chains * length:.0f}")
            if slow_density(stats["lp"]):
                found.append("the log density mixed slowly")
        return [Fault(reason) for reason in found]


def longest_stick(series: Floats) -> tuple[int, int, int]:
    """Give the length of the longest run of one value, its chain, and a draw in its middle."""
    fresh = np.ones(series.shape, dtype=bool)
    fresh[:, 1:] = series[:, 1:] != series[:, :-1]
    begins = np.flatnonzero(fresh)
    lengths = np.diff(begins, append=series.size)
    longest = int(np.argmax(lengths))
    chain, draw = divmod(int(begins[longest] + lengths[longest] // 2), series.shape[1])
    return int(lengths[longest]), chain, draw


def lost_states(discarded: ScoredPoints, kept: ScoredPoints) -> Floats:
    """Give the draws of a discarded run, shaped (chain, draw, ...), that the kept run contradicts.

    They are those whose log density is beyond the kept run's range, if they are too many for chance
    and were reached more than once. A single visit that a chain could not leave proves no mass.
    """
    low, high = kept.log_densities.min(), kept.log_densities.max()
    for beyond in (discarded.log_densities < low, discarded.log_densities > high):
        expected = max(1.0, beyond.size / kept.log_densities.size)
        distinct = len(np.unique(discarded.log_densities[beyond]))
        if distinct > FEWEST_ENTRIES * expected and _entries(beyond) > 2:
            return discarded.positions[beyond]
    return discarded.positions[:0, 0]
