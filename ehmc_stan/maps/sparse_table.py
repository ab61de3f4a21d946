"""The coefficients of a sparse layer, from Cholesky factors and from a sample."""

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.transport import ROW, Transport
from ehmc_stan.maps.cholesky import Factor
from ehmc_stan.maps.inverse import undo_nonlinear
from ehmc_stan.maps.sparse import hyperparameter_count

# A log scale changes by at most this with a standard deviation of a hyperparameter. A steeper slope
# comes from a sample that is still far from the posterior.
STEEPEST = 2.0
# The weights follow a hyperparameter for as far as it changes any log scale by this much. Further
# on, straight lines would make the recursion explosive.
REACH = 0.5
# A lead is shrunk to zero unless its squared t statistic is above this (James and Stein). Noise
# passes it in about one row of 70.
SHRINKAGE = 6.0


def _weights_at(factor: Factor, wanted: Integers) -> Floats:
    """Give the weights with these keys. A factor does not list those that are zero."""
    keys, values = factor.weights()
    places = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -1)[places] == wanted, np.append(values, 0.0)[places], 0.0)


def with_factors(
    base: Transport,
    given: Integers,
    order: Integers,
    factor: Factor,
    moved: list[tuple[float, Factor]],
    budget: float,
    x: Floats,
) -> Transport:
    """Add the sparse layer of a factor, and of those `moved` a step along each `given` coordinate.

    The weights that matter least are dropped, until they would change z by a mean square of
    `budget` at the few points `x`.
    """
    dimension = len(base.shift)
    # The rows are applied in the reverse of the order of elimination.
    keys, values = factor.weights()
    keys, values = keys[::-1], values[::-1]
    i, j = np.divmod(keys, len(order))
    planes = np.array(
        [values, *((_weights_at(each, keys) - values) / step for step, each in moved)]
    )
    changes = [np.nan_to_num(np.log(each.pivots / factor.pivots)) / step for step, each in moved]
    log_scales = -0.5 * np.array([np.log(factor.pivots), *changes])
    log_scales[1:] = log_scales[1:].clip(-STEEPEST, STEEPEST)
    effects = (planes**2).sum(axis=0) * factor.pivots[i]
    ascending, allowed = np.argsort(effects), budget
    cumulative, root = np.cumsum(effects[ascending]), np.sqrt(factor.pivots[i])
    parts = values * root * x[:, order[j]]
    while True:
        # The parents of a row are correlated, so together their weights can matter much more.
        dropped, kept = np.split(ascending, [np.searchsorted(cumulative, allowed)])
        errors = [np.bincount(i[dropped], part[dropped]) for part in parts]
        if not sum(error @ error for error in errors) > budget * len(x):
            break
        allowed /= 2
    kept.sort()
    rows = np.zeros(dimension, ROW)
    rows["index"] = np.append(given, order[::-1])
    rows["last"] = np.cumsum(np.bincount(dimension - 1 - i[kept], minlength=dimension))
    table = np.zeros((len(planes), 2 * dimension + len(kept)))
    table[:, len(given) : dimension] = log_scales[:, ::-1]
    table[:, 2 * dimension :] = planes[:, kept]
    rows["damping"][: len(given)] = abs(log_scales[1:]).max(axis=1) / REACH
    return base._replace(rows=rows, parents=order[j[kept]], factor=table.ravel())


def _products(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->j", first, second))


def with_offsets(transport: Transport, sample: ScoredPoints) -> Transport:
    """Fit each row's offset and lead by regression.

    Were a row's innovation u Gaussian with variance 1, u + score would be its mean exactly. In the
    units of x that mean is linear in the hyperparameters, plus a multiple of the row's scale s. The
    multiple, or lead, is what a non-centred effect needs where the data fix its product with s.
    """
    dimension, given = len(transport.shift), hyperparameter_count(transport)
    rows, table = transport.rows.copy(), transport.factor.reshape(1 + given, -1).copy()
    u, scores = undo_nonlinear(transport, sample.positions, sample.scores)
    design = np.column_stack([np.ones(len(u)), u[:, rows["index"][:given]]])
    scales = np.exp(design @ table[:, given:dimension])
    means = (u + scores)[:, rows["index"][given:]] * scales
    if not np.isfinite(means).all():
        raise np.linalg.LinAlgError("the layer overflows at the sample")
    solve = np.linalg.pinv(design)
    of_means, of_scales = solve @ means, solve @ scales
    if given:
        means -= design @ of_means
        scales -= design @ of_scales
        size, along = _products(scales, scales), _products(scales, means)
        explained = along**2 / size
        noise = (_products(means, means) - explained) / len(u)
        lead = along / size * np.maximum(0, 1 - SHRINKAGE * noise / explained)
        varies = size > np.finfo(float).eps * of_scales[0] ** 2
        rows["lead"][given:] = np.where(varies, np.nan_to_num(lead), 0.0)
    table[:, dimension + given : 2 * dimension] = of_means - rows["lead"][given:] * of_scales
    return transport._replace(rows=rows, factor=table.ravel())
