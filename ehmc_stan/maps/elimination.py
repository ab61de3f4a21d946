"""A sparse LDLᵀ factorization on a known pattern, for use inside a transition.

SuperLU, which `cholesky` uses, cannot be called from compiled code, and would find the pattern anew
each time. This is the left-looking method, with linked lists of the rows that are still to be
applied (George and Liu, 1981). Rows are eliminated from the last to the first.
"""

import math

from numpy import uintp

from ehmc_stan.native.jit import IndexMatrix, Indices, Vector, inner
from ehmc_stan.native.vectors import add_multiple

# The rows of `links`: the first of the rows that wait for a row, the one after each, and the
# element of each that is to be applied next.
FIRST, NEXT, ELEMENT = range(3)
LINK_ROWS = ELEMENT + 1
# The rows of a full matrix that are applied in one pass. It needs no lists.
FUSED = 4


@inner
def _wait(row: int, element: int, bounds: Indices, parents: Indices, links: IndexMatrix) -> None:
    """List a row under the parent of one of its elements, if it has that element."""
    if element >= bounds[row]:
        parent = parents[element]
        links[NEXT, row], links[FIRST, parent] = links[FIRST, parent], row
        links[ELEMENT, row] = element


@inner
def _subtract(sums: Vector, places: Indices, values: Vector, factor: float) -> None:
    count = len(places)
    if places[count - 1] - places[0] == count - 1:  # a dense run, which vectorizes
        run = sums[places[0] :]
        for e in range(count):
            run[e] -= factor * values[e]
    else:
        for e in range(count):
            sums[uintp(places[e])] -= factor * values[e]


@inner
def _full_from(bounds: Indices, parents: Indices) -> int:
    """Give the row from which on the matrix is full, with nothing before it. Or else its size."""
    count, width = len(bounds) - 1, bounds[-1] - bounds[-2]
    is_full = 0 < 2 * len(parents) == width * (width + 1) and bounds[count - width] == 0
    for row in range(count - width, count if is_full else 0):
        is_full &= bounds[row] < bounds[row + 1] and parents[bounds[row]] == count - 1 - width
    return count - 1 - width if is_full else count


@inner
def _subtract_full(sums: Vector, starts: Indices, pivots: Vector, elements: Vector) -> None:
    """Apply the later rows of a full matrix, which have these starts and pivots, four in a pass."""
    e, fused = len(sums) - 1, len(pivots) // FUSED * FUSED
    for n in range(0, fused, FUSED):
        first, second = elements[starts[n] :], elements[starts[n + 1] :]
        third, fourth = elements[starts[n + 2] :], elements[starts[n + 3] :]
        a, b = pivots[n] * first[e], pivots[n + 1] * second[e]
        c, d = pivots[n + 2] * third[e], pivots[n + 3] * fourth[e]
        for j in range(len(sums)):
            sums[j] -= a * first[j] + b * second[j] + c * third[j] + d * fourth[j]
    for n in range(fused, len(pivots)):
        add_multiple(sums, elements[starts[n] :], -pivots[n] * elements[starts[n] + e])


@inner
def eliminate(
    bounds: Indices,
    parents: Indices,
    diagonal: Vector,
    elements: Vector,
    sums: Vector,
    links: IndexMatrix,
) -> bool:
    """Turn a precision matrix into each row's precision given its parents, and their weights.

    Both replace the matrix. Tell whether that was positive definite.
    """
    full = _full_from(bounds, parents)
    for row in range(len(diagonal)):
        links[FIRST, row] = -1
    for row in range(len(diagonal) - 1, -1, -1):
        first, last = bounds[row], bounds[row + 1]
        sums[row] = diagonal[row]
        for e in range(first, last):
            sums[parents[e]] = elements[e]
        if row >= full:
            _subtract_full(sums[full : row + 1], bounds[row + 1 :], diagonal[row + 1 :], elements)
        later = links[FIRST, row]
        while later >= 0:
            start, e, following = bounds[later], links[ELEMENT, later], links[NEXT, later]
            factor = diagonal[later] * elements[e]
            _subtract(sums, parents[start : e + 1], elements[start : e + 1], factor)
            _wait(later, e - 1, bounds, parents, links)
            later = following
        diagonal[row] = sums[row]
        if not 0.0 < diagonal[row] < math.inf:
            return False
        for e in range(first, last):
            elements[e] = -sums[parents[e]] / diagonal[row]
        if row < full:
            _wait(row, last - 1, bounds, parents, links)
    return True
