"""Running a fixed kernel: the Python side of the compiled chains."""

from typing import NamedTuple

import numpy as np

from ehmc_stan.arrays import Floats, Integers
from ehmc_stan.evaluation import Scored
from ehmc_stan.hot import chains as hot
from ehmc_stan.hot import dynamics
from ehmc_stan.maps.inverse import new_work
from ehmc_stan.parallel.tasks import Port
from ehmc_stan.values import LEAPFROG, Kernel, Transport

# The most that prHMC keeps of one level set, for each running chain.
REUSE_BYTES = 32 * 2**20
REUSE_POINTS = 4096


class Chains(NamedTuple):
    """What some chains gave, each array shaped (chain, draw, ...)."""

    statistics: Floats  # the columns of `hot.chains`
    values: Floats  # constrained
    trace: Floats  # see `read_trace`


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


def new_points(z: Floats) -> Floats:
    """Lay out points of phase space at these positions, at rest and not yet evaluated."""
    points = np.zeros((len(z), dynamics.POINT_ROWS, z.shape[1] + 2))
    points[:, dynamics.Z, :-2] = z
    points[:, dynamics.NUMBERS, dynamics.DENSITY] = np.nan
    return points


def follow(
    port: Port,
    transport: Transport,
    points: Floats,
    integrator: int = LEAPFROG,
    step_size: float = 0.0,
    stride: int = 0,
    stops: int = 0,
    limit: float = np.inf,
) -> Floats:
    """Advance the points in place, and give θ and H at each stop, NaN once a path has failed."""
    dimension = points.shape[2] - 2
    paths = np.full((len(points), stops, dimension + 1), np.nan)
    work = new_work(dimension)
    dynamics.follow(port.link, transport, points, work, integrator, step_size, stride, limit, paths)
    return paths


def settled_points(port: Port, transport: Transport, z: Floats) -> Floats:
    """Lay out points at these positions, and evaluate the model at each."""
    points = new_points(z)
    follow(port, transport, points)
    return points


def read_trace(trace: Floats) -> Scored:
    """Split rows of θ, score and log density, whatever axes stand before them."""
    dimension = trace.shape[-1] // 2
    return Scored(trace[..., :dimension], trace[..., dimension:-1], trace[..., -1])


def run_chains(
    port: Port,
    transport: Transport,
    kernel: Kernel,
    points: Floats,
    seed: np.random.SeedSequence,
    draws: int,
    thin: int = 1,
    traced: int = 0,
    constrain: bool = False,
) -> Chains:
    """Run a chain from each settled point, in turn. A stopped task leaves rows of zeros."""
    model, rng, points = port.model, np.random.default_rng(seed), points.copy()
    dimension, count = points.shape[2] - 2, len(points)
    held = 2
    if kernel.refresh_probability < 1:
        held = max(held, min(REUSE_POINTS, REUSE_BYTES // points[0].nbytes))
    stan_rng = model.new_rng(int(rng.integers(2**31))) if constrain else None
    result = Chains(
        statistics=np.zeros((count, draws, hot.COLUMNS)),
        values=np.empty((count, draws, model.layout.width if constrain else 0)),
        trace=np.zeros((count, traced, 2 * dimension + 1)),
    )
    hot.run_chains(
        port.link,
        transport,
        kernel,
        np.cumsum(kernel.weights),
        points,
        np.zeros((held, *points.shape[1:])),
        new_work(dimension),
        np.zeros(4, dtype=np.int64),
        rng,
        thin * kernel.transitions_per_draw,
        model.constrain_address if stan_rng else 0,
        stan_rng.address if stan_rng else 0,
        *result,
    )
    return result
