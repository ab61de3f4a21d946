"""The arguments of `sample` and `calibrate`, checked before any work starts."""

import secrets
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any, get_args

from ehmc_stan import rules
from ehmc_stan.errors import warn
from ehmc_stan.sampling import Schedule
from ehmc_stan.settings import Metric, Plan, Preset, Settings, changes_of, make_plan
from ehmc_stan.stan.loading import BACKENDS

# CmdStanPy's defaults.
CHAINS, ITERATIONS = 4, 1000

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
        raise rules.refusal(name, "the name of a metric", value, hint)
    # CmdStanPy takes the short names too.
    full = f"{value}_e" if value in ("unit", "diag", "dense") else value
    return str(rules.one_of(*get_args(Metric))(name, full))


def _seed(name: str, value: Any) -> int:
    seeds = rules.one_or_list(rules.whole(0, rules.LARGEST_SEED))(name, value)
    if not isinstance(seeds, list):
        return int(seeds)
    if not seeds:
        raise rules.refusal(name, "an integer", value)
    if len(set(seeds)) > 1:
        warn(f"Only the first of the seeds, {seeds[0]}, is used. Each chain has its own stream.")
    return int(seeds[0])


def _executor(name: str, value: Any) -> Any:
    if isinstance(value, type) or not callable(getattr(value, "submit", None)):
        raise rules.refusal(name, "a concurrent.futures.Executor or a Dask Client", value)
    return value


# The arguments that both samplers take.
SHARED: dict[str, rules.Rule] = {
    "chains": rules.whole(1),
    "iter_sampling": rules.whole(1),
    "thin": rules.whole(1),
    "seed": _seed,
    "inits": rules.anything,
    "adapt_delta": rules.fraction,
    "parallel_chains": rules.whole(1),
    "show_progress": rules.flag,
    "metric": _metric,
}
_RULES = SHARED | {
    "preset": rules.one_of(*get_args(Preset)),
    "settings": rules.instance(Settings, "an ehmc_stan.Settings"),
    "backend": rules.one_of(*BACKENDS),
    "executor": _executor,
}


@dataclass(frozen=True, kw_only=True)
class Request:
    """What a call asks of the sampler. `seed` is drawn at random if none was given."""

    seed: int
    chains: int = CHAINS
    iter_sampling: int = ITERATIONS
    thin: int = 1
    inits: Any = None
    adapt_delta: float | None = None
    parallel_chains: int | None = None
    show_progress: bool = True
    metric: Metric | None = None
    preset: Preset = "auto"
    settings: Settings | None = None
    backend: str = "auto"
    executor: Any = None

    @property
    def schedule(self) -> Schedule:
        """The size of the run. As in Stan, a last stretch shorter than `thin` gives a draw."""
        return Schedule(self.chains, -(-self.iter_sampling // self.thin), self.thin)

    @property
    def plan(self) -> Plan:
        """The preset with the user's changes made."""
        return make_plan(self.preset, self.settings, self.metric, self.adapt_delta)

    @property
    def changes(self) -> dict[str, Any]:
        """What the user asked of the preset, under the names that they used."""
        given = {"metric": self.metric, "adapt_delta": self.adapt_delta}
        finer = changes_of(self.settings) if self.settings else {}
        return {name: value for name, value in given.items() if value is not None} | finer


def read_request(given: Mapping[str, Any]) -> Request:
    """Check those of a call's arguments that are the sampler's. None stands for the default."""
    checked = rules.apply(_RULES, {name: given.get(name) for name in _RULES})
    if "seed" not in checked:
        checked["seed"] = secrets.randbelow(rules.LARGEST_COUNT)
    return Request(**checked)


def refuse_for_calibrate(given: Collection[str], own: Collection[str], of_sample: set[str]) -> None:
    """Refuse what `calibrate` does not take, and say so if `sample` does."""
    hints = HINTS | dict.fromkeys(of_sample, " It makes no draws. Pass it to `sample`.")
    rules.refuse_unknown(given, own, "`calibrate`", hints)
