"""The move of the hyperparameters, which carries the latent block along.

The latent block keeps its place z in the standard space, while its map changes to that of the new
hyperparameters. If the maps were exact, this would be a move on their marginal posterior, however
narrow a funnel is. It is interweaving in its general form (Yu and Meng, 2011).

A map is dear, so the proposal is the end of a short chain on a cheap surrogate of that marginal.
That chain is reversible, and so the surrogate's density takes the place of the proposal's in the
Metropolis-Hastings ratio (Liu, *Monte Carlo Strategies in Scientific Computing*, section 9.4.3).
"""

import math

import numpy as np

from ehmc_stan.kernels.laplace import (
    CANDIDATE,
    STANDARD,
    VALUES,
    Laplace,
    copy_map,
    fit_laplace,
    log_stretch,
)
from ehmc_stan.kernels.phase_space import (
    DENSITY,
    NUMBERS,
    THETA,
    Target,
    copy_point,
    evaluate_point,
    express,
)
from ehmc_stan.maps.frame import set_values, standardize_values
from ehmc_stan.maps.interpolation import interpolate
from ehmc_stan.native.jit import Matrix, Vector, inner

# The surrogate's chain makes this many steps for each that it needs to leave its heaviest point.
RELAXATIONS = 3


@inner
def _log_weight(laplace: Laplace, standard: Vector) -> float:
    function, lowest, highest = laplace.layer.surrogate
    interpolate(function, standard, laplace.kernels, laplace.sums)
    return min(max(laplace.sums[0], lowest), highest)


@inner
def _propose(laplace: Laplace, rng: np.random.Generator) -> float:
    """Move VALUES by the surrogate's chain. Give its log density's rise, or NaN if it stays."""
    frame, rows, has_moved = laplace.layer.frame, laplace.values, False
    values, standard, candidate = rows[VALUES], rows[STANDARD], rows[CANDIDATE]
    before = standardize_values(frame, values, standard)
    weight = first = _log_weight(laplace, standard)
    steps, turn = math.ceil(RELAXATIONS * math.exp(laplace.layer.surrogate.highest)), 1.0
    if rng.random() < laplace.layer.local:
        steps, turn = RELAXATIONS, rng.random() / 2
    for _ in range(steps):
        for i in range(len(values)):  # a Crank-Nicolson step, which leaves the Gaussian invariant
            candidate[i] = math.sqrt(1.0 - turn**2) * standard[i] + turn * rng.standard_normal()
        other = _log_weight(laplace, candidate)
        if math.log(rng.random()) < other - weight:
            weight, has_moved = other, True
            for i in range(len(values)):
                standard[i] = candidate[i]
    if not has_moved:
        return math.nan
    set_values(frame, standard, values)
    return weight - first + standardize_values(frame, values, standard) - before


@inner
def _read_values(laplace: Laplace, point: Matrix) -> bool:
    """Put a point's hyperparameters in VALUES. Tell whether the current map is theirs."""
    is_current = True
    for n, i in enumerate(laplace.layer.blocks.hyperparameters):
        laplace.values[VALUES, n] = point[THETA, i]
        is_current &= point[THETA, i] == laplace.current.center[i]
    return is_current


@inner
def enter(base: Target, laplace: Laplace, point: Matrix, is_new: bool) -> None:
    """Make the current map that of a point's hyperparameters, and put a new point under it."""
    target = Target(base.control, laplace.current, base.work)
    if not _read_values(laplace, point):
        fit_laplace(target, laplace, laplace.values[VALUES])
    if is_new:
        express(target, point)


@inner
def hyperparameter_move(
    base: Target, laplace: Laplace, point: Matrix, proposal: Matrix, rng: np.random.Generator
) -> None:
    """Update the hyperparameters of a point that is under the current map, and that map too."""
    _read_values(laplace, point)
    rise = _propose(laplace, rng)
    if math.isnan(rise):
        return
    target = Target(base.control, laplace.proposed, base.work)
    fit_laplace(target, laplace, laplace.values[VALUES])
    copy_point(point, proposal)
    evaluate_point(target, proposal)
    gain = proposal[NUMBERS, DENSITY] + log_stretch(laplace.proposed)
    gain -= point[NUMBERS, DENSITY] + log_stretch(laplace.current)
    if math.log(rng.random()) < gain - rise:
        copy_point(proposal, point)
        copy_map(laplace.proposed, laplace.current)
