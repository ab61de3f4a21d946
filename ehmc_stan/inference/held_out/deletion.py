"""A case-deletion posterior, weighed by the cheapest of three methods that is reliable."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.errors import DensityError, EhmcError
from ehmc_stan.core.particles import Particles
from ehmc_stan.core.validation import LARGEST_COUNT
from ehmc_stan.core.weights import normalized, tempered, tempering
from ehmc_stan.inference.evidence.bridge import Estimate, bridge_chains
from ehmc_stan.inference.evidence.estimation import LEAST_OVERLAP
from ehmc_stan.inference.held_out.draws import FIRST_DRAWS
from ehmc_stan.inference.held_out.fit import Fit, evidence_of
from ehmc_stan.inference.held_out.likelihood import NoFoldModelError
from ehmc_stan.inference.held_out.matching import Matching, best_matching
from ehmc_stan.inference.held_out.means import (
    IMPORTANCE,
    LARGEST_ERROR,
    MATCHING,
    REFIT,
    Means,
    failed_means,
    weighted_means,
)
from ehmc_stan.inference.held_out.refits import Refit, refit
from ehmc_stan.language.rewrites.held_out import LEFT_OVER
from ehmc_stan.parallel.tasks import Runner

# Beyond this variance of a fold's log likelihood, which is WAIC's own limit, a low k may be luck.
LARGEST_VARIANCE = 0.4
# Where a Gaussian's weights have the shape k, the third moment of their logarithms is k³. That
# needs no luck in the far tail, so it must show a shape below this too.
MILD_K = 0.6
# Below this log likelihood, what is left of the deleted terms changes the density by over 1%.
LOWEST_TERMS = -0.01 / LEFT_OVER

_CUT_OFF = (
    "may be too high, since its posterior reaches values at which the left-out terms are too large "
    "to subtract. A prior may be very vague."
)


def _doubt_of_subtraction(deleted: Floats, log_weights: Floats) -> str:
    """`deleted` is the deleted log likelihood at weighted draws of the posterior without it."""
    if np.median(deleted) < LOWEST_TERMS:
        raise DensityError("It spreads so far that the left-out terms are too large to subtract.")
    beyond = np.count_nonzero(deleted < LOWEST_TERMS)
    # Heavy tails may take some draws there, where the posterior has long faded.
    weight = normalized(log_weights)[deleted.argsort()[: beyond + 1]].max() * len(deleted)
    return _CUT_OFF if beyond and weight > 0.1 else ""


@dataclass(eq=False)
class Deletion:
    """The posterior without some observations: its mass, and the mean likelihood of `scored`.

    Attributes:
        anchor: An observation by whose likelihood the others are divided, if any.
        doubt: Why its means cannot be trusted, as the end of a sentence about them.
        first_shape: The Pareto k of plain importance sampling.
    """

    fit: Fit
    deleted: Integers
    scored: Integers
    anchor: int | None = None
    doubt: str = ""
    _matching: Matching | None = None
    _moved_terms: list[Floats] = field(default_factory=list)
    _is_final: bool = False

    def __post_init__(self) -> None:
        terms = self._ratios(self.fit.terms[self.scored])
        self.means = weighted_means(IMPORTANCE, -self._held_out, terms, self.fit.shape)
        self.first_shape = self.means.raw_shape

    @property
    def _held_out(self) -> Floats:
        """The deleted log likelihood at each of the fit's draws."""
        return np.asarray(self.fit.terms[self.deleted].sum(axis=0))

    def _ratios(self, terms: Floats) -> Floats:
        return terms if self.anchor is None else terms - terms[self.scored == self.anchor]

    @property
    def is_usable(self) -> bool:
        """Whether further work on its fold can pay."""
        return self.doubt in ("", _CUT_OFF)

    @property
    def can_improve(self) -> bool:
        """Whether `improve` has anything left to try."""
        return not self._is_final and (self._matching is None or self._matching.room > 1)

    @property
    def cost(self) -> int:
        """About the evaluations that `improve` would take."""
        return len(self._matching.rows) if self._matching else 2 * FIRST_DRAWS

    def settle(self) -> None:
        """Go on to dearer methods until the mass is reliable."""
        logs = -self._held_out
        is_mild = logs.var() < LARGEST_VARIANCE and np.mean((logs - logs.mean()) ** 3) < MILD_K**3
        if is_mild and self.means.reliable.all():
            return
        try:
            with self.fit.without(self.deleted) as runner:
                means = self._matched(runner)
                while self.can_improve and self._would_gain(means):
                    means = self._matched(runner)
                if means.has_mass:
                    self.means = means
                elif not self.means.has_mass:
                    self._is_final = True
                    self.means = self._refitted(runner)
        except NoFoldModelError as error:
            self._is_final = True
            if not self.means.reliable.all():
                self.doubt = f"is unreliable, and cannot be refitted: {error}."
        except DensityError as error:
            self._is_final, self.means = True, failed_means(len(self.scored))
            self.doubt = f"is missing, since the posterior is then improper or fails. {error}"

    def improve(self) -> None:
        """Weigh more moved draws, and keep their means if those are better."""
        try:
            with self.fit.without(self.deleted) as runner:
                means = self._matched(runner)
        except (NoFoldModelError, DensityError):
            self._is_final = True
            return
        if not means.has_mass:
            self._is_final = True
        elif self.means.method == MATCHING or means.errors.sum() < self.means.errors.sum():
            self.means = means

    def _would_gain(self, means: Means) -> bool:
        """Tell whether more draws could make the mass reliable, or the means' errors."""
        assert self._matching
        if means.has_mass:
            return len(self.scored) > 1 and self._matching.is_short
        return bool(means.errors[0] < LARGEST_ERROR * 2 * self._matching.room)

    def _matched(self, runner: Runner) -> Means:
        """Fit the map, the first time, and weigh more draws."""
        fit = self.fit
        matching = self._matching or best_matching(fit.spaces(), runner, self._held_out)
        self._matching = matching
        positions = matching.weigh_more(runner, FIRST_DRAWS // (1 if len(self.scored) > 1 else 2))
        self._moved_terms.append(self._terms_at(positions, matching))
        terms, controls = np.hstack(self._moved_terms), matching.controls
        return weighted_means(
            MATCHING, matching.log_weights, terms, fit.shape, matching.rows, controls
        )

    def _terms_at(self, positions: Floats, matching: Matching) -> Floats:
        """Give those of `scored`. If the map widens, check the deleted ones at its first draws."""
        is_checked = matching.widens and not self._moved_terms
        if not is_checked and len(self.scored) == (self.anchor is not None):
            return np.zeros((len(self.scored), len(positions)))
        deleted, ratios = self._evaluated(positions)
        if is_checked:
            self.doubt = _doubt_of_subtraction(deleted, matching.log_weights)
        return ratios

    def _evaluated(self, positions: Floats) -> tuple[Floats, Floats]:
        """Give the deleted log likelihood, and the terms of `scored`."""
        fit = self.fit
        terms = fit.pointwise.at(fit.runner, positions, np.append(self.deleted, self.scored))
        deleted, scored = np.split(terms, [len(self.deleted)])
        return deleted.sum(axis=0), self._ratios(scored)

    def _starts(self, runner: Runner) -> Particles:
        """Give some moved draws, with weights so tempered that a quarter of them count."""
        matching = self._matching
        assert matching
        positions, log_weights = self.fit.flat, -self._held_out
        # A map that has run off leaves worse starts than the fit's own draws.
        if np.isfinite(moved := matching.log_weights[:FIRST_DRAWS]).all():
            positions = matching.draws.moved(runner, matching.steps, slice(len(moved))).positions
            log_weights = moved
        beta = tempering(log_weights, len(log_weights) / 4)
        return Particles(positions, normalized(tempered(log_weights, beta)))

    def _refitted(self, runner: Runner) -> Means:
        if not (fit := self.fit).may_refit:
            raise NoFoldModelError("the log likelihood may be no part of the density")
        seed = int(fit.rng.integers(LARGEST_COUNT))
        run = refit(runner, fit.calibration, self._starts(runner), seed, len(self.scored) > 1)
        shape, flat = run.positions.shape[:2], np.concatenate(run.positions)
        (held_out, ratios), even = self._evaluated(flat), np.zeros(len(flat))
        if np.isnan(held_out).any() or np.isnan(ratios).any():
            raise DensityError("The log likelihood cannot be computed at its draws.")
        self.doubt = _doubt_of_subtraction(held_out, even)
        if run.warnings and not self.doubt:
            self.doubt = (
                "comes from a refit that has a warning, so its posterior may be improper or hard "
                f"to sample. {run.warnings[0]}"
            )
        means = weighted_means(REFIT, even, ratios, shape)
        # A fold's own means need no mass, as long as they are reliable.
        is_needed = self.anchor is not None or not len(self.scored) or not means.reliable.all()
        mass = self._log_mass(runner, run, held_out.reshape(shape), is_needed)
        means.logs[0], means.errors[0] = mass.value, mass.standard_error
        return means

    def _log_mass(self, runner: Runner, run: Refit, held_out: Floats, is_needed: bool) -> Estimate:
        """Bridge the two posteriors' draws, or where they are apart, each with its own map."""
        fit = self.fit
        whole = self._held_out.reshape(fit.shape)
        direct = bridge_chains(-np.nan_to_num(held_out), -whole)
        if direct.overlap >= LEAST_OVERLAP and direct.standard_error <= LARGEST_ERROR:
            return direct
        if is_needed:
            with suppress(EhmcError):
                own = evidence_of(runner, run.positions, run.log_densities, run.sampler, fit.rng)
                error = float(np.hypot(own.standard_error, fit.evidence.standard_error))
                if (overlap := min(own.overlap, fit.evidence.overlap)) >= LEAST_OVERLAP:
                    return Estimate(own.value - fit.evidence.value, error, overlap)
        return direct._replace(standard_error=max(direct.standard_error, 1 / direct.overlap**0.5))
