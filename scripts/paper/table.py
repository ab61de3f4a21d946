"""A CSV file of finished runs. Several processes may add to it at once."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from filelock import FileLock

from ehmc_stan import EhmcError
from ehmc_stan.core.files import atomic_path


def _rounded(value: Any) -> Any:
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _are_numbers(values: pd.Series, is_needed: bool) -> pd.Series:
    return pd.to_numeric(values, errors="coerce").notna() | (values.isna() & (not is_needed))


class Table(NamedTuple):
    """The columns of `key` tell the runs apart, and order the rows.

    `labels` has the values that each column of text may take. The other columns are numbers.
    """

    path: Path
    key: Sequence[str]
    others: Sequence[str]
    labels: Mapping[str, Collection[str]]

    def read(self) -> pd.DataFrame:
        columns = [*self.key, *self.others]
        if not self.path.exists():
            return pd.DataFrame(columns=columns)
        try:
            rows = pd.read_csv(self.path, float_precision="round_trip")
            if missing := [name for name in columns if name not in rows]:
                raise ValueError(f"it has no column '{missing[0]}'")
            if rows.empty or not self.path.read_bytes().endswith(b"\n"):
                raise ValueError("it is cut off")
            if (repeated := rows.duplicated(self.key)).any():
                raise ValueError(f"line {repeated.argmax() + 2} repeats a run")
            for name in columns:
                values, allowed = rows[name], self.labels.get(name)
                is_valid = (
                    values.isin(allowed) if allowed else _are_numbers(values, name in self.key)
                )
                if not is_valid.all():
                    line = is_valid.argmin() + 2
                    raise ValueError(f"line {line} has '{values[line - 2]}' for '{name}'")
        except ValueError as error:
            raise EhmcError(
                f"{self.path} is damaged, or of another version: {error}. Mend it, or choose "
                "another --output."
            ) from None
        return rows[columns]

    def has(self, key: Sequence[Any]) -> bool:
        return tuple(map(_rounded, key)) in set(
            self.read()[list(self.key)].itertuples(index=False, name=None)
        )

    def refuse_other_sizes(self, column: str, name: str, sizes: Mapping[str, int]) -> None:
        """Runs of other sizes would be taken for finished, and pooled."""
        rows = self.read()
        for old in rows[rows[column] == name][list(sizes)].to_dict("records"):
            if old != sizes:
                listed = ", ".join(f"{size} {count}" for size, count in old.items())
                raise EhmcError(f"{self.path} holds {name} with {listed}. Choose another --output.")

    def add(self, row: Mapping[str, Any]) -> None:
        row = {name: _rounded(value) for name, value in row.items()}
        with FileLock(f"{self.path}.lock"):
            rows = pd.DataFrame([*self.read().to_dict("records"), row])[[*self.key, *self.others]]
            rows = rows.drop_duplicates(self.key, keep="last").sort_values(list(self.key))
            with atomic_path(self.path) as temporary:
                rows.to_csv(temporary, index=False, float_format="%.6g", lineterminator="\n")
