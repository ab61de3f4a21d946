"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, arXiv:1507.02646).

The tests hold it to ArviZ's. That has another interface on each of its lines, and does not give the
fitted tail, which tells how much of a mean the draws may have missed.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, softmax

from ehmc_stan.core.arrays import Floats

# Beyond this shape k of the terms' tail, their mean converges too slowly to be of use.
GOOD_K = 0.7
# A tail of fewer terms cannot be fitted.
SHORTEST_TAIL = 5
# A tail that rises by less than this share of its start is rounding noise.
ROUNDING = 1e-8
# The shortfall is what a sample this many times as large would add to the mean.
LARGER = 1000
# A light tail may be luck. This is two standard errors of a shape that 4,000 draws give. Without
# it, a heavy tail passes, and is off by over four stated errors, about one time in ten.
CAUTION = 0.2


class Smoothed(NamedTuple):
    """Rows of terms after smoothing.

    `biases` are the likely amounts by which `log_means` are too low, and `shortfalls` the most.
    """

    log_means: Floats
    relative: Floats  # the terms over their mean
    shapes: Floats
    biases: Floats
    shortfalls: Floats


def _fit_pareto(excesses: Floats) -> tuple[Floats, Floats]:
    """Give the shape and the scale of each ascending row, as Zhang and Stephens (2009) do.

    The shape is then drawn towards a half, as if by ten more terms.
    """
    count = excesses.shape[1]
    ranks = np.arange(30 + int(math.sqrt(count))) + 0.5
    quartile = np.maximum(excesses[:, int(count / 4 + 0.5) - 1, None], 1e-100 * excesses[:, -1:])
    grid = 1 / excesses[:, -1:] + (1 - np.sqrt(len(ranks) / ranks)) / (3 * quartile)
    shapes = np.log1p(-grid[:, :, None] * excesses[:, None]).mean(axis=2)
    heights = np.nan_to_num(count * (np.log(-grid / shapes) - shapes - 1), nan=-np.inf)
    rate = (softmax(heights, axis=1) * grid).sum(axis=1)
    shape = np.log1p(-rate[:, None] * excesses).mean(axis=1)
    return (count * shape + 5) / (count + 10), -shape / rate


def _quantiles(shapes: Floats, scales: Floats, tail_shares: Floats) -> Floats:
    logs = -np.log(tail_shares)
    return np.asarray(scales[:, None] * logs * exprel(shapes[:, None] * logs))


@np.errstate(all="ignore")
def smooth(log_terms: Floats) -> Smoothed:
    """Replace the largest terms of each row by the quantiles of their generalized Pareto fit."""
    count, top = log_terms.shape[1], log_terms.max(axis=1, keepdims=True)
    terms, length = np.exp(log_terms - top), math.ceil(min(count / 5, 3 * math.sqrt(count)))
    shapes, missed = np.full(len(terms), np.inf), np.full((2, len(terms)), np.inf)
    if length >= SHORTEST_TAIL:
        rows = np.arange(len(terms))[:, None]
        places = np.argpartition(terms, -length - 1, axis=1)[:, -length - 1 :]
        places = places[rows, np.argsort(terms[rows, places], axis=1)]
        start, places = terms[rows, places[:, :1]], places[:, 1:]
        shapes, scales = _fit_pareto(terms[rows, places] - start)
        is_flat = 1 - start[:, 0] <= ROUNDING
        shapes[is_flat], scales[is_flat] = 0.0, 0.0
        shares = (np.arange(length, 0, -1) - 0.5) / length
        terms[rows, places] = np.fmin(start + _quantiles(shapes, scales, shares), 1.0)
        edges = shares[-1] * np.geomspace(1, 1 / LARGER, 9)
        for row, heavier in zip(missed, (shapes, shapes + CAUTION), strict=True):
            beyond = start + _quantiles(heavier, scales, np.sqrt(edges[1:] * edges[:-1]))
            excesses = (beyond - terms[rows, places[:, -1:]]).clip(0)
            row[:] = excesses @ -np.diff(edges) * length / count
    means = terms.mean(axis=1)
    shapes, shortfalls = (np.where(np.isnan(x), np.inf, x) for x in (shapes, missed / means))
    return Smoothed(
        np.log(means) + top[:, 0], terms / means[:, None], shapes, *np.log1p(shortfalls)
    )
