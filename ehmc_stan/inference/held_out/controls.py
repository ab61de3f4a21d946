"""Control variates from Stein's identity (Mira, Solgi and Imparato, 2013).

Under a density p, h′(y) + h(y)·∂ log p / ∂y has the mean 0, for a position y along any axis.
"""

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.inference import psis

# The functions h are smooth steps at these standard deviations.
KNOTS = np.linspace(-3, 3, 9)
# The penalty on their slopes, as a share of their variances. A tenth of it does as well.
RIDGE = 1e-2


def stein_terms(axes: Floats, others: Floats, u: Floats, scores: Floats) -> Floats:
    """Give steps along `axes`, and polynomials of degree two in `others`, as (term, point)."""
    scores = np.nan_to_num(scores)
    steps, slopes = np.tanh(2 * (axes @ u.T - KNOTS[:, None, None])), axes @ scores.T
    y, along = others @ u.T, others @ scores.T
    i, j = np.triu_indices(len(others))
    squares = 2 * (i == j)[:, None] + y[i] * along[j] + y[j] * along[i]
    return np.vstack([*(2 * (1 - steps**2) + steps * slopes), along, squares])


@np.errstate(all="ignore")
def controlled(found: psis.Smoothed, controls: Floats) -> psis.Smoothed:
    """Take out of each mean what a regression on terms of mean 0 shows to be chance.

    Each draw keeps its residual from the regression on the others, so overfitting shows as error.
    """
    scaled = controls / controls.std(axis=1, keepdims=True)
    if not np.isfinite(scaled).all():
        return found
    centred = scaled - (offsets := scaled.mean(axis=1))[:, None]
    gram = centred @ centred.T + RIDGE * centred.shape[1] * np.eye(len(centred))
    solved = np.linalg.solve(gram, centred)
    slopes, leverages = np.nan_to_num(found.relative) @ solved.T, (solved * centred).sum(axis=0)
    residuals = (found.relative - 1 - slopes @ centred) / (1 - leverages)
    factors = 1 - slopes @ offsets + residuals.mean(axis=1)
    relative = 1 + residuals / factors[:, None]
    is_better = (abs(factors - 1) < 1 / 2) & (relative.std(axis=1) < found.relative.std(axis=1))
    return found._replace(
        log_means=found.log_means + np.log(np.where(is_better, factors, 1.0)),
        relative=np.where(is_better[:, None], relative, found.relative),
    )
