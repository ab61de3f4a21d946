"""From one starting point to a diagonal Gaussian approximation, chosen along an L-BFGS path.

As in Pathfinder (Zhang, Carpenter, Gelman and Vehtari, 2022), the Gaussian is chosen by its
evidence lower bound (ELBO), and need not sit at the path's end. In a hierarchical model the density
is highest in the neck of a funnel, where there is almost no mass.
"""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.transport import Transport
from ehmc_stan.kernels.phase_space import new_points, new_target
from ehmc_stan.maps.linear import linear_map
from ehmc_stan.parallel.evaluation import evaluate_here
from ehmc_stan.parallel.tasks import TaskContext
from ehmc_stan.search import lbfgs

# L-BFGS stops once the log density rises by less than this times √d. The second is for `polish`.
TOLERANCE, FINE_TOLERANCE = 0.005, 1e-8
# It also stops after ITERATIONS + 2d iterations, or MOST_ITERATIONS if that is less.
ITERATIONS, MOST_ITERATIONS = 70, 160
# Under a map that has been fitted, the problem is well scaled and needs no more than this.
MAPPED_ITERATIONS = 30
# Going back along a path, iteration numbers shrink by this factor. An iterate becomes a candidate
# center if its log density is this far below the previous candidate's.
CANDIDATE_SPACING, CANDIDATE_DROP = 0.7, 2.0
# The rounds of `fit_scales`, and the largest factors by which one may shrink or grow a scale. The
# effects of correlated coordinates on a score can cancel by chance, which would suggest too large a
# scale, so growth has the tighter limit.
SCALE_ROUNDS, MOST_SHRINKING, MOST_GROWTH = 4, 30.0, 2.0
# The smoothed optimization runs in stages of this many iterations, while the ELBO rises.
STAGE_ITERATIONS, MOST_STAGES = 20, 30
# In its first stages, the width of the smoothing is the fitted scale times these factors.
WIDENING = (1.0, 2.5, 2.0, 1.5, 1.2)


class OptimizationPath(NamedTuple):
    """Selected iterates of one L-BFGS run, the last first, with its estimate of the scales."""

    positions: Floats
    log_densities: Floats
    scale: Floats
    converged: bool


class DiagonalGaussian(NamedTuple):
    """A Gaussian with standard deviations `scale`, and its estimated ELBO up to a constant.

    `at_mode` says that the path converged to a mode with mass around it, unlike a funnel's neck.
    `drift` is the largest mean score under the Gaussian, times its scale. It is 0 for a good fit.
    """

    center: Floats
    scale: Floats
    elbo: float
    at_mode: bool = False
    drift: float = 0.0


def _run_lbfgs(
    context: TaskContext,
    start: Floats,
    scale: Floats,
    iterations: int,
    smoothing: Floats | None = None,
    tolerance: float = TOLERANCE,
    transport: Transport | None = None,
) -> tuple[Floats, Floats, bool]:
    """Run L-BFGS. Give its iterates, its estimate of the scales, and whether it converged.

    With `smoothing`, the objective is the mean of the log density at θ ± smoothing. With a
    `transport`, it is the density of z.
    """
    dimension = len(start)
    iterates = np.zeros((iterations, dimension + 1))
    work = np.zeros((lbfgs.WORK_ROWS, dimension + 1))
    iterates[0, :-1], work[lbfgs.DIAGONAL, :-1] = start, scale**2
    if smoothing is not None:
        work[lbfgs.SMOOTHING] = *smoothing, 1.0
    target = new_target(
        context.control, transport or linear_map(np.zeros(dimension), np.ones(dimension))
    )
    filled = lbfgs.maximize(
        target, new_points(start[None])[0], iterates, work, tolerance * dimension**0.5
    )
    # The row after the last is 0 if the tolerance was met, and NaN if the line search failed. An
    # early failure is taken for an exact optimum, and a late one for a boundary or a funnel's neck.
    converged = filled < iterations and (iterates[filled, -1] == 0 or filled <= lbfgs.MEMORY)
    return iterates[:filled], np.sqrt(work[lbfgs.DIAGONAL, :-1]), bool(converged)


def optimize(context: TaskContext, start: Floats) -> OptimizationPath | None:
    """Maximize the log density from a start, or give None if the model fails there."""
    iterations = min(ITERATIONS + 2 * len(start), MOST_ITERATIONS)
    iterates, scale, converged = _run_lbfgs(context, start, np.ones(len(start)), iterations)
    if not len(iterates):
        return None
    rows, row = [len(iterates) - 1], len(iterates) - 1
    while row:
        row = int(row * CANDIDATE_SPACING)
        if iterates[row, -1] < iterates[rows[-1], -1] - CANDIDATE_DROP:
            rows.append(row)
    return OptimizationPath(iterates[rows, :-1], iterates[rows, -1], scale, converged)


def restarted(context: TaskContext, path: OptimizationPath) -> OptimizationPath:
    """Optimize afresh from the end of a converged path, for as long as that clearly gains.

    One huge gradient, as from a start near an overflow, shrinks the estimated scales so far that
    the steps gain nothing, which looks like convergence.
    """
    while path.converged and (again := optimize(context, path.positions[0])):
        if not again.log_densities[0] > path.log_densities[0] + CANDIDATE_DROP:
            break
        path = again
    return path


def maximize_under(context: TaskContext, transport: Transport, z: Floats) -> Floats:
    """Maximize the density of z under a map. Near its own mode that takes only a few steps."""
    iterates = _run_lbfgs(context, z, np.ones(len(z)), MAPPED_ITERATIONS, transport=transport)[0]
    return iterates[-1, :-1] if len(iterates) else z


def polish(context: TaskContext, path: OptimizationPath) -> OptimizationPath:
    """Continue a converged path with a much smaller tolerance."""
    if not path.converged:
        return path
    iterates = _run_lbfgs(
        context, path.positions[0], path.scale, MOST_ITERATIONS, None, FINE_TOLERANCE
    )[0]
    return path._replace(
        positions=np.vstack([iterates[-1:, :-1], path.positions[1:]]),
        log_densities=np.append(iterates[-1:, -1], path.log_densities[1:]),
    )


def _signs(count: int, rng: np.random.Generator) -> Floats:
    return np.where(rng.random(count) < 0.5, -1.0, 1.0)


def fit_scales(
    context: TaskContext, center: Floats, scale: Floats, rng: np.random.Generator
) -> DiagonalGaussian:
    """Fit the scales of a Gaussian at `center`, and give the iterate with the highest ELBO.

    Each round evaluates the model at center ± scale·(random signs). The ELBO is estimated as the
    mean log density there plus Σ log scale. Half the difference of the two scores, times the scale,
    is (scale / σ)² for independent Gaussian coordinates, so the scale is divided by its square
    root.
    """
    best = DiagonalGaussian(center, scale, -np.inf)
    for _ in range(SCALE_ROUNDS):
        step = scale * _signs(len(center), rng)
        probes = evaluate_here(context, np.array([center + step, center - step]))
        elbo = probes.log_densities.mean() + np.log(scale).sum()
        if elbo == -np.inf:
            scale = scale / MOST_SHRINKING**0.5
            best = best if best.elbo > -np.inf else DiagonalGaussian(center, scale, elbo)
            continue
        if elbo > best.elbo:
            drift = float(abs(scale * probes.scores.mean(axis=0)).max())
            best = DiagonalGaussian(center, scale, float(elbo), drift=drift)
        curvature = 0.5 * scale * np.abs(probes.scores[0] - probes.scores[1])
        scale = scale * np.clip((curvature + 1e-300) ** -0.5, 1 / MOST_SHRINKING, MOST_GROWTH)
    return best


def elbo_margin(dimension: int) -> float:
    """Give the difference of two estimated ELBOs that is clearly more than Monte Carlo error."""
    return float(2 + dimension**0.5)


def best_along_path(
    context: TaskContext, path: OptimizationPath, seed: np.random.SeedSequence
) -> DiagonalGaussian:
    """Fit a Gaussian at the path's iterates, from the last backward, and choose one by its ELBO.

    The scan stops once the ELBO has clearly fallen. If the log density has by then fallen only a
    little, the path ended at an ordinary mode.
    """
    rng, scale = np.random.default_rng(seed), path.scale
    margin, gaussians = elbo_margin(len(scale)), list[DiagonalGaussian]()
    with np.errstate(all="ignore"):
        for position in path.positions:
            gaussian = fit_scales(context, position, scale, rng)
            if gaussians and gaussian.elbo < max(g.elbo for g in gaussians) - margin:
                break
            gaussians.append(gaussian)
            scale = gaussian.scale
    best = max(gaussians, key=lambda gaussian: gaussian.elbo)
    fall = path.log_densities[0] - path.log_densities[len(gaussians) - 1]
    return best._replace(at_mode=bool(path.converged and fall < 2 * margin))


def smoothed_fit(
    context: TaskContext, gaussian: DiagonalGaussian, seed: np.random.SeedSequence
) -> DiagonalGaussian:
    """Alternate between maximizing the smoothed log density and refitting the Gaussian's scales.

    Plain optimization of a hierarchical model sets the group effects equal and their scale to zero.
    Averaging the log density over θ ± width·(random signs), a two-point form of Gaussian smoothing,
    keeps the effects apart, so their scale stays positive. The width starts too large, so that the
    scale is approached from above.
    """
    rng, dimension, best = np.random.default_rng(seed), len(gaussian.center), -np.inf
    with np.errstate(all="ignore"):
        for stage in range(MOST_STAGES):
            width = gaussian.scale * (WIDENING[stage] if stage < len(WIDENING) else 1.0)
            iterates = _run_lbfgs(
                context, gaussian.center, width, STAGE_ITERATIONS, width * _signs(dimension, rng)
            )[0]
            gaussian = fit_scales(
                context, iterates[-1, :-1] if len(iterates) else gaussian.center, width, rng
            )
            if stage > len(WIDENING) and not gaussian.elbo > best + elbo_margin(dimension) / 4:
                break
            best = max(best, gaussian.elbo) if stage >= len(WIDENING) else best
    return gaussian
