"""Which elements of the Hessian are not zero, found with about 3√d gradients.

The coordinates are dealt into random groups, several times over, and each group is probed at once.
A pair is taken to interact if, in every deal, each of the two responds to the other's group. That
is group testing: it misses no pair, and a false pair only costs a little time.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ehmc_stan.core.arrays import Booleans, Floats, Integers
from ehmc_stan.maps.probes import Site, columns, responses
from ehmc_stan.model.coordinates import variables
from ehmc_stan.parallel.tasks import Runner

# The random columns that show whether the Hessian is sparse at all: enough that their median is not
# that of a few hyperparameters.
PILOT_COLUMNS = 8
# An element counts if it is above the first of these that leaves the Hessian sparse, where the
# diagonal is about 1. Dropping small ones is a last resort: together they shape wide directions.
THRESHOLDS = (1e-6, 1e-4, 1e-2)
# The most neighbours that a coordinate may have on average. Each costs a gradient in every
# measurement of the Hessian.
MOST_NEIGHBOURS = 64
# The deals, and the groups for each neighbour of a typical coordinate. A false pair then has a
# chance of about 4 in a million.
DEALS, GROUPS_A_NEIGHBOUR = 3, 8


class Pattern(NamedTuple):
    """A symmetric matrix of ones where the Hessian may be non-zero, and the dense terms apart."""

    graph: sparse.csr_array
    background: Floats


def _background_in(runner: Runner, site: Site, pilot: Floats, rng: np.random.Generator) -> Floats:
    """Give the vector b of a dense term bᵀb that fills one of these columns, or else no rows.

    A soft constraint on a sum adds such a term. Apart from a few elements, its columns are
    multiples of one another, so their median shows it.
    """
    filled = np.count_nonzero(pilot, axis=1)
    column, none = pilot[filled.argmax()], np.empty((0, pilot.shape[1]))
    if filled.max() <= MOST_NEIGHBOURS:
        return none
    support = np.flatnonzero(column)
    members = rng.choice(support, PILOT_COLUMNS // 2 + 1, replace=False)
    others = columns(runner, site, members)
    ratios = np.median(others[:, support] / column[support], axis=1)
    if not ratios.all():
        return none
    shape = np.median(others / ratios[:, None], axis=0)
    strength = np.median(ratios / shape[members])
    left = abs(others - np.outer(ratios, shape)) > THRESHOLDS[-1] * abs(others)
    if not strength > 0 or np.median(left.sum(axis=1)) > len(support) / 2:
        return none
    # An intercept is in every column too. Taking it off would leave the rest indefinite.
    shape[2 * left.sum(axis=0) > len(members)] = 0.0
    for each in variables(runner.model):
        shape[each] *= np.count_nonzero(shape[each]) > PILOT_COLUMNS
    return (np.sqrt(strength) * shape / site.scale)[None]


def _pilot(runner: Runner, site: Site, rng: np.random.Generator) -> tuple[Site, Floats]:
    """Set dense terms aside, at most one a column. Give a few random columns of what is left."""
    chosen = rng.choice(len(site.position), min(PILOT_COLUMNS, len(site.position)), replace=False)
    while True:
        pilot = columns(runner, site, chosen)
        found = _background_in(runner, site, pilot * (abs(pilot) > THRESHOLDS[0]), rng)
        if not len(found) or len(site.background) == len(chosen):
            return site, pilot
        site = site._replace(background=np.vstack([site.background, found]))


def _pairs(responded: list[Booleans], deals: list[Integers], hubs: Booleans) -> Integers:
    """Give the pairs i ≤ j, without hubs, where each responds to the other's group in all deals."""
    # Each response to a group of the first deal gives a pair with each member of that group.
    count, dimension = responded[0].shape
    ordered = np.argsort(deals[0], kind="stable")
    within = np.arange(dimension) - np.searchsorted(deals[0][ordered], deals[0][ordered])
    members = np.full((count, within.max() + 1), -1)
    members[deals[0][ordered], within] = np.where(hubs[ordered], -1, ordered)
    group, responding = np.nonzero(responded[0] & ~hubs)
    found = []
    for member in members.T:
        i, j = responding, member[group]
        i, j = i[j >= i], j[j >= i]
        for table, deal in zip(responded, deals, strict=True):
            both = table[deal[j], i] & table[deal[i], j]
            i, j = i[both], j[both]
        found.append([i, j])
    return np.concatenate(found, axis=1)


def find_pattern(
    runner: Runner, site: Site, rng: np.random.Generator, exactly: bool = False
) -> Pattern | None:
    """Give the Hessian's pattern, or None if it is not sparse. `exactly` drops no small element."""
    dimension = len(site.position)
    site, pilot = _pilot(runner, site, rng)
    if exactly and np.median(((pilot != 0) & (abs(pilot) < THRESHOLDS[0])).sum(axis=1)):
        return None  # elements that fade with distance may reach further elsewhere
    for threshold in THRESHOLDS[: 1 if exactly else None]:
        typical = float(np.median((abs(pilot) > threshold).sum(axis=1)))
        if typical <= min(MOST_NEIGHBOURS, dimension / 2):
            break
    else:
        return None
    count = int(max(dimension**0.5, GROUPS_A_NEIGHBOUR * typical))
    deals = [rng.permutation(dimension) % count for _ in range(DEALS)]
    if DEALS * count >= dimension:
        count, deals = dimension, [np.arange(dimension)]
    # Unequal weights keep the elements of a group from cancelling.
    responded = [
        responses(runner, site, deal, rng.uniform(1, 2, dimension), threshold) for deal in deals
    ]
    # A hub responds to most groups. Its many elements are small, but add up, so all are kept.
    hubs = responded[0].sum(axis=0) > count / 2
    if hubs.sum() > dimension / 2:
        return None
    pairs = [_pairs(responded, deals, hubs), np.tile(np.arange(dimension), (2, 1))]
    if hubs.any():
        alone, ones = np.where(hubs, hubs.cumsum() - 1, -1), np.ones(dimension)
        hub, j = np.nonzero(responses(runner, site, alone, ones, threshold / dimension**0.5))
        pairs.append(np.array([np.flatnonzero(hubs)[hub], j]))
    i, j = np.concatenate(pairs, axis=1)
    both_ways = np.append(i, j), np.append(j, i)
    graph = sparse.csr_array((np.ones(2 * len(i)), both_ways), shape=(dimension, dimension))
    graph.data[:] = 1.0
    return Pattern(graph, site.background) if graph.nnz <= 2 * MOST_NEIGHBOURS * dimension else None
