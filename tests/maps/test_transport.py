"""Maps: their round trip, log-determinant and gradient, and what is fitted to exact draws."""

import numpy as np
import pytest
from targets import FUNNEL, open_context, random_map

from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.kernels.phase_space import DENSITY, LP, NUMBERS, SCORE, THETA, G
from ehmc_stan.kernels.points import evaluated_points
from ehmc_stan.maps import linear, selection
from ehmc_stan.maps.inverse import standardize
from ehmc_stan.maps.linear_fit import fit_linear
from ehmc_stan.maps.partition import locate, make_partition
from ehmc_stan.maps.prices import Prices

STEP = 1e-6
KINDS = {
    "wraps": {"wraps": True},
    "diagonal": {"rank": 0, "nodes": False, "shapes": False},
    "low rank": {"rank": 1, "nodes": False, "shapes": False},
    "dense": {"rank": 3, "nodes": False, "shapes": False},
    "shapes": {"rank": 0, "nodes": False},
    "nodes": {"rank": 0, "shapes": False},
    "sparse": {"rank": 0, "nodes": False, "shapes": False, "sparse": True},
    "all but sparse": {},
    "everything": {"sparse": True},
}


@pytest.fixture(params=[(kind, seed) for kind in KINDS for seed in range(3)], ids=str)
def mapped(request):
    """A map, a point z, that point settled, and its neighbours settled on both sides."""
    kind, seed = request.param
    rng = np.random.default_rng(seed)
    transport, z = random_map(rng, **KINDS[kind]), rng.standard_normal((1, 3))
    around = np.vstack([z, z + STEP * np.eye(3), z - STEP * np.eye(3)])
    points = evaluated_points(open_context(FUNNEL), transport, around)
    return transport, z, points[0], (points[1:4] - points[4:]) / (2 * STEP)


def test_the_way_back_gives_the_same_point_and_gradient(mapped):
    transport, z, point, _ = mapped
    back, gradient = standardize(transport, point[None, THETA, :3], point[None, SCORE, :3])
    np.testing.assert_allclose(back, z, atol=1e-9)
    np.testing.assert_allclose(gradient[0], point[G, :3], rtol=1e-7, atol=1e-8)


def test_the_compiled_inverse_gives_the_density_of_a_standard_gaussian_under_the_map(mapped):
    transport, z, point, derivatives = mapped
    shares, densities = locate(
        make_partition([transport] * 2, [0, np.log(3)]), point[None, THETA, :3]
    )
    exact = -0.5 * (z * z).sum() - np.linalg.slogdet(derivatives[:, THETA, :3])[1]
    np.testing.assert_allclose(densities, exact, atol=1e-6)
    np.testing.assert_allclose(shares, [[0.25, 0.75]])


def test_the_log_determinant_is_that_of_the_jacobian(mapped):
    transport, _, point, derivatives = mapped
    constant = linear.log_determinant(transport) + np.log(abs(transport.spread)).sum()
    constant += np.log(transport.nodes["scale"]).sum()
    explicit = np.linalg.slogdet(derivatives[:, THETA, :3])[1]
    varying = point[NUMBERS, DENSITY] - point[NUMBERS, LP]
    assert varying + constant == pytest.approx(explicit, abs=1e-6)


def test_the_gradient_is_that_of_the_density(mapped):
    _, _, point, derivatives = mapped
    np.testing.assert_allclose(point[G, :3], derivatives[:, NUMBERS, DENSITY], rtol=1e-5, atol=1e-6)


def fit_map(sample, nonlinear=True):
    dimension = sample.positions.shape[1]
    fitter = selection.MapFitter("low_rank", Prices(dimension))
    return fitter.fit(sample, nonlinear, linear.identity(dimension), run_cost=1e6)


def gaussian(covariance, mean, positions):
    scores = np.linalg.solve(covariance, (mean - positions).T).T
    return ScoredPoints(positions, scores, np.zeros(len(positions)))


def test_a_gaussian_is_fitted_exactly_from_a_few_points_that_lie_elsewhere():
    rng = np.random.default_rng(0)
    root = rng.standard_normal((6, 6)) * np.logspace(-4, 3, 6)[:, None]
    mean, units = 10 * root @ np.ones(6), np.linalg.norm(root, axis=1)
    seen = gaussian(root @ root.T, mean, units * rng.standard_normal((10, 6)))
    unseen = gaussian(root @ root.T, mean, mean + rng.standard_normal((50, 6)) @ root.T)
    assert (
        selection.fisher_divergence(fit_linear(seen.positions, seen.scores, "dense_e"), unseen)
        < 1e-6
    )


def test_a_few_strong_directions_are_found_with_fewer_points_than_dimensions():
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.standard_normal((300, 3)))[0]
    root = np.eye(300) + directions * np.array([9, -0.9, 4]) @ directions.T
    seen, unseen = (
        gaussian(root @ root, 0.0, rng.standard_normal((n, 300)) @ root) for n in (120, 50)
    )
    fitted = fit_linear(seen.positions, seen.scores)
    diagonal = fit_linear(seen.positions, seen.scores, "diag_e")
    np.testing.assert_allclose(np.sort(fitted.stretch)[[0, -2, -1]], [0.1, 5, 10], rtol=0.1)
    assert selection.fisher_divergence(fitted, unseen) < 0.05 * selection.fisher_divergence(
        diagonal, unseen
    )


def funnel(z):
    """Give a funnel around a free location: (x₁, …, location, log-scale) and the scores."""
    location, scale = 50 + 4 * z[:, -2:-1], np.exp(1.5 * z[:, -1:])
    y = z[:, :-2]
    positions = np.hstack([location + scale * y, location, np.log(scale)])
    of_location = (y / scale).sum(axis=1) - z[:, -2] / 4
    of_scale = (y * y - 1).sum(axis=1) - z[:, -1] / 1.5
    return positions, np.column_stack([-y / scale, of_location, of_scale])


def banana(z):
    a = 10 * z[:, 0]
    positions = np.column_stack([a, 0.03 * a * a + z[:, 1]])
    return positions, np.column_stack([-a / 100 + 0.06 * a * z[:, 1], -z[:, 1]])


def autoregression(z):
    x = z.copy()
    for i in range(1, z.shape[1]):
        x[:, i] += 0.9 * x[:, i - 1]
    scores = -z
    scores[:, :-1] += 0.9 * z[:, 1:]
    return x, scores


@pytest.mark.parametrize(
    ("target", "dimension"), [(funnel, 6), (funnel, 40), (banana, 2), (autoregression, 250)]
)
def test_nodes_straighten_a_target_that_a_linear_map_cannot(target, dimension):
    rng = np.random.default_rng(1)
    seen, unseen = (
        ScoredPoints(*target(rng.standard_normal((n, dimension))), np.zeros(n)) for n in (240, 200)
    )
    with np.errstate(all="ignore"):
        curved = fit_map(seen).transport
        straight = fit_map(seen, nonlinear=False).transport
    assert len(curved.nodes)
    assert selection.fisher_divergence(curved, unseen) < 0.02 * selection.fisher_divergence(
        straight, unseen
    )


def test_a_shape_tames_an_exponential_tail():
    x = np.log(np.random.default_rng(2).gamma(0.5, size=(900, 2)))
    sample = ScoredPoints(x, 0.5 - np.exp(x), np.zeros(len(x)))
    seen, unseen = sample.take(slice(500)), sample.take(slice(500, None))
    with np.errstate(all="ignore"):
        shaped = fit_map(seen).transport
    assert (shaped.shapes["left"] > shaped.shapes["right"]).sum() == 2
    plain = fit_linear(seen.positions, seen.scores)
    assert selection.fisher_divergence(shaped, unseen) < 0.25 * selection.fisher_divergence(
        plain, unseen
    )


def test_a_gaussian_gets_no_nonlinear_map():
    x = np.random.default_rng(3).standard_normal((300, 5))
    fitted = fit_map(ScoredPoints(x, -x, np.zeros(300)))
    assert not selection.is_nonlinear(fitted.transport)
    assert fitted.divergence < 1e-12


def test_a_kind_of_fit_that_does_not_pay_is_soon_left_out(monkeypatch):
    """A light-tailed product: no node helps, and shapes reach only a few of its coordinates."""
    rng, fits, fit_nonlinear = np.random.default_rng(4), [], selection.fit_nonlinear
    monkeypatch.setattr(
        selection, "fit_nonlinear", lambda *given: fits.append(1) or fit_nonlinear(*given)
    )
    fitter, transport = selection.MapFitter("low_rank", Prices(300)), linear.identity(300)
    for _ in range(6):
        x = rng.logistic(size=(200, 300))
        sample = ScoredPoints(x, -np.tanh(x / 2), np.zeros(len(x)))
        with np.errstate(all="ignore"):
            transport = fitter.fit(sample, True, transport, run_cost=40_000).transport
    assert len(fits) == 2
    assert not len(transport.stretch) and not selection.is_nonlinear(transport)
