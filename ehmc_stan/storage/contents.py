"""The fields of a calibration, apart from the class that saves and loads them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ehmc_stan.core.conditional import Conditional, Interpolant
from ehmc_stan.core.fingerprint import Fingerprint
from ehmc_stan.core.kernel import Kernel
from ehmc_stan.core.particles import Particles, Proposal, Round
from ehmc_stan.core.sampler import NO_FORCE, Component, Exchanges, Sampler
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps.linear import forward
from ehmc_stan.storage.findings import Choices, Findings, read_findings

_AS_RECORDED, _NO_EXCHANGES = Findings(), Exchanges()


@dataclass(frozen=True, kw_only=True, eq=False)
class Contents:
    """See `Calibration`, which describes each field."""

    transport: Transport = field(repr=False)
    kernel: Kernel = field(repr=False)
    particles: Particles = field(repr=False)
    history: tuple[Round, ...] = field(repr=False)
    preset: str
    choices: Choices
    doubts: tuple[str, ...]
    evaluations: int
    seconds: dict[str, float]
    seed: int
    fingerprint: Fingerprint = field(repr=False)
    proposal: Proposal | None = field(default=None, repr=False)
    others: tuple[Component, ...] = field(default=(), repr=False)
    radial_moves: float = field(default=0.0, repr=False)
    walls: bool = field(default=False, repr=False)
    conditional: Conditional | None = field(default=None, repr=False)
    exchanges: Exchanges = field(default=_NO_EXCHANGES, repr=False)
    force: Interpolant = field(default=NO_FORCE, repr=False)
    findings: Findings = field(default=_AS_RECORDED, repr=False)

    def __post_init__(self) -> None:
        if self.findings is _AS_RECORDED:
            object.__setattr__(self, "findings", read_findings(self.choices))

    @property
    def sampler(self) -> Sampler:
        """The fields that make the Markov kernel, as the chains take them."""
        components = (Component(self.transport, self.kernel), *self.others)
        if len(self.kernel.mode_centers):
            # Format version 1 described each mode by a centre and scales under one linear map.
            shifts, scales = (
                forward(self.transport, self.kernel.mode_centers),
                self.kernel.mode_scales,
            )
            components = tuple(
                Component(
                    self.transport._replace(shift=shift, scale=self.transport.scale * size),
                    self.kernel,
                )
                for shift, size in zip(shifts, np.exp(np.log(scales).mean(axis=1)), strict=True)
            )
        return Sampler(
            components, self.radial_moves, self.walls, self.conditional, self.exchanges, self.force
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle, also from a release whose calibrations had no `findings`."""
        vars(self).update(state)
        self.__post_init__()
