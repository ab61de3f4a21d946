"""The options of the NUTS run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ehmc_stan.core.request import ITERATIONS, Request
from ehmc_stan.parallel.threads import room_for_chains


@dataclass(frozen=True)
class Options:
    """The options of the NUTS run.

    `run` has the arguments that both samplers take, and `extra` CmdStanPy's arguments for NUTS
    alone.
    """

    run: Request
    extra: dict[str, Any]
    exe_file: Path | None

    @property
    def warmup(self) -> int:
        """Count the warm-up iterations of each chain."""
        return int(self.extra.get("iter_warmup", ITERATIONS))

    @property
    def iterations(self) -> int:
        """Count the iterations of all chains, warm-up included."""
        return self.run.chains * (self.warmup + self.run.iter_sampling)

    @property
    def threads(self) -> int:
        """Count the chains that run at once."""
        run = self.run
        return min(run.chains, run.parallel_chains or room_for_chains(run.threads_per_chain))
