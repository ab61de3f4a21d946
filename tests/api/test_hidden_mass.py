"""Posteriors with hidden mass, walls and overflows, and ordinary ones that must not warn."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from programs import sample
from scipy import stats

import ehmc_stan
from ehmc_stan import Settings
from testbed.judge import error_of_mean

BOUND = 4.5
RELEASED = Path(__file__).parents[1] / "fixtures" / "release_0_1_0"

# `second` is the probability that a draw belongs to the second Gaussian, so its mean is `share`.
TWO_GAUSSIANS = """
data { int D; real share, place, width; }
parameters { vector[D] x; }
transformed parameters {
  real first_lp = log1m(share) + std_normal_lpdf(x);
  real second_lp = log(share) + normal_lpdf(x | place, width);
}
model { target += log_sum_exp(first_lp, second_lp); }
generated quantities { real second = inv_logit(second_lp - first_lp); }
"""
HIDDEN = {
    "halo": {"D": 6, "share": 0.12, "place": 0.0, "width": 9.0},
    "core": {"D": 4, "share": 0.3, "place": 0.0, "width": 0.04},
    "broad mode": {"D": 3, "share": 0.25, "place": 7.0, "width": 8.0},
    "far mode": {"D": 12, "share": 0.2, "place": 5.0, "width": 1.3},
}


def calibrated(program, data, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = ehmc_stan.calibrate(
            program, data, seed=seed, backend="embedded", show_progress=False
        )
    return found, [str(w.message) for w in caught if w.category is ehmc_stan.EhmcWarning]


def assert_mean(draws, mean, variance):
    assert abs(error_of_mean(np.asarray(draws, float), mean, variance)) < BOUND


def assert_share(result, share):
    assert_mean(result["posterior"]["second"].values, share, share * (1 - share))


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("kind", HIDDEN)
def test_hidden_mass_gets_its_weight_and_no_warning(write_model, kind, seed):
    result, messages = sample(write_model(TWO_GAUSSIANS), HIDDEN[kind], seed=seed)
    assert_share(result, HIDDEN[kind]["share"])
    assert result["sample_stats"]["component"].values.max() >= 1
    assert not messages and result["sample_stats"].attrs["warnings"] == ""


# Two modes of equal mass, in so many skewed dimensions that no map's Gaussian overlaps with either.
TWINS = """
data { real sign; }
parameters { real m; vector[400] x; }
model {
  target += log_sum_exp(normal_lpdf(m | -10, 1) + sum(x - exp(x)),
                        normal_lpdf(m | 10, 1) + sum(sign * x - exp(sign * x)));
}
"""


@pytest.mark.parametrize("seed", [1, 2])
def test_a_mode_that_no_jump_reaches_is_warned_of_and_not_paid_for(write_model, seed):
    """It is skewed the other way, and lies where no switch of signs leads."""
    program = write_model(TWINS.replace("m | 10", "m | 16"))
    calibration, (message,) = calibrated(program, {"sign": -1}, seed)
    assert message.startswith("Part of the posterior may be missing") and " m" in message
    assert calibration.choices["modes"] == 2 and not calibration.others
    assert calibration.kernel.transitions_per_draw < 10


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("sign", [1, -1])
def test_twins_under_poor_maps_get_equal_weights(write_model, sign, seed):
    calibration, messages = calibrated(write_model(TWINS), {"sign": sign}, seed)
    (twin,) = calibration.others
    assert abs(twin.log_weight) < 1 and not messages


def test_a_needle_that_inits_name_is_weighed(write_model):
    data = {"D": 5, "share": 0.4, "place": 40.0, "width": 0.01}
    inits = [{"x": np.zeros(5)}, {"x": np.full(5, 40.0)}] * 2
    result, messages = sample(write_model(TWO_GAUSSIANS), data, inits=inits)
    assert_share(result, 0.4)
    assert not messages


def test_mass_that_is_found_but_cannot_be_afforded_is_the_first_warning(write_model):
    settings = Settings(calibration_budget=800)
    _, messages = sample(write_model(TWO_GAUSSIANS), HIDDEN["halo"], settings=settings)
    assert messages[0].startswith("Part of the posterior is missing") and "x[" in messages[0]


def test_a_released_calibration_with_modes_still_crosses_between_them():
    calibration = pickle.loads((RELEASED / "calibration_mixture.pickle").read_bytes())
    assert len(calibration.sampler.components) == 2
    result, _ = sample(RELEASED / "two_modes.stan", calibration=calibration)
    assert np.diff(result["sample_stats"]["component"].values).astype(bool).mean() > 0.1


@pytest.mark.parametrize("seed", [*range(1, 7), 10, 38])
def test_a_search_that_starts_in_an_overflow_is_repeated(write_model, seed):
    program = write_model("""
        data { vector[6] dose; array[6] int count; }
        parameters { real level, slope; real<lower=0> spread; vector[6] effect; }
        model {
          [level, slope] ~ normal(0, 10);
          spread ~ lognormal(-2, 0.3);
          effect ~ normal(0, spread);
          count ~ poisson_log(level + slope * dose + effect);
        }""")
    dose = np.array([-700, -400, -100, 100, 400, 700])
    data = {"dose": dose, "count": np.rint(50 * np.exp(0.002 * dose)).astype(int)}
    result, messages = sample(program, data, seed=seed)
    assert float(result["posterior"]["slope"].mean()) == pytest.approx(0.002, abs=1e-4)
    assert not messages


WALLS = {
    "reject": ('if (a < 0) reject("negative");', "a ~ std_normal();", stats.halfnorm()),
    "support": ("a ~ exponential(2);", "", stats.expon(scale=0.5)),
    "vanishing": ("a ~ gamma(1.7, 1);", "", stats.gamma(1.7)),
}


@pytest.mark.parametrize("kind", WALLS)
def test_a_wall_is_sampled_without_divergences_and_its_statement_is_named(write_model, kind):
    rejecting, rest, exact = WALLS[kind]
    code = f"parameters {{ real a, b; }}\nmodel {{\nb ~ std_normal();\n{rejecting}\n{rest} }}"
    result, messages = sample(write_model(code))
    a = result["posterior"]["a"].values
    assert_mean(a, exact.mean(), exact.var())
    assert_mean(a < exact.ppf(0.05), 0.05, 0.05 * 0.95)
    assert not result["sample_stats"]["diverging"].values.any()
    assert len(messages) == 1 and "line 4" in messages[0] and rejecting in messages[0]
    assert result["sample_stats"].attrs["warnings"] == messages[0]


def test_warnings_that_a_filter_hides_are_stored_all_the_same(write_model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = write_model("parameters { real a; } model { a ~ exponential(1); }")
        result = ehmc_stan.sample(program, seed=1, backend="embedded", show_progress=False)
    assert "rejects values" in result["sample_stats"].attrs["warnings"]


def test_a_step_is_crossed_with_no_retries_and_no_warning(write_model):
    code = "parameters { vector[3] x; } model { x ~ std_normal(); if (x[1] > 0) target += 2; }"
    result, messages = sample(write_model(code))
    share = 1 / (1 + np.exp(-2))
    assert_mean(result["posterior"]["x"].values[..., 0] > 0, share, share * (1 - share))
    assert result["calibration"].attrs["choice_steps"] == 1
    assert not result["sample_stats"]["retries"].values.any() and not messages


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(
    "code",
    [
        "parameters { real<lower=0, upper=1> p; } model { p ~ beta(1, 3); }",
        "parameters { vector<lower=0>[4] s; } model { s ~ exponential(1); }",
        "parameters { unit_vector[2] u; } model { target += 3 * u[1]; }",
    ],
    ids=["beta", "exponential", "unit vector"],
)
def test_mass_at_a_declared_bound_draws_no_warning(write_model, code, seed):
    assert not sample(write_model(code), seed=seed)[1]
