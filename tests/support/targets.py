"""Small targets with exact draws, and maps to run kernels under."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse, special, stats

from ehmc_stan.core.conditional import (
    Conditional,
    Expansion,
    Frame,
    Interpolant,
    Surrogate,
    constant,
)
from ehmc_stan.core.transport import MARGIN, NODE, ROW, SHAPE, TERM, WRAP
from ehmc_stan.kernels.laplace import NUDGE
from ehmc_stan.maps.linear import linear_map
from ehmc_stan.maps.sparsity import Pattern
from ehmc_stan.model.loading import load_model
from ehmc_stan.native.control import new_controls
from ehmc_stan.parallel.tasks import TaskContext
from ehmc_stan.warmup.blocks import make_blocks

PROGRAMS = Path(__file__).resolve().parents[2] / "scripts" / "bench" / "targets"


class Target(NamedTuple):
    """`standardize` takes exact draws to independent standard normals, or to a part of them."""

    program: Path
    data: str
    draw: Callable
    standardize: Callable


def _draw_funnel(count, rng):
    z = rng.standard_normal((count, 3))
    return np.column_stack([3 * z[:, 0], z[:, 1:] * np.exp(1.5 * z[:, :1])])


def _draw_modes(count, rng):
    second = rng.random((count, 1)) < 0.3
    z = rng.standard_normal((count, 2))
    return np.where(second, 2 + 0.5 * z, -1 + z)


FUNNEL = Target(
    PROGRAMS / "funnel.stan",
    '{"D": 3}',
    _draw_funnel,
    lambda x: np.column_stack([x[:, 0] / 3, x[:, 1:] / np.exp(x[:, :1] / 2)]),
)
MODES = Target(
    PROGRAMS / "modes.stan",
    '{"D": 2, "K": 2, "share": [0.7, 0.3], "place": [-1, 2], "width": [1, 0.5]}',
    _draw_modes,
    lambda x: stats.norm.ppf(0.7 * stats.norm.cdf(x, -1, 1) + 0.3 * stats.norm.cdf(x, 2, 0.5)),
)


def _draw_half_funnel(count, rng):
    x = _draw_funnel(count, rng)
    x[:, 1] = abs(x[:, 1])
    return x


def _standardize_half_funnel(x):
    z = FUNNEL.standardize(x)
    z[:, 1] = stats.norm.ppf(stats.halfnorm.cdf(z[:, 1]))
    return z


HALF_FUNNEL = Target(
    Path(__file__).with_name("half_funnel.stan"), "{}", _draw_half_funnel, _standardize_half_funnel
)


@cache
def _model(program, data):
    return load_model(program, data, seed=1, backend="embedded", notify=print)


def context_of(model):
    return TaskContext(model, new_controls(model.gradient_address, model.handle, 1)[0])


def open_context(target):
    return context_of(_model(target.program, target.data))


def identity(dimension):
    return linear_map(np.zeros(dimension), np.ones(dimension))


def random_map(
    rng, dimension=3, rank=2, nodes=True, shapes=True, strength=0.3, sparse=False, wraps=False
):
    """Make a map with every kind of part, which fits no target in particular."""
    directions = np.linalg.qr(rng.standard_normal((dimension, dimension)))[0][:rank]
    transport = linear_map(
        strength * rng.standard_normal(dimension),
        np.exp(strength * rng.standard_normal(dimension)),
        directions,
        np.exp(strength * rng.standard_normal(rank)),
    )
    if shapes:
        powers = np.exp(rng.uniform(-0.6, 0.6, 4))
        rows = [(0, 0.2, 1.3, *powers[:2]), (dimension - 1, -0.1, 0.8, *powers[2:])]
        transport = transport._replace(shapes=np.array(rows, SHAPE))
    if nodes:
        order, one, node_rows, term_rows = rng.permutation(dimension), dimension, [], []
        for n in range(1, dimension):
            first, parent, other = len(term_rows), order[n - 1], order[0]
            kinds = [(parent, one, 0), (other, one, 0), (one, one, 1), (parent, other, 0)]
            kinds += [(parent, one, 1), (other, one, 2)]
            term_rows += [(*kind, strength * rng.uniform(-0.5, 0.5)) for kind in kinds]
            floor = rng.choice([0.0, 0.7])
            node_rows.append((order[n], first, first + 2, len(term_rows), 1.2, floor))
        transport = transport._replace(
            nodes=np.array(node_rows, NODE),
            terms=np.array(term_rows, TERM),
            center=strength * rng.standard_normal(dimension),
            spread=np.exp(strength * rng.standard_normal(dimension)),
        )
    if wraps:  # and a mirrored coordinate
        turned = np.array([(0, 0.3), (dimension - 1, 0.85)], WRAP)
        transport = transport._replace(
            wraps=turned, spread=transport.spread * np.resize([-1, 1], dimension)
        )
    return with_random_sparse_layer(transport, rng, strength) if sparse else transport


def with_random_sparse_layer(transport, rng, strength=0.3):
    """Add a full triangle, whose first coordinate is a hyperparameter."""
    dimension = len(transport.shift)
    rows, order = np.zeros(dimension, ROW), rng.permutation(dimension)
    rows["index"], rows["last"] = order, np.cumsum(np.arange(dimension))
    rows["lead"][1:], rows["damping"][0] = strength * rng.standard_normal(dimension - 1), 0.8
    parents = np.concatenate([order[:n] for n in range(dimension)])
    tables = strength * rng.standard_normal((2, 2 * dimension + len(parents)))
    tables[:, [0, dimension]] = 0.0
    return transport._replace(rows=rows, parents=parents, factor=tables.ravel())


def _draw_hierarchy(count, rng):
    v, z = rng.standard_normal(count), rng.standard_normal((3, count))
    w = 0.5 * v + z[0]
    x = np.cumsum([rng.logistic(w, np.exp(v / 2)), np.exp(v / 2) * z[1], z[2]], axis=0)
    p, r = rng.beta(2, 3, count), rng.gamma(3, np.exp(-v / 3))
    return np.column_stack([v, w, *x, special.logit(p), np.log(r)])


def _standardize_hierarchy(theta):
    v, w, first, second, third, p, r = theta.T
    shares = [
        special.expit((first - w) / np.exp(v / 2)),
        stats.beta.cdf(special.expit(p), 2, 3),
        stats.gamma.cdf(np.exp(r + v / 3), 3),
    ]
    gaussian = [v, w - 0.5 * v, (second - first) / np.exp(v / 2), third - second]
    return np.column_stack([*gaussian, *stats.norm.ppf(shares)])


HIERARCHY = Target(
    Path(__file__).with_name("hierarchy.stan"), "{}", _draw_hierarchy, _standardize_hierarchy
)


def wrong_expansion():
    """Make an expansion for `wrong_layer` whose one matrix is diagonal."""
    return Expansion(np.append(np.ones(7), np.zeros(9))[None], np.full((1, 7), 0.1 / NUDGE))


def wrong_layer(rng, guessed=False, **changes):
    """Make a conditional layer for HIERARCHY that has every part, each of them at random."""
    graph = sparse.csr_array(
        np.eye(7) + np.diag([0, 0, 1, 1, 0, 0], 1) + np.diag([0, 0, 1, 1, 0, 0], -1)
    )
    blocks = make_blocks(
        Pattern(graph, 0.3 * rng.standard_normal((2, 7))), np.array([1, 0]), np.ones(7)
    )
    blocks = blocks._replace(margins=np.array([(5, 2, 0.02), (6, 1, 0.3)], MARGIN))

    def function(mean, size):
        anchors, coefficients = rng.standard_normal((2, 5)), rng.standard_normal((3, 5)) / 2
        return Interpolant(anchors, coefficients, size * rng.standard_normal((3, len(mean))), mean)

    table = np.zeros(14 + len(blocks.parents))
    table[2:7] = np.where(blocks.order[2:] == 5, -1.5, 0)
    factor = function(
        table, 0.1 * np.append(np.isin(range(14), range(2, 7)), np.ones(len(blocks.parents)))
    )
    return Conditional(
        blocks,
        Frame(np.array([0.4, -0.3]), np.array([0.7, 1.2]), np.array([[1, 0], [0.6, 0.8]])),
        function(np.array([0, 0, 0, 0, 0, 0.4, 2]), 0.03),
        factor if guessed else constant(2, np.empty(0)),
        Surrogate(function(np.zeros(1), 2.0), -1.0, 1.0),
        1.0,
    )._replace(**changes)
