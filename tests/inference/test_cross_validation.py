"""`loo` and `cross_validate`, against exact answers. It uses arviz, on both its lines."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import pytest
from backends import both_backends
from matplotlib import pyplot
from programs import sample
from scipy import optimize, stats

import ehmc_stan
from bench import conjugate
from ehmc_stan import EhmcError, EhmcWarning
from ehmc_stan.inference.held_out.matching import Matching
from ehmc_stan.inference.held_out.steps import Bend, Tails

pytestmark = pytest.mark.filterwarnings("error::ehmc_stan.EhmcWarning")
QUIET = {"seed": 1, "backend": "embedded", "show_progress": False}
OUTLIERS = conjugate.regression(1, 30, 2, (7.0, -25.0))
GROUPS = conjugate.hierarchy(1, 6, 8, 1.5, (8.0,))
Y = np.array([0.3, -1.2, 0.8, 2.0, -0.4, 9.0])
MEAN = """{functions} data {{ int N; vector[N] y; vector[N] other; }}
    parameters {{ real mu; }} {transformed} model {{ mu ~ normal(0, 3); {likelihood} }}
    generated quantities {{ {generated} }}"""
USUAL = {
    "functions": "",
    "transformed": "",
    "likelihood": "y ~ normal(mu, 1);",
    "generated": "vector[N] log_lik; for (n in 1:N) log_lik[n] = normal_lpdf(y[n] | mu, 1);",
}
DATA = {"N": len(Y), "y": Y, "other": Y[::-1] / 2}


def scores(elpd):
    return (elpd.loo_i if hasattr(elpd, "loo_i") else elpd.elpd_i).values


def assert_exact(elpd, truth):
    assert (abs(scores(elpd) - truth) < 4 * elpd.mcse_i.values).all()
    assert abs((scores(elpd) - truth).sum()) < min(1, 4 * elpd.mcse)
    assert elpd.mcse_i.max() < 0.2 and elpd.pareto_k.max() <= 0.7 and not elpd.warning


def exact_for_mean():
    precision = len(Y) - 1 + 1 / 9
    return stats.norm.logpdf(Y, (Y.sum() - Y) / precision, np.sqrt(1 + 1 / precision))


@pytest.fixture(scope="module")
def outliers():
    labels = {"coords": {"row": list("abcdefghijklmnopqrstuvwxyzABCD")}, "dims": {"y": ["row"]}}
    fit, _ = sample(OUTLIERS.program, OUTLIERS.data, log_likelihood={"y": "log_lik"}, **labels)
    return OUTLIERS.program, OUTLIERS.data, fit


@pytest.fixture
def of_mean(write_model):
    def fitted(**parts):
        program = write_model(MEAN.format(**USUAL | parts))
        return program, DATA, sample(program, DATA)[0]

    return fitted


@both_backends
def test_outliers_are_scored_exactly_for_a_fraction_of_a_refit(outliers, backend):
    elpd = ehmc_stan.loo(*outliers, **QUIET | {"backend": backend})
    assert_exact(elpd, OUTLIERS.exact())
    assert (
        elpd.influence_pareto_k.sel(row="b") > 1 and elpd.method_i.sel(row="b") == "moment matching"
    )
    assert (elpd.method_i == "psis").sum() > 25
    assert elpd.evaluations < outliers[2]["sample_stats"]["n_steps"].sum() / 2


def test_most_points_may_be_influential():
    case = conjugate.regression(2, 16, 13)
    elpd = ehmc_stan.loo(case.program, case.data, sample(case.program, case.data)[0], **QUIET)
    assert (elpd.influence_pareto_k > 0.7).mean() > 1 / 3
    assert_exact(elpd, case.exact())


@pytest.mark.parametrize("folds", [5, np.arange(30) // 3])
def test_outliers_in_folds_are_scored_exactly(outliers, folds):
    elpd = ehmc_stan.cross_validate(*outliers, folds=folds, **QUIET)
    assert np.ptp(np.unique(elpd.fold_i, return_counts=True)[1]) == 0
    assert_exact(elpd, OUTLIERS.exact(elpd.fold_i.values))


def test_whole_groups_are_left_out_by_their_labels_in_any_form():
    job = GROUPS.program, GROUPS.data, sample(GROUPS.program, GROUPS.data)[0]
    elpd = ehmc_stan.cross_validate(*job, folds="group", **QUIET)
    assert_exact(elpd, GROUPS.exact(GROUPS.data["group"]))
    named = pd.Series(pd.Categorical([f"site {n}" for n in GROUPS.data["group"]]))
    with ThreadPoolExecutor(2) as executor:
        again = ehmc_stan.cross_validate(*job, folds=named, executor=executor, **QUIET)
    np.testing.assert_array_equal(scores(again), scores(elpd))
    assert again.evaluations == elpd.evaluations and again.fold_i[0] == "site 1"


def test_groups_far_apart_share_anchors_and_have_an_exact_total():
    case = conjugate.hierarchy(2, 8, 12, 3.0)
    fit, _ = sample(case.program, case.data)
    elpd = ehmc_stan.cross_validate(case.program, case.data, fit, folds="group", **QUIET)
    assert_exact(elpd, case.exact(case.data["group"]))


@pytest.mark.parametrize(
    "step",
    [
        Bend(np.eye(3)[:1], np.array([[0.0, 0.4, -0.2]])),
        Tails(np.array([[0.6, 0.8, 0.0], [0.0, 0.0, 1.0]]), 0.4),
    ],
)
def test_a_step_has_its_determinant_and_its_gradient(step):
    u, slope = np.array([0.7, -1.3, 2.1]), np.array([0.5, -1.0, 0.25])
    jacobian = optimize.approx_fprime(u, lambda x: step.forward(x[None])[0][0])
    assert step.forward(u[None])[1] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)

    def density(x):
        moved, log_determinant = step.forward(x[None])
        return (moved @ slope + log_determinant)[0]

    expected = optimize.approx_fprime(u, density)
    np.testing.assert_allclose(step.pull_back(u[None], slope[None])[0], expected, atol=1e-5)


@pytest.mark.parametrize("folds", [None, np.arange(30) // 10])
def test_a_refit_is_exact_where_no_map_is_found(outliers, monkeypatch, folds):
    monkeypatch.setattr(Matching, "fit", lambda *_: None)
    call = ehmc_stan.loo if folds is None else ehmc_stan.cross_validate
    elpd = call(*outliers, **QUIET | ({} if folds is None else {"folds": folds}))
    assert "refit" in elpd.method_i.values
    assert_exact(elpd, OUTLIERS.exact(folds))


def test_arviz_compares_and_plots_the_results(outliers):
    both = {"loo": ehmc_stan.loo(*outliers, **QUIET)}
    both["folds"] = ehmc_stan.cross_validate(*outliers, folds=2, **QUIET)
    assert isinstance(both["loo"], az.ELPDData) and "elpd_loo" in str(both["loo"])
    table = az.compare(both)
    column = "elpd_loo" if "elpd_loo" in table else "elpd"
    assert table.loc["loo", column] == pytest.approx(scores(both["loo"]).sum(), rel=0.1)
    matplotlib.use("agg")
    assert az.plot_khat(both["folds"]) is not None
    pyplot.close("all")


@pytest.mark.parametrize(
    "parts",
    [
        {"generated": "vector[N] log_lik = -0.5 * (square(y - mu) + log(2 * pi()));"},
        {
            "generated": """array[2, 3] real<upper=0> log_lik; real<lower=0> unit = 1; real each;
                for (i in 1:2) for (j in 1:3) { each = normal_rng(mu, 1); each = y[3 * i + j - 3];
                  print(each); log_lik[i, j] = normal_lpdf(each | mu, unit); }"""
        },
        {
            "generated": """vector[N] log_lik = rep_vector(-0.5 * log(2 * pi()), N); { int n = 0;
                while (1) { n += 1; if (n > N) break; log_lik[n] -= square(y[n] - mu) / 2; } }"""
        },
        {
            "transformed": "transformed parameters { " + USUAL["generated"] + "}",
            "likelihood": "target += sum(log_lik);",
            "generated": "",
        },
        {
            "functions": "functions { real f(real y, real m) { return normal_lpdf(y | m, 1); } }",
            "likelihood": "real n = 1; y ~ normal(mu, n); other ~ normal(0, 1);",
            "generated": "array[N] real log_lik; for (n in 1:N) log_lik[n] = f(y[n], mu);",
        },
    ],
)
def test_the_log_likelihood_may_be_written_in_any_way(of_mean, parts):
    # The runtime's optimizer gets the last program's output wrong, which its check mends.
    warnings.filterwarnings("ignore", "The embedded runtime's optimizer changes")
    elpd = ehmc_stan.loo(*of_mean(**parts), **QUIET)
    assert elpd.method_i.values.flat[-1] == "moment matching"
    assert_exact(elpd, exact_for_mean().reshape(elpd.mcse_i.shape))


def test_draws_from_a_table_and_a_loaded_model_will_do(of_mean, tmp_path):
    program, data, fit = of_mean()
    pd.DataFrame({"mu": fit["posterior"]["mu"].values.ravel()}).to_csv(tmp_path / "draws.csv")
    model = ehmc_stan.Model(program, data, **QUIET)
    assert_exact(ehmc_stan.loo(model, None, tmp_path / "draws.csv", **QUIET), exact_for_mean())
    with pytest.warns(EhmcWarning, match="do not seem to be of this program"):
        ehmc_stan.loo(program, data | {"y": Y + 1}, tmp_path / "draws.csv", **QUIET)


@pytest.mark.parametrize(
    "likelihood",
    [
        "y ~ student_t(4, mu, 1);",
        "target += 2 * normal_lpdf(y | mu, 1);",
        "y[1:3] ~ normal(mu, 1);",
    ],
)
def test_a_log_likelihood_that_is_not_the_densitys_gets_a_warning(of_mean, likelihood):
    with pytest.warns(EhmcWarning) as caught:
        ehmc_stan.loo(*of_mean(likelihood=likelihood), **QUIET)
    assert "does not seem to be part of the density" in str(caught[0].message)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("y[n]", "other[n]"), "not part of the density: it depends on 'other'"),
        (("mu,", "normal_rng(mu, 1),"), "depends on random numbers"),
        (("log_lik", "loglik"), "no variable 'log_lik'. Did you mean `loglik`"),
        (("1:N", "2:N"), r"not finite in 4,000 of 4,000 draws, at log_lik\[1\]"),
    ],
)
def test_a_log_likelihood_that_cannot_be_scored_is_refused(of_mean, change, message):
    with pytest.raises(EhmcError, match=message):
        ehmc_stan.loo(*of_mean(generated=USUAL["generated"].replace(*change)), **QUIET)


@pytest.mark.parametrize(
    "term", ["normal_lpdf(y[n] | a[g[n]], 1)", "poisson_log_lpmf(y[n] | a[g[n]])"]
)
def test_a_fold_without_which_the_posterior_is_improper_is_named(write_model, term):
    program = write_model(f"""data {{ array[6] int y; array[6] int g; }}
        parameters {{ vector[2] a; }} model {{ for (n in 1:6) target += {term}; }}
        generated quantities {{ vector[6] log_lik; for (n in 1:6) log_lik[n] = {term}; }}""")
    data = {"y": [3, 5, 4, 6, 9, 7], "g": [1, 1, 1, 1, 2, 2]}
    folds = ["east", "east", "west", "west", "north", "north"]
    with pytest.warns(EhmcWarning, match="without the fold north .*improper"):
        elpd = ehmc_stan.cross_validate(
            program, data, sample(program, data)[0], folds=folds, **QUIET
        )
    assert elpd.warning and np.isfinite(scores(elpd)[:4]).all()


def test_a_prior_too_vague_for_the_subtraction_gets_a_warning(write_model):
    term = "poisson_log_lpmf(y[n] | a[g[n]])"
    program = write_model(f"""data {{ array[4] int y; array[4] int g; }}
        parameters {{ vector[2] a; }}
        model {{ a ~ normal(0, 300); for (n in 1:4) target += {term}; }}
        generated quantities {{ vector[4] log_lik; for (n in 1:4) log_lik[n] = {term}; }}""")
    data = {"y": [3, 5, 9, 7], "g": [1, 1, 2, 2]}
    with pytest.warns(EhmcWarning, match="fold 1, the fold 2 may be too high"):
        ehmc_stan.cross_validate(program, data, sample(program, data)[0], folds="g", **QUIET)


def test_observations_that_are_predicted_almost_surely_need_no_refit(write_model):
    term = "bernoulli_logit_lpmf(y[n] | b * x[n])"
    program = write_model(f"""data {{ array[6] int y; vector[6] x; }} parameters {{ real b; }}
        model {{ b ~ normal(6, 1.5); for (n in 1:6) target += {term}; }}
        generated quantities {{ vector[6] log_lik; for (n in 1:6) log_lik[n] = {term}; }}""")
    data = {"y": [0, 0, 0, 1, 1, 1], "x": [-3, -2, -0.2, 0.3, 2.5, 4]}
    elpd = ehmc_stan.loo(program, data, sample(program, data)[0], **QUIET)
    assert (elpd.influence_pareto_k > 0.7).sum() >= 3 and (elpd.method_i == "psis").all()
    assert (scores(elpd)[[0, 1, 4, 5]] > -0.001).all()


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (None, "needs `folds`"),
        (1, "at least 2"),
        (31, "at most 30"),
        (2.5, "a number of folds"),
        ("site", "no such variable"),
        ([1, 2], r"shape \(2,\)"),
        ([1] * 30, "one label only"),
        ([1] * 15 + [None] + [2] * 14, "label 16 is missing"),
    ],
)
def test_bad_folds_are_named(outliers, folds, message):
    with pytest.raises(EhmcError, match=message):
        ehmc_stan.cross_validate(*outliers, folds=folds, **QUIET)


def test_a_fit_of_another_posterior_is_refused(outliers):
    program, data, fit = outliers
    with pytest.raises(EhmcError, match="other data"):
        ehmc_stan.loo(program, data | {"y": -data["y"]}, fit, **QUIET)
    with pytest.warns(EhmcWarning, match="poorly"):
        rough = ehmc_stan.laplace_sample(program, data, **QUIET)
    with pytest.raises(EhmcError, match="an approximation"):
        ehmc_stan.loo(program, data, rough, **QUIET)
