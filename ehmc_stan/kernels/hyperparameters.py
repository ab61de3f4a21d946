"""The move of the hyperparameters, which carries the latent block along.

The latent block keeps its place z in the standard space, while its map changes to that of the new
hyperparameters. If the maps were exact, this would be a move on their marginal posterior, however
narrow a funnel is. It is interweaving in its general form (Yu and Meng, 2011).

A map is dear, so the proposal is a draw from a cheap surrogate of that marginal.
"""

import math

import numpy as np

from ehmc_stan.kernels.laplace import (
    GUESS_TOLERANCE,
    STANDARD,
    VALUES,
    WEIGHT,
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
from ehmc_stan.native.jit import Matrix, inner

# A local move turns the standard coordinates by up to this angle, towards new random ones.
LOCAL_TURN = 0.7


@inner
def _log_weight(laplace: Laplace) -> float:
    """Give the surrogate's at STANDARD."""
    (function, lowest, highest), out = laplace.layer.surrogate, laplace.values[WEIGHT]
    interpolate(function, laplace.values[STANDARD], laplace.kernels, out)
    return min(max(out[0], lowest), highest)


@inner
def _propose(laplace: Laplace, is_local: bool, rng: np.random.Generator) -> tuple[float, float]:
    """Move VALUES. Give the rises of the frame's log density, and of the surrogate's log weight.

    A far move is a draw from the surrogate, by rejection sampling. A local one is a Crank-Nicolson
    step that ignores the weight, and so can enter and leave a place where that errs.
    """
    frame, values, standard = laplace.layer.frame, laplace.values[VALUES], laplace.values[STANDARD]
    density, weight = standardize_values(frame, values, standard), _log_weight(laplace)
    turn = LOCAL_TURN * rng.random()
    keep, fresh = (math.cos(turn), math.sin(turn)) if is_local else (0.0, 1.0)
    while True:
        for i in range(len(values)):
            standard[i] = keep * standard[i] + fresh * rng.standard_normal()
        new = _log_weight(laplace)
        if is_local or not rng.random() > math.exp(new - laplace.layer.surrogate.highest):
            set_values(frame, standard, values)
            return standardize_values(frame, values, standard) - density, new - weight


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
        fit_laplace(target, laplace, laplace.values[VALUES], GUESS_TOLERANCE)
    if is_new:
        express(target, point)


@inner
def hyperparameter_move(
    base: Target, laplace: Laplace, point: Matrix, proposal: Matrix, rng: np.random.Generator
) -> None:
    """Update the hyperparameters of a point that is under the current map, and that map too.

    A far move that is refused is followed by a local one. That must allow for the chance that the
    same far move would have been refused on the way back (Tierney and Mira, 1999).
    """
    target, far = Target(base.control, laplace.proposed, base.work), 0.0
    for is_local in (False, True):
        _read_values(laplace, point)
        of_frame, of_weight = _propose(laplace, is_local, rng)
        fit_laplace(target, laplace, laplace.values[VALUES], GUESS_TOLERANCE)
        copy_point(point, proposal)
        evaluate_point(target, proposal)
        gain = proposal[NUMBERS, DENSITY] + log_stretch(laplace.proposed) - of_frame - of_weight
        gain -= point[NUMBERS, DENSITY] + log_stretch(laplace.current)
        if is_local:
            gain += of_weight + np.log(math.expm1(min(0.0, far - gain)) / math.expm1(far))
        if math.log(rng.random()) < gain:
            copy_point(proposal, point)
            copy_map(laplace.proposed, laplace.current)
            return
        far = gain
