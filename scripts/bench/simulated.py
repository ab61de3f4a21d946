"""Large models of everyday kinds, with simulated data. `seed` gives another data set of a kind."""

import json
from typing import Any

import numpy as np
from scipy import fft, signal

from bench.problem import TARGETS, Problem


def problem_of(name: str, **data: Any) -> Problem:
    """Give the program of this name in `targets/`, with these data."""
    text = json.dumps({key: np.asarray(value).tolist() for key, value in data.items()})
    return Problem(name, TARGETS / f"{name}.stan", text)


def crossed_effects(seed: int, raters: int = 1500, items: int = 300, rows: int = 12_000) -> Problem:
    """Give ratings in which a few items are rated much more often than the rest."""
    rng = np.random.default_rng(seed)
    popularity = rng.lognormal(0, 1, items)
    rater = rng.integers(raters, size=rows)
    item = rng.choice(items, rows, p=popularity / popularity.sum())
    x = rng.normal(1, 1, rows).round(3)
    mean = 3 + 0.3 * x + rng.normal(0, 0.5, raters)[rater] + rng.normal(0, 0.8, items)[item]
    sizes = {"N": rows, "raters": raters, "items": items}
    y = rng.normal(mean, 1).round(3)
    return problem_of("crossed_effects", **sizes, rater=rater + 1, item=item + 1, x=x, y=y)


def spatial_field(seed: int, side: int = 50, kappa: float = 0.01) -> Problem:
    """Give counts on a square lattice. The cosine transform diagonalizes its Laplacian."""
    rng, cell = np.random.default_rng(seed), np.arange(side * side).reshape(side, side) + 1
    line = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    spectrum = rng.normal(size=cell.shape) / np.sqrt(line[:, None] + line + kappa)
    field, x = 0.5 * fft.idctn(spectrum, norm="ortho").ravel(), rng.normal(size=cell.size).round(3)
    first, second = np.append(cell[:-1], cell[:, :-1]), np.append(cell[1:], cell[:, 1:])
    graph = {"N": cell.size, "edges": len(first), "first": first, "second": second, "kappa": kappa}
    return problem_of("spatial_field", **graph, x=x, y=rng.poisson(np.exp(1 + 0.3 * x + field)))


def latent_series(seed: int, length: int = 2000) -> Problem:
    """Give counts over a slowly varying rate."""
    rng = np.random.default_rng(seed)
    state = 1 + signal.lfilter([0.15], [1, -0.97], rng.normal(size=2 * length))[length:]
    return problem_of("latent_series", T=length, y=rng.poisson(np.exp(state)))


def shrinkage_regression(seed: int, rows: int = 100, covariates: int = 400) -> Problem:
    """Give a regression on covariates that share a factor, of which ten have an effect."""
    rng = np.random.default_rng(seed)
    x = (0.9 * rng.normal(size=(rows, covariates)) + 0.4 * rng.normal(size=(rows, 1))).round(3)
    y = rng.normal(1 + x[:, :10] @ rng.normal(size=10), 1).round(3)
    return problem_of("shrinkage_regression", N=rows, K=covariates, X=x, y=y)


def nested_groups(seed: int, schools: int = 40) -> Problem:
    """Give five classes a school and four pupils a class. The classes' scale may be zero."""
    rng, classes = np.random.default_rng(seed), 5 * schools
    school, class_ = np.arange(classes) // 5, np.arange(4 * classes) // 4
    means = rng.normal(1, 0.7, schools)[school] + rng.normal(0, 0.1, classes)
    sizes = {"N": len(class_), "classes": classes, "schools": schools}
    y = rng.normal(means[class_], 1).round(3)
    return problem_of("nested_groups", **sizes, class_of=class_ + 1, school_of=school + 1, y=y)


def problems(seed: int) -> list[Problem]:
    kinds = (crossed_effects, spatial_field, latent_series, shrinkage_regression)
    return [kind(seed) for kind in kinds]
