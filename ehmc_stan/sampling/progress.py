"""How far a call has come once it has a calibration, and who is told of that."""

from dataclasses import dataclass, field

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.sampling.kept_run import KeptChains
from ehmc_stan.storage.calibration import Calibration


@dataclass
class Progress:
    """All that the rest of a call depends on, beside its arguments.

    Attributes:
        discarded: The traced draws of each run that failed its audit.
        causes: What the audit of the chains' last stretch warns of, or None until it is made.
        evaluations: The runner's count when this was last offered to a checkpoint.
        divergences: Points from which transitions of the discarded runs diverged.
    """

    calibration: Calibration
    discarded: list[ScoredPoints] = field(default_factory=list)
    chains: KeptChains | None = None
    causes: tuple[str, ...] | None = None
    evaluations: int = 0
    divergences: Floats = field(default_factory=lambda: np.empty((0, 0)))


class Keeper:
    """Is told of progress, and keeps nothing. A checkpoint derives from it."""

    def stretch(self, chains: KeptChains) -> int:
        """Give the draws that each chain is to make before it pauses."""
        return chains.length - chains.done

    def reached(self, progress: Progress, evaluations: int, finished: bool = False) -> None:
        """Note a state from which the call could go on."""
