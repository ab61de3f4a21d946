"""The parts that the conditional layer's warm-up fits, each against an exact answer."""

import numpy as np
import pytest
from backends import load
from scipy import stats

from ehmc_stan.core.conditional import Frame, first_layer
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.kernels.laplace import EXPANDED, MEASURED
from ehmc_stan.kernels.marginal import marginals
from ehmc_stan.maps.frame import enveloping, standardized
from ehmc_stan.maps.interpolation import fit_interpolant, results_at
from ehmc_stan.native import jit
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.threads import ThreadRunner
from ehmc_stan.warmup.blocks import hessian_pattern, make_blocks
from ehmc_stan.warmup.expansion import fit_expansion

WALK = """parameters { real<lower=0> step; real<lower=0> noise; vector[40] z; }
    model { z ~ std_normal();
      linspaced_vector(40, 0, 2) ~ normal(step * cumulative_sum(z), noise); }"""
FIELD = """parameters { real<lower=0> scale; real intercept; vector[150] f; }
    model { intercept ~ std_normal(); f[2:] ~ normal(f[:149], 1); sum(f) ~ normal(0, 0.15);
      linspaced_vector(150, -1, 1) ~ normal(intercept + scale * f, 1); }"""


def layer_around_zero(runner, hyperparameters, rng):
    jit.load(lambda _: None)
    dimension = runner.model.dimension
    states = ScoredPoints(*evaluate(runner, 0.3 * rng.standard_normal((20, dimension))))
    pattern = hessian_pattern(runner, states, rng)
    blocks = make_blocks(pattern, np.arange(hyperparameters), np.ones(dimension))
    return first_layer(blocks, np.zeros(dimension), np.zeros(hyperparameters))


def maps(runner, layer, values):
    return runner.map(marginals, [(layer, values, np.zeros((1, runner.model.dimension)), True)])[0]


def test_an_expansion_holds_far_beyond_the_hessians_that_it_was_fitted_to(write_model):
    rng = np.random.default_rng(1)
    with ThreadRunner(load(write_model(WALK))) as runner:
        layer, far = layer_around_zero(runner, 2, rng), np.array([[-5.0, 0], [1, -2], [-4, -4]])
        near = maps(runner, layer, 0.5 * rng.standard_normal((16, 2)))
        expansion, measured = fit_expansion(layer.blocks, near.hessians), maps(runner, layer, far)
        before = runner.evaluations
        guessed = maps(runner, layer._replace(expansion=expansion), far)
        assert runner.evaluations - before <= 5 * len(far)
    assert (measured.ways == MEASURED).all() and (guessed.ways == EXPANDED).all()
    assert len(expansion.matrices) <= 4
    np.testing.assert_allclose(guessed.log_densities, measured.log_densities, atol=0.05)


def test_a_soft_constraint_is_set_aside_without_the_intercept(write_model):
    with ThreadRunner(load(write_model(FIELD))) as runner:
        layer = layer_around_zero(runner, 1, np.random.default_rng(2))
        found = maps(runner, layer, np.linspace(-3, 1, 9)[:, None])
    (term,) = layer.blocks.background
    assert term[1] == 0 and abs(term[2:]) == pytest.approx(1 / 0.15, rel=1e-3)
    assert found.errors.max() < 0.25


def test_an_enveloping_frame_lowers_the_weights_in_a_long_tail():
    rng = np.random.default_rng(3)
    values = np.log(abs(rng.normal(2.5, 1, (2000, 1))))
    heights = stats.foldnorm.logpdf(np.exp(values[:, 0]), 2.5) + values[:, 0]
    narrow = Frame(np.median(values, axis=0), np.array([0.25]), np.eye(1))
    before, after = (
        np.exp(heights - standardized(frame, values)[1]).mean() * np.sqrt(2 * np.pi)
        for frame in (narrow, enveloping(narrow, values, heights))
    )
    assert 0 < after - 1 < (before - 1) / 2


def test_an_interpolant_keeps_only_the_components_that_it_can_predict():
    rng = np.random.default_rng(4)
    known, new, basis = rng.standard_normal((80, 2)), rng.uniform(-1, 1, (20, 2)), np.eye(2, 300)
    results = np.tanh(known) @ basis + rng.normal(0, 0.002, (80, 300))
    function = fit_interpolant(known, results, np.ones(1))
    assert len(function.basis) == 2
    np.testing.assert_allclose(results_at(function, new), np.tanh(new) @ basis, atol=0.03)
