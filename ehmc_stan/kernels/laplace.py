"""The Laplace approximation of the latent block given the hyperparameters, as a transport map.

The Hessian is measured by differences of the gradient, and Newton's method finds the mode. Nothing
random enters, so the map is a function of the hyperparameters alone. Any such function leaves the
kernels exact: a poor one costs only speed (compare Osmundsen, Kleppe and Liesenfeld, 2021).
"""

import math
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.conditional import Blocks, Conditional
from ehmc_stan.core.transport import ROW, Transport
from ehmc_stan.kernels.phase_space import (
    DENSITY,
    LP,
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
from ehmc_stan.native.jit import Cube, IndexMatrix, Matrix, Vector, inner

# The spread of a hyperparameter under the map. It holds that still, and can yet be divided by.
FROZEN = 1e-100
# The Hessian's differences are over this share of each coordinate's scale. Rounding spoils a
# shorter one in a funnel's neck, and curvature a longer one where effects are confounded.
NUDGE = 1e-5
# These multiples of the scales' own precisions are added to it in turn, until it is positive.
DAMPINGS = (0.0, 1e-3, 0.1, 1.0, 10.0, 100.0, 1e4, 1e6)
# The Hessian is checked by a difference over this distance in the standard space.
CHECK_STEP = 0.01
# The squared error, in the standard space, that the mode and the Hessian may each have.
TOLERANCE = 0.25
# Newton's method measures the Hessian at most this often, and shortens a step at most this often.
MOST_TRIES = 8
# A step that fails is cut to this share. One that leaves more than this share of the squared
# gradient asks for a new Hessian.
SHRINKAGE = 0.25
# The rows of `Laplace.values`: hyperparameters as they are, and two rows of standardized ones.
VALUES, STANDARD, CANDIDATE, VALUE_ROWS = range(4)


class Laplace(NamedTuple):
    """A conditional layer with what one task needs in order to make its maps."""

    layer: Conditional
    current: Transport  # at the chain's hyperparameters
    proposed: Transport
    plain: Transport  # the margins alone
    differences: Matrix  # of the score, a row for each colour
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


def new_laplace(layer: Conditional) -> Laplace:
    blocks, dimension = layer.blocks, len(layer.blocks.order)
    anchors = max(
        len(f.coefficients) for f in (layer.mode, layer.factor, layer.surrogate.log_weight)
    )
    return Laplace(
        layer,
        _blank_map(blocks),
        _blank_map(blocks),
        identity(dimension)._replace(margins=blocks.margins),
        np.zeros((blocks.colours.max(initial=-1) + 1, dimension)),
        new_points(np.zeros((2, dimension))),
        np.zeros(dimension),
        np.zeros((LINK_ROWS, dimension), np.int64),
        np.zeros(anchors),
        np.zeros((VALUE_ROWS, len(blocks.hyperparameters))),
    )


@inner
def _dot(first: Vector, second: Vector, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total


@inner
def _measure_differences(plain: Target, laplace: Laplace, point: Matrix, spare: Matrix) -> bool:
    """Nudge each colour in turn, and keep the fall of the score. Tell whether the model worked."""
    blocks, dimension = laplace.layer.blocks, len(laplace.sums)
    for colour in range(len(laplace.differences)):
        step, out = spare[V], laplace.differences[colour]
        for i in range(dimension):
            step[i] = NUDGE * blocks.scale[i] if blocks.colours[i] == colour else 0.0
            spare[Z, i] = point[Z, i] + step[i]
        evaluate_point(plain, spare)
        if spare[NUMBERS, DENSITY] == -math.inf:
            return False
        for i in range(dimension):
            out[i] = point[G, i] - spare[G, i]
        for term in blocks.background:
            along = _dot(term, step, dimension)
            for i in range(dimension):
                out[i] -= along * term[i]
    return True


@inner
def _read_hessian(laplace: Laplace, transport: Transport, damping: float) -> None:
    """Put the Hessian's diagonal and its elements in the places of the map's scales and weights."""
    blocks, dimension = laplace.layer.blocks, len(laplace.sums)
    diagonal, elements = transport.factor[:dimension], transport.factor[2 * dimension :]
    for row in range(dimension):
        i = blocks.order[row]
        diagonal[row] = 1.0
        if blocks.colours[i] >= 0:
            diagonal[row] = laplace.differences[blocks.colours[i], i] / (NUDGE * blocks.scale[i])
            diagonal[row] += damping / blocks.scale[i] ** 2
        for e in range(blocks.bounds[row], blocks.bounds[row + 1]):
            elements[e], moved = 0.0, blocks.nudged[e]
            if moved >= 0:
                read = i + transport.parents[e] - moved
                elements[e] = laplace.differences[blocks.colours[moved], read]
                elements[e] /= NUDGE * blocks.scale[moved]


@inner
def _factorize(laplace: Laplace, transport: Transport) -> bool:
    """Make the map's table from the differences, and tell whether that worked.

    Away from the mode the Hessian may be indefinite. It is then damped, as by Levenberg (1944).
    """
    blocks, dimension = laplace.layer.blocks, len(laplace.sums)
    diagonal, elements = transport.factor[:dimension], transport.factor[2 * dimension :]
    for damping in DAMPINGS:
        _read_hessian(laplace, transport, damping)
        if eliminate(
            blocks.bounds, blocks.parents, diagonal, elements, laplace.sums, laplace.links
        ):
            for row in range(dimension):
                diagonal[row] = -0.5 * math.log(diagonal[row])
            return True
    return False


@inner
def _add_background(target: Target, background: Matrix, spare: Matrix) -> None:
    """Narrow the map along each dense term. That is exact where the terms are independent.

    A term's direction is its own pulled back, less what the Jacobian of the margins adds to that.
    """
    transport, dimension, along = target.transport, background.shape[1], spare[G]
    for n in range(len(background)):
        transport.stretch[n] = 1.0
        for i in range(dimension):
            transport.directions[n, i], spare[Z, i] = 0.0, 0.0
    for n in range(len(background)):
        push_forward(transport, spare[Z], spare[THETA], target.work)
        pull_back(transport, spare[Z], spare[V], target.work)
        push_forward(transport, spare[Z], spare[THETA], target.work)
        pull_back(transport, background[n], along, target.work)
        for i in range(dimension):
            along[i] -= spare[V, i]
        for earlier in transport.directions[:n]:
            shared = _dot(earlier, along, dimension)
            for i in range(dimension):
                along[i] -= shared * earlier[i]
        squares = _dot(along, along, dimension)
        if 0.0 < squares < math.inf:
            transport.stretch[n] = 1.0 / math.sqrt(1.0 + squares)
            for i in range(dimension):
                transport.directions[n, i] = along[i] / math.sqrt(squares)


@inner
def _centre(target: Target, laplace: Laplace, point: Matrix) -> None:
    """Complete a map whose table is set, around a point that goes from the plain map to it."""
    for i in range(len(laplace.sums)):
        target.transport.center[i] = point[Z, i]
    _add_background(target, laplace.layer.blocks.background, laplace.points[1])
    express(target, point)


@inner
def _measure(plain: Target, laplace: Laplace, point: Matrix, transport: Transport) -> bool:
    """Make a map's table from the Hessian at a point, and tell whether that worked.

    If not, the map gets the layer's plain scales instead.
    """
    blocks, spare = laplace.layer.blocks, laplace.points[1]
    works = point[NUMBERS, DENSITY] > -math.inf
    if (
        works
        and _measure_differences(plain, laplace, point, spare)
        and _factorize(laplace, transport)
    ):
        return True
    for e in range(len(transport.factor)):
        is_scale = e < len(blocks.order)
        transport.factor[e] = math.log(blocks.scale[blocks.order[e]]) if is_scale else 0.0
    return False


@inner
def _climb(target: Target, point: Matrix, trial: Matrix) -> float:
    """Take Newton steps for as long as they converge fast. Give the squared gradient that is left.

    In the standard space a Newton step is the gradient itself.
    """
    dimension = point.shape[1] - 2
    left, before = _dot(point[G], point[G], dimension), math.inf
    while TOLERANCE < left < SHRINKAGE * before:
        step, before = 1.0, left
        for _ in range(MOST_TRIES):
            for i in range(dimension):
                trial[Z, i] = point[Z, i] + step * point[G, i]
            evaluate_point(target, trial)
            if trial[NUMBERS, DENSITY] > point[NUMBERS, DENSITY]:
                copy_point(trial, point)
                left = _dot(point[G], point[G], dimension)
                break
            step *= SHRINKAGE
    return left


@inner
def _hessian_error(target: Target, point: Matrix, trial: Matrix) -> float:
    """Estimate the squared distance of the Hessian in the standard space from the identity."""
    dimension, spread, error = point.shape[1] - 2, target.transport.spread, 0.0
    for i in range(dimension):
        step = math.copysign(CHECK_STEP, math.sin(i * i))  # signs that follow no pattern
        trial[Z, i] = point[Z, i] + (0.0 if spread[i] == FROZEN else step)
    evaluate_point(target, trial)
    for i in range(dimension):
        error += (trial[G, i] - point[G, i] + trial[Z, i] - point[Z, i]) ** 2
    return error / CHECK_STEP**2 if trial[NUMBERS, DENSITY] > -math.inf else math.inf


@inner
def fit_laplace(target: Target, laplace: Laplace, values: Vector) -> float:
    """Make the target's map that of these hyperparameters. Give its squared error."""
    layer, point, trial = laplace.layer, laplace.points[0], laplace.points[1]
    plain, standard = Target(target.control, laplace.plain, target.work), laplace.values[STANDARD]
    dimension, error = len(laplace.sums), math.inf
    standardize_values(layer.frame, values, standard)
    interpolate(layer.mode, standard, laplace.kernels, point[Z])
    for n in range(len(values)):
        point[Z, layer.blocks.hyperparameters[n]] = values[n]
    evaluate_point(plain, point)
    for attempt in range(MOST_TRIES):
        is_guess = attempt == 0 and len(layer.factor.mean) > 0 and point[NUMBERS, LP] > -math.inf
        if attempt:
            express(plain, point)
        if is_guess:
            interpolate(layer.factor, standard, laplace.kernels, target.transport.factor)
        works = is_guess or _measure(plain, laplace, point, target.transport)
        _centre(target, laplace, point)
        if not works:
            return math.inf
        left = _climb(target, point, trial)
        error = _hessian_error(target, point, trial) if left <= TOLERANCE else left + 1.0
        # A guess saves so much that it may err more. Beside a Hessian, a new one is no better.
        is_beside = not is_guess and _dot(point[Z], point[Z], dimension) <= TOLERANCE
        if is_beside or error <= (1.0 if is_guess else TOLERANCE):
            break
    for i in range(dimension):
        point[Z, i] += point[G, i] if left <= TOLERANCE else 0.0
    push_forward(target.transport, point[Z], point[THETA], target.work)
    invert(laplace.plain, point[THETA], target.transport.center, target.work)
    for n in range(len(values)):
        target.transport.center[layer.blocks.hyperparameters[n]] = values[n]
    return error


@inner
def log_stretch(transport: Transport) -> float:
    """Give the part of such a map's log-determinant that a point's density leaves out."""
    total = 0.0
    for stretch in transport.stretch:
        total += math.log(stretch)
    return total


@inner
def copy_map(source: Transport, destination: Transport) -> None:
    for i in range(len(source.center)):
        destination.center[i] = source.center[i]
    for e in range(len(source.factor)):
        destination.factor[e] = source.factor[e]
    for n in range(len(source.stretch)):
        destination.stretch[n] = source.stretch[n]
        for i in range(len(source.center)):
            destination.directions[n, i] = source.directions[n, i]
