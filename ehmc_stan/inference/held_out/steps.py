"""The steps of a map from the fit's draws to a fold's posterior: affine ones, bends and tails."""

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

    def halved(self) -> "Bend":
        return self._replace(slopes=self.slopes / 2)


class Tails(NamedTuple):
    """It takes the position y along each of some orthonormal `axes` to sinh(rate·y) / rate."""

    axes: Floats
    rate: float

    def forward(self, u: Floats) -> tuple[Floats, Floats | float]:
        y = self.rate * u @ self.axes.T
        return u + (np.sinh(y) - y) / self.rate @ self.axes, np.log(np.cosh(y)).sum(axis=1)

    def pull_back(self, u: Floats, scores: Floats) -> Floats:
        y, along = self.rate * u @ self.axes.T, scores @ self.axes.T
        return np.asarray(scores + ((np.cosh(y) - 1) * along + self.rate * np.tanh(y)) @ self.axes)


Step = Affine | Bend | Tails


class Design(NamedTuple):
    """The points `u` at which steps are fitted, and the projection on linear functions of them."""

    u: Floats
    projection: Floats


def design_at(u: Floats) -> Design:
    columns = np.column_stack([u, np.ones(len(u))])
    return Design(u, columns @ np.linalg.pinv(columns))


def fit_affine(design: Design, residuals: Floats) -> Affine:
    """`residuals` are gradients of the log weight. Only their linear trend can be undone.

    The rest would pass for curvature, and narrow the map at each step.
    """
    return Affine(fit_linear(design.u, design.projection @ residuals - design.u))


def fit_bend(
    axes: Floats, others: Floats, design: Design, residuals: Floats
) -> tuple[Bend, Affine]:
    """`residuals` are gradients of the log weight, which is about (y² − 1)·s for a log scale s.

    Their trend along `others` is fitted with the bend. The affine step undoes what the bend leaves.
    """
    y = (u := design.u) @ axes.T
    columns = np.column_stack([y**2 - 1, u @ others.T, np.ones(len(u))])
    slopes = np.linalg.lstsq(columns, residuals, rcond=None)[0][: len(axes)]
    slopes -= slopes @ axes.T @ axes
    left = residuals - (y**2 - 1) @ slopes - (2 * y * (u @ slopes.T)) @ axes
    return Bend(axes, slopes), fit_affine(design, left)
