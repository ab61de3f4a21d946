"""All that the chains need in order to move, as one value."""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.conditional import Conditional, Interpolant, constant
from ehmc_stan.core.kernel import Kernel
from ehmc_stan.core.transport import Transport

NO_FORCE = constant(0, np.empty(0))


class Exchanges(NamedTuple):
    """Elements of some equally long arrays of parameters, which may change places in pairs."""

    members: Integers = np.empty((0, 0), np.int64)  # (elements, arrays): their coordinates
    weights: Floats = np.empty(0)  # (elements,) the chance of each to be picked


class Component(NamedTuple):
    """One part of the posterior, such as a mode or a halo, with the map and the table that suit it.

    Of `kernel`, only the table of step sizes and lengths is the component's own.
    """

    transport: Transport
    kernel: Kernel
    log_weight: float = 0.0  # its estimated mass, relative to the heaviest component's


class Sampler(NamedTuple):
    """A fixed Markov kernel. Its settings, such as the retries, are the first component's."""

    components: tuple[Component, ...]
    radial_moves: float = 0.0  # the chance of one before each HMC transition
    walls: bool = False  # whether a failure of the model is a boundary of the support
    # Only with one component, whose table then moves the latent block, and whose map goes unused.
    conditional: Conditional | None = None
    exchanges: Exchanges = Exchanges()  # never beside a conditional layer
    # For the surrogate integrator, with one component: about z plus the gradient, at a standard z.
    force: Interpolant = NO_FORCE

    @property
    def transports(self) -> tuple[Transport, ...]:
        return tuple(component.transport for component in self.components)

    @property
    def log_weights(self) -> tuple[float, ...]:
        return tuple(component.log_weight for component in self.components)


def plain_sampler(transport: Transport, kernel: Kernel, walls: bool = False) -> Sampler:
    """Give the sampler of one component that makes only HMC transitions."""
    return Sampler((Component(transport, kernel),), walls=walls)
