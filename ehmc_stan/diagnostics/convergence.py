"""Rank-normalized R-hat, bulk ESS and tail ESS (Vehtari et al., arXiv:1903.08008).

The tests hold these to ArviZ's values. They are computed here because every run is checked: on 4
chains of 1,000 draws of 200 parameters, ArviZ 0.23 took about 20 times as long. It also lacks the
nested R-hat that many short chains need.

A "score" here is the normal score of a rank, Φ⁻¹((rank − 3/8) / (size + 1/4)). "Folded" scores are
those of the distances from the median, whose R-hat shows chains that differ in scale.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.diagnostics.ess import blocks, effective_size, measurable, varies, without_middle
from ehmc_stan.diagnostics.nested_rhat import nested_rhat, superchains
from ehmc_stan.diagnostics.ranks import score_ranks

# The quantiles of tail ESS in Stan and ArviZ 0.x. ArviZ 1.x has another default.
TAILS = (0.05, 0.95)
# Blom's offset, which makes the scores of ranks nearly unbiased normal order statistics.
RANK_OFFSET = 3 / 8


class Diagnostics(NamedTuple):
    """One value a column, or NaN where the column is constant or not finite.

    `nested` says whether `rhat` is nested R-hat or split R-hat.
    """

    ess_bulk: Floats
    ess_tail: Floats
    rhat: Floats
    nested: bool


def diagnose(values: NDArray[Any]) -> Diagnostics:
    """Measure the mixing of values shaped (chain, draw, column), a few columns at a time."""
    chains, draws, columns = values.shape
    groups = superchains(chains, draws)
    rhat = np.full(columns, np.nan)
    bulk, tail = rhat.copy(), rhat.copy()
    if measurable(chains, draws):
        work, start = None, 0
        for block in blocks(values):
            kept = np.flatnonzero(varies(block))
            if len(kept):
                whole = block if len(kept) == len(block) else block[kept]
                even, places = without_middle(whole), start + kept
                work = work or _Work(len(block), even[0].size)
                bulk[places], tail[places], rhat[places] = _measure(whole, even, work, groups)
            start += len(block)
    return Diagnostics(bulk, tail, rhat, nested=groups < chains)


class _Work:
    """The arrays that all blocks share. Fresh ones cost more in page faults than the sort does."""

    def __init__(self, columns: int, size: int) -> None:
        self.table = _score_table(size)
        self.orders = np.empty((columns, size), np.int64)
        # For each column: its folded and plain scores, and the indicator of each tail.
        self.series = np.empty(((2 + len(TAILS)) * columns, size))
        self.sorted, self.merged = np.empty((2, size)), np.empty(size, np.int64)


def _score_table(size: int) -> Floats:
    """Give the normal scores of the ranks 1, 1.5, 2, ..., size."""
    lower = ndtri((np.arange(2, size + 1) / 2 - RANK_OFFSET) / (size - 2 * RANK_OFFSET + 1))
    return np.concatenate([lower, [0.0], -lower[::-1]])


def _likely_order(rows: Floats, keys: Integers) -> None:
    """Write each row's argsort, unless two of its values differ only in their last bits.

    Sorting values is much faster than argsort. So each value's last bits are overwritten by its
    index, which is read back after the sort. `score_ranks` detects a wrong order.
    """
    mask = (1 << rows.shape[1].bit_length()) - 1
    np.bitwise_and(rows.view(np.int64), ~mask, out=keys)
    keys |= np.arange(rows.shape[1])
    keys.view(float).sort(axis=1)
    keys &= mask


def _rank(rows: Floats, work: _Work, folded: Floats, plain: Floats) -> Integers:
    """Write each row's folded and plain normal scores, and give the order that sorts it."""
    orders, shared = work.orders[: len(rows)], (work.table, work.sorted, work.merged)
    _likely_order(rows, orders)
    for row, order, *scores in zip(rows, orders, plain, folded, strict=True):
        if not score_ranks(row, order, *shared, *scores):
            order[:] = row.argsort()
            score_ranks(row, order, *shared, *scores)
    return orders


def _measure(whole: Floats, even: Floats, work: _Work, groups: int) -> tuple[Floats, ...]:
    """Give the bulk ESS, tail ESS and R-hat of a block.

    `even` is `whole` as `without_middle` gives it, and `groups` the number of superchains.
    """
    columns, chains, _ = even.shape
    rows = even.reshape(columns, -1)
    series = work.series[: (2 + len(TAILS)) * columns].reshape(-1, *rows.shape)
    orders = _rank(rows, work, series[0], series[1])

    # Tail ESS is that of the indicator of draw ≤ quantile. The order statistic just below an
    # interpolated quantile gives the same indicator.
    ranks = (np.array(TAILS) * (whole[0].size - 1)).astype(int)
    if even is whole:
        limits = rows[np.arange(columns)[:, None], orders[:, ranks]]
    else:
        limits = np.sort(whole.reshape(columns, -1), axis=1)[:, ranks]
    np.less_equal(rows, limits.T[:, :, None], out=series[2:])
    sizes = effective_size(series[1:].reshape(-1, *even.shape[1:])).reshape(-1, columns)

    scores = series[:2].reshape(2 * columns, chains, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = nested_rhat(scores, groups) if groups < chains else _split_rhat(scores)
    return sizes[0], sizes[1:].min(axis=0), np.fmax(*rhat.reshape(2, -1))


def _split_rhat(scores: Floats) -> Floats:
    halves = scores.reshape(len(scores), 2 * scores.shape[1], -1)
    length = halves.shape[2]
    means = halves.mean(axis=2)
    # Scores are of order 1, so the sum of squares loses nothing that matters to cancellation.
    squares = np.einsum("ijk,ijk->ij", halves, halves) - length * means**2
    within = np.maximum(squares.mean(axis=1), 0) / (length - 1)
    return np.sqrt(means.var(axis=1, ddof=1) / within + (length - 1) / length)
