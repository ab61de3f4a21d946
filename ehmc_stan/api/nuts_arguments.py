"""The arguments of the NUTS run: those shared with eHMC, and CmdStanPy's others."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ehmc_stan.api import limits
from ehmc_stan.api.arguments import HINTS, SHARED
from ehmc_stan.core import validation
from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError, warn
from ehmc_stan.core.messages import listed
from ehmc_stan.core.request import Request
from ehmc_stan.inputs.values import read_values
from ehmc_stan.language.tree import TRANSFORMED_DATA
from ehmc_stan.model.inits import initial_points
from ehmc_stan.model.model import Model
from ehmc_stan.nuts.options import Options

# The arguments of `CmdStanModel.sample`, on 1.3 or 2.x, that only NUTS has a use for.
NUTS_ONLY: dict[str, validation.Rule] = {
    "iter_warmup": validation.whole(0),
    "max_treedepth": validation.whole(1),
    "step_size": validation.one_or_list(validation.positive),
    "inv_metric": validation.anything,
    "adapt_engaged": validation.flag,
    "adapt_init_phase": validation.whole(0),
    "adapt_metric_window": validation.whole(0),
    "adapt_step_size": validation.whole(0),
    "chain_ids": validation.one_or_list(validation.whole(1)),
    "timeout": validation.positive,
    "fixed_param": validation.flag,
    "save_warmup": validation.flag,
    "output_dir": validation.path,
    "sig_figs": validation.whole(1, 18),
    "save_diagnostics": validation.flag,
    "save_latent_dynamics": validation.flag,
    "save_profile": validation.flag,
    "refresh": validation.whole(1),
    "time_fmt": validation.instance(str, "a format for strftime"),
    "force_one_process_per_chain": validation.flag,
}
_IN_THE_MAPPING = (
    SHARED | NUTS_ONLY | {"exe_file": validation.path, "show_console": validation.flag}
)
_HINTS = HINTS | {"data": " NUTS always runs on the data of the call."}
# CmdStanPy's defaults. Passing one of them is the same as leaving the argument out.
_DEFAULTS = {"adapt_engaged": True, "time_fmt": "%Y%m%d%H%M%S"} | dict.fromkeys(
    ("save_warmup", "save_diagnostics", "save_latent_dynamics", "save_profile", "show_console"),
    False,
)


def _without_defaults(checked: dict[str, Any]) -> dict[str, Any]:
    checked.pop("fixed_param", None)
    return {n: v for n, v in checked.items() if n not in _DEFAULTS or v != _DEFAULTS[n]}


def read_options(request: Request, compare_nuts: Any, given: Mapping[str, Any]) -> Options | None:
    """Check the arguments for NUTS. Those in `compare_nuts` override those of the call."""
    extra = validation.apply(NUTS_ONLY, given)
    if isinstance(compare_nuts, Mapping):
        validation.refuse_unknown(compare_nuts, _IN_THE_MAPPING, "`compare_nuts`", _HINTS)
        extra |= validation.apply(_IN_THE_MAPPING, compare_nuts)
    elif compare_nuts is not None and not isinstance(compare_nuts, int | np.bool_):
        raise validation.refusal(
            "compare_nuts", "True, False or a mapping of arguments", compare_nuts
        )
    elif not compare_nuts:
        if idle := _without_defaults(extra):
            warn(
                f"These arguments are for NUTS, and have no effect without compare_nuts: "
                f"{listed(idle)}. eHMC has no warm-up and no tree."
            )
        return None
    extra = _without_defaults({"show_console": request.show_console} | extra)
    if extra.get("metric") == "low_rank":
        raise EhmcError('Stan\'s NUTS has no metric "low_rank". Leave it out of `compare_nuts`.')
    own = replace(request, metric=None) if request.metric == "low_rank" else request
    run = replace(own, **{name: extra.pop(name) for name in SHARED if name in extra})
    exe_file = extra.pop("exe_file", None)
    if exe_file is not None and not exe_file.is_file():
        raise EhmcError(f"The executable '{compare_nuts['exe_file']}' does not exist.")
    options = Options(run, extra, exe_file)
    _check_together(options)
    return options


def _check_together(options: Options) -> None:
    extra, chains = options.extra, options.run.chains
    for name in ("step_size", "chain_ids"):
        if isinstance(extra.get(name), list) and len(extra[name]) != chains:
            raise EhmcError(
                f"`{name}` has {len(extra[name])} entries, but there are {chains} chains."
            )
    if isinstance(ids := extra.get("chain_ids"), list) and len(set(ids)) < chains:
        raise validation.refusal("chain_ids", "all different", ids)
    if not options.warmup and extra.get("adapt_engaged", True):
        raise EhmcError("NUTS cannot adapt with iter_warmup=0. Pass adapt_engaged=False as well.")
    if options.warmup + options.run.iter_sampling > validation.LARGEST_COUNT:
        raise EhmcError(
            f"NUTS cannot run more than {validation.LARGEST_COUNT:,} iterations a chain."
        )
    if "output_dir" in extra:
        folder = extra["output_dir"].absolute()
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise EhmcError(f"`output_dir` cannot be written: '{nearest}' is no writable folder.")
    if extra.pop("save_warmup", False):
        warn("`save_warmup` has no effect: the result holds the cost of warm-up, not its draws.")


def check_fixed_param(model: Model, *arguments: Any) -> None:
    """Refuse to hold parameters fixed, which would give draws of no posterior."""
    if model.dimension and any(isinstance(a, Mapping) and a.get("fixed_param") for a in arguments):
        raise EhmcError(
            "`fixed_param` is for programs without parameters, which run without it. "
            "To hold parameters fixed, move them to the data block."
        )


def bind(options: Options, model: Model) -> Options:
    """Make the checks that need the model, and give the options as they apply to it."""
    run, extra, recipe = options.run, dict(options.extra), model.recipe
    if run.inits is not None:
        initial_points(model, run.inits, 1, np.random.default_rng(run.seed))
    if "inv_metric" in extra:
        extra["inv_metric"] = _inverse_metrics(extra["inv_metric"], run.chains, model.dimension)
        implied: Any = "diag_e" if extra["inv_metric"].ndim == 2 else "dense_e"
        if run.metric not in (None, implied):
            raise EhmcError(f'`inv_metric` has the shape of "{implied}", not of "{run.metric}".')
        run = replace(run, metric=implied)
    limits.check_metric(run.metric, model)
    if not model.dimension:
        extra["iter_warmup"] = 0
    # One seed makes both CmdStan's transformed data and its draws.
    if recipe.source is None:
        run = replace(run, seed=recipe.seed)
    elif run.seed != recipe.seed and model.program and model.program.is_random(TRANSFORMED_DATA):
        raise EhmcError(
            "The program's transformed data are random, so NUTS needs the seed of the call to see "
            "the same posterior. Leave `seed` out of `compare_nuts`."
        )
    return Options(run, extra, options.exe_file)


def _inverse_metrics(given: Any, chains: int, dimension: int) -> Floats:
    """Give a vector or a matrix for each chain, from any form that CmdStanPy takes."""
    several = isinstance(given, list | tuple) and any(
        isinstance(entry, str | Path | Mapping | np.ndarray) for entry in given
    )
    entries = [
        read_values(entry, "inv_metric").values.get("inv_metric")
        if isinstance(entry, str | Path | Mapping)
        else entry
        for entry in (given if several else [given] * chains)
    ]
    try:
        metrics = np.array(entries, dtype=float)
    except (TypeError, ValueError):
        metrics = np.empty(0)
    shapes = (chains, dimension), (chains, dimension, dimension)
    if metrics.shape not in shapes or not all(map(_is_covariance, metrics)):
        raise EhmcError(
            f"`inv_metric` must be a positive vector or a covariance matrix of size {dimension}, "
            "a mapping "
            f'or JSON file that has one as "inv_metric", or a list of {chains} of these.'
        )
    return metrics


def _is_covariance(metric: Floats) -> bool:
    if not np.isfinite(metric).all() or not np.allclose(metric, metric.T):
        return False
    return bool(((np.linalg.eigvalsh(metric) if metric.ndim == 2 else metric) > 0).all())
