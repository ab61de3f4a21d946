"""The count of a gradient's work, and the price that follows from it."""

import numpy as np
import pytest
import solvers
from backends import load

from ehmc_stan.maps.prices import prices_of

PROCESS = """
    data { int N; array[N] real x; vector[N] y; }
    parameters { real<lower=0> rho; }
    model {
      matrix[N, N] L = cholesky_decompose(add_diag(gp_exp_quad_cov(x, 1.0, rho), 0.1));
      y ~ multi_normal_cholesky(rep_vector(0, N), L);
    }
"""
REGRESSION = """
    data { int N; vector[N] x; vector[N] y; }
    parameters { real a; real b; }
    model { %s }
"""


def data_of(size):
    x, y = np.random.default_rng(1).normal(size=(2, size))
    return {"N": size, "x": x, "y": y}


@pytest.fixture
def work(write_model):
    return lambda source, size, is_fast=True: load(
        write_model(source), data_of(size)
    ).reference.work(is_fast)


def test_a_factorization_is_cubic_and_a_kernel_quadratic(work):
    small, large = work(PROCESS, 20), work(PROCESS, 40)
    assert large.products == pytest.approx(8 * small.products, rel=0.1)
    assert large.scalars == pytest.approx(4 * small.scalars, rel=0.1)


def test_a_product_counts_its_three_sizes(work):
    product = "target += sum(rep_matrix(a, 3, N) * rep_matrix(b, N, 5));"
    assert work(REGRESSION % product, 7).products == 3 * 7 * 5


def test_work_on_data_alone_is_free(work):
    source = REGRESSION % "a ~ normal(sum(exp(x)), 1); b ~ normal(a, 1);"
    assert work(source, 10) == work(source, 1000)


@pytest.mark.parametrize(
    "statement", ["y ~ normal(a + b * x, 1);", "for (n in 1:N) y[n] ~ normal(a + b * x[n], 1);"]
)
def test_only_the_fast_mode_reduces_a_normal_regression(work, statement):
    source = REGRESSION % statement
    assert sum(work(source, 500)) < 10 and sum(work(source, 500, False)) == 1500
    assert sum(work(source.replace("normal", "cauchy"), 500)) == 1500


def test_a_solver_counts_the_calls_of_its_function(write_model):
    model = load(write_model(solvers.program(solvers.CALLS["ode_rk45"])))
    assert model.reference.work(True).elements > 20


def test_the_price_is_repeatable_and_costs_no_evaluation(write_model):
    first, second = (load(write_model(PROCESS), data_of(100)) for _ in range(2))
    assert prices_of(first) == prices_of(second) and not first.evaluations
    assert prices_of(first).in_evaluations(1) < 1e-3


def test_the_data_give_the_price_where_the_reference_cannot_run(write_model):
    source = solvers.program(solvers.CALLS["dae"])
    model = load(
        write_model(source.replace("transformed data", "data { vector[100] y; } transformed data")),
        {"y": np.ones(100)},
    )
    assert model.reference.work(True) is None and prices_of(model).gradient == pytest.approx(13)
