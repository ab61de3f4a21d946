"""Writing a result as Stan CSV files, with the JSON of settings that CmdStanPy 2 wants beside each.

The readers look for fixed phrases in the comments, so those follow the layout of CmdStan's.
"""

import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import xarray as xr

from ehmc_stan._version import __version__
from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError, warn
from ehmc_stan.core.files import atomic_path
from ehmc_stan.core.messages import name_flagged
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.validation import LARGEST_COUNT
from ehmc_stan.diagnostics.ess import BLOCK_VALUES
from ehmc_stan.results.csv_columns import Columns, all_columns

# The release of CmdStan whose layout the files have. Readers require one.
LAYOUT = {"major": "2", "minor": "37", "patch": "0"}
# A file's name, with its chain and suffix, stays within what every file system allows.
LONGEST_NAME = 100

_MAKERS = {
    "ehmc": "empirical HMC, which is not NUTS. It has no tree, so treedepth__ is 0, and no warm-up",
    "nuts": "Stan's NUTS. Its warm-up is not in this file",
    "laplace": "the Laplace approximation, and not from the posterior",
    "fixed_param": "no sampler. These are generated quantities of earlier draws",
}
_FURTHER = {"ehmc": {"sampler_t": "eHMC"}, "laplace": {"approximation": "laplace"}}


def _plain_name(posterior: xr.Dataset) -> str:
    """Give the model's name in characters that no reader takes for a setting, or a path."""
    name = re.sub(r"\W", "_", str(posterior.attrs.get("model", "")), flags=re.ASCII)[:LONGEST_NAME]
    return re.sub("fixed_param|diag_e", lambda found: found[0].upper(), name) or "stan"


def _engine(groups: Mapping[str, xr.Dataset]) -> str:
    if groups["posterior"].attrs.get("inference_library") != "ehmc_stan":
        raise EhmcError(
            "This is not a result of ehmc_stan, so the files could not say what made it."
        )
    if "sample_stats" in groups:
        if groups["sample_stats"].attrs.get("method") == "laplace":
            return "laplace"
        return "nuts" if "tree_depth" in groups["sample_stats"] else "ehmc"
    if "generated_quantities_seed" not in groups["posterior"].attrs:
        raise EhmcError("This result has lost its `sample_stats`, which Stan CSV files need.")
    return "fixed_param"


def _number(attrs: Mapping[Any, Any], name: str, default: int) -> Any:
    value = attrs.get(name)
    return value if isinstance(value, int | float | np.number) else default


class _Run:
    """What the files of one result have in common."""

    def __init__(self, groups: Mapping[str, xr.Dataset]) -> None:
        self.engine, self.name = _engine(groups), _plain_name(groups["posterior"])
        self.attrs = groups.get("sample_stats", groups["posterior"]).attrs
        self.columns = all_columns(groups)
        self.chains, self.draws = self.columns[0].values.shape
        thin = int(_number(self.attrs, "thin", 1))
        self.sample: dict[str, Any] = {
            "num_samples": self.draws * thin,
            "num_warmup": 1,  # CmdStanPy 1.3 refuses 0
            "save_warmup": False,
            "thin": thin,
            "algorithm": "hmc" if self.engine in ("ehmc", "nuts") else "fixed_param",
        }
        if self.sample["algorithm"] == "hmc":
            # CmdStanPy requires a depth. Where there is no tree, or none is known, it has no limit.
            depth = int(_number(self.attrs, "max_treedepth", LARGEST_COUNT))
            self.sample |= {"engine": self.engine, "max_depth": depth, "metric": "unit_e"}
        self.seed = int(_number(self.attrs, "model_seed", _number(self.attrs, "seed", 0)))

    def file_name(self, chain: int) -> str:
        return f"{self.name}-{chain + 1:0{len(str(self.chains))}}.csv"

    def config(self, chain: int) -> str:
        return json.dumps(
            {
                "inference_library": f"ehmc_stan {__version__}",
                **{f"stan_{part}_version": number for part, number in LAYOUT.items()},
                "model_name": f"{self.name}_model",
                "method": {"value": "sample", "sample": self.sample | {"num_chains": 1}},
                "id": chain + 1,
                "random": {"seed": self.seed},
                "output": {"file": self.file_name(chain), "sig_figs": 17},
            },
            indent=2,
        )

    def _head(self, chain: int) -> Iterator[str]:
        yield f"# Written by ehmc_stan {__version__}. The draws are from {_MAKERS[self.engine]}."
        yield "# Readers require a Stan version, a warm-up, a depth and a metric. These stand in."
        if count := len(list(filter(None, str(self.attrs.get("warnings", "")).split("\n\n")))):
            yield f"# The run gave warnings ({count}), which the result holds."
        yield from (f"# stan_version_{part} = {number}" for part, number in LAYOUT.items())
        yield from (f"# model = {self.name}_model", "# method = sample", "#   sample")
        # rstan reads no "false", and takes any engine but its static one for NUTS.
        settings = self.sample | {"save_warmup": 0} | _FURTHER.get(self.engine, {})
        yield from (f"#     {name} = {value}" for name, value in settings.items())
        yield from (f"# id = {chain + 1}", "# random", f"#   seed = {self.seed}")
        yield ",".join(name for columns in self.columns for name in columns.names)
        if self.sample["algorithm"] == "hmc":
            yield "# Adaptation terminated"
            yield f"# Step size = {self.columns[2].values[chain].mean():.6g}"
            yield "# No free parameters for unit metric"

    def _foot(self) -> Iterator[str]:
        warmup = sum(_number(self.attrs, f"seconds_{n}", 0) for n in ("calibration", "warmup"))
        sampling = _number(self.attrs, "seconds_sampling", 0)
        yield "# "
        yield f"#  Elapsed Time: {warmup:.3f} seconds (Warm-up)"
        yield f"#                {sampling:.3f} seconds (Sampling)"
        yield f"#                {warmup + sampling:.3f} seconds (Total)"
        yield "# "

    def write(self, chain: int, path: Path, reporter: Reporter) -> None:
        step = max(1, BLOCK_VALUES // sum(len(columns.names) for columns in self.columns))
        with path.open("wb") as file:
            file.writelines(f"{line}\n".encode() for line in self._head(chain))
            for first in range(0, self.draws, step):
                file.write(_as_text(_block(self.columns, chain, slice(first, first + step))))
                reporter.update(chain * self.draws + first + step)
            file.writelines(f"{line}\n".encode() for line in self._foot())


def _block(every: list[Columns], chain: int, draws: slice) -> Floats:
    return np.ascontiguousarray(np.hstack([columns.rows(chain, draws) for columns in every]))


def _as_text(rows: Floats) -> bytes:
    """Write each number in the fewest digits that give it back, and a whole one without a point."""
    text = (
        orjson.dumps(rows, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].replace(b"],[", b"\n") + b"\n"
    )
    # orjson writes null for whatever is not finite.
    first, *rest = text.replace(b".0,", b",").replace(b".0\n", b"\n").split(b"null")
    odd = rows[~np.isfinite(rows)].tolist()
    words = (b"nan" if math.isnan(x) else b"inf" if x > 0 else b"-inf" for x in odd)
    return first + b"".join(word + piece for word, piece in zip(words, rest, strict=True))


def write_csv(groups: Mapping[str, xr.Dataset], folder: Path, reporter: Reporter) -> list[str]:
    """Write a file for each chain. None takes its place before all have been written."""
    run = _Run(groups)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise EhmcError(f"Cannot make the folder {folder}: {reason}.") from None
    paths = [folder / run.file_name(chain) for chain in range(run.chains)]
    reporter.stage("Writing Stan CSV", run.chains * run.draws)
    with ExitStack() as drafts:
        for chain, path in enumerate(paths):
            run.write(chain, drafts.enter_context(atomic_path(path)), reporter)
            config = drafts.enter_context(atomic_path(path.with_name(f"{path.stem}_config.json")))
            config.write_text(run.config(chain), encoding="utf-8")
    if others := sorted(path.name for path in set(folder.glob("*.csv")) - set(paths)):
        warn(
            f"{folder} also holds {name_flagged(others, others)}. A reader that is given the whole "
            "folder may take those for chains of this fit."
        )
    return list(map(str, paths))
