"""Resample-move: a few particles walk by HMC, and the map is refitted after each longer round.

Importance weights collapse beyond a few dozen dimensions, and good ones prove nothing about mass
that the proposal misses. Moves answer both.
"""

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
ACCEPTANCE, RETRIES = 0.8, 2
# Rounds do not end before the slowest coordinate has this ESS within one.
ENOUGH_ESS = 30.0
# Rounds end before their cost passes this share of a default run's, or when a refit leaves more
# than this share of the divergence. A refit that leaves less than the last share must be confirmed.
COST_SHARE, LITTLE_GAIN, GREAT_GAIN = 0.3, 0.85, 0.4
# A path longer than a quarter turn is looked for once mixing is slower than this.
SLOW = 0.3
# The most numbers that are kept of a sample's positions.
SAMPLE_NUMBERS = 4_000_000


class Moved(NamedTuple):
    """A sample of the target and what it has taught. Each walker's rows are together."""

    sample: Scored
    transport: Transport
    divergence: float
    time: float
    step_size: float
    efficiency: float
    history: list[Round]
    mixed: bool


def likely_integrator(divergence: float, dimension: int) -> int:
    """Guess the better integrator: the split one where it kicks less than leapfrog does."""
    return SPLIT if divergence < 2 * dimension else LEAPFROG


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
    rng, dimension, first = np.random.default_rng(seeds), len(transport.shift), runner.evaluations
    positions = start.positions[rng.choice(len(start.positions), WALKERS, replace=False)]
    divergence, time = choice.misfit(transport, start), mixing.QUARTER_TURN
    step_size = time / (1 + min(divergence, 1e4)) ** 0.25
    room = max(CONFIRMING_ROUND, SAMPLE_NUMBERS // (WALKERS * dimension))
    history: list[Round] = []
    earlier, trying = None, plan.nonlinear
    while True:
        before, integrator = runner.evaluations, likely_integrator(divergence, dimension)
        kept, longest = min(moves, room), min(plan.max_steps, 2 * moves + 8)
        blocks = np.array_split(to_standard(transport, positions), BLOCKS)
        jobs = [
            (transport, z, integrator, time, step_size, moves, kept, longest, seed)
            for z, seed in zip(blocks, seeds.spawn(BLOCKS), strict=True)
        ]
        reporter.stage(f"Moving particles, round {len(history) + 1}", WALKERS * moves)
        traces, sizes = zip(*runner.map(_walk, jobs, reporter.update), strict=True)
        trace, step_size = _without_stuck(np.concatenate(traces)), float(np.median(sizes))
        cost = runner.evaluations - before
        efficiency = mixing.efficiency(read_trace(trace).positions) * kept / moves
        ess = efficiency * WALKERS * moves
        history.append(Round("move", 1.0, ess, WALKERS * moves, runner.evaluations))
        positions = read_trace(trace[:, -1]).positions
        check_spread(runner.model, positions.mean(axis=0), positions.std(axis=0))

        sample = _flat(trace if earlier is None else np.concatenate([earlier, trace], axis=1))
        earlier = trace[:, : room // 2] if ess > ENOUGH_ESS / 3 and moves > SHORT_ROUND else None
        fitted = choice.fit_map(sample, plan.metric, trying and divergence > good_enough, transport)
        transport, divergence, old = fitted
        gain = divergence / old
        step_size *= float(np.clip(((1 + old) / (1 + divergence)) ** 0.25, 0.5, 4.0))
        if gain < GREAT_GAIN:
            time = mixing.QUARTER_TURN
        elif efficiency < SLOW and moves >= CONFIRMING_ROUND / 2:
            starts = sample.positions[rng.choice(len(sample.positions), mixing.PATHS, False)]
            z, size = to_standard(transport, starts), max(0.8 * step_size, time / longest)
            time = mixing.path_time(
                runner, transport, z, sample.positions, integrator, size, time, rng
            )

        per_draw = cost / (WALKERS * moves) * transitions_per_draw(efficiency)
        spent = runner.evaluations - first
        fine = choice.is_near_gaussian(divergence, dimension) or divergence < good_enough
        confirmed = gain > GREAT_GAIN or choice.is_near_gaussian(old, dimension)
        mixed = ess >= ENOUGH_ESS and moves >= CONFIRMING_ROUND / 2
        dear = spent + 2 * cost > COST_SHARE * NOMINAL_DRAWS * per_draw
        settled = fine or dear or (gain > LITTLE_GAIN and moves > CONFIRMING_ROUND)
        over = plan.calibration_budget and runner.evaluations + 2 * cost > plan.calibration_budget
        if (mixed and confirmed and settled) or over or 2 * moves > LONGEST_ROUND:
            return Moved(sample, transport, divergence, time, step_size, efficiency, history, mixed)
        moves *= 2
