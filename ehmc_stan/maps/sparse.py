"""The sparse layer of a `Transport` applied to one point. `core.transport.ROW` defines it.

Indices are cast to `uintp` in the tightest loops, which spares Numba's test for a negative one.
"""

import math

import numpy as np
from numpy import uintp

from ehmc_stan.core.transport import Transport
from ehmc_stan.native.jit import Indices, Matrix, Rows, Vector, inner
from ehmc_stan.native.vectors import add_multiple, assign, dot

# The rows of the layer's work matrix: its result x, the table of coefficients at the point, and
# each row's s, log s and s·(u + lead). An s is computed again only if its logarithm has changed.
X, TABLE, SCALE, LOG_SCALE, INNOVATION, SPARSE_WORK_ROWS = range(6)


def table_size(transport: Transport) -> int:
    """Count the layer's coefficients at one point."""
    return 2 * len(transport.rows) + len(transport.parents)


def hyperparameter_count(transport: Transport) -> int:
    """Count the coordinates that the layer's coefficients vary with."""
    return len(transport.factor) // table_size(transport) - 1 if len(transport.rows) else 0


@inner
def _table_at(rows: Rows, factor: Vector, size: int, values: Vector, table: Vector) -> Vector:
    """Give the coefficients at a point, in `table` unless they are fixed."""
    if len(factor) == size:
        return factor
    count = len(rows)
    assign(table[:size], factor)
    for k in range(1, len(factor) // size):
        slopes, value = factor[k * size :], values[rows[k - 1]["index"]]
        damped = value / math.sqrt(1.0 + (rows[k - 1]["damping"] * value) ** 2)
        add_multiple(table[: 2 * count], slopes, value)
        add_multiple(table[2 * count : size], slopes[2 * count :], damped)
    return table


@inner
def apply_sparse(
    rows: Rows, parents: Indices, factor: Vector, u: Vector, work: Matrix, invert: np.bool_
) -> float:
    """Compute work[X] from u, or with `invert` u from work[X]. Give log |det ∂x/∂u|."""
    count, x = len(rows), work[X]
    table = _table_at(rows, factor, 2 * count + len(parents), x if invert else u, work[TABLE])
    log_determinant, weights, first = 0.0, table[2 * count :], uintp(0)
    for r in range(count):
        log_determinant += table[r]
        if table[r] != work[LOG_SCALE, r] or not work[SCALE, r]:
            work[LOG_SCALE, r], work[SCALE, r] = table[r], math.exp(table[r])
    for r in range(count):
        i, last, mean = uintp(rows[r]["index"]), uintp(rows[r]["last"]), table[uintp(count + r)]
        other = 0.0  # two sums, since each addition must wait for the one before it
        while first + uintp(1) < last:
            mean += weights[first] * x[uintp(parents[first])]
            other += weights[first + uintp(1)] * x[uintp(parents[first + uintp(1)])]
            first += uintp(2)
        if first < last:
            mean += weights[first] * x[uintp(parents[first])]
        mean, first = mean + other, last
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

    `work` must be as `apply_sparse` left it. Coefficients that vary are replaced in its table by
    the derivatives with respect to them, from which the hyperparameters get their share.
    """
    count, x, table = len(rows), work[X], work[TABLE]
    size, e = 2 * count + len(parents), len(parents)
    is_fixed = len(factor) == size
    weights = (factor if is_fixed else table)[2 * count :]
    for r in range(count - 1, -1, -1):
        i, first = uintp(rows[uintp(r)]["index"]), rows[uintp(r - 1)]["last"] if r else 0
        upstream = gradient[i]
        while is_fixed and e > first:
            e -= 1
            gradient[uintp(parents[uintp(e)])] += upstream * weights[uintp(e)]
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
        gradient[i] += dot(table[: 2 * count], slopes)
        gradient[i] += dot(table[2 * count : size], slopes[2 * count :]) / (root * root * root)
