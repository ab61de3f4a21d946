"""Small programs, and a quiet call of `sample`, for the tests of the public interface."""

import warnings
from pathlib import Path

import numpy as np

import ehmc_stan

MODELS = Path(__file__).parents[2] / "models"
BERNOULLI, BERNOULLI_DATA = MODELS / "bernoulli.stan", MODELS / "bernoulli.json"
# The evaluations that check a program without branches: at loading, and with those on the draws.
LOADING_CHECKS, CHECKS = 2, 4

# The posterior is N(center, 1) in each coordinate.
SHIFTED = """
    data { int D; real center; }
    parameters { vector[D] x; }
    model { x ~ normal(center, 1); }
    generated quantities { real noise = normal_rng(0, 1); }
"""
SHIFTED_DATA = {"D": 3, "center": 1.0}

# Its generated quantities repeat its data, of which CLEAN is a valid set.
ECHO = """
data {
  int N, K;
  array[N] int<lower=0, upper=1> y;
  matrix[N, K] X;
  vector[N] w;
  simplex[2] p;
}
parameters { vector[K] beta; }
model { beta ~ std_normal(); if (N > 0) y ~ bernoulli_logit(X * beta); }
generated quantities {
  array[N] int y_seen = y;
  matrix[N, K] X_seen = X;
  vector[N] w_seen = w;
}
"""
CLEAN = {
    "N": 3,
    "K": 2,
    "y": [0, 1, 1],
    "X": [[11, 12], [21, 22], [31, 32]],
    "w": [0.5, -1.25, 3.0],
    "p": [0.25, 0.75],
}


def sample(model, data=None, **arguments):
    """Sample on the embedded backend. Give the result, and the texts of its warnings."""
    defaults = {"seed": 1, "backend": "embedded", "show_progress": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ehmc_stan.sample(model, data, **defaults | arguments)
    return result, [str(w.message) for w in caught if w.category is ehmc_stan.EhmcWarning]


def same_draws(first, second, group="posterior"):
    ours, theirs = first[group].data_vars, second[group].data_vars
    assert len(ours), f"The group {group} has no variables to compare."
    return set(ours) == set(theirs) and all(
        np.array_equal(ours[name], theirs[name], equal_nan=True) for name in ours
    )
