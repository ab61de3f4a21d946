"""The effective sample size of a mean, for blocks of columns shaped (column, chain, draw).

It equals ArviZ's except for many short chains. `convergence` says why ArviZ is not called.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.core.arrays import Booleans, Floats
from ehmc_stan.diagnostics.autocorrelation import sum_correlations
from ehmc_stan.diagnostics.nested_rhat import nested_ess, superchains

# Values in a block: its work arrays stay in the processor's cache, and Ctrl-C is seen between two.
BLOCK_VALUES = 2**16
# Past about this many lags, one FFT is cheaper than more direct sums.
DIRECT_LAGS = 256
# The shortest chain whose two halves each have a variance.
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
    """Tell whether the ESS is better estimated from the variance of the chains' means.

    That holds for many short chains. Summing autocorrelations overstates the ESS of short chains,
    while the variance of only a few means is noisy.
    """
    return draws < chains and superchains(chains, draws) < chains


def measurable(chains: int, draws: int) -> bool:
    """Tell whether a run of this shape has an ESS and an R-hat at all."""
    return draws >= FEWEST_DRAWS or (draws > 0 and by_chain_means(chains, draws))


def without_middle(block: NDArray[Any]) -> NDArray[Any]:
    """Drop the middle draw of chains that are to be split in halves and have an odd length."""
    _, chains, draws = block.shape
    if draws % 2 == 0 or by_chain_means(chains, draws):
        return block
    return np.ascontiguousarray(np.delete(block, draws // 2, axis=2))


def effective_size(series: NDArray[Any]) -> Floats:
    """Give the ESS of each column's mean, on split chains (Vehtari et al., arXiv:1903.08008).

    As in ArviZ, a constant column counts every draw.
    """
    columns, chains, draws = series.shape
    if not measurable(chains, draws):
        return np.full(columns, np.nan)
    series = without_middle(series)
    size = chains * series.shape[2]
    if by_chain_means(chains, draws):
        return nested_ess(series, superchains(chains, draws))
    rows = np.require(series.reshape(columns, size), float, ("C", "W"))
    return size / np.maximum(_correlation_times(rows, draws // 2), 1 / np.log10(size))


def _correlation_times(rows: Floats, length: int) -> Floats:
    """Give each row's autocorrelation time: by direct sums, or by FFT where it is long."""
    work, times = np.empty(rows.shape[1]), np.empty(len(rows))
    sum_correlations(rows, length, np.empty(0), DIRECT_LAGS, work, times)
    for row in np.flatnonzero(np.isinf(times)):
        halves = rows[row].reshape(-1, length)
        power = sum(abs(np.fft.rfft(half - half.mean(), 2 * length)) ** 2 for half in halves)
        known = np.fft.irfft(power)[:length] / len(work)
        sum_correlations(rows[row : row + 1], length, known, length, work, times[row : row + 1])
    return times
