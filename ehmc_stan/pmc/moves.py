"""Resample-move: a few particles move by HMC in rounds, and the transport is refitted after each.

Importance weights collapse beyond a few dozen dimensions, and even weights say nothing about mass
that the proposal misses. Markov moves suffer from neither.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.kernel import LEAPFROG, SPLIT
from ehmc_stan.core.particles import Particles, Round, ScoredPoints
from ehmc_stan.core.plan import Plan
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.transport import Transport
from ehmc_stan.diagnostics import mixing
from ehmc_stan.diagnostics.improper import check_spread
from ehmc_stan.kernels.budget import NOMINAL_DRAWS, radial_chance, transitions_per_draw
from ehmc_stan.kernels.chains import read_trace
from ehmc_stan.kernels.hmc import Limits
from ehmc_stan.maps import selection
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.maps.moments import match_moments
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.pmc.edges import Edges, edges_around
from ehmc_stan.pmc.jump_distance import best_moves
from ehmc_stan.pmc.path_time import PATHS, path_time
from ehmc_stan.pmc.walkers import RETRIES, Territory, Walk, move_walkers
from ehmc_stan.search.chords import TOO_NARROW, least_spreads

# There are this many walkers, or one for each job of the runner's width.
FEWEST_WALKERS = 8
# Each walker's moves in the first round: after uneven importance weights, and after even ones.
SHORT_ROUND, CONFIRMING_ROUND = 6, 32
# Rounds double in length up to this. While the map improves fast, a length is repeated this often.
LONGEST_ROUND, MOST_REPEATS = 800, 3
# A walker may take this many times the median number of steps for one trajectory.
STEPS_ALLOWANCE = 4
# The rounds go on until the slowest coordinate has this ESS within one of them, and the second for
# each walker. However many there are, each must forget its start.
ENOUGH_ESS, ENOUGH_ESS_A_WALKER = 30.0, 2.0
# A further round may cost this share of a default run.
COST_SHARE = 0.12
# Nor is there one, once the walkers mix, after this many refits in a row have not clearly gained.
MOST_IDLE_ROUNDS = 2
# A refit that leaves less than this share of the Fisher divergence has changed the map so much that
# another round must confirm it.
GREAT_GAIN = 0.4
# Below this ESS per move, integration times longer than a quarter turn are tried, and radial moves.
SLOW = 0.3
# The most numbers that are kept of a sample's positions.
SAMPLE_NUMBERS = 4_000_000
# Among edges, a candidate move is tried this often by each walker.
TRIAL_MOVES = 16

# It is shown the map and the states after each round, and may end the moves.
GiveUp = Callable[[Transport, ScoredPoints], bool]


class MovedParticles(NamedTuple):
    """A sample of one component of the posterior, and what has been learned from it."""

    sample: ScoredPoints  # each walker's rows are together; some may date from its burn-in
    latest: ScoredPoints  # the most recent states, shaped (walker, move, ...)
    transport: Transport
    divergence: float  # the Fisher divergence that the transport leaves
    walk: Walk  # how the walkers would go on
    efficiency: float  # the slowest coordinate's ESS per move
    history: list[Round]
    mixed: bool
    edges: Edges

    @property
    def latest_states(self) -> ScoredPoints:
        """The most recent states, one walker after another."""
        return self.latest.flattened()

    def particles(self, count: int) -> Particles:
        """Take evenly spaced particles from the most recent states."""
        positions = self.latest_states.positions
        return Particles(positions[np.linspace(0, len(positions) - 1, count).astype(int)])


class _Round(NamedTuple):
    """One round of moves."""

    trace: Floats  # shaped (walker, state, ...)
    moves: int  # of each walker
    cost: int  # in evaluations
    efficiency: float

    @property
    def size(self) -> int:
        return len(self.trace) * self.moves

    @property
    def ess(self) -> float:
        return self.efficiency * self.size

    @property
    def long_enough(self) -> bool:
        """Whether the round can show how fast the walkers mix."""
        return self.moves >= CONFIRMING_ROUND / 2

    @property
    def mixed(self) -> bool:
        return (
            self.ess >= max(ENOUGH_ESS, ENOUGH_ESS_A_WALKER * len(self.trace)) and self.long_enough
        )

    @property
    def run_cost(self) -> float:
        """The evaluations that a default run would take, if it moved as this round did."""
        steps = self.cost / self.size
        return NOMINAL_DRAWS * transitions_per_draw(self.efficiency, steps) * steps

    @property
    def is_worth_doubling(self) -> bool:
        """Whether twice this round costs little beside the run that would follow."""
        transitions = NOMINAL_DRAWS * transitions_per_draw(self.efficiency)
        return 2 * self.size <= COST_SHARE * transitions


def walker_count(runner: Runner) -> int:
    return max(FEWEST_WALKERS, runner.width)


def _without_stuck(trace: Floats) -> Floats:
    """Replace each walker that never moved by a copy of one that did."""
    positions, _, densities = read_trace(trace)
    moving = np.flatnonzero(np.isfinite(densities[:, 0]) & (np.ptp(positions[:, :, 0], axis=1) > 0))
    if 0 < len(moving) < len(trace):
        return trace[np.sort(np.resize(moving, len(trace)))]
    return trace


class Walkers:
    """Where the walkers are, and the transport, step size and integration time that they use."""

    def __init__(
        self,
        runner: Runner,
        plan: Plan,
        reporter: Reporter,
        seeds: np.random.SeedSequence,
        territory: Territory,
        transport: Transport,
        start: ScoredPoints,
    ) -> None:
        self.runner, self.plan, self.reporter = runner, plan, reporter
        self.seeds, self.rng, self.territory = seeds, np.random.default_rng(seeds), territory
        self.count = walker_count(runner)
        self.states = start.take(self.rng.choice(len(start.positions), self.count, replace=False))
        self.dimension, divergence = (
            len(transport.shift),
            selection.fisher_divergence(transport, start),
        )
        self.fitted = selection.Fitted(transport, divergence, divergence)
        self.fitter = selection.fitter_for(runner, plan.metric, self.rng)
        self.time = mixing.QUARTER_TURN
        self.step_size = self.time / (1 + min(divergence, 1e4)) ** 0.25
        self.history: list[Round] = []
        self.slow = False
        self.room = max(CONFIRMING_ROUND, SAMPLE_NUMBERS // (self.count * self.dimension))

    def adaptive_walk(self, moves: int) -> Walk:
        """Plan a round in which each walker adapts its step size."""
        # The integrator with the smaller kicks: |z + score| for split, |score| for leapfrog.
        integrator = SPLIT if self.fitted.divergence < 2 * self.dimension else LEAPFROG
        # Under a poor map, a refit does more than long trajectories would.
        usual = STEPS_ALLOWANCE * math.ceil(self.time / self.step_size)
        steps = min(self.plan.max_steps, 2 * moves + 8, usual)
        # HMC only diffuses in the radius, so walkers that start far out in a tail would stay there.
        radial = radial_chance(self.time / self.step_size) if self.slow else 0.0
        limits = Limits(RETRIES, False)
        return Walk(integrator, self.time, self.step_size, steps, moves, limits, radial)

    def fixed_walk(self, moves: int, edges: Edges) -> Walk:
        """Plan a round of the moves that jump furthest per gradient, among edges."""
        limits = Limits(0 if edges.steps else RETRIES, edges.wall is not None)
        transport = self.fitted.transport

        def merit(integrator: int, time: float, steps: int) -> float:
            before = self.runner.evaluations
            trace, _ = self._run(
                Walk(integrator, time, 0.0, steps, TRIAL_MOVES, limits), TRIAL_MOVES
            )
            z = to_standard(transport, read_trace(trace).flattened().positions)
            jumps = np.diff(z.reshape(self.count, TRIAL_MOVES, -1), axis=1)
            return float(np.nansum(jumps**2) / (self.runner.evaluations - before))

        integrator, time, steps = best_moves(merit, self.plan)
        return Walk(integrator, time, 0.0, steps, moves, limits)

    def _run(self, walk: Walk, traced: int, watched: bool = False) -> tuple[Floats, Floats]:
        transport = self.fitted.transport
        blocks = np.array_split(to_standard(transport, self.states.positions), self.runner.width)
        jobs = [
            (transport, self.territory, z, walk, traced, seed)
            for z, seed in zip(blocks, self.seeds.spawn(len(blocks)), strict=True)
        ]
        results = self.runner.map(move_walkers, jobs, self.reporter.update if watched else None)
        traces, sizes = zip(*results, strict=True)
        return np.concatenate(traces), np.concatenate(sizes)

    def advance(self, walk: Walk) -> _Round:
        """Make a round of moves."""
        before, size = self.runner.evaluations, self.count * walk.moves
        self.reporter.stage(f"Moving particles, round {len(self.history) + 1}", size)
        trace, sizes = self._run(walk, min(walk.moves, self.room), watched=True)
        trace = _without_stuck(trace)
        self.states, self.step_size = read_trace(trace[:, -1]), float(np.median(sizes))
        positions = self.states.positions
        check_spread(self.runner.model, positions.mean(axis=0), positions.std(axis=0))
        efficiency = mixing.efficiency(read_trace(trace).positions) * trace.shape[1] / walk.moves
        done = _Round(trace, walk.moves, self.runner.evaluations - before, efficiency)
        self.slow = done.long_enough and efficiency < SLOW
        self.history.append(Round("move", 1.0, done.ess, size, self.runner.evaluations))
        return done

    def refit(self, sample: ScoredPoints, nonlinear: bool, last: _Round) -> float:
        """Refit the transport, and give the share of the Fisher divergence that is left."""
        sample = self.territory.interior(sample)
        self.fitted = self.fitter.fit(sample, nonlinear, self.fitted.transport, last.run_cost)
        _, after, before = self.fitted
        return (after + 1e-9) / (before + 1e-9)

    def correct_by_moments(self, sample: ScoredPoints, ess: float) -> bool:
        """Match the map to a sample's moments. Tell whether the sample had spread far enough."""
        transport = self.fitted.transport

        def widening(z: Floats, axes: Floats) -> Floats:
            spreads = self.runner.map(least_spreads, [(transport, z, axes)])[0]
            return np.where(spreads > TOO_NARROW, spreads, 1.0)

        dense = self.plan.metric in ("low_rank", "dense_e")
        matched, widened = match_moments(transport, sample.positions, ess, dense, widening)
        self.fitted = self.fitted._replace(transport=matched)
        return not widened

    def learn_time(self, sample: ScoredPoints, moves: int) -> None:
        """Learn the integration time under the present transport."""
        transport, reference, walk = (
            self.fitted.transport,
            sample.positions,
            self.adaptive_walk(moves),
        )
        z = to_standard(transport, reference[self.rng.choice(len(reference), PATHS, False)])
        size = max(0.8 * self.step_size, self.time / walk.max_steps)
        self.time = path_time(
            self.runner, transport, z, reference, walk.integrator, size, self.time, self.rng
        )

    def must_stop(self, last: _Round) -> bool:
        """Tell whether a round twice as long would pass the limit on its length or the budget."""
        spent = self.runner.evaluations + 2 * last.cost > (self.plan.calibration_budget or np.inf)
        return bool(spent or 2 * last.moves > LONGEST_ROUND)

    def finish(
        self, last: _Round, sample: ScoredPoints, walk: Walk, edges: Edges
    ) -> MovedParticles:
        return MovedParticles(
            sample=sample,
            latest=read_trace(last.trace[:, last.trace.shape[1] // 3 :]),
            transport=self.fitted.transport,
            divergence=self.fitted.divergence,
            walk=walk,
            efficiency=last.efficiency,
            history=self.history,
            mixed=last.mixed,
            edges=edges,
        )


def move(
    walkers: Walkers,
    moves: int,
    good_enough: float,
    edges: Edges,
    give_up: GiveUp,
) -> MovedParticles:
    """Move the walkers, first `moves` times each, until a further round would not pay.

    A Fisher divergence below `good_enough` needs no improving. `edges` are those already known.
    """
    earlier: list[Floats] = []
    repeats = idle = 0
    while True:
        if not edges.found:
            job = walkers.fitted.transport, walkers.states, walkers.seeds.spawn(1)[0]
            edges = walkers.runner.map(edges_around, [job])[0]
        if edges.found:
            return _move_among_edges(walkers, edges, give_up)
        expected = walkers.fitted.divergence
        latest = walkers.advance(walkers.adaptive_walk(moves))
        sample = read_trace(np.concatenate([*earlier, latest.trace], axis=1)).flattened()
        share_left = walkers.refit(
            sample, walkers.plan.nonlinear and expected >= good_enough, latest
        )
        _, divergence, observed = walkers.fitted
        usable = latest.efficiency * moves > ENOUGH_ESS / 3 / FEWEST_WALKERS and moves > SHORT_ROUND
        earlier = [latest.trace[:, -(walkers.room // 2) :]] if usable else []
        if share_left < GREAT_GAIN:
            walkers.time = mixing.QUARTER_TURN
        elif walkers.slow:
            walkers.learn_time(sample, moves)

        confirmed = share_left > GREAT_GAIN
        confirmed |= selection.is_near_gaussian(GREAT_GAIN * observed, walkers.dimension)
        good = selection.is_near_gaussian(divergence, walkers.dimension) or divergence < good_enough
        idle = idle + 1 if share_left > selection.WORTHWHILE and latest.long_enough else 0
        improvable = not good and latest.is_worth_doubling and idle < MOST_IDLE_ROUNDS
        done = (latest.mixed and confirmed and not improvable) or walkers.must_stop(latest)
        if done or give_up(walkers.fitted.transport, sample):
            return walkers.finish(latest, sample, walkers.adaptive_walk(moves), edges)
        # While the map is changing fast, another round of this length teaches as much as a longer.
        if not confirmed and latest.long_enough and repeats < MOST_REPEATS:
            repeats += 1
        else:
            moves *= 2


def _move_among_edges(walkers: Walkers, edges: Edges, give_up: GiveUp) -> MovedParticles:
    """Move in rounds as `move` does, but fit the transport to moments as well as scores."""
    moves, repeats, corrected = CONFIRMING_ROUND, 0, False
    while True:
        walk = walkers.fixed_walk(moves, edges)
        latest = walkers.advance(walk)
        sample = read_trace(latest.trace).flattened()
        # A round under the scores' map, or a narrow one, says little of how the chains will mix.
        done = corrected and latest.mixed and not latest.is_worth_doubling
        if done or walkers.must_stop(latest) or give_up(walkers.fitted.transport, sample):
            return walkers.finish(latest, sample, walk, edges)
        walkers.refit(sample, walkers.plan.nonlinear, latest)
        corrected = walkers.correct_by_moments(sample, latest.ess) or repeats == MOST_REPEATS
        moves, repeats = (2 * moves, repeats) if corrected else (moves, repeats + 1)
