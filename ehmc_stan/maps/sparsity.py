"""Which elements of the Hessian are not zero, found with about 3√d gradients.

The coordinates are dealt into random groups, several times over, and each group is probed at once.
A pair is taken to interact if, in every deal, each of the two responds to the other's group. That
is group testing: it misses no pair, and a false pair only costs a little time.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ehmc_stan.core.arrays import Booleans, Floats, Integers
from ehmc_stan.maps.probes import Site, columns, group_vectors, multiply
from ehmc_stan.parallel.tasks import Runner

# The random columns that show whether the Hessian is sparse at all.
PILOT_COLUMNS = 8
# An element counts if it is above the first of these that leaves the Hessian sparse, where the
# diagonal is about 1. Dropping small ones is a last resort: together they shape wide directions.
THRESHOLDS = (1e-6, 1e-4, 1e-2)
# The most neighbours that a coordinate may have on average.
MOST_NEIGHBOURS = 64
# The deals, and the groups for each neighbour of a typical coordinate. A false pair then has a
# chance of about 4 in a million.
DEALS, GROUPS_A_NEIGHBOUR = 3, 8
# The most dense terms of rank one that are set aside.
MOST_BACKGROUNDS = 4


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
    if not strength > 0 or np.median(left.sum(axis=1)) > len(support) / 4:
        return none
    return (np.sqrt(strength) * shape / site.scale)[None]


def _pilot(runner: Runner, site: Site, rng: np.random.Generator) -> tuple[Site, Floats]:
    """Set dense terms aside. Give a few random columns of what is left."""
    chosen = rng.choice(len(site.position), min(PILOT_COLUMNS, len(site.position)), replace=False)
    while True:
        pilot = columns(runner, site, chosen)
        found = _background_in(runner, site, pilot * (abs(pilot) > THRESHOLDS[0]), rng)
        if not len(found) or len(site.background) == MOST_BACKGROUNDS:
            return site, pilot
        site = site._replace(background=np.vstack([site.background, found]))


def _pairs(
    responses: list[sparse.csr_array], deals: list[Integers], hubs: Booleans
) -> sparse.csr_array:
    """Give the pairs (i, j), neither a hub, where i responds to j's group in every deal."""
    first, *others = responses
    tables, found = [each.astype(bool).toarray().T for each in others], []
    members = group_vectors(deals[0], first.shape[0])
    for group in range(first.shape[0]):
        i, j = (m.indices[m.indptr[group] : m.indptr[group + 1]] for m in (first, members))
        i, j = i[~hubs[i]], j[~hubs[j]]
        possible = np.ones((len(i), len(j)), dtype=bool)
        for table, deal in zip(tables, deals[1:], strict=True):
            possible &= table[i][:, deal[j]]
        row, column = np.nonzero(possible)
        found.append([i[row], j[column]])
    i, j = np.concatenate(found, axis=1)
    return sparse.csr_array((np.ones(len(i)), (i, j)), shape=(len(hubs),) * 2)


def find_pattern(runner: Runner, site: Site, rng: np.random.Generator) -> Pattern | None:
    """Give the Hessian's pattern, or None if it is not sparse."""
    dimension = len(site.position)
    site, pilot = _pilot(runner, site, rng)
    for threshold in THRESHOLDS:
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
    vectors = (group_vectors(deal, count, rng.uniform(1, 2, dimension)) for deal in deals)
    responses = [multiply(runner, site, each, threshold) for each in vectors]
    # A hub responds to most groups. Its many elements are small, but add up, so all are kept.
    hubs = np.bincount(responses[0].indices, minlength=dimension) > count / 2
    if hubs.sum() > dimension / 2:
        return None
    pairs = _pairs(responses, deals, hubs)
    graph = pairs.multiply(pairs.T) + sparse.eye_array(dimension)
    if hubs.any():
        units = sparse.eye_array(dimension, format="csr")[np.flatnonzero(hubs)]
        whole = units.T @ abs(multiply(runner, site, units, threshold / dimension**0.5))
        graph = graph + whole + whole.T
    if graph.nnz > 2 * MOST_NEIGHBOURS * dimension:
        return None
    return Pattern(sparse.csr_array(graph).astype(bool).astype(float), site.background)
