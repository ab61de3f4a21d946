"""The signs of an improper posterior: particles that drift to infinity, and a flat direction."""

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import DensityError
from ehmc_stan.core.messages import name_flagged
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.maps.linear_fit import DENSE_DIMENSION
from ehmc_stan.maps.selection import thinned
from ehmc_stan.model.model import Model
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.tasks import Runner

# No proper posterior is expected this far out, on the unconstrained scale.
FARTHEST = 1e20
# A positive parameter is exp(θ), so its θ cannot drift past OVERFLOW, far short of FARTHEST. A θ
# just below that counts as infinite if some constrained value exceeds HUGE.
OVERFLOW, HUGE = np.log(np.finfo(float).max), 1e290
# A direction is flat if the log density is the same this many conditional standard deviations away.
# Further out, rounding would change it by more than the second number.
FLAT_DISTANCE, NOISE = 1e7, 0.01


def check_spread(model: Model, center: Floats, scale: Floats) -> None:
    """Raise if the particles lie or spread further than any proper posterior does."""
    infinite = ~(np.abs(center) + scale < FARTHEST)
    near_overflow = (center > np.log(HUGE)) & (center < OVERFLOW)
    if near_overflow.any():
        values = model.constrain_parameters(center[None])[0, : model.layout.parameter_width]
        infinite |= near_overflow & ~(np.abs(values) < HUGE).all()
    if infinite.any():
        raise DensityError(
            "The posterior seems improper: the particles run off to infinity in "
            f"{name_flagged(model.unconstrained_names, infinite)}. "
            "Give every parameter a proper prior."
        )


def check_flat(runner: Runner, sample: ScoredPoints) -> None:
    """Raise if there is a direction along which the density does not change.

    It is orthogonal to every score. In many dimensions, it is looked for among the coordinates that
    range furthest beyond their conditional scales.
    """
    positions, scores, densities = thinned(sample, 2 * (DENSE_DIMENSION + 1))
    sizes = np.sqrt(np.mean(scores**2, axis=0))
    ranges = np.where(sizes > 0, positions.std(axis=0) * sizes, np.inf)
    columns = np.argsort(-ranges)[: len(scores) // 2]
    sizes = np.where(sizes > 0, sizes, 1.0)[columns]
    scaled = scores[:, columns] / sizes
    if not np.isfinite(scaled).all():
        return
    _, values, vectors = np.linalg.svd(scaled, full_matrices=False)
    if not (null := values < 1 / FLAT_DISTANCE).any():
        return
    along = np.sqrt(np.arange(1, null.sum() + 1)) @ vectors[null]  # so that none cancel
    # A conditional variance is the spread of the positions over that of their scores.
    unit = np.median(np.sqrt(positions.std(axis=0)[columns] * sizes)[abs(along) > NOISE])
    step = np.zeros(positions.shape[1])
    step[columns] = FLAT_DISTANCE * min(unit, 1) * along / sizes
    # In a funnel's neck the conditional scales are minute, so the step has a least size too.
    step *= max(1, np.sqrt(FLAT_DISTANCE) / abs(step).max())
    far = evaluate(runner, positions[0] + np.array([step, -step])).log_densities
    if not np.isfinite(far).any():  # along logarithms the ridge can be followed only so far
        step *= OVERFLOW / 4 / abs(step).max()
        far = evaluate(runner, positions[0] + np.array([step, -step])).log_densities
    if (abs(far - densities[0]) < NOISE).all():
        flagged = np.isin(np.arange(len(step)), columns[abs(vectors[null]).max(axis=0) > NOISE**2])
        raise DensityError(
            "The posterior seems improper: it is flat along "
            f"{name_flagged(runner.model.unconstrained_names, flagged)}, which can change without "
            "changing the density. Give these parameters proper priors, or remove one that the "
            "data cannot tell from the others."
        )
