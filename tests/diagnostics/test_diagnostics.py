import tracemalloc

import arviz as az
import numpy as np
import pytest
from scipy.signal import lfilter

from ehmc_stan.diagnostics.advice import energy_fraction, run_warnings
from ehmc_stan.diagnostics.agreement import compare
from ehmc_stan.diagnostics.convergence import diagnose
from ehmc_stan.diagnostics.ess import blocks, effective_size
from ehmc_stan.diagnostics.nested_rhat import superchains


def autoregression(rng, shape, rho, starts=None):
    """Standard normal chains with an autocorrelation time of (1 + rho) / (1 - rho)."""
    noise = rng.normal(size=shape) * np.sqrt(1 - rho**2)
    noise[:, 0] += rho * (rng.normal(size=noise[:, 0].shape) if starts is None else starts)
    return lfilter([1], [1, -rho], noise, axis=1)


def short_chains(rng, chains, draws, rho, columns=3):
    groups = superchains(chains, draws)
    starts = rng.normal(size=(groups, columns))[np.arange(chains) % groups]
    return autoregression(rng, (chains, draws, columns), rho, starts)


def messages(values, causes=(), **changes):
    shape = values.shape[:2]
    stats = {
        "diverging": np.zeros(shape, bool),
        "n_steps": np.ones(shape, int),
        "lp": np.random.default_rng(0).normal(size=shape),
    }
    names = [f"x[{i + 1}]" for i in range(values.shape[2])]
    found = run_warnings(diagnose(values), stats | changes, names, causes)
    assert "docs/" not in " ".join(found), "An installed wheel has no docs folder."
    return found


def assorted_columns(shape):
    rng = np.random.default_rng(1)
    columns = [autoregression(rng, shape, rho) for rho in (0, 0.5, -0.6, 0.9, 0.9995)]
    columns += [
        rng.standard_cauchy(shape),
        rng.normal(size=shape) * np.arange(1, shape[0] + 1)[:, None],
        rng.normal(size=shape) + np.arange(shape[0])[:, None],
        rng.poisson(2, shape) - 2.0,
        # Values this close together differ only in the bits that the quick sort overwrites.
        1 + 2.0**-40 * rng.normal(size=shape),
    ]
    return np.stack(columns, axis=-1)


@pytest.mark.parametrize("shape", [(4, 1000), (4, 333), (2, 3000), (3, 12), (20, 400)])
def test_diagnose_matches_arviz(shape):
    values = assorted_columns(shape)
    found = diagnose(values)
    columns = np.moveaxis(values, 2, 0)
    assert not found.nested
    np.testing.assert_allclose(found.rhat, [az.rhat(c, method="rank") for c in columns], 1e-9)
    np.testing.assert_allclose(found.ess_bulk, [az.ess(c, method="bulk") for c in columns], 1e-9)
    # ArviZ rounds when it interpolates a quantile between the last column's close values.
    tails = [az.ess(c, method="tail", prob=(0.05, 0.95)) for c in columns[:-1]]
    np.testing.assert_allclose(found.ess_tail[:-1], tails, 1e-9)


def test_ess_of_a_mean_matches_arviz_on_any_scale():
    columns = np.moveaxis(assorted_columns((4, 701)), 2, 0)[:-1]
    expected = [az.ess(column, method="mean") for column in columns]
    np.testing.assert_allclose(effective_size(columns), expected, 1e-9)
    np.testing.assert_allclose(effective_size(columns * 1e-30), expected, 1e-9)


def test_columns_without_information_get_nan_and_leave_the_others_alone():
    rng = np.random.default_rng(2)
    values = rng.normal(size=(4, 500, 6))
    values[:, :, 0] = 0
    values[:, :, 1] = 1 + np.finfo(float).eps * rng.integers(-2, 2, (4, 500))
    values[1, 7, 2], values[2, 9, 3] = np.nan, np.inf
    found = np.array(diagnose(values)[:3])
    assert np.isnan(found[:, :4]).all()
    np.testing.assert_array_equal(found[:, 4:], diagnose(values[:, :, 4:])[:3])
    assert messages(values) == []


def test_a_strided_view_is_read_in_bounded_memory_and_left_unchanged():
    values = np.random.default_rng(3).normal(size=(4, 1000, 1200))
    view, before = values[:, :, 100:1100], values.copy()
    last = diagnose(view[:, :, -1:])
    tracemalloc.start()
    found = diagnose(view)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < view.nbytes / 4
    assert found.ess_bulk[-1] == pytest.approx(last.ess_bulk[0])
    np.testing.assert_array_equal(values, before)


def test_one_chain_is_compared_with_its_own_halves():
    values = np.random.default_rng(4).normal(size=(1, 1000, 2))
    values[0, 500:, 1] += 1
    assert (diagnose(values).rhat > 1.01).tolist() == [False, True]


def test_a_healthy_run_raises_no_warning():
    assert messages(autoregression(np.random.default_rng(5), (4, 1000, 20), 0.3)) == []
    assert messages(np.empty((4, 1000, 0))) == []


def test_rhat_and_ess_name_the_worst_parameters_first():
    values = np.random.default_rng(6).normal(size=(4, 1000, 9))
    values[0, :, 1:8] += 0.8
    values[0, :, 4] += 1
    (both,) = messages(values)
    rhat, ess = both.split("The effective sample size")
    assert rhat.startswith("R-hat is above 1.01 for x[5] (")
    assert "below 400 for x[5] (" in ess
    for message in (rhat, ess):
        assert "and 2 more" in message and "iter_sampling" in message
        assert "x[1]" not in message and "x[9]" not in message


def test_symptoms_make_one_warning_that_follows_their_cause():
    rng = np.random.default_rng(7)
    values, diverging = rng.normal(size=(4, 1000, 1)), np.zeros((4, 1000), bool)
    diverging[2, :3] = True
    changes = {"diverging": diverging, "lp": autoregression(rng, (4, 1000), 0.99)}
    (alone,) = messages(values, **changes)
    assert alone.startswith("3 of 4,000 draws") and "adapt_delta" in alone
    assert "The log density (lp) mixes slowly" in alone
    assert messages(values, ["First.", "Second."], **changes) == [f"First. {alone}", "Second."]


def test_the_energy_fraction_is_that_of_one_transition_however_many_make_a_draw():
    energy = autoregression(np.random.default_rng(7), (4, 20_000), 0.9)
    stats = {"energy": energy[:, 1::20], "energy_change": np.diff(energy)[:, ::20]}
    assert energy_fraction(stats) == pytest.approx(2 * (1 - 0.9), rel=0.1)


def test_chains_that_never_move_are_warned_of():
    assert "do not describe the posterior" in messages(np.ones((4, 1000, 2)))[0]
    apart = np.ones((4, 1000, 1)) * np.arange(4)[:, None, None]
    assert messages(apart)[0].startswith("R-hat is above")


@pytest.mark.parametrize("draws", [1, 3, 4, 10])
def test_a_few_draws_never_pass_in_silence(draws):
    assert "iter_sampling" in messages(np.random.default_rng(8).normal(size=(4, draws, 2)))[0]


def test_only_many_short_chains_share_starts():
    for chains, draws in [(1, 10), (4, 10), (15, 10), (64, 1000)]:
        assert superchains(chains, draws) == chains
    for chains in (16, 17, 64, 1009, 100_000):
        for draws in (1, 50, 399):
            assert 8 <= superchains(chains, draws) <= chains // 2


def test_nested_rhat_follows_its_definition():
    from scipy.stats import norm, rankdata

    values = short_chains(np.random.default_rng(9), 32, 10, 0.9, columns=1)

    def definition(x):
        scores = norm.ppf((rankdata(x) - 3 / 8) / (x.size + 1 / 4)).reshape(4, 8, 10)
        within = scores.mean(axis=2).var(axis=0, ddof=1) + scores.var(axis=2, ddof=1).mean(axis=0)
        return np.sqrt(1 + scores.mean(axis=(0, 2)).var(ddof=1) / within.mean())

    found = diagnose(values)
    assert found.nested
    expected = max(definition(values), definition(abs(values - np.median(values))))
    assert found.rhat[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("chains", "draws", "rho"), [(128, 50, 0.5), (101, 51, 0.3), (1024, 5, 0.1), (4000, 1, 0.0)]
)
def test_many_short_chains_that_mix_pass_with_their_true_ess(chains, draws, rho):
    values = short_chains(np.random.default_rng(10), chains, draws, rho, columns=50)
    assert messages(values[:, :, :3]) == []
    exact = chains * draws * (1 - rho) / (1 + rho)
    # One column's estimate has a relative error of √(2 / chains), so the median is checked.
    assert np.median(diagnose(values).ess_bulk) == pytest.approx(exact, rel=0.1)


@pytest.mark.parametrize(("chains", "draws", "rho"), [(128, 50, 0.97), (4000, 1, 0.5)])
def test_short_chains_that_remember_their_starts_are_warned_of(chains, draws, rho):
    values = short_chains(np.random.default_rng(11), chains, draws, rho)
    (both,) = messages(values)
    assert both.startswith("Nested R-hat is above 1.01 for x[") and "below 400 for x[" in both


def test_two_right_runs_agree_however_many_the_parameters():
    rng = np.random.default_rng(12)
    first, second = (autoregression(rng, (4, 500, 1000), rho) for rho in (0, 0.6))
    for run in (first, second):
        run[:, :, ::2] = np.exp(2 * run[:, :, ::2])
    found = compare(blocks(first), blocks(second))
    assert found.errors.max() > 3
    assert not found.differs.any()


def test_a_shift_a_stretch_and_a_missing_tail_are_each_found():
    first, second = np.random.default_rng(13).normal(size=(2, 4, 1000, 6))
    second[:, :, 1] += 0.2
    second[:, :, 2] *= 1.2
    second[:, :, 3] = abs(second[:, :, 3] + 1.7) - 1.7
    first[:, :, 3], second[:, :, 3] = np.exp(first[:, :, 3]), np.exp(second[:, :, 3])
    first[:, :, 4] = second[:, :, 4] = 1
    second[0, 0, 5] = np.nan
    found = compare(blocks(first), blocks(second))
    assert np.flatnonzero(found.differs).tolist() == [1, 2, 3]
    assert np.isnan(found.errors[4:]).all()
