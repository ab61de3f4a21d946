"""Which points the known components account for.

Each component has an envelope: the standard Gaussian under its map, raised until it lies above the
posterior density at nearly all of its own states. A point whose density is above every envelope is
uncovered: there is mass there that no map knows of. An exact map has a tight envelope and a poor
one a loose one, so the test needs no threshold that depends on the model.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps.partition import locate, make_partition
from ehmc_stan.search.modes import Mode, restricted

# An envelope's height is the median of the maxima of runs of this many states, which a few chains
# that are stuck somewhere else do not raise. The margin keeps an exact map's own points below it.
BLOCK, MARGIN = 32, 1.0
# The median of this many maxima is precise enough.
MOST_BLOCKS = 24


class Envelope(NamedTuple):
    transport: Transport
    log_height: float


def log_ratios(transport: Transport, sample: ScoredPoints) -> Floats:
    """Give the log importance ratios of points, against the standard Gaussian under a map."""
    _, densities = locate(make_partition([transport], [0.0]), sample.positions)
    return sample.log_densities - densities[:, 0]


def _some_blocks(count: int) -> Integers:
    """Give the rows of up to MOST_BLOCKS evenly spaced blocks."""
    firsts = np.arange(0, count, BLOCK * -(-count // (BLOCK * MOST_BLOCKS)))
    rows = (firsts[:, None] + np.arange(BLOCK)).ravel()
    return rows[rows < count]


def envelope_of(transport: Transport, states: ScoredPoints) -> Envelope:
    """Give the envelope of a component, from its states in the order that chains made them."""
    ratios = log_ratios(transport, states.take(_some_blocks(len(states.positions))))
    maxima = np.maximum.reduceat(ratios, np.arange(0, len(ratios), BLOCK))
    return Envelope(transport, float(np.median(maxima)) + MARGIN)


def envelope_of_mode(mode: Mode) -> Envelope:
    """Give the envelope of a mode that has only its importance sample."""
    _, sample, log_weights, _ = mode.approximation
    ratios = log_ratios(mode.transport, sample.take(np.isfinite(log_weights)))
    return Envelope(mode.transport, float(ratios.max()) + MARGIN)


def excess(envelopes: Sequence[Envelope], sample: ScoredPoints) -> Floats:
    """Give how far each point's log density lies above the envelopes. It is uncovered if over 0."""
    transports, heights = zip(*envelopes, strict=True)
    _, densities = locate(make_partition(transports, [0.0] * len(heights)), sample.positions)
    above = sample.log_densities - np.logaddexp.reduce(densities + heights, axis=1)
    return np.where(np.isnan(above), -np.inf, above)


def is_uncovered(envelopes: Sequence[Envelope], sample: ScoredPoints) -> bool:
    """Tell whether most of the points at which the model works are uncovered."""
    return bool(2 * (excess(envelopes, sample) > 0).sum() > np.isfinite(sample.log_densities).sum())


def as_new(mode: Mode, envelopes: Sequence[Envelope]) -> Mode | None:
    """Give a mode with only its uncovered mass, or None if it is one of the known components."""
    sample = mode.approximation.sample
    return (
        restricted(mode, excess(envelopes, sample) > 0) if is_uncovered(envelopes, sample) else None
    )
