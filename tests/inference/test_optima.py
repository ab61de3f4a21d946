"""`optimize` and `laplace_sample`, against exact answers. It uses arviz and cmdstanpy."""

from concurrent.futures import ThreadPoolExecutor

import cmdstanpy
import numpy as np
import pytest
from backends import both_backends
from programs import same_draws

import ehmc_stan
from ehmc_stan import EhmcError, EhmcWarning, laplace_sample, optimize

pytestmark = pytest.mark.filterwarnings("error::ehmc_stan.EhmcWarning")
QUIET = {"seed": 1, "backend": "embedded", "show_progress": False}
COUNTS = """parameters { simplex[3] p; real<lower=0> s; } transformed parameters { real v = s^2; }
    model { {2, 3, 5} ~ multinomial(p); s ~ gamma(3, 4); } generated quantities { int k = 7; }"""
# The powers of years make a Hessian whose condition number is about 1e10 after scaling.
YEARS = np.vander(np.arange(1990.0, 2020), 3)
RESPONSES = np.sin(np.arange(30))
REGRESSION = """data { matrix[30, 3] X; vector[30] y; } parameters { vector[3] b; }
    model { y ~ normal(X * b, 1); } generated quantities { real lprior = 0; }"""
FUNNEL = """parameters { real<lower=0> tau; vector[4] x; }
    model { tau ~ std_normal(); x ~ normal(0, tau); [0.1, -0.2, 0.3, 0] ~ normal(x, 1); }"""


@both_backends
@pytest.mark.parametrize("jacobian", [False, True])
def test_the_mode_is_that_of_either_scale(write_model, backend, jacobian):
    best = optimize(write_model(COUNTS), jacobian=jacobian, **QUIET | {"backend": backend})
    counts, s = np.array([2, 3, 5]) + jacobian, (2 + jacobian) / 4
    np.testing.assert_allclose(best.values["p"], counts / counts.sum(), atol=1e-6)
    assert (best.values["s"], best.values["v"]) == pytest.approx((s, s * s), abs=1e-6)
    assert best.converged and best.values["k"] == 7 and not best.warnings
    model = ehmc_stan.Model(write_model(COUNTS), backend=backend)
    assert best.log_density == pytest.approx(model.log_density(best.position, jacobian=jacobian))


def test_raw_units_are_no_obstacle(write_model):
    best = optimize(write_model(REGRESSION), {"X": YEARS, "y": RESPONSES}, **QUIET)
    exact = np.linalg.lstsq(YEARS / YEARS[0], RESPONSES, rcond=None)[1][0]
    assert best.converged and best.log_density == pytest.approx(-exact / 2, abs=1e-6)


def test_the_best_of_several_starts_wins_unless_one_is_given(write_model):
    program = write_model("""parameters { real x; }
        model { target += log_mix(0.2, normal_lpdf(x | -1, 0.2), normal_lpdf(x | 1, 0.2)); }""")
    assert optimize(program, **QUIET).values["x"] == pytest.approx(1)
    assert optimize(program, inits={"x": -2}, **QUIET).values["x"] == pytest.approx(-1)


@pytest.mark.parametrize(
    ("code", "name", "value"),
    [
        ("parameters { real<lower=0, upper=1> p; } model { 0 ~ binomial(9, p); }", "p", 0),
        (
            "parameters { real m; real<lower=2> p; } model { m ~ normal(p, 1); p ~ normal(0, 1); }",
            "p",
            2,
        ),
        (
            "parameters { simplex[3] p; } model { {3, 0, 1} ~ multinomial(p); }",
            "p",
            [0.75, 0, 0.25],
        ),
    ],
)
def test_an_optimum_on_a_boundary_says_so(write_model, code, name, value):
    with pytest.warns(EhmcWarning, match=f"boundary of the constraint of {name},"):
        best = optimize(write_model(code), **QUIET)
    assert best.converged and len(best.warnings) == 1
    np.testing.assert_allclose(best.values[name], value, atol=1e-4)


@pytest.mark.parametrize(
    "code",
    [
        FUNNEL,
        "parameters { real b; } model { {0, 1} ~ bernoulli_logit(b * [-1, 1]'); }",
        "parameters { real a; real b; } model { 1 ~ normal(a + b, 1); }",
        "parameters { real a; } model { target += a; }",
    ],
)
def test_a_search_without_an_end_says_so(write_model, code):
    with pytest.warns(EhmcWarning) as caught:
        assert not optimize(write_model(code), **QUIET).converged
    assert "did not converge" in str(caught[0].message)


def test_a_search_that_is_cut_short_says_so(write_model):
    with pytest.warns(EhmcWarning, match="did not converge.*raise `iter`"):
        assert not optimize(write_model(COUNTS), iter=1, **QUIET).converged


def test_a_gaussian_posterior_is_its_own_laplace_approximation(write_model, tmp_path):
    job = write_model(REGRESSION), {"X": YEARS, "y": RESPONSES}
    result = laplace_sample(*job, draws=4000, log_prior="lprior", **QUIET)
    basis, root = np.linalg.qr(YEARS)
    z = result["posterior"]["b"].values[0] @ root.T - RESPONSES @ basis
    assert abs(z.mean(axis=0)).max() < 0.07 and abs(np.cov(z.T) - np.eye(3)).max() < 0.1
    assert np.ptp((result["sample_stats"]["lp"] - result["sample_stats"]["log_q"]).values) < 0.05
    assert list(result["log_prior"].data_vars) == ["lprior"]
    with ThreadPoolExecutor(2) as executor:
        again = laplace_sample(*job, draws=4000, log_prior="lprior", executor=executor, **QUIET)
    assert same_draws(again, result)
    result.to_netcdf(tmp_path / "rough.nc")
    paths = ehmc_stan.write_stan_csv(tmp_path / "rough.nc", tmp_path / "csv")
    assert cmdstanpy.from_csv(paths).stan_variable("b").shape == (4000, 3)
    for form in (tmp_path / "rough.nc", paths):
        with pytest.raises(EhmcError, match="an approximation"):
            ehmc_stan.log_evidence(*job, form, **QUIET)


def test_a_poor_fit_is_warned_of_and_stored(write_model):
    program = write_model("parameters { real<lower=0> s; } model { s ~ gamma(0.3, 1); }")
    with pytest.warns(EhmcWarning, match="fits this posterior poorly"):
        result = laplace_sample(program, **QUIET)
    assert "poorly" in result["sample_stats"].attrs["warnings"]


def test_a_mode_must_be_of_the_same_density_and_a_peak(write_model):
    program = write_model(COUNTS)
    with pytest.raises(EhmcError, match="found with jacobian=False"):
        laplace_sample(program, mode=optimize(program, **QUIET), **QUIET)
    with pytest.warns(EhmcWarning), pytest.raises(EhmcError, match="no Gaussian at this point"):
        laplace_sample(write_model("parameters { real a; } model { }"), **QUIET)
