"""The compiled factorization, the margins and the interpolant, against NumPy and exact answers."""

import numba
import numpy as np
import pytest
from scipy import sparse

from ehmc_stan.maps.elimination import LINK_ROWS, eliminate
from ehmc_stan.maps.interpolation import fit_interpolant, results_at
from ehmc_stan.maps.margins import apply_margin, invert_margin
from ehmc_stan.maps.sparsity import Pattern
from ehmc_stan.native import linking
from ehmc_stan.warmup.blocks import make_blocks


@numba.njit(pipeline_class=linking.ROOT)
def factorize(bounds, parents, diagonal, elements, sums, links):
    return eliminate(bounds, parents, diagonal, elements, sums, links)


def eliminated(matrix):
    size = len(matrix)
    pattern = Pattern(sparse.csr_array((matrix != 0) * 1.0), np.empty((0, size)))
    blocks = make_blocks(pattern, np.empty(0, np.int64), np.ones(size))
    ordered = matrix[np.ix_(blocks.order, blocks.order)]
    places = np.arange(size).repeat(np.diff(blocks.bounds)), blocks.parents
    diagonal, elements, links = (
        ordered.diagonal().copy(),
        ordered[places],
        np.zeros((LINK_ROWS, size), int),
    )
    works = factorize(blocks.bounds, blocks.parents, diagonal, elements, np.zeros(size), links)
    unit = np.eye(size)
    unit[places] = -elements
    return works, ordered, unit.T * diagonal @ unit


@pytest.mark.parametrize("density", [0.0, 0.03, 0.15, 1.0])
def test_the_rows_multiply_out_to_the_matrix(density):
    rng = np.random.default_rng(1)
    part = rng.standard_normal((40, 40)) * (rng.random((40, 40)) < density)
    works, ordered, product = eliminated(part.T @ part + np.eye(40))
    assert works
    np.testing.assert_allclose(product, ordered, atol=1e-10)


@pytest.mark.parametrize("size", [2, 5, 6, 7])
def test_a_full_matrix_of_any_size_multiplies_out(size):
    part = np.random.default_rng(size).standard_normal((size, size))
    works, ordered, product = eliminated(part.T @ part + np.eye(size))
    assert works
    np.testing.assert_allclose(product, ordered, atol=1e-10)


def test_an_indefinite_matrix_is_told():
    assert not eliminated(np.array([[1.0, 2, 0], [2, 1, 1], [0, 1, 9]]))[0]


@pytest.mark.parametrize("bounds", [1, 2])
@pytest.mark.parametrize("x", [-0.3, -0.01, 0.02, 0.4, 0.7, 1.0, 1.2])
def test_a_margin_has_its_inverse_and_its_derivatives(x, bounds):
    step, width = 1e-6, 0.02
    (below, low, _), (theta, slope, bend), (above, high, _) = (
        apply_margin.py_func(x + shift, width, bounds) for shift in (-step, 0, step)
    )
    assert invert_margin.py_func(theta, width, bounds) == pytest.approx(x, abs=1e-10)
    assert slope == pytest.approx((above - below) / (2 * step), rel=1e-6)
    assert bend == pytest.approx(np.log(high / low) / (2 * step), rel=1e-4, abs=1e-6)


def test_the_interpolant_follows_a_smooth_function_and_smooths_noise():
    rng = np.random.default_rng(2)
    known, new = rng.standard_normal((150, 3)), rng.uniform(-1.5, 1.5, (200, 3))

    def truth(s):
        return (np.sin(s[:, 0]) + 0.3 * s[:, 1] * s[:, 2])[:, None]

    for noise, allowed in ((0.0, 0.02), (0.3, 0.2)):
        function = fit_interpolant(known, truth(known) + rng.normal(0, noise, (150, 1)), np.ones(1))
        assert np.std(results_at(function, new) - truth(new)) < allowed
