"""The transport map: an invertible change of variables under which the posterior is near N(0, I).

HMC runs in the map's "standard space" z. Compiled code takes a map as it is, so every field has one
dtype and is C-contiguous and writable.
"""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers, Records

# A shape replaces coordinate `index` by location + scale·S(y). S is a sinh-arcsinh transformation,
# which grows as |y|^left in the lower tail and as y^right in the upper one.
SHAPE = np.dtype(
    [("index", "i8"), ("location", "f8"), ("scale", "f8"), ("left", "f8"), ("right", "f8")]
)
# A node models coordinate `index` as Gaussian given a few others, its parents: u = mean + σ·y, with
# σ = scale / √(floor + t²). The rows [first, middle) of `terms` sum to log t, and the rows
# [middle, last) to the mean. With floor = 0, log σ is linear in the terms, as in a funnel. A
# positive floor bounds σ, as the precision of a group's own data does in a hierarchical model.
NODE = np.dtype(
    [
        ("index", "i8"),
        ("first", "i8"),
        ("middle", "i8"),
        ("last", "i8"),
        ("scale", "f8"),
        ("floor", "f8"),
    ]
)
# A term is weight·factor·u[parent]·u[other]. The index d, one past the last coordinate, stands for
# the constant 1, so a term may also be linear or constant. `gate` selects the factor: 0 for 1,
# 1 for t / (floor + t²), and 2 for 1 / (floor + t²). The last two let a mean vary with σ, as it
# does under partial pooling.
TERM = np.dtype([("parent", "i8"), ("other", "i8"), ("gate", "i8"), ("weight", "f8")])
# A row of the sparse layer sets x[index] = offset + Σ b·x[parent] + exp(log s)·(u[index] + lead).
# Its parents have earlier rows, and are `parents[first:last]`, where first is the previous row's
# last. The coefficients of all rows make one table: the d values of log s, the d offsets, and a b
# for each parent. `factor` holds that table, and then its slope in each of the first few
# coordinates of `rows`, the hyperparameters. Their own rows have only a `damping`: the slopes of b
# multiply u / √(1 + (damping·u)²) in place of u.
ROW = np.dtype([("index", "i8"), ("last", "i8"), ("lead", "f8"), ("damping", "f8")])
# A wrap is for a coordinate that is the logit of a place in an interval, such as an angle. It joins
# the interval's ends and cuts the circle open again at `cut`, a share of the interval. Mass on both
# sides of the bounds is then one mode.
WRAP = np.dtype([("index", "i8"), ("cut", "f8")])
# A margin is for a coordinate with one or two `bounds`, whose posterior is more nearly Gaussian on
# the constrained scale than on Stan's. Only the maps of the conditional layer have any.
MARGIN = np.dtype([("index", "i8"), ("bounds", "i8"), ("width", "f8")])


class Transport(NamedTuple):
    """A map from the standard space z to the unconstrained parameters θ, in six steps.

    1. Linear: y = shift + scale·(z + Uᵀ(stretch − 1)·Uz), where U is `directions`.
    2. Shapes: a few coordinates get skew or heavy tails, each on its own.
    3. Nodes, in order: a coordinate gets a mean and a scale that depend on its parents.
    4. Sparse: a triangular solve with a Cholesky factor that varies with a few hyperparameters.
    5. With x for the result of these steps, θ = center + spread·x. A negative spread mirrors.
    6. Wraps and margins: a bounded coordinate is turned around its interval, or straightened.

    With the first step alone θ = y, and HMC in z is HMC in θ with the covariance of y as the
    inverse mass matrix.
    """

    shift: Floats  # (d,)
    scale: Floats  # (d,)
    directions: Floats  # (rank, d), orthonormal rows
    stretch: Floats  # (rank,)
    shapes: Records  # of SHAPE
    nodes: Records  # of NODE
    terms: Records  # of TERM
    center: Floats  # (d,)
    spread: Floats  # (d,)
    rows: Records = np.empty(0, ROW)  # d of them, or none
    parents: Integers = np.empty(0, np.int64)
    factor: Floats = np.empty(0)
    wraps: Records = np.empty(0, WRAP)
    margins: Records = np.empty(0, MARGIN)
