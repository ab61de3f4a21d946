"""One file of draws as rows of numbers: Stan CSV, or a table from R, pandas or a spreadsheet.

`pandas.read_csv` takes "#N/A" for a comment, fills up a row that is cut off, and tells no line of a
bad cell. `cmdstanpy.from_csv` refuses files without the comments of a CmdStan that it knows.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError, warn
from ehmc_stan.core.files import FilePath
from ehmc_stan.core.text import wide_encoding
from ehmc_stan.results.table_names import parse_column

_SETTING = re.compile(r"""["']?#\s*(\w+)\s*=\s*([^,;\t"]*?)\s*(?:\(Default\))?[\s,;"]*$""")
# A spreadsheet's "#N/A" or "#NUM!" in the first cell begins no comment.
_COMMENT = re.compile(r"""["']?#(?![A-Z][A-Z/0]+[!?]?["']?\s*(?:[,;\t]|$))""")
_BLANK = re.compile(r"""[\s,;"\x1a]*""")
_INSIDE_BRACKETS = re.compile(r"\[[\d,\s]*\]")
# What R and pandas write for NaN.
_MISSING = ("", "NA", "<NA>")

Line = tuple[int, str]


@dataclass
class Table:
    """`lines` has the line of each row. A column of text is all NaN, and is among `texts`."""

    path: FilePath
    settings: dict[str, str] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    values: Floats = field(default_factory=lambda: np.empty((0, 0)))
    lines: list[int] = field(default_factory=list)
    texts: dict[int, list[str]] = field(default_factory=dict)

    def fault(self, line: int, cause: object) -> EhmcError:
        return EhmcError(f"Cannot read {self.path}, line {line}: {cause}.")


def _delimiter(header: str) -> str:
    outside = re.sub(r'"[^"]*"', "", _INSIDE_BRACKETS.sub("", header)).strip(" \n")
    return max(",;\t|", key=outside.count) if re.search(r"[,;\t|]", outside) else " "


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.rstrip("\n")
    if '"' in line or delimiter == " ":
        (cells,) = csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True)
        return cells
    return line.split(delimiter)


def _names(header: str, delimiter: str) -> list[str]:
    """The comma of "a[1,2]" is no delimiter, with or without quotes."""
    hidden = _INSIDE_BRACKETS.sub(lambda found: re.sub(r"[,\s]+", "\1", found[0]), header)
    return [name.replace("\1", ",").strip() for name in _cells(hidden, delimiter)]


def _number(cell: str, delimiter: str) -> float | None:
    cell = cell.strip().replace("\N{MINUS SIGN}", "-")
    try:
        return (
            np.nan
            if cell in _MISSING
            else float(cell if delimiter == "," else cell.replace(",", "."))
        )
    except ValueError:
        return None


def _content(table: Table, file: Iterable[str]) -> Iterator[Line]:
    """Yield the lines that are neither blank nor comments, and note Stan's settings."""
    for number, line in enumerate(file, 1):
        if _COMMENT.match(line := line.lstrip("\ufeff")):
            if setting := _SETTING.match(line):
                table.settings.setdefault(setting[1], setting[2])
        elif not _BLANK.fullmatch(line):
            yield number, line


def _is_row(line: str, delimiter: str) -> bool:
    cells = [cell for cell in _cells(line, delimiter) if cell.strip()]
    return any(_number(cell, delimiter) is not None for cell in cells)


def _header(table: Table, content: Iterator[Line]) -> tuple[str, Line]:
    """Read the names, from the last line before numbers. Give the delimiter, and the first row."""
    first = None
    for (number, header), row in pairwise(content):
        delimiter, first = _delimiter(header), first or number
        names = _names(header, delimiter)
        has_names = 2 * sum(map(bool, map(parse_column, names))) >= sum(map(bool, names)) > 0
        if has_names and _is_row(row[1], delimiter):
            table.names = names
            return delimiter, row
    if first is None:
        raise EhmcError(f"{table.path} holds no draws.")
    raise table.fault(first, "it is not the header of a Stan CSV file, or of a table of draws")


def _check_end(table: Table, line: Line, widths: list[int]) -> None:
    """A last line without its end may have lost digits. Stan, R and pandas always end it."""
    number, text = line
    if text.endswith("\n"):
        return
    cause = "the last row has no line end, so the file may be cut off"
    if "method" in table.settings or widths[-1] < min(widths[:-1], default=0):
        raise table.fault(number, f"{cause}. Remove that row, or if it is whole, end it")
    warn(f"In {table.path}, line {number}, {cause} within its last number.")


def _read_rows(table: Table, content: Iterator[Line]) -> None:
    delimiter, first = _header(table, content)
    cells = _cells(first[1], delimiter)
    if len(cells) == len(table.names) + 1 and cells[0] == "1":
        table.names.insert(0, "")  # R's `write.table` has no name for its row names
    count, rows, widths, line = len(table.names), list[Floats](), list[int](), first
    while count and not table.names[count - 1]:
        count -= 1
    for line in chain([first], content):
        cells = _cells(line[1], delimiter)
        if len(cells) < count or "".join(cells[count:]).strip():
            hint = ", so it may be cut off" * (len(cells) < count)
            raise table.fault(line[0], f"it has {len(cells)} of {count} columns{hint}")
        try:
            row = np.array(cells[:count], dtype=float)
        except ValueError:
            numbers = [_number(cell, delimiter) for cell in cells[:count]]
            row = np.array(numbers, dtype=float)
            for n in (n for n, number in enumerate(numbers) if number is None):
                texts = table.texts.setdefault(n, [])
                texts += [*[""] * (len(rows) - len(texts)), cells[n]]
        rows.append(row)
        table.lines.append(line[0])
        widths.append(len(cells[count - 1].strip()))
    table.names, table.values = table.names[:count], np.array(rows)
    _refuse_stray_texts(table)
    _check_end(table, line, widths)


def _refuse_stray_texts(table: Table) -> None:
    """A column may be all text, as labels are. In a column of numbers, text is a fault."""
    strays = [
        (next(row for row, text in enumerate(texts) if text), column)
        for column, texts in table.texts.items()
        if not np.isnan(table.values[:, column]).all()
    ]
    if strays:
        row, column = min(strays)
        text, name = table.texts[column][row].strip(), table.names[column]
        raise table.fault(table.lines[row], f"'{text[:40]}' in the column '{name}' is not a number")


def read_table(path: FilePath) -> Table:
    table = Table(path)
    try:
        with Path(path).expanduser().open("rb") as raw:
            encoding = wide_encoding(raw.read(4)) or "utf-8"
        with Path(path).expanduser().open(encoding=encoding, errors="replace") as file:
            _read_rows(table, _content(table, file))
    except OSError as error:
        raise EhmcError(f"Cannot read {path}: {error.strerror}.") from None
    except csv.Error as error:
        raise EhmcError(f"Cannot read {path}: it is no table ({error}).") from None
    return table
