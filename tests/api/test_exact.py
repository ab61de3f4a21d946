"""The whole sampler against posteriors whose answers are known."""

import warnings

import numpy as np
import pytest
from scipy import stats

import ehmc_stan
from bench import score, synthetic
from bench.problem import MODELS
from ehmc_stan import EhmcWarning, Particles, Settings

# In Monte Carlo standard errors. Some 600 comparisons pass it together with a chance of 99.6%.
BOUND = 4.5
TARGETS = {problem.name: problem for problem in (*synthetic.CLASSICS, *synthetic.HARD)}

CONSTRAINED = """
parameters {
  real<lower=0> rate;
  real<lower=2, upper=5> bounded;
  simplex[4] shares;
  ordered[2] pair;
  cholesky_factor_corr[3] factor;
  cov_matrix[2] covariance;
}
model {
  rate ~ gamma(3, 2);
  shares ~ dirichlet([1, 2, 3, 4]');
  pair ~ std_normal();
  factor ~ lkj_corr_cholesky(2);
  covariance ~ wishart(6, [[2, 0.5], [0.5, 1]]);
}
"""


def sample(model, data=None, **arguments):
    """Sample, and give the result with the warnings' messages."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = {"seed": 1, "backend": "embedded", "show_progress": False} | arguments
        result = ehmc_stan.sample(model, data, **options)
    return result, [str(w.message) for w in caught if w.category is EhmcWarning]


def assert_means(pairs):
    """Check (draws shaped (chain, draw), exact mean) pairs."""
    found = score.means({str(n): draws for n, (draws, _) in enumerate(pairs)}).values()
    errors = [
        (mean - exact) / error for (mean, error), (_, exact) in zip(found, pairs, strict=True)
    ]
    assert np.abs(errors).max() < BOUND, errors


def assert_standard(result):
    errors = score.errors_of_standard(lambda name: result["posterior"][name].values)
    assert np.abs(list(errors.values())).max() < BOUND, errors


SMALL_PAPER = Settings(family="gaussian", training_particles=2000, particles=200)
ROUTES = {
    "default": {},
    "unit": {"metric": "unit_e"},
    "diagonal": {"metric": "diag_e"},
    "dense": {"metric": "dense_e"},
    "p0": {"adapt_delta": 0.95},
    "leapfrog": {"settings": Settings(integrator="leapfrog", nonlinear=False)},
    "per particle": {"settings": Settings(tuning="per_particle", transitions_per_draw=3)},
    "gaussian PMC": {"settings": Settings(family="gaussian")},
    "prHMC": {"settings": Settings(refresh_probability=0.75, prhmc_variant=2)},
    "paper": {"preset": "paper", "settings": SMALL_PAPER},
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_conjugate_regression_by_every_route(write_model, route):
    rng = np.random.default_rng(0)
    x = rng.normal(1, 1, (30, 3)) * [1, 4, 0.5]
    y = x @ [1, -0.5, 2] + rng.normal(size=30)
    covariance = np.linalg.inv(x.T @ x + np.eye(3) / 4)
    mean = covariance @ x.T @ y
    program = write_model("""
        data { matrix[30, 3] x; vector[30] y; }
        parameters { vector[3] beta; }
        model { beta ~ normal(0, 2); y ~ normal(x * beta, 1); }""")
    beta = sample(program, {"x": x, "y": y}, **ROUTES[route])[0]["posterior"]["beta"].values - mean
    pairs = [(beta[..., i], 0.0) for i in range(3)]
    pairs += [
        (beta[..., i] * beta[..., j], covariance[i, j]) for i in range(3) for j in range(i + 1)
    ]
    assert_means(pairs)


def test_beta_bernoulli(write_model):
    program = write_model("""
        parameters { real<lower=0, upper=1> theta; }
        model { theta ~ beta(1, 1); 2 ~ binomial(10, theta); }""")
    result, messages = sample(program)
    theta, exact = result["posterior"]["theta"].values, stats.beta(3, 9)
    assert_means([(theta, exact.mean()), (theta**2, exact.moment(2))])
    assert not messages


def test_constrained_types(write_model):
    result, messages = sample(write_model(CONSTRAINED))
    draws = {name: values.values for name, values in result["posterior"].data_vars.items()}
    correlation = (draws["factor"][..., 2, :] * draws["factor"][..., 1, :]).sum(axis=-1)
    assert_means(
        [
            (draws["rate"], 1.5),
            (draws["rate"] ** 2, 3.0),
            (draws["bounded"], 3.5),
            ((draws["bounded"] - 3.5) ** 2, 0.75),
            *((draws["shares"][..., k], (k + 1) / 10) for k in range(4)),
            (draws["pair"][..., 1], 1 / np.sqrt(np.pi)),
            (correlation, 0.0),
            (correlation**2, 1 / 6),
            (draws["covariance"][..., 0, 0], 12.0),
            (draws["covariance"][..., 0, 1], 3.0),
        ]
    )
    assert not messages


def test_the_papers_autoregressive_gaussian():
    result, messages = sample(MODELS / "mvnorm.stan", {"D": 100, "rho": 0.99})
    theta = result["posterior"]["theta"].values
    pairs = [(theta[..., i], 0.0) for i in (0, 50, 99)]
    assert_means(pairs + [(theta[..., 20] * theta[..., 20 + k], 0.99**k) for k in (0, 1, 70)])
    assert not messages


def test_the_papers_logistic_regression_against_quadrature():
    rng = np.random.default_rng(2)
    x = np.column_stack([np.ones(25), rng.normal(2, 1, 25)])
    y = (rng.random(25) < 0.7).astype(int)
    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 301)] * 2), axis=-1).reshape(-1, 2)
    logits = grid @ x.T
    mass = np.exp((y * logits - np.logaddexp(0, logits)).sum(axis=1) - 0.5 * (grid**2).sum(axis=1))
    result, _ = sample(MODELS / "logistic.stan", {"N": 25, "K": 2, "X": x, "y": y})
    theta = result["posterior"]["theta"].values
    exact = {power: mass @ grid**power / mass.sum() for power in (1, 2)}
    assert_means([(theta[..., i] ** p, exact[p][i]) for i in (0, 1) for p in (1, 2)])


@pytest.mark.parametrize(
    "name",
    ["banana", "funnel_10", "funnel_100", "nested_funnels", "shifted_funnel", "curved_funnel"],
)
def test_funnels_and_bananas_are_straightened_and_right(name):
    result, messages = sample(TARGETS[name].program, TARGETS[name].data)
    assert_standard(result)
    choices = result["calibration"].attrs
    assert choices["choice_nodes"] + choices["choice_hyperparameters"] > 0
    assert not messages


@pytest.mark.parametrize("name", ["two_modes", "two_modes_10d"])
def test_unequal_modes_get_their_shares_and_need_no_warning(name):
    result, messages = sample(TARGETS[name].program, TARGETS[name].data)
    assert_standard(result)
    assert result["calibration"].attrs["choice_modes"] == 2
    assert not messages


def test_the_papers_preset_warns_of_modes_too():
    problem = TARGETS["two_modes"]
    result, messages = sample(problem.program, problem.data, preset="paper", settings=SMALL_PAPER)
    assert any("multimodal" in message for message in messages)
    assert 0 < (result["posterior"]["x"].values[..., 0] > 0).mean() < 1


def test_ready_particles_take_the_place_of_pmc():
    z = np.random.default_rng(0).standard_normal((300, 2))
    positions = np.column_stack([10 * z[:, 0], 3 * z[:, 0] ** 2 - 3 + z[:, 1]])
    settings = Settings(weighted_particles=Particles(positions))
    result, _ = sample(TARGETS["banana"].program, settings=settings)
    assert_standard(result)
    assert set(result["calibration"]["round_kind"].values) == {"move"}


def test_stalled_pmc_falls_back_to_moves_and_says_so():
    problem = TARGETS["funnel_10"]
    settings = Settings(family="gaussian", stopping_fraction=0.75, max_rounds=2)
    result, _ = sample(problem.program, problem.data, settings=settings)
    assert result["calibration"].attrs["choice_fallback"] == "moves"
    assert_standard(result)


@pytest.mark.parametrize(
    "code",
    [
        "parameters { real a; real b; } model { a ~ std_normal(); }",
        "parameters { real<lower=0> b; } model { }",
        "parameters { real b; } model { 1 ~ bernoulli_logit(b); }",
    ],
    ids=["flat", "flat scale", "separation"],
)
def test_an_improper_posterior_is_called_so(write_model, code):
    with pytest.raises(ehmc_stan.EhmcError, match=r"posterior seems improper.* b\b"):
        sample(write_model(code))


@pytest.mark.parametrize("effects", [1, 300])
def test_an_improper_ridge_ends_the_call_and_is_named(write_model, effects):
    program = write_model(f"""parameters {{ real a, b; vector[{effects}] c; }}
        model {{ c ~ normal(a + 1000 * b, 1); 3 ~ normal(c, 1); }}""")
    with pytest.raises(ehmc_stan.EhmcError, match="improper: it is flat along a, b,") as raised:
        sample(program)
    assert "iter_sampling" not in str(raised.value)


def test_a_ridge_along_logarithms_is_named_although_it_ends_in_an_overflow(write_model):
    code = "parameters { real<lower=0> a, b; } model { 2 ~ normal(a * b, 0.1); }"
    with pytest.raises(ehmc_stan.EhmcError, match="improper: it is flat along a, b,"):
        sample(write_model(code))


def test_a_ridge_under_vague_priors_is_not_called_flat(write_model):
    code = "parameters { real a, b; } model { [a, b] ~ normal(0, 1e4); a + b ~ normal(0, 0.1); }"
    result, messages = sample(write_model(code))
    assert_means([(result["posterior"]["a"].values ** 2, 5e7)])
    assert not messages


def test_a_density_that_is_nowhere_finite_gives_stans_message(write_model):
    program = write_model('parameters { real a; } model { reject("never valid"); }')
    with pytest.raises(ehmc_stan.EhmcError, match="never valid"):
        sample(program)


def test_joint_heavy_tails_get_long_paths_and_are_right():
    result, _ = sample(TARGETS["student"].program)
    assert result["calibration"].attrs["choice_heavy_tails"] == 1
    assert_standard(result)
