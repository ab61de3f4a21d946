"""Whole calls on regressions in which each coefficient has a scale of its own."""

import warnings

import numpy as np
from scipy import special, stats

import ehmc_stan
from ehmc_stan import EhmcWarning

REGRESSION = """data {{ int N; int K; matrix[N, K] X; vector[N] y; real tau; }}
    parameters {{ vector<lower=0>[K] lambda; vector[K] b; }}
    transformed parameters {{
      vector[K] s = inv_sqrt(inv_square(tau * lambda) + 1);
      vector[K] beta = {coefficients};
    }}
    model {{ lambda ~ cauchy(0, 1); b ~ normal(0, {scales}); y ~ normal(X * beta, 1); }}"""
CENTRED = REGRESSION.format(coefficients="b", scales="s")
NONCENTRED = REGRESSION.format(coefficients="s .* b", scales="1")


def sample(program, x, y, tau):
    data = {"N": len(x), "K": x.shape[1], "X": x, "y": y, "tau": tau}
    with warnings.catch_warnings():
        warnings.simplefilter("error", EhmcWarning)
        return ehmc_stan.sample(program, data, seed=1, show_progress=False)


def test_a_centred_horseshoe_gets_a_node_for_each_coefficient_and_its_exact_scales(write_model):
    y = np.append([3.0, -4.0], np.random.default_rng(1).standard_normal(58))
    result = sample(write_model(CENTRED), np.eye(60), y, 0.05)
    grid = np.linspace(-14, 18, 3001)[:, None]
    deviations = np.sqrt(1 + 1 / ((0.05 * np.exp(grid)) ** -2 + 1))
    mass = special.softmax(stats.norm.logpdf(y, 0, deviations) - np.logaddexp(grid, -grid), axis=0)
    mean = (mass * grid).sum(axis=0)
    spread = np.sqrt((mass * (grid - mean) ** 2).sum(axis=0))
    z = (np.log(result["posterior"]["lambda"].values) - mean) / spread
    assert result["calibration"].attrs["choice_nodes"] >= 60
    assert abs(z.mean(axis=(0, 1))).max() < 0.2 and abs(z.std(axis=(0, 1)) - 1).max() < 0.2


def test_equal_covariates_take_turns_to_carry_an_effect(write_model):
    rng = np.random.default_rng(2)
    x = rng.standard_normal((12, 80))
    x[:, 1] = x[:, 2] = x[:, 0]
    result = sample(write_model(NONCENTRED), x, rng.normal(2.5 * x[:, 0]), 0.005)
    largest = result["posterior"]["beta"].values[:, :, :3].argmax(axis=2)
    members = ehmc_stan.Calibration.load(result).exchanges.members
    assert {0, 1, 2} <= set(members[:, 0])
    np.testing.assert_allclose(np.bincount(largest.ravel()) / largest.size, 1 / 3, atol=0.07)
