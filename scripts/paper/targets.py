"""The four targets, each with the paper's first proposal and with its true moments."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import ehmc_stan
from ehmc_stan import Calibration, Proposal, Settings
from ehmc_stan.core.arrays import Floats, Integers

MODELS = Path(__file__).resolve().parents[2] / "models"
# BLP's moments come from this many weighted draws, which puts them within about 0.01 sd.
REFERENCE_BATCHES, REFERENCE_BATCH = 50, 2000
NEWTON_STEPS = 20


def _options(seed: int, threads: int | None) -> dict[str, Any]:
    return {"seed": seed, "parallel_chains": threads, "backend": "embedded", "show_progress": False}


class Target(NamedTuple):
    """`moments` gives each parameter's mean and variance."""

    program: Path
    data: dict[str, Any]
    first_proposal: Proposal
    moments: Callable[[], tuple[Floats, Floats]]

    def calibrate(
        self, settings: Settings, acceptance: float | None, seed: int, threads: int | None
    ) -> Calibration:
        """Calibrate with the paper's preset."""
        own = {"preset": "paper", "settings": settings, "adapt_delta": acceptance}
        return ehmc_stan.calibrate(self.program, self.data, **own, **_options(seed, threads))

    def sample(self, seed: int, threads: int | None, **arguments: Any) -> Any:
        return ehmc_stan.sample(self.program, self.data, **arguments, **_options(seed, threads))


class GaussianMixture:
    """Gaussians about one mean."""

    def __init__(self, mean: Floats, *parts: tuple[float, Floats]) -> None:
        self.shares = np.array([share for share, _ in parts])
        self.parts = [stats.multivariate_normal(mean, covariance) for _, covariance in parts]

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        drawn = np.array([part.rvs(count, rng).reshape(count, -1) for part in self.parts])
        return drawn[rng.choice(len(self.parts), count, p=self.shares), np.arange(count)]

    def log_density(self, positions: Floats) -> Floats:
        each = np.column_stack([part.logpdf(positions) for part in self.parts])
        return special.logsumexp(each, axis=1, b=self.shares)


@dataclass(frozen=True)
class WideFunnel:
    """The funnel with twice the standard deviation of x given y."""

    dimension: int

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        z = rng.standard_normal((count, self.dimension))
        y = 3 * z[:, :1]
        return np.hstack([y, 2 * np.exp(y / 2) * z[:, 1:]])

    def log_density(self, positions: Floats) -> Floats:
        y, x = positions[:, :1], positions[:, 1:]
        given_y = stats.norm.logpdf(x, scale=2 * np.exp(y / 2)).sum(axis=1)
        return stats.norm.logpdf(y[:, 0], scale=3) + given_y


def banana() -> Target:
    proposal = GaussianMixture(np.array([0.0, -3.0]), (1.0, 100 * np.eye(2)))
    variances = np.array([100, 1 + 2 * 0.03**2 * 100**2])
    return Target(MODELS / "banana.stan", {}, proposal, lambda: (np.zeros(2), variances))


def mvnorm() -> Target:
    dimension, rho = 100, 0.99
    lags = abs(np.subtract.outer(np.arange(dimension), np.arange(dimension)))
    values, vectors = np.linalg.eigh(rho**lags)
    first = np.where(values > 1, np.log(values), values)
    second = np.where(values > 1, 0.6, 1.1) * values
    mean = np.zeros(dimension)
    proposal = GaussianMixture(
        mean, (0.1, vectors * first @ vectors.T), (0.9, vectors * second @ vectors.T)
    )
    data = {"D": dimension, "rho": rho}
    return Target(MODELS / "mvnorm.stan", data, proposal, lambda: (mean, np.ones(dimension)))


def funnel() -> Target:
    dimension = 10
    moments = np.zeros(dimension), np.append(9.0, np.full(dimension - 1, np.exp(4.5)))
    return Target(MODELS / "funnel.stan", {"D": dimension}, WideFunnel(dimension), lambda: moments)


def _logistic_moments(x: Floats, y: Integers) -> tuple[Floats, Floats]:
    """Integrate by importance sampling from a Student t about the mode, with no use of Stan."""
    mode, rng = np.zeros(x.shape[1]), np.random.default_rng(0)
    for _ in range(NEWTON_STEPS):
        chance = special.expit(x @ mode)
        covariance = np.linalg.inv(x.T * (chance * (1 - chance)) @ x + np.eye(len(mode)))
        mode = mode + covariance @ (x.T @ (y - chance) - mode)
    student = stats.multivariate_t(mode, covariance, df=30, seed=rng)
    points = student.rvs((REFERENCE_BATCHES, REFERENCE_BATCH))
    fits = [batch @ (y @ x) - np.logaddexp(0, batch @ x.T).sum(axis=1) for batch in points]
    points = np.concatenate(points)
    log_targets = np.concatenate(fits) - 0.5 * (points**2).sum(axis=1)
    weights = special.softmax(log_targets - student.logpdf(points))
    mean = weights @ points
    return mean, weights @ (points - mean) ** 2


def blp(table: Integers) -> Target:
    """Take the covariates as they are, after an intercept, with a good credit risk as y = 1."""
    x, y = np.column_stack([np.ones(len(table)), table[:, :-1]]), 2 - table[:, -1]
    ridge = np.linalg.inv(x.T @ x + np.eye(x.shape[1]))
    proposal = GaussianMixture(ridge @ x.T @ y, (1.0, 4 * ridge))
    data = {"N": len(x), "K": x.shape[1], "X": x, "y": y}
    return Target(MODELS / "logistic.stan", data, proposal, lambda: _logistic_moments(x, y))
