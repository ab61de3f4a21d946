"""Choosing among maps by their Fisher divergence on held-out points, and by what they cost."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.request import DEFAULT_DRAWS
from ehmc_stan.core.settings import Metric
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps.array_nodes import fit_array_nodes
from ehmc_stan.maps.inverse import standardize, undo_nonlinear, unwrapped
from ehmc_stan.maps.linear import identity
from ehmc_stan.maps.linear_fit import LARGEST_RANK, divergence, fit_linear
from ehmc_stan.maps.nodes import HYPERPARAMETERS
from ehmc_stan.maps.nonlinear_fit import fit_nonlinear
from ehmc_stan.maps.prices import LINEAR_STEPS, NODE_STEPS, SPARSE_STEPS, Prices, prices_of
from ehmc_stan.maps.sparse_fit import SparseFitter
from ehmc_stan.model.coordinates import parallel_arrays, variables
from ehmc_stan.parallel.tasks import Runner

# The share of the points held out. They are the last rows, so whole chains, which keeps them from
# being autocorrelated with the training points.
HELD_OUT = 0.25
# Nodes and shapes need this many training points, and more than the second number are thinned.
FEWEST_POINTS, MOST_POINTS = 90, 512
# A sample is thinned until a linear fit costs this share of a run, but not below ENOUGH_POINTS.
FIT_SHARE, ENOUGH_POINTS = 0.05, 192
# A divergence below the first times d^¼ needs no further round. If a linear map's is below the
# second, nothing else is even tried: 19 proposals of 20 are then accepted.
NEAR_GAUSSIAN, GAUSSIAN = 0.07, 0.015
# Nodes and shapes whose divergence is at most this are not fitted again.
EXACT = 1e-4
# A map's loss is its divergence times the cost of a step to this power. The steps for an effective
# draw grow about as the square root of the divergence. The power is below 2 since a poor map also
# risks a discarded run.
COST_POWER = 1.5
# A map clearly beats another if its loss is below this share of the other's.
WORTHWHILE = 0.75
# Each time in a row that a kind of fit has not done so, its price counts this many times more.
DISCOURAGEMENT = 3
# Nodes are fitted under the sparse layer if that leaves less than this share of the loss. Otherwise
# the hyperparameters range too widely for it, and nodes do better alone.
SPARSE_BASE = 0.25
# A sparse layer is linear in its hyperparameters, so it fails in a funnel's neck, where few points
# are. Above a damping of WIDE, nodes are tried without it. Where those explain most of the loss
# too, its own is multiplied by 1 + (damping / WIDE)².
WIDE = 0.45


class Fitted(NamedTuple):
    """A map with its held-out divergence, and that of the previous map on the same points."""

    transport: Transport
    divergence: float
    divergence_before: float


class _Candidate(NamedTuple):
    transport: Transport
    divergence: float
    loss: float


def fisher_divergence(transport: Transport, sample: ScoredPoints) -> float:
    """Estimate the Fisher divergence from N(0, I) of a sample in a map's standard space."""
    return divergence(*standardize(transport, sample.positions, sample.scores))


def _has_nodes(transport: Transport) -> bool:
    return bool(len(transport.nodes) or len(transport.shapes))


def sparse_width(transport: Transport) -> float:
    """Give how widely the hyperparameters of a sparse layer range, in units of `WIDE`."""
    return float(transport.rows["damping"].max(initial=0.0)) / WIDE


def is_nonlinear(transport: Transport) -> bool:
    """Tell whether a map has more than its linear layer."""
    return _has_nodes(transport) or bool(len(transport.rows) + len(transport.wraps))


def is_near_gaussian(remaining: float, dimension: int) -> bool:
    """Tell whether a divergence is so small that a better map is not worth another round."""
    return bool(remaining < NEAR_GAUSSIAN * dimension**0.25)


def thinned(sample: ScoredPoints, most: int) -> ScoredPoints:
    """Give at most this many points, evenly spaced."""
    count = len(sample.positions)
    return sample if count <= most else sample.take(np.arange(most) * count // most)


def with_linear(transport: Transport, inner: Transport) -> Transport:
    """Give a map the linear layer of another."""
    return transport._replace(
        shift=inner.shift, scale=inner.scale, directions=inner.directions, stretch=inner.stretch
    )


def with_linear_refitted(transport: Transport, sample: ScoredPoints, metric: Metric) -> Transport:
    """Keep a map's other layers, and refit its linear one."""
    values, scores = undo_nonlinear(transport, sample.positions, sample.scores)
    if not (usable := np.isfinite(values.sum(axis=1) + scores.sum(axis=1))).all():
        values, scores = values[usable], scores[usable]
    if len(values) < 2:
        return transport
    return with_linear(transport, fit_linear(values, scores, metric, drawn=True))


class MapFitter:
    """Fits maps to one posterior, round after round, and remembers which kinds of fit have paid.

    A kind is tried only while its price is below the cost of the run that it might shorten. So
    where no map helps, the fits soon stop, and a diagonal one is left.
    """

    def __init__(
        self,
        metric: Metric,
        prices: Prices,
        sparse: SparseFitter | None = None,
        arrays: Callable[[ScoredPoints], Transport | None] = lambda _: None,
    ) -> None:
        self.metric, self.prices, self.sparse, self.arrays = metric, prices, sparse, arrays
        self._failures = {"sparse": 0, "nodes": 0}
        # Whether nodes alone can do a sparse layer's work. None until they have been tried.
        self._nodes_suffice: bool | None = None
        self.arithmetic = 0.0  # the price of all its fits so far, in evaluations

    def fit(
        self, sample: ScoredPoints, nonlinear: bool, current: Transport, run_cost: float
    ) -> Fitted:
        """Give the map with the lowest held-out loss.

        The candidates are a linear map, a sparse one, the `current` map with a new linear layer,
        and, if `nonlinear`, new nodes and shapes. The winner's linear layer is refitted to the
        whole sample. The `current` map is kept unchanged if it clearly beats them all. `run_cost`
        is the evaluations that a run under it would take. Its wraps are kept.
        """
        if len(wraps := current.wraps):
            inner = ScoredPoints(*unwrapped(wraps, *sample[:2]), sample.log_densities)
            fitted = self.fit(inner, nonlinear, current._replace(wraps=wraps[:0]), run_cost)
            return fitted._replace(transport=fitted.transport._replace(wraps=wraps))
        count, dimension = sample.positions.shape
        affordable = FIT_SHARE * run_cost / self.prices.in_evaluations(LINEAR_STEPS)
        sample = thinned(sample, max(ENOUGH_POINTS, int(min(count, affordable))))
        self.arithmetic += self.prices.in_evaluations(LINEAR_STEPS * len(sample.positions))
        cut = round(len(sample.positions) * (1 - HELD_OUT))
        training, held_out = sample.take(slice(cut)), sample.take(slice(cut, None))

        def judged(transport: Transport) -> _Candidate:
            return self._judge(with_linear_refitted(transport, training, self.metric), held_out)

        before, settled = self._judge(current, held_out), True
        best = linear = base = judged(identity(dimension))
        if linear.divergence > GAUSSIAN * dimension**0.25:
            if layer := self._sparse_layer(training, nonlinear, run_cost):
                sparse = judged(layer)
                best = self._better("sparse", sparse, linear, before)
                replaceable = self._nodes_suffice is not False and sparse_width(layer) > 1
                if sparse.divergence < SPARSE_BASE * linear.divergence and not replaceable:
                    base, settled = sparse, self._failures["sparse"] > 0
            if _has_nodes(current) or (len(current.rows) and not layer):
                best = min(best, judged(current), key=self._loss)
            if nonlinear and (pooled := self.arrays(training)):
                best = min(best, judged(pooled), key=self._loss)
            points = min(cut, MOST_POINTS)
            wanted = nonlinear and settled and cut >= FEWEST_POINTS and best.divergence > EXACT
            # Nodes can shorten only the run that the best map so far would leave.
            left = run_cost * np.sqrt(np.fmin(1, best.divergence / (before.divergence + EXACT)))
            if wanted and self._may_pay("nodes", NODE_STEPS * points, 0, max(left, DEFAULT_DRAWS)):
                fresh = judged(fit_nonlinear(base.transport, thinned(training, points)))
                if layer and base is linear:
                    self._nodes_suffice = fresh.loss < SPARSE_BASE * linear.loss
                best = self._better("nodes", fresh, best, before)
        if self._loss(before) < WORTHWHILE * self._loss(best):
            return Fitted(current, before.divergence, before.divergence)
        whole = with_linear_refitted(best.transport, sample, self.metric)
        return Fitted(whole, best.divergence, before.divergence)

    def _judge(self, transport: Transport, held_out: ScoredPoints) -> _Candidate:
        remaining = fisher_divergence(transport, held_out)
        loss = remaining * self.prices.step(transport) ** COST_POWER
        return _Candidate(transport, remaining, loss)

    def _loss(self, candidate: _Candidate) -> float:
        """Give a candidate's loss, with the risk of a wide sparse layer if nodes can avoid it."""
        risk = sparse_width(candidate.transport) ** 2 if self._nodes_suffice else 0.0
        return candidate.loss * (1 + risk)

    def _may_pay(self, kind: str, arithmetic: float, evaluations: int, run_cost: float) -> bool:
        price = self.prices.in_evaluations(arithmetic) + evaluations
        may_pay = bool(price * DISCOURAGEMENT ** self._failures[kind] < run_cost)
        self.arithmetic += may_pay * (price - evaluations)
        return may_pay

    def _better(
        self, kind: str, new: _Candidate, best: _Candidate, before: _Candidate
    ) -> _Candidate:
        """Give the better of two candidates, and note whether the new one's fit has paid."""
        paid = self._loss(new) < WORTHWHILE * min(self._loss(best), self._loss(before))
        self._failures[kind] = 0 if paid else self._failures[kind] + 1
        return min(best, new, key=self._loss)

    def _sparse_layer(
        self, sample: ScoredPoints, nonlinear: bool, run_cost: float
    ) -> Transport | None:
        arithmetic = SPARSE_STEPS * len(sample.positions)
        if not (self.sparse and self._may_pay("sparse", arithmetic, self.sparse.cost, run_cost)):
            return None
        layer = self.sparse.fit(sample, nonlinear)
        self._failures["sparse"] += layer is None
        return layer


def fitter_for(runner: Runner, metric: Metric, rng: np.random.Generator) -> MapFitter:
    """Give a fitter for the runner's model. In few dimensions, it needs no sparse layer."""
    may_be_sparse = metric == "low_rank" and runner.model.dimension > LARGEST_RANK
    sparse = SparseFitter(runner, rng) if may_be_sparse else None
    groups = [each for each in parallel_arrays(runner.model) if len(each) > 2 * HYPERPARAMETERS]
    small = [each for each in variables(runner.model) if len(each) <= HYPERPARAMETERS]
    shared = np.concatenate([np.empty(0, np.int64), *small])[: 2 * HYPERPARAMETERS]
    arrays = partial(fit_array_nodes, groups, shared)
    return MapFitter(metric, prices_of(runner.model), sparse, arrays)
