"""What a sampler hands to the result."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ehmc_stan.core.arrays import Floats

# Stan's sampler columns, in its order, with ArviZ's names.
SAMPLER_COLUMNS = {
    "lp__": "lp",
    "accept_stat__": "acceptance_rate",
    "stepsize__": "step_size",
    "treedepth__": "tree_depth",
    "n_leapfrog__": "n_steps",
    "divergent__": "diverging",
    "energy__": "energy",
}


@dataclass(frozen=True)
class Draws:
    """Constrained output in Stan's column order, shaped (chain, draw, column).

    `stats` has the arrays of the `sample_stats` group by name, each shaped (chain, draw).
    """

    values: Floats
    stats: dict[str, NDArray[Any]]


class Schedule(NamedTuple):
    """The size of a run. `draws` are those kept of each chain, `thin` iterations apart."""

    chains: int
    draws: int
    thin: int

    @property
    def size(self) -> int:
        return self.chains * self.draws
