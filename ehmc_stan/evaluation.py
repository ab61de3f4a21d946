"""The model's density and gradient at many points at once."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.arrays import Floats
from ehmc_stan.hot.model import evaluate_rows
from ehmc_stan.parallel.tasks import Port, Runner

# A batch goes out in blocks: large enough to be worth a task, and few enough to be cheap to gather.
SMALLEST_BLOCK = 64
MOST_BLOCKS = 128


class Scored(NamedTuple):
    """Points, one a row, with the gradient and value of the log density. −∞ marks a failure."""

    positions: Floats
    scores: Floats
    log_densities: Floats

    def take(self, rows: NDArray[np.bool_ | np.integer] | slice) -> Self:
        return type(self)(*(field[rows] for field in self))

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))


def _evaluate_block(port: Port, positions: Floats) -> Floats:
    out = np.zeros((len(positions), positions.shape[1] + 1))
    evaluate_rows(port.link, np.require(positions, float, ["C", "W"]), out)
    out[out[:, -1] == -np.inf, :-1] = 0.0
    return out


def evaluate_here(port: Port, positions: Floats) -> Scored:
    """Evaluate each row, inside a task."""
    out = _evaluate_block(port, positions)
    return Scored(positions, out[:, :-1], out[:, -1])


def evaluate(
    runner: Runner, positions: Floats, watch: Callable[[int], None] | None = None
) -> Scored:
    """Evaluate each row, spread over the runner."""
    size = max(SMALLEST_BLOCK, -(-len(positions) // MOST_BLOCKS))
    jobs = [(positions[first : first + size],) for first in range(0, len(positions), size)]
    out = np.concatenate(runner.map(_evaluate_block, jobs, watch))
    return Scored(positions, out[:, :-1], out[:, -1])
