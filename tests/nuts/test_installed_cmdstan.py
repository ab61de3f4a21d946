"""A real CmdStan, named in $CMDSTAN, compiles a program and runs it. `.ci/run` installs one."""

import json

import numpy as np
import pytest
from programs import sample

import ehmc_stan
from conformance.oracle import Case, Oracle
from conformance.toolchain import find_cmdstan
from ehmc_stan.model.loading import load_model
from ehmc_stan.nuts import executables

pytestmark = pytest.mark.skipif(find_cmdstan() is None, reason="Needs CmdStan in $CMDSTAN.")

# Which constants `~` drops, the truncation and the Jacobian all show in its density.
PROGRAM = """
data { vector[4] y; }
parameters { real mu; real<lower=0> sigma; }
model {
  mu ~ normal(0, 2);
  sigma ~ lognormal(0, 0.3);
  y ~ logistic(mu, sigma) T[-3, ];
  if (mu > 0) target += -0.5 * square(mu);
}
generated quantities { int above = mu > 0; }
"""
DATA = {"y": [0.2, -0.9, 1.6, 0.7]}


def test_compare_nuts_compiles_the_program_and_agrees(write_model):
    result, messages = sample(write_model(PROGRAM), DATA, compare_nuts=True)
    table = ehmc_stan.efficiency(result)
    assert list(table["backend"]) == ["embedded", "cmdstan"]
    assert not messages and table["posteriors_agree"].all()
    assert result["nuts_posterior"]["above"].shape == (4, 1000)


def test_the_oracle_gives_what_cmdstans_own_executable_gives(write_model, tmp_path):
    from cmdstanpy import CmdStanModel

    recipe = load_model(write_model(PROGRAM), DATA, seed=1, backend="embedded").recipe
    own = CmdStanModel(exe_file=executables.build(recipe, find_cmdstan(), print))
    points = [[0.8, -0.4], [-1.1, 0.6]]
    cases = [Case(PROGRAM, json.dumps(DATA), points), Case("model { real x = y; }")]
    reference, invalid = Oracle(cache=tmp_path / "values").evaluate(cases)
    assert invalid.error.startswith("stanc: Semantic error")
    assert reference.names == ["mu", "sigma", "above"]
    for (mu, log_sigma), values in zip(points, reference.values, strict=True):
        parameters = {"mu": mu, "sigma": np.exp(log_sigma)}
        theirs = own.log_prob(parameters, DATA, sig_figs=17).to_numpy()[0]
        np.testing.assert_allclose([values.density, *values.gradient], theirs, rtol=1e-12)
        np.testing.assert_allclose(values.output, [*parameters.values(), mu > 0])
