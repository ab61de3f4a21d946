"""Learning the posterior's components, one after another, until no mass is left uncovered."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ehmc_stan.calibration.workspace import Workspace
from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import DensityError
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.transport import Transport
from ehmc_stan.core.weights import effective_size, normalized, resample, tempering
from ehmc_stan.diagnostics import causes
from ehmc_stan.maps.linear_fit import fit_linear
from ehmc_stan.maps.partition import locate, make_partition
from ehmc_stan.model.explanation import explain
from ehmc_stan.pmc import moves
from ehmc_stan.pmc.coverage import (
    Envelope,
    as_new,
    envelope_of,
    envelope_of_mode,
)
from ehmc_stan.pmc.edges import Edges
from ehmc_stan.pmc.masses import estimate_log_mass, log_mass_ratio
from ehmc_stan.pmc.missing_mass import Surroundings
from ehmc_stan.pmc.moves import MovedParticles
from ehmc_stan.pmc.walkers import Territory
from ehmc_stan.search.modes import NEGLIGIBLE, TRUSTED_SHARE, Mode, Searched, matters

# Walkers are drawn by weights that are tempered until their ESS is this share of the points.
WALKER_SHARE = 0.5
# The most components that the search adds. Each costs a calibration, and slows every transition.
MOST_COMPONENTS = 12
# Mass that could not be sampled draws a warning above this share, 10 draws of a default run.
NOTABLE_SHARE = 0.0025


class Seed(NamedTuple):
    """What a component is learned from: a first map, and a weighted sample near it."""

    transport: Transport
    sample: ScoredPoints
    log_weights: Floats
    log_mass: float = 0.0
    first_round: int = moves.CONFIRMING_ROUND
    good_enough: float = 0.0  # a Fisher divergence that needs no improving
    edges: Edges = Edges()


class Part(NamedTuple):
    """A component before its kernel is tuned."""

    moved: MovedParticles
    log_mass: float
    envelope: Envelope
    tail_share: float = 0.0  # the share of the posterior that lies around it, and is uncovered
    mass_gap: float = 0.0  # see `LogMass`

    @property
    def looseness(self) -> float:
        """How far its envelope lies above its mass, which shows how poor maps are here."""
        return self.envelope.log_height - self.log_mass

    def may_rival(self, heaviest: "Part") -> bool:
        """Tell whether its mass is in doubt, and may be more than negligible.

        A gap beyond the heaviest part's looseness is that of a failed map, as in a scale's tail.
        """
        gap = min(self.mass_gap + heaviest.mass_gap, heaviest.looseness)
        return gap > 0 and self.log_mass + gap >= heaviest.log_mass - NEGLIGIBLE


class Components(NamedTuple):
    """The parts to sample, heaviest first, and the count of modes, unweighed ones included."""

    parts: list[Part]
    modes: int


def seed_of(work: Workspace, mode: Mode) -> Seed:
    """Give the seed of a mode, with a first map of the form that the plan's metric asks for."""
    _, sample, log_weights, _ = mode.approximation
    transport = mode.transport
    if work.plan.metric != "low_rank":
        good = sample.take(np.isfinite(log_weights))
        transport = fit_linear(good.positions, good.scores, work.plan.metric)
    return Seed(transport, sample, log_weights, mode.log_mass)


def split_modes(modes: list[Mode], trusted_only: bool) -> tuple[list[Mode], list[Mode]]:
    """Give the modes that no heavier one's Gaussian covers, and the rest.

    The two ends of a curved ridge also look so, until a map has straightened it. `trusted_only`
    leaves those for later, by taking only modes that a Gaussian fits well.
    """
    separate, rest = modes[:1], []
    for mode in modes[1:]:
        new = as_new(mode, [envelope_of_mode(known) for known in separate])
        if new and (new.is_trusted or not trusted_only):
            separate.append(new)
        else:
            rest.append(mode)
    return separate, rest


def failure_at_particles(work: Workspace, sample: ScoredPoints) -> DensityError:
    """Make the error for a sample at which the model fails nearly everywhere."""
    reason = explain(work.runner.model, sample.positions[0]) or "the density is not finite"
    return DensityError(f"The model fails at the particles. Stan's last message: {reason}")


def resample_move(
    work: Workspace, seed: Seed, territory: Territory, least_log_mass: float | None = None
) -> MovedParticles:
    """Resample walkers from a seed's sample, and move them within a territory.

    They stop early if their mass has clearly settled below `least_log_mass`.
    """
    masses = [-np.inf]

    def is_too_light(transport: Transport, states: ScoredPoints) -> bool:
        if least_log_mass is None:
            return False
        masses.append(estimate_log_mass(work.runner, transport, territory, states, work.rng).value)
        return bool(max(masses[-3:]) + np.ptp(masses[-3:]) < least_log_mass)

    sample, first_round = seed.sample, seed.first_round
    log_weights = seed.log_weights + territory.log_shares(sample.positions)
    good = np.isfinite(log_weights + sample.log_densities)
    if good.sum() < 2:
        raise failure_at_particles(work, sample)
    if effective_size(seed.log_weights[good]) < TRUSTED_SHARE * len(good):
        first_round = moves.SHORT_ROUND
    elif moves.walker_count(work.runner) > moves.FEWEST_WALKERS:
        first_round //= 2
    # Only the importance weights are tempered, so that no walker starts outside its territory.
    beta = tempering(seed.log_weights[good], WALKER_SHARE * good.sum())
    weights = normalized((log_weights - (1 - beta) * seed.log_weights)[good])
    start = sample.take(good).take(
        resample(weights, max(moves.walker_count(work.runner), len(weights) // 2), work.rng)
    )
    with work.timed("moves"):
        walkers = moves.Walkers(
            work.runner, work.plan, work.reporter, work.stream(), territory, seed.transport, start
        )
        moved = moves.move(walkers, first_round, seed.good_enough, seed.edges, is_too_light)
    work.history += moved.history
    return moved


@dataclass
class _Learner:
    """The components so far, and the modes that wait to be judged against them."""

    work: Workspace
    waiting: list[Mode]
    optima: list[ScoredPoints]
    parts: list[Part] = field(default_factory=list)
    # The envelopes of mass that was found but could not be sampled, so that it is found only once.
    abandoned: list[Envelope] = field(default_factory=list)
    unsampled: list[Mode] = field(default_factory=list)
    looks: list[Surroundings] = field(default_factory=list)  # one for each part so far

    @property
    def envelopes(self) -> list[Envelope]:
        return [*(part.envelope for part in self.parts), *self.abandoned]

    @property
    def log_total(self) -> float:
        return float(np.logaddexp.reduce([part.log_mass for part in self.parts]))

    @property
    def significant(self) -> list[Part]:
        """The components whose mass is not negligible, the heaviest first."""
        parts = [part for part in self.parts if part.log_mass >= self.log_total - NEGLIGIBLE]
        return sorted(parts, key=lambda part: -part.log_mass)

    def learn(self, seed: Seed, territory: Territory) -> Part:
        least = self.log_total - NEGLIGIBLE if self.parts else None
        moved = resample_move(self.work, seed, territory, least)
        states, runner = moved.latest_states, self.work.runner
        with self.work.timed("search"):
            mass = estimate_log_mass(runner, moved.transport, territory, states, self.work.rng)
        envelope = envelope_of(moved.transport, territory.interior(states))
        return Part(moved, mass.value, envelope, mass_gap=mass.gap)

    def exhaust(self) -> None:
        """Take in the waiting modes, then those at the optima, then those around each component."""
        while True:
            if self.waiting:
                self.waiting.sort(key=lambda mode: mode.log_mass)
                mode = as_new(self.waiting.pop(), self.envelopes)
                if mode and self._matters(mode) and not self._is_reached(mode):
                    self._take_in(mode)
            elif self.optima:
                with self.work.timed("search"):
                    self.waiting += self._around(self.significant[0]).look_at(self.optima.pop())
            elif len(self.looks) < len(self.parts):
                part = self.parts[len(self.looks)]
                self.looks.append(self._around(part))
                if part.log_mass >= self.log_total - NEGLIGIBLE:
                    with self.work.timed("search", "Looking for missing mass"):
                        self.waiting += self.looks[-1].look_everywhere(self.log_total)
            else:
                return

    def set_aside_unweighed(self) -> list[Part]:
        """Weigh the separate modes whose mass is in doubt, and take out those where that fails.

        In many dimensions a map's Gaussian does not overlap with its component. An estimate of the
        mass can then be out by enough to make a mode's mirror image look negligible.
        """
        heaviest, unweighed = self.significant[0], []
        around = replace(self._around(heaviest), envelopes=[heaviest.envelope])
        for n, part in enumerate(self.parts):
            if part is heaviest or not part.may_rival(heaviest):
                continue
            with self.work.timed("search"):
                if around.leads_back_from(part.moved.latest.positions[:, -1]):
                    continue
                ratio = log_mass_ratio(self.work.runner, part.moved, heaviest.moved)
            self.parts[n] = part._replace(
                log_mass=-np.inf if ratio.gap else heaviest.log_mass + ratio.value
            )
            unweighed += [part] if ratio.gap else []
        return unweighed

    def measure_tails(self) -> None:
        """Note with each part what the final envelopes leave uncovered around it."""
        for n, (part, look) in enumerate(zip(self.parts, self.looks, strict=True)):
            if part.log_mass >= self.log_total - NEGLIGIBLE:
                share = np.exp(look.uncovered_log_mass(self.envelopes) - self.log_total)
                self.parts[n] = part._replace(tail_share=float(share))

    def _around(self, part: Part) -> Surroundings:
        work, moved = self.work, part.moved
        return Surroundings(
            work.runner,
            work.plan,
            moved.transport,
            moved.walk,
            moved.latest_states,
            self.envelopes,
            work.rng,
        )

    def _matters(self, mode: Mode) -> bool:
        """A Gaussian's estimate may fall short by as much as the heaviest envelope is loose."""
        return matters(mode, self.log_total, self.significant[0].looseness)

    def _is_reached(self, mode: Mode) -> bool:
        parts, center = self.significant, mode.transport.shift[None]
        partition = make_partition([p.moved.transport for p in parts], [p.log_mass for p in parts])
        with self.work.timed("search"):
            return self._around(parts[locate(partition, center)[0].argmax()]).reaches(mode)

    def _take_in(self, mode: Mode) -> None:
        known, work = self.significant, self.work
        affordable = work.runner.evaluations < (work.plan.calibration_budget or np.inf)
        if len(self.parts) < MOST_COMPONENTS and affordable:
            transports = (*(part.moved.transport for part in known), mode.transport)
            masses = (*(part.log_mass for part in known), mode.log_mass)
            try:
                part = self.learn(seed_of(work, mode), Territory(transports, masses, len(known)))
            except (DensityError, np.linalg.LinAlgError):  # its walkers ran off to infinity
                pass
            else:
                if part.moved.mixed or part.log_mass < self.log_total - NEGLIGIBLE:
                    self.parts.append(part)
                    return
        self.unsampled.append(mode)
        self.abandoned.append(envelope_of_mode(mode))


def _with_territory(seeds: list[Seed]) -> list[Seed]:
    """Leave out the seeds whose points all belong to the others, or are invalid."""
    partition = make_partition([s.transport for s in seeds], [s.log_mass for s in seeds])
    return [
        seed
        for n, seed in enumerate(seeds)
        if (locate(partition, seed.sample.positions)[0][np.isfinite(seed.log_weights), n] > 0).sum()
        > 1
    ] or seeds[:1]


def learn_components(
    work: Workspace,
    seeds: list[Seed],
    searched: Searched,
    search_again: Callable[[], Searched] | None = None,
) -> Components:
    """Learn a component from each seed, and one for all further mass that can be found.

    Walkers that did not mix may have had a bad start, and where there are two modes there may be
    more. In both cases the search is repeated, for as long as it finds something new.
    """
    learner = _Learner(work, list(searched.modes), list(searched.optima))
    seeds = _with_territory(seeds)
    transports, masses = tuple(s.transport for s in seeds), tuple(s.log_mass for s in seeds)
    for n, seed in enumerate(seeds):
        learner.parts.append(learner.learn(seed, Territory(transports, masses, n)))
    learner.exhaust()
    known = 0
    while search_again and known < len(learner.parts) and not learner.unsampled:
        known, (heaviest, *others) = len(learner.parts), learner.significant
        if heaviest.moved.mixed and not others:
            break
        modes, optima = search_again()
        learner.waiting, learner.optima = modes, list(optima)
        learner.exhaust()
    unweighed = learner.set_aside_unweighed()
    learner.measure_tails()
    parts, model = learner.significant, work.runner.model
    unsampled = sorted(learner.unsampled, key=lambda mode: -mode.log_mass)
    share = 1 - normalized(np.array([learner.log_total, *(m.log_mass for m in unsampled)]))[0]
    known_at = parts[0].moved.latest_states.positions
    if unweighed:
        other = unweighed[0].moved.latest_states.positions
        work.doubts.append(causes.unweighed_mode(model, known_at, other))
    elif share > NOTABLE_SHARE:
        work.doubts.append(causes.unsampled_mass(model, known_at, unsampled[0].positions, share))
    elif unmixed := [part.moved for part in parts if not part.moved.mixed]:
        work.doubts.append(causes.unmixed_walkers(model, unmixed[0].latest.positions))
    return Components(parts, len(parts) + len(unweighed))
