"""Between hyperparameters and their standard coordinates, which `Frame` defines."""

import math

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.conditional import Frame
from ehmc_stan.native.jit import Vector, inner


@inner
def standardize_values(frame: Frame, values: Vector, standard: Vector) -> float:
    """Fill in `standard`. Give the values' log density if that is Gaussian, but for a constant."""
    log_density = 0.0
    for i in range(len(values)):
        x = (values[i] - frame.center[i]) / frame.spread[i]
        standard[i] = math.asinh(x)
        for j in range(i):
            standard[i] -= frame.root[i, j] * standard[j]
        standard[i] /= frame.root[i, i]
        log_density -= 0.5 * (standard[i] ** 2 + math.log1p(x * x))
    return log_density


@inner
def set_values(frame: Frame, standard: Vector, values: Vector) -> None:
    for i in range(len(values)):
        total = 0.0
        for j in range(i + 1):
            total += frame.root[i, j] * standard[j]
        values[i] = frame.center[i] + frame.spread[i] * math.sinh(total)


def standardized(frame: Frame, values: Floats) -> tuple[Floats, Floats]:
    """Do as `standardize_values` does for each row, with a constant that all frames share."""
    x = (values - frame.center) / frame.spread
    standard = np.asarray(np.linalg.solve(frame.root, np.arcsinh(x).T).T, float)
    volume = np.log(frame.spread * np.diag(frame.root)).sum()
    return standard, -0.5 * (standard**2 + np.log1p(x * x)).sum(axis=1) - volume


def values_of(frame: Frame, standard: Floats) -> Floats:
    return np.asarray(frame.center + frame.spread * np.sinh(standard @ frame.root.T))
