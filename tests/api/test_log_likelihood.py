"""The warning about NaN in the pointwise log likelihood, and the group of the log prior."""

from pathlib import Path

import arviz as az
import numpy as np
import pytest
from programs import sample

import ehmc_stan

PROGRAM = """
    parameters { real x; }
    transformed parameters { %s }
    model { x ~ std_normal(); }
    generated quantities { %s }"""
GAP = "matrix[2, 3] log_lik = rep_matrix(x, 2, 3); log_lik[2, 1] = sqrt(x - 1);"


def test_the_warning_names_the_element_and_is_stored(write_model):
    program = write_model(PROGRAM % ("", GAP))
    result, (message,) = sample(program)
    count = int((result["posterior"]["x"] < 1).sum())
    assert f"'log_lik' is NaN in {count:,} of 4,000 draws, at log_lik[2,1]. " in message
    assert result["sample_stats"].attrs["warnings"] == message
    with pytest.warns(ehmc_stan.EhmcWarning) as caught:
        again = ehmc_stan.generate_quantities(program, None, result, backend="embedded")
    assert [str(each.message) for each in caught] == [message]
    assert again["posterior"].attrs["warnings"] == message
    assert sample(program, log_likelihood=None)[1] == []


@pytest.mark.parametrize(
    ("transformed", "generated", "chosen", "named"),
    [
        ("", "vector[3] ll; ll[1] = x; ll[3] = x;", {"y": "ll", "z": "ll"}, "at ll[2]. "),
        ("", "real log_lik = sqrt(x);", True, "at log_lik. "),
        ("", "vector[7] log_lik; real other;", True, "log_lik[5] and 2 more. "),
        ("vector[2] ll = [x, not_a_number()]';", "", "ll", "at ll[2]. "),
    ],
)
def test_whatever_fills_the_group_is_looked_at(write_model, transformed, generated, chosen, named):
    program = write_model(PROGRAM % (transformed, generated))
    (message,) = sample(program, log_likelihood=chosen)[1]
    assert named in message


@pytest.mark.parametrize("condition", ["x > 1", "uniform_rng(0, 1) < 0.1"])
def test_a_block_that_fails_keeps_its_one_warning(write_model, condition):
    program = write_model(PROGRAM % ("", f'real log_lik = x; if ({condition}) reject("no");'))
    result, (message,) = sample(program)
    assert "generated quantities failed" in message
    assert np.isnan(result["log_likelihood"]["log_lik"]).any()


def test_infinite_and_empty_values_are_no_nan(write_model):
    code = "vector[2] a = [negative_infinity(), positive_infinity()]'; vector[0] b;"
    assert sample(write_model(PROGRAM % ("", code)), log_likelihood=["a", "b"])[1] == []


@pytest.mark.usefixtures("no_cmdstan")
def test_the_log_prior_gets_its_group_when_asked_for(write_model, tmp_path):
    program = write_model("""parameters { real mu; }
        transformed parameters { real lprior = normal_lpdf(mu | 0, 0.3); }
        model { target += lprior; [3, 4] ~ normal(mu, 1); } generated quantities {
          vector[2] log_lik = [normal_lpdf(3 | mu, 1), normal_lpdf(4 | mu, 1)]'; }""")
    assert "lprior" in sample(program)[0]["posterior"]
    result, _ = sample(program, log_prior="lprior", compare_nuts=True)
    assert "lprior" in result["nuts_log_prior"] and "lprior" not in result["posterior"]
    assert (az.psens if az.__version__.startswith("0.") else az.psense)(result)["mu"] > 0.1
    assert ",mu,lprior," in Path(ehmc_stan.write_stan_csv(result, tmp_path / "csv")[0]).read_text()
