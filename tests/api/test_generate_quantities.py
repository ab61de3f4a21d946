"""Generated quantities on earlier draws."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from backends import both_backends
from programs import SHIFTED_DATA, same_draws, sample

import ehmc_stan
from ehmc_stan import EhmcError, EhmcWarning
from ehmc_stan.results.compat import groups_of
from ehmc_stan.results.files import save_result

PARAMETERS = "parameters { matrix[2, 3] m; simplex[3] p; real a; real<lower=a> b; }"
FITTED = f"""{PARAMETERS}
    transformed parameters {{ real gap = b - a; }}
    model {{ to_vector(m) ~ normal([11, 21, 12, 22, 13, 23], 0.1); [a, b] ~ std_normal(); }}
    generated quantities {{
      vector[2] product = m * p; int k = poisson_rng(3); real log_lik = a; }}"""
PREDICTING = """data { int N; vector[N] t; } parameters { real b; real a; } model { reject("no"); }
    generated quantities { vector[N] line = a + b * t; array[N] real y = normal_rng(line, 1); }"""
NEW = {"N": 2, "t": [0, 10]}


def generate(*inputs, **arguments):
    defaults = {"seed": 1, "backend": "embedded", "show_progress": False}
    return ehmc_stan.generate_quantities(*inputs, **defaults | arguments)


@pytest.fixture
def fitted(write_model):
    program = write_model(FITTED, "fitted.stan")
    return program, sample(program, iter_sampling=200)[0]


@both_backends
def test_a_fits_own_program_gives_its_quantities_again(fitted, backend):
    program, fit = fitted
    again = generate(program, None, fit, backend=backend)
    assert list(again["posterior"].data_vars) == list(fit["posterior"].data_vars)
    for name in "mpab":
        np.testing.assert_array_equal(again["posterior"][name], fit["posterior"][name])
    for group, name in (
        ("posterior", "gap"),
        ("posterior", "product"),
        ("log_likelihood", "log_lik"),
    ):
        np.testing.assert_allclose(again[group][name], fit[group][name], rtol=1e-11)
    k = again["posterior"]["k"].values
    assert k.dtype == np.int64 and abs(k.mean() - 3) < 4.5 * (3 / k.size) ** 0.5


def test_new_data_with_labels_and_a_seed(fitted, write_model):
    program, (_, fit) = write_model(PREDICTING), fitted
    labels = {"coords": {"day": ["now", "later"]}, "dims": {"line": ["day"]}}
    result = generate(program, NEW, fit, posterior_predictive="y", **labels)
    line, old = result["posterior"]["line"], fit["posterior"]
    np.testing.assert_allclose(line.sel(day="later"), old["a"] + 10 * old["b"])
    noise = (result["posterior_predictive"]["y"].values - line.values).ravel()
    assert abs(noise.std() - 1) < 0.08 and len(np.unique(noise)) == noise.size
    first = generate(program, NEW, fit, parallel_chains=1)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert same_draws(generate(program, NEW, fit, executor=pool), first)
    assert not same_draws(generate(program, NEW, fit, seed=2), first)


def test_files_give_what_the_result_gives(fitted, tmp_path):
    program, fit = fitted
    save_result(fit, tmp_path / "fit.nc")
    paths, expected = ehmc_stan.write_stan_csv(fit, tmp_path / "csv"), generate(program, None, fit)
    for form in (tmp_path / "fit.nc", paths, tmp_path / "csv", str(tmp_path / "csv/*.csv")):
        assert same_draws(generate(program, None, form), expected)


def test_six_figures_are_enough(fitted):
    program, fit = fitted
    rounded = groups_of(fit)["posterior"].map(
        lambda a: a.copy(data=np.vectorize(lambda x: float(f"{x:.6g}"))(a))
    )
    again = generate(program, None, rounded)
    np.testing.assert_allclose(again["posterior"]["product"], fit["posterior"]["product"], 1e-4)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ("real a; real aa;", "'aa' is missing from `previous_fit`. Did you mean `a`"),
        ("matrix[3, 2] m;", r"'m' is an array of shape \(3, 2\) in the program.*\(2, 3\)"),
        ("vector[1] a;", "'a' is an array.*a single number"),
        ("real<lower=0> a;", r"In draw \d+ of chain 0 of the fit, 'a' breaks its constraint"),
    ],
)
def test_a_parameter_that_does_not_fit_is_named(fitted, write_model, parameters, message):
    program = write_model(f"parameters {{ {parameters} }} generated quantities {{ real q = 1; }}")
    with pytest.raises(EhmcError, match=message):
        generate(program, None, fitted[1])


def test_what_is_no_fit_is_refused(shifted, tmp_path):
    (tmp_path / "cut.csv").write_text("lp__,x.1,x.2,x.3\n0,1,2,3\n0,1,2")
    for fit, message in [
        (None, "NoneType has no draws"),
        ({"x": [1, 2, 3]}, "dict has no draws"),
        (tmp_path / "none.nc", "Cannot read"),
        (tmp_path / "cut.csv", "line 3: it has 3 of 4 columns"),
    ]:
        with pytest.raises(EhmcError, match=message):
            generate(shifted, SHIFTED_DATA, fit)
    with pytest.raises(EhmcError, match="Did you mean `seed`"):
        generate(shifted, SHIFTED_DATA, None, random_seed=1)


def test_a_failing_quantity_costs_no_draw(fitted, write_model):
    program = write_model("parameters { real a; } generated quantities { real<upper=0> c = a; }")
    with pytest.warns(EhmcWarning, match="failed in"):
        posterior = generate(program, None, fitted[1])["posterior"]
    assert (np.isnan(posterior["c"]) == (posterior["a"] > 0)).all()
    assert "failed in" in posterior.attrs["warnings"]


def test_random_transformed_data_are_those_of_the_fit(write_model, tmp_path):
    program = write_model("""transformed data { real y = normal_rng(0, 5); }
        generated quantities { real seen = y; }""")
    fit, _ = sample(program, seed=5, iter_sampling=5)
    for form in (fit, ehmc_stan.write_stan_csv(fit, tmp_path / "csv")):
        assert same_draws(generate(program, None, form), fit)
