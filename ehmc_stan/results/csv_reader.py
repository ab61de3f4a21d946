"""Reading the draws of Stan CSV files.

`cmdstanpy.from_csv` is not used: it refuses files whose comments are not those of the CmdStan
releases that it knows, and it needs every method's own class.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.files import FilePath
from ehmc_stan.model.layout import parse_names

_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\w+)")
_COLUMN = re.compile(r"[A-Za-z]\w*(?:[.:]\w+)*")


def _rows_to_skip(settings: dict[str, str]) -> int:
    """Count the first rows that are no draws: saved warm-up, or ADVI's mean."""
    if settings.get("method") == "variational":
        return 1
    warmup = settings.get("num_warmup") or settings.get("warmup") or "0"
    if (
        settings.get("save_warmup") not in ("1", "true")
        or settings.get("algorithm") == "fixed_param"
    ):
        return 0
    return -(-int(warmup) // max(1, int(settings.get("thin", "1"))))


def _read_chain(path: FilePath) -> tuple[list[str], Floats, dict[str, str]]:
    settings: dict[str, str] = {}
    names: list[str] = []
    rows, number = [], 0
    try:
        with Path(path).expanduser().open(encoding="utf-8-sig", errors="replace") as file:
            for number, line in enumerate(file, 1):  # noqa: B007 (for the error)
                if line.startswith("#"):
                    if setting := _SETTING.match(line):
                        settings.setdefault(setting[1], setting[2])
                elif line.strip() and not names:
                    names = [name.strip().strip('"') for name in line.split(",")]
                    if not all(map(_COLUMN.fullmatch, names)):
                        raise ValueError("it is not the header of a Stan CSV file")
                elif line.strip():
                    rows.append(np.array(line.split(","), dtype=float))
                    if len(rows[-1]) != len(names):
                        raise ValueError(f"it has {len(rows[-1])} of {len(names)} columns")
        del rows[: _rows_to_skip(settings)]
    except OSError as error:
        raise EhmcError(f"Cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise EhmcError(f"Cannot read {path}, line {number}: {error}.") from None
    if not rows:
        raise EhmcError(f"{path} holds no draws.")
    return names, np.array(rows), settings


def read_stan_csv(paths: Sequence[FilePath]) -> tuple[dict[str, NDArray[Any]], dict[str, str]]:
    """Give each variable as (chain, draw, ...), with a chain for each file, and the settings."""
    chains = [_read_chain(path) for path in paths]
    names, first, settings = chains[0]
    for path, (others, rows, _) in zip(paths, chains, strict=True):
        if others != names:
            raise EhmcError(f"{path} has other columns than {paths[0]}.")
        if len(rows) != len(first):
            raise EhmcError(f"{path} has {len(rows):,} draws, but {paths[0]} has {len(first):,}.")
    values, variables = np.array([rows for _, rows, _ in chains]), {}
    for variable in parse_names(",".join(names)):
        try:
            variables[variable.name] = variable.read(values)
        except ValueError:
            raise EhmcError(f"{paths[0]} lacks some columns of '{variable.name}'.") from None
    return variables, settings
