"""Draws from the Gaussian at a mode, and how well they stand for the posterior."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.messages import name_flagged
from ehmc_stan.core.weights import effective_size
from ehmc_stan.inference import optima, psis
from ehmc_stan.model.variants import Density
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.tasks import Runner

# Below this ESS for each draw, the Gaussian is a poor fit. A shift of 0.6 standard deviations in
# one coordinate gives that.
LEAST_EFFICIENCY = 0.7


class Approximation(NamedTuple):
    """Unconstrained draws, with the posterior's and the Gaussian's unnormalized log densities."""

    positions: Floats
    log_densities: Floats
    log_proposals: Floats
    pareto_k: float
    efficiency: float
    warnings: tuple[str, ...]


def _root(runner: Runner, density: Density, peak: optima.Peak) -> Floats:
    """Give the upper Cholesky factor of the precision."""
    precision, scale = peak.precision, peak.scale
    if precision is None:
        job = density, optima.precision_at, peak.position, scale, np.arange(len(scale))
        precision, scale = runner.map(optima.on_density, [job])[0]
    precision = np.where(np.isfinite(precision), precision, 0.0)
    try:
        return np.asarray(linalg.cholesky(precision))
    except linalg.LinAlgError:
        weakest = abs(np.linalg.eigh(precision * np.outer(scale, scale))[1][:, 0])
        names = name_flagged(runner.model.unconstrained_names, weakest > weakest.max() / 10)
        raise EhmcError(
            f"There is no Gaussian at this point: the density does not fall along {names}. It may "
            "have no mode, as in a centred hierarchy, or be improper. Use `sample`."
        ) from None


def approximate(
    local: Runner,
    runner: Runner,
    density: Density,
    peak: optima.Peak,
    draws: int,
    rng: np.random.Generator,
) -> Approximation:
    """The Hessian is measured on the `local` threads, and the draws are weighed on the `runner`."""
    root = _root(local, density, peak)
    z = rng.standard_normal((draws, len(root)))
    positions = peak.position + linalg.solve_triangular(root, z.T).T
    densities, proposals = evaluate(runner, positions).log_densities, -(z * z).sum(axis=1) / 2
    _, _, (shape,), (bias,), _ = psis.smooth((densities - proposals)[None])
    efficiency, warnings = effective_size(densities - proposals) / draws, []
    # Nearly equal weights can have any shape, so a heavy tail counts only if it holds some mass.
    is_heavy = shape > psis.GOOD_K and 1 - LEAST_EFFICIENCY < 3 * bias < np.inf
    if efficiency < LEAST_EFFICIENCY or is_heavy:
        warnings.append(
            "The Laplace approximation fits this posterior poorly: its importance weights have a "
            f"Pareto k of {shape:.2f}, and an ESS of {efficiency:.0%} of the draws. Means and "
            "intervals may be far off. Use `sample`."
        )
    if rejected := np.count_nonzero(densities == -np.inf):
        warnings.append(f"The program rejects {rejected:,} of the {draws:,} draws. They are kept.")
    return Approximation(positions, densities, proposals, shape, efficiency, tuple(warnings))
