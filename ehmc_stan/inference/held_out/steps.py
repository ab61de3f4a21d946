"""The steps of a map from the fit's draws to a fold's posterior: affine ones, and bends."""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps import linear
from ehmc_stan.maps.linear_fit import fit_linear


class Affine(NamedTuple):
    transport: Transport

    def forward(self, u: Floats) -> tuple[Floats, Floats | float]:
        """Give the moved rows, and the log-determinant there."""
        return linear.forward(self.transport, u), linear.log_determinant(self.transport)

    def pull_back(self, _u: Floats, scores: Floats) -> Floats:
        return linear.stretched(self.transport, scores * self.transport.scale)

    def halved(self) -> "Affine":
        whole = self.transport
        shift, scale, stretch = whole.shift / 2, np.sqrt(whole.scale), np.sqrt(whole.stretch)
        return Affine(whole._replace(shift=shift, scale=scale, stretch=stretch))

    @property
    def size(self) -> float:
        """About the standard deviation of the change that it makes in a log weight."""
        shift, logs = self.transport.shift, np.log([*self.transport.scale, *self.transport.stretch])
        return float(np.sqrt(shift @ shift + 2 * logs @ logs))


class Bend(NamedTuple):
    """It scales some orthonormal `axes` by factors whose logarithms are linear in the others.

    Without its data, a group's effect spreads as widely as the groups' scale says: a funnel.
    """

    axes: Floats
    slopes: Floats

    def forward(self, u: Floats) -> tuple[Floats, Floats | float]:
        logs = u @ self.slopes.T
        return u + (np.expm1(logs) * (u @ self.axes.T)) @ self.axes, logs.sum(axis=1)

    def pull_back(self, u: Floats, scores: Floats) -> Floats:
        logs, along = u @ self.slopes.T, scores @ self.axes.T
        of_logs = np.exp(logs) * (u @ self.axes.T) * along + 1
        return scores + (np.expm1(logs) * along) @ self.axes + of_logs @ self.slopes


Step = Affine | Bend


def fit_affine(u: Floats, residuals: Floats) -> Affine:
    """`residuals` are gradients of the log weight. Only their linear trend can be undone.

    The rest would pass for curvature, and narrow the map at each step.
    """
    design = np.column_stack([u, np.ones(len(u))])
    trend = design @ np.linalg.lstsq(design, residuals, rcond=None)[0]
    return Affine(fit_linear(u, trend - u))


def fit_bend(axes: Floats, u: Floats, residuals: Floats) -> Bend:
    """`residuals` are gradients of the log weight, which is about (y² − 1)·s for a log scale s."""
    squares = (u @ axes.T) ** 2
    slopes = np.linalg.lstsq(squares - squares.mean(axis=0), residuals, rcond=None)[0]
    return Bend(axes, slopes - slopes @ axes.T @ axes)
