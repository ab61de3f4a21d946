"""The check that a pointwise log likelihood is part of the density.

If it is, a change of the observations changes the two alike, but for a constant. That asks nothing
of how either is written.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.core.arrays import Booleans, Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.messages import name_flagged
from ehmc_stan.inference.held_out.likelihood import Pointwise
from ehmc_stan.inputs.numbers import to_json
from ehmc_stan.language.rewrites.held_out import data_behind
from ehmc_stan.model.console import printing_to
from ehmc_stan.model.library import StanError
from ehmc_stan.model.model import Model
from ehmc_stan.model.runtime_messages import UnsupportedError

# The draws at which the two are compared, and the elements of a datum that are changed one by one.
COMPARED = 6
# The two changes may differ by this share. A solver's tolerances can give that much.
TOLERANCE = 1e-3
# One observation may also move a prior that is scaled by the data, by up to this share.
TOLERANCE_FOR_ONE = 0.05


class _Change(NamedTuple):
    """What other data do. The first two are ranges over the draws, so constants do not count."""

    of_density: float
    mismatch: float
    observations: Booleans


def _other_values(array: NDArray[Any]) -> NDArray[Any]:
    """Give each element a lower one's value, and the lowest the next. That keeps most bounds."""
    values, ranks = np.unique(array, return_inverse=True)
    if len(values) == 1:
        return array * 0.9 if array.dtype.kind == "f" else array - np.sign(array)
    return np.asarray(values[np.where(ranks, ranks // 2, 1)].reshape(array.shape))


def _one_by_one(array: NDArray[Any]) -> Iterator[NDArray[Any]]:
    others = _other_values(array)
    for n in np.unique(np.linspace(0, array.size - 1, COMPARED + 2)[1:-1].astype(int)):
        changed = array.copy()
        changed.flat[n] = others.flat[n]
        yield changed


class Membership:
    """`positions` are a few of the draws."""

    def __init__(self, model: Model, pointwise: Pointwise, positions: Floats) -> None:
        self.model, self.pointwise, self.positions = model, pointwise, positions
        self.evaluations, self.is_refuted = 0, False
        self.densities, self.terms = self._evaluate(model)

    def _evaluate(self, model: Model) -> tuple[Floats, Floats]:
        self.evaluations += len(self.positions)
        with printing_to(None):
            densities = np.array([model.gradient(position)[0] for position in self.positions])
            rows = np.array([model.output(position, 0) for position in self.positions])
        return densities, rows[:, self.pointwise.columns]

    def _change(self, name: str, values: NDArray[Any]) -> _Change | None:
        """Give None if the program refuses such data, or its log likelihood ignores them."""
        try:
            other = self.model.with_data(to_json({**self.model.data, name: values}))
            if other.layout != self.model.layout or other.dimension != self.model.dimension:
                return None
            densities, terms = self._evaluate(other)
        except (StanError, UnsupportedError, EhmcError):
            return None
        rises, of_terms = densities - self.densities, terms - self.terms
        rounding = np.finfo(float).eps ** 0.75 * (1 + abs(self.terms).sum() + abs(densities).sum())
        if not np.inf > np.ptp(total := of_terms.sum(axis=1)) > rounding / TOLERANCE:
            return None
        of_density, mismatch = np.ptp([rises, rises - total], axis=1) / np.ptp(total)
        return _Change(of_density, mismatch, (of_terms != 0).any(axis=0))

    def _holds_for_one(self, name: str) -> bool:
        changes = [self._change(name, each) for each in _one_by_one(self.model.data[name])]
        return (found := [each.mismatch for each in changes if each]) != [] and (
            max(found) < TOLERANCE_FOR_ONE
        )

    def warnings(self) -> list[str]:
        """Raise if the density ignores the observations, and warn if it treats them otherwise."""
        model, variable = self.model, self.pointwise.variable.name
        if model.program is None:
            return [f"Without the model's source, '{variable}' is taken on trust as part of it."]
        confirmed, refuted = np.ptp(self.terms, axis=0) == 0, dict[str, _Change]()
        for name in data_behind(model.program.tree, variable):
            array = model.data[name]
            if confirmed.all() or not (isinstance(array, np.ndarray) and array.size > 1):
                continue
            if change := self._change(name, _other_values(array)):
                if change.mismatch < TOLERANCE:
                    confirmed |= change.observations
                else:
                    refuted[name] = change
        for name, change in list(refuted.items()):
            if (change.observations & ~confirmed).any() and self._holds_for_one(name):
                confirmed |= change.observations
        return self._verdict(confirmed, refuted)

    def _verdict(self, confirmed: Booleans, refuted: dict[str, _Change]) -> list[str]:
        variable = self.pointwise.variable.name
        for name, change in refuted.items():
            if not (doubtful := change.observations & ~confirmed).any():
                continue
            if change.of_density < TOLERANCE:
                raise EhmcError(
                    f"'{variable}' is not part of the density: it depends on '{name}', and the "
                    "posterior does not. Observations that the fit has not seen need no "
                    "cross-validation: average their likelihood over the draws."
                )
            self.is_refuted = True
            names = [self.pointwise.name_of(n) for n in range(len(doubtful))]
            return [
                f"'{variable}' does not seem to be part of the density: other values of '{name}' "
                f"change the two differently, for {name_flagged(names, doubtful)}. Compare it with "
                "the model block. Unless it is a marginal or conditional density on purpose, the "
                "result is wrong."
            ]
        if confirmed.any():
            return []
        return [
            f"'{variable}' is taken on trust as part of the density: no change of data shows it."
        ]
