"""Finding the bounded parameters, such as angles, whose mass lies on both sides of their bounds.

Each of them doubles the number of modes, so no list of components could hold them all. A wrap in
the map joins the two sides, and cuts the circle where the density is least.
"""

import numpy as np
from scipy.special import expit, logit

from ehmc_stan.core.arrays import Floats, Integers, Records
from ehmc_stan.core.transport import WRAP
from ehmc_stan.model.coordinates import declared, is_interval
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.warmup.regions import NEGLIGIBLE

# The places in an interval at which the density is compared. The ends stand for the bounds.
PLACES = np.clip(np.linspace(0, 1, 25), 1e-6, 1 - 1e-6)
# The most parameters of one variable that are tried, unless one of them needs a wrap.
TRIED = 8


def _profiles(runner: Runner, position: Floats, index: Integers, places: Floats) -> Floats:
    """Give the log density on the constrained scale, with one coordinate at a time at each place.

    It is NaN at a place where it changes as fast as it does at a pole or a zero on the bound.
    """
    profiles = np.empty((len(index), len(places)))
    for row, i in zip(profiles, index, strict=True):
        points = np.tile(position, (len(places), 1))
        points[:, i] = logit(places)
        _, scores, densities = evaluate(runner, points)
        row[:] = densities - np.log(places * (1 - places))
        slopes = abs(scores[:, i] - (1 - 2 * places))[[0, -1]]
        row[0] = row[0] if slopes.max() < 1 / len(PLACES) else np.nan
    return profiles


def _wraps_among(runner: Runner, position: Floats, index: Integers) -> list[tuple[int, float]]:
    """Wrap where the density is about equal at both bounds, and clearly lower somewhere between."""
    lower, upper = _profiles(runner, position, index, PLACES[[0, -1]]).T
    index = index[abs(lower - upper) < NEGLIGIBLE]
    found = []
    for i, profile in zip(index, _profiles(runner, position, index, PLACES), strict=True):
        if profile.min() < profile[[0, -1]].min() - 1:
            # Of the places that are about as low, the furthest from the point is the safest.
            distances = abs((PLACES - expit(position[i])) % 1 - 0.5)
            low = profile < max(profile.min() + 0.5, profile.max() - 2 * NEGLIGIBLE)
            found.append((int(i), float(PLACES[np.argmin(np.where(low, distances, 1))])))
    return found


def find_wraps(runner: Runner, position: Floats) -> Records:
    """Give the wraps for the mode at this point."""
    found = []
    for index in declared(runner.model, is_interval).values():
        index = index[np.argsort(-abs(position[index]))]  # those nearest to a bound first
        if first := _wraps_among(runner, position, index[:TRIED]):
            found += first + _wraps_among(runner, position, index[TRIED:])
    return np.array(found, WRAP)
