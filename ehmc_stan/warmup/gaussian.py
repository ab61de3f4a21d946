"""The Gaussian at a point: rounds of importance sampling, each fitted to positions and scores."""

from collections.abc import Sequence

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.particles import Round
from ehmc_stan.core.transport import Transport
from ehmc_stan.core.weights import effective_size, normalized, resample, tempering
from ehmc_stan.diagnostics.improper import check_flat, check_spread
from ehmc_stan.maps.inverse import unwrapped
from ehmc_stan.maps.linear import linear_map
from ehmc_stan.maps.linear_fit import DENSE_DIMENSION, fit_linear
from ehmc_stan.warmup.regions import BLOCK, Region, bridge, excess, weighted
from ehmc_stan.warmup.workspace import Workspace
from ehmc_stan.warmup.wraps import find_wraps

# A round has 2d + SPARE_POINTS points, enough for a dense covariance. There are at most this many.
SPARE_POINTS, MOST_ROUNDS = 20, 4
# Rounds end once the evidence lower bound (ELBO) rises by less than this for each of their points,
# or once the importance weights are this even.
SMALLEST_RISE, EVEN = 0.01, 0.7
# A fit starts at this share of the guessed scales, so that its first round measures the curvature
# at its own point, and not that of whatever lies around.
NARROW = 0.02


def narrow_at(work: Workspace, position: Floats, scale: Floats) -> Transport:
    """Give the map that a fit at this point starts from."""
    start = linear_map(position, NARROW * scale)
    if work.plan.family != "score":  # Algorithm 2 takes a plain Gaussian
        return start
    wraps = find_wraps(work.runner, position)
    (shift,), _ = unwrapped(wraps, position[None], position[None])
    start.scale[wraps["index"]] = NARROW**2
    return start._replace(shift=shift, wraps=wraps)


def fit_gaussian(
    work: Workspace, transport: Transport, known: Sequence[Region] = ()
) -> Region | None:
    """Improve a Gaussian, and give the round with the best ELBO.

    The weights are tempered, that is raised to a power β ≤ 1 that keeps their ESS high enough for
    a fit. Only the points that `known` leaves uncovered have weight, and the rounds end once most
    are covered. The result is None if no round had enough points. The rounds of the first fit
    enter the history.
    """
    runner, plan, dimension = work.runner, work.plan, len(transport.shift)
    count = 2 * dimension + SPARE_POINTS if dimension <= DENSE_DIMENSION else DENSE_DIMENSION // 2
    count, best, highest = min(count, plan.training_particles), None, -np.inf
    is_first = not (known or work.history)
    for number in range(min(MOST_ROUNDS, plan.max_rounds)):
        z = work.rng.standard_normal((count, dimension))
        sample, ratios = weighted(runner, transport, z)
        # A score whose square overflows cannot be fitted to.
        good = np.isfinite(ratios + np.einsum("ij,ij->i", sample.scores, sample.scores))
        valid = good.sum()
        good &= excess(known, sample) > 0 if known else True
        if good.sum() < max(2, np.sqrt(count)):
            if good.sum() < valid:
                break
            transport = transport._replace(scale=transport.scale * np.sqrt(NARROW))
            continue
        sample, ratios, share = sample.take(good), ratios[good], good.mean()
        ess = effective_size(ratios)
        beta = tempering(ratios, plan.tempering_fraction * len(ratios))
        if is_first:
            work.history.append(Round("importance", beta, ess, count, runner.evaluations))
            if not number:
                check_flat(runner, sample)
        # The median is that of the ELBO's terms, which a few outliers do not decide.
        elbo, weights = np.median(ratios) + np.log(share), normalized(beta * ratios)
        rise = elbo - highest
        if rise > 0:
            states = sample.take(resample(weights, max(BLOCK, len(weights)), work.rng))
            log_mass = bridge(ratios, ratios[:0])[0] + np.log(share)
            best = Region(transport, states, log_mass, ratios.max() + 1, ess / count)
            highest = elbo
        if ess > EVEN * count or rise < SMALLEST_RISE * count or 2 * len(ratios) < valid:
            break
        values, scores = unwrapped(transport.wraps, *sample[:2])
        fitted = fit_linear(values, scores, weights=weights)._replace(wraps=transport.wraps)
        # In a tail, the first step to the centre would lead back to what is known.
        transport = fitted._replace(shift=transport.shift) if known and not number else fitted
        check_spread(runner.model, transport.shift, transport.scale)
    return best
