"""Gaussian targets and proposals, for the tests of the published method."""

from pathlib import Path

import numpy as np

from ehmc_stan.maps.linear import Gaussian, from_covariance
from ehmc_stan.model.loading import load_model
from ehmc_stan.parallel.threads import ThreadRunner

MODELS = Path(__file__).resolve().parents[2] / "models"
MEAN = np.array([1.0, -2.0, 30.0])
SCALES = np.array([1.0, 0.1, 10.0])
COVARIANCE = np.outer(SCALES, SCALES) * 0.7 ** abs(np.subtract.outer(range(3), range(3)))
PROGRAM = """
data { vector[3] mean; matrix[3, 3] covariance; }
parameters { vector[3] x; }
model { x ~ multi_normal(mean, covariance); }
"""
DATA = {"mean": MEAN, "covariance": COVARIANCE}
# The half-normal, with a wall that the sampler learns of only by failing.
WALLED = 'parameters { real x; } model { if (x < 0) reject("negative x"); x ~ std_normal(); }'


def open_runner(path, data=None, threads=1):
    return ThreadRunner(load_model(path, data, seed=1, backend="embedded", notify=print), threads)


def gaussian(mean, covariance):
    return Gaussian(from_covariance(np.array(mean, float), np.array(covariance, float)))


def worst_error(positions, mean, covariance, size=None):
    """Give the largest error of the first and second moments, in standard errors."""
    z = np.linalg.solve(np.linalg.cholesky(covariance), (positions - mean).T)
    identity = np.eye(len(z))
    second = (z @ z.T / len(positions) - identity) / np.sqrt(1 + identity)
    return max(abs(z.mean(axis=1)).max(), abs(second).max()) * np.sqrt(size or len(positions))
