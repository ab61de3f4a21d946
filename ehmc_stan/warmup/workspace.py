"""One calibration under way: what its stages work with, and the log that they keep."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from ehmc_stan.core.particles import Round
from ehmc_stan.core.plan import Plan
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.storage.findings import Choices

# The branches of a seed's tree of random streams.
CALIBRATING, SAMPLING, RECALIBRATING, AUDITING = range(4)


@dataclass
class Workspace:
    """`branch` sets this calibration's random streams apart from all others of the same seed.

    The stages only add to the last four fields, and never act on them.
    """

    runner: Runner
    plan: Plan
    reporter: Reporter
    seed: int
    branch: tuple[int, ...] = (CALIBRATING,)
    history: list[Round] = field(default_factory=list)
    choices: Choices = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._streams = np.random.SeedSequence(self.seed, spawn_key=self.branch)
        self.rng = np.random.default_rng(self.stream())

    def stream(self) -> np.random.SeedSequence:
        """Give a random stream that nothing else uses."""
        return self._streams.spawn(1)[0]

    @contextmanager
    def timed(self, name: str, label: str | None = None) -> Iterator[None]:
        """Charge the block's seconds to the stage `name`, and show `label` while it runs."""
        if label:
            self.reporter.stage(label)
        start, before = time.perf_counter(), sum(self.seconds.values())
        yield
        inner = sum(self.seconds.values()) - before
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start - inner
