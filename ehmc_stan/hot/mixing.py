"""The loops behind R-hat and ESS: normal scores of ranks, and sums of autocorrelations."""

from ehmc_stan.hot.jit import Indices, Matrix, Vector, compiled, inner


@inner
def _score(ascending: Vector, order: Indices, table: Vector, scores: Vector) -> None:
    """Values that tie over the ranks i to j share `table[i + j]`."""
    size, first = len(ascending), 0
    for last in range(size):
        if last + 1 == size or ascending[last + 1] != ascending[last]:
            scores[order[last]] = table[first + last]
            while first < last:
                scores[order[first]] = scores[order[last]]
                first += 1
            first += 1


@compiled
def score_ranks(
    values: Vector, order: Indices, table: Vector, work: Matrix, merged: Indices, scores: Matrix
) -> bool:
    """Write the normal scores of `values`, and below them those of the distances from the median.

    Give False if `order` does not sort the values. The distances need no second sort: they grow
    outwards from the middle, so the two sides are merged. `work` has two rows like `values`.
    """
    size, ascending, distances = len(values), work[0], work[1]
    for rank in range(size):
        ascending[rank] = values[order[rank]]
        if rank > 0 and ascending[rank] < ascending[rank - 1]:
            return False
    _score(ascending, order, table, scores[0])

    median = (ascending[(size - 1) // 2] + ascending[size // 2]) / 2
    low, high = size // 2 - 1, size // 2
    for rank in range(size):
        below, above = median - ascending[max(low, 0)], ascending[min(high, size - 1)] - median
        # Arithmetic in place of a branch that the processor would mispredict half of the time.
        down = int((high == size) | ((low >= 0) & (below <= above)))
        chosen = high + down * (low - high)
        distances[rank], merged[rank] = abs(ascending[chosen] - median), order[chosen]
        low, high = low - down, high + 1 - down
    _score(distances, merged, table, scores[1])
    return True


@inner
def _autocovariance(series: Vector, length: int, lag: int, known: Vector) -> float:
    if lag < len(known):
        return known[lag]
    total = 0.0
    for start in range(0, len(series), length):
        early, late = series[start : start + length - lag], series[start + lag : start + length]
        for index in range(length - lag):
            total += early[index] * late[index]
    return total / len(series)


@compiled
def sum_correlations(
    centred: Matrix, length: int, between: Vector, known: Matrix, max_lag: int, times: Vector
) -> None:
    """Write each row's autocorrelation time, by Geyer's initial monotone sequence as Stan sums it.

    A row holds chains of `length` draws end to end, each less its mean, and `between` is the
    variance of those means. `known` has the autocovariances that are already computed, if any.
    A row whose sum has not ended by `max_lag` gets infinity.
    """
    for row in range(centred.shape[0]):
        series, ready = centred[row], known[row]
        variance = _autocovariance(series, length, 0, ready)
        within, pooled = variance * length / (length - 1), variance + between[row]
        even, total, ceiling, lag = 1.0, 0.0, float("inf"), 1
        while True:
            pair = even + 1 - (within - _autocovariance(series, length, lag, ready)) / pooled
            if lag >= length - 3 or not pair > 0:
                times[row] = 2 * total - 1 + (even if even > 0 or pair >= 0 else 0.0)
                break
            if lag > max_lag:
                times[row] = float("inf")
                break
            ceiling = min(ceiling, pair)
            total += ceiling
            even = 1 - (within - _autocovariance(series, length, lag + 1, ready)) / pooled
            lag += 2
