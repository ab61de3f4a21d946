"""The fixed Markov kernel that calibration learns, as a value."""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers

# The integrators, by their codes in a kernel and in its file.
LEAPFROG, SPLIT, ROTATION, SURROGATE = range(4)
INTEGRATOR_NAMES = ("leapfrog", "split", "rotation", "surrogate")


class Kernel(NamedTuple):
    """A fixed mixture of HMC transitions in the standard space.

    The first four fields are a table of step sizes and lengths with their probabilities, which is
    the paper's μ̂_T. Compiled code takes the arrays as they are: writable and C-contiguous.
    """

    step_sizes: Floats  # (rows,) ε
    lengths: Integers  # (rows,) L
    integrators: Integers  # (rows,)
    weights: Floats  # (rows,), summing to 1
    # Separate modes in the standard space. Only calibrations of format version 1 have them, and
    # `Contents.sampler` turns them into components.
    mode_centers: Floats  # (modes, d), with no rows where there is one mode
    mode_scales: Floats  # (modes, d)
    retries: int  # of delayed rejection
    transitions_per_draw: int
    refresh_probability: float  # η
    prhmc_variant: int


def make_kernel(
    step_sizes: Floats | list[float],
    lengths: Integers | list[int],
    weights: Floats | list[float] | None = None,
    integrators: Integers | list[int] | int = LEAPFROG,
    *,
    retries: int = 0,
) -> Kernel:
    """Make a kernel of one mode, one transition a draw and full refreshment."""
    mass = np.ones(len(lengths)) if weights is None else np.asarray(weights, dtype=float)
    return Kernel(
        step_sizes=np.array(step_sizes, dtype=float),
        lengths=np.array(lengths, dtype=np.int64),
        integrators=np.full(len(lengths), integrators, dtype=np.int64),
        weights=mass / mass.sum(),
        mode_centers=np.empty((0, 0)),
        mode_scales=np.empty((0, 0)),
        retries=retries,
        transitions_per_draw=1,
        refresh_probability=1.0,
        prhmc_variant=1,
    )
