"""Markov transitions that leave the target invariant, each from one point to the next in place."""

import math

import numpy as np

from ehmc_stan.hot.dynamics import (
    DENSITY,
    NUMBERS,
    ONE,
    V,
    Z,
    copy_point,
    energy,
    integrate,
    settle,
)
from ehmc_stan.hot.jit import Cube, Indices, Matrix, inner
from ehmc_stan.values import Kernel, Transport

# A path whose energy ranges this far has diverged. The value is Stan's.
DIVERGENCE = 1000.0
# A path whose energy ranges this far is given up for a finer one, where retries are allowed. A
# lower value retries paths that were good enough, and a higher one lets chains stick.
RETRY_RANGE = 4.0
# Each retry takes this many times the steps, over the same time.
REFINEMENT = 3

# The state of a walk along one level set: its place and direction, and the places that it holds.
HERE, DIRECTION, LOWEST, HIGHEST = range(4)


@inner
def _acceptance(energy_error: float) -> float:
    return 1.0 if energy_error <= 0.0 else math.exp(-energy_error)


@inner
def hmc_transition(
    link: Indices,
    transport: Transport,
    point: Matrix,
    spare: Cube,
    work: Matrix,
    integrator: int,
    step_size: float,
    steps: int,
    retries: int,
    uniform: float,
) -> tuple[float, float, bool, int]:
    """Move along the point's velocity. Give acceptance, energy error, divergence and retries.

    With retries this is a delayed rejection (compare Modi, Barnett and Carpenter, 2024). The
    proposal comes from the first of ever finer paths whose energy stays in range. It stands only
    if the coarser paths leave that range from the far end too, so that both ends choose the same
    path, and the usual Metropolis rule then keeps detailed balance.
    """
    trial, ghost = spare[0], spare[1]
    stage, factor = 0, 1
    while True:
        limit = RETRY_RANGE if stage < retries else DIVERGENCE if retries else math.inf
        copy_point(point, trial)
        spread = integrate(
            link, transport, trial, work, integrator, step_size / factor, steps * factor, limit
        )
        if spread <= limit or stage == retries:
            break
        stage, factor = stage + 1, factor * REFINEMENT
    error = energy(trial) - energy(point)
    acceptance = _acceptance(error) if spread <= limit and spread < math.inf else 0.0
    factor = 1
    for _ in range(stage if uniform < acceptance else 0):
        copy_point(trial, ghost)
        back = integrate(
            link,
            transport,
            ghost,
            work,
            integrator,
            -step_size / factor,
            steps * factor,
            RETRY_RANGE,
        )
        if back <= RETRY_RANGE:
            acceptance = 0.0
            break
        factor *= REFINEMENT
    if uniform < acceptance:
        copy_point(trial, point)
    return acceptance, error, spread > DIVERGENCE, stage


@inner
def persistent_transition(
    link: Indices,
    transport: Transport,
    point: Matrix,
    ring: Cube,
    walk: Indices,
    work: Matrix,
    integrator: int,
    step_size: float,
    steps: int,
    uniform: float,
) -> tuple[float, float, bool, int]:
    """Make prHMC's move: on along the level set if accepted, and turn about if not.

    `ring` holds the points of the level set from walk[LOWEST] to walk[HIGHEST], each at its place
    modulo the ring's size, so that only new points cost a gradient. All velocities point forward.
    """
    size, direction, place = len(ring), walk[DIRECTION], walk[HERE]
    if not walk[LOWEST] <= place <= walk[HIGHEST]:
        walk[LOWEST] = walk[HIGHEST] = place
        copy_point(point, ring[place % size])
    start = now = highest = energy(point)
    for _ in range(steps):
        previous, place = place, place + direction
        held = ring[place % size]
        if not walk[LOWEST] <= place <= walk[HIGHEST]:
            copy_point(ring[previous % size], held)
            integrate(link, transport, held, work, integrator, direction * step_size, ONE, math.inf)
            walk[HIGHEST if direction > 0 else LOWEST] = place
            if walk[HIGHEST] - walk[LOWEST] == size:
                walk[LOWEST if direction > 0 else HIGHEST] += direction
        now = energy(held)
        highest = now if now > highest else highest
        if now == math.inf:
            break
    acceptance = _acceptance(now - start)
    if uniform < acceptance:
        walk[HERE] = place
        copy_point(ring[place % size], point)
    else:
        walk[DIRECTION] = -direction
    return acceptance, now - start, highest - start > DIVERGENCE, 0


@inner
def _mode_of(kernel: Kernel, point: Matrix) -> int:
    best, highest = 0, -math.inf
    for mode in range(len(kernel.mode_centers)):
        density = 0.0
        for i in range(kernel.mode_centers.shape[1]):
            scale = kernel.mode_scales[mode, i]
            offset = (point[Z, i] - kernel.mode_centers[mode, i]) / scale
            density -= 0.5 * offset * offset + math.log(scale)
        if density > highest:
            best, highest = mode, density
    return best


@inner
def mode_jump(
    link: Indices,
    transport: Transport,
    kernel: Kernel,
    point: Matrix,
    trial: Matrix,
    work: Matrix,
    rng: np.random.Generator,
) -> None:
    """Propose the matching point of another mode, chosen uniformly.

    The affine map back is the inverse, and would be tried only from a point that belongs to the
    other mode. So the move needs that, and its Metropolis ratio has the map's Jacobian.
    """
    modes = len(kernel.mode_centers)
    source = _mode_of(kernel, point)
    target = (source + 1 + int(rng.random() * (modes - 1))) % modes
    log_ratio = -point[NUMBERS, DENSITY]
    for i in range(kernel.mode_centers.shape[1]):
        ratio = kernel.mode_scales[target, i] / kernel.mode_scales[source, i]
        offset = point[Z, i] - kernel.mode_centers[source, i]
        trial[Z, i], trial[V, i] = kernel.mode_centers[target, i] + ratio * offset, point[V, i]
        log_ratio += math.log(ratio)
    if _mode_of(kernel, trial) == target:
        settle(link, transport, trial, work)
        if math.log(rng.random()) < log_ratio + trial[NUMBERS, DENSITY]:
            copy_point(trial, point)
