"""Modes that real models have, noise that looks like one, and programs that cannot be sampled."""

import numpy as np
import pytest
from programs import sample
from scipy import special

from ehmc_stan import Calibration, EhmcError
from testbed.judge import error_of_mean

BOUND = 4.5


def assert_share(inside, share):
    assert abs(error_of_mean(np.asarray(inside, float), share, share * (1 - share))) < BOUND


@pytest.mark.parametrize("seed", [1, 2])
def test_many_angles_cut_by_their_bounds_are_one_component(write_model, seed):
    seen = np.array([3.1, -3.1, 3.0, -2.9, 2.8, 3.14, -3.05, 2.95, 0.5, -1.0])
    program = write_model("""data { vector[10] seen; }
        parameters { vector<lower=-pi(), upper=pi()>[10] angle; }
        model { target += 25 * cos(angle - seen); }""")
    result, messages = sample(program, {"seen": seen}, seed=seed)
    grid = np.linspace(-np.pi, np.pi, 20_000)[:, None]
    shares = ((grid > 0) * special.softmax(25 * np.cos(grid - seen), axis=0)).sum(axis=0)
    for k in range(8):
        assert_share(result["posterior"]["angle"].values[..., k] > 0, shares[k])
    calibration = Calibration.load(result)
    assert not messages and not calibration.others and len(calibration.transport.wraps) >= 8


def test_a_pole_at_each_bound_is_not_wrapped(write_model):
    code = "parameters { real<lower=0, upper=1> p; } model { p ~ beta(0.5, 0.5); }"
    result, messages = sample(write_model(code))
    assert_share(result["posterior"]["p"].values < 0.01, special.betainc(0.5, 0.5, 0.01))
    assert not messages and result["calibration"].attrs["choice_wraps"] == 0


@pytest.mark.parametrize("seed", [1, 2])
def test_a_frequency_and_its_exact_alias_get_equal_weights(write_model, seed):
    """At whole-numbered times, the frequencies f and 1 − f fit equally well."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.choice(120, 25, replace=False))
    program = write_model("""data { vector[25] t, y; }
        parameters { real<lower=0.02, upper=0.9> f; real a, b; }
        model { [a, b] ~ std_normal();
          y ~ normal(a * cos(2 * pi() * f * t) + b * sin(2 * pi() * f * t), 0.4); }""")
    data = {"t": times, "y": np.cos(2 * np.pi * 0.27 * times + 1) + rng.normal(0, 0.4, 25)}
    result, messages = sample(program, data, seed=seed)
    assert_share(result["posterior"]["f"].values > 0.5, 0.5)
    assert not messages


def test_all_labellings_of_a_mixture_get_equal_weights(write_model):
    program = write_model("""data { vector[60] y; } parameters { simplex[3] w; vector[3] m; }
        model { m ~ normal(50, 20);
          for (n in 1:60) target += log_sum_exp(log(w) - square(y[n] - m) / 2); }""")
    y = np.repeat([40, 50, 62], [10, 20, 30]) + np.random.default_rng(0).normal(size=60)
    result, messages = sample(program, {"y": y})
    orders = result["posterior"]["m"].values.argsort(axis=2) @ [9, 3, 1]
    for order in np.unique(orders):
        assert_share(orders == order, 1 / 6)
    assert not messages


def test_a_factor_of_free_sign_is_sampled_under_mirrored_maps(write_model):
    program = write_model("""data { matrix[150, 4] y; }
        parameters { vector[4] level, loading; real<lower=0> noise; vector[150] score; }
        model { level ~ normal(0, 10); loading ~ std_normal(); score ~ std_normal();
          noise ~ lognormal(0, 1);
          for (p in 1:4) y[:, p] ~ normal(level[p] + loading[p] * score, noise); }""")
    rng = np.random.default_rng(0)
    y = 3 + np.outer(rng.normal(size=150), [1, -0.8, 0.7, 1.2]) + rng.normal(0, 0.5, (150, 4))
    result, messages = sample(program, {"y": y})
    assert_share(result["posterior"]["loading"].values[..., 0] > 0, 0.5)
    (image,) = Calibration.load(result).others
    assert not messages and image.log_weight == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_rounding_noise_at_a_huge_concentration_is_no_mass(write_model, seed):
    program = write_model("""data { array[20] int y; }
        parameters { real<lower=0, upper=1> p; real<lower=1> k; vector<lower=0, upper=1>[20] r; }
        model { k ~ pareto(1, 1.5); r ~ beta(p * k, (1 - p) * k); y ~ binomial(50, r); }""")
    y = np.random.default_rng(0).binomial(50, 0.3, 20)
    p, k = np.linspace(0.15, 0.45, 300)[:, None], np.geomspace(1, 1e8, 2000)
    fits = special.betaln(p * k + y[:, None, None], (1 - p) * k + 50 - y[:, None, None])
    mass = special.softmax((fits - special.betaln(p * k, (1 - p) * k)).sum(0) - 1.5 * np.log(k))
    result, messages = sample(program, {"y": y}, seed=seed)
    assert_share(result["posterior"]["k"].values < 100, mass[:, k < 100].sum())
    assert not messages and result["posterior"]["k"].max() < 1e12


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_tail_that_points_to_rounding_noise_is_sampled_short_of_it(write_model, seed):
    """Past k = 10¹⁷ the likelihood rounds to 1, far above its true greatest value."""
    program = write_model("""data { array[30] int y; } parameters { real<lower=1> k; }
        model { k ~ pareto(1, 0.5); y ~ beta_binomial(60, 0.3 * k, 0.7 * k); }""")
    rng = np.random.default_rng(0)
    y, k = rng.binomial(60, rng.beta(30, 70, 30))[:, None], np.geomspace(1, 1e10, 4000)
    fits = special.betaln(0.3 * k + y, 0.7 * k + 60 - y) - special.betaln(0.3 * k, 0.7 * k)
    mass = special.softmax(fits.sum(axis=0) - 0.5 * np.log(k))
    result, messages = sample(program, {"y": y[:, 0]}, seed=seed)
    assert_share(result["posterior"]["k"].values < 200, mass[k < 200].sum())
    assert not messages and result["posterior"]["k"].max() < 1e14


def test_mass_where_the_gradient_is_not_a_number_ends_the_call_with_the_point(write_model):
    program = write_model("""parameters { real middle; real<lower=0> s; }
        model { middle ~ normal(2000, 20); s ~ lognormal(0, 1);
          [1999, 2000.5, 2001, 1998.7, 2000.2] ~ logistic(middle, s); }""")
    with pytest.raises(EhmcError, match=r"gradient is not a number.*at middle = \d+.*, s = 2\."):
        sample(program)


@pytest.mark.parametrize("seed", range(1, 7))
def test_that_mass_is_found_too_where_the_gradient_is_wrong_before_it_fails(write_model, seed):
    """The climbs then end in what looks like rounding noise, so the warm-up must see the wall."""
    program = write_model("""parameters { real middle; real<lower=0> s; }
        model { middle ~ normal(1990, 20); s ~ lognormal(0, 1);
          linspaced_vector(20, 1987, 1993) ~ logistic(middle, s); }""")
    with pytest.raises(EhmcError, match="gradient is not a number"):
        sample(program, seed=seed)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_second_mode_is_kept_where_a_first_gaussian_misses_most_of_its_mass(write_model, seed):
    """A Gaussian with few correlations has e⁻¹⁰⁰ of the mass of so long a series."""
    program = write_model("""parameters { real s; vector[400] x; }
        model { target += log_mix(0.3, normal_lpdf(s | -1.5, 0.3), normal_lpdf(s | 1, 0.15));
          x[1] ~ normal(1, 1); x[2:400] ~ normal(0.98 * x[1:399] + 0.002 * s^2, 0.2); }""")
    result, messages = sample(program, seed=seed)
    assert_share(result["posterior"]["s"].values < 0, 0.3)
    assert not messages


def test_a_factor_whose_sign_is_fixed_does_not_stay_in_its_reflection(write_model):
    """With all other signs switched, the first loading is pressed to zero in a minor mode."""
    program = write_model("""data { matrix[60, 4] y; }
        parameters { real<lower=0> first; vector[3] others; vector[60] score; }
        model { vector[4] loading = append_row(first, others); loading ~ std_normal();
          score ~ std_normal(); for (p in 1:4) y[:, p] ~ normal(loading[p] * score, 0.5); }""")
    rng = np.random.default_rng(0)
    score = rng.normal(size=60)
    y = np.outer(score, [0.8, -0.8, 0.7, 1.2]) + rng.normal(0, 0.5, (60, 4))
    reflected = {"first": 0.01, "others": [0.8, -0.7, -1.2], "score": -score}
    result, messages = sample(program, {"y": y}, inits=reflected)
    assert not messages and result["posterior"]["first"].min() > 0.3
