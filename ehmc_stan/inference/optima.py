"""The search for an optimum of any of a model's densities, and the judgement of where it ended.

L-BFGS climbs from several starts, and Newton's method finishes from the highest. Only the Hessian
tells an optimum from a stall, a bound or a ridge.
"""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ehmc_stan.core.arrays import Booleans, Floats, Integers
from ehmc_stan.core.errors import DensityError
from ehmc_stan.model.completion import RADIUS
from ehmc_stan.model.coordinates import flagged, is_curved
from ehmc_stan.model.explanation import explain
from ehmc_stan.model.library import StanError
from ehmc_stan.model.variants import Density
from ehmc_stan.native.control import EVALUATIONS, FAST_GRADIENT, FAST_HANDLE
from ehmc_stan.parallel.evaluation import evaluate_here
from ehmc_stan.parallel.tasks import Runner, TaskContext
from ehmc_stan.warmup import lbfgs
from ehmc_stan.warmup.climbs import ITERATIONS, Ends, climb

Result = TypeVar("Result")

# A search has converged if Newton's method promises less than this rise of the log density, which
# puts it within a thousandth of a standard deviation. The climbs go on to its square.
TOLERANCE = 1e-6
# The Hessian's differences are over this share of a conditional standard deviation.
NUDGE = 1e-3
# Beyond this dimension, the Hessian is measured only for the constrained coordinates that are
# furthest out. Its decomposition would take longer than the climbs.
LARGEST_HESSIAN = 1000
# A coordinate of a constrained parameter is a logarithm or the like. At a bound its curvature is
# about the rise that is left, and elsewhere a standard deviation of 100 is unheard of.
LEAST_CURVATURE = 1e-4
# Newton's method takes a step, and a step is shortened, at most this often.
MOST_TRIES = 8
# Those of one start: about five times what CmdStan's limit of iterations allows.
MOST_EVALUATIONS = 10_000

_POINTER = ctypes.POINTER(ctypes.c_double)
_GRADIENT = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, _POINTER, _POINTER, _POINTER)


class Peak(NamedTuple):
    """Where a search ended.

    Attributes:
        rise: What Newton's method promises from there.
        at_bounds: The coordinates whose parameters have reached a bound.
        flat: Those along which the density does not fall.
        precision: Minus the Hessian, if all of it was measured.
    """

    position: Floats
    log_density: float
    scale: Floats
    rise: float
    at_bounds: Booleans
    flat: Booleans
    precision: Floats | None = None

    @property
    def has_converged(self) -> bool:
        return bool(self.rise < TOLERANCE and not self.flat.any())


def on_density(
    context: TaskContext, density: Density, task: Callable[..., Result], *arguments: Any
) -> Result:
    """Run a task whose compiled loops call this density, and not the model's. Only on threads."""
    shape, errors = (context.model.dimension,), []

    def evaluate(_: int, position: Any, value: Any, gradient: Any) -> int:
        try:
            with np.errstate(all="ignore"):
                found = density(np.ctypeslib.as_array(position, shape).copy())
            value[0], np.ctypeslib.as_array(gradient, shape)[:] = found
        except Exception as error:  # none can pass through compiled code
            errors.extend([] if isinstance(error, StanError) else [error])
            return 1
        return 0

    callback = _GRADIENT(evaluate)
    context.control[FAST_GRADIENT] = ctypes.cast(callback, ctypes.c_void_p).value or 0
    context.control[FAST_HANDLE] = 1
    with np.errstate(all="ignore"):
        result = task(context, *arguments)
    if errors:
        raise errors[0]
    return result


def precision_at(
    context: TaskContext, position: Floats, scale: Floats, block: Integers
) -> tuple[Floats, Floats]:
    """Give minus the Hessian of a block of coordinates, and their conditional scales.

    The differences are central. If the guessed scales prove far off, they are taken again.
    """
    longest = np.maximum(1.0, abs(position[block]))
    found, rows = np.minimum(scale[block], longest), np.empty((len(block), len(block)))
    again = np.ones(len(block), bool)
    for _ in range(MOST_TRIES // 2):
        used = found
        for n in np.flatnonzero(again):
            ends = np.tile(position, (2, 1))
            ends[:, block[n]] += np.array([-NUDGE, NUDGE]) * used[n]
            _, scores, densities = evaluate_here(context, ends)
            width = np.ptp(ends[:, block[n]]) if np.isfinite(densities).all() else np.nan
            rows[n] = (scores[0] - scores[1])[block] / width
        found = np.minimum(abs(rows.diagonal()) ** -0.5, longest)
        found = np.where(np.isnan(found), NUDGE * used, found)
        again = abs(np.log10(found / used)) > 1
    return (rows + rows.T) / 2, found


def _climbed(context: TaskContext, start: Floats, iterations: int | None) -> Ends:
    """Without a limit, climb afresh while that gains, since a huge gradient can stall a climb."""
    end = climb(context, start[None], None, TOLERANCE**2, iterations or ITERATIONS)
    last = context.control[EVALUATIONS] + MOST_EVALUATIONS
    while not iterations and context.control[EVALUATIONS] < last:
        scale = end.scales[0] if end.endings[0] == lbfgs.UNFINISHED else None
        again = climb(context, end.positions, None, TOLERANCE**2, ITERATIONS, None, scale)
        if not again.log_densities[0] > end.log_densities[0] + TOLERANCE:
            break
        end = again
    return end


def _at_bounds(precision: Floats, is_constrained: Booleans) -> Booleans:
    flags = np.zeros(len(precision), bool)
    block = precision[np.ix_(is_constrained, is_constrained)]
    values, vectors = np.linalg.eigh(block.clip(-1 / TOLERANCE**2, 1 / TOLERANCE**2))
    flags[is_constrained] = (vectors[:, abs(values) < LEAST_CURVATURE] ** 2).sum(axis=1) > 0.01
    return flags


def _examined(
    context: TaskContext, position: Floats, scale: Floats, is_constrained: Booleans
) -> tuple[Peak, Floats]:
    """Judge a point, and give Newton's step from it."""
    dimension, scale = len(position), np.minimum(scale, np.maximum(1.0, abs(position)))
    block = np.arange(dimension)
    if dimension > LARGEST_HESSIAN:
        block = np.argsort(-abs(position) * is_constrained)[: LARGEST_HESSIAN // 4]
    precision, scale[block] = precision_at(context, position, scale, block)
    _, (score,), (value,) = evaluate_here(context, position[None])
    at_bounds, flat = np.zeros((2, dimension), bool)
    if not np.isfinite(precision).all():  # beside a wall, or where the curvature overflows
        return Peak(position, float(value), scale, np.inf, at_bounds, flat), scale**2 * score
    at_bounds[block] = _at_bounds(precision, is_constrained[block])
    inside, step = block[~at_bounds[block]], np.where(at_bounds, 1.0, scale) ** 2 * score
    units = np.outer(scale[inside], scale[inside])
    scaled = precision[np.ix_(~at_bounds[block], ~at_bounds[block])] * units
    values, vectors = np.linalg.eigh(scaled)
    axes = scale[inside, None] * vectors / np.sqrt(np.maximum(abs(values), np.finfo(float).eps))
    step[inside] = axes @ (slopes := score[inside] @ axes)
    # One standard deviation along the weakest axis, and along the step, the density must be lower.
    for direction in (axes[:, 0], step[inside] / np.linalg.norm(slopes)) if len(inside) else ():
        ends = np.tile(position, (2, 1))
        ends[:, inside] += np.array([direction, -direction])
        if evaluate_here(context, ends).log_densities.max() > value - NUDGE:
            sizes = abs(direction / scale[inside])
            flat[inside] |= sizes > sizes.max() / 10
    whole = precision if len(block) == dimension else None
    return Peak(
        position, float(value), scale, float(score @ step) / 2, at_bounds, flat, whole
    ), step


def _finished(context: TaskContext, end: Ends, is_constrained: Booleans, steps: int) -> Peak:
    peak, step = _examined(context, end.positions[0], end.scales[0], is_constrained)
    for _ in range(steps):
        if peak.rise < TOLERANCE**2:
            break
        trials = evaluate_here(
            context, peak.position + 0.25 ** np.arange(MOST_TRIES)[:, None] * step
        )
        if not trials.log_densities.max() > peak.log_density:
            break
        best = trials.positions[trials.log_densities.argmax()]
        peak, step = _examined(context, best, peak.scale, is_constrained)
    return peak


def _peak(
    context: TaskContext, end: Ends, is_constrained: Booleans, iterations: int | None
) -> Peak:
    """Near a bound the gradient fades whatever its sign, so a climb from inside must agree."""
    is_cut_short = bool(iterations) and end.endings[0] == lbfgs.UNFINISHED
    peak = _finished(context, end, is_constrained, 0 if is_cut_short else MOST_TRIES)
    if peak.at_bounds.any() and not is_cut_short:
        inside = np.where(peak.at_bounds, peak.position.clip(-RADIUS, RADIUS), peak.position)
        again = _climbed(context, inside, iterations)
        if again.log_densities[0] > peak.log_density + TOLERANCE:
            return _finished(context, again, is_constrained, MOST_TRIES)
    return peak


def _working(context: TaskContext, start: Floats, is_given: bool) -> Floats:
    """Shrink a random start towards zero until the model works there."""
    for factor in [1.0] if is_given else (-0.25) ** np.arange(MOST_TRIES):
        if evaluate_here(context, factor * start[None]).log_densities[0] > -np.inf:
            return np.asarray(factor * start)
    return start


def _from_start(
    context: TaskContext, start: Floats, is_given: bool, iterations: int | None
) -> Ends:
    return _climbed(context, _working(context, start, is_given), iterations)


def search(
    runner: Runner,
    density: Density,
    starts: Floats,
    first: int,
    are_given: bool,
    iterations: int | None,
) -> tuple[Peak, Peak]:
    """Give the highest optimum, or the highest end if there is none, and then that end.

    Starts after the `first` few are used if those cost little, or reach different optima.
    `iterations` limits those of each start's climb.
    """
    model = runner.model
    if not model.dimension:
        none, empty = np.empty(0, bool), np.empty(0)
        return (Peak(empty, density(empty)[0], empty, 0.0, none, none),) * 2

    def climbs(some: Floats) -> list[Ends]:
        jobs = [(density, _from_start, start, are_given, iterations) for start in some]
        return runner.map(on_density, jobs)

    before, ends = runner.evaluations, climbs(starts[:first])
    heights = [end.log_densities[0] for end in ends if end.endings[0] == lbfgs.CONVERGED]
    is_cheap = (runner.evaluations - before) * len(starts) / first < MOST_EVALUATIONS / 2
    if len(starts) > first and (is_cheap or (heights and np.ptp(heights) > 1)):
        ends += climbs(starts[first:])
    ends = sorted((e for e in ends if e.endings[0]), key=lambda end: -end.log_densities[0])
    if not ends:
        reason = explain(model, starts[0]) or "the density is not finite"
        raise DensityError(f"The model fails at every start. Stan's last message: {reason}")
    is_constrained = flagged(model, is_curved) | (model.program is None)
    peaks: list[Peak] = []
    for end in ends:
        peaks += runner.map(on_density, [(density, _peak, end, is_constrained, iterations)])
        if peaks[-1].has_converged:
            break
    highest = max(peaks, key=lambda peak: peak.log_density)
    return peaks[-1] if peaks[-1].has_converged else highest, highest
