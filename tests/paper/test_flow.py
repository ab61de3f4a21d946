"""The masked autoregressive flow as a proposal."""

import numpy as np
import pytest
from gaussians import COVARIANCE, MEAN, MODELS, gaussian, open_runner, worst_error
from scipy import stats

from ehmc_stan.core.plan import Plan
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.settings import FlowSettings
from ehmc_stan.maps.proposals import gaussian_fit
from ehmc_stan.paper.algorithm_2 import algorithm_2

torch = pytest.importorskip("torch")
flows = pytest.importorskip("ehmc_stan.paper.flow")

SMALL = {"transforms": 2, "batch_size": 256, "learning_rate": 0.01, "patience": 3, "max_epochs": 12}


def fit(positions, weights=None, reporter=None, **changes):
    weights = np.full(len(positions), 1 / len(positions)) if weights is None else weights
    settings, rng = FlowSettings(**SMALL | changes), np.random.default_rng(1)
    base = gaussian_fit(positions, weights)
    return flows.fit_flow(positions, weights, base, settings, rng, reporter or Reporter())


def parabola(count):
    z = np.random.default_rng(2).standard_normal((count, 2))
    return np.column_stack([1e4 + 1e-3 * z[:, 0], z[:, 0] ** 2 + 0.5 * z[:, 1]])


def test_an_untrained_flow_is_its_base():
    base, rng = gaussian(MEAN, COVARIANCE), np.random.default_rng(1)
    flow = flows.new_flow(base.transport, FlowSettings(), rng)
    drawn = flow.sample(5000, rng)
    assert worst_error(drawn, MEAN, COVARIANCE) < 4.5
    assert flow.log_density(drawn) == pytest.approx(base.log_density(drawn), abs=1e-4)


def test_a_trained_flow_fits_and_draws_from_its_own_density():
    flow = fit(parabola(3000))
    drawn = flow.sample(10_000, np.random.default_rng(3))
    first = (drawn[:, 0] - 1e4) / 1e-3
    exact = -0.5 * first**2 - 2 * (drawn[:, 1] - first**2) ** 2 - np.log(0.5e-3)
    ratios = np.exp(exact - flow.log_density(drawn))
    assert abs(ratios.mean() - 1) < 4.5 * stats.sem(ratios)
    assert ratios.mean() ** 2 / np.mean(ratios**2) > 0.8


def test_draws_are_those_of_zukos_own_inverse():
    base = gaussian(np.zeros(5), np.ones(5)).transport
    flow, rng = (
        flows.new_flow(base, FlowSettings(), np.random.default_rng(1)),
        np.random.default_rng(2),
    )
    with torch.no_grad():
        for parameter in flow.layers.parameters():
            parameter += torch.tensor(0.05 * rng.standard_normal(parameter.shape))
        noise = np.random.default_rng(3).standard_normal((20, 5))
        expected = flow.layers().inv(torch.tensor(noise, dtype=torch.float32)).numpy()
    assert abs(expected - noise).mean() > 0.05
    assert flow.sample(20, np.random.default_rng(3)) == pytest.approx(expected, abs=1e-4)


def test_one_dimension_and_weights():
    points = np.linspace(-6, 8, 2000)[:, None]
    weights = stats.norm.pdf(points[:, 0], 1, 0.5)
    drawn = fit(points, weights / weights.sum()).sample(1000, np.random.default_rng(3))
    assert worst_error(drawn, np.ones(1), np.array([[0.25]]), 250) < 4.5


def test_the_seed_alone_decides_and_torch_is_left_as_it_was():
    results, threads = [], torch.get_num_threads()
    for count in (2, 1):
        torch.manual_seed(count)
        torch.set_num_threads(count)
        state = torch.get_rng_state()
        with torch.no_grad():
            results.append(fit(parabola(600), max_epochs=2).sample(50, np.random.default_rng(1)))
        assert torch.equal(state, torch.get_rng_state())
        assert torch.get_num_threads() == count
    torch.set_num_threads(threads)
    assert np.array_equal(*results)


def test_training_stops_once_validation_stops_improving():
    seen, reporter = [], Reporter()
    reporter.update = lambda epoch, detail: seen.append((epoch, int(detail.split()[-1])))
    fit(np.random.default_rng(1).standard_normal((300, 2)), reporter=reporter, max_epochs=200)
    last, best = seen[-1]
    assert last == best + SMALL["patience"] < 200


def test_the_flow_reaches_an_ess_on_the_banana_that_no_gaussian_does():
    plan = Plan(training_particles=2000, stopping_fraction=0.6, flow=FlowSettings(**SMALL))
    with open_runner(MODELS / "banana.stan") as runner:
        first, seeds = gaussian([0, -3], [100, 100]), np.random.SeedSequence(1)
        found = algorithm_2(runner, plan, first, seeds, Reporter())
    assert not found.stalled
    assert isinstance(found.proposal, flows.Flow)
