"""The distributions of the random numbers that we supply."""

import numpy as np
import pytest
from scipy import special, stats
from snippets import draws, literal

from ehmc_stan.model.library import StanError

COUNT = 2000
# With some fifty tests, a right generator fails on one seed in two hundred.
SIGNIFICANCE = 1e-4
SCALE = np.array([[2, 0.8, -0.3], [0.8, 1, 0.2], [-0.3, 0.2, 0.5]])
S, CUTS = literal(SCALE), np.array([-1, 0.2, 2])

CONTINUOUS = {
    "beta_proportion_rng(0.3, 5)": stats.beta(1.5, 3.5),
    "exp_mod_normal_rng(1, 2, 0.25)": stats.exponnorm(2, 1, 2),
    "frechet_rng(3, 2)": stats.invweibull(3, scale=2),
    "inv_chi_square_rng(5)": stats.invgamma(2.5, scale=0.5),
    "scaled_inv_chi_square_rng({1, 5}, [3, 2])[2]": stats.invgamma(2.5, scale=10),
    "loglogistic_rng(2, 3)": stats.fisk(3, scale=2),
    "pareto_rng(2, 3)": stats.pareto(3, scale=2),
    "pareto_type_2_rng(1, 2, 3)": stats.lomax(3, 1, 2),
    "rayleigh_rng(2)": stats.rayleigh(scale=2),
    "skew_double_exponential_rng(1, 0.8, 0.2)": stats.laplace_asymmetric(0.5, 1, 1),
    "skew_normal_rng(1, 2, -3)": stats.skewnorm(-3, 1, 2),
    "von_mises_rng(-1, 3)": stats.vonmises(3, 2 * np.pi - 1),
    "von_mises_rng(1, 0)": stats.uniform(1 - np.pi, 2 * np.pi),
    f"sum(multi_normal_rng({{[0, 0, 0], [1, 2, 3]}}, {S})[2])": stats.norm(6, SCALE.sum() ** 0.5),
    f"sum(multi_student_t_rng(2, [1, 2, 3], {S}))": stats.t(2, 6, SCALE.sum() ** 0.5),
    f"sum(wishart_rng(3.5, {S}))": stats.chi2(3.5, scale=SCALE.sum()),
    f"sum(inv_wishart_rng(4.5, {S}))": stats.invgamma(1.25, scale=SCALE.sum() / 2),
    "lkj_corr_rng(4, 2)[4, 3]": stats.beta(3, 3, -1, 2),
}
DISCRETE = {
    "neg_binomial_rng(3, 0.5)": stats.nbinom(3, 1 / 3),
    "beta_neg_binomial_rng(3, 6, 2)": stats.betanbinom(3, 6, 2),
    "yule_simon_rng(3)": stats.yulesimon(3),
    "discrete_range_rng(-2, 3)": stats.randint(-2, 4),
    "hypergeometric_rng(7, 6, 4)": stats.hypergeom(10, 6, 7),
    "multinomial_rng([0.2, 0.5, 0.3, 0]', 9)[3]": stats.binom(9, 0.3),
    "multinomial_logit_rng(log([2, 5, 3]'), 9)[2]": stats.binom(9, 0.5),
    "dirichlet_multinomial_rng([1, 2, 3]', 9)[2]": stats.betabinom(9, 2, 4),
    "bernoulli_logit_glm_rng([1, 2], [0]', [2, -0.5]')[1]": stats.bernoulli(special.expit(1)),
    **{
        f"ordered_{link}_rng(0.5, {literal(CUTS)})": stats.rv_discrete(
            values=((1, 2, 3, 4), np.diff(cdf(CUTS - 0.5), prepend=0, append=1))
        )
        for link, cdf in (("logistic", special.expit), ("probit", special.ndtr))
    },
    # The paths that start in the second state have 0.5 * 3 * (0.4 + 0.6 * 2) of the mass 2.95.
    "hmm_latent_rng(log([[1, 1], [3, 2]]), [[0.9, 0.1], [0.4, 0.6]], [0.5, 0.5]')[1] - 1": (
        stats.bernoulli(2.4 / 2.95)
    ),
}


@pytest.mark.parametrize("call", CONTINUOUS)
def test_continuous_distributions(call):
    sample = draws(f"real y = {call};", COUNT)[:, 0]
    assert stats.kstest(sample, CONTINUOUS[call].cdf).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("call", DISCRETE)
def test_discrete_distributions(call):
    sample, exact = draws(f"int y = {call};", COUNT)[:, 0], DISCRETE[call]
    spread = exact.cdf(sample) - exact.pmf(sample) * np.random.default_rng(0).random(COUNT)
    assert stats.kstest(spread, "uniform").pvalue > SIGNIFICANCE


def test_the_elements_of_a_vectorized_call_are_independent():
    sample = draws("array[2] real y = rayleigh_rng([1, 1]);", COUNT)
    assert stats.pearsonr(*sample.T).pvalue > SIGNIFICANCE


def test_a_bad_argument_is_named():
    with pytest.raises(StanError, match=r"^pareto_rng: the shape is -1"):
        draws("real y = pareto_rng(1, p[1]);", 1, [-1])
