"""Interpolating a smooth function of a few hyperparameters by kernel ridge regression.

The kernel is a product of one factor for each hyperparameter, each a constant plus a bump. So it
favours sums of functions of one or two of them, which far fewer points determine than a general
function (an ANOVA kernel: Stitson et al., 1999). The bump is rational, which vectorizes.
"""

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.conditional import Interpolant
from ehmc_stan.native.jit import Matrix, Vector, compiled, inner
from ehmc_stan.native.vectors import add_multiple, assign, dot

# The bump's half width, in standard deviations, and its share of each factor.
WIDTH, BUMP_SHARE = 2.0, 0.8
# The ridge penalties among which leave-one-out errors choose.
RIDGES = np.geomspace(1e-8, 1, 9)
# The components that are dropped may add this share to the squared error of a typical point.
TRUNCATION = 0.1


@inner
def _multiply_by_factor(kernels: Vector, anchors: Vector, x: float) -> None:
    for a in range(len(anchors)):
        distance = x - anchors[a]
        bump = WIDTH * WIDTH / (WIDTH * WIDTH + distance * distance)
        kernels[a] *= 1.0 - BUMP_SHARE + BUMP_SHARE * bump


@inner
def _set_kernels(anchors: Matrix, standard: Vector, kernels: Vector) -> None:
    for a in range(anchors.shape[1]):
        kernels[a] = 1.0
    for i in range(len(anchors)):
        _multiply_by_factor(kernels, anchors[i], standard[i])


@inner
def interpolate(function: Interpolant, standard: Vector, kernels: Vector, out: Vector) -> None:
    """Put the function's values in `out`. `kernels` is scratch space, with room for each anchor."""
    values = out[: len(function.mean)]
    _set_kernels(function.anchors, standard, kernels)
    assign(values, function.mean)
    for r in range(len(function.basis)):
        add_multiple(values, function.basis[r], dot(function.coefficients[r], kernels))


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
    multiples = _kernels_at(function.anchors, standard) @ function.coefficients.T
    return function.mean + multiples @ function.basis


def principal_components(rows: Floats) -> tuple[Floats, Floats]:
    """Give orthonormal columns U, the most important first, and the sizes s of the rows Uᵀ·rows."""
    if len(rows) > rows.shape[1]:
        vectors, sizes, _ = np.linalg.svd(rows, full_matrices=False)
        return vectors, sizes
    squares, vectors = np.linalg.eigh(rows @ rows.T)
    return vectors[:, ::-1], np.sqrt(squares[::-1].clip(0))


def fit_interpolant(
    standard: Floats, results: Floats, units: Floats, least_rank: int = 1, ridges: Floats = RIDGES
) -> Interpolant:
    """Fit to a row of results at each row of coordinates. Errors are compared in their `units`.

    Beyond `least_rank`, principal components are kept while they lower the leave-one-out error.
    """
    anchors, mean = np.ascontiguousarray(standard.T), results.mean(axis=0)
    eigenvalues, vectors = np.linalg.eigh(_kernels_at(anchors, standard))
    components, sizes = principal_components(centred := (results - mean) / units)
    projected = vectors.T @ (components * sizes)

    def left_out_errors(ridge: float) -> Floats:
        inverse = 1 / (abs(eigenvalues) + ridge)
        return np.asarray(vectors * inverse @ projected / (vectors**2 @ inverse)[:, None])

    ridge = min(ridges, key=lambda each: np.linalg.norm(left_out_errors(each), axis=1).mean())
    squares = (components * sizes) ** 2
    gains = np.cumsum(squares - left_out_errors(ridge) ** 2, axis=1)
    errors = np.median(squares.sum(axis=1)[:, None] - gains, axis=0)
    rank = 1 + int(np.argmax(errors <= errors.min() + TRUNCATION * abs(errors.min())))
    rank = max(rank, least_rank)
    coefficients = components[:, :rank].T @ vectors / (abs(eigenvalues) + ridge) @ vectors.T
    return Interpolant(anchors, coefficients, components[:, :rank].T @ centred * units, mean)
