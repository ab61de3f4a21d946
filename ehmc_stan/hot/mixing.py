"""The loops behind R-hat and ESS: normal scores of ranks, and sums of autocorrelations.

Indices are cast to `uintp` in the tightest loops, which spares Numba's test for a negative one.
"""

from numpy import uintp

from ehmc_stan.hot.jit import Indices, Matrix, Vector, compiled, inner


@inner
def _score(ascending: Vector, order: Indices, table: Vector, scores: Vector) -> None:
    """Values that tie over the ranks i to j share `table[i + j]`."""
    size, first = len(ascending), 0
    for last in range(size):
        if last + 1 == size or ascending[uintp(last + 1)] != ascending[last]:
            score = table[uintp(first + last)]
            scores[uintp(order[last])] = score
            while first < last:
                scores[uintp(order[first])] = score
                first += 1
            first = last + 1


@compiled
def score_ranks(
    values: Vector,
    order: Indices,
    table: Vector,
    work: Matrix,
    merged: Indices,
    plain: Vector,
    folded: Vector,
) -> bool:
    """Write the normal scores of `values`, and those of their distances from the median.

    Give False if `order` does not sort the values. The distances need no second sort: they shrink
    from both ends to the middle, so the two sides are merged. `work` has two rows like `values`.
    """
    size, ascending, distances = len(values), work[0], work[1]
    previous = -float("inf")
    for rank in range(size):
        value = values[uintp(order[rank])]
        if value < previous:
            return False
        ascending[rank] = previous = value
    _score(ascending, order, table, plain)

    median = (ascending[(size - 1) // 2] + ascending[size // 2]) / 2
    low, high = 0, size - 1
    for rank in range(size - 1, -1, -1):
        below, above = median - ascending[uintp(low)], ascending[uintp(high)] - median
        # Arithmetic in place of a branch that the processor would mispredict half of the time.
        left = int(below > above)
        distances[uintp(rank)] = max(below, above)
        merged[uintp(rank)] = order[uintp(high + left * (low - high))]
        low, high = low + left, high - 1 + left
    _score(distances, merged, table, folded)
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


@inner
def _centre(series: Vector, length: int, centred: Vector) -> float:
    """Take each chain's mean from it, and give the variance of those means."""
    count, grand, squares = 0, 0.0, 0.0
    for start in range(0, len(series), length):
        chain, out, total = series[start : start + length], centred[start : start + length], 0.0
        for index in range(length):
            total += chain[index]
        mean = total / length
        for index in range(length):
            out[index] = chain[index] - mean
        count, step = count + 1, mean - grand
        grand += step / count
        squares += step * (mean - grand)
    return squares / (count - 1)


@compiled
def sum_correlations(
    rows: Matrix, length: int, known: Vector, max_lag: int, centred: Vector, times: Vector
) -> None:
    """Write each row's autocorrelation time, by Geyer's initial monotone sequence as Stan sums it.

    A row holds chains of `length` draws end to end, and `centred` is room for one. A row whose sum
    has not ended by `max_lag` gets infinity; call again with it alone, and its autocovariances in
    `known`, which is otherwise empty.
    """
    for row in range(rows.shape[0]):
        between = _centre(rows[row], length, centred)
        variance = _autocovariance(centred, length, 0, known)
        within, pooled = variance * length / (length - 1), variance + between
        if not pooled > 0:
            times[row] = 1.0 if pooled == 0 else pooled
            continue
        even, total, ceiling, lag = 1.0, 0.0, float("inf"), 1
        while True:
            pair = even + 1 - (within - _autocovariance(centred, length, lag, known)) / pooled
            if lag >= length - 3 or not pair > 0:
                times[row] = 2 * total - 1 + (even if even > 0 or pair >= 0 else 0.0)
                break
            if lag > max_lag:
                times[row] = float("inf")
                break
            ceiling = min(ceiling, pair)
            total += ceiling
            even = 1 - (within - _autocovariance(centred, length, lag + 1, known)) / pooled
            lag += 2
