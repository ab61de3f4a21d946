"""Importance proposals: checked calls of any proposal, a Gaussian fit, and mixtures."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.particles import Proposal
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps.linear import from_covariance

# Particles are processed this many numbers at a time, which bounds the size of temporary arrays.
CHUNK_VALUES = 2**19
# A standard deviation below this share of the mean is rounding error.
ROUNDING = 1e-14


def chunks(count: int, dimension: int) -> list[slice]:
    """Split the rows of a population into pieces of bounded size."""
    size = max(1, CHUNK_VALUES // dimension)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _checked(method: Callable[..., Any], shape: tuple[int, ...], *arguments: Any) -> Floats:
    """Call a method of a proposal, which may be the user's, and check what it returns."""
    result, name = method(*arguments), getattr(method, "__name__", "method")
    try:
        values = np.array(result, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise EhmcError(f"The proposal's {name} must return an array of numbers: {error}") from None
    if values.shape != shape:
        raise EhmcError(
            f"The proposal's {name} returned the shape {values.shape}, where {shape} is needed: "
            "one row a point, over the model's unconstrained parameters."
        )
    return values


def log_density(proposal: Proposal, positions: Floats) -> Floats:
    """Give the proposal's log density of each row."""
    return _checked(proposal.log_density, (len(positions),), positions.copy())


def draw(
    proposal: Proposal, count: int, dimension: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Give points from the proposal and its log density at them, all finite."""
    positions = _checked(proposal.sample, (count, dimension), count, rng)
    if not np.isfinite(positions).all():
        raise EhmcError("The proposal's sample returned NaN or an infinite value.")
    log_densities = log_density(proposal, positions)
    if not np.isfinite(log_densities).all():
        raise EhmcError(
            "The proposal's log_density is NaN or infinite at a point that its own sample drew."
        )
    return positions, log_densities


def moments(positions: Floats, weights: Floats, dense: bool) -> tuple[Floats, Floats]:
    """Give the mean and the covariance under weights that sum to 1, or only its diagonal."""
    mean = weights @ positions
    covariance = np.zeros((len(mean),) * (1 + dense))
    for rows in chunks(*positions.shape):
        offsets = (positions[rows] - mean) * np.sqrt(weights[rows, None])
        covariance += offsets.T @ offsets if dense else np.einsum("ij,ij->j", offsets, offsets)
    return mean, covariance


def identities(positions: Floats) -> Integers:
    """Label the distinct points 0, 1, ..., so that copies made by resampling share a label."""
    seen: dict[int, int] = {}
    return np.array([seen.setdefault(hash(row.tobytes()), len(seen)) for row in positions])


def distinct_size(positions: Floats, weights: Floats) -> float:
    """Give the ESS of weighted points, with the copies of a point counted as one."""
    return float(1 / (np.bincount(identities(positions), weights) ** 2).sum())


def gaussian_fit(positions: Floats, weights: Floats, dense: bool = True) -> Transport:
    """Give the map to the weighted maximum-likelihood Gaussian.

    What the points cannot determine is left as in N(0, I): the correlations if the ESS is at most
    d + 1, and the variance of a coordinate that does not vary.
    """
    size = distinct_size(positions, weights)
    mean, variances = moments(positions, weights, dense=False)
    known = (variances > (ROUNDING * mean) ** 2) & (size >= 2)
    if dense and known.all() and np.isfinite(variances).all() and size > len(mean) + 1:
        return from_covariance(*moments(positions, weights, dense=True))
    return from_covariance(mean, np.where(known, variances, 1.0))


@dataclass(frozen=True, eq=False)
class Mixture:
    """A `Proposal` that is a mixture of others, with weights that sum to 1."""

    parts: tuple[Proposal, ...]
    weights: Floats

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        counts = rng.multinomial(count, self.weights)
        drawn = [part.sample(n, rng) for part, n in zip(self.parts, counts, strict=True)]
        return rng.permutation(np.concatenate(drawn))

    def log_density(self, positions: Floats) -> Floats:
        each = np.array([part.log_density(positions) for part in self.parts])
        return np.asarray(np.logaddexp.reduce(each + np.log(self.weights)[:, None]))
