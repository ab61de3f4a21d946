"""The conditional layer's maps at given points, for the warm-up that learns that layer."""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.conditional import Blocks, Conditional, first_layer
from ehmc_stan.core.transport import Transport
from ehmc_stan.kernels.laplace import (
    GUESS_TOLERANCE,
    MEASURED,
    TOLERANCE,
    Laplace,
    fit_laplace,
    log_stretch,
    new_laplace,
    read_hessian,
)
from ehmc_stan.kernels.phase_space import (
    DENSITY,
    NUMBERS,
    Target,
    evaluate_point,
    new_points,
    new_target,
)
from ehmc_stan.native.control import DONE
from ehmc_stan.native.jit import Cube, Indices, Matrix, Vector, compiled
from ehmc_stan.native.vectors import assign
from ehmc_stan.parallel.tasks import TaskContext


class Marginals(NamedTuple):
    """For each row of hyperparameters: its log density, and what its map has and how it was made.

    A row of `hessians` has a meaning only where the way is MEASURED.
    """

    log_densities: Vector
    modes: Matrix
    factors: Matrix
    hessians: Matrix
    errors: Vector
    ways: Indices


@compiled
def _fill(target: Target, laplace: Laplace, values: Matrix, points: Cube, out: Marginals) -> None:
    # Where the tables are kept, to be learned from, a rough one is not good enough.
    allowed = TOLERANCE**2 if out.factors.shape[1] else GUESS_TOLERANCE
    for n in range(len(values)):
        out.errors[n], out.ways[n] = fit_laplace(target, laplace, values[n], allowed)
        out.log_densities[n] = log_stretch(target.transport)
        for point in points:
            evaluate_point(target, point)
            out.log_densities[n] += point[NUMBERS, DENSITY] / len(points)
        assign(out.modes[n], target.transport.center)
        assign(out.factors[n], target.transport.factor)
        if out.hessians.shape[1] and out.ways[n] == MEASURED:
            read_hessian(laplace, out.hessians[n])
        target.control[DONE] += 1


def marginals(
    context: TaskContext, layer: Conditional, values: Floats, z: Floats, tables: bool
) -> Marginals:
    """Estimate the hyperparameters' log marginal density, but for a constant, at each row.

    It is the mean over the rows of `z` of the joint log density there. If those are draws of the
    latent block, its slope is that of the true marginal, also where Laplace's own is biased.
    """
    return _marginals(context, new_laplace(layer), values, z, tables)


def _marginals(
    context: TaskContext, laplace: Laplace, values: Floats, z: Floats, tables: bool
) -> Marginals:
    count = len(values)
    factors, hessians = np.zeros((2, count, len(laplace.current.factor) * tables))
    modes, ways = np.zeros((count, z.shape[1])), np.zeros(count, np.int64)
    out = Marginals(np.zeros(count), modes, factors, hessians, np.zeros(count), ways)
    target = new_target(context.control, laplace.current)
    _fill(target, laplace, np.ascontiguousarray(values), new_points(z), out)
    return out


def map_at(context: TaskContext, blocks: Blocks, start: Floats) -> tuple[Transport, float]:
    """Give the map at a point's hyperparameters, with its error. Newton's method starts there."""
    values = start[None, blocks.hyperparameters]
    laplace = new_laplace(first_layer(blocks, start, values[0]))
    found = _marginals(context, laplace, values, np.empty((0, len(start))), False)
    return laplace.current, float(found.errors[0])
