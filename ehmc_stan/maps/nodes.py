"""Finding which coordinates depend on which: the nodes of a map, by elimination.

A coordinate's score is the score of its law given all the others. Once a node has captured that
law, the coordinate's y is free of the rest, and the chain rule leaves the others with the scores of
their joint marginal. So leaves go first, in waves, and the coordinates that they hang on go last.
"""

from typing import NamedTuple

import numpy as np

from ehmc_stan.arrays import Floats, Integers, Records
from ehmc_stan.hot import regression
from ehmc_stan.maps.inverse import without_nodes
from ehmc_stan.values import NODE, TERM

# With this few coordinates left, each may hang on any other. With more, it may hang on the hubs,
# on its neighbours in the parameter vector, and on its best partners in the pool by two measures.
FEW = 14
HUBS, PARTNERS, POOL = 7, 2, 512
MOST_WAVES = 24
# A term must take this much, over √d, off the Fisher divergence.
SMALLEST_GAIN = 0.02
# Removing a coordinate is charged its own loss, and up to this much for each node that needs it.
HARM = 0.3
# A coordinate waits if its loss is this many times the wave's median: its turn may come later, with
# a simpler law.
WAITING_RATIO = 5.0


class _Fit(NamedTuple):
    """One coordinate's law given its parents. `gains` has what each term took off the loss."""

    scale: float
    floor: float
    terms: Records
    gains: Floats
    loss: float
    parents: frozenset[int]


def _unit_rows(rows: Floats) -> Floats:
    centred = rows - rows.mean(axis=1, keepdims=True)
    return np.asarray(centred / (np.linalg.norm(centred, axis=1, keepdims=True) + 1e-300))


def _candidates(u: Floats, scores: Floats, left: Integers, wanted: Integers) -> list[Integers]:
    """List the possible parents, among the coordinates left, of each wanted one."""
    if len(left) <= FEW:
        return [left[left != index] for index in wanted]
    # sd(u)·sd(score) is 1 for a free Gaussian coordinate, and large for one that many hang on.
    pool = left[np.argsort(-u[left].std(axis=1) * scores[left].std(axis=1))[:POOL]]
    own = scores[wanted]
    sizes = np.log(own**2 + 0.01 * np.median(own**2, axis=1, keepdims=True) + 1e-300)
    place = np.searchsorted(left, wanted)
    columns = [left[place - 1, None], left[(place + 1) % len(left), None]]
    for mine, theirs in ((own, scores[pool]), (sizes, u[pool])):
        strength = np.abs(_unit_rows(mine) @ _unit_rows(theirs).T)
        strength[wanted[:, None] == pool] = 0.0
        # A scale that many share shows best in the sum over them.
        shared = pool[np.argsort(-(strength**2).sum(axis=0))[:PARTNERS]]
        columns.append(np.tile(shared, (len(wanted), 1)))
        columns.append(pool[np.argpartition(-strength, PARTNERS, axis=1)[:, :PARTNERS]])
    columns.append(np.tile(pool[:HUBS], (len(wanted), 1)))
    rows = np.hstack(columns).tolist()
    return [np.array(sorted(set(row) - {i})) for i, row in zip(wanted.tolist(), rows, strict=True)]


def _fit(u: Floats, scores: Floats, index: int, parents: Integers, work: Floats) -> _Fit:
    one, score = len(u) - 1, scores[index]
    tolerance = SMALLEST_GAIN / np.sqrt(one)
    terms = np.zeros(regression.MOST_TERMS + 1, TERM)
    terms[0] = (one, one, 0, 0.0)
    small = np.zeros((regression.SMALL_ROWS, regression.PARAMETERS))
    ratio = (u[index] @ u[index] + 1e-300) / (score @ score + 1e-300)
    small[regression.CURRENT, regression.LOG_SCALE] = 0.25 * np.log(ratio)
    parents = np.append(parents, one).astype(np.int64)
    count, loss = regression.fit_node(u, score, index, parents, tolerance, terms, work, small)
    # A term that later ones made idle would still tie this coordinate to its parent.
    keep = small[regression.TRIAL, :count] > 0.1 * min(tolerance, loss) + 100 * regression.EXACT
    keep[0] = True
    terms, gains = terms[:count][keep], small[regression.GAINS, :count][keep]
    log_scale, floor = small[regression.CURRENT, : regression.WEIGHTS]
    used = frozenset(terms["parent"].tolist() + terms["other"].tolist()) - {one}
    return _Fit(
        np.exp(log_scale), floor, terms, gains, loss, used if loss < np.inf else frozenset()
    )


def _next_wave(fits: dict[int, _Fit], dimension: int) -> list[int]:
    """Choose coordinates that do not hang on each other, those first that cost least to remove."""
    harm = np.zeros(dimension + 1)
    for fit in fits.values():
        gains = dict.fromkeys(
            [dimension, *fit.terms["parent"].tolist(), *fit.terms["other"].tolist()], 0.0
        )
        for (parent, other, _, _), gain in zip(fit.terms.tolist(), fit.gains.tolist(), strict=True):
            gains[parent] += gain
            gains[other] += gain
        harm[list(gains)] += HARM * np.minimum(list(gains.values()), 1.0)
    wave: set[int] = set()
    needed: set[int] = set()
    for index in sorted(fits, key=lambda index: fits[index].loss + harm[index]):
        parents = fits[index].parents
        if parents and index not in needed and not parents & wave:
            wave.add(index)
            needed |= parents
    losses = sorted(fits[index].loss for index in wave)
    bar = WAITING_RATIO * losses[(len(losses) - 1) // 2] + SMALLEST_GAIN if losses else 0.0
    return sorted(index for index in wave if fits[index].loss <= bar)


def _pack(fitted: list[tuple[int, _Fit]]) -> tuple[Records, Records]:
    nodes, parts, first = np.empty(len(fitted), NODE), [np.empty(0, TERM)], 0
    for n, (index, fit) in enumerate(fitted):
        of_scale = fit.terms["gate"] == regression.OF_SCALE
        last = first + len(of_scale)
        nodes[n] = (index, first, first + of_scale.sum(), last, fit.scale, fit.floor)
        parts.append(fit.terms[np.argsort(~of_scale, kind="stable")])
        first = last
    terms = np.concatenate(parts, dtype=TERM)
    terms["gate"][terms["gate"] == regression.OF_SCALE] = 0
    return nodes, terms


def fit_nodes(values: Floats, scores: Floats) -> tuple[Records, Records]:
    """Fit nodes to standardized rows and their scores. Give the nodes, parents first, and terms."""
    count, dimension = values.shape
    left = stale = np.arange(dimension)
    work = np.zeros((regression.WORK_ROWS, count))
    fits: dict[int, _Fit] = {}
    eliminated: list[tuple[int, _Fit]] = []
    for _ in range(MOST_WAVES):
        u, by_coordinate = np.vstack([values.T, np.ones(count)]), scores.T.copy()
        u = np.ascontiguousarray(u)
        for index, parents in zip(stale, _candidates(u, by_coordinate, left, stale), strict=True):
            fits[int(index)] = _fit(u, by_coordinate, int(index), parents, work)
        wave = [(index, fits.pop(index)) for index in _next_wave(fits, dimension)]
        if not wave:
            break
        values, scores = without_nodes(*_pack(wave), values, scores)
        eliminated += wave
        gone = {index for index, _ in wave}
        changed = set().union(*(fit.parents for _, fit in wave))
        left = np.array(sorted(fits))
        stale = np.array([i for i in left.tolist() if i in changed or fits[i].parents & gone])
    return _pack(eliminated[::-1])
