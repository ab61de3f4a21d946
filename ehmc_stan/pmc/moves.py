"""Resample-move: a few particles walk by HMC, and the map is refitted after each longer round.

Importance weights collapse beyond a few dozen dimensions, and good ones prove nothing about mass
that the proposal misses. Moves answer both.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ehmc_stan.arrays import Floats
from ehmc_stan.calibration import mixing
from ehmc_stan.calibration.budget import NOMINAL_DRAWS, transitions_per_draw
from ehmc_stan.chains import read_trace, settled_points
from ehmc_stan.evaluation import Scored
from ehmc_stan.hot.chains import move_particles
from ehmc_stan.maps import choice
from ehmc_stan.maps.inverse import new_work, to_standard
from ehmc_stan.parallel.tasks import Port, Runner
from ehmc_stan.particles import Round
from ehmc_stan.pmc.improper import check_spread
from ehmc_stan.reporting import Reporter
from ehmc_stan.settings import Plan
from ehmc_stan.values import LEAPFROG, SPLIT, Transport

WALKERS, BLOCKS = 8, 4
# Moves a walker in the first round: from a rough start, and from one that importance weights like.
SHORT_ROUND, CONFIRMING_ROUND, LONGEST_ROUND = 6, 32, 800
MOST_REPEATS = 3
ACCEPTANCE, RETRIES = 0.8, 2
# A walker may take this many times the usual steps for one path.
STEPS_ALLOWANCE = 4
# Rounds do not end before the slowest coordinate has this ESS within one.
ENOUGH_ESS = 30.0
# A further round may cost this share of a default run, or the second share once more points have
# left most of the divergence. A refit that leaves only a little of it must be confirmed by a round.
COST_SHARE, IDLE_SHARE, LITTLE_GAIN, GREAT_GAIN = 0.18, 0.07, 0.85, 0.4
# A round has found new ground if its map does this many times worse there than was expected.
SURPRISE = 5.0
# A path longer than a quarter turn is looked for once mixing is slower than this.
SLOW = 0.3
# The most numbers that are kept of a sample's positions.
SAMPLE_NUMBERS = 4_000_000


class Moved(NamedTuple):
    """A sample of the target and what it has taught.

    Each walker's rows of `sample` are together. `latest` has their most recent positions, shaped
    (walker, move, coordinate): the rest may date from before they had settled.
    """

    sample: Scored
    latest: Floats
    transport: Transport
    divergence: float
    time: float
    step_size: float
    efficiency: float
    history: list[Round]
    mixed: bool


def _walk(
    port: Port,
    transport: Transport,
    z: Floats,
    integrator: int,
    time: float,
    step_size: float,
    moves: int,
    kept: int,
    max_steps: int,
    seed: np.random.SeedSequence,
) -> tuple[Floats, Floats]:
    points, (count, dimension) = settled_points(port, transport, z), z.shape
    trace, sizes = np.zeros((count, kept, 2 * dimension + 1)), np.full(count, step_size)
    spare, rng = np.zeros((2, *points.shape[1:])), np.random.default_rng(seed)
    move_particles(
        port.link,
        transport,
        points,
        spare,
        new_work(dimension),
        rng,
        integrator,
        time,
        max_steps,
        RETRIES,
        ACCEPTANCE,
        moves,
        sizes,
        trace,
    )
    return trace, sizes


def _without_stuck(trace: Floats) -> Floats:
    """Replace each walker that never moved by a copy of one that did."""
    density = trace[:, :, -1]
    moving = np.flatnonzero(np.isfinite(density[:, 0]) & (np.ptp(density, axis=1) > 0))
    if 0 < len(moving) < len(trace):
        return trace[np.sort(np.resize(moving, len(trace)))]
    return trace


def _flat(trace: Floats) -> Scored:
    return read_trace(trace.reshape(-1, trace.shape[2]))


@dataclass
class _Walkers:
    """Where the walkers are, and how they move."""

    runner: Runner
    plan: Plan
    seeds: np.random.SeedSequence
    positions: Floats
    fitted: choice.Fitted
    step_size: float
    time: float = mixing.QUARTER_TURN

    @property
    def integrator(self) -> int:
        """Guess the better integrator: the split one where it kicks less than leapfrog does."""
        return SPLIT if self.fitted.divergence < 2 * self.positions.shape[1] else LEAPFROG

    def longest(self, moves: int) -> int:
        """Bound a path's steps. Where the map is poor, a refit does more than a long path."""
        usual = STEPS_ALLOWANCE * math.ceil(self.time / self.step_size)
        return min(self.plan.max_steps, 2 * moves + 8, usual)

    def walk(self, moves: int, kept: int, reporter: Reporter) -> Floats:
        """Make a round of moves, and give `kept` states of each walker."""
        transport, longest = self.fitted.transport, self.longest(moves)
        blocks = np.array_split(to_standard(transport, self.positions), BLOCKS)
        jobs = [
            (transport, z, self.integrator, self.time, self.step_size, moves, kept, longest, seed)
            for z, seed in zip(blocks, self.seeds.spawn(BLOCKS), strict=True)
        ]
        traces, sizes = zip(*self.runner.map(_walk, jobs, reporter.update), strict=True)
        trace = _without_stuck(np.concatenate(traces))
        self.positions, self.step_size = read_trace(trace[:, -1]).positions, float(np.median(sizes))
        check_spread(self.runner.model, self.positions.mean(axis=0), self.positions.std(axis=0))
        return trace

    def refit(self, sample: Scored, nonlinear: bool) -> None:
        """Take a new map, and guess the step size that it allows."""
        self.fitted = choice.fit_map(sample, self.plan.metric, nonlinear, self.fitted.transport)
        eased = (1 + self.fitted.divergence_before) / (1 + self.fitted.divergence)
        self.step_size *= float(np.clip(np.nan_to_num(eased, nan=1.0) ** 0.25, 0.5, 4.0))

    def retime(self, sample: Scored, moves: int, rng: np.random.Generator) -> None:
        """Learn the path time under the present map."""
        transport, reference = self.fitted.transport, sample.positions
        z = to_standard(transport, reference[rng.choice(len(reference), mixing.PATHS, False)])
        size = max(0.8 * self.step_size, self.time / self.longest(moves))
        self.time = mixing.path_time(
            self.runner, transport, z, reference, self.integrator, size, self.time, rng
        )


def move(
    runner: Runner,
    plan: Plan,
    transport: Transport,
    start: Scored,
    moves: int,
    seeds: np.random.SeedSequence,
    reporter: Reporter,
    good_enough: float = 0.0,
) -> Moved:
    """Walk from some of the points `start`, first for `moves` moves each, until more would not pay.

    A divergence below `good_enough` needs no improving.
    """
    rng, dimension = np.random.default_rng(seeds), len(transport.shift)
    positions = start.positions[rng.choice(len(start.positions), WALKERS, replace=False)]
    expected = choice.misfit(transport, start)
    step_size = mixing.QUARTER_TURN / (1 + min(expected, 1e4)) ** 0.25
    fitted = choice.Fitted(transport, expected, expected)
    walkers = _Walkers(runner, plan, seeds, positions, fitted, step_size)
    room = max(CONFIRMING_ROUND, SAMPLE_NUMBERS // (WALKERS * dimension))
    history: list[Round] = []
    earlier, repeats, points = None, 0, 0
    while True:
        reporter.stage(f"Moving particles, round {len(history) + 1}", WALKERS * moves)
        before, expected = runner.evaluations, walkers.fitted.divergence
        trace = walkers.walk(moves, min(moves, room), reporter)
        cost = runner.evaluations - before
        efficiency = mixing.efficiency(read_trace(trace).positions) * trace.shape[1] / moves
        ess, long_enough = efficiency * WALKERS * moves, moves >= CONFIRMING_ROUND / 2
        history.append(Round("move", 1.0, ess, WALKERS * moves, runner.evaluations))

        sample = _flat(trace if earlier is None else np.concatenate([earlier, trace], axis=1))
        walkers.refit(sample, plan.nonlinear and expected >= good_enough)
        transport, divergence, old = walkers.fitted
        share_left = (divergence + 1e-9) / (old + 1e-9)
        surprised = old > SURPRISE * expected + 1
        usable = ess > ENOUGH_ESS / 3 and moves > SHORT_ROUND and not surprised
        earlier = trace[:, -(room // 2) :] if usable else None
        if share_left < GREAT_GAIN:
            walkers.time = mixing.QUARTER_TURN
        elif efficiency < SLOW and long_enough:
            walkers.retime(sample, moves, rng)

        mixed = ess >= ENOUGH_ESS and long_enough
        confirmed = share_left > GREAT_GAIN and not surprised
        confirmed |= choice.is_near_gaussian(GREAT_GAIN * old, dimension)
        run_cost = NOMINAL_DRAWS * transitions_per_draw(efficiency) * cost / (WALKERS * moves)
        idle = share_left > LITTLE_GAIN and len(sample.positions) > 1.5 * points
        points = len(sample.positions)
        settled = (
            choice.is_near_gaussian(divergence, dimension)
            or divergence < good_enough
            or 2 * cost > (IDLE_SHARE if idle else COST_SHARE) * run_cost
        )
        spent = runner.evaluations + 2 * cost > (plan.calibration_budget or np.inf)
        if (mixed and confirmed and settled) or spent or 2 * moves > LONGEST_ROUND:
            time, step_size = walkers.time, walkers.step_size
            latest = read_trace(trace[:, trace.shape[1] // 3 :]).positions
            return Moved(
                sample, latest, transport, divergence, time, step_size, efficiency, history, mixed
            )
        # While the map is changing fast, another round of this length teaches as much as a longer.
        if not confirmed and long_enough and repeats < MOST_REPEATS:
            repeats += 1
        else:
            moves *= 2
