"""The log marginal likelihood, against exact answers."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import stanli
from backends import both_backends, load
from programs import BERNOULLI, BERNOULLI_DATA, SHIFTED, SHIFTED_DATA, sample
from scipy import special, stats

import ehmc_stan
from ehmc_stan import EhmcError
from ehmc_stan.inference.evidence.bridge import bridge
from ehmc_stan.inference.evidence.constants import dropped_constant
from ehmc_stan.model.library import StanError
from ehmc_stan.parallel.threads import ThreadRunner
from ehmc_stan.results.files import save_result
from testbed import marginal


def evidence(program, data=None, fit=None, **arguments):
    fit = sample(program, data)[0] if fit is None else fit
    defaults = {"seed": 1, "backend": "embedded", "show_progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ehmc_stan.EhmcWarning)
        return ehmc_stan.log_evidence(program, data, fit, **defaults | arguments)


def is_right(found, truth):
    return abs(found.value - truth) < 4.5 * found.standard_error


@both_backends
@pytest.mark.parametrize("make", marginal.MODELS)
def test_the_exact_answer_is_within_the_standard_error(write_model, make, backend):
    known = make()
    program = write_model(known.code)
    fit, _ = sample(program, known.data, backend=backend)
    found = evidence(program, known.data, fit, backend=backend)
    assert is_right(found, known.log_evidence) and not found.warnings
    assert found.standard_error < 0.02
    cost = ehmc_stan.efficiency(fit).loc["ehmc"]
    assert found.evaluations <= cost["evaluations_warmup"] + cost["evaluations_sampling"]


@pytest.mark.parametrize(
    ("code", "truth"),
    [
        ("corr_matrix[3] R; } model { R ~ lkj_corr(2);", 0.0),
        ("cholesky_factor_corr[4] L; } model { L ~ lkj_corr_cholesky(1.5);", 0.0),
        ("real<offset=3, multiplier=7> x; } model { x ~ normal(2, 5);", 0.0),
        ("ordered[3] x; } model { x ~ normal(0, 2);", -np.log(6)),
        (
            "array[2] unit_vector[3] u; } model { target += u[1, 1];",
            np.log(16 * np.pi**2 * np.sinh(1)),
        ),
        (
            "} model { 1 ~ normal(0, 2); } generated quantities { int k = 1;",
            stats.norm.logpdf(1, 0, 2),
        ),
    ],
)
def test_each_kind_of_parameter_has_its_usual_measure(write_model, code, truth):
    assert is_right(evidence(write_model(f"parameters {{ {code} }}")), truth)


OWN = """functions {
  real mine_lpdf(real y, real m) { return normal_lupdf(y | m, 2); }
  real tally_lpmf(int k, real r) { return poisson_lupmf(k | r); }
  void prior_lp(real y) { y ~ gumbel(0, 3); }
  void half_lp(real y) { y ~ normal(0, 2) T[0, ]; }
}"""
NORM = stats.norm.logpdf


@both_backends
@pytest.mark.parametrize(
    ("statement", "exact"),
    [
        ("x ~ std_normal();", NORM(0.3)),
        ("x ~ student_t(4, 1, 2);", stats.t.logpdf(0.3, 4, 1, 2)),
        ("x ~ cauchy(1, 2);", stats.cauchy.logpdf(0.3, 1, 2)),
        ("x ~ double_exponential(1, 2);", stats.laplace.logpdf(0.3, 1, 2)),
        ("2.5 ~ lognormal(x, 2);", stats.lognorm.logpdf(2.5, 2, scale=np.exp(0.3))),
        ("x ~ weibull(2, 3);", stats.weibull_min.logpdf(0.3, 2, scale=3)),
        ("x ~ exponential(3);", stats.expon.logpdf(0.3, scale=1 / 3)),
        ("x ~ uniform(-1, 4);", -np.log(5)),
        ("4 ~ neg_binomial_2(x, 2);", stats.nbinom.logpmf(4, 2, 2 / 2.3)),
        ("4 ~ binomial_logit(9, x);", stats.binom.logpmf(4, 9, special.expit(0.3))),
        ("4 ~ poisson_log(x);", stats.poisson.logpmf(4, np.exp(0.3))),
        ("{4} ~ poisson_log_glm([[1.0]], 0, [x]');", stats.poisson.logpmf(4, np.exp(0.3))),
        ("[1.0]' ~ normal_id_glm([[1.0]], 0, [x]', 2);", NORM(1, 0.3, 2)),
        ("4 ~ poisson(x) T[2, 6];",
         np.log(stats.poisson.pmf(4, 0.3) / stats.poisson.pmf(range(2, 7), 0.3).sum())),
        ("x ~ normal(1, 2) T[, 3];", stats.truncnorm.logpdf(0.3, -np.inf, 1, 1, 2)),
        ("1 ~ normal(0, 2) T[0, ];", stats.halfnorm.logpdf(1, 0, 2)),
        ("[x, 1]' ~ normal(0, 2) T[0, ];", stats.halfnorm.logpdf([0.3, 1], 0, 2).sum()),
        ("target += normal_lupdf(x | 1, 2);", NORM(0.3, 1, 2)),
        ("x ~ mine(1); 3 ~ tally(x);", NORM(0.3, 1, 2) + stats.poisson.logpmf(3, 0.3)),
        ("half_lp(x);", stats.halfnorm.logpdf(0.3, 0, 2)),
        ("prior_lp(x);", stats.gumbel_r.logpdf(0.3, 0, 3)),
        ("for (i in 1:2) if (i > 1) (x + 1) ~ normal(0, 2); else {x, x} ~ normal(0, 3);",
         NORM(1.3, 0, 2) + 2 * NORM(0.3, 0, 3)),
        ('{ } if (1) { } x ~ /* ~ ; */ normal(0, 2); // ~\n profile("a ~ b") { x ~ normal(0, 2); }',
         2 * NORM(0.3, 0, 2)),
    ],
)  # fmt: skip
def test_every_dropped_constant_is_restored(write_model, statement, exact, backend):
    model = load(
        write_model(f"{OWN} parameters {{ real x; }} model {{ {statement} }}"), None, backend
    )
    point = np.array([[0.3]])
    density = model.gradient(point[0])[0]
    with ThreadRunner(model) as runner:
        constant = dropped_constant(runner, point, np.array([density]))
    assert density + constant == pytest.approx(exact)


def test_constants_that_cannot_be_restored_are_refused(write_model):
    branch = "parameters { real x; } model { if (x > 0) x ~ normal(0, 1); else x ~ normal(0, 3); }"
    with pytest.raises(EhmcError, match="differ between draws"):
        evidence(write_model(branch))
    with pytest.raises(EhmcError, match="needs its source"):
        evidence(stanli.bridgestan_model(stan_file=BERNOULLI, data=BERNOULLI_DATA))


def test_a_failure_of_the_density_with_its_constants_gives_stans_message(monkeypatch):
    def fail(position):
        raise StanError("Wrong type assumed")

    monkeypatch.setattr("ehmc_stan.inference.evidence.constants._whole_density", lambda model: fail)
    with pytest.raises(EhmcError, match="Stan says: Wrong type assumed"):
        evidence(BERNOULLI, BERNOULLI_DATA)


def test_a_name_that_holds_the_word_unit_vector_makes_no_unit_vector(write_model):
    program = write_model("""data { int n_unit_vectors; } parameters { vector[n_unit_vectors] x; }
        model { x ~ normal(0, 2); }""")
    assert is_right(evidence(program, {"n_unit_vectors": 3}), 0.0)


def test_a_fit_of_another_posterior_is_refused_but_other_output_is_not(shifted, write_model):
    fit, _ = sample(shifted, SHIFTED_DATA)
    with pytest.raises(EhmcError, match="other data"):
        evidence(shifted, SHIFTED_DATA | {"center": 1.1}, fit)
    with pytest.raises(EhmcError, match="another program"):
        evidence(
            write_model(SHIFTED.replace("center, 1", "center, 2"), "b.stan"), SHIFTED_DATA, fit
        )
    other = write_model(SHIFTED.replace("noise", "error"), "c.stan")
    assert is_right(evidence(other, SHIFTED_DATA, fit), 0.0)


def test_random_transformed_data_are_those_of_the_fit(write_model):
    program = write_model("""transformed data { real y = normal_rng(0, 5); } parameters { real x; }
        model { x ~ std_normal(); y ~ normal(x, 1); } generated quantities { real seen = y; }""")
    fit, _ = sample(program, seed=5)
    assert is_right(evidence(program, None, fit), NORM(fit["posterior"]["seen"][0, 0], 0, 2**0.5))


@pytest.mark.usefixtures("no_cmdstan")
def test_any_fit_will_do_and_a_seed_fixes_the_estimate(tmp_path, write_model):
    known = marginal.simplex()
    program = write_model(known.code)
    fit, _ = sample(program, known.data, compare_nuts=True)
    save_result(fit, tmp_path / "fit.nc")
    found = evidence(program, known.data, fit)
    with ThreadPoolExecutor(3) as pool:
        assert evidence(program, known.data, tmp_path / "fit.nc", executor=pool) == found
    assert evidence(program, known.data, fit, seed=2).value != found.value
    for other in (ehmc_stan.nuts_view(fit), ehmc_stan.write_stan_csv(fit, tmp_path / "csv")):
        found = evidence(program, known.data, other, evaluations=5000)
        assert is_right(found, known.log_evidence) and found.evaluations <= 5000
        assert not found.warnings


@pytest.mark.parametrize("other", ["normal(0.4, 1)", "normal(0, 1.4)", "normal(0, 0.7)"])
def test_draws_without_a_record_of_their_origin_are_checked(write_model, tmp_path, other):
    code = "parameters { vector[3] x; } model { x[1:2] ~ std_normal(); x[3] ~ %s; }"
    fit, _ = sample(write_model(code % "normal(0, 1)"))
    paths = ehmc_stan.write_stan_csv(fit, tmp_path / "csv")
    (message,) = evidence(write_model(code % other, "other.stan"), None, paths).warnings
    assert "do not seem to be of this program" in message


def test_an_approximation_is_refused(shifted, tmp_path):
    rows = "".join(f"0,{n},1,2\n" for n in range(9))
    (tmp_path / "advi.csv").write_text(f"# method = variational\nlp__,x.1,x.2,x.3\n{rows}")
    with pytest.raises(EhmcError, match="needs draws of the posterior itself"):
        evidence(shifted, SHIFTED_DATA, tmp_path / "advi.csv")


def test_a_poor_estimate_and_a_poor_fit_get_warnings(write_model):
    program = write_model("parameters { vector[150] x; } model { x ~ cauchy(0, 1); }")
    fit, _ = sample(
        program,
        iter_sampling=30,
        settings=ehmc_stan.Settings(nonlinear=False, transitions_per_draw=1),
    )
    with pytest.warns(ehmc_stan.EhmcWarning) as caught:
        found = ehmc_stan.log_evidence(program, None, fit, evaluations=400, seed=1)
    assert found.warnings == tuple(str(each.message) for each in caught)
    assert (
        "no better than the fit" in found.warnings[0] and "cannot be trusted" in found.warnings[1]
    )


def test_the_standard_error_of_the_bridge_is_calibrated():
    rng, scores = np.random.default_rng(1), []

    def ratios(x):
        return 3 + NORM(x, 0.5, 1.3) - NORM(x)

    for _ in range(300):
        found = bridge(ratios(rng.normal(0.5, 1.3, (4, 100))), ratios(rng.normal(size=(16, 32))))
        scores.append((found.value - 3) / found.standard_error)
    assert abs(np.mean(scores)) < 0.25 and 0.8 < np.std(scores) < 1.15
