"""From a model and its posterior's draws to the log marginal likelihood."""

import math

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError, warn
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.diagnostics.ess import effective_size
from ehmc_stan.inference.evidence import stein
from ehmc_stan.inference.evidence.bridge import Estimate, bridge
from ehmc_stan.inference.evidence.constants import (
    TOLERANCE,
    dropped_constant,
    is_constant,
    with_radii,
)
from ehmc_stan.inference.evidence.proposal import BLOCK_NUMBERS, WIDE_SHARE, choose_proposal
from ehmc_stan.model.library import StanError
from ehmc_stan.model.model import Model
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.tasks import Runner

# The dropped constants, and the densities that a fit has stored, are checked at this many draws.
PROBES = 48
# The proposal's points come in at least this many sets, and fewer than twice as many.
FEWEST_SETS = 16
# The fewest evaluations that leave room for those checks and for sets of 16 points.
FEWEST_EVALUATIONS = 400
# With a sum that rests on fewer draws, the estimate of its error is too rough to rely on.
LEAST_OVERLAP = 50


def _scored(runner: Runner, positions: Floats) -> ScoredPoints:
    """Evaluate points that have any axes before their coordinates."""
    flat = positions.reshape(math.prod(positions.shape[:-1]), positions.shape[-1])
    blocks = np.array_split(flat, 1 + flat.size // BLOCK_NUMBERS)
    _, scores, densities = zip(*(evaluate(runner, b) for b in blocks if len(b)), strict=True)
    return ScoredPoints(
        positions,
        np.concatenate(scores).reshape(positions.shape),
        np.concatenate(densities).reshape(positions.shape[:-1]),
    )


def is_same_density(model: Model, positions: Floats, stored: Floats | None) -> bool:
    """Tell whether the log densities that a fit has stored are this model's, up to a constant."""
    if stored is None:
        return False
    places = np.unravel_index(np.linspace(0, stored.size - 1, PROBES).astype(int), stored.shape)
    try:
        found = np.array([model.gradient(position)[0] for position in positions[places]])
    except StanError:
        return False
    return is_constant(found - stored[places], found)


def _typical_ess(positions: Floats) -> float:
    """Give the median ESS of a few coordinates, or the number of chains if it cannot be had."""
    sizes = effective_size(np.moveaxis(positions[:, :, :: 1 + positions.shape[2] // 32], 2, 0))
    sizes = sizes[np.isfinite(sizes)]
    return min(float(np.median(sizes)), positions[:, :, 0].size) if len(sizes) else len(positions)


def estimate_evidence(
    runner: Runner,
    positions: Floats,
    stored: Floats | None,
    sampler: Sampler | None,
    evaluations: int,
    rng: np.random.Generator,
    reporter: Reporter,
) -> Estimate:
    """Spend about so many evaluations in all. `stored` has Stan's log densities of the draws."""
    model, (chains, draws, dimension) = runner.model, positions.shape
    given, (positions, log_radii) = positions, with_radii(model, positions, rng)
    usable = np.isfinite(positions.sum(axis=2))  # rounding can put a draw on its bound
    probes = tuple(rng.permutation(np.argwhere(usable))[:PROBES].T)
    probed = _scored(runner, positions[probes]).log_densities if usable.any() else None
    if probed is None or not np.isfinite(probed).all():
        raise EhmcError("The model rejects draws of this fit, so they are not of its posterior.")
    constant = dropped_constant(runner, positions[probes], probed) - log_radii
    runner.evaluations += len(probed)
    if not dimension:
        return Estimate(float(probed[0]) + constant, TOLERANCE, math.inf)

    half = max(1, draws // 2)
    training = positions[:, :half]
    proposal = choose_proposal(sampler, training[usable[:, :half]], _typical_ess(training))
    # A proposal that was fitted to some draws would flatter them.
    kept = slice(half if proposal.correction is not None and draws > 1 else 0, None)
    if stored is not None and positions is given and is_constant(probed - stored[probes], probed):
        densities = stored[:, kept] + np.mean(probed - stored[probes])
    else:
        room = max(evaluations - runner.evaluations, 2 * chains) // 2
        kept = slice(kept.start, None, -(-positions[:, kept, 0].size // room))
        scored = _scored(runner, positions[:, kept])
        densities = scored.log_densities
        if not stein.is_balanced(scored):
            warn(stein.WARNING)
    flat = positions[:, kept].reshape(-1, dimension)
    own = densities - proposal.log_density(flat).reshape(densities.shape)
    own = np.where(usable[:, kept] & np.isfinite(own), own, np.inf)

    left = max(evaluations - runner.evaluations, FEWEST_SETS * round(1 / WIDE_SHARE))
    size = 2 ** int(math.log2(left // FEWEST_SETS))
    reporter.stage("Bridge sampling", left // size)
    drawn = np.empty((left // size, size))
    for number, row in enumerate(drawn):
        row[:] = proposal.log_ratios(runner, size, rng)
        reporter.update(number + 1)
    if not (np.isfinite(own).any() and np.isfinite(drawn).any()):
        raise EhmcError("The proposal and the posterior do not overlap, so there is no estimate.")
    value, error, overlap = bridge(own, drawn)
    return Estimate(value + constant, math.hypot(error, TOLERANCE), overlap)
