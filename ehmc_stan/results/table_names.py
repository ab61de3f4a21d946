"""The variables in a table of draws, from the names of its columns in any order and spelling."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Integers
from ehmc_stan.inputs.numbers import label

# Stan writes "a.2.1", "z.2.real" and, in tuples, "t.2:1.3". R's `make.names` turns "a[2,1]" into
# "a.2.1.", and pandas numbers a repeated name in the same way.
_DOTTED = re.compile(r"([A-Za-z]\w*(?:(?:\.\d+)*:\d+)*)((?:\.+\d+)*)\.?(real|imag)?", re.ASCII)
_BRACKETS = re.compile(r"\[([\d,\s]+)\]")
_ELEMENT = re.compile(r"(?:\.\d+)+")


class Columns(NamedTuple):
    """The places of a variable's columns, in its shape. A complex one has a last axis of two."""

    places: Integers
    is_complex: bool


def parse_column(name: str) -> tuple[str, tuple[int, ...], bool] | None:
    """Give a column's variable, its indices, and whether the last is that of a complex part."""
    dotted = _BRACKETS.sub(lambda found: "." + ".".join(found[1].replace(",", " ").split()), name)
    if not (parts := _DOTTED.fullmatch(dotted)):
        return None
    stem = _ELEMENT.sub(lambda m: f"[{m[0][1:].replace('.', ',')}]", parts[1]).replace(":", ".")
    index = tuple(int(each) for each in parts[2].split(".") if each)
    return stem, (*index, *[parts[3] == "imag"] * bool(parts[3])), bool(parts[3])


def variables_of(names: Sequence[str]) -> dict[str, Columns]:
    """Raise `ValueError` for a repeated or missing element. What is no Stan name is ignored."""
    found: dict[str, dict[tuple[int, ...], int]] = {}
    complex_ones = set()
    for place, name in enumerate(names):
        if parsed := parse_column(name):
            stem, index, is_complex = parsed
            if found.setdefault(stem, {}).setdefault(index, place) != place:
                raise ValueError(f"it has the column '{name}' twice")
            complex_ones |= {stem} if is_complex else set()
    return {stem: _arranged(stem, each, stem in complex_ones) for stem, each in found.items()}


def _arranged(name: str, places: dict[tuple[int, ...], int], is_complex: bool) -> Columns:
    if len(set(map(len, places))) > 1:
        raise ValueError(f"the columns of '{name}' differ in their number of indices")
    indices = np.array(list(places), object).reshape(len(places), -1)
    own = indices[:, : indices.shape[1] - is_complex]
    own -= int(own.min(initial=1) > 0)  # ArviZ's tables count from 0
    shape = (*(own.max(axis=0) + 1), *[2] * is_complex)
    if math.prod(shape) != len(places):
        last = label(name, tuple(own.max(axis=0)))
        raise ValueError(f"it lacks some columns of '{name}', which reaches to {last}")
    return Columns(np.reshape([places[index] for index in sorted(places)], shape), is_complex)
