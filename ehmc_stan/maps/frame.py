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


def enveloping(frame: Frame, values: Floats, log_densities: Floats) -> Frame:
    """Shift, scale and decorrelate a frame, until some points' importance weights sum the least.

    For draws of the density that minimizes the χ² divergence, which is what makes an independence
    sampler stick. A frame that only matched their moments would cut off a long, light tail.
    """
    from scipy.optimize import minimize

    count = len(frame.center)
    correlations = frame.root @ frame.root.T - np.eye(count)

    def moved(change: Floats) -> Frame:
        shift, log_factor = np.split(change[:-1], 2)
        root = np.linalg.cholesky(np.eye(count) + (1 + change[-1]) * correlations)
        return Frame(frame.center + frame.spread * shift, frame.spread * np.exp(log_factor), root)

    def loss(change: Floats) -> tuple[float, Floats]:
        center, spread, root = new = moved(change)
        log_weights, x = log_densities - standardized(new, values)[1], (values - center) / spread
        shares = np.exp(log_weights - (total := np.logaddexp.reduce(log_weights)))
        pulls = np.arcsinh(x) @ (precision := np.linalg.inv(root @ root.T))
        slopes = pulls / np.sqrt(1 + x * x) + x / (1 + x * x)
        by_correlation = np.vdot(correlations, precision - pulls.T * shares @ pulls) / 2
        by_shift = -(shares @ slopes) * frame.spread / spread
        return total, np.hstack([by_shift, 1 - shares @ (slopes * x), by_correlation])

    bounds = [*[(-2, 2)] * (2 * count), (-1, 0)]
    return moved(minimize(loss, np.zeros(len(bounds)), jac=True, bounds=bounds).x)
