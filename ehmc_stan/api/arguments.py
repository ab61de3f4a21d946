"""The arguments of `sample` and `calibrate`, checked before any work starts."""

import inspect
import secrets
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields
from typing import Any, get_args

from ehmc_stan.api.earlier_inits import with_fits_as_draws
from ehmc_stan.core import validation
from ehmc_stan.core.errors import warn
from ehmc_stan.core.request import BACKENDS, Request
from ehmc_stan.core.settings import Metric, Preset, Settings

# What other samplers, and the paper, call our arguments.
_SYNONYMS = {
    "iter_sampling": ("draws", "samples", "num_samples", "iter", "iterations", "n_samples"),
    "iter_warmup": ("warmup", "tune", "num_warmup"),
    "adapt_delta": ("target_accept", "target_accept_prob", "delta", "p0"),
    "parallel_chains": ("cores", "threads", "n_jobs", "num_threads"),
    "chains": ("num_chains", "n_chains"),
    "seed": ("random_seed", "random_state"),
    "inits": ("init", "initvals"),
    "show_progress": ("progressbar", "progress_bar", "progress"),
    "max_treedepth": ("max_depth", "max_tree_depth"),
}
HINTS = {
    **{old: f" Did you mean `{name}`?" for name, olds in _SYNONYMS.items() for old in olds},
    **{f.name: f" Pass settings=ehmc_stan.Settings({f.name}=...)." for f in fields(Settings)},
    "exe_file": ' Pass compare_nuts={"exe_file": ...}.',
    "stan_file": " The program is the first argument, `model`.",
}


def _metric(name: str, value: Any) -> str:
    if not isinstance(value, str) or value.endswith(".json"):
        hint = " A starting metric for NUTS goes in `inv_metric`."
        raise validation.refusal(name, "the name of a metric", value, hint)
    # CmdStanPy takes the short names too.
    full = f"{value}_e" if value in ("unit", "diag", "dense") else value
    return str(validation.one_of(*get_args(Metric))(name, full))


def _seed(name: str, value: Any) -> int:
    seeds = validation.one_or_list(validation.whole(0, validation.LARGEST_SEED))(name, value)
    if not isinstance(seeds, list):
        return int(seeds)
    if not seeds:
        raise validation.refusal(name, "an integer", value)
    if len(set(seeds)) > 1:
        warn(f"Only the first of the seeds, {seeds[0]}, is used. Each chain has its own stream.")
    return int(seeds[0])


def _executor(name: str, value: Any) -> Any:
    if isinstance(value, type) or not callable(getattr(value, "submit", None)):
        raise validation.refusal(name, "a concurrent.futures.Executor or a Dask Client", value)
    return value


# The arguments that both samplers take.
SHARED: dict[str, validation.Rule] = {
    "chains": validation.whole(1),
    "iter_sampling": validation.whole(1),
    "thin": validation.whole(1),
    "seed": _seed,
    "inits": lambda _name, value: with_fits_as_draws(value),
    "adapt_delta": validation.fraction,
    "parallel_chains": validation.whole(1),
    "threads_per_chain": validation.whole(1),
    "show_progress": validation.flag,
    "metric": _metric,
}
_RULES = SHARED | {
    "preset": validation.one_of(*get_args(Preset)),
    "settings": validation.instance(Settings, "an ehmc_stan.Settings"),
    "backend": validation.one_of(*BACKENDS),
    "executor": _executor,
    "show_console": validation.flag,
    "min_ess": validation.positive,
}


def read_request(given: Mapping[str, Any]) -> Request:
    """Check those of a call's arguments that are the sampler's. None stands for the default."""
    checked = validation.apply(_RULES, {name: given.get(name) for name in _RULES})
    if "seed" not in checked:
        checked["seed"] = secrets.randbelow(validation.LARGEST_COUNT)
    return Request(**checked)


def parameters_of(function: Callable[..., Any]) -> list[str]:
    listed = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in listed if parameter.kind != parameter.VAR_KEYWORD]


def refuse_unknown_for(function: Callable[..., Any], given: Collection[str]) -> None:
    """Refuse the arguments that a call on an earlier fit does not take."""
    own = parameters_of(function)
    hints = {old: f" Did you mean `{n}`?" for n in own for old in _SYNONYMS.get(n, ())}
    validation.refuse_unknown(given, own, f"`{function.__name__}`", hints)


def refuse_for_calibrate(given: Collection[str], own: Collection[str], of_sample: set[str]) -> None:
    """Refuse what `calibrate` does not take, and say so if `sample` does."""
    hints = HINTS | dict.fromkeys(of_sample, " It makes no draws. Pass it to `sample`.")
    validation.refuse_unknown(given, own, "`calibrate`", hints)
