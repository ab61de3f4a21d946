"""Linear maps: a mass matrix seen as a change of coordinates, and the Gaussian that it implies."""

from dataclasses import dataclass

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.transport import NODE, SHAPE, TERM, Transport

# A correlation matrix's eigenvalues below this are rounding error, or come from too few points.
SMALLEST_EIGENVALUE = 1e-12


def linear_map(
    shift: Floats, scale: Floats, directions: Floats | None = None, stretch: Floats | None = None
) -> Transport:
    """Make a map without shapes or nodes."""
    dimension = len(shift)
    return Transport(
        shift=np.array(shift, dtype=float),
        scale=np.array(scale, dtype=float),
        directions=np.empty((0, dimension)) if directions is None else directions.copy("C"),
        stretch=np.empty(0) if stretch is None else stretch.copy(),
        shapes=np.empty(0, SHAPE),
        nodes=np.empty(0, NODE),
        terms=np.empty(0, TERM),
        center=np.zeros(dimension),
        spread=np.ones(dimension),
    )


def identity(dimension: int) -> Transport:
    """Make the map that changes nothing."""
    return linear_map(np.zeros(dimension), np.ones(dimension))


def from_covariance(mean: Floats, covariance: Floats) -> Transport:
    """Make the map from N(0, I) to N(mean, covariance). A vector stands for a diagonal matrix."""
    if covariance.ndim == 1:
        return linear_map(mean, np.sqrt(covariance))
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return linear_map(mean, scale, vectors.T, np.sqrt(np.maximum(values, SMALLEST_EIGENVALUE)))


def stretched(transport: Transport, rows: Floats, power: int = 1) -> Floats:
    """Multiply each row by a power of the map's symmetric part, I + Uᵀ(stretch − 1)U."""
    if not len(transport.stretch):
        return rows
    along = rows @ transport.directions.T * (transport.stretch**power - 1)
    return rows + along @ transport.directions


def forward(transport: Transport, z: Floats) -> Floats:
    """Apply the linear part of a map to each row."""
    return transport.shift + transport.scale * stretched(transport, z)


def backward(transport: Transport, y: Floats) -> Floats:
    """Undo the linear part of a map on each row."""
    return stretched(transport, (y - transport.shift) / transport.scale, -1)


def log_determinant(transport: Transport) -> float:
    """Give the log-determinant of the linear part of a map."""
    return float(np.log(transport.scale).sum() + np.log(transport.stretch).sum())


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A `Proposal`: the standard Gaussian under a linear map."""

    transport: Transport

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return forward(self.transport, rng.standard_normal((count, len(self.transport.shift))))

    def log_density(self, positions: Floats) -> Floats:
        """Give the log density without the constant −(d/2)·log 2π."""
        z = backward(self.transport, positions)
        return -0.5 * np.einsum("ij,ij->i", z, z) - log_determinant(self.transport)
