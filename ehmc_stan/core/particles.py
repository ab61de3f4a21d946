"""Weighted particles, and the proposals that they are drawn from."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError, explained_errors


@runtime_checkable
class Proposal(Protocol):
    """A distribution on the unconstrained parameters, for `Settings(first_proposal=...)`.

    This is the paper's μ. Any object with these two methods will do: it need not inherit from this
    class. Importance sampling draws from it, so it should be wider than the posterior.
    """

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw independent points.

        Args:
            count: The number of points.
            rng: The NumPy generator to draw from. With any other, the seed no longer fixes the
                result.

        Returns:
            An array of shape (count, unconstrained parameters).
        """

    def log_density(self, positions: Floats) -> Floats:
        """Evaluate the log density, up to a constant that is the same in every call.

        Args:
            positions: An array of shape (points, unconstrained parameters).

        Returns:
            An array with one value for each point.
        """


@dataclass(frozen=True, init=False, eq=False)
class Particles:
    """A weighted sample of the posterior, as in a `Calibration` or for `Settings`.

    Pass your own as `Settings(weighted_particles=...)`. Both arrays are copied, and `len` gives the
    number of particles.

    Attributes:
        positions: An array of shape (particles, unconstrained parameters), on Stan's unconstrained
            scale.
        weights: One weight for each particle, not its logarithm. They are scaled to sum to 1. Left
            out, they are equal.

    Raises:
        EhmcError: If the shapes do not match, a value is not finite, a weight is negative, or all
            weights are zero.
    """

    positions: Floats
    weights: Floats

    @explained_errors()
    def __init__(self, positions: ArrayLike, weights: ArrayLike | None = None) -> None:
        try:
            points = np.array(positions, dtype=float, order="C")
            mass = np.ones(len(points)) if weights is None else np.array(weights, dtype=float)
        except (TypeError, ValueError) as error:
            raise EhmcError(f"Particles must be arrays of numbers: {error}") from None
        if points.ndim != 2 or len(points) == 0 or not np.isfinite(points).all():
            raise EhmcError("Particle positions must be a finite matrix with one particle a row.")
        if mass.shape != (len(points),):
            raise EhmcError(f"There are {len(points)} particles but {mass.size} weights.")
        if not np.isfinite(mass).all() or (mass < 0).any() or mass.sum() == 0:
            raise EhmcError("Particle weights must be finite, not negative, and not all zero.")
        # Weights that are already normalized stay as they are, so that a stored copy is exact.
        if abs(mass.sum() - 1) > 1e-12:
            mass /= mass.sum()
        object.__setattr__(self, "positions", points)
        object.__setattr__(self, "weights", mass)

    def __len__(self) -> int:
        return len(self.weights)


class Round(NamedTuple):
    """One round of importance sampling or of HMC moves, as `Calibration.history` records it."""

    kind: str  # "importance", "move", or "marginal" for one that learns a conditional layer
    beta: float  # the power on the weights that the next proposal was fitted to; 1 for moves
    ess: float  # of the untempered weights, or for moves, of the coordinate that mixed worst
    size: int  # the number of points in this round
    evaluations: int  # of the model, from the start of calibration to the end of this round


class ScoredPoints(NamedTuple):
    """Points, one a row, with the log density and its gradient (the score) at each.

    A log density of −∞ marks a point at which the model failed.
    """

    positions: Floats
    scores: Floats
    log_densities: Floats

    def take(self, rows: NDArray[np.bool_ | np.integer] | slice) -> Self:
        return type(self)(*(field[rows] for field in self))

    def flattened(self) -> Self:
        """Join the two first axes of points that are shaped (chain, draw, ...)."""
        return type(self)(
            *(field.reshape(self.log_densities.size, *field.shape[2:]) for field in self)
        )

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))
