"""Whether a run's moments lie within Monte Carlo error of a reference."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import norm

from bench import cells, score
from bench.posteriordb import read_archive
from bench.problem import Problem

# The chance that a right run is called wrong, if its errors were Gaussian.
FALSE_ALARM = 0.001
GATE_ESS = 400

Moments = dict[str, list[float]]


def passes_gate(record: dict[str, Any]) -> bool:
    """Tell whether R-hat is at most 1.01, both ESS at least 400, and nothing diverged."""
    return (
        record["status"] == "done"
        and record["rhat"] <= 1.01
        and min(record["ess_bulk"], record["ess_tail"]) >= GATE_ESS
        and record["divergences"] == 0
    )


def reference(folder: Path, problem: Problem) -> Moments | None:
    """Give the moments of posteriordb's draws, or else of the long NUTS run, if it was made."""
    if problem.reference_draws is None:
        record = cells.saved(folder, problem.name, "reference", 1)
        return record["moments"] if record and record["status"] == "done" else None
    chains = json.loads(read_archive(problem.reference_draws))
    return score.moments({name: np.array([chain[name] for chain in chains]) for name in chains[0]})


def pooled(records: list[dict[str, Any]]) -> Moments:
    """Give the mean moments of some runs. Their spread raises an error that is too small."""
    estimates = defaultdict(list)
    for record in records:
        for name, estimate in record.get("moments", {}).items():
            estimates[name].append(estimate)
    moments = {}
    for name, each in estimates.items():
        values, errors = np.transpose(each)
        variance = max(np.mean(errors**2), values.var(ddof=1) if len(each) > 1 else 0.0)
        moments[name] = [values.mean(), np.sqrt(variance / len(each))]
    return moments


def _worst(errors: dict[str, float]) -> tuple[float, str, bool]:
    name = max(errors, key=lambda name: abs(errors[name]))
    return abs(errors[name]), name, abs(errors[name]) > norm.isf(FALSE_ALARM / 2 / len(errors))


def worst_error(record: dict[str, Any], moments: Moments | None) -> tuple[float, str, bool] | None:
    """Give the largest error in standard errors, its name, and whether that is too large."""
    if record.get("checks"):
        return _worst(record["checks"])
    errors = {
        name: (ours[0] - moments[name][0]) / np.hypot(ours[1], moments[name][1])
        for name, ours in record.get("moments", {}).items()
        if moments and name in moments
    }
    errors = {name: error for name, error in errors.items() if np.isfinite(error)}
    return _worst(errors) if errors else None
