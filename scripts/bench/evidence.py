"""`log_evidence` against exact answers, and against bridge sampling with a Gaussian proposal."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special, stats

import ehmc_stan
from bench.tables import print_table
from ehmc_stan.inference import given_draws
from ehmc_stan.inference.evidence.constants import dropped_constant
from ehmc_stan.model.loading import load_model
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.threads import ThreadRunner
from ehmc_stan.results.earlier_fits import read_fit
from testbed import marginal

ITERATIONS = 200


def gaussian_bridge(program: Path, data: Any, result: Any, evaluations: int, seed: int) -> float:
    """Fit a Gaussian to half of the draws, and bridge to the others (Gronau et al., 2017).

    All the evaluations go to the proposal: the draws' densities are taken from the fit.
    """
    model, fit = load_model(program, data, seed=seed, backend="embedded"), read_fit(result, "fit")
    with ThreadRunner(model) as runner:
        rows = given_draws.parameter_rows(model, fit, "fit")
        first, second = (
            np.concatenate(h) for h in np.split(given_draws.unconstrain(runner, rows), 2, 1)
        )
        lp = np.split(result["sample_stats"]["lp"].values, 2, 1)[1].ravel()
        proposal = stats.multivariate_normal(first.mean(axis=0), np.cov(first.T), seed=seed)
        drawn = proposal.rvs(evaluations).reshape(evaluations, -1)
        theirs = evaluate(runner, drawn).log_densities - proposal.logpdf(drawn)
        constant = dropped_constant(runner, second[:1], lp[:1])
    own = lp - proposal.logpdf(second)
    odds, value = np.log(len(own) / len(theirs)), np.median(own)
    for _ in range(ITERATIONS):
        upward = np.mean(special.expit(theirs + odds - value))
        value += np.log(upward / np.mean(special.expit(value - own - odds))) - odds
    return float(value + constant)


def evidence(seeds: list[int], names: list[str]) -> None:
    """Print, for each model, the errors of both estimators over the seeds."""
    warnings.simplefilter("ignore", ehmc_stan.EhmcWarning)
    rows, common = [], {"backend": "embedded", "show_progress": False}
    with tempfile.TemporaryDirectory() as folder:
        for make in (each for each in marginal.MODELS if not names or each.__name__ in names):
            known, program, found = make(), Path(folder) / "model.stan", []
            program.write_text(known.code)
            for seed in seeds:
                result = ehmc_stan.sample(program, known.data, seed=seed, **common)
                ours = ehmc_stan.log_evidence(program, known.data, result, seed=seed, **common)
                theirs = gaussian_bridge(program, known.data, result, ours.evaluations, seed)
                cost = ehmc_stan.efficiency(result).loc["ehmc"]
                spent = cost["evaluations_warmup"] + cost["evaluations_sampling"]
                errors = np.array([ours.value, theirs]) - known.log_evidence
                found.append(
                    [*errors, ours.standard_error, ours.evaluations / spent, bool(ours.warnings)]
                )
            error, gaussian, standard, share, warned = np.transpose(found)
            sizes = [float(np.sqrt(np.mean(each**2))) for each in (error, gaussian)]
            covered = f"{(abs(error) <= 2 * standard).sum()} of {len(seeds)}"
            rows.append(
                [
                    make.__name__,
                    covered,
                    standard.max(),
                    *sizes,
                    sizes[0] / sizes[1],
                    share.max(),
                    int(warned.sum()),
                ]
            )
    header = ["model", "within 2 errors", "largest standard error", "RMS error", "Gaussian's"]
    print_table([*header, "ratio", "evaluations, over the fit's", "warn"], rows)
