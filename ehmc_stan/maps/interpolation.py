"""Interpolating a smooth function of a few hyperparameters by kernel ridge regression.

The kernel is a product of one factor for each hyperparameter, each a constant plus a bump. So it
favours sums of functions of one or two of them, which far fewer points determine than a general
function (an ANOVA kernel: Stitson et al., 1999). The bump is rational, which vectorizes.
"""

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.conditional import Interpolant
from ehmc_stan.native.jit import Matrix, Vector, compiled, inner

# The bump's half width, in standard deviations, and its share of each factor.
WIDTH, BUMP_SHARE = 2.0, 0.8
# The ridge penalties among which leave-one-out errors choose.
RIDGES = np.geomspace(1e-8, 1, 9)


@inner
def _set_kernels(anchors: Matrix, standard: Vector, kernels: Vector) -> None:
    for a in range(anchors.shape[1]):
        kernels[a] = 1.0
    for i in range(len(anchors)):
        x, row = standard[i], anchors[i]
        for a in range(len(row)):
            kernels[a] *= 1.0 - BUMP_SHARE + BUMP_SHARE * WIDTH**2 / (WIDTH**2 + (x - row[a]) ** 2)


@inner
def interpolate(function: Interpolant, standard: Vector, kernels: Vector, out: Vector) -> None:
    """Put the function's values in `out`. `kernels` is scratch space, with room for each anchor."""
    _set_kernels(function.anchors, standard, kernels)
    for j in range(len(function.mean)):
        out[j] = function.mean[j]
    for a in range(len(function.coefficients)):
        row, kernel = function.coefficients[a], kernels[a]
        for j in range(len(row)):
            out[j] += kernel * row[j]


@inner
def interpolate_one(function: Interpolant, standard: Vector, kernels: Vector) -> float:
    """Give the value of a function that has only one."""
    _set_kernels(function.anchors, standard, kernels)
    total, coefficients = function.mean[0], function.coefficients
    for a in range(len(coefficients)):
        total += kernels[a] * coefficients.flat[a]
    return total


@compiled
def _kernel_matrix(anchors: Matrix, standard: Matrix, out: Matrix) -> None:
    for n in range(len(standard)):
        _set_kernels(anchors, standard[n], out[n])


def _kernels_at(anchors: Floats, standard: Floats) -> Floats:
    kernels = np.empty((len(standard), anchors.shape[1]))
    _kernel_matrix(anchors, np.ascontiguousarray(standard), kernels)
    return kernels


def results_at(function: Interpolant, standard: Floats) -> Floats:
    """Give the function's values at each row of standard coordinates."""
    return function.mean + _kernels_at(function.anchors, standard) @ function.coefficients


def fit_interpolant(standard: Floats, results: Floats, units: Floats) -> Interpolant:
    """Fit to a row of results at each row of coordinates. Errors are compared in their `units`."""
    anchors, mean = np.ascontiguousarray(standard.T), results.mean(axis=0)
    eigenvalues, vectors = np.linalg.eigh(_kernels_at(anchors, standard))
    projected = vectors.T @ (results - mean)
    some = (projected / units)[:, :: -(-len(mean) // len(RIDGES))]

    def left_out_error(ridge: float) -> float:
        inverse = 1 / (abs(eigenvalues) + ridge)
        errors = np.linalg.norm(vectors @ (inverse[:, None] * some), axis=1)
        return float(np.mean(errors / (vectors**2 @ inverse)))

    ridge = min(RIDGES, key=left_out_error)
    coefficients = vectors / (abs(eigenvalues) + ridge) @ projected
    return Interpolant(anchors, coefficients, mean)
