"""One fold's estimates, by the cheapest of three methods that is reliable."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.errors import DensityError, EhmcError
from ehmc_stan.core.particles import Particles
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.request import DEFAULT_DRAWS
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.core.validation import LARGEST_COUNT
from ehmc_stan.core.weights import normalized, tempered, tempering
from ehmc_stan.inference.evidence.bridge import Estimate, bridge_chains
from ehmc_stan.inference.evidence.constants import with_radii
from ehmc_stan.inference.evidence.estimation import LEAST_OVERLAP, estimate_evidence
from ehmc_stan.inference.held_out import scores as scoring
from ehmc_stan.inference.held_out.likelihood import FoldModels, NoFoldModelError, Pointwise
from ehmc_stan.inference.held_out.matching import Draws, Matching
from ehmc_stan.inference.held_out.refits import Refit, refit
from ehmc_stan.inference.held_out.scores import LARGEST_ERROR, Scores, weighted_scores
from ehmc_stan.model.model import Model
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.storage.calibration import Calibration

# Beyond this variance of a fold's log likelihood, which is WAIC's own limit, a low k may be luck.
LARGEST_VARIANCE = 0.4
# Where a Gaussian's weights have the shape k, the third moment of their logarithms is k³. That
# needs no luck in the far tail, so it must show a shape below this too.
MILD_K = 0.6


@dataclass
class Fit:
    """The fit that all folds start from, with what they share.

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

    @cached_property
    def draws(self) -> Draws:
        known = self.calibration
        transport = known.transport if known and len(known.sampler.components) == 1 else None
        return Draws(self.runner, self.flat, transport, self.rng)

    @cached_property
    def evidence(self) -> Estimate:
        sampler = self.calibration.sampler if self.calibration else None
        return _evidence(self.runner, self.positions, None, sampler, self.rng)

    @contextmanager
    def without(self, observations: Integers) -> Iterator[Runner]:
        whole = self.runner
        with self.open_runner(self.models.without(observations)) as runner:
            runner.tally = lambda count: whole.tally(whole.evaluations + count)
            try:
                yield runner
            finally:
                whole.evaluations += runner.evaluations


def _evidence(
    runner: Runner,
    positions: Floats,
    densities: Floats | None,
    sampler: Sampler | None,
    rng: np.random.Generator,
) -> Estimate:
    budget = runner.evaluations + DEFAULT_DRAWS
    return estimate_evidence(runner, positions, densities, sampler, budget, rng, Reporter())


def _particles(positions: Floats, log_weights: Floats) -> Particles:
    """Temper the weights, so that a quarter of the points count."""
    beta = tempering(log_weights, len(log_weights) / 4)
    return Particles(positions, normalized(tempered(log_weights, beta)))


@dataclass(eq=False)
class Fold:
    """Some observations that are left out together. Unless `is_pointwise`, they are scored as one.

    Attributes:
        first_shape: The Pareto k of plain importance sampling.
        doubt: Why its scores cannot be trusted, as the end of a sentence about them.
    """

    fit: Fit
    observations: Integers
    is_pointwise: bool
    doubt: str = ""
    _matching: Matching | None = None
    _moved_terms: list[Floats] = field(default_factory=list)
    _is_final: bool = False

    def __post_init__(self) -> None:
        terms = self.fit.terms[self.observations] if self.is_pointwise else None
        self.scores = weighted_scores(scoring.IMPORTANCE, -self._held_out, terms, self.fit.shape)
        self.first_shape = self.scores.mass_shape

    @property
    def _held_out(self) -> Floats:
        """Its log likelihood at each of the fit's draws."""
        return np.asarray(self.fit.terms[self.observations].sum(axis=0))

    @property
    def can_improve(self) -> bool:
        """Whether `improve` has anything left to try."""
        return not self._is_final and (self._matching is None or self._matching.room > 1)

    def settle(self) -> None:
        """Go on to dearer methods until the fold's mass is reliable, and what scores can be."""
        logs = -self._held_out
        is_mild = logs.var() < LARGEST_VARIANCE and np.mean((logs - logs.mean()) ** 3) < MILD_K**3
        if is_mild and self.scores.has_mass and self.scores.reliable.all():
            return
        try:
            with self.fit.without(self.observations) as runner:
                scores, particles = self._matched(runner)
                while self.can_improve and self._would_gain(scores):
                    scores, particles = self._matched(runner)
                if scores.has_mass:
                    self.scores = scores
                elif not self.scores.has_mass:
                    self._is_final = True
                    self.scores = self._refitted(runner, particles)
        except NoFoldModelError as error:
            self._is_final = True
            if not (self.scores.has_mass and self.scores.reliable.all()):
                self.doubt = f"is unreliable, and cannot be refitted: {error}."
        except DensityError as error:
            self.scores = scoring.failed_scores(len(self.scores.values), self.fit.shape)
            self.doubt = f"is missing, since the posterior is then improper or fails. {error}"

    def improve(self) -> None:
        """Weigh more moved draws, and keep their scores if those are better."""
        try:
            with self.fit.without(self.observations) as runner:
                scores, _ = self._matched(runner)
        except NoFoldModelError:
            self._is_final = True
            return
        if not scores.has_mass:
            self._is_final = True
        elif (
            self.scores.method == scoring.MATCHING or scores.errors.sum() < self.scores.errors.sum()
        ):
            self.scores = scores

    def sample_afresh(self) -> None:
        """Refit a fold whose scores are reliable, but too rough in their sum."""
        earlier, self._is_final = (self.scores, self.doubt), True
        with (
            suppress(NoFoldModelError, DensityError),
            self.fit.without(self.observations) as runner,
        ):
            self.scores = self._refitted(runner, _particles(self.fit.flat, -self._held_out))
        if self.doubt:
            self.scores, self.doubt = earlier

    def _would_gain(self, scores: Scores) -> bool:
        """Tell whether the other draws could make the mass reliable, or else another score."""
        assert self._matching
        if self.is_pointwise and scores.has_mass and self._matching.is_short:
            return True
        errors = scores.errors[~scores.reliable] if scores.has_mass else scores.mass_error
        return bool(np.any(errors < LARGEST_ERROR * 2 * self._matching.room))

    def _matched(self, runner: Runner) -> tuple[Scores, Particles]:
        """Fit the map, the first time, and weigh more draws. Also give those as particles."""
        fit = self.fit
        if (matching := self._matching) is None:
            matching = self._matching = Matching(fit.draws)
            with suppress(np.linalg.LinAlgError):  # the draws then stay where they have got to
                matching.fit(runner, self._held_out)
        positions = matching.weigh_more(runner)
        if self.is_pointwise:
            self._moved_terms.append(fit.pointwise.at(fit.runner, positions, self.observations))
        terms = np.hstack(self._moved_terms) if self.is_pointwise else None
        controls = np.hstack(matching.controls) if matching.controls else None
        scores = weighted_scores(
            scoring.MATCHING, matching.log_weights, terms, fit.shape, matching.rows, controls
        )
        log_weights = matching.log_weights[-len(positions) :]
        # A map that has run off leaves worse starts than the fit's own draws.
        if not np.isfinite(log_weights).all():
            positions, log_weights = fit.flat, -self._held_out
        return scores, _particles(positions, log_weights)

    def _refitted(self, runner: Runner, particles: Particles) -> Scores:
        if not (fit := self.fit).may_refit:
            raise NoFoldModelError("the log likelihood may be no part of the density")
        seed = int(fit.rng.integers(LARGEST_COUNT))
        run = refit(runner, fit.calibration, particles, seed, self.is_pointwise)
        if run.warnings:
            self.doubt = (
                "comes from a refit that has a warning, so its posterior may be improper or hard "
                f"to sample. {run.warnings[0]}"
            )
        shape, flat = run.positions.shape[:2], np.concatenate(run.positions)
        terms = fit.pointwise.at(fit.runner, flat, self.observations)
        if np.isnan(terms).any():
            raise DensityError("The log likelihood cannot be computed at its draws.")
        value, error, _ = self._log_mass(runner, run, terms.sum(axis=0).reshape(shape))
        unshared = np.zeros(fit.shape)
        # The bridge's terms are bounded, so they have no heavy tail.
        if not self.is_pointwise:
            one = np.array([-value]), np.array([error]), np.zeros(1)
            return Scores(scoring.REFIT, value, error, 0.0, *one, unshared, error**2, 0.0)
        scores = weighted_scores(scoring.REFIT, np.zeros(len(flat)), terms, shape)
        variance = float(scoring.variance_of_mean(scores.influence[None])[0])
        return scores._replace(
            log_mass=value, mass_error=error, influence=unshared, variance=variance
        )

    def _log_mass(self, runner: Runner, run: Refit, held_out: Floats) -> Estimate:
        """Bridge the two posteriors' draws, or where they are apart, each with its own map."""
        fit = self.fit
        whole = self._held_out.reshape(fit.shape)
        direct = bridge_chains(-np.nan_to_num(held_out), -whole)
        if direct.overlap >= LEAST_OVERLAP and direct.standard_error <= LARGEST_ERROR:
            return direct
        if self.is_pointwise:  # whose scores seldom need it
            return direct._replace(standard_error=np.inf)
        with suppress(EhmcError):
            own = _evidence(runner, run.positions, run.log_densities, run.sampler, fit.rng)
            error = float(np.hypot(own.standard_error, fit.evidence.standard_error))
            if (overlap := min(own.overlap, fit.evidence.overlap)) >= LEAST_OVERLAP:
                return Estimate(own.value - fit.evidence.value, error, overlap)
        return direct._replace(standard_error=max(direct.standard_error, 1 / direct.overlap**0.5))
