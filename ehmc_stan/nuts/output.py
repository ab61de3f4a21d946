"""The output of NUTS, from CmdStan or stanli alike, and its reduction to draws and costs."""

from typing import Any, NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.draws import SAMPLER_COLUMNS, Draws


class NutsOutput(NamedTuple):
    """The raw output of a NUTS run. Only `values` is thinned."""

    values: Floats  # (chain, draw, column), constrained
    statistics: Floats  # (chain, iteration, SAMPLER_COLUMNS), warm-up first
    seconds: Floats  # (chain, 2): of warm-up, and of sampling
    backend: str


def summarize(
    output: NutsOutput, warmup: int, thin: int, threads: int
) -> tuple[Draws, dict[str, Any]]:
    """Give the kept draws and the run's costs.

    Under thinning, a draw's `n_steps` and `diverging` also cover the skipped iterations after it.
    """
    columns = dict(zip(SAMPLER_COLUMNS.values(), np.moveaxis(output.statistics, 2, 0), strict=True))
    kept = np.arange(warmup, output.statistics.shape[1], thin)
    stats: dict[str, Any] = {name: column[:, kept] for name, column in columns.items()}
    stats["tree_depth"] = stats["tree_depth"].astype(np.int64)
    stats["n_steps"] = np.add.reduceat(columns["n_steps"], kept, axis=1).astype(np.int64)
    stats["diverging"] = np.add.reduceat(columns["diverging"], kept, axis=1) > 0
    wall, total = wall_seconds(output.seconds.sum(axis=1), threads), output.seconds.sum()
    share = output.seconds[:, 0].sum() / total if total else 0.0
    costs = {
        "warmup_evaluations": int(columns["n_steps"][:, :warmup].sum()),
        "seconds_warmup": float(share * wall),
        "seconds_sampling": float((1 - share) * wall),
    }
    return Draws(output.values, stats), costs


def wall_seconds(chains: Floats, threads: int) -> float:
    """Give the wall time of chains with these durations, each run on the first free thread.

    The durations are Stan's own timings, so NUTS is not charged for starting processes or for
    reading its output.
    """
    ends = np.zeros(threads)
    for seconds in chains:
        ends[ends.argmin()] += seconds
    return float(ends.max())
