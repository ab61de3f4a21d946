"""Mirror images of a component: the modes that a switch of signs gives, as in a factor model.

In many dimensions two maps that were fitted apart differ too much for a jump between them. A
mirrored map is as good as its original, and costs no warm-up.
"""

from dataclasses import replace

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.maps.selection import thinned
from ehmc_stan.model.coordinates import flagged, is_one_sided
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.warmup.climbs import FEW_ITERATIONS, TOLERANCE, climb
from ehmc_stan.warmup.regions import BLOCK, NEGLIGIBLE, Region

# The states at which signs are compared. It also bounds the guesses, and the repairs of each.
COMPARED = 8


def _repaired(runner: Runner, region: Region, signs: Floats) -> tuple[Floats, float]:
    """Correct a guess at the signs. Also give how much higher the images' log density is.

    With the right signs, the scores at the images are the images of the scores. With one wrong
    sign, that coordinate's score is off by its curvature times its distance from the right place.
    """
    positions, scores, densities = thinned(region.states, COMPARED)
    curvatures = np.mean(region.states.scores**2, axis=0)
    best, least, gain, suspects = signs, np.inf, -np.inf, np.empty(0, int)
    for _ in range(2 * COMPARED):
        images = evaluate(runner, signs * positions)
        errors = images.scores - signs * scores
        if (total := (errors**2 / curvatures).sum()) < least:
            best, least, gain = signs, total, float(np.mean(images.log_densities - densities))
            if_wrong = -2 * (signs * scores + curvatures * images.positions)
            misfits = ((errors - if_wrong) ** 2).sum(axis=0) / (errors**2).sum(axis=0)
            suspects = np.argsort(misfits)[: (misfits < 1).sum()]
        else:  # some were off only because others are
            suspects = suspects[: len(suspects) // 2]
        signs = best.copy()
        signs[suspects] *= -1
        if not len(suspects) or signs.min() > 0:
            break
    return best, gain


def _mirrored(runner: Runner, region: Region, signs: Floats) -> Region:
    """Give a region's image, which needs a warm-up only if the symmetry is not exact."""
    old, states = region.transport, thinned(region.states, 2 * BLOCK)
    wraps = old.wraps.copy()
    wraps["cut"] = wraps["cut"] * signs[wraps["index"]] % 1
    transport = old._replace(center=signs * old.center, spread=signs * old.spread, wraps=wraps)
    images = evaluate(runner, signs * states.positions)
    changes = images.log_densities - states.log_densities
    return replace(
        region,
        transport=transport,
        states=images.take(np.isfinite(changes)),
        log_mass=region.log_mass + float(np.median(changes)),
        log_height=region.log_height + float(np.median(changes)),
        evenness=1.0,
        is_warm=bool(np.ptp(changes) < 1),
    )


def mirror_images(runner: Runner, region: Region, ends: list[Floats]) -> list[Region]:
    """Give the images that the region's opposite points to, a climb from it, or other climbs."""
    positions, signed = region.states.positions, ~flagged(runner.model, is_one_sided)
    mean = positions.mean(axis=0)
    telling = signed & (positions * mean > 0).all(axis=0)
    if not telling.any():
        return []
    start = np.where(signed, -1, 1) * positions[-1:]
    opposite = runner.map(climb, [(start, None, TOLERANCE, FEW_ITERATIONS)])[0].positions
    guesses = np.where(signed & (np.vstack([-mean, opposite, *ends]) * mean < 0), -1.0, 1.0)
    distinct = {s[telling].tobytes(): s for s in guesses[::-1] if s[telling].min() < 0}
    images = []
    for signs in list(distinct.values())[-COMPARED:]:
        # The other coordinates may follow the switch, as scores do their loadings, or stay.
        both = (_repaired(runner, region, s) for s in (signs, np.where(telling, signs, 1.0)))
        images.append(max(both, key=lambda each: each[1]))
    found = {s[telling].tobytes(): s for s, gain in images if gain > -NEGLIGIBLE}
    return [_mirrored(runner, region, s) for s in found.values() if s[telling].min() < 0]
