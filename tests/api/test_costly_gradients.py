"""A whole call on a model with few parameters and a dear gradient, against quadrature."""

import numpy as np
import pytest
from programs import sample
from scipy import special

from ehmc_stan import Calibration
from ehmc_stan.core.kernel import SURROGATE

PROGRAM = """data { int N; array[N] real x; vector[N] y; }
    parameters { real<lower=0> alpha; real<lower=0> rho; real<lower=0> sigma; }
    model {
      alpha ~ lognormal(0, 1); rho ~ lognormal(0, 1); sigma ~ lognormal(0, 1);
      y ~ multi_normal_cholesky(rep_vector(0, N),
        cholesky_decompose(add_diag(gp_exp_quad_cov(x, alpha, rho), square(sigma))));
    }"""
X = np.linspace(0, 6, 90)
Y = np.random.default_rng(1).normal(np.sin(X), 0.8)
NAMES = "alpha", "rho", "sigma"


def exact_moments():
    """Give the means and the standard deviations of the parameters' logarithms."""
    wide, narrow = np.linspace(-4, 5, 70), np.linspace(-0.9, 0.5, 40)
    grid, heights = np.stack(np.meshgrid(wide, wide, narrow, indexing="ij")), []
    for rho in np.exp(wide):
        spectrum, axes = np.linalg.eigh(np.exp(-0.5 * ((X[:, None] - X) / rho) ** 2))
        variances = np.exp(2 * wide)[:, None, None] * spectrum + np.exp(2 * narrow)[:, None]
        heights.append(-0.5 * (np.log(variances) + (Y @ axes) ** 2 / variances).sum(axis=2))
    mass = special.softmax(np.stack(heights, axis=1) - 0.5 * (grid**2).sum(axis=0))
    mean = np.tensordot(grid, mass, 3)
    return mean, np.sqrt(np.tensordot(grid**2, mass, 3) - mean**2)


def test_paths_on_a_learned_force_give_the_exact_posterior(write_model):
    result, messages = sample(
        write_model(PROGRAM), {"N": len(X), "x": X, "y": Y}, chains=4, iter_sampling=1000
    )
    assert not messages and (Calibration.load(result).kernel.integrators == SURROGATE).all()
    mean, spread = exact_moments()
    z = (np.log([result["posterior"][name].values.ravel() for name in NAMES]).T - mean) / spread
    assert z.mean(axis=0) == pytest.approx(0, abs=0.1)
    assert z.std(axis=0) == pytest.approx(1, abs=0.08)
