"""The message for a gradient that fails where the density does not."""

import numpy as np
from backends import load

from ehmc_stan.model.explanation import explain_gradient, explain_wall

YEARS = """
    parameters { real middle; real<lower=0> s; real other; }
    model {
      middle ~ normal(1990, 20);
      s ~ lognormal(0, 1);
      other ~ exponential(1);
      [1987.2, 1990.5] ~ logistic(middle, s);
    }
"""


def test_a_failing_gradient_is_named_with_its_point(write_model):
    model, position = load(write_model(YEARS)), np.array([1990.0, 0.0, 2.0])
    message = explain_gradient(model, position)
    assert "the gradient is not a number where the density is finite" in message
    assert "fails for middle" in message and "middle = 1990, s = 1, other = 2" in message
    assert "logistic(middle, s)" in message
    assert explain_wall(model, position)[0] == message
    assert explain_gradient(model, np.array([1990.0, 5.0, 2.0])) is None
    assert explain_gradient(model, np.array([1990.0, 0.0, -2.0])) is None
