"""Algorithm 2 against exact answers."""

from types import SimpleNamespace

import numpy as np
import pytest
from gaussians import (
    COVARIANCE,
    DATA,
    MEAN,
    MODELS,
    PROGRAM,
    SCALES,
    WALLED,
    gaussian,
    open_runner,
    worst_error,
)

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.plan import Plan
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.maps import proposals
from ehmc_stan.paper import algorithm_2, langevin

BOUND = 4.5  # standard errors
POOR = gaussian(MEAN + 4 * SCALES, 9 * SCALES**2)


@pytest.fixture
def runner(write_model):
    with open_runner(write_model(PROGRAM), DATA) as opened:
        yield opened


def run(runner, proposal, **changes):
    plan = Plan(**{"family": "gaussian", "training_particles": 2000, **changes})
    seeds = np.random.SeedSequence(1)
    return algorithm_2.algorithm_2(runner, plan, proposal, seeds, Reporter())


@pytest.mark.parametrize(("resample", "moves"), [(False, 0), (True, 0), (True, 2)])
def test_a_poor_proposal_is_led_to_the_target(runner, resample, moves):
    found = run(runner, POOR, resample=resample, moves=moves, stopping_fraction=0.7)
    *early, last, final = found.history
    assert not found.stalled
    assert max(past.ess for past in early) < 1400 <= last.ess
    assert final.evaluations == runner.evaluations
    assert np.ptp(found.particles.weights) == 0
    assert worst_error(found.particles.positions, MEAN, COVARIANCE, final.ess / 2) < BOUND


def test_a_proposal_that_passes_is_kept_and_gives_exact_weights(runner):
    wide = gaussian(MEAN, 2 * COVARIANCE)
    found = run(runner, wide, resample_final=False, particles=500)
    offsets = found.particles.positions - MEAN
    exact = np.exp(-0.25 * np.sum(offsets @ np.linalg.inv(COVARIANCE) * offsets, axis=1))
    assert found.proposal is wide
    assert runner.evaluations == 2500
    assert found.particles.weights == pytest.approx(exact / exact.sum())
    assert found.history[0].ess / 2000 == pytest.approx(0.75**1.5, abs=0.03)


def test_a_stopping_fraction_of_zero_gives_the_same_particles_without_training(runner):
    trained = run(runner, POOR)
    before = runner.evaluations
    shared = run(runner, trained.proposal, stopping_fraction=0)
    assert runner.evaluations - before == 2000
    assert np.array_equal(shared.particles.positions, trained.particles.positions)


def test_one_update_reaches_the_tempered_target(runner):
    found = run(runner, POOR, training_particles=40_000, max_rounds=2)
    mean, covariance = tempered_gaussian(found.history[0].beta)
    drawn = found.proposal.sample(20_000, np.random.default_rng(1))
    ratios = np.exp(POOR.log_density(drawn) - gaussian(mean, covariance).log_density(drawn))
    assert 1 / np.mean(1 / ratios) == pytest.approx(Plan().tempering_fraction, abs=0.01)
    assert found.stalled
    assert worst_error(drawn, mean, covariance, 1 / (1 / 20_000 + 1 / 16_000)) < BOUND


def tempered_gaussian(beta):
    target, own = beta * np.linalg.inv(COVARIANCE), (1 - beta) * np.diag(1 / (9 * SCALES**2))
    covariance = np.linalg.inv(target + own)
    return covariance @ (target @ MEAN + own @ (MEAN + 4 * SCALES)), covariance


@pytest.mark.parametrize("beta", [0.02, 1.0])
def test_the_move_preserves_the_tempered_target_and_no_other(runner, beta):
    rng, (mean, covariance) = np.random.default_rng(1), tempered_gaussian(beta)
    start = rng.multivariate_normal(mean, covariance, 10_000)
    frame = gaussian(mean + 0.3 * SCALES, 1.5 * covariance).transport
    errors = []
    for used in (beta, 0.6 * beta):
        positions = start.copy()
        langevin.move(langevin.TemperedTarget(runner, POOR, used, frame), positions, 6, rng)
        assert (abs(positions - start) > 1e-6).any(axis=1).mean() > 0.8
        errors.append(worst_error(positions, mean, covariance))
    assert errors[0] < BOUND < errors[1]


def test_a_family_that_cannot_fit_stalls_early():
    with open_runner(MODELS / "banana.stan") as runner:
        found = run(runner, gaussian([0, 0], [100, 100]), stopping_fraction=0.8, particles=300)
    assert found.stalled
    assert algorithm_2.STALL_ROUNDS < len(found.history) < Plan().max_rounds
    assert len(found.particles) == 300


def test_failures_get_no_weight(write_model):
    with open_runner(write_model(WALLED)) as runner:
        found = run(runner, gaussian([-3], [4]), stopping_fraction=0.5, moves=2)
        with pytest.raises(EhmcError, match=r"all 2,000 points.*negative x"):
            run(runner, gaussian([-30], [1]))
    x = found.particles.positions
    assert x.min() >= 0
    assert abs(np.mean(x**2) - 1) < BOUND * np.sqrt(2 / 500)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"sample": lambda count, rng: np.zeros((3, count))}, r"shape \(3, 2000\)"),
        ({"sample": lambda count, rng: "points"}, "array of numbers"),
        ({"sample": lambda count, rng: np.full((count, 3), np.nan)}, "sample returned NaN"),
        ({"log_density": lambda x: -(x**2)}, r"where \(2000,\) is needed"),
        ({"log_density": lambda x: np.full(len(x), -np.inf)}, "log_density is NaN or infinite"),
    ],
)
def test_a_faulty_proposal_is_named(runner, fault, message):
    faulty = SimpleNamespace(**{"sample": POOR.sample, "log_density": POOR.log_density, **fault})
    with pytest.raises(EhmcError, match=message):
        run(runner, faulty)


def test_chunks_change_no_particle(runner, monkeypatch):
    whole = run(runner, POOR, max_rounds=3).particles.positions
    monkeypatch.setattr(proposals, "CHUNK_VALUES", 2100)
    assert run(runner, POOR, max_rounds=3).particles.positions == pytest.approx(whole)


def test_too_few_points_give_no_singular_gaussian():
    points = np.array([[0.0, 1, 5], [2, 2, 5], [4, 0, 5]]).repeat(10, axis=0)
    fit = proposals.gaussian_fit(points, np.full(30, 1 / 30))
    assert fit.scale == pytest.approx([(8 / 3) ** 0.5, (2 / 3) ** 0.5, 1])
    assert not len(fit.stretch)
