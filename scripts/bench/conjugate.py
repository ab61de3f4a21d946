"""Regressions and hierarchies whose predictive densities are known without sampling."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special

TARGETS = Path(__file__).parent / "targets"


class Case(NamedTuple):
    """`log_evidence` takes a mask of the observations that are kept."""

    name: str
    program: Path
    data: dict[str, Any]
    log_evidence: Callable[[np.ndarray], float]

    def exact(self, labels: np.ndarray | None = None) -> np.ndarray:
        """Give each observation's log predictive density without its fold."""
        each = np.arange(self.data["N"])
        labels = each if labels is None else np.asarray(labels)
        without = {label: self.log_evidence(labels != label) for label in set(labels)}
        return np.array(
            [
                self.log_evidence((labels != k) | (each == n)) - without[k]
                for n, k in enumerate(labels)
            ]
        )


def _with(outliers: tuple[float, ...]) -> str:
    return f", {len(outliers)} outlier{'s' * (len(outliers) > 1)}" if outliers else ""


def regression(seed: int, rows: int, covariates: int, outliers: tuple[float, ...] = ()) -> Case:
    """The prior is normal and inverse gamma. Outliers are in units of the noise."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, covariates))
    y = rng.normal(x @ rng.standard_normal(covariates))
    y[: len(outliers)] += outliers

    def log_evidence(kept: np.ndarray) -> float:
        a, b, count = x[kept], y[kept], kept.sum()
        precision = a.T @ a + np.eye(covariates) / 4
        squares = b @ b - b @ a @ np.linalg.solve(precision, a.T @ b)
        value = special.gammaln(2 + count / 2) - (2 + count / 2) * np.log(2 + squares / 2)
        return float(value - np.linalg.slogdet(precision)[1] / 2 - count * np.log(2 * np.pi) / 2)

    data = {"N": rows, "K": covariates, "X": x, "y": y}
    name = f"regression, {rows} × {covariates}" + _with(outliers)
    return Case(name, TARGETS / "conjugate_regression.stan", data, log_evidence)


def hierarchy(
    seed: int, groups: int, size: int, spread: float, outliers: tuple[float, ...] = ()
) -> Case:
    """The noise is known, and the groups' scale is integrated out by quadrature."""
    rng, group = np.random.default_rng(seed), np.arange(groups).repeat(size)
    y = rng.normal(rng.normal(1, spread, groups)[group])
    y[: len(outliers) * size : size] += outliers
    logs = np.linspace(-6, 6, 601)

    def log_evidence(kept: np.ndarray) -> float:
        counts = np.bincount(group[kept], minlength=groups)
        means = np.bincount(group[kept], y[kept], groups) / counts.clip(1)
        shrunk = 1 + np.exp(2 * logs)[:, None] * counts
        precision = (weights := counts / shrunk).sum(axis=1) + 1 / 25
        squares = weights @ means**2 - (weights @ means) ** 2 / precision
        squares += y[kept] @ y[kept] - counts @ means**2 + kept.sum() * np.log(2 * np.pi)
        sizes = np.log(shrunk).sum(axis=1) + np.log(precision)
        return float(special.logsumexp(-(squares + sizes + logs**2) / 2))

    data = {"N": len(y), "J": groups, "group": group + 1, "y": y}
    name = f"hierarchy, {groups} × {size}" + _with(outliers)
    return Case(name, TARGETS / "conjugate_hierarchy.stan", data, log_evidence)
