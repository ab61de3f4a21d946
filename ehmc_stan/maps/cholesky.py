"""Sparse Cholesky factors, read as conditional Gaussians. SuperLU orders and factorizes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ehmc_stan.core.arrays import Booleans, Floats, Integers

# A factor has at most this many non-zeros a row, on average, which cost about ten gradients of a
# simple model. A coordinate with more neighbours is ordered last, as dense rows are in AMD.
MOST_FILL = 128
# The matrices are in units of a sample's standard deviations, so a true pivot is at least 1. One
# far below is raised (compare Gill and Murray, 1974). That changes later ones, so it is repeated:
# one pass is usual, and a matrix that needs this many is given up.
LEAST_PIVOT, PASSES = 0.02, 8
# An element beyond this, or a diagonal one below its inverse, is from a probe far from any mass.
EXTREME = 1e15


class Factor(NamedTuple):
    """A Gaussian whose x[i], given the later x, has a mean linear in them and precision pivots[i].

    SuperLU reads a matrix by columns, so `solver` is that of the precision's transpose.
    """

    pivots: Floats
    solver: SuperLU

    def solve(self, rows: Floats) -> Floats:
        """Multiply each row by the covariance."""
        return np.asarray(self.solver.solve(rows.T, "T").T)

    def weights(self) -> tuple[Integers, Floats]:
        """Give each weight of an x[j] in the mean of an x[i], after its sorted key, i·d + j."""
        lower, size = self.solver.L, len(self.pivots)
        lower.sort_indices()
        i = _row_numbers(lower)
        later = lower.indices > i
        return (i * size + lower.indices)[later], -lower.data[later]


def _row_numbers(matrix: sparse.csr_array) -> Integers:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _lu(matrix: sparse.csc_array, ordering: str) -> SuperLU:
    """Factorize. SuperLU can crash the process on a singular pattern, or after an overflow."""
    if not ((abs(matrix.diagonal()) > 1 / EXTREME).all() and (abs(matrix.data) < EXTREME).all()):
        raise np.linalg.LinAlgError("the matrix is singular or overflows")
    try:
        return splu(matrix, ordering, 0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(error) from None


def elimination_order(graph: sparse.csr_array) -> Integers:
    """Order the coordinates by minimum degree, which keeps the factor sparse."""
    degrees = np.diff(graph.indptr)
    order = np.argsort(degrees, kind="stable")
    count = np.count_nonzero(degrees <= max(MOST_FILL, np.median(degrees)))
    rest = order[:count]
    # SuperLU orders only as it factorizes. One triangle gives the same order, at far less cost.
    triangle = sparse.triu(graph[rest][:, rest], format="csc")
    order[:count] = rest[np.argsort(_lu(triangle, "MMD_AT_PLUS_A").perm_c)]
    return order


def filled_rows(graph: sparse.csr_array, order: Integers) -> Iterator[set[int]]:
    """Give, for each place in the order, the later places that its row of the factor has."""
    upper = sparse.triu(graph[order][:, order], 1, format="csr")
    starts, columns = upper.indptr.tolist(), upper.indices.tolist()
    inherited: dict[int, set[int]] = {}
    for i in range(len(order)):
        yield (later := inherited.pop(i, set()) - {i} | set(columns[starts[i] : starts[i + 1]]))
        if later:
            inherited.setdefault(min(later), set()).update(later)


def beyond_fill_limit(graph: sparse.csr_array, order: Integers) -> Booleans:
    """Mark the coordinates whose elimination would take the factor beyond MOST_FILL."""
    beyond = np.zeros(len(order), dtype=bool)
    if len(order) <= 2 * MOST_FILL:  # Even a full triangle is within the limit.
        return beyond
    room = MOST_FILL * len(order)
    for i, later in enumerate(filled_rows(graph, order)):
        if (room := room - len(later)) < 0:
            beyond[order[i:]] = True
            break
    return beyond


def factorize(precision: sparse.csr_array, added: Floats, loose: Booleans) -> Factor:
    """Factorize a matrix that is in elimination order, plus a diagonal. A pivot may be negative.

    The `loose` coordinates, which come last, get no weights: only the others depend on them. The
    matrix must store its whole diagonal.
    """
    i, values = _row_numbers(precision), precision.data.copy()
    diagonal, columns, starts = i == precision.indices, precision.indices.copy(), precision.indptr
    own = i[diagonal]
    values[diagonal] = np.where(
        loose[own], values[diagonal].clip(1.0), values[diagonal] + added[own]
    )
    if loose.any():
        kept = diagonal | ~loose[i]
        values, columns, starts = values[kept], columns[kept], np.append(0, kept.cumsum())[starts]
    solver = _lu(sparse.csc_array((values, columns, starts), precision.shape), "NATURAL")
    if (solver.perm_r != np.arange(len(added))).any():
        raise np.linalg.LinAlgError("a pivot is zero")
    return Factor(solver.U.diagonal(), solver)


def positive_factor(precision: sparse.csr_array, loose: Booleans) -> tuple[Factor, Floats]:
    """Factorize a matrix after raising its diagonal where needed. Give what was added, too."""
    diagonal = precision.diagonal()
    added = np.where(diagonal < LEAST_PIVOT, 1 - diagonal, 0.0)
    for _ in range(PASSES):
        factor = factorize(precision, added, loose)
        if factor.pivots.min() >= LEAST_PIVOT:
            return factor, added
        raised = 1 + np.minimum(2 * abs(factor.pivots), abs(diagonal))
        added = added + np.where(factor.pivots < LEAST_PIVOT, raised, 0.0)
    raise np.linalg.LinAlgError("the matrix is far from positive definite")
