"""Choosing the nodes of a map, and their order, by variable elimination.

A coordinate's element of the joint score is the score of its distribution given all the others. So
a node can be fitted to it by regression. If the node is exact, its standardized residual y is
independent of the other coordinates, and the chain rule leaves them with the scores of their joint
marginal. The same step then applies to that marginal.

Coordinates are eliminated in batches, children before their parents. In a hierarchical model that
removes the group effects first, and yields the non-centred parameterization.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers, Records
from ehmc_stan.core.transport import NODE, TERM
from ehmc_stan.maps.inverse import without_nodes
from ehmc_stan.maps.node_regression import LOG_T, Arrays, fit_node, new_arrays

# The coordinates are ranked by how much they look like hyperparameters. The first HYPERPARAMETERS
# are candidate parents of all: enough for a location and a scale at each of three levels. The first
# POOL are screened by correlation, which keeps the time linear in d. Each measure of correlation
# nominates BEST_CORRELATED of them, since one alone misses the second of two crossed scales.
HYPERPARAMETERS, POOL, BEST_CORRELATED = 7, 512, 2
# Where the pool cannot hold all coordinates, this many are screened against all others. A pattern
# that a tenth of the coordinates share then shows several times.
PROBES = 64
# A term must lower the Fisher divergence by this much divided by √d, to repay its cost in a step.
SMALLEST_GAIN = 0.02
# The most batches, which bounds the time where all coordinates depend on one another.
MOST_BATCHES = 24
# A coordinate is deferred if its loss exceeds this many times the batch's median, plus
# SMALLEST_GAIN. Its conditional distribution may be simpler once the others are eliminated. Without
# this, nested funnels are left with 7 times the divergence.
DEFERRAL_RATIO = 5.0


class NodeFit(NamedTuple):
    """A fitted node."""

    scale: float
    floor: float
    terms: list[tuple[int, int, int, float]]
    loss: float
    parents: set[int]


def _unit_rows(rows: Floats) -> Floats:
    """Centre and normalize each row in place, so that the product of two is their correlation.

    The result is in single precision, which is enough for ranking and twice as fast.
    """
    rows -= rows.mean(axis=1, keepdims=True)
    rows *= 1 / np.sqrt(np.einsum("ij,ij->i", rows, rows) + 1e-300)[:, None]
    return rows.astype(np.float32)


def _largest(rows: Floats) -> Integers:
    """Give the places of each row's BEST_CORRELATED largest elements, which are overwritten."""
    places = np.empty((len(rows), BEST_CORRELATED), np.int64)
    for place in places.T:
        place[:] = rows.argmax(axis=1)
        rows[np.arange(len(rows)), place] = -1.0
    return places


class _Screen:
    """The rows whose correlations suggest parents: each coordinate's value, score, log |score|."""

    def __init__(self, u: Floats, scores: Floats) -> None:
        self.spread, self.values = u.std(axis=1), _unit_rows(u.copy())
        self.scores, self.logs = np.empty((2, *scores.shape), np.float32)
        self.rank = np.empty(len(scores))
        self.update(scores, np.arange(len(scores)))

    def update(self, scores: Floats, changed: Integers) -> None:
        """Take in the new scores of some coordinates."""
        rows = scores[changed]
        self.logs[changed] = _unit_rows(np.log(abs(rows) + 1e-300))
        self.scores[changed] = _unit_rows(rows)
        # sd(u)·sd(score) is least for an independent Gaussian, and large for a parent of many.
        self.rank[changed] = self.spread[changed] * np.sqrt(np.einsum("ij,ij->i", rows, rows))


def _common_offsets(screen: _Screen, remaining: Integers, wanted: Integers) -> list[int]:
    """Give the differences of index at which scores are most often strongly correlated.

    They arise where a[i] depends on b[i] in two arrays of parameters.
    """
    probes = wanted[:: -(-len(wanted) // PROBES)]
    correlation = abs(screen.scores[probes] @ screen.scores[remaining].T)
    correlation[probes[:, None] == remaining] = 0.0
    counts = Counter(abs(remaining[_largest(correlation)] - probes[:, None]).ravel().tolist())
    return [offset for offset, _ in counts.most_common(BEST_CORRELATED)]


def _candidates(screen: _Screen, remaining: Integers, wanted: Integers) -> list[set[int]]:
    """List the candidate parents of each wanted coordinate, among those not yet eliminated.

    The candidates are:

    - its neighbours in the parameter vector, as in a time series, and those at `_common_offsets`;
    - those whose score is most correlated with its score, which suggests a parent of the mean;
    - those whose value is most correlated with its log |score|, which suggests one of the scale;
    - those that rank highest by these two measures over all wanted coordinates;
    - the likeliest hyperparameters.
    """
    pool = remaining[np.argsort(-screen.rank[remaining])[:POOL]]
    place = np.searchsorted(remaining, wanted)
    own = [remaining[place - 1], remaining[(place + 1) % len(remaining)]]
    shared = pool[:HYPERPARAMETERS].tolist()
    for offset in _common_offsets(screen, remaining, wanted) if len(remaining) > POOL else []:
        for partner in (wanted - offset, wanted + offset):
            own.append(np.where(np.isin(partner, remaining), partner, wanted))
    itself = np.nonzero(wanted[:, None] == pool)
    for mine, theirs in ((screen.scores, screen.scores), (screen.logs, screen.values)):
        squares = np.square(mine[wanted] @ theirs[pool].T)
        squares[itself] = 0.0
        # A parent that many share may correlate weakly with each, but stands out in the sum.
        shared += pool[np.argsort(-squares.sum(axis=0))[:BEST_CORRELATED]].tolist()
        own.extend(pool[_largest(squares)].T)
    return [{*row, *shared} for row in np.transpose(own).tolist()]


def fit_one(u: Floats, score: Floats, index: int, candidates: set[int], arrays: Arrays) -> NodeFit:
    """Fit one coordinate's node."""
    one = len(u) - 1
    parents, tolerance = np.array([*sorted(candidates - {index}), one]), SMALLEST_GAIN / one**0.5
    count, loss, scale, floor = fit_node(u, score, index, parents, tolerance, *arrays)
    terms = arrays[0][:count].tolist()
    return NodeFit(scale, floor, terms, loss, {i for term in terms for i in term[:2]} - {one})


def _next_batch(fits: dict[int, NodeFit]) -> list[int]:
    """Choose coordinates to eliminate together, none of them a parent of another.

    The choice is greedy, and prefers those that fit well.
    """
    batch: set[int] = set()
    needed: set[int] = set()
    for index in sorted(fits, key=lambda index: fits[index].loss):
        parents = fits[index].parents
        if parents and index not in needed and batch.isdisjoint(parents):
            batch.add(index)
            needed.update(parents)
    losses = sorted(fits[index].loss for index in batch)
    limit = DEFERRAL_RATIO * losses[(len(losses) - 1) // 2] + SMALLEST_GAIN if losses else 0.0
    return sorted(index for index in batch if fits[index].loss <= limit)


def pack(fitted: list[tuple[int, NodeFit]]) -> tuple[Records, Records]:
    """Turn fits into the `nodes` and `terms` of a `Transport`."""
    nodes, terms = [], list[tuple[int, int, int, float]]()
    for index, fit in fitted:
        first = len(terms)
        terms += [(a, b, 0, weight) for a, b, gate, weight in fit.terms if gate == LOG_T]
        middle = len(terms)
        terms += [term for term in fit.terms if term[2] != LOG_T]
        nodes.append((index, first, middle, len(terms), fit.scale, fit.floor))
    return np.array(nodes, NODE), np.array(terms, TERM)


def _eliminate(
    batch: list[tuple[int, NodeFit]], parents: list[int], u: Floats, scores: Floats
) -> None:
    """Replace the scores of a batch's parents by their marginal ones. No other row is needed."""
    rows = np.array(parents + [index for index, _ in batch])
    place = np.full(len(u), len(rows))
    place[rows] = np.arange(len(rows))
    nodes, terms = pack(batch)
    nodes["index"] = place[nodes["index"]]
    terms["parent"], terms["other"] = place[terms["parent"]], place[terms["other"]]
    scores[parents] = without_nodes(nodes, terms, u[rows].T, scores[rows].T)[1].T[: len(parents)]


def fit_nodes(values: Floats, scores: Floats) -> tuple[Records, Records]:
    """Fit nodes to standardized rows and their scores. Give the nodes, parents first, and terms.

    After each batch, only its parents and the fits that used one of its members are refitted.
    """
    count, dimension = values.shape
    remaining = stale = np.arange(dimension)
    u, by_coordinate = np.ones((dimension + 1, count)), scores.T.copy()
    u[:-1], arrays = values.T, new_arrays(count)
    fits: dict[int, NodeFit] = {}
    eliminated: list[tuple[int, NodeFit]] = []
    # Screening would nominate nearly all of a few coordinates.
    screen = _Screen(u[:-1], by_coordinate) if dimension > 2 * HYPERPARAMETERS else None
    for _ in range(MOST_BATCHES):
        if screen and len(remaining) > 2 * HYPERPARAMETERS:
            candidates = _candidates(screen, remaining, stale)
        else:
            candidates = [set(remaining.tolist())] * len(stale)
        for index, parents in zip(stale.tolist(), candidates, strict=True):
            fits[index] = fit_one(u, by_coordinate[index], index, parents, arrays)
        batch = [(index, fits.pop(index)) for index in _next_batch(fits)]
        if not batch:
            break
        eliminated += batch
        removed = {index for index, _ in batch}
        changed = set().union(*(fit.parents for _, fit in batch))
        _eliminate(batch, sorted(changed), u, by_coordinate)
        if screen:
            screen.update(by_coordinate, np.array(sorted(changed)))
        remaining = np.array(sorted(fits))
        stale = np.array(
            [
                i
                for i in remaining.tolist()
                if i in changed or not removed.isdisjoint(fits[i].parents)
            ]
        )
    return pack(eliminated[::-1])
