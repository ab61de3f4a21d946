"""Row and column stochastic matrices, which the embedded runtime runs only after a rewrite."""

import math
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pytest
from scipy.special import gammaln
from support.backends import load, outputs

import ehmc_stan
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.model import building
from ehmc_stan.model.forms import FORMS
from ehmc_stan.model.inits import initial_points
from ehmc_stan.model.library import StanError
from ehmc_stan.model.verification import verified

DIRICHLET = """
    data { matrix[2, 3] a; matrix[3, 2] b; }
    parameters { row_stochastic_matrix[2, 3] P; column_stochastic_matrix[3, 2] Q; }
    model {
      for (i in 1:2) {
        P[i] ~ dirichlet(rep_vector(1, 3));
        Q[:, i] ~ dirichlet(rep_vector(1, 3));
      }
      target += sum((a - 1) .* log(P)) + sum((b - 1) .* log(Q));
    }
"""
PRODUCT = "generated quantities { matrix[2, 2] R = P * Q; }"
A, B = np.array([[5.0, 15, 30], [40, 8, 20]]), np.array([[4.0, 35], [16, 25], [30, 10]])
DATA = {"a": A, "b": B}
RUN = {"seed": 1, "chains": 2, "parallel_chains": 1, "show_progress": False}

ARRAYS = """
    parameters {
      real first;
      array[2, 3] column_stochastic_matrix[4, 2] Q;
      array[2] row_stochastic_matrix[3, 4] P;
      array[0] column_stochastic_matrix[2, 3] none;
      column_stochastic_matrix[1, 2] ones;
      real<lower=Q[2, 3, 4, 1], upper=1 + P[2, 3, 1]> last;
    }
    transformed parameters {
      matrix[3, 2] T = P[1] * Q[2, 3];
      vector[2] sums;
      for (k in 1:2) sums[k] = sum(Q[1, k][1]);
    }
    model {
      first ~ normal(T[3, 1] + sums[2] + size(none), sum(ones));
      for (k in 1:2) target += k * P[k][2, 3];
    }
    generated quantities { array[2, 3] matrix[4, 2] copy = Q; }
"""


def assert_exact(posterior):
    for name, counts, axis in (("P", A, 1), ("Q", B, 0)):
        total, draws = counts.sum(axis, keepdims=True), posterior[name].values
        mean = counts / total
        # The draws count as a quarter as many independent ones.
        error = np.sqrt(mean * (1 - mean) / (total + 1) / (draws[..., 0, 0].size / 4))
        assert (abs(draws.mean((0, 1)) - mean) < 4 * error).all()
        np.testing.assert_allclose(draws.sum(2 + axis), 1)
    product = posterior["P"].values @ posterior["Q"].values
    np.testing.assert_allclose(posterior["R"].values, product)


def test_both_samplers_give_the_dirichlet_posterior(write_model, no_cmdstan):
    fit = ehmc_stan.sample(write_model(DIRICHLET + PRODUCT), DATA, compare_nuts=True, **RUN)
    assert list(fit.posterior.data_vars) == ["P", "Q", "R"]
    assert_exact(fit.posterior)
    assert_exact(ehmc_stan.nuts_view(fit).posterior)


def test_a_worker_and_a_checkpoint_keep_the_order(write_model, tmp_path):
    path, saved = write_model(DIRICHLET + PRODUCT), tmp_path / "checkpoint"
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for _ in range(2):  # the second call reads what the first has saved
            options = {"executor": pool, "checkpoint": saved}
            assert_exact(ehmc_stan.sample(path, DATA, **options, **RUN).posterior)


def test_an_earlier_fit_gives_quantities_and_the_evidence(write_model):
    path = write_model(DIRICHLET)
    fit = ehmc_stan.sample(path, DATA, **RUN)
    longer = write_model(DIRICHLET + PRODUCT, "longer.stan")
    result = ehmc_stan.generate_quantities(longer, DATA, fit, show_progress=False)
    np.testing.assert_array_equal(result.posterior["Q"], fit.posterior["Q"])
    assert_exact(result.posterior)
    counts = np.vstack([A, B.T])
    exact = 4 * math.log(2) + gammaln(counts).sum() - gammaln(counts.sum(1)).sum()
    evidence = ehmc_stan.log_evidence(path, DATA, fit, seed=1, show_progress=False)
    assert evidence.value == pytest.approx(exact, abs=0.05)


def test_a_draw_whose_quantities_fail_keeps_its_parameters(write_model):
    failing = 'generated quantities { real r = 1; if (Q[1, 1] > 0.08) reject("large"); }'
    with pytest.warns(UserWarning, match="large"):
        fit = ehmc_stan.sample(write_model(DIRICHLET + failing), DATA, **RUN)
    draws = fit.posterior["Q"].values
    np.testing.assert_array_equal(np.isnan(fit.posterior["r"]), draws[..., 0, 0] > 0.08)
    np.testing.assert_allclose(draws.mean((0, 1)), B / B.sum(0), atol=0.01)


@pytest.mark.parametrize("given", [("P", "Q"), ("Q",)])
def test_inits_of_arrays_come_back_in_place(write_model, given):
    model, rng = load(write_model(ARRAYS)), np.random.default_rng(0)
    values = {"P": rng.dirichlet([2] * 4, (2, 3)), "Q": rng.dirichlet([2] * 4, (2, 3, 2)).mT}
    inits = {name: values[name] for name in given}
    found = outputs(model, initial_points(model, inits, 1, rng)[0])
    for name in given:
        np.testing.assert_allclose(found[name], values[name])
    np.testing.assert_allclose(found["copy"], values["Q"])
    np.testing.assert_allclose(found["T"], found["P"][0] @ values["Q"][1, 2])
    assert list(found) == ["first", "Q", "P", "none", "ones", "last", "T", "sums", "copy"]
    assert found["none"].shape == (0, 2, 3)


@pytest.mark.parametrize("form", range(len(FORMS)))
def test_every_form_agrees_with_the_reference(write_model, form):
    first = load(write_model(ARRAYS))
    recipe = replace(first.recipe, form=form)
    model = building.build(recipe, first.program, first.data, first.reference)
    assert verified(model) is model
    assert all(model.comparisons[0].counts.values())


def test_a_coordinate_is_labelled_with_the_simplex_that_it_moves(write_model):
    model = load(write_model(ARRAYS))
    centre, labels = outputs(model), model.unconstrained_names
    assert len(set(labels)) == model.dimension
    for text, position in zip(labels[1:-1], np.eye(model.dimension)[1:-1], strict=True):
        name, index = text[0], [int(each) - 1 for each in text[2:-1].split(",")]
        change = outputs(model, position)[name] - centre[name]
        # Coordinate k of a simplex lowers its element k + 1 the most.
        index[-1 if name == "P" else -2] += 1
        assert list(np.unravel_index(change.argmin(), change.shape)) == index


def test_the_reference_of_a_compiled_model_reads_by_columns(write_model):
    reference = load(write_model(DIRICHLET), DATA).reference
    point = np.arange(8) / 8
    by_columns = reference.in_stan_order().output(point[[0, 2, 1, 3, 4, 5, 6, 7]], 1)
    np.testing.assert_array_equal(by_columns["P"], reference.output(point, 1)["P"])


KINDS = {"row_stochastic_matrix[2, 3]": A / A.sum(1, keepdims=True)}
KINDS["column_stochastic_matrix[3, 2]"] = B / B.sum(0)
PLACES = {
    "data": "data { KIND d; } parameters { real y; }",
    "transformed data": "data { PLAIN d; } transformed data { KIND x = d; } parameters { real y; }",
    "transformed parameters": "data { PLAIN d; } parameters { real y; }"
    "transformed parameters { KIND x = d; x[2] *= 1 + y; }",
    "generated quantities": "data { PLAIN d; } parameters { real y; }"
    "generated quantities { KIND x = d; x[2] *= 1 + y; }",
}


@pytest.mark.parametrize("block", PLACES)
@pytest.mark.parametrize("kind", KINDS)
def test_other_variables_are_checked_as_stan_does(write_model, kind, block):
    valid = np.array([KINDS[kind]] * 2)
    code = PLACES[block].replace("KIND", f"array[2] {kind}")
    path = write_model(code.replace("PLAIN", f"array[2] matrix{kind[-6:]}"))
    found = outputs(load(path, {"d": valid}))
    assert list(found) == (["y"] if "data" in block else ["y", "x"])
    if "x" in found:
        np.testing.assert_array_equal(found["x"], valid)
    for change in ([[1e-6, 0], [0, 0]], [[1, -1], [-1, 1]], [[np.nan, 0], [0, 0]]):
        wrong = valid.copy()
        wrong[1, :2, :2] += change
        with pytest.raises((EhmcError, StanError), match=r"[dx]\[2, ?[1:]"):
            outputs(load(path, {"d": wrong}))


def test_an_invalid_transformed_parameter_rejects_the_point(write_model):
    code = """parameters { real p; }
        transformed parameters { row_stochastic_matrix[1, 2] P = [[p, 1 - p]]; }
        model { target += 3 * P[1, 1]; }"""
    model = load(write_model(code))
    assert model.gradient(np.array([0.25]))[1] == pytest.approx([3])
    with pytest.raises(StanError, match=r"P\[1\] is not a valid simplex"):
        model.gradient(np.array([1.25]))


def test_a_bound_reads_the_matrix_as_declared(write_model):
    code = "parameters { column_stochastic_matrix[3, 2] Q; vector<lower=Q[:, 2]>[3] x; }"
    found = outputs(load(write_model(code)), np.array([0.1, 0.7, -0.4, 1.2, 0, 0, 0]))
    np.testing.assert_allclose(found["x"], found["Q"][:, 1] + 1)


def test_a_metric_for_nuts_is_given_in_stans_order(write_model, no_cmdstan):
    # Stan's second coordinate is the first of row 2. With its fourth, that holds the row still.
    metric = [0.05, 1e-12, 0.05, 1e-12, 0.05, 0.05, 0.05, 0.05]
    nuts = {"inv_metric": metric, "adapt_engaged": False, "step_size": 0.3, "max_treedepth": 4}
    inits = {"P": A / A.sum(1, keepdims=True), "Q": B / B.sum(0)}
    with warnings.catch_warnings(action="ignore"):  # of chains that do not mix
        fit = ehmc_stan.sample(write_model(DIRICHLET), DATA, inits=inits, compare_nuts=nuts, **RUN)
    spread = ehmc_stan.nuts_view(fit).posterior["P"].values.std((0, 1))
    assert spread[0].min() > 0.01 > 10 * spread[1].max()
