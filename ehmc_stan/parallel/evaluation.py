"""The model's density and gradient at many points at once."""

from collections.abc import Callable

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.native.model_calls import evaluate_rows
from ehmc_stan.parallel.tasks import MOST_WIDTH, Runner, TaskContext

# Points are evaluated in blocks, large enough to be worth a job and few enough to collect cheaply.
# The first is the points that fill all the jobs of a runner's width, which at its most is one each.
FULL_WIDTH_POINTS = MOST_BLOCKS = MOST_WIDTH


def in_blocks(runner: Runner, rows: Floats) -> list[Floats]:
    """Divide rows that each cost one evaluation among jobs."""
    size = max(1, FULL_WIDTH_POINTS // runner.width, -(-len(rows) // MOST_BLOCKS))
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def _evaluate_block(context: TaskContext, positions: Floats) -> Floats:
    out = np.zeros((len(positions), positions.shape[1] + 1))
    evaluate_rows(context.control, np.require(positions, float, ["C", "W"]), out)
    out[out[:, -1] == -np.inf, :-1] = 0.0
    return out


def evaluate_here(context: TaskContext, positions: Floats) -> ScoredPoints:
    """Evaluate the log density and gradient at each row, from inside a running task."""
    out = _evaluate_block(context, positions)
    return ScoredPoints(positions, out[:, :-1], out[:, -1])


def evaluate(
    runner: Runner, positions: Floats, watch: Callable[[int], None] | None = None
) -> ScoredPoints:
    """Evaluate the log density and gradient at each row, in parallel on the runner."""
    jobs = [(block,) for block in in_blocks(runner, positions)]
    out = np.concatenate(runner.map(_evaluate_block, jobs, watch))
    return ScoredPoints(positions, out[:, :-1], out[:, -1])
