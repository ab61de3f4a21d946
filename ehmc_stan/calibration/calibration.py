"""What calibration learns, as one reusable value."""

from dataclasses import dataclass, field
from os import PathLike
from typing import Any, NamedTuple

from ehmc_stan.particles import Particles, Proposal, Round
from ehmc_stan.values import Kernel, Transport


class Fingerprint(NamedTuple):
    """What a calibration was made for. The first three are hexadecimal digests."""

    program: str
    data: str
    parameters: str
    description: str  # the parameters' names and shapes, for messages


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """A tuned sampler for one posterior. `sample(calibration=...)` starts chains from it.

    `proposal` is the last proposal of Population Monte Carlo. It is not saved.
    """

    transport: Transport = field(repr=False)
    kernel: Kernel = field(repr=False)
    particles: Particles = field(repr=False)
    history: tuple[Round, ...] = field(repr=False)
    preset: str
    choices: dict[str, str | int | float]
    doubts: tuple[str, ...]
    evaluations: int
    seconds: dict[str, float]
    seed: int
    fingerprint: Fingerprint = field(repr=False)
    proposal: Proposal | None = field(default=None, repr=False)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a netCDF file. An older file at `path` stays whole if this fails."""
        from ehmc_stan.results import storage

        storage.save_calibration(self, path)

    @classmethod
    def load(cls, source: Any) -> "Calibration":
        """Read a saved calibration or a saved result, or take it from a result in memory."""
        from ehmc_stan.results import storage

        return storage.load_calibration(source)
