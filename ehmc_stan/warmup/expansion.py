"""Finding a few fixed matrices, of which the latent block's Hessian is always a weighted sum.

A Gaussian prior or likelihood adds a fixed matrix times a function of its scales, such as 1 / σ².
Hessians at a few values span all those matrices, so the sum is exact however far the scales range.
Its weights are found by least squares from one product of the Hessian with a fixed vector, as in
gappy proper orthogonal decomposition (Everson and Sirovich, 1995).
"""

import numpy as np
from scipy import sparse

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.conditional import Blocks, Expansion
from ehmc_stan.kernels.laplace import NUDGE, probe_signs
from ehmc_stan.maps.selection import HELD_OUT
from ehmc_stan.warmup.regions import BLOCK


def _layout(blocks: Blocks) -> tuple[Floats, sparse.csr_array]:
    """Give the unit of each place in a table, and the map from a table in those to its product.

    The product is with the probe's signs, and both are in units of the coordinates' scales.
    """
    order, dimension, signs = blocks.order, len(blocks.order), probe_signs(blocks)
    i = np.concatenate([order, order, order.repeat(np.diff(blocks.bounds))])
    j = np.concatenate([order, order, order[blocks.parents]])
    places, shape = np.arange(len(i)), (len(i), dimension)
    product = sparse.csr_array((signs[j], (places, i)), shape)
    product += sparse.csr_array((signs[i] * (i != j), (places, j)), shape)
    return abs(signs[i]) * blocks.scale[i] * blocks.scale[j], product


def fit_expansion(blocks: Blocks, hessians: Floats) -> Expansion:
    """Fit to tables of Hessians. The rank is the least that does about best on the last ones."""
    units, product = _layout(blocks)
    rows = hessians * units
    rows /= np.linalg.norm(rows, axis=1)[:, None]
    responses, cut = rows @ product, round(len(rows) * (1 - HELD_OUT))

    def decomposed(count: int) -> tuple[Floats, Floats]:
        """Give orthonormal responses, and the combinations of the first rows that have them."""
        left, sizes, readers = np.linalg.svd(responses[:count], full_matrices=False)
        rank = min(BLOCK, int((sizes > np.finfo(float).eps * sizes[0]).sum()))
        return readers[:rank], left.T[:rank] / sizes[:rank, None]

    readers, combinations = decomposed(cut)
    residuals, errors = rows[cut:].copy(), []
    for reader, matrix in zip(readers, combinations @ rows[:cut], strict=True):
        residuals -= np.outer(responses[cut:] @ reader, matrix)
        errors.append(np.log(np.einsum("ij,ij->i", residuals, residuals) + 1e-300).mean())
    rank = 1 + int(np.argmax(np.array(errors) <= min(errors) + 1))
    readers, combinations = (each[:rank] for each in decomposed(len(rows)))
    matrices = combinations @ rows / np.where(units > 0, units, 1.0)
    return Expansion(matrices, readers * blocks.scale / NUDGE)
