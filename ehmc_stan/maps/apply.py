"""A `Transport` applied to one point, forward for positions and backward for gradients."""

import math

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps.margins import apply_margin, invert_margin
from ehmc_stan.maps.shapes import invert_shape
from ehmc_stan.maps.sparse import SPARSE_WORK_ROWS, X, apply_sparse, pull_sparse, table_size
from ehmc_stan.native.jit import Indices, Matrix, Nodes, Rows, Terms, Vector, compiled, inner

# The rows of the work matrix. The forward pass saves in them what the backward
# pass needs. Row U holds the coordinates, followed by the constant 1.
U = 0
# For each node, the factors of gates 1 and 2. Their row numbers must equal the gates'.
GATE_1, GATE_2 = 1, 2
# For each node, ∂u/∂log t and t² / (floor + t²), which is −∂log σ/∂log t.
DU_DLOG_T, T_SHARE = 3, 4
# For each shape, its derivative and the derivative of the logarithm of that.
SLOPE, DLOG_SLOPE = 5, 6
# The same for each wrap or margin, by coordinate. The remaining rows are the sparse layer's.
LAST_SLOPE, LAST_DLOG_SLOPE, SPARSE = range(7, 10)

# To save logarithms, the nodes' GATE_2 factors are multiplied, and the logarithm is taken only when
# the product leaves [1 / this, this], well before it could overflow.
_PRODUCT_RANGE = 1e100


@inner
def _sparse_layer(transport: Transport) -> tuple[Rows, Indices, Vector]:
    return transport.rows, transport.parents, transport.factor


@inner
def _turn(logit: float, cut: float) -> tuple[float, float, float]:
    """Add `cut`, modulo 1, to the share that has this logit. Give the logit of the result.

    Also give its derivative, and the derivative of the logarithm of that.
    """
    before = 1.0 / (1.0 + math.exp(-logit))
    after = before + cut - math.floor(before + cut)
    slope = before * (1.0 - before) / (after * (1.0 - after))
    return math.log(after / (1.0 - after)), slope, 1.0 - 2.0 * before - slope * (1.0 - 2.0 * after)


@inner
def _stretch(transport: Transport, vector: Vector, inverse: np.bool_) -> None:
    """Multiply by I + Uᵀ(stretch − 1)U, or by its inverse, in place.

    The rows of U are orthonormal, so each direction can be stretched in turn.
    """
    directions = transport.directions
    for r in range(len(directions)):
        along = 0.0
        for i in range(directions.shape[1]):
            along += directions[r, i] * vector[i]
        along *= (1.0 / transport.stretch[r] if inverse else transport.stretch[r]) - 1.0
        for i in range(directions.shape[1]):
            vector[i] += along * directions[r, i]


@inner
def _apply_node(nodes: Nodes, terms: Terms, n: int, work: Matrix, invert: np.bool_) -> None:
    """Replace node n's coordinate y by u = mean + σ·y, or with `invert` u by y."""
    node = nodes[n]
    log_t = 0.0
    for k in range(node["first"], node["middle"]):
        log_t += terms[k]["weight"] * work[U, terms[k]["parent"]] * work[U, terms[k]["other"]]
    t = math.exp(log_t) if node["middle"] > node["first"] else 1.0
    inverse = 1.0 / (node["floor"] + t * t)
    sum_0 = sum_1 = sum_2 = 0.0
    for k in range(node["middle"], node["last"]):
        value = terms[k]["weight"] * work[U, terms[k]["parent"]] * work[U, terms[k]["other"]]
        sum_0 += value if terms[k]["gate"] == 0 else 0.0
        sum_1 += value if terms[k]["gate"] == 1 else 0.0
        sum_2 += value if terms[k]["gate"] == 2 else 0.0
    sum_1 *= t * inverse
    sum_2 *= inverse
    mean, scale = sum_0 + sum_1 + sum_2, node["scale"] * math.sqrt(inverse)
    given = work[U, node["index"]]
    offset = given - mean if invert else given * scale
    work[U, node["index"]] = offset / scale if invert else mean + offset
    share = t * t * inverse
    work[GATE_1, n], work[GATE_2, n], work[T_SHARE, n] = t * inverse, inverse, share
    work[DU_DLOG_T, n] = sum_1 - share * (2.0 * (sum_1 + sum_2) + offset)


@inner
def _pull_node(nodes: Nodes, terms: Terms, n: int, work: Matrix, gradient: Vector) -> None:
    """Apply the chain rule through node n, and add the gradient of its log-determinant, log σ."""
    node = nodes[n]
    upstream = gradient[node["index"]]
    gradient[node["index"]] = upstream * node["scale"] * math.sqrt(work[GATE_2, n])
    for k in range(node["first"], node["last"]):
        term = terms[k]
        if k < node["middle"]:
            factor = upstream * work[DU_DLOG_T, n] - work[T_SHARE, n]
        else:
            factor = upstream * work[U + term["gate"], n] if term["gate"] else upstream
        factor *= term["weight"]
        gradient[term["parent"]] += factor * work[U, term["other"]]
        gradient[term["other"]] += factor * work[U, term["parent"]]


@inner
def _apply_shapes(transport: Transport, work: Matrix) -> float:
    """Apply the shapes in place, and give their log-determinant.

    S(y) = (p^right − 1)/right − (p^−left − 1)/left, where p > 0 solves y = p − 1/p. This is the
    two-sided sinh-arcsinh transformation of Jones and Pewsey (2009). It is the identity where both
    powers are 1.
    """
    log_determinant = 0.0
    for n in range(len(transport.shapes)):
        shape = transport.shapes[n]
        y, left, right = work[U, shape["index"]], shape["left"], shape["right"]
        root = math.sqrt(y * y + 4.0)
        log_p = math.copysign(math.log(0.5 * (root + abs(y))), y)
        upper, lower = math.exp(right * log_p), math.exp(-left * log_p)
        value = (upper - 1.0) / right - (lower - 1.0) / left
        work[U, shape["index"]] = shape["location"] + shape["scale"] * value
        work[SLOPE, n] = shape["scale"] * (upper + lower) / root
        work[DLOG_SLOPE, n] = ((right * upper - left * lower) / (upper + lower) - y / root) / root
        log_determinant += math.log(work[SLOPE, n])
    return log_determinant


@inner
def push_forward(transport: Transport, z: Vector, theta: Vector, work: Matrix) -> float:
    """Map z to θ, and give log |det ∂θ/∂z| without the part that does not depend on z."""
    dimension = len(transport.shift)
    for i in range(dimension):
        work[U, i] = z[i]
    _stretch(transport, work[U], np.False_)
    for i in range(dimension):
        work[U, i] = transport.shift[i] + transport.scale[i] * work[U, i]
    work[U, dimension] = 1.0
    log_determinant = _apply_shapes(transport, work)
    product = 1.0
    for n in range(len(transport.nodes)):
        _apply_node(transport.nodes, transport.terms, n, work, np.False_)
        product *= work[GATE_2, n]
        if n + 1 == len(transport.nodes) or not 1 / _PRODUCT_RANGE < product < _PRODUCT_RANGE:
            log_determinant += 0.5 * math.log(product)
            product = 1.0
    x, (rows, parents, factor) = work[U], _sparse_layer(transport)
    if len(rows):
        log_determinant += apply_sparse(rows, parents, factor, x, work[SPARSE:], np.False_)
        x = work[SPARSE + X]
    for i in range(dimension):
        theta[i] = transport.center[i] + transport.spread[i] * x[i]
    for n in range(len(transport.wraps)):
        i, cut = transport.wraps[n]["index"], transport.wraps[n]["cut"]
        theta[i], work[LAST_SLOPE, i], work[LAST_DLOG_SLOPE, i] = _turn(theta[i], cut)
        log_determinant += math.log(work[LAST_SLOPE, i])
    for n in range(len(transport.margins)):
        margin = transport.margins[n]
        i, found = (
            margin["index"],
            apply_margin(theta[margin["index"]], margin["width"], margin["bounds"]),
        )
        theta[i], work[LAST_SLOPE, i], work[LAST_DLOG_SLOPE, i] = found
        log_determinant += math.log(work[LAST_SLOPE, i])
    return log_determinant


@inner
def pull_back(transport: Transport, score: Vector, gradient: Vector, work: Matrix) -> None:
    """Turn the model's score at θ into the gradient of the log density of z.

    `work` must be as `push_forward` left it for this point.
    """
    dimension = len(transport.shift)
    for i in range(dimension):
        gradient[i] = transport.spread[i] * score[i]
    wraps, margins = transport.wraps, transport.margins
    for n in range(len(wraps) + len(margins)):
        i = wraps[n]["index"] if n < len(wraps) else margins[n - len(wraps)]["index"]
        gradient[i] *= work[LAST_SLOPE, i]
        gradient[i] += transport.spread[i] * work[LAST_DLOG_SLOPE, i]
    gradient[dimension] = 0.0
    if len(transport.rows):
        pull_sparse(transport.rows, transport.parents, transport.factor, work[SPARSE:], gradient)
    for n in range(len(transport.nodes) - 1, -1, -1):
        _pull_node(transport.nodes, transport.terms, n, work, gradient)
    for n in range(len(transport.shapes)):
        i = transport.shapes[n]["index"]
        gradient[i] = gradient[i] * work[SLOPE, n] + work[DLOG_SLOPE, n]
    for i in range(dimension):
        gradient[i] *= transport.scale[i]
    _stretch(transport, gradient, np.False_)


@inner
def invert(transport: Transport, theta: Vector, z: Vector, work: Matrix) -> float:
    """Map θ to z, and give the log-determinant that `push_forward` would give there."""
    dimension, log_determinant = len(transport.shift), 0.0
    rows, parents, factor = _sparse_layer(transport)
    x = work[SPARSE + X if len(rows) else U]
    for i in range(dimension):
        x[i] = (theta[i] - transport.center[i]) / transport.spread[i]
    for n in range(len(transport.wraps)):
        i = transport.wraps[n]["index"]
        logit, slope, _ = _turn(theta[i], -transport.wraps[n]["cut"])
        x[i] = (logit - transport.center[i]) / transport.spread[i]
        log_determinant -= math.log(slope)
    for n in range(len(transport.margins)):
        margin = transport.margins[n]
        i, width, bounds = margin["index"], margin["width"], margin["bounds"]
        place = invert_margin(theta[i], width, bounds)
        x[i] = (place - transport.center[i]) / transport.spread[i]
        log_determinant += math.log(apply_margin(place, width, bounds)[1])
    if len(rows):
        log_determinant += apply_sparse(rows, parents, factor, work[U], work[SPARSE:], np.True_)
    work[U, dimension] = 1.0
    for n in range(len(transport.nodes) - 1, -1, -1):
        _apply_node(transport.nodes, transport.terms, n, work, np.True_)
        log_determinant += 0.5 * math.log(work[GATE_2, n])
    for n in range(len(transport.shapes)):
        shape = transport.shapes[n]
        i = shape["index"]
        value = (work[U, i] - shape["location"]) / shape["scale"]
        log_p, upper, lower = invert_shape(value, shape["left"], shape["right"])
        work[U, i] = 2.0 * math.sinh(log_p)
        slope = (upper + lower) / (2.0 * math.cosh(log_p))
        log_determinant += math.log(shape["scale"] * slope)
    for i in range(dimension):
        z[i] = (work[U, i] - transport.shift[i]) / transport.scale[i]
    _stretch(transport, z, np.True_)
    return log_determinant


@compiled
def undo_layers(transport: Transport, values: Matrix, scores: Matrix, work: Matrix) -> None:
    """Invert the sparse layer and the nodes on each row of `values` in place, and its score too.

    Rows have a spare last element, for the constant 1.
    """
    dimension, nodes, terms = values.shape[1] - 1, transport.nodes, transport.terms
    rows, parents, factor = _sparse_layer(transport)
    x = work[SPARSE + X if len(rows) else U]
    for row in range(len(values)):
        for i in range(dimension):
            x[i] = values[row, i]
        if len(rows):
            apply_sparse(rows, parents, factor, work[U], work[SPARSE:], np.True_)
            pull_sparse(rows, parents, factor, work[SPARSE:], scores[row])
        work[U, dimension] = 1.0
        for n in range(len(nodes) - 1, -1, -1):
            _apply_node(nodes, terms, n, work, np.True_)
            _pull_node(nodes, terms, n, work, scores[row])
        for i in range(dimension):
            values[row, i] = work[U, i]


def new_work(*transports: Transport) -> Floats:
    """Make the work matrix that compiled code needs to apply any of some maps."""
    width = max(max(len(each.shift) + 2, table_size(each)) for each in transports)
    return np.zeros((SPARSE + SPARSE_WORK_ROWS, width))
