"""The command line's forms of scores, folds and optima, which are no netCDF files."""

from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ehmc_stan.core.files import FilePath, atomic_path

# The columns of a table of scores, by their names in the result on either line of ArviZ.
_SCORE_COLUMNS = {
    "fold_i": "fold",
    "elpd_i": "elpd",
    "loo_i": "elpd",
    "mcse_i": "mcse",
    "method_i": "method",
    "pareto_k": "pareto_k",
    "influence_pareto_k": "influence_pareto_k",
}


def aligned(rows: Sequence[tuple[str, Any]]) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:<{width}}  {value}" for name, value in rows)


def read_folds(given: str) -> int | str | list[str | None]:
    """Interpret `--folds` as a number, a file of labels, or else a variable of the data."""
    from ehmc_stan.core.text import read_text
    from ehmc_stan.inputs.values import MAX_DATA_BYTES

    if given.removeprefix("-").isdecimal():
        return int(given)
    if given.isidentifier() and not Path(given).is_file():
        return given
    lines = read_text(given, "file of folds", MAX_DATA_BYTES).strip().split("\n")
    return [line.strip() or None for line in lines]


class Scores(NamedTuple):
    """ArviZ's `ELPDData`."""

    elpd: Any

    def describe(self) -> str:
        elpd = self.elpd
        methods = Counter(elpd.method_i.values.flat).most_common()
        facts = [
            ("Monte Carlo error", f"{elpd.mcse:.2g}"),
            ("methods", ", ".join(f"{count:,} by {name}" for name, count in methods)),
            ("evaluations", f"{elpd.evaluations:,}"),
            ("seed", elpd.seed),
        ]
        return f"{str(elpd).rstrip()}\n\n{aligned(facts)}"

    def save(self, path: FilePath) -> None:
        import xarray as xr

        columns = {
            c: getattr(self.elpd, n) for n, c in _SCORE_COLUMNS.items() if hasattr(self.elpd, n)
        }
        with atomic_path(path) as draft:
            xr.Dataset(columns).to_dataframe().to_csv(draft, compression=None)


class Values(NamedTuple):
    """An `Optimum`."""

    optimum: Any

    def describe(self, rows: int) -> str:
        import numpy as np

        from ehmc_stan.inputs.numbers import label

        best = self.optimum
        every = (
            (label(name, index), f"{value:.6g}")
            for name, array in best.values.items()
            for index, value in np.ndenumerate(array)
        )
        facts = [
            ("log density", f"{best.log_density:.6f}"),
            ("converged", "yes" if best.converged else "no"),
            ("evaluations", f"{best.evaluations:,}"),
            ("seed", best.seed),
        ]
        shown = list(islice(every, rows))
        left = sum(array.size for array in best.values.values()) - len(shown)
        more = f"\n... and {left:,} more rows (see --summary-rows)" if left else ""
        return aligned(facts) + (f"\n\n{aligned(shown)}" if shown else "") + more

    def save(self, path: FilePath) -> None:
        from ehmc_stan.inputs.numbers import to_json

        values = {name: array.copy("C") for name, array in self.optimum.values.items()}
        with atomic_path(path) as draft:
            draft.write_text(to_json(values) + "\n", encoding="utf-8")
