"""Sparse Hessians and the layers fitted from them, against exact Gaussians."""

import json

import numpy as np
import pytest
from scipy import sparse

from bench import simulated
from ehmc_stan.maps import cholesky, selection
from ehmc_stan.maps.hessian import SparseHessian
from ehmc_stan.maps.probes import site_at
from ehmc_stan.maps.sparse import hyperparameter_count
from ehmc_stan.maps.sparse_fit import SparseFitter
from ehmc_stan.maps.sparsity import find_pattern
from ehmc_stan.model.loading import load_model
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.threads import ThreadRunner

GAUSSIAN = """
data { int D, E; array[E] int i, j; vector[E] w; real pull; }
parameters { vector[D] x; }
model { target += -0.5 * (dot_product(w, x[i] .* x[j]) + pull * square(sum(x[2:]))); }
"""
WALK = """
data { int D; }
parameters { real log_step; vector[D] x; }
model {
  log_step ~ normal(0, 0.2);
  x[1] ~ normal(0, exp(log_step));
  x[2:] ~ normal(0.9 * x[:D - 1], exp(log_step));
}
"""


def precision_of(kind, rng):
    """Give a sparse precision in random units: a weighted graph's Laplacian, and a ridge."""
    if kind == "lattice":
        data = json.loads(simulated.spatial_field(1, 30).data)
        i, j = np.array(data["first"]) - 1, np.array(data["second"]) - 1
    elif kind == "crossed":
        i, j = np.repeat(np.arange(40, 700), 3), rng.integers(40, size=3 * 660)
    else:
        i, j = np.append(np.zeros(599, int), np.arange(1, 599)), np.r_[1:600, 2:600]
    edges = sparse.coo_array((rng.uniform(0.5, 2, len(i)), (i, j)), (max(*i, *j) + 1,) * 2)
    edges, units = (edges + edges.T).toarray(), np.exp(rng.normal(size=edges.shape[0]))
    return (np.diag(edges.sum(axis=1) + 0.01) - edges) * np.outer(units, units)


@pytest.fixture
def open_gaussian(write_model):
    def opened(precision, pull=0.0):
        i, j = np.nonzero(precision)
        data = {"D": len(precision), "E": len(i), "i": i + 1, "j": j + 1, "w": precision[i, j]}
        model = load_model(write_model(GAUSSIAN), data | {"pull": pull}, seed=1, backend="embedded")
        return ThreadRunner(model, 1)

    return opened


def exact_sample(runner, precision, rng, count=120):
    z = rng.standard_normal((len(precision), count))
    return evaluate(runner, np.linalg.solve(np.linalg.cholesky(precision).T, z).T.copy())


@pytest.mark.parametrize("pull", [0.0, 0.3], ids=["plain", "with a soft sum to zero"])
@pytest.mark.parametrize("kind", ["lattice", "crossed", "chain with a hub"])
def test_the_hessian_is_recovered_from_fewer_gradients_than_coordinates(open_gaussian, kind, pull):
    rng = np.random.default_rng(1)
    precision = precision_of(kind, rng)
    position, scale = rng.normal(size=len(precision)), np.diag(precision) ** -0.5
    with open_gaussian(precision, pull) as runner:
        site = site_at(runner, position, scale, np.empty((0, len(scale))))
        probes = SparseHessian(find_pattern(runner, site, rng))
        found = probes.at(runner, position, scale, scale).toarray()
    assert runner.evaluations < len(precision) / 2
    summed = np.append(0, scale[1:])
    found += (probes.background * scale).T @ (probes.background * scale)
    exact = precision * np.outer(scale, scale) + pull * np.outer(summed, summed)
    np.testing.assert_allclose(found, exact, atol=1e-5)


def test_a_dense_hessian_costs_only_a_few_gradients(open_gaussian):
    rng = np.random.default_rng(2)
    root = rng.normal(size=(200, 150))
    with open_gaussian(root.T @ root) as runner:
        sample = exact_sample(runner, root.T @ root, rng, 20)
        fitter = SparseFitter(runner, rng)
        assert fitter.fit(sample, True) is None and fitter.fit(sample, True) is None
    assert runner.evaluations < 20 + 20


@pytest.mark.parametrize("kind", ["lattice", "crossed", "chain with a hub"])
def test_the_layer_whitens_a_gaussian(open_gaussian, kind):
    rng = np.random.default_rng(3)
    precision = precision_of(kind, rng)
    with open_gaussian(precision) as runner:
        seen, unseen = (exact_sample(runner, precision, rng) for _ in range(2))
        layer = SparseFitter(runner, rng).fit(seen, True)
    assert hyperparameter_count(layer) == 0 and len(layer.parents) < 20 * len(precision)
    assert selection.fisher_divergence(layer, unseen) < 0.5


def test_a_factor_with_too_much_fill_is_cut_short_and_still_helps(open_gaussian, monkeypatch):
    monkeypatch.setattr(cholesky, "MOST_FILL", 3)
    rng = np.random.default_rng(4)
    precision = precision_of("crossed", rng)
    with open_gaussian(precision) as runner:
        seen, unseen = (exact_sample(runner, precision, rng, 200) for _ in range(2))
        layer = SparseFitter(runner, rng).fit(seen, True)
    assert len(layer.parents) <= 3 * len(precision)
    cut_short, low_rank = (
        selection.fisher_divergence(selection.with_linear_refitted(base, seen, "low_rank"), unseen)
        for base in (layer, selection.identity(len(precision)))
    )
    assert cut_short < low_rank / 5


def test_the_layer_follows_a_scale_that_governs_all_the_rest(write_model):
    rng, length = np.random.default_rng(5), 400
    log_step, x = rng.normal(0, 0.2, (240, 1)), rng.standard_normal((240, length))
    for t in range(1, length):
        x[:, t] += 0.9 * x[:, t - 1]
    model = load_model(write_model(WALK), {"D": length}, seed=1, backend="embedded")
    with ThreadRunner(model, 1) as runner:
        sample = evaluate(runner, np.hstack([log_step, x * np.exp(log_step)]))
        seen, unseen = sample.take(slice(120)), sample.take(slice(120, None))
        following, fixed = (SparseFitter(runner, rng).fit(seen, each) for each in (True, False))
    assert hyperparameter_count(following) == 1 and following.rows["index"][0] == 0
    assert hyperparameter_count(fixed) == 0
    assert selection.fisher_divergence(following, unseen) < 0.5
    assert selection.fisher_divergence(fixed, unseen) > 20


@pytest.mark.parametrize("fault", [0.0, 1e-200, 1e200, np.nan, np.inf])
def test_a_matrix_that_could_crash_superlu_does_not_reach_it(monkeypatch, fault):
    monkeypatch.setattr(cholesky, "splu", lambda *_, **__: pytest.fail("SuperLU was called"))
    matrix = sparse.csr_array([[2.0, 0.0, 1.0], [0.0, fault, 0.0], [1.0, 0.0, 2.0]])
    with pytest.raises(np.linalg.LinAlgError):
        cholesky.factorize(matrix, np.zeros(3), np.zeros(3, bool))
