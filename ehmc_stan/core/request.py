"""What one call asks of the sampler, once its arguments have been checked."""

from dataclasses import dataclass
from typing import Any

from ehmc_stan.core.draws import Schedule
from ehmc_stan.core.plan import Plan, make_plan
from ehmc_stan.core.settings import Metric, Preset, Settings, changes_of

# CmdStanPy's defaults.
CHAINS, ITERATIONS = 4, 1000
DEFAULT_DRAWS = CHAINS * ITERATIONS

EMBEDDED, BRIDGESTAN = "embedded", "bridgestan"
BACKENDS = ("auto", BRIDGESTAN, EMBEDDED)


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
    threads_per_chain: int = 1
    show_progress: bool = True
    metric: Metric | None = None
    preset: Preset = "auto"
    settings: Settings | None = None
    backend: str = "auto"
    executor: Any = None
    show_console: bool = False
    min_ess: float | None = None

    @property
    def schedule(self) -> Schedule:
        """The size of the run. As in Stan, the draws are the iterations over `thin`, rounded up."""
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
