"""Running on until every parameter has an ESS."""

import numpy as np
import pytest
from programs import MODELS, SHIFTED_DATA, sample

from ehmc_stan import EhmcError
from ehmc_stan.api import limits
from ehmc_stan.results.views import summary
from ehmc_stan.sampling.stopping import Goal, next_length

SCHOOLS = MODELS / "eight_schools.stan", MODELS / "eight_schools.json"


def least_ess(result):
    table = summary(result, result["posterior"].attrs["parameters"].split())
    return table[["ess_bulk", "ess_tail"]].min().min()


@pytest.mark.parametrize("size", [{}, {"iter_sampling": 3}, {"chains": 32, "iter_sampling": 30}])
def test_the_goal_is_met_without_waste(size):
    result, messages = sample(*SCHOOLS, min_ess=8000, **size)
    assert 8000 <= least_ess(result) < 16_000 and not messages
    assert result["sample_stats"].attrs["min_ess"] == 8000


def test_one_poor_estimate_at_most_triples_the_length():
    assert next_length(Goal(10_000, 10**6), 3000, 200) == 9000


def test_the_chains_run_on_from_the_plain_run(shifted):
    plain, _ = sample(shifted, SHIFTED_DATA, iter_sampling=210)
    longer, _ = sample(shifted, SHIFTED_DATA, iter_sampling=210, min_ess=3000)
    enough, _ = sample(shifted, SHIFTED_DATA, iter_sampling=210, min_ess=50)
    for name in ("x", "noise"):
        np.testing.assert_array_equal(longer["posterior"][name][:, :210], plain["posterior"][name])
        np.testing.assert_array_equal(enough["posterior"][name], plain["posterior"][name])
    noise = longer["posterior"]["noise"].values
    assert len(np.unique(noise)) == noise.size >= 3000
    costs = [each["sample_stats"].attrs["calibration_evaluations"] for each in (plain, longer)]
    assert costs[0] == costs[1]


def test_a_run_that_falls_short_stops_at_the_limit_and_warns(shifted, monkeypatch):
    monkeypatch.setattr(limits, "MOST_GROWTH", 3)
    result, (message,) = sample(shifted, SHIFTED_DATA, min_ess=1e9)
    assert result["posterior"].sizes["draw"] == 3000
    assert "limit of 3,000 draws each, with an ESS below min_ess=1,000,000,000 for x[" in message


def test_it_needs_a_positive_number_and_no_parameters(write_model):
    program = write_model("generated quantities { real y = normal_rng(0, 1); }")
    assert sample(program, min_ess=1e5)[0]["posterior"].sizes["draw"] == 1000
    with pytest.raises(EhmcError, match="`min_ess` must be"):
        sample(program, min_ess=0)
