"""`Model`: densities against SciPy's, and one model in every call."""

import pickle

import numpy as np
import pytest
from backends import both_backends
from programs import BERNOULLI, BERNOULLI_DATA, same_draws, sample
from scipy import special, stats

import ehmc_stan
from ehmc_stan import EhmcError, Model

CODE = """parameters { real<lower=0, upper=1> p; matrix[2, 3] m; real u; }
    transformed parameters { real s = exp(u); jacobian += u; }
    model { 3 ~ binomial(10, p); to_vector(m) ~ normal(1, 2); s ~ gamma(2, 3);
      if (u > 5) reject("too far"); }
    generated quantities { int k = poisson_rng(1000); }"""
VALUES = {"p": 0.2, "m": np.array([[11, 12, 13], [21, 22, 23]]) / 10, "u": 0.5}


@pytest.fixture
def model(write_model):
    return Model(write_model(CODE), seed=1, backend="embedded")


@both_backends
@pytest.mark.parametrize("jacobian", [True, False])
def test_the_density_has_the_terms_that_are_asked_for(write_model, backend, jacobian):
    model = Model(write_model(CODE), backend=backend)

    def exact(x):
        p = special.expit(x[0])
        terms = stats.binom.logpmf(3, 10, p) + stats.norm.logpdf(x[1:7], 1, 2).sum()
        terms += stats.gamma.logpdf(np.exp(x[7]), 2, scale=1 / 3)
        return terms + jacobian * (np.log(p * (1 - p)) + x[7])

    x = model.unconstrain(VALUES)
    value, gradient = model.log_density_gradient(x, propto=False, jacobian=jacobian)
    assert value == pytest.approx(exact(x), abs=1e-9)
    slopes = [(exact(x + step) - exact(x - step)) / 2e-6 for step in 1e-6 * np.eye(8)]
    np.testing.assert_allclose(gradient, slopes, atol=1e-7)
    dropped = [exact(at) - model.log_density(at, jacobian=jacobian) for at in (x, -x)]
    assert dropped[0] == pytest.approx(dropped[1]) and abs(dropped[0]) > 1


@both_backends
def test_values_come_back_in_their_declared_shapes(write_model, backend):
    model = Model(write_model(CODE), seed=1, backend=backend)
    back = model.constrain(x := model.unconstrain(VALUES))
    assert list(back) == list(VALUES) and model.dimension == len(model.unconstrained_names) == 8
    for name, value in VALUES.items():
        np.testing.assert_allclose(back[name], value, strict=True)
    whole = model.constrain(x, include_tp=True, include_gq=True, seed=3)
    assert whole["s"] == pytest.approx(np.exp(0.5)) and whole["k"].dtype == np.int64
    assert whole["k"] == model.constrain(x, include_gq=True, seed=3)["k"]
    assert model.log_density(whole) == model.log_density(x)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.zeros(7), "8 unconstrained values, but has the shape"),
        ([np.nan] * 8, "flat array"),
        (np.full(8, 6.0), "rejects this point: too far"),
        ({"p": 0.5}, "missing: 'm', 'u'"),
        (VALUES | {"p": 2}, "'p' breaks its constraint"),
        (VALUES | {"m": np.zeros((3, 2))}, "'m' is"),
    ],
)
def test_a_bad_point_is_named(model, x, message):
    with pytest.raises(EhmcError, match=message):
        model.log_density(x)


@pytest.mark.usefixtures("no_cmdstan")
def test_every_call_takes_it_and_gives_what_it_gives_for_the_files():
    model = Model(BERNOULLI, BERNOULLI_DATA, backend="embedded")
    expected, _ = sample(BERNOULLI, BERNOULLI_DATA)
    for _ in range(2):
        fit, _ = sample(model, compare_nuts=True)
        assert same_draws(fit, expected)
        counts = [each["sample_stats"].attrs["calibration_evaluations"] for each in (fit, expected)]
        assert counts[0] == counts[1]
    assert same_draws(sample(model, calibration=ehmc_stan.calibrate(model, seed=1))[0], expected)
    assert same_draws(ehmc_stan.generate_quantities(model, None, fit), expected)
    assert ehmc_stan.log_evidence(model, None, fit).standard_error < 0.01
    assert ehmc_stan.optimize(model).converged
    with pytest.raises(EhmcError, match="already holds its data"):
        ehmc_stan.log_evidence(model, fit, fit)
    with pytest.raises(EhmcError, match="already built"):
        sample(model, backend="bridgestan")


def test_its_seed_fixes_the_transformed_data_wherever_it_goes(write_model):
    program = write_model("""transformed data { real c = normal_rng(0, 9); } parameters { real x; }
        model { x ~ normal(c, 1); } generated quantities { real center = c; }""")
    model = Model(program, seed=7, backend="embedded")
    center = pickle.loads(pickle.dumps(model)).constrain([0], include_gq=True)["center"]
    fit, _ = sample(model, seed=1)
    again = ehmc_stan.generate_quantities(program, None, fit, backend="embedded")
    assert center == fit["posterior"]["center"][0, 0] == again["posterior"]["center"][0, 0]
