"""The Laplace approximation of the latent block given the hyperparameters, as a transport map.

The Hessian is measured by differences of the gradient, and Newton's method finds the mode. Nothing
random enters, so the map is a function of the hyperparameters alone. Any such function leaves the
kernels exact: a poor one costs only speed (compare Osmundsen, Kleppe and Liesenfeld, 2021).
"""

import math
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.conditional import Blocks, Conditional
from ehmc_stan.core.transport import ROW, Transport
from ehmc_stan.kernels.phase_space import (
    DENSITY,
    NUMBERS,
    THETA,
    G,
    Target,
    V,
    Z,
    copy_point,
    evaluate_point,
    express,
    new_points,
)
from ehmc_stan.maps.apply import invert, pull_back, push_forward
from ehmc_stan.maps.elimination import LINK_ROWS, eliminate
from ehmc_stan.maps.frame import standardize_values
from ehmc_stan.maps.interpolation import interpolate
from ehmc_stan.maps.linear import identity
from ehmc_stan.native.jit import ONE, Cube, IndexMatrix, Matrix, Vector, inner
from ehmc_stan.native.vectors import add_multiple, assign, dot

# The spread of a hyperparameter under the map. It holds that still, and can yet be divided by.
FROZEN = 1e-100
# The Hessian's differences are over this share of each coordinate's scale. Rounding spoils a
# shorter one in a funnel's neck, and curvature a longer one where effects are confounded.
NUDGE = 1e-5
# These multiples of the scales' own precisions are added to it in turn, until it is positive.
DAMPINGS = (0.0, 1e-3, 0.1, 1.0, 10.0, 100.0, 1e4, 1e6)
# The Hessian is checked by a difference over this distance in the standard space.
CHECK_STEP = 0.01
# The squared error, in the standard space, that the mode and the Hessian may each have. A guess
# saves so much that it may have the second.
TOLERANCE, GUESS_TOLERANCE = 0.25, 1.0
# Newton's method measures the Hessian at most this often, and shortens a step at most this often.
MOST_TRIES = 8
# A step that fails is cut to this share. One that leaves more than this share of the squared
# gradient asks for a new Hessian.
SHRINKAGE = 0.25
# The rows of `Laplace.values`: the hyperparameters, the same standardized, and their log weight.
VALUES, STANDARD, WEIGHT, VALUE_ROWS = range(4)
# The ways to get a map's table, from the cheapest. All but the last are guesses.
INTERPOLATED, EXPANDED, MEASURED = range(3)


class Laplace(NamedTuple):
    """A conditional layer with what one task needs in order to make its maps."""

    layer: Conditional
    current: Transport  # at the chain's hyperparameters
    proposed: Transport
    plain: Transport  # the margins alone
    differences: Matrix  # of the score: a row for each colour, and a last one for `signs`
    signs: Vector
    points: Cube
    sums: Vector
    links: IndexMatrix
    kernels: Vector
    values: Matrix


def _blank_map(blocks: Blocks) -> Transport:
    dimension, terms = len(blocks.order), len(blocks.background)
    rows = np.zeros(dimension, ROW)
    rows["index"], rows["last"] = blocks.order, blocks.bounds[1:]
    return identity(dimension)._replace(
        directions=np.zeros((terms, dimension)),
        stretch=np.ones(terms),
        center=np.full(dimension, np.nan),
        spread=np.where(blocks.colours < 0, FROZEN, 1.0),
        rows=rows,
        parents=blocks.order[blocks.parents],
        factor=np.zeros(2 * dimension + len(blocks.parents)),
        margins=blocks.margins,
    )


def probe_signs(blocks: Blocks) -> Floats:
    """Give each latent coordinate a sign, in no pattern. Each hyperparameter gets 0."""
    return np.copysign(
        blocks.colours >= 0, np.sin(np.arange(len(blocks.colours)) ** 2.0), dtype=float
    )


def new_laplace(layer: Conditional) -> Laplace:
    blocks, dimension = layer.blocks, len(layer.blocks.order)
    functions = layer.mode, layer.factor, layer.surrogate.log_weight
    return Laplace(
        layer,
        _blank_map(blocks),
        _blank_map(blocks),
        identity(dimension)._replace(margins=blocks.margins),
        np.zeros((blocks.colours.max(initial=-1) + 2, dimension)),
        probe_signs(blocks),
        new_points(np.zeros((2, dimension))),
        np.zeros(dimension),
        np.zeros((LINK_ROWS, dimension), np.int64),
        np.zeros(max(each.anchors.shape[1] for each in functions)),
        np.zeros((VALUE_ROWS, len(blocks.hyperparameters))),
    )


@inner
def _measure_difference(plain: Target, laplace: Laplace, point: Matrix, row: int) -> bool:
    """Nudge a colour, and keep the fall of the score. Tell whether the model worked."""
    blocks, dimension, spare = laplace.layer.blocks, len(laplace.sums), laplace.points[1]
    step, out, is_colour = spare[V], laplace.differences[row], row + 1 < len(laplace.differences)
    for i in range(dimension):
        sign = 1.0 * (blocks.colours[i] == row) if is_colour else laplace.signs[i]
        step[i] = NUDGE * blocks.scale[i] * sign
        spare[Z, i] = point[Z, i] + step[i]
    evaluate_point(plain, spare)
    for i in range(dimension):
        out[i] = point[G, i] - spare[G, i]
    for term in blocks.background:
        add_multiple(out, term, -dot(term, step))
    return bool(spare[NUMBERS, DENSITY] > -math.inf)


@inner
def read_hessian(laplace: Laplace, table: Vector) -> None:
    """Put the Hessian's diagonal and its elements in the places of a map's scales and weights."""
    blocks, dimension, parents = laplace.layer.blocks, len(laplace.sums), laplace.current.parents
    diagonal, elements = table[:dimension], table[2 * dimension :]
    for row in range(dimension):
        i = blocks.order[row]
        diagonal[row] = 1.0
        if blocks.colours[i] >= 0:
            diagonal[row] = laplace.differences[blocks.colours[i], i] / (NUDGE * blocks.scale[i])
        for e in range(blocks.bounds[row], blocks.bounds[row + 1]):
            elements[e], moved = 0.0, blocks.nudged[e]
            if moved >= 0:
                read = i + parents[e] - moved
                elements[e] = laplace.differences[blocks.colours[moved], read]
                elements[e] /= NUDGE * blocks.scale[moved]


@inner
def _factorize(laplace: Laplace, table: Vector) -> bool:
    """Turn a Hessian into a map's table, and tell whether it was positive definite."""
    blocks, dimension = laplace.layer.blocks, len(laplace.sums)
    diagonal, elements = table[:dimension], table[2 * dimension :]
    for row in range(len(blocks.hyperparameters)):
        diagonal[row] = 1.0
    if not eliminate(
        blocks.bounds, blocks.parents, diagonal, elements, laplace.sums, laplace.links
    ):
        return False
    for row in range(dimension):
        diagonal[row] = -0.5 * math.log(diagonal[row])
    return True


@inner
def _add_background(target: Target, background: Matrix, spare: Matrix) -> None:
    """Narrow the map along each dense term. That is exact where the terms are independent.

    A term's direction is its own pulled back, less what the Jacobian of the margins adds to that.
    """
    transport, dimension, along = target.transport, background.shape[1], spare[G, :-2]
    for n in range(len(background)):
        transport.stretch[n] = 1.0
        for i in range(dimension):
            transport.directions[n, i], spare[Z, i] = 0.0, 0.0
    for n in range(len(background)):
        push_forward(transport, spare[Z], spare[THETA], target.work)
        pull_back(transport, spare[Z], spare[V], target.work)
        push_forward(transport, spare[Z], spare[THETA], target.work)
        pull_back(transport, background[n], spare[G], target.work)
        add_multiple(along, spare[V], -1.0)
        for earlier in transport.directions[:n]:
            add_multiple(along, earlier, -dot(earlier, along))
        squares = dot(along, along)
        if 0.0 < squares < math.inf:
            transport.stretch[n] = 1.0 / math.sqrt(1.0 + squares)
            for i in range(dimension):
                transport.directions[n, i] = along[i] / math.sqrt(squares)


@inner
def _centre(target: Target, laplace: Laplace, point: Matrix) -> None:
    """Complete a map whose table is set, around a point that goes from the plain map to it."""
    assign(target.transport.center, point[Z])
    _add_background(target, laplace.layer.blocks.background, laplace.points[1])
    express(target, point)


@inner
def _expand(plain: Target, laplace: Laplace, point: Matrix, table: Vector) -> bool:
    """Make a map's table from the layer's expansion of the Hessian. Tell whether that worked."""
    (matrices, readers), last = laplace.layer.expansion, len(laplace.differences) - 1
    if not (len(matrices) and _measure_difference(plain, laplace, point, last)):
        return False
    for e in range(len(table)):
        table[e] = 0.0
    for r in range(len(matrices)):
        add_multiple(table, matrices[r], dot(readers[r], laplace.differences[last]))
    return _factorize(laplace, table)


@inner
def _measure(plain: Target, laplace: Laplace, point: Matrix, table: Vector) -> bool:
    """Make a map's table from the whole Hessian, and tell whether that worked.

    Away from the mode that may be indefinite. It is then damped, as by Levenberg (1944).
    """
    blocks = laplace.layer.blocks
    for colour in range(len(laplace.differences) - 1):
        if not _measure_difference(plain, laplace, point, colour):
            return False
    for damping in DAMPINGS:
        read_hessian(laplace, table)
        for row, i in enumerate(blocks.order):
            table[row] += damping / blocks.scale[i] ** 2
        if _factorize(laplace, table):
            return True
    return False


@inner
def _set_table(plain: Target, laplace: Laplace, point: Matrix, table: Vector, way: int) -> int:
    """Fill a table at a point, in this way or the first later one that works. Give that way.

    If none works, the table gets the layer's plain scales, and the result is −1.
    """
    blocks, factor = laplace.layer.blocks, laplace.layer.factor
    if point[NUMBERS, DENSITY] > -math.inf:
        if way <= INTERPOLATED and len(factor.mean):
            interpolate(factor, laplace.values[STANDARD], laplace.kernels, table)
            return INTERPOLATED
        if way <= EXPANDED and _expand(plain, laplace, point, table):
            return EXPANDED
        if _measure(plain, laplace, point, table):
            return MEASURED
    for e in range(len(table)):
        table[e] = math.log(blocks.scale[blocks.order[e]]) if e < len(blocks.order) else 0.0
    return -1


@inner
def _climb(target: Target, point: Matrix, trial: Matrix) -> float:
    """Take Newton steps for as long as they converge fast. Give the squared gradient that is left.

    In the standard space a Newton step is the gradient itself.
    """
    dimension = point.shape[1] - 2
    left, before = dot(point[G, :dimension], point[G]), math.inf
    while TOLERANCE < left < SHRINKAGE * before:
        step, before = 1.0, left
        for _ in range(MOST_TRIES):
            for i in range(dimension):
                trial[Z, i] = point[Z, i] + step * point[G, i]
            evaluate_point(target, trial)
            if trial[NUMBERS, DENSITY] > point[NUMBERS, DENSITY]:
                copy_point(trial, point)
                left = dot(point[G, :dimension], point[G])
                break
            step *= SHRINKAGE
    return left


@inner
def _hessian_error(target: Target, signs: Vector, point: Matrix, trial: Matrix) -> float:
    """Estimate the squared distance of the Hessian in the standard space from the identity."""
    error = 0.0
    for i in range(len(signs)):
        trial[Z, i] = point[Z, i] + CHECK_STEP * signs[i]
    evaluate_point(target, trial)
    for i in range(len(signs)):
        error += (trial[G, i] - point[G, i] + trial[Z, i] - point[Z, i]) ** 2
    return error / CHECK_STEP**2 if trial[NUMBERS, DENSITY] > -math.inf else math.inf


@inner
def fit_laplace(
    target: Target, laplace: Laplace, values: Vector, allowed: float
) -> tuple[float, int]:
    """Make the target's map that of these hyperparameters. Give its squared error, and its way.

    An interpolated table may have the `allowed` error.
    """
    layer, point, trial = laplace.layer, laplace.points[0], laplace.points[1]
    plain, standard = Target(target.control, laplace.plain, target.work), laplace.values[STANDARD]
    dimension, error, way = len(laplace.sums), math.inf, ONE - 2
    standardize_values(layer.frame, values, standard)
    interpolate(layer.mode, standard, laplace.kernels, point[Z])
    for n in range(len(values)):
        point[Z, layer.blocks.hyperparameters[n]] = values[n]
    evaluate_point(plain, point)
    for attempt in range(MOST_TRIES):
        if attempt:
            express(plain, point)
        way = _set_table(plain, laplace, point, target.transport.factor, way + 1)
        _centre(target, laplace, point)
        if way < 0:
            return math.inf, MEASURED
        left = _climb(target, point, trial)
        is_there = left <= TOLERANCE
        error = _hessian_error(target, laplace.signs, point, trial) if is_there else left + 1.0
        # Beside a Hessian, a new one is no better.
        is_beside = way == MEASURED and dot(point[Z, :dimension], point[Z]) <= TOLERANCE
        if is_beside or error <= (allowed, GUESS_TOLERANCE, TOLERANCE)[way]:
            break
    for i in range(dimension):
        point[Z, i] += point[G, i] if left <= TOLERANCE else 0.0
    push_forward(target.transport, point[Z], point[THETA], target.work)
    invert(laplace.plain, point[THETA], target.transport.center, target.work)
    for n in range(len(values)):
        target.transport.center[layer.blocks.hyperparameters[n]] = values[n]
    return error, way


@inner
def log_stretch(transport: Transport) -> float:
    """Give the part of such a map's log-determinant that a point's density leaves out."""
    total = 0.0
    for stretch in transport.stretch:
        total += math.log(stretch)
    return total


@inner
def copy_map(source: Transport, destination: Transport) -> None:
    assign(destination.center, source.center)
    assign(destination.factor, source.factor)
    assign(destination.stretch, source.stretch)
    for n in range(len(source.stretch)):
        assign(destination.directions[n], source.directions[n])
