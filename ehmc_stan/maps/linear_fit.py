"""A linear map fitted to positions and their scores, by minimizing the Fisher divergence.

If z is standard Gaussian its score is −z, so the divergence is the mean of |z + score|². The best
covariance Σ solves Σ·Cov(g)·Σ = Cov(x), for positions x and scores g (Seyboldt, Carlson and
Carpenter, "Preconditioning Hamiltonian Monte Carlo by minimizing Fisher divergence"). A Gaussian's
score is linear in x, so d + 1 points recover it exactly, even if they are not draws from it.

In the private functions, the rows of x and g are centred and multiplied by the square roots of
their weights, so that xᵀx is Cov(x).
"""

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.settings import Metric
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps import linear

# A scale is at most this multiple of its coordinate's standard deviation. Without a limit it would
# be infinite where the score is constant.
LARGEST_GROWTH = 100.0
# Draws are not believed to lie this many standard deviations from the centre.
FARTHEST = 5.0
# A point whose scaled |x|² + |g|² exceeds this multiple of the median is downweighted in
# proportion.
OUTLIER_RATIO = 8.0
# That test centres the scores on their median, which is taken over every so many rows to save time.
MEDIAN_STRIDE = 4
# The full d × d equation is solved given this many points per dimension, up to this dimension.
DENSE_POINTS, DENSE_DIMENSION = 1.5, 200
# Otherwise it is solved in a subspace. Its rank is bounded so that a leapfrog step costs O(d), and
# it is found from a bounded number of points so that the eigendecomposition stays cheap.
LARGEST_RANK, MOST_POINTS = 48, 640
# Each direction of the subspace needs this many points, against overfitting.
POINTS_PER_DIRECTION = 3
# A direction is kept if it lowers the divergence by this much divided by √d. An eigenvalue of
# Cov(x + g) must exceed this value itself for its direction to enter the subspace.
SMALLEST_GAIN = 0.01
# One point in this many is kept from choosing the subspace, and checks its directions. One is worth
# its cost in every step if it takes this share off the divergence.
CHECKED, GAIN_SHARE = 4, 0.01
# It is kept in any case, lest it slow the coordinates along it, with this gain (a stretch of 1.3)
# if that is also this many times what a typical coordinate leaves.
CLEAR_GAIN, CLEAR_RATIO = 0.25, 8.0
# The ridge added to both covariances, relative to their size. Being the same for both, it gives a
# stretch of 1 to directions that the points do not span.
RIDGE = 1e-11


def _squared_norms(rows: Floats) -> Floats:
    """Give the squared length of each row."""
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


def divergence(z: Floats, scores: Floats) -> float:
    """Estimate the Fisher divergence from N(0, I) as (mean |z + score|)².

    Squaring after averaging keeps one outlier from dominating. A NaN counts as infinite.
    """
    lengths = np.sqrt(_squared_norms(z + scores))
    return float(np.nan_to_num(lengths, nan=np.inf).mean() ** 2)


def _diagonal_scale(x: Floats, g: Floats) -> Floats:
    """Give the best diagonal map: the scale (var x / var g)^¼ of each coordinate."""
    spread, score_spread = np.sqrt(_squared_norms(x.T)), np.sqrt(_squared_norms(g.T))
    scale = np.minimum(np.sqrt(spread / score_spread), LARGEST_GROWTH * spread)
    return np.where(scale > 0, scale, 1.0)


def _solve(x: Floats, g: Floats) -> tuple[Floats, Floats]:
    """Solve Σ·Cov(g)·Σ = Cov(x). Give Σ's eigenvectors as rows, and its eigenvalues' square roots.

    With G = Cov(g), the solution is G^−½·(G^½·Cov(x)·G^½)^½·G^−½.
    """
    cov_x, cov_g = x.T @ x, g.T @ g
    ridge = RIDGE * np.sqrt(np.trace(cov_x) * np.trace(cov_g) + 1) / len(cov_x) * np.eye(len(cov_x))
    values, vectors = np.linalg.eigh(cov_g + ridge)
    root = np.sqrt(np.maximum(values, ridge[0, 0]))
    middle, rotation = np.linalg.eigh(
        (vectors.T @ (cov_x + ridge) @ vectors) * np.outer(root, root)
    )
    half = vectors / root @ rotation * np.maximum(middle, ridge[0, 0] ** 2) ** 0.25
    values, vectors = np.linalg.eigh(half @ half.T)
    return vectors.T, np.sqrt(np.maximum(values, linear.SMALLEST_EIGENVALUE))


def _leading_directions(residuals: Floats, points: int) -> Floats:
    """Give the principal components of x + g whose eigenvalues are too large to be noise.

    For a Gaussian with precision P, x + g = (I − P)x, which spans just the directions whose
    variance is not yet 1. Each eigenvalue is compared with the largest that noise would give (the
    upper edge of the Marchenko-Pastur law), taking the mean of it and all smaller ones as the noise
    level.
    """
    count, dimension = residuals.shape
    wide = count < dimension
    values, vectors = np.linalg.eigh(residuals @ residuals.T if wide else residuals.T @ residuals)
    values, vectors = values[::-1], vectors[:, ::-1]
    rest = np.cumsum(values[::-1])[::-1] / np.arange(len(values), 0, -1)
    edge = rest * (1 + np.sqrt(len(values) / max(count, dimension))) ** 2
    above = (values > edge) & (values > max(SMALLEST_GAIN, RIDGE * values[0]))
    rank = min(int(np.argmin(above)), LARGEST_RANK, points // POINTS_PER_DIRECTION)
    if not wide:
        return vectors[:, :rank].T
    basis = (vectors[:, :rank] / np.sqrt(values[:rank])).T @ residuals
    # The rows are orthonormal but for rounding, which one Cholesky step removes.
    return np.asarray(np.linalg.inv(np.linalg.cholesky(basis @ basis.T)) @ basis)


def _directions(x: Floats, g: Floats, dense: bool) -> tuple[Floats, Floats]:
    """Give the directions worth stretching after diagonal scaling, and their stretch factors.

    A stretch s lowers the divergence by about (s − 1/s)². With `dense`, all d are kept.
    """
    count, dimension = x.shape
    if not (dense or (dimension <= DENSE_DIMENSION and count >= DENSE_POINTS * dimension)):
        return _few_directions(x, g)
    directions, stretch = _solve(x, g)
    residuals = x @ directions.T / stretch + g @ directions.T * stretch
    noise = _squared_norms(residuals).sum() / count
    keep = dense | ((stretch - 1 / stretch) ** 2 > max(noise, SMALLEST_GAIN / np.sqrt(dimension)))
    return directions[keep], stretch[keep]


def _few_directions(x: Floats, g: Floats) -> tuple[Floats, Floats]:
    """Solve in a subspace, and keep the directions that also pay on points that did not choose it.

    Autocorrelated points, and a few large scores, give many eigenvalues that only look real.
    """
    count, dimension = x.shape
    cut, residuals = count - count // CHECKED, x + g
    rows = np.linspace(0, cut - 1, min(cut, MOST_POINTS)).astype(int)
    basis = _leading_directions(residuals[rows] * np.sqrt(count / len(rows)), count)
    if not len(basis):
        return basis, np.empty(0)
    x, g = x @ basis.T, g @ basis.T
    rotation, stretch = _solve(x, g)
    x, g = x[cut:] @ rotation.T, g[cut:] @ rotation.T
    gain = CHECKED * ((x + g) ** 2 - (x / stretch + g * stretch) ** 2).sum(axis=0)
    left = max(0.0, _squared_norms(residuals[cut:]).sum() * CHECKED - gain.clip(0).sum())
    clear = max(CLEAR_GAIN, CLEAR_RATIO * left / dimension)
    keep = gain > np.clip(GAIN_SHARE * left, SMALLEST_GAIN / np.sqrt(dimension), clear)
    return rotation[keep] @ basis, stretch[keep]


def _shape(mean: Floats, x: Floats, g: Floats, metric: Metric) -> Transport:
    """Fit the scales and the directions."""
    scale = _diagonal_scale(x, g)
    if metric == "unit_e":
        return linear.linear_map(mean, np.full_like(scale, scale.max()))
    transport = linear.linear_map(mean, scale)
    if metric != "diag_e":
        dense = metric == "dense_e"
        transport = linear.linear_map(mean, scale, *_directions(x / scale, g * scale, dense))
        if 0 < len(transport.stretch) < len(scale) / 2:
            # The stretched directions distorted the diagonal scales. Refit the scales with those
            # directions removed, and then the directions, of which fewer may now be needed.
            z = linear.stretched(transport, x / scale, -1)
            scale = scale * _diagonal_scale(z, linear.stretched(transport, g * scale))
            transport = linear.linear_map(mean, scale, *_directions(x / scale, g * scale, dense))
    return transport


def _fit(
    positions: Floats, scores: Floats, weights: Floats, metric: Metric, drawn: bool
) -> Transport:
    mean, mean_score, root = weights @ positions, weights @ scores, np.sqrt(weights)[:, None]
    x, g = (positions - mean) * root, (scores - mean_score) * root
    transport = _shape(mean, x, g, metric)
    if metric == "unit_e":
        return transport
    # The score has mean zero under the target. So correct the points' mean by a Newton step,
    # Σ·mean(score), which is exact for a Gaussian.
    newton = linear.stretched(transport, mean_score * transport.scale)
    if drawn and newton @ newton > len(mean) + FARTHEST**2:
        # The score is nearly constant, as in an exponential tail, and suggests a far and huge
        # Gaussian. Its second moment about zero gives the tail's own scale.
        x, g = np.vstack([np.zeros_like(mean), x]), np.vstack([mean_score, g])
        transport = _shape(mean, x, g, metric)
        newton = linear.stretched(transport, mean_score * transport.scale)
    return transport._replace(shift=linear.forward(transport, newton))


def fit_linear(
    positions: Floats,
    scores: Floats,
    metric: Metric = "low_rank",
    weights: Floats | None = None,
    drawn: bool = False,
) -> Transport:
    """Fit a linear map to rows of positions and scores, with weights that sum to 1.

    `drawn` says that the points are roughly draws from the target, and not just any points.
    Outliers are downweighted first, since the scores of a funnel or a heavy tail can be huge.
    """
    weights = np.full(len(positions), 1 / len(positions)) if weights is None else weights
    x, g = positions - weights @ positions, scores - np.median(scores[::MEDIAN_STRIDE], axis=0)
    scale = _diagonal_scale(x, g)
    size = _squared_norms(x / scale) + _squared_norms(g * scale)
    weights = weights / np.maximum(1.0, size / (OUTLIER_RATIO * np.median(size) + 1e-300))
    return _fit(positions, scores, weights / weights.sum(), metric, drawn)
