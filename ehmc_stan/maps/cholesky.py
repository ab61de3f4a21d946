"""Sparse Cholesky factors, read as conditional Gaussians. SuperLU orders and factorizes."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ehmc_stan.core.arrays import Booleans, Floats, Integers

# A factor has at most this many non-zeros a row, on average.
MOST_FILL = 128
# The matrices are in units of a sample's standard deviations, so a true pivot is at least 1. One
# below this is raised, in up to this many passes (compare Gill and Murray, 1974).
LEAST_PIVOT, PASSES = 0.02, 8
# A coordinate with more neighbours than this times √d is ordered last, as in AMD.
DENSE_DEGREE = 3
# An element beyond this, or a diagonal one below its inverse, is from a probe far from any mass.
EXTREME = 1e15


class Factor(NamedTuple):
    """A Gaussian whose x[i], given the later x, has the mean weights[i] @ x and that precision."""

    weights: sparse.csr_array
    pivots: Floats
    solver: SuperLU


def _lu(matrix: sparse.sparray, ordering: str) -> SuperLU:
    """Factorize. SuperLU can crash the process on a singular pattern, or after an overflow."""
    if not ((abs(matrix.diagonal()) > 1 / EXTREME).all() and (abs(matrix.data) < EXTREME).all()):
        raise np.linalg.LinAlgError("the matrix is singular or overflows")
    try:
        return splu(sparse.csc_array(matrix), ordering, 0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(error) from None


def elimination_order(graph: sparse.csr_array) -> Integers:
    """Order the coordinates by minimum degree, which keeps the factor sparse."""
    degrees = np.diff(graph.indptr)
    order = np.argsort(degrees, kind="stable")
    count = np.count_nonzero(degrees <= max(DENSE_DEGREE * len(order) ** 0.5, np.median(degrees)))
    rest = order[:count]
    # SuperLU orders only as it factorizes. One triangle gives the same order, at far less cost.
    triangle = sparse.triu(graph[rest][:, rest])
    order[:count] = rest[np.argsort(_lu(triangle, "MMD_AT_PLUS_A").perm_c)]
    return order


def beyond_fill_limit(graph: sparse.csr_array, order: Integers) -> Booleans:
    """Mark the coordinates whose elimination would take the factor beyond MOST_FILL."""
    upper = sparse.triu(graph[order][:, order], 1, format="csr")
    starts, columns, room = upper.indptr.tolist(), upper.indices.tolist(), MOST_FILL * len(order)
    inherited: dict[int, set[int]] = {}
    beyond = np.zeros(len(order), dtype=bool)
    for i in range(len(order)):
        later = inherited.pop(i, set()) - {i} | set(columns[starts[i] : starts[i + 1]])
        if (room := room - len(later)) < 0:
            beyond[order[i:]] = True
            break
        if later:
            inherited.setdefault(min(later), set()).update(later)
    return beyond


def factorize(precision: sparse.csr_array, added: Floats, loose: Booleans) -> Factor:
    """Factorize a matrix that is in elimination order, plus a diagonal. A pivot may be negative.

    The `loose` coordinates, which come last, get no weights: only the others depend on them.
    """
    if loose.any():
        added = np.where(loose, np.maximum(precision.diagonal(), 1.0), added)
        precision = sparse.diags_array(1.0 - loose) @ precision
        precision.eliminate_zeros()
    solver = _lu(precision + sparse.diags_array(added), "NATURAL")
    if (solver.perm_r != np.arange(len(added))).any():
        raise np.linalg.LinAlgError("a pivot is zero")
    upper = sparse.csr_array(solver.U)
    weights = sparse.diags_array(-1 / upper.diagonal()) @ sparse.triu(upper, 1, format="csr")
    return Factor(sparse.csr_array(weights), upper.diagonal(), solver)


def positive_factor(precision: sparse.csr_array, loose: Booleans) -> tuple[Factor, Floats]:
    """Factorize a matrix after raising its diagonal where needed. Give what was added, too."""
    added = np.where(precision.diagonal() < LEAST_PIVOT, 1 - precision.diagonal(), 0.0)
    for _ in range(PASSES):
        factor = factorize(precision, added, loose)
        if factor.pivots.min() >= LEAST_PIVOT:
            return factor, added
        raised = 1 + np.minimum(2 * abs(factor.pivots), abs(precision.diagonal()))
        added = added + np.where(factor.pivots < LEAST_PIVOT, raised, 0.0)
    raise np.linalg.LinAlgError("the matrix is far from positive definite")
