"""Programs that the embedded runtime gets wrong alone. Each has its right result in its head."""

from pathlib import Path

import numpy as np
import pytest
from programs import sample

import ehmc_stan

CASES = Path(__file__).parent / "cases"
TRUNCATED = {"y": [0.2, 0.5, 0.9, 0.3, 1.6, 0.7]}


@pytest.mark.parametrize(
    ("name", "data", "means", "rewrite"),
    [
        ("stale_value", None, {"below": 0.119}, "values under branches"),
        ("truncated_data", TRUNCATED, {"mu": -0.32, "gap": 0.21}, "truncation"),
        ("jacobian_statement", None, {"rate": 1.5}, "jacobian"),
        ("gp_forecast", None, {"ahead": -0.64}, "supplied functions"),
    ],
)
def test_the_posterior_is_the_programs(name, data, means, rewrite):
    result, messages = sample(CASES / f"{name}.stan", data)
    for variable, mean in means.items():
        draws = result["posterior"][variable].values.reshape(4000, -1)[:, 0]
        # The stated means are rounded to two decimals.
        assert abs(draws.mean() - mean) < 0.005 + 4.5 * draws.std() / np.sqrt(1000)
    attrs = result["sample_stats"].attrs
    assert not messages and rewrite in attrs["rewrites"]
    assert "at draws: log density, gradient" in attrs["checked"]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("fatal_error", r"x left its table: \d.*fatal_error.stan', line 9"),
        ("length_one_vector", r"sizes of y \(4\) and se \(1\) differ.*line 11"),
        ("wrong_size_assigned", r"size 5 is assigned to ahead, of size 3.*line 14"),
    ],
)
def test_what_stan_stops_is_stopped(name, message):
    with pytest.raises(ehmc_stan.EhmcError, match=message):
        sample(CASES / f"{name}.stan", backend="auto")


def test_the_embedded_nuts_runs_the_rewritten_program(no_cmdstan):
    result, _ = sample(CASES / "stale_value.stan", compare_nuts=True)
    assert abs(float(result["nuts_posterior"]["below"].mean()) - 0.119) < 0.05
