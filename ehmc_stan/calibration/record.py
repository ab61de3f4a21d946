"""One calibration under way: what it works with, and the record that it keeps."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from ehmc_stan.calibration.calibration import Calibration, Fingerprint
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.particles import Particles, Proposal, Round
from ehmc_stan.pmc.modes import Mode
from ehmc_stan.reporting import Reporter
from ehmc_stan.settings import Plan
from ehmc_stan.values import Kernel, Transport


@dataclass
class Record:
    """`branch` tells this calibration's random streams from the others of the same seed."""

    runner: Runner
    plan: Plan
    reporter: Reporter
    seed: int
    branch: tuple[int, ...]
    history: list[Round] = field(default_factory=list)
    choices: dict[str, str | int | float] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    modes: list[Mode] = field(default_factory=list)
    proposal: Proposal | None = None

    def __post_init__(self) -> None:
        self._streams = np.random.SeedSequence(self.seed, spawn_key=self.branch)
        self.rng = np.random.default_rng(self.stream())

    def stream(self) -> np.random.SeedSequence:
        """Give a stream that nothing else uses."""
        return self._streams.spawn(1)[0]

    @contextmanager
    def timed(self, name: str, label: str | None = None) -> Iterator[None]:
        """Charge the block's seconds to `name`, and show `label` while it runs."""
        if label:
            self.reporter.stage(label)
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start

    def follow(self, old: Calibration, faults: str, seconds: float) -> None:
        """Take over the record of a calibration whose run, of these seconds, is thrown away."""
        number = int(old.choices.get("recalibrations", 0)) + 1
        self.choices = old.choices | {"recalibrations": number, f"discarded_run_{number}": faults}
        self.seconds = old.seconds | {"discarded": old.seconds.get("discarded", 0.0) + seconds}
        self.history = list(old.history)

    def close(self, transport: Transport, kernel: Kernel, particles: Particles) -> Calibration:
        """Give the finished calibration."""
        choices = self.choices | {
            "family": self.plan.family,
            "metric": self.plan.metric,
            "rank": len(transport.stretch),
            "nodes": len(transport.nodes),
            "shapes": len(transport.shapes),
            "modes": max(1, len(self.modes)),
        }
        return Calibration(
            transport=transport,
            kernel=kernel,
            particles=particles,
            history=tuple(self.history),
            preset=self.plan.preset,
            choices=choices,
            doubts=tuple(self.doubts),
            evaluations=self.runner.evaluations,
            seconds=self.seconds,
            seed=self.seed,
            fingerprint=Fingerprint(*self.runner.model.fingerprint),
            proposal=self.proposal,
        )
