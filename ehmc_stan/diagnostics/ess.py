"""The effective sample size of a mean, for blocks of columns shaped (column, chain, draw)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.arrays import Booleans, Floats
from ehmc_stan.diagnostics.nested import superchains
from ehmc_stan.hot.mixing import sum_correlations

# Values in a block: its work arrays stay in the processor's cache, and Ctrl-C is seen between two.
BLOCK_VALUES = 2**16
# Past about this many lags, one FFT is cheaper than more direct sums.
DIRECT_LAGS = 256
# Half of a shorter chain has too few lags to show its autocorrelation.
SHORTEST_FOR_LAGS = 20
# Two halves of two draws: the least that has a variance within each.
FEWEST_DRAWS = 4
# A relative range this small is rounding, as on the diagonal of a correlation matrix.
ROUNDING = 1e-14


def blocks(values: NDArray[Any]) -> Iterator[Floats]:
    """Copy (chain, draw, column) values a few columns at a time, as (column, chain, draw)."""
    chains, draws, columns = values.shape
    width = max(1, BLOCK_VALUES // max(1, chains * draws))
    for start in range(0, columns, width):
        yield np.array(values[:, :, start : start + width].transpose(2, 0, 1), float, order="C")


def varies(block: Floats) -> Booleans:
    """Tell which columns are finite and not constant."""
    low, high = block.min(axis=(1, 2)), block.max(axis=(1, 2))
    with np.errstate(invalid="ignore", over="ignore"):
        return high - low > ROUNDING * np.maximum(abs(low), abs(high))


def by_chain_means(chains: int, draws: int) -> bool:
    """Tell whether the chains are so short and so many that their means give the better ESS."""
    return draws < SHORTEST_FOR_LAGS and superchains(chains, draws) < chains


def measurable(chains: int, draws: int) -> bool:
    """Tell whether a run of this shape has an ESS and an R-hat at all."""
    return draws >= FEWEST_DRAWS or (draws > 0 and by_chain_means(chains, draws))


def without_middle(block: Floats) -> Floats:
    """Drop the middle draw of chains that are to be split in halves and have an odd length."""
    _, chains, draws = block.shape
    if draws % 2 == 0 or by_chain_means(chains, draws):
        return block
    return np.ascontiguousarray(np.delete(block, draws // 2, axis=2))


def effective_size(series: Floats) -> Floats:
    """Give the ESS of each column's mean, on split chains (Vehtari et al., arXiv:1903.08008).

    As in ArviZ, a constant column counts every draw.
    """
    columns, chains, draws = series.shape
    if not measurable(chains, draws):
        return np.full(columns, np.nan)
    series = without_middle(series)
    size = chains * series.shape[2]
    with np.errstate(divide="ignore", invalid="ignore"):
        if by_chain_means(chains, draws):
            between = series.mean(axis=2).var(axis=1, ddof=1)
            return np.fmin(chains * series.var(axis=(1, 2), ddof=1) / between, size)
        times = _correlation_times(series.reshape(columns, 2 * chains, draws // 2))
    return size / np.maximum(times, 1 / np.log10(size))


def _correlation_times(halves: Floats) -> Floats:
    columns, count, length = halves.shape
    means = halves.mean(axis=2)
    between = means.var(axis=1, ddof=1)
    centred = np.subtract(halves, means[:, :, None], order="C")
    rows, times = centred.reshape(columns, count * length), np.empty(columns)
    sum_correlations(rows, length, between, np.empty((columns, 0)), DIRECT_LAGS, times)
    for column in np.flatnonzero(np.isinf(times)):
        power = sum(abs(np.fft.rfft(half, 2 * length)) ** 2 for half in centred[column])
        known = np.fft.irfft(power)[None, :length] / (count * length)
        one = slice(column, column + 1)
        sum_correlations(rows[one], length, between[one], known, length, times[one])
    for column in np.flatnonzero(between == 0):
        if not rows[column].any():
            times[column] = 1
    return times
