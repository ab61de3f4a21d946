"""Chains run on until their diagnostics pass, and are thinned to the draws that were asked for."""

import dataclasses

import numpy as np
import pytest
from backends import load
from programs import SHIFTED_DATA, sample
from scipy.signal import lfilter

import ehmc_stan
from ehmc_stan import Settings
from ehmc_stan.core.kernel import make_kernel
from ehmc_stan.core.sampler import plain_sampler
from ehmc_stan.diagnostics import mixing
from ehmc_stan.kernels.chains import (
    COLUMNS,
    DIVERGING,
    LOG_DENSITY,
    STEPS,
    Chains,
    continue_chains,
    first_state,
    starting_points,
    trace_slots,
)
from ehmc_stan.parallel.threads import ThreadRunner
from ehmc_stan.sampling import stopping
from ehmc_stan.sampling.kept_run import KeptChains


def slowed(program, factor):
    """Give a calibration whose paths are too short by a factor."""
    good = ehmc_stan.calibrate(program, SHIFTED_DATA, seed=1, backend="embedded")
    kernel = good.kernel._replace(step_sizes=good.kernel.step_sizes / factor)
    return dataclasses.replace(good, kernel=kernel)


def test_slow_chains_run_on_until_they_pass_and_no_further(shifted):
    result, messages = sample(shifted, SHIFTED_DATA, calibration=slowed(shifted, 8))
    table, stats = ehmc_stan.efficiency(result).loc["ehmc"], result["sample_stats"]
    assert not messages and result["posterior"].sizes["draw"] == 1000
    assert 400 <= table["ess_bulk_min"] < 1600 and table["rhat_max"] <= 1.01
    stride = stats.attrs["transitions_per_draw"]
    assert stride > 8 and stats["n_steps"].mean() == pytest.approx(stride, rel=0.15)
    noise = result["posterior"]["noise"].values
    assert len(np.unique(noise)) == noise.size


def test_a_stride_of_one_and_a_half_alternates(shifted):
    assert stopping.next_stride(1, 1.1, 5.0) == 1.5
    calibration = ehmc_stan.calibrate(shifted, SHIFTED_DATA, seed=1, backend="embedded")
    sampler = plain_sampler(calibration.transport, make_kernel([0.1], [1]))
    with ThreadRunner(load(shifted, SHIFTED_DATA)) as runner:

        def run(context):
            state = first_state(
                *starting_points(context, sampler, calibration.particles.positions[:1])
            )
            slots, rng = trace_slots(40, 0), np.random.default_rng(1)
            return continue_chains(context, sampler, state, rng, slots, 1.5)[0].statistics

        assert runner.map(run, [()])[0][0, :, STEPS].tolist() == [1, 2] * 20


def test_a_given_number_of_transitions_is_kept(shifted):
    fixed = {"calibration": slowed(shifted, 8), "settings": Settings(transitions_per_draw=2)}
    result, (message,) = sample(shifted, SHIFTED_DATA, **fixed)
    assert result["sample_stats"].attrs["transitions_per_draw"] == 2 and "below 400" in message


def test_chains_that_cannot_pass_stop_before_the_limit(shifted):
    result, (message,) = sample(shifted, SHIFTED_DATA, calibration=slowed(shifted, 10**4))
    assert "R-hat is above" in message and result["sample_stats"]["n_steps"].mean() < 1024 / 3


@pytest.mark.parametrize("size", [{"iter_sampling": 20}, {"iter_sampling": 150}, {"chains": 1}])
def test_few_independent_draws_are_not_thinned_in_vain(shifted, size):
    result, _ = sample(shifted, SHIFTED_DATA | {"D": 200}, **size)
    assert result["sample_stats"].attrs["transitions_per_draw"] <= 3


@pytest.mark.parametrize(("old", "new"), [(1, 2), (1, 1.5), (2, 3), (3, 9), (1, 500)])
def test_thinning_spaces_the_draws_evenly_and_loses_no_count(old, new):
    rng, times = np.random.default_rng(1), np.arange(100.0)
    statistics = rng.integers(2, size=(3, 100, COLUMNS)).astype(float)
    statistics[:, :, LOG_DENSITY], before = times, statistics.sum(axis=1)
    output = Chains(statistics, np.tile(times[:, None], (3, 1, 2)), np.ones((3, 5, 3)), None)
    chains = KeptChains(output, done=100, stride=old)
    chains.thin(new)
    kept = output.values[0, : chains.done, 0]
    assert chains.done == max(1, 100 * old // new) and kept[-1] == 99
    assert np.ptp(np.diff(kept, prepend=-1)) <= 1
    assert (statistics[:, : chains.done, LOG_DENSITY] == kept).all()
    assert (statistics.sum(axis=1) == before)[:, [STEPS, DIVERGING]].all()


def test_a_region_with_its_share_of_the_draws_may_still_be_entered_too_seldom():
    inside = np.random.default_rng(0).random((4, 1000)) < 0.3
    assert stopping.crossing_shortfall(inside, 0.3, 4000) < 1
    assert stopping.crossing_shortfall(np.sort(inside, axis=1), 0.3, 4000) > 1
    assert stopping.crossing_shortfall(np.zeros((4, 1000), bool), 0.001, 4000) < 1


@pytest.mark.parametrize("correlation", [0.5, 0.9])
def test_mixing_is_that_of_the_one_slow_coordinate_among_many(correlation):
    chains = np.random.default_rng(1).standard_normal((8, 700, 200))
    chains[:, :, 7] = lfilter([1.0], [1.0, -correlation], chains[:, :, 7], axis=1)
    exact = (1 - correlation) / (1 + correlation)
    assert mixing.efficiency(chains[:, 100:]) == pytest.approx(exact, rel=0.25)
