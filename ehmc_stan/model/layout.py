"""Which columns each variable occupies in a row of Stan's constrained output."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.core.arrays import Floats
from ehmc_stan.inputs.numbers import label
from ehmc_stan.language.program import Program
from ehmc_stan.language.tree import (
    GENERATED,
    OUTPUT_BLOCKS,
    PARAMETERS,
    TRANSFORMED,
    Declare,
    DeclaredType,
)
from ehmc_stan.model.library import Handle

# Stan names columns "a.2.1", "z.2.real" and, in tuples, "t:1.2". In a comma-separated list of
# names, one match spans all the columns of one variable.
_VARIABLE_COLUMNS = re.compile(r"(\w+(?:(?:\.\d+)*:\d+)*+)[^,]*+(?:,\1\.[^,:]*+(?!:))*+")
_ELEMENT = re.compile(r"(?:\.\d+)+")


@dataclass(frozen=True)
class Variable:
    """One output variable, which fills columns `start:stop` in column-major order.

    A complex element takes two columns. A tuple's members are variables of their own, named as in
    Stan: "t.1", or "t[2].1" in an array.
    """

    name: str
    block: str
    shape: tuple[int, ...]
    start: int
    stop: int
    kind: Literal["real", "int", "complex"]

    @property
    def root(self) -> str:
        """The declared name. For a member of a tuple, that is the tuple's name."""
        return re.split(r"[.\[]", self.name)[0]

    @property
    def size(self) -> int:
        """Count the columns."""
        return self.stop - self.start

    def read(self, rows: Floats) -> NDArray[Any]:
        """Copy the variable out of a row, or of each of some rows, in its own shape."""
        columns: NDArray[Any] = rows[..., self.start : self.stop].copy()
        columns = columns.view(np.complex128) if self.kind == "complex" else columns
        lead, rank = rows.ndim - 1, len(self.shape)
        reverse = columns.reshape((*rows.shape[:-1], *self.shape[::-1]))
        return reverse.transpose((*range(lead), *reversed(range(lead, lead + rank)))).copy()

    def write(self, rows: Floats, values: NDArray[Any]) -> None:
        """Do the opposite of `read`."""
        lead = rows.ndim - 1
        reverse = values.transpose((*range(lead), *reversed(range(lead, values.ndim))))
        flat = np.ravel(reverse.astype(np.complex128 if self.kind == "complex" else np.float64))
        rows[..., self.start : self.stop] = flat.view(float).reshape(*rows.shape[:-1], self.size)


@dataclass(frozen=True)
class Layout:
    """The variables in a row of output.

    The row has `width` columns, of which the first `parameter_width` hold the parameters.
    """

    variables: tuple[Variable, ...]
    width: int
    parameter_width: int

    @cached_property
    def parameters(self) -> tuple[Variable, ...]:
        return tuple(variable for variable in self.variables if variable.block == PARAMETERS)

    def values(self, row: Floats, *blocks: str) -> dict[str, NDArray[Any]]:
        """Give the variables of some blocks by name. An integer that has failed stays NaN."""
        arrays = {each: each.read(row) for each in self.variables if each.block in blocks}
        return {
            each.name: a.astype(np.int64) if each.kind == "int" and np.isfinite(a).all() else a
            for each, a in arrays.items()
        }

    @cached_property
    def column_names(self) -> tuple[str, ...]:
        return tuple(
            label(variable.name, index) + part
            for variable in self.variables
            for index in _indices(variable.shape)
            for part in ((".real", ".imag") if variable.kind == "complex" else ("",))
        )


def _indices(shape: tuple[int, ...], array_rank: int = 0) -> Iterator[tuple[int, ...]]:
    """Yield indices: row-major over the first `array_rank` axes, column-major over the rest."""
    outer, inner = shape[:array_rank], shape[array_rank:]
    for index in product(*map(range, (*outer, *inner[::-1]))):
        yield (*index[:array_rank], *index[array_rank:][::-1])


def parse_names(names: str) -> Iterator[Variable]:
    """Group Stan's comma-separated column names into variables.

    The names show neither blocks nor integer types, so every variable is marked as a real or
    complex parameter. Empty variables have no columns, and do not appear.
    """
    start = 0
    for columns in _VARIABLE_COLUMNS.finditer(names):
        stem = columns[1]
        indices = columns[0].rpartition(",")[2].removeprefix(stem).split(".")[1:]
        shape = tuple(int(index) for index in indices if index.isdigit())
        name = _ELEMENT.sub(lambda m: f"[{m[0][1:].replace('.', ',')}]", stem).replace(":", ".")
        stop = start + columns[0].count(",") + 1
        is_complex = len(shape) < len(indices)
        yield Variable(name, PARAMETERS, shape, start, stop, "complex" if is_complex else "real")
        start = stop


def read_layout(
    handle: Handle,
    program: Program | None,
    shapes_of: Callable[[list[Declare]], list[tuple[int, ...]]],
) -> Layout:
    """Find a model's layout. `shapes_of` gives the shapes of variables that have no column."""
    parameters, transformed, width = handle.width(), handle.width(True), handle.width(True, True)
    variables = []
    for variable in parse_names(handle.names()):
        later = TRANSFORMED if variable.start < transformed else GENERATED
        variables.append(
            variable if variable.start < parameters else replace(variable, block=later)
        )
    if program is not None:
        variables = _apply_declarations(variables, program, shapes_of)
    return Layout(tuple(variables), width, parameters)


def _apply_declarations(
    found: list[Variable],
    program: Program,
    shapes_of: Callable[[list[Declare]], list[tuple[int, ...]]],
) -> list[Variable]:
    """Add what only the declarations show: integer types, and variables without columns.

    They also give the blocks, since a rewrite may move a variable to a later one.
    """
    by_root: dict[str, list[Variable]] = {}
    for variable in found:
        by_root.setdefault(variable.root, []).append(variable)
    declared = program.tree.declarations(*OUTPUT_BLOCKS)
    absent = [d for d in declared if d.name not in by_root and d.declared.kind != "tuple"]
    shapes = dict(zip((d.name for d in absent), shapes_of(absent), strict=True))
    variables: list[Variable] = []
    for declaration in declared:
        block, name, declared_type = (
            declaration.symbol.block,
            declaration.name,
            declaration.declared,
        )
        if name in shapes and declared_type.kind != "tuple":
            end = variables[-1].stop if variables else 0
            variables.append(Variable(name, block, shapes[name], end, end, declared_type.kind))
        for variable in by_root.get(name, ()):
            integer = _member(declared_type, variable.name).kind == "int"
            variables.append(
                replace(variable, block=block, kind="int" if integer else variable.kind)
            )
    return variables


def _member(declared: DeclaredType, name: str) -> DeclaredType:
    for number in re.findall(r"\.(\d+)", name):
        declared = declared.members[int(number) - 1]
    return declared


def label_coordinates(handle: Handle, program: Program | None) -> tuple[str, ...]:
    """Label the unconstrained coordinates. Stan's own labels have arrays in the wrong order."""
    types = {d.name: d.declared for d in program.tree.declarations(PARAMETERS)} if program else {}
    labels: list[str] = []
    for variable in parse_names(handle.unconstrained_names()):
        declared = types.get(variable.name)
        if variable.kind == "real" and (declared or len(variable.shape) < 2):
            array_rank = len(declared.array_sizes) if declared else 0
            # The embedded runtime holds such a matrix as an array of its rows.
            by_rows = bool(handle.mir and declared and declared.word == "row_stochastic_matrix")
            indices = _indices(variable.shape, array_rank + by_rows)
            labels += (label(variable.name, index) for index in indices)
        else:
            count = variable.stop - variable.start
            labels += (f"{variable.name} (coordinate {k + 1})" for k in range(count))
    return tuple(labels)
