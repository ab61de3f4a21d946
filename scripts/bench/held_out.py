"""`loo` and `cross_validate` against exact answers and brute-force refits, and what they cost."""

import json
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import ehmc_stan
from bench import conjugate, posteriordb
from bench.tables import geometric_mean, number, print_table
from ehmc_stan.inference.held_out.means import variance_of_mean

QUIET = {"backend": "embedded", "show_progress": False, "parallel_chains": 1}
sample = partial(ehmc_stan.sample, **QUIET)
# The cost of refitting each fold is estimated from this many.
TIMED_REFITS = 3
# Brute force has this ESS.
BRUTE_ESS = 8000
PAIRS = "two groups each"


class Study(NamedTuple):
    """`folds` is None for LOO. The first of `per_row` is the number of observations."""

    name: str
    program: Path
    data: dict[str, Any]
    per_row: tuple[str, ...]
    folds: Any
    exact: Callable[[np.ndarray | None], np.ndarray] | None = None

    def without(self, held_out: np.ndarray) -> dict[str, Any]:
        count, *arrays = self.per_row
        kept = {name: np.asarray(self.data[name])[~held_out] for name in arrays}
        return self.data | kept | {count: int((~held_out).sum())}


def _conjugate(seed: int) -> list[Study]:
    regression, hierarchy = partial(conjugate.regression, seed), partial(conjugate.hierarchy, seed)
    outliers, by_group = (6.0, -10.0, 30.0), "group"
    chosen = [
        (regression(40, 3, outliers), None),
        (regression(24, 18), None),
        (hierarchy(30, 1, 4.0, outliers[:2]), None),
        (hierarchy(12, 3, 1.0, outliers[:2]), None),
        (regression(200, 10, outliers), 10),
        (regression(50, 30), 10),
        (hierarchy(10, 12, 1.5, outliers[:2]), by_group),
        (hierarchy(30, 4, 1.0), 10),
        (hierarchy(20, 6, 2.0, outliers[:1]), PAIRS),
    ]
    return [
        Study(
            c.name,
            c.program,
            c.data,
            ("N", "y", "X" if "X" in c.data else by_group),
            folds,
            c.exact,
        )
        for c, folds in chosen
    ]


# For a posterior: the count and the arrays of its observations, the ith's density, and the folds.
_OF_POSTERIORDB = {
    "GLM_Poisson_Data-GLM_Poisson_model": (
        ("n", "C", "year"),
        "poisson_log_lpmf(C[i] | log_lambda[i])",
        (None, 10),
    ),
    "rats_data-rats_model": (
        ("Npts", "rat", "x", "y"),
        "normal_lpdf(y[i] | alpha[rat[i]] + beta[rat[i]] * (x[i] - xbar), sigma_y)",
        ("rat",),
    ),
    "low_dim_gauss_mix-low_dim_gauss_mix": (
        ("N", "y"),
        "log_mix(theta, normal_lpdf(y[i] | mu[1], sigma[1]), normal_lpdf(y[i] | mu[2], sigma[2]))",
        (10,),
    ),
}


def _of_posteriordb(checkout: Path, folder: Path) -> list[Study]:
    """Add a `log_lik` to each program."""
    studies = []
    for name, (per_row, term, kinds) in _OF_POSTERIORDB.items():
        problem = posteriordb.load(checkout, name)
        assert problem
        text, count = problem.program.read_text().rstrip(), per_row[0]
        text = text[:-1] if "generated quantities" in text else text + " generated quantities {"
        program = folder / problem.program.name
        program.write_text(
            f"{text} vector[{count}] log_lik; for (i in 1:{count}) log_lik[i] = {term}; }}"
        )
        studies += [
            Study(program.stem, program, json.loads(problem.data), per_row, k) for k in kinds
        ]
    return studies


def _brute_force(study: Study, labels: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the scores from a long refit without each fold, and their errors."""
    values, errors = np.zeros((2, len(labels)))
    for label in np.unique(labels):
        fit = sample(study.program, study.without(labels == label), seed=seed, min_ess=BRUTE_ESS)
        whole = ehmc_stan.generate_quantities(study.program, study.data, fit, **QUIET)
        terms = np.moveaxis(whole["log_likelihood"]["log_lik"].values[..., labels == label], 2, 0)
        means = special.logsumexp(terms, axis=(1, 2), b=1 / terms[0].size)
        values[labels == label] = means
        errors[labels == label] = np.sqrt(variance_of_mean(np.exp(terms - means[:, None, None])))
    return values, errors


def _refit_costs(study: Study, labels: np.ndarray, chosen: np.ndarray, seed: int) -> np.ndarray:
    """Give the cost of refitting some folds: evaluations with `sample`, and seconds with NUTS."""
    costs = []
    for label in chosen[:TIMED_REFITS]:
        fit = sample(study.program, study.without(labels == label), seed=seed, compare_nuts=True)
        table = ehmc_stan.efficiency(fit)
        evaluations = table.loc["ehmc", ["evaluations_warmup", "evaluations_sampling"]].sum()
        costs.append([evaluations, table.loc["nuts", "seconds"]])
    return len(chosen) * np.mean(costs, axis=0) if costs else np.full(2, np.nan)


def _row(study: Study, seed: int) -> list[Any]:
    fit, is_loo = sample(study.program, study.data, seed=seed), study.folds is None
    folds = (study.data["group"] + 1) // 2 if study.folds == PAIRS else study.folds
    call = ehmc_stan.loo if is_loo else partial(ehmc_stan.cross_validate, folds=folds)
    start = time.perf_counter()
    found = call(study.program, study.data, fit, seed=seed, **QUIET)
    seconds = time.perf_counter() - start
    scores = (found.loo_i if hasattr(found, "loo_i") else found.elpd_i).values
    labels, is_bad = np.arange(len(scores)), found.influence_pareto_k.values > found.good_k
    labels = labels if is_loo else found.fold_i.values
    truth, errors = (study.exact(labels), 0) if study.exact else _brute_force(study, labels, seed)
    refitted = labels[is_bad] if is_loo else np.unique(labels)
    evaluations, of_nuts = _refit_costs(study, labels, refitted, seed)
    return [
        float(is_bad.mean()),
        float((abs(scores - truth) / np.hypot(found.mcse_i.values, errors)).max()),
        abs(float((scores - truth).sum())),
        found.evaluations / evaluations,
        seconds / of_nuts,
        Counter(found.method_i.values.tolist()),
        len(found.warnings),
    ]


def held_out(checkout: Path, seeds: list[int], names: list[str]) -> None:
    """Print the largest errors over the seeds, and the geometric means of the costs."""
    warnings.simplefilter("ignore", ehmc_stan.EhmcWarning)
    runs: dict[tuple[str, str], list[list[Any]]] = {}
    with tempfile.TemporaryDirectory() as folder:
        for seed in seeds:
            real = _of_posteriordb(checkout, Path(folder)) if seed == seeds[0] else []
            for study in (*_conjugate(seed), *real):
                if not names or any(name in study.name for name in names):
                    runs.setdefault((study.name, study.folds or "LOO"), []).append(
                        _row(study, seed)
                    )
    rows = []
    for key, each in runs.items():
        bad, points, totals, evaluations, seconds, methods, warned = zip(*each, strict=True)
        shares = sum(methods, Counter())
        used = ", ".join(
            f"{count / shares.total():.0%} {name}" for name, count in shares.most_common()
        )
        costs = (number(geometric_mean(x for x in c if x > 0)) for c in (evaluations, seconds))
        rows.append(
            [*key, f"{np.mean(bad):.0%}", max(points), max(totals), *costs, used, sum(warned)]
        )
    header = ["model", "folds", "k > 0.7", "worst point, in errors", "total's error"]
    print_table([*header, "evaluations", "seconds", "methods", "warnings"], rows)
