"""The draws of some tables, by variable and chain."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ehmc_stan.core.arrays import Integers
from ehmc_stan.core.errors import EhmcError, warn
from ehmc_stan.core.files import FilePath
from ehmc_stan.results.table_file import Table, read_table
from ehmc_stan.results.table_names import variables_of

# The columns in which R's posterior, CmdStanPy and ArviZ number a row's chain, and its place there.
_INDEXES = ((".chain", ".iteration"), ("chain__", "iter__"), ("chain", "draw"))
# The settings in which the chains of one fit agree. `file` is that of the data.
_OF_ONE_FIT = ("model", "method", "file", "num_samples", "thin")


class TableDraws(NamedTuple):
    """Each variable as (chain, draw, ...), the first file's settings, and the gaps' errors."""

    variables: dict[str, NDArray[Any]]
    settings: dict[str, str]
    gaps: dict[str, str]


def _whole(settings: dict[str, str], *names: str, default: int = 0) -> int:
    return next((int(settings[n]) for n in names if settings.get(n, "").isdecimal()), default)


def _rows_to_skip(settings: dict[str, str]) -> int:
    """Count the first rows that are no draws: saved warm-up, or ADVI's mean."""
    if settings.get("method") == "variational":
        return 1
    is_saved = settings.get("save_warmup", "").lower() in ("1", "true")
    if not is_saved or settings.get("algorithm") == "fixed_param":
        return 0
    return -(-_whole(settings, "num_warmup", "warmup") // max(1, _whole(settings, "thin")))


def _refuse_diagnostics(table: Table) -> None:
    names = [name for name in table.names if not name.endswith("__")]
    own = names[: len(names) // 3]
    if own and names == [prefix + name for prefix in ("", "p_", "g_") for name in own]:
        raise EhmcError(
            f"{table.path} is CmdStan's diagnostic file, whose values are unconstrained. Pass the "
            "files of its draws alone."
        )


def _chains(table: Table) -> list[Integers]:
    """Give the rows of each chain in their order. A file of Stan's own is one chain."""
    rows = np.arange(_rows_to_skip(table.settings), len(table.values))
    if not len(rows):
        raise EhmcError(f"{table.path} holds no draws.")
    planned = -(-_whole(table.settings, "num_samples") // max(1, _whole(table.settings, "thin")))
    if len(rows) < planned:
        warn(
            f"{table.path} ends at line {table.lines[-1]}, after {len(rows):,} of its {planned:,} "
            "draws. It may be cut off, or its run unfinished."
        )
    for chain, place in () if table.settings.get("method") else _INDEXES:
        if chain in table.names and (chain != "chain" or place in table.names):
            column = table.names.index(chain)
            labels = np.array(table.texts.get(column, table.values[:, column]))
            if (
                len(labels) < len(table.values)
                or (codes := pd.factorize(labels, True)[0]).min() < 0
            ):
                raise EhmcError(f"In {table.path}, some rows have no '{chain}'.")
            if place in table.names:
                rows = rows[np.argsort(table.values[rows, table.names.index(place)], kind="stable")]
            return [rows[codes[rows] == code] for code in range(codes.max() + 1)]
    return [rows]


def _difference(tables: Sequence[Table]) -> str:
    """Say what shows that some files are not the chains of one fit, if anything does."""
    for name in _OF_ONE_FIT:
        if len(values := dict.fromkeys(table.settings.get(name, "none") for table in tables)) > 1:
            return f"their setting `{name}` is {' and '.join(list(values)[:2])}"
    ids, seeds = ([table.settings.get(n) for table in tables] for n in ("id", "seed"))
    if 1 < len(set(ids)) < len(tables) or 1 < len(set(seeds)) < len(tables):
        return "some share a chain's number or a seed, and others do not"
    stems = {re.sub(r"(?<!\d)\d{1,4}$", "", Path(table.path).stem) for table in tables}
    if (
        len(set(ids)) == 1
        and ids[0]
        and len(tables) > 1
        and (len(stems) > 1 or len(set(seeds)) == 1)
    ):
        return f"each is chain {ids[0]} of a run"
    if len(stems) > 1 and any(len(_chains(table)) > 1 for table in tables):
        return "one has several chains of its own"
    return ""


def _variables(table: Table) -> tuple[dict[str, NDArray[Any]], dict[str, str]]:
    """Give each variable's values in all rows, and the first gap of each that has one."""
    names = ["" if n in table.texts else name for n, name in enumerate(table.names)]
    try:
        arranged = variables_of(names)
    except ValueError as error:
        raise EhmcError(f"Cannot read {table.path}: {error}.") from None
    variables, gaps, first = {}, {}, _rows_to_skip(table.settings)
    for name, (places, is_complex) in arranged.items():
        values = table.values[:, places]
        variables[name] = values[..., 0] + 1j * values[..., 1] if is_complex else values
        if len(missing := np.argwhere(~np.isfinite(values[first:]))):
            row, *index = missing[0]
            cause = f"'{names[places[tuple(index)]]}' is empty or not finite"
            gaps[name] = str(table.fault(table.lines[first + row], cause))
    return variables, gaps


def read_stan_csv(paths: Sequence[FilePath], found_in: str = "") -> TableDraws:
    """`found_in` is the folder or the pattern, if the user has not listed the files."""
    tables = [read_table(path) for path in paths]
    for table in tables:
        _refuse_diagnostics(table)
    if found_in and (difference := _difference(tables)):
        raise EhmcError(
            f"'{found_in}' seems to hold the files of more than one fit: {difference}. Pass a list "
            "of one fit's files, or a pattern with `*` for them."
        )
    chains, gaps = list[dict[str, NDArray[Any]]](), dict[str, str]()
    shapes, length = None, None
    for table in tables:
        variables, own_gaps = _variables(table)
        own = {name: array.shape[1:] for name, array in variables.items()}
        if own != (shapes := shapes or own):
            hint = f" So '{found_in}' may hold more than one fit." if found_in else ""
            raise EhmcError(f"{table.path} has other columns than {paths[0]}.{hint}")
        for rows in _chains(table):
            if len(rows) != (length := length or len(rows)):
                raise EhmcError(
                    f"{table.path} has {len(rows):,} draws in a chain that ends at line "
                    f"{table.lines[rows[-1]]}, but {paths[0]} has {length:,} in its first. One may "
                    "be cut off."
                )
            chains.append({name: array[rows] for name, array in variables.items()})
        gaps, table.values = own_gaps | gaps, np.empty((0, 0))
    joined = {name: np.array([chain.pop(name) for chain in chains]) for name in list(chains[0])}
    return TableDraws(joined, tables[0].settings, gaps)
