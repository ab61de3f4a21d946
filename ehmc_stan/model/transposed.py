"""A model handle for a program in which a rewrite has transposed some parameters."""

from collections.abc import Collection

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.model.layout import parse_names
from ehmc_stan.model.library import Handle, NativeObject


class TransposedHandle(Handle):
    """Gives and takes rows as the program declares them.

    In `handle`, the named parameters have their last two dimensions exchanged. Compiled code that
    calls the library by address must reorder its rows itself, with the two methods for that.
    """

    def __init__(self, handle: Handle, parameters: Collection[str]) -> None:
        super().__init__(handle.library, handle.address, handle.owner)
        self._names, order = _transposed(handle.names(), parameters)
        self._coordinates = _transposed(handle.unconstrained_names(), parameters)[0]
        # Column `self._declared[n]` of the program is column `self._own[n]` of the library.
        self._declared = np.flatnonzero(order != np.arange(len(order)))
        self._own = order[self._declared]

    def names(self) -> str:
        return self._names

    def unconstrained_names(self) -> str:
        return self._coordinates

    def constrain(
        self, position: Floats, transformed: bool = False, rng: NativeObject | None = None
    ) -> Floats:
        row = super().constrain(position, transformed, rng)
        self.restore_order(row)
        return row

    def unconstrain(self, values: Floats) -> Floats:
        return super().unconstrain(self.in_library_order(np.ravel(values)))

    def restore_order(self, rows: Floats, failed: Floats | None = None) -> None:
        moved = rows[..., self._own]
        if failed is not None:
            moved = np.where(failed[..., None], rows[..., self._declared], moved)
        rows[..., self._declared] = moved

    def in_library_order(self, rows: Floats) -> Floats:
        reordered = rows.copy()
        reordered[..., self._own] = rows[..., self._declared]
        return reordered


def _transposed(names: str, parameters: Collection[str]) -> tuple[str, Integers]:
    """Give the names with the parameters transposed, and the old place of each."""
    columns = names.split(",")
    order = np.arange(len(columns))
    for variable in (each for each in parse_names(names) if each.name in parameters):
        part = slice(variable.start, variable.stop)
        order[part] = order[part].reshape(variable.shape, order="F").mT.ravel("F")
        split = (columns[place].rsplit(".", 2) for place in order[part])
        columns[part] = [f"{stem}.{row}.{column}" for stem, column, row in split]
    return ",".join(columns), order
