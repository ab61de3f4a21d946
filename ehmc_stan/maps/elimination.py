"""A sparse LDLᵀ factorization on a known pattern, for use inside a transition.

SuperLU, which `cholesky` uses, cannot be called from compiled code, and would find the pattern anew
each time. This is the left-looking method, with linked lists of the rows that are still to be
applied (George and Liu, 1981). Rows are eliminated from the last to the first.
"""

import math

from numpy import uintp

from ehmc_stan.native.jit import IndexMatrix, Indices, Vector, inner

# The rows of `links`: the first of the rows that wait for a row, the one after each, and the
# element of each that is to be applied next.
FIRST, NEXT, ELEMENT = range(3)
LINK_ROWS = ELEMENT + 1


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
    for row in range(len(diagonal)):
        links[FIRST, row] = -1
    for row in range(len(diagonal) - 1, -1, -1):
        first, last = bounds[row], bounds[row + 1]
        sums[row] = diagonal[row]
        for e in range(first, last):
            sums[parents[e]] = elements[e]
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
        _wait(row, last - 1, bounds, parents, links)
    return True
