"""The fit that all folds start from."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.request import DEFAULT_DRAWS
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.core.transport import Transport
from ehmc_stan.inference.evidence.bridge import Estimate
from ehmc_stan.inference.evidence.constants import with_radii
from ehmc_stan.inference.evidence.estimation import estimate_evidence
from ehmc_stan.inference.held_out.draws import Draws
from ehmc_stan.inference.held_out.likelihood import FoldModels, Pointwise
from ehmc_stan.maps.selection import is_nonlinear
from ehmc_stan.model.model import Model
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.storage.calibration import Calibration


@dataclass
class Fit:
    """Its draws, and what else the folds share.

    Attributes:
        runner: That of the whole model. It also counts the evaluations of the folds' models.
        positions: The unconstrained draws, shaped (chain, draw, coordinate).
        terms: The log likelihood, shaped (observation, draw of any chain).
        may_refit: False if that may be no part of the density, which is then often improper.
    """

    runner: Runner
    open_runner: Callable[[Model], AbstractContextManager[Runner]]
    models: FoldModels
    pointwise: Pointwise
    positions: Floats
    terms: Floats
    calibration: Calibration | None
    rng: np.random.Generator
    may_refit: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.positions.shape[:2]

    @cached_property
    def flat(self) -> Floats:
        positions = with_radii(self.runner.model, self.positions, self.rng)[0]
        return positions.reshape(self.terms.shape[1], -1)

    def spaces(self) -> Iterator[Draws]:
        """Give the draws in the standard space of the fit's map, and then in a linear one.

        A nonlinear map can go astray far from the draws that it was fitted to.
        """
        if self._transport is not None:
            yield self._under_own_map
        if self._transport is None or is_nonlinear(self._transport):
            yield self._under_linear_map

    @property
    def _transport(self) -> Transport | None:
        known = self.calibration
        return known.transport if known and len(known.sampler.components) == 1 else None

    @cached_property
    def _under_own_map(self) -> Draws:
        return Draws(self.runner, self.flat, self._transport, self.rng)

    @cached_property
    def _under_linear_map(self) -> Draws:
        return Draws(self.runner, self.flat, None, self.rng)

    @cached_property
    def evidence(self) -> Estimate:
        sampler = self.calibration.sampler if self.calibration else None
        return evidence_of(self.runner, self.positions, None, sampler, self.rng)

    @contextmanager
    def without(self, observations: Integers) -> Iterator[Runner]:
        whole = self.runner
        with self.open_runner(self.models.without(observations)) as runner:
            runner.tally = lambda count: whole.tally(whole.evaluations + count)
            try:
                yield runner
            finally:
                whole.evaluations += runner.evaluations


def evidence_of(
    runner: Runner,
    positions: Floats,
    densities: Floats | None,
    sampler: Sampler | None,
    rng: np.random.Generator,
) -> Estimate:
    budget = runner.evaluations + DEFAULT_DRAWS
    return estimate_evidence(runner, positions, densities, sampler, budget, rng, Reporter())
