"""Choosing the nodes of a map, and their order, by variable elimination.

A coordinate's element of the joint score is the score of its distribution given all the others. So
a node can be fitted to it by regression. If the node is exact, its standardized residual y is
independent of the other coordinates, and the chain rule leaves them with the scores of their joint
marginal. The same step then applies to that marginal.

Coordinates are eliminated in batches, children before their parents. In a hierarchical model that
removes the group effects first, and yields the non-centred parameterization.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers, Records
from ehmc_stan.core.transport import NODE, TERM
from ehmc_stan.maps import node_regression
from ehmc_stan.maps.inverse import without_nodes

# With at most this many coordinates remaining, each is a candidate parent of every other.
ALL_PAIRS_LIMIT = 14
# Otherwise the coordinates are ranked by how much they look like hyperparameters. The first
# HYPERPARAMETERS are candidates for all. The first POOL are screened by correlation, and each
# measure of it nominates BEST_CORRELATED of them.
HYPERPARAMETERS, POOL, BEST_CORRELATED = 7, 512, 2
# Added to score² before its logarithm, as a share of the median, so that zeros are not outliers.
LOG_OFFSET = 0.01
# Where the pool cannot hold all coordinates, up to PROBES of them are screened against all others.
# A difference of index is common if it is found OFFSET_COUNT times.
PROBES, OFFSET_COUNT = 64, 4

# A term must lower the Fisher divergence by this much divided by √d.
SMALLEST_GAIN = 0.02
# A term is dropped if its final contribution is below this share of that gain or of the loss,
# whichever is less, plus this multiple of the loss that counts as zero.
NEGLIGIBLE_SHARE, NEGLIGIBLE_MULTIPLE = 0.1, 100

# The most batches, which bounds the time of a fit.
MOST_BATCHES = 24
# An eliminated coordinate can no longer be a parent. So its cost is its own loss, plus up to this
# much for each fit that uses it.
PARENT_PENALTY = 0.3
# A coordinate is deferred if its loss exceeds this many times the batch's median, plus
# SMALLEST_GAIN. Its conditional distribution may be simpler once the others are eliminated.
DEFERRAL_RATIO = 5.0


class _Fit(NamedTuple):
    """A fitted node. `parents` gives, for each parent, how much its terms lowered the loss."""

    scale: float
    floor: float
    terms: list[tuple[int, int, int, float]]
    loss: float
    parents: dict[int, float]


def _unit_rows(rows: Floats) -> Floats:
    """Centre and normalize each row, so that the product of two is their correlation."""
    centred = rows - rows.mean(axis=1, keepdims=True)
    return np.asarray(centred / (np.linalg.norm(centred, axis=1, keepdims=True) + 1e-300))


def _common_offsets(scores: Floats, remaining: Integers, wanted: Integers) -> list[int]:
    """Give the differences of index at which scores are often strongly correlated.

    They arise where a[i] depends on b[i] in two arrays of parameters.
    """
    probes = wanted[:: -(-len(wanted) // PROBES)]
    correlation = np.abs(_unit_rows(scores[probes]) @ _unit_rows(scores[remaining]).T)
    correlation[probes[:, None] == remaining] = 0.0
    partners = remaining[
        np.argpartition(-correlation, BEST_CORRELATED, axis=1)[:, :BEST_CORRELATED]
    ]
    counts = Counter(np.abs(partners - probes[:, None]).ravel().tolist())
    return [
        offset for offset, count in counts.most_common(BEST_CORRELATED) if count >= OFFSET_COUNT
    ]


def _candidates(u: Floats, scores: Floats, remaining: Integers, wanted: Integers) -> list[Integers]:
    """List the candidate parents of each wanted coordinate, among those not yet eliminated.

    Each list ends with the constant 1. Unless few coordinates remain, the candidates are:

    - its neighbours in the parameter vector, as in a time series, and those at `_common_offsets`;
    - those whose score is most correlated with its score, which suggests a parent of the mean;
    - those whose value is most correlated with its log score², which suggests one of the scale;
    - those that rank highest by these two measures over all wanted coordinates;
    - the likeliest hyperparameters.
    """
    if len(remaining) <= ALL_PAIRS_LIMIT:
        return [np.append(remaining[remaining != index], len(u) - 1) for index in wanted]
    # sd(u)·sd(score) is 1 for an independent Gaussian coordinate, and large for a parent of many.
    pool = remaining[np.argsort(-u[remaining].std(axis=1) * scores[remaining].std(axis=1))[:POOL]]
    own = scores[wanted]
    log_squares = np.log(own**2 + LOG_OFFSET * np.median(own**2, axis=1, keepdims=True) + 1e-300)
    place = np.searchsorted(remaining, wanted)
    columns = [remaining[place - 1, None], remaining[(place + 1) % len(remaining), None]]
    for offset in _common_offsets(scores, remaining, wanted) if len(remaining) > POOL else []:
        for partner in (wanted - offset, wanted + offset):
            columns.append(np.where(np.isin(partner, remaining), partner, wanted)[:, None])
    for mine, theirs in ((own, scores[pool]), (log_squares, u[pool])):
        correlation = np.abs(_unit_rows(mine) @ _unit_rows(theirs).T)
        correlation[wanted[:, None] == pool] = 0.0
        # A parent that many share may correlate weakly with each, but stands out in the sum.
        shared = pool[np.argsort(-(correlation**2).sum(axis=0))[:BEST_CORRELATED]]
        columns.append(np.tile(shared, (len(wanted), 1)))
        columns.append(
            pool[np.argpartition(-correlation, BEST_CORRELATED, axis=1)[:, :BEST_CORRELATED]]
        )
    columns.append(np.tile(np.append(pool[:HYPERPARAMETERS], len(u) - 1), (len(wanted), 1)))
    rows = np.hstack(columns).tolist()
    return [np.array(sorted(set(row) - {i})) for i, row in zip(wanted.tolist(), rows, strict=True)]


def _fit(u: Floats, scores: Floats, index: int, parents: Integers, work: Floats) -> _Fit:
    """Fit one coordinate's node, and drop the terms that turn out not to matter."""
    one, score = len(u) - 1, scores[index]
    tolerance = SMALLEST_GAIN / np.sqrt(one)
    terms = np.zeros(node_regression.MOST_TERMS + 1, TERM)
    terms[0] = (one, one, 0, 0.0)
    small = np.zeros((node_regression.SMALL_ROWS, node_regression.PARAMETERS))
    ratio = (u[index] @ u[index] + 1e-300) / (score @ score + 1e-300)
    small[node_regression.CURRENT, node_regression.LOG_SCALE] = 0.25 * np.log(ratio)
    count, loss = node_regression.fit_node(u, score, index, parents, tolerance, terms, work, small)
    # A term that later ones made redundant would still constrain the order of elimination.
    negligible = (
        NEGLIGIBLE_SHARE * min(tolerance, loss) + NEGLIGIBLE_MULTIPLE * node_regression.EXACT
    )
    effects, gains = small[node_regression.TRIAL].tolist(), small[node_regression.GAINS].tolist()
    kept, used = [], defaultdict[int, float](float)
    for k, term in enumerate(terms[: count if loss < np.inf else 0].tolist()):
        if k == 0 or effects[k] > negligible:
            kept.append(term)
            for parent in {term[0], term[1]} - {one}:
                used[parent] += gains[k]
    log_scale, floor = small[node_regression.CURRENT, : node_regression.WEIGHTS].tolist()
    return _Fit(np.exp(log_scale), floor, kept, loss, used)


def _next_batch(fits: dict[int, _Fit]) -> list[int]:
    """Choose coordinates to eliminate together, none of them a parent of another.

    The choice is greedy, and prefers those that fit well and that few others depend on.
    """
    cost = {index: fit.loss for index, fit in fits.items()}
    for fit in fits.values():
        for parent, gain in fit.parents.items():
            cost[parent] += PARENT_PENALTY * min(gain, 1.0)
    batch: set[int] = set()
    needed: set[int] = set()
    for index in sorted(fits, key=cost.__getitem__):
        parents = fits[index].parents.keys()
        if parents and index not in needed and batch.isdisjoint(parents):
            batch.add(index)
            needed.update(parents)
    losses = sorted(fits[index].loss for index in batch)
    limit = DEFERRAL_RATIO * losses[(len(losses) - 1) // 2] + SMALLEST_GAIN if losses else 0.0
    return sorted(index for index in batch if fits[index].loss <= limit)


def _pack(fitted: list[tuple[int, _Fit]]) -> tuple[Records, Records]:
    """Turn fits into the `nodes` and `terms` of a `Transport`."""
    nodes, terms = [], list[tuple[int, int, int, float]]()
    for index, fit in fitted:
        first = len(terms)
        terms += [
            (a, b, 0, weight) for a, b, gate, weight in fit.terms if gate == node_regression.LOG_T
        ]
        middle = len(terms)
        terms += [term for term in fit.terms if term[2] != node_regression.LOG_T]
        nodes.append((index, first, middle, len(terms), fit.scale, fit.floor))
    return np.array(nodes, NODE), np.array(terms, TERM)


def fit_nodes(values: Floats, scores: Floats) -> tuple[Records, Records]:
    """Fit nodes to standardized rows and their scores. Give the nodes, parents first, and terms.

    After each batch, only its parents and the fits that used one of its members are refitted.
    """
    count, dimension = values.shape
    remaining = stale = np.arange(dimension)
    work = np.zeros((node_regression.WORK_ROWS, count))
    u, by_coordinate = np.ones((2, dimension + 1, count))
    fits: dict[int, _Fit] = {}
    eliminated: list[tuple[int, _Fit]] = []
    for _ in range(MOST_BATCHES):
        u[remaining], by_coordinate[remaining] = values.T[remaining], scores.T[remaining]
        for index, parents in zip(
            stale, _candidates(u, by_coordinate, remaining, stale), strict=True
        ):
            fits[int(index)] = _fit(u, by_coordinate, int(index), parents, work)
        batch = [(index, fits.pop(index)) for index in _next_batch(fits)]
        if not batch:
            break
        values, scores = without_nodes(*_pack(batch), values, scores)
        eliminated += batch
        removed = {index for index, _ in batch}
        changed = set().union(*(fit.parents for _, fit in batch))
        remaining = np.array(sorted(fits))
        stale = np.array(
            [
                i
                for i in remaining.tolist()
                if i in changed or not removed.isdisjoint(fits[i].parents)
            ]
        )
    return _pack(eliminated[::-1])
