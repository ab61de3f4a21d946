"""The fits of single layers, against targets that they can match exactly."""

import numpy as np
import pytest

from ehmc_stan.core.transport import SHAPE
from ehmc_stan.maps import linear, nodes
from ehmc_stan.maps.inverse import without_nodes
from ehmc_stan.maps.linear_fit import fit_linear
from ehmc_stan.maps.shape_fit import POWER_RANGE, fit_shapes
from ehmc_stan.maps.shapes import undo_shapes


def shaped(y, left, right, location=1.0, scale=2.0):
    """Give the columns of values and scores that a shape makes of standard normal draws."""
    root = np.sqrt(y * y + 4)
    upper, lower = ((root + y) / 2) ** right, ((root + y) / 2) ** -left
    values = location + scale * ((upper - 1) / right - (lower - 1) / left)
    dlog_slope = ((right * upper - left * lower) / (upper + lower) - y / root) / root
    return values[:, None], ((-y - dlog_slope) * root / (scale * (upper + lower)))[:, None]


@pytest.mark.parametrize("powers", [(2.0, 0.7), (0.6, 3.0), (2.5, 2.5)], ids=str)
def test_a_shape_is_recovered_and_undone(powers):
    y = np.random.default_rng(0).standard_normal(200)
    values, scores = shaped(y, *powers)
    found = fit_shapes(values, scores, [0])
    assert found.tolist() == [pytest.approx((0, 1.0, 2.0, *powers), rel=1e-3)]
    undo_shapes(np.array([(0, 1.0, 2.0, *powers)], SHAPE), values, scores)
    np.testing.assert_allclose([values[:, 0], scores[:, 0]], [y, -y], atol=1e-9)


def test_a_power_stops_at_its_bound_and_the_other_is_still_fitted():
    y = np.random.default_rng(1).standard_normal(400)
    (found,) = fit_shapes(*shaped(y, 0.3, 2.0), [0])
    assert found["left"] == pytest.approx(POWER_RANGE[0])
    assert found["right"] == pytest.approx(2.0, rel=0.2)


def test_a_gaussian_or_a_constant_gets_no_shape():
    values = np.column_stack([np.random.default_rng(2).standard_normal(100), np.ones(100)])
    with np.errstate(all="ignore"):
        assert not len(fit_shapes(values, -values, [0, 1]))


@pytest.mark.parametrize("pairs", [40, nodes.POOL], ids=["by correlation", "by common offset"])
def test_each_coordinate_finds_its_own_scale(pairs):
    log_scale, y = np.random.default_rng(3).standard_normal((2, 300, pairs))
    values = np.hstack([y * np.exp(log_scale), log_scale])
    scores = np.hstack([-y * np.exp(-log_scale), y * y - 1 - log_scale])
    with np.errstate(all="ignore"):
        found, terms = nodes.fit_nodes(values, scores)
    z, gradient = without_nodes(found, terms, values, scores)
    assert np.mean(np.mean((z + gradient)[:, :pairs] ** 2, axis=0) < 1e-4) > 0.95


def test_strong_directions_are_found_by_subspace_iteration():
    rng, stretch = np.random.default_rng(5), np.geomspace(0.1, 0.5, 20)
    directions = np.linalg.qr(rng.standard_normal((600, 20)))[0].T
    exact = linear.linear_map(np.zeros(600), np.ones(600), directions, stretch)
    z = rng.standard_normal((400, 600))
    fitted = fit_linear(linear.forward(exact, z), -linear.stretched(exact, z, -1))
    np.testing.assert_allclose(np.sort(fitted.stretch)[:20], stretch, rtol=0.15)


@pytest.mark.parametrize("metric", ["unit_e", "diag_e", "low_rank", "dense_e"])
@pytest.mark.parametrize("shape", [(1, 3), (2, 1), (3, 40), (30, 5), (150, 250)], ids=str)
@pytest.mark.parametrize("slope", [0.0, 1.0], ids=["constant scores", "Gaussian"])
def test_a_linear_map_is_finite_however_little_the_points_show(metric, shape, slope):
    x = np.random.default_rng(6).standard_normal(shape)
    x[:, -1] = x[:, 0]
    with np.errstate(all="ignore"):
        fitted = fit_linear(x, 1 - slope * x, metric, drawn=True)
    assert np.isfinite(linear.forward(fitted, x)).all()
    assert np.isfinite(linear.log_determinant(fitted))
