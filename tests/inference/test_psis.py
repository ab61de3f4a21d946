"""Pareto smoothing, against ArviZ's and against exact means."""

import arviz as az
import numpy as np
import pytest

from ehmc_stan.inference import psis


@pytest.mark.skipif(not az.__version__.startswith("0."), reason="ArviZ 1.x has no psislw")
def test_the_weights_and_shapes_are_arvizs():
    terms = (
        np.random.default_rng(1).standard_normal((5, 4000)) ** 2 * np.linspace(0.1, 0.7, 5)[:, None]
    )
    weights, shapes = az.psislw(terms.copy())
    found = psis.smooth(terms)
    np.testing.assert_allclose(found.shapes, shapes, atol=1e-6)
    np.testing.assert_allclose(found.relative / 4000, np.exp(weights), rtol=1e-5)


def test_the_shortfall_covers_the_bias_of_a_heavy_tail():
    z = np.random.default_rng(2).standard_normal((200, 4000))
    found = psis.smooth(0.4 * z * z + np.log(0.2) / 2)  # whose mean is 1, with k = 0.8
    errors = np.hypot(found.relative.std(axis=1) / np.sqrt(4000), found.shortfalls)
    assert found.log_means.mean() < -0.05 and (abs(found.log_means) < 4 * errors).mean() > 0.98


def test_equal_terms_have_no_tail_and_too_few_cannot_be_judged():
    equal, few = psis.smooth(np.full((1, 100), 3.0)), psis.smooth(np.arange(9.0)[None])
    assert (equal.log_means[0], equal.shapes[0], equal.shortfalls[0]) == (3, 0, 0)
    assert few.shapes[0] == few.shortfalls[0] == np.inf
