"""Problems of our own: hard targets with exact answers, and two families that grow."""

import json
from typing import Any

import numpy as np

from bench.problem import MODELS, TARGETS, Problem


def _target(name: str, program: str | None = None, **data: Any) -> Problem:
    return Problem(name, TARGETS / f"{program or name}.stan", json.dumps(data), exact=True)


def _modes(name: str, dimension: int, **parts: list[float]) -> Problem:
    return _target(name, "modes", D=dimension, K=len(parts["share"]), **parts)


# Stan's NUTS runs on these too.
CLASSICS = (
    _target("funnel_10", "funnel", D=10),
    _target("funnel_100", "funnel", D=100),
    _target("banana"),
)

HARD = (
    *map(_target, ("nested_funnels", "shifted_funnel", "crossed_scales", "curved_funnel")),
    *map(_target, ("horseshoe", "rosenbrock", "wave", "ring", "cauchy", "student", "skewed")),
    _modes("two_modes", 2, share=[0.8, 0.2], place=[-4, 5], width=[1, 0.4]),
    _modes("two_modes_10d", 10, share=[0.3, 0.7], place=[-2, 2], width=[0.8, 0.6]),
    _modes("three_modes", 3, share=[0.6, 0.3, 0.1], place=[0, 8, -12], width=[1, 0.7, 1.5]),
)

GROWTH_DIMENSIONS = (100, 1000, 10_000)
POINTS_A_GROUP = 5


def autoregression(dimension: int) -> Problem:
    """Give an AR(1) Gaussian, which no map of low rank whitens."""
    data = json.dumps({"D": dimension, "rho": 0.9})
    return Problem(f"ar1_{dimension}", MODELS / "mvnorm.stan", data)


def hierarchical_regression(dimension: int) -> Problem:
    """Give a regression with about `dimension` / 2 groups, on simulated data."""
    rng, groups = np.random.default_rng(dimension), (dimension - 4) // 2
    group = np.repeat(np.arange(groups), POINTS_A_GROUP)
    x = rng.normal(0.5, 1, len(group))
    mean = rng.normal(1, 1, groups)[group] + rng.normal(-1, 0.7, groups)[group] * x
    data = {"J": groups, "N": len(x), "group": group + 1, "x": x, "y": rng.normal(mean, 1)}
    text = json.dumps({name: np.asarray(value).tolist() for name, value in data.items()})
    return Problem(f"regression_{dimension}", TARGETS / "hierarchical_regression.stan", text)


def growing() -> list[Problem]:
    """Give both families at every size."""
    families = (autoregression, hierarchical_regression)
    return [family(dimension) for family in families for dimension in GROWTH_DIMENSIONS]
