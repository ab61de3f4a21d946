"""How much of a prior's mass lies within a parameter's declaration, and whether that is finite.

A shortfall is minus the logarithm of that mass, and NaN if it is known only not to be 0. Whatever
else the prior depends on is held at the arbitrary point.
"""

import math
from collections.abc import Sequence
from math import inf, nan
from typing import Any

import numpy as np
from scipy.special import expit, gammaln, log_expit

from ehmc_stan.core.arrays import Floats
from ehmc_stan.inference.evidence.corrections import NEGLIGIBLE
from ehmc_stan.inference.evidence.tracing.parameters import Part
from ehmc_stan.inference.evidence.tracing.scalars import Density, Element, Point, elements_in
from ehmc_stan.inference.evidence.tracing.supports import CDFS, mass, support
from ehmc_stan.reference.distributions import DENSITIES

# Unconstrained coordinates. At their ends a value is 10¹⁰, or 10⁻¹⁰ from its bound, which leaves
# it six digits. The fine grid integrates a peak as narrow as a tenth of its distance from 0.
_GRID, _LADDER = np.linspace(-24, 24, 481), np.linspace(0, 24, 9)
# The least fall over the ladder's last step that is not rounding. A gamma(0.001, ·) falls by 0.003.
_LEAST_FALL = 1e-4
_ON_THE_WHOLE_SPACE = ("multi_", "matrix_normal", "normal_id_glm", "gaussian_dlm")


def bounds(point: Point, element: Element) -> tuple[float, float]:
    return point.value(element.lower), point.value(element.upper)


def _constrained(free: Floats, lower: float, upper: float) -> tuple[Floats, Floats]:
    """Give values between two bounds, and the log Jacobians."""
    if lower > -inf and upper < inf:
        log_slopes = np.log(upper - lower) + log_expit(free) + log_expit(-free)
        return lower + (upper - lower) * expit(free), log_slopes
    if lower > -inf or upper < inf:
        return lower + np.exp(free) if lower > -inf else upper - np.exp(free), free
    return np.sinh(free), np.log(np.cosh(free))


def diverges(point: Point, log_prior: Any, elements: Sequence[Element]) -> bool:
    """Whether a prior has infinite mass along one element, or as unbounded ones shift together."""
    function, ends = point.function(log_prior, elements), bounds(point, elements[0])
    for ladder in (_LADDER, -_LADDER):
        values, log_slopes = _constrained(ladder, *ends)
        shifts = {each: each.start if len(elements) > 1 else 0 for each in elements}
        heights = np.array([function({e: x + s for e, s in shifts.items()}) for x in values])
        # Where an exponential ends the ladder early, a density that still falls at all is trusted.
        if (heights < inf).all() or ends != (-inf, inf):
            heights += log_slopes
        heights = heights[heights < inf]
        if len(heights) > 2 and heights[-1] > heights[-2] - _LEAST_FALL:
            return True
    return False


def _image(point: Point, variate: Any, element: Element) -> tuple[float, float] | None:
    """Give the range of a function of one element, if it is monotone."""
    lower, upper = bounds(point, element)
    if variate is element:
        return lower, upper
    function = point.function(variate, [element])
    inside = np.sort(_constrained(np.r_[-_LADDER, _LADDER], lower, upper)[0])
    values = np.array([function({element: x}) for x in np.r_[lower, inside, upper]])
    if (values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all():
        return values.min(), values.max()
    return None


def shortfall(point: Point, prior: Density, element: Element) -> float:
    """Give the shortfall of one of Stan's densities of an element, or of a function of it."""
    ends = _image(point, prior.variates[0], element)
    if ends is None:
        return 0
    if prior.distribution not in CDFS:
        return nan if prior.operation.startswith(_ON_THE_WHOLE_SPACE) and ends != (-inf, inf) else 0
    amount = _univariate_shortfall(point, prior, *ends)
    if abs(amount) < NEGLIGIBLE and _is_cut_elsewhere(point, prior, element, *ends):
        return nan
    return amount


def _univariate_shortfall(point: Point, prior: Density, lower: float, upper: float) -> float:
    name, arguments = prior.distribution, [point.value(each) for each in prior.arguments[1:]]
    least, most = map(point.value, prior.limits)
    if lower <= least and upper >= most:
        return 0
    inside = mass(name, max(lower, least), min(upper, most), *arguments)
    return float(-np.log(inside / mass(name, least, most, *arguments)))


def _is_cut_elsewhere(
    point: Point, prior: Density, element: Element, lower: float, upper: float
) -> bool:
    """Whether bounds that cut off next to nothing here may cut off more at another point."""
    if (lower, upper) == (-inf, inf) or prior.distribution == "von_mises":
        return False
    least, most = support(prior.distribution, *map(point.value, prior.arguments[1:]))
    low, high = map(point.value, prior.limits)
    is_cut = lower > max(least, low) or upper < min(most, high)
    return is_cut and bool(elements_in([*prior.arguments[1:], element.lower, element.upper]))


def written_shortfall(point: Point, log_prior: Any, element: Element) -> float:
    """Integrate a density that the program defines. It counts only if its whole mass is 1."""
    lower, upper = bounds(point, element)
    least, most = map(point.value, getattr(log_prior, "limits", (-inf, inf)))
    if lower <= least and upper >= most:
        return 0
    function = point.function(log_prior, [element])

    def integral(low: float, high: float) -> float:
        if not low < high:
            return 0
        values, log_slopes = _constrained(_GRID, low, high)
        heights = np.exp(log_slopes + [function({element: x}) for x in values])
        return float(np.nansum(heights) * (_GRID[1] - _GRID[0]))

    inside = integral(max(lower, least), min(upper, most))
    total = inside + integral(least, lower) + integral(upper, most)
    is_normalized = (least, most) != (-inf, inf) or abs(total - 1) < NEGLIGIBLE
    return math.log(total / inside) if is_normalized and 0 < inside <= total < inf else 0


def signature(point: Point, call: Any) -> tuple[object, ...]:
    """Give the distribution of a density or a cdf, and the values of its parameters."""
    return call.operation.rpartition("_")[0], *map(point.value, call.arguments[1:])


def _are_alike(point: Point, priors: Sequence[Density]) -> bool:
    kinds = {(signature(point, each), *map(point.value, each.limits)) for each in priors}
    return len(kinds) == 1 and priors[0].distribution in CDFS


def ordered_shortfall(point: Point, part: Part, priors: Sequence[Density]) -> float | None:
    """Independent draws from one distribution are in order once in K! times."""
    if len(priors) != len(part.elements) or not _are_alike(point, priors):
        return None
    each = _univariate_shortfall(point, priors[0], *bounds(point, part.elements[0]))
    return len(priors) * each + float(gammaln(len(priors) + 1))


def joint_shortfall(point: Point, part: Part, priors: Sequence[Density]) -> float:
    """Give the shortfall of priors on the elements of a type that constrains them together."""
    if not all(
        p.distribution in CDFS or p.operation.startswith(_ON_THE_WHOLE_SPACE) for p in priors
    ):
        return 0
    first = priors[0]
    if len(priors) == 1 and part.shape in ((2,), (2, 2), (1, 1)) and "sum_to" not in part.word:
        return nan if part.word == "unit_vector" else shortfall(point, first, first.variates[0])
    is_whole = len(priors) == len(part.elements) and _are_alike(point, priors)
    if part.word == "sum_to_zero_vector" and is_whole and first.distribution.endswith("normal"):
        match signature(point, first):
            case ("std_normal",):
                return 0.5 * math.log(2 * math.pi)
            case ("normal", 0, float(scale)):
                return 0.5 * math.log(2 * math.pi * scale**2)
    return nan


def log_volume(part: Part) -> float:
    """Give the log volume of a type that constrains its elements together."""
    size = part.shape[0]
    if part.word == "simplex":
        return -float(gammaln(size))
    if part.word == "unit_vector":
        return math.log(2) + 0.5 * size * math.log(math.pi) - float(gammaln(size / 2))
    if part.word == "corr_matrix":
        return -float(DENSITIES["lkj_corr"]((np.eye(size), 1), None))
    if part.word == "cholesky_factor_corr":
        # Each row is a point of a ball.
        order = np.arange(1, size)
        return float((0.5 * order * math.log(math.pi) - gammaln(order / 2 + 1)).sum())
    return inf
