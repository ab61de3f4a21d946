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
from ehmc_stan.maps.interpolation import interpolate_one
from ehmc_stan.native.jit import Matrix, Vector, inner

# The surrogate's chain makes this many steps for each that it needs to leave its heaviest point.
RELAXATIONS = 3
# A local move turns the standard coordinates by up to this angle, towards new random ones.
LOCAL_TURN = 0.7


@inner
def _log_weight(laplace: Laplace, standard: Vector) -> float:
    function, lowest, highest = laplace.layer.surrogate
    return min(max(interpolate_one(function, standard, laplace.kernels), lowest), highest)


@inner
def _run_surrogate(laplace: Laplace, rng: np.random.Generator) -> float:
    """Move STANDARD by the surrogate's chain. Give its log weight's rise, or NaN if it stays."""
    standard, candidate, has_moved = laplace.values[STANDARD], laplace.values[CANDIDATE], False
    weight = first = _log_weight(laplace, standard)
    for _ in range(math.ceil(RELAXATIONS * math.exp(laplace.layer.surrogate.highest))):
        for i in range(len(standard)):
            candidate[i] = rng.standard_normal()
        other = _log_weight(laplace, candidate)
        if math.log(rng.random()) < other - weight:
            weight, has_moved = other, True
            for i in range(len(standard)):
                standard[i] = candidate[i]
    return weight - first if has_moved else math.nan


@inner
def _propose(laplace: Laplace, rng: np.random.Generator) -> float:
    """Move VALUES. Give the rise of the log density for which that is reversible, or NaN.

    A local move is a Crank-Nicolson step that ignores the weight, and so can enter where that errs.
    """
    frame, values, standard = laplace.layer.frame, laplace.values[VALUES], laplace.values[STANDARD]
    rise = -standardize_values(frame, values, standard)
    if rng.random() < laplace.layer.local:
        turn = LOCAL_TURN * rng.random()
        for i in range(len(values)):
            standard[i] = math.cos(turn) * standard[i] + math.sin(turn) * rng.standard_normal()
    else:
        rise += _run_surrogate(laplace, rng)
    set_values(frame, standard, values)
    return rise + standardize_values(frame, values, standard)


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
