"""A linear map fitted to positions and their scores, by minimizing the Fisher divergence.

If z is standard Gaussian its score is −z, so the divergence is the mean of |z + score|². The best
covariance Σ solves Σ·Cov(g)·Σ = Cov(x), for positions x and scores g (Seyboldt, Carlson and
Carpenter, "Preconditioning Hamiltonian Monte Carlo by minimizing Fisher divergence"). A Gaussian's
score is linear in x, so d + 1 points recover it exactly, even if they are not draws from it.

In the private functions, the rows of x and g are centred and multiplied by the square roots of
their weights, so that xᵀx is Cov(x).
"""

import numpy as np
from scipy.linalg import lapack

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.settings import Metric
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps import linear

# A scale is at most this multiple of its coordinate's standard deviation. Without a limit it would
# be infinite where the score is constant, and with this one a few rounds still reach any width.
LARGEST_GROWTH = 100.0
# Draws are not believed to lie this many standard deviations from the centre.
FARTHEST = 5.0
# A sum of squares stands out at this multiple of a typical one, which even a χ² with two degrees of
# freedom exceeds only once in 250.
OUTLIER_RATIO = 8.0
# The full d × d equation is solved given this many points per dimension, since it is singular at
# one, and up to this dimension, where it takes about 10 ms.
DENSE_POINTS, DENSE_DIMENSION = 1.5, 200
# Otherwise it is solved in a subspace. Its rank is bounded so that a leapfrog step costs O(d), and
# it is found from a bounded number of points so that their Gram matrix stays cheap.
LARGEST_RANK, MOST_POINTS = 48, 640
# A direction is kept if it lowers the divergence by this much divided by √d. An eigenvalue of
# Cov(x + g) must exceed this value itself, a stretch of 1.05, for its direction to be examined.
SMALLEST_GAIN = 0.01
# One point in this many is kept from choosing the subspace, and checks its directions. One adds
# about 1% to the cost of a step, so it must take this share off the divergence.
CHECKED, GAIN_SHARE = 4, 0.01
# It is kept in any case, lest it slow the coordinates along it, with this gain (a stretch of 1.3)
# if that also stands out from what a typical coordinate leaves.
CLEAR_GAIN = 0.25


def _squared_norms(rows: Floats) -> Floats:
    """Give the squared length of each row."""
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


def _eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """Do as `np.linalg.eigh`, whose checks take longer than the work on a small matrix."""
    values, vectors, failed = lapack.dsyevd(matrix)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values, vectors


def divergence(z: Floats, scores: Floats) -> float:
    """Estimate the Fisher divergence from N(0, I) as (mean |z + score|)².

    Squaring after averaging keeps one outlier from dominating. A NaN counts as infinite.
    """
    mean = float(np.sqrt(_squared_norms(z + scores)).sum() / len(z))
    return np.inf if np.isnan(mean) else mean * mean


def _diagonal_scale(x: Floats, g: Floats) -> Floats:
    """Give the best diagonal map: the scale (var x / var g)^¼ of each coordinate."""
    spread = np.sqrt(np.einsum("ij,ij->j", x, x))
    scale = np.sqrt(spread / np.sqrt(np.einsum("ij,ij->j", g, g)))
    scale = np.minimum(scale, LARGEST_GROWTH * spread)
    return np.where(scale > 0, scale, 1.0)


def _solve(x: Floats, g: Floats) -> tuple[Floats, Floats]:
    """Solve Σ·Cov(g)·Σ = Cov(x). Give Σ's eigenvectors as rows, and its eigenvalues' square roots.

    With Cov(g) = L·Lᵀ, the solution is L⁻ᵀ·(Lᵀ·Cov(x)·L)^½·L⁻¹. Both covariances get the same
    ridge, which gives a stretch of 1 to directions that the points do not span.
    """
    cov_x, cov_g, size = x.T @ x, g.T @ g, x.shape[1]
    ridge = linear.SMALLEST_EIGENVALUE * (cov_x.trace() + cov_g.trace() + 1) / size**0.5
    cov_x.flat[:: size + 1] += ridge
    cov_g.flat[:: size + 1] += ridge
    lower = lapack.dpotrf(cov_g, lower=True)[0]
    middle, rotation = _eigh(lower.T @ cov_x @ lower)
    rotation *= np.maximum(middle, ridge**2) ** 0.25
    half = lapack.dtrtrs(lower, rotation, lower=True, trans=1)[0]
    values, vectors = _eigh(half @ half.T)
    return vectors.T, np.sqrt(np.maximum(values, linear.SMALLEST_EIGENVALUE))


def _orthonormal(columns: Floats) -> Floats:
    """Give an orthonormal basis of some columns, by Householder's QR decomposition."""
    return np.asarray(lapack.dorgqr(*lapack.dgeqrf(columns)[:2])[0])


def _largest_eigenpairs(gram: Floats) -> tuple[Floats, Floats]:
    """Give up to LARGEST_RANK eigenvalues, the largest first, and their eigenvectors as columns.

    A large matrix is first projected on the result of two steps of subspace iteration (Halko,
    Martinsson and Tropp, 2011), which is accurate for the eigenvalues that stand out.
    """
    if len(gram) > 2 * LARGEST_RANK:
        spaced = np.arange(LARGEST_RANK) * len(gram) // LARGEST_RANK
        basis = _orthonormal(gram @ _orthonormal(gram @ _orthonormal(gram[spaced].T)))
        values, vectors = _eigh(basis.T @ gram @ basis)
        vectors = basis @ vectors
    else:
        values, vectors = _eigh(gram)
    return values[::-1][:LARGEST_RANK], vectors[:, ::-1][:, :LARGEST_RANK]


def _leading_directions(residuals: Floats) -> Floats:
    """Give the principal components of x + g whose eigenvalues are too large to be noise.

    For a Gaussian with precision P, x + g = (I − P)x, which spans just the directions whose
    variance is not yet 1. Each eigenvalue is compared with the largest that noise would give (the
    upper edge of the Marchenko-Pastur law), taking the mean of it and all smaller ones as the noise
    level.
    """
    count, dimension = residuals.shape
    wide = count < dimension
    gram = residuals @ residuals.T if wide else residuals.T @ residuals
    values, vectors = _largest_eigenpairs(gram)
    rest = (gram.trace() - values.cumsum() + values) / (len(gram) - np.arange(len(values)))
    edge = rest * (1 + np.sqrt(len(gram) / max(count, dimension))) ** 2
    rounding = linear.SMALLEST_EIGENVALUE * gram.trace()
    rank = int(np.append(values > edge.clip(max(SMALLEST_GAIN, rounding)), False).argmin())
    if not rank:
        return np.empty((0, dimension))
    return (_orthonormal(residuals.T @ vectors[:, :rank]) if wide else vectors[:, :rank]).T


def _all_directions(x: Floats, g: Floats) -> tuple[Floats, Floats]:
    """Solve in the whole space, and keep the directions whose gain is more than noise.

    A stretch s lowers the divergence by about (s − 1/s)².
    """
    (count, dimension), (directions, stretch) = x.shape, _solve(x, g)
    residuals = x @ (directions.T / stretch) + g @ (directions.T * stretch)
    noise = np.vdot(residuals, residuals) / count
    keep = (stretch - 1 / stretch) ** 2 > max(noise, SMALLEST_GAIN / dimension**0.5)
    return directions[keep], stretch[keep]


def _few_directions(x: Floats, g: Floats) -> tuple[Floats, Floats]:
    """Solve in a subspace, and keep the directions that also pay on points that did not choose it.

    Autocorrelated points, and a few large scores, give many eigenvalues that only look real.
    """
    count, dimension = x.shape
    cut, residuals = count - count // CHECKED, x + g
    chosen = residuals[: cut : -(-cut // MOST_POINTS)]
    basis = _leading_directions(chosen * np.sqrt(count / len(chosen)))
    if not len(basis):
        return basis, np.empty(0)
    x, g = x @ basis.T, g @ basis.T
    rotation, stretch = _solve(x, g)
    x, g = x[cut:] @ rotation.T, g[cut:] @ rotation.T
    gain = CHECKED * ((x + g) ** 2 - (x / stretch + g * stretch) ** 2).sum(axis=0)
    left = max(0.0, _squared_norms(residuals[cut:]).sum() * CHECKED - gain.clip(0).sum())
    clear = max(CLEAR_GAIN, OUTLIER_RATIO * left / dimension)
    keep = gain > np.clip(GAIN_SHARE * left, SMALLEST_GAIN / np.sqrt(dimension), clear)
    return rotation[keep] @ basis, stretch[keep]


def _shape(mean: Floats, x: Floats, g: Floats, metric: Metric) -> Transport:
    """Fit the scales and the directions."""
    (count, dimension), scale = x.shape, _diagonal_scale(x, g)
    if metric == "unit_e":
        return linear.linear_map(mean, np.full_like(scale, scale.max()))
    if metric == "diag_e":
        return linear.linear_map(mean, scale)
    x, g = x / scale, g * scale
    if metric == "dense_e":
        return linear.linear_map(mean, scale, *_solve(x, g))
    if dimension <= DENSE_DIMENSION and count >= DENSE_POINTS * dimension:
        return linear.linear_map(mean, scale, *_all_directions(x, g))
    transport = linear.linear_map(mean, scale, *_few_directions(x, g))
    if not 0 < len(transport.stretch) < dimension / 2:
        return transport
    # The stretched directions distorted the diagonal scales, which a few directions cannot mend.
    # Refit the scales with those directions removed, and then the directions.
    change = _diagonal_scale(linear.stretched(transport, x, -1), linear.stretched(transport, g))
    x /= change
    g *= change
    return linear.linear_map(mean, scale * change, *_few_directions(x, g))


def _fit(
    positions: Floats, scores: Floats, weights: Floats, metric: Metric, drawn: bool
) -> Transport:
    mean, mean_score, root = weights @ positions, weights @ scores, np.sqrt(weights)[:, None]
    x, g = positions - mean, scores - mean_score
    x *= root
    g *= root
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
    x, g = positions - weights @ positions, scores - weights @ scores
    squares = _diagonal_scale(x, g) ** 2
    size = np.square(x, out=x) @ (1 / squares) + np.square(g, out=g) @ squares
    median = np.sort(size)[len(size) // 2]
    weights = weights / np.maximum(1.0, size / (OUTLIER_RATIO * median + 1e-300))
    return _fit(positions, scores, weights / weights.sum(), metric, drawn)
