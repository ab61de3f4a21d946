"""The proposal of bridge sampling: the calibration's maps, corrected where the draws say so."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.core.transport import Transport
from ehmc_stan.core.weights import normalized
from ehmc_stan.kernels.points import as_scored, evaluate_under
from ehmc_stan.maps import linear
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.maps.partition import locate, make_partition
from ehmc_stan.parallel.tasks import Runner

# Scrambled Sobol' points serve for this many coordinates. Beyond them they gain nothing.
SOBOL_COORDINATES = 256
# A correction must gain this many times what Akaike's criterion asks. Its fit uses up half of the
# draws, and a map that is nearly exact is better left alone.
PENALTY = 2.0
# This share of the points is spread wider, as in defensive importance sampling (Hesterberg, 1995).
# Without them, an exponential tail put the truth within two standard errors in only 87% of runs.
WIDE_SHARE = 1 / 16
# Points are evaluated this many numbers at a time.
BLOCK_NUMBERS = 2**21


class Proposal(NamedTuple):
    """A mixture of standard Gaussians under maps. A single map may have a `correction` first."""

    transports: tuple[Transport, ...]
    log_weights: tuple[float, ...] = (0.0,)
    correction: Transport | None = None

    def log_density(self, positions: Floats) -> Floats:
        """Give the normalized log density, which is −∞ at a point that is not finite."""
        partition, dimension = make_partition(self.transports, self.log_weights), positions.shape[1]
        each, widening = (
            locate(partition, positions)[1] + partition.log_weights,
            _widening(dimension),
        )
        for k, transport in enumerate(self.transports):
            z = to_standard(transport, positions)
            each[:, k] += (z * z).sum(axis=1) / 2  # which leaves the map's Jacobian
            if self.correction is not None:
                z = linear.backward(self.correction, z)
                each[:, k] -= linear.log_determinant(self.correction)
            narrow = -(z * z).sum(axis=1) / 2
            wide = narrow / widening**2 - dimension * math.log(widening)
            each[:, k] += np.logaddexp(
                narrow + math.log1p(-WIDE_SHARE), wide + math.log(WIDE_SHARE)
            )
        densities = logsumexp(np.where(np.isfinite(each), each, -np.inf), axis=1)
        return np.asarray(densities - dimension / 2 * math.log(2 * math.pi))

    def log_ratios(self, runner: Runner, count: int, rng: np.random.Generator) -> Floats:
        """Draw a set of `count` even points, and give Stan's density over this one at each."""
        z = _even_gaussians(count, runner.model.dimension, rng)
        wide = round(WIDE_SHARE * count)
        z[count - wide :] *= _widening(z.shape[1])
        # Systematic resampling gives each component its share, in a stretch of the even points.
        shares = np.cumsum(normalized(np.array(self.log_weights)))[:-1]
        places = [(np.arange(size) + rng.random()) / size for size in (count - wide, wide)]
        owners = np.searchsorted(shares, np.concatenate(places))
        z = z if self.correction is None else linear.forward(self.correction, z)
        ratios = np.empty(count)
        for k, transport in enumerate(self.transports):
            own = np.flatnonzero(owners == k)
            for rows in np.array_split(own, -(-len(own) * z.shape[1] // BLOCK_NUMBERS) or 1):
                if len(rows):
                    positions, _, densities = as_scored(evaluate_under(runner, transport, z[rows]))
                    ratios[rows] = densities - self.log_density(positions)
        return np.where(np.isfinite(ratios), ratios, -np.inf)


def _widening(dimension: int) -> float:
    """Give the factor that moves a Gaussian's radius out by about two standard deviations."""
    # The radius is about √dimension, with a variance of about 1/2.
    return 1 + math.sqrt(2 / dimension)


def _even_gaussians(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """Give randomized quasi-Monte Carlo points, each of which is a standard Gaussian draw."""
    from scipy.stats import qmc

    z, even = rng.standard_normal((count, dimension)), min(dimension, SOBOL_COORDINATES)
    engine = qmc.Sobol(even, seed=int(rng.integers(2**63)))
    # The points lie on a grid, whose first line is 0.
    z[:, :even] = ndtri(engine.random(count) + 0.5 / engine.maxn)
    return z


def _corrections(z: Floats, effective: float) -> list[tuple[Transport, int]]:
    """Give Gaussians that are fitted to the points, each with its number of free values."""
    dimension, mean = z.shape[1], z.mean(axis=0)
    found = [(linear.from_covariance(mean, z.var(axis=0)), 2 * dimension)]
    if 1 < dimension < effective:
        full = linear.from_covariance(mean, np.cov(z, rowvar=False))
        found.append((full, dimension + math.comb(dimension + 1, 2)))
    return found


def choose_proposal(sampler: Sampler | None, training: Floats, effective: float) -> Proposal:
    """Give the proposal that fits some draws best, for the number of values fitted to them.

    The candidates are the calibration's maps as they are, a Gaussian under a single map, and a
    Gaussian in Stan's own coordinates.
    """
    bases, candidates = [linear.identity(training.shape[1])], []
    if sampler is not None:
        candidates.append((Proposal(sampler.transports, sampler.log_weights), 0))
        bases += sampler.transports if len(sampler.transports) == 1 else ()
    for base in bases:
        z = to_standard(base, training)
        if np.isfinite(z).all() and len(z) > 1 and z.std(axis=0).all():
            candidates += [
                (Proposal((base,), correction=c), n) for c, n in _corrections(z, effective)
            ]

    def merit(candidate: tuple[Proposal, int]) -> float:
        proposal, free = candidate
        return float(proposal.log_density(training).mean() - PENALTY * free / effective)

    return max(candidates, key=merit)[0] if candidates else Proposal((bases[0],))
