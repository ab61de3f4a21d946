"""The sparse layer of a `Transport` applied to one point. `core.transport.ROW` defines it.

Indices are cast to `uintp` in the tightest loops, which spares Numba's test for a negative one.
"""

import math

import numpy as np
from numpy import uintp

from ehmc_stan.core.transport import Transport
from ehmc_stan.native.jit import Indices, Matrix, Rows, Vector, inner

# The rows of the layer's work matrix: its result x, the table of coefficients at the point, and
# each row's s and s·(u + lead).
X, TABLE, SCALE, INNOVATION = range(4)
SPARSE_WORK_ROWS = 4


def table_size(transport: Transport) -> int:
    """Count the layer's coefficients at one point."""
    return 2 * len(transport.rows) + len(transport.parents)


def hyperparameter_count(transport: Transport) -> int:
    """Count the coordinates that the layer's coefficients vary with."""
    return len(transport.factor) // table_size(transport) - 1 if len(transport.rows) else 0


@inner
def _add_multiple(table: Vector, slopes: Vector, value: float) -> None:
    for e in range(len(table)):
        table[e] += value * slopes[e]


@inner
def _dot(first: Vector, second: Vector) -> float:
    total = 0.0
    for e in range(len(first)):
        total += first[e] * second[e]
    return total


@inner
def apply_sparse(
    rows: Rows, parents: Indices, factor: Vector, u: Vector, work: Matrix, invert: np.bool_
) -> float:
    """Compute work[X] from u, or with `invert` u from work[X]. Give log |det ∂x/∂u|."""
    count, x, table = len(rows), work[X], work[TABLE]
    size = 2 * count + len(parents)
    for e in range(size):
        table[e] = factor[e]
    for k in range(1, len(factor) // size):
        slopes, value = factor[k * size :], (x if invert else u)[rows[k - 1]["index"]]
        damped = value / math.sqrt(1.0 + (rows[k - 1]["damping"] * value) ** 2)
        _add_multiple(table[: 2 * count], slopes, value)
        _add_multiple(table[2 * count : size], slopes[2 * count :], damped)
    log_determinant, weights, e = 0.0, table[2 * count :], 0
    for r in range(count):
        log_determinant += table[r]
        work[SCALE, r] = math.exp(table[r])
    for r in range(count):
        i, last, mean = uintp(rows[r]["index"]), rows[r]["last"], table[uintp(count + r)]
        while e < last:
            mean += weights[uintp(e)] * x[uintp(parents[uintp(e)])]
            e += 1
        if invert:
            work[INNOVATION, r] = x[i] - mean
            u[i] = work[INNOVATION, r] / work[SCALE, r] - rows[r]["lead"]
        else:
            work[INNOVATION, r] = work[SCALE, r] * (u[i] + rows[r]["lead"])
            x[i] = mean + work[INNOVATION, r]
    return log_determinant


@inner
def pull_sparse(
    rows: Rows, parents: Indices, factor: Vector, work: Matrix, gradient: Vector
) -> None:
    """Turn a gradient in x into that in u, and add the gradient of the log-determinant.

    `work` must be as `apply_sparse` left it. Each coefficient in its table is replaced by the
    derivative with respect to that coefficient, from which the hyperparameters get their share.
    """
    count, x, table = len(rows), work[X], work[TABLE]
    size, weights, e = 2 * count + len(parents), table[2 * count :], len(parents)
    for r in range(count - 1, -1, -1):
        i, first = uintp(rows[uintp(r)]["index"]), rows[uintp(r - 1)]["last"] if r else 0
        upstream = gradient[i]
        while e > first:
            e -= 1
            parent = uintp(parents[uintp(e)])
            gradient[parent] += upstream * weights[uintp(e)]
            weights[uintp(e)] = upstream * x[parent]
        table[uintp(r)] = upstream * work[INNOVATION, uintp(r)] + 1.0
        table[uintp(count + r)], gradient[i] = upstream, upstream * work[SCALE, uintp(r)]
    for k in range(1, len(factor) // size):
        slopes, i = factor[k * size :], uintp(rows[k - 1]["index"])
        root = math.sqrt(1.0 + (rows[k - 1]["damping"] * x[i]) ** 2)
        gradient[i] += _dot(table[: 2 * count], slopes)
        gradient[i] += _dot(table[2 * count : size], slopes[2 * count :]) / (root * root * root)
