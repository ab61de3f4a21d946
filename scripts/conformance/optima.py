"""`Model`, `optimize` and `laplace_sample` beside CmdStan's own methods, on posteriordb."""

import logging
import os
import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import ehmc_stan
from bench import posteriordb
from bench.tables import print_table

POSTERIORS = (
    *(name for name in posteriordb.SUITE[:15] if "schools_centered" not in name),
    "GLM_Poisson_Data-GLM_Poisson_model",
    "wells_data-wells_interaction_c_model",
    "dugongs_data-dugongs_model",
    "bball_drive_event_0-hmm_drive_0",
    "radon_mn-radon_variable_intercept_noncentered",
    "lsat_data-lsat_model",
)
DRAWS = 4000
# Densities and gradients agree to this share of their size, and optima to this in the log density.
TOLERANCE, OF_AN_OPTIMUM = 1e-6, 0.01
# Means and spreads of the two Laplace samples agree to this many standard errors.
STANDARD_ERRORS = 5.0
QUIET = {"seed": 1, "show_progress": False}


def _density_error(ours: ehmc_stan.Model, theirs: Any, data: str, position: np.ndarray) -> float:
    """Give the largest relative error of a density or a gradient, with and without Jacobian."""
    errors = []
    for jacobian in (True, False):
        values = ours.constrain(position)
        expected = theirs.log_prob(values, data, jacobian=jacobian, sig_figs=17).to_numpy()[0]
        value, gradient = ours.log_density_gradient(values, jacobian=jacobian)
        errors.append(abs(value - expected[0]) / max(1, abs(expected[0])))
        errors.append(abs(gradient - expected[1:]).max() / max(1, abs(expected[1:]).max()))
    return float(max(errors))


def _rise(best: ehmc_stan.Optimum, theirs: Any, data: str) -> float:
    """Give how much higher our optimum is."""
    options = {"seed": 1, "sig_figs": 17, "require_converged": False}
    found = theirs.optimize(data, jacobian=best.jacobian, **options)
    return best.log_density - float(found.optimized_params_dict["lp__"])


def _laplace_error(ours: ehmc_stan.Model, theirs: Any, data: str, best: ehmc_stan.Optimum) -> float:
    """Compare the draws on the unconstrained scale, where both are Gaussian, at one mode."""
    start = ours.constrain(best.position)
    mode = theirs.optimize(data, inits=start, jacobian=True, sig_figs=17, require_converged=False)
    drawn = theirs.laplace_sample(data, mode, draws=DRAWS, seed=1, sig_figs=17).stan_variables()
    own = ehmc_stan.laplace_sample(ours, draws=DRAWS, **QUIET)["posterior"]
    both = ({name: own[name].values[0] for name in start}, {name: drawn[name] for name in start})
    first, second = (
        np.array([ours.unconstrain({k: x[n] for k, x in each.items()}) for n in range(DRAWS)])
        for each in both
    )
    of_means = (first.mean(axis=0) - second.mean(axis=0)) / second.std(axis=0) / np.sqrt(2 / DRAWS)
    of_spreads = np.log(first.std(axis=0) / second.std(axis=0)) * np.sqrt(DRAWS)
    return float(max(abs(of_means).max(), abs(of_spreads).max()))


def _compare(checkout: Path, folder: Path, name: str) -> tuple[list[Any], bool]:
    from cmdstanpy import CmdStanModel

    problem = posteriordb.load(checkout, name)
    assert problem
    program, data = folder / problem.program.name, folder / f"{name}.json"
    if not program.exists():
        shutil.copy(problem.program, program)
    data.write_text(problem.data)
    theirs = CmdStanModel(stan_file=program, cpp_options={"O": 0})
    ours = ehmc_stan.Model(program, data, backend="embedded", **QUIET)
    optima = [ehmc_stan.optimize(ours, jacobian=each, **QUIET) for each in (False, True)]
    near = optima[1].position + np.random.default_rng(1).normal(0, 0.05, ours.dimension)
    density = _density_error(ours, theirs, str(data), near)
    rises = [_rise(best, theirs, str(data)) for best in optima]
    laplace = _laplace_error(ours, theirs, str(data), optima[1])
    agrees = density < TOLERANCE and min(rises) > -OF_AN_OPTIMUM and laplace < STANDARD_ERRORS
    said = "; ".join(
        text.partition(":")[0].partition(" of ")[0] for b in optima for text in b.warnings
    )
    return [
        program.stem,
        ours.dimension,
        f"{density:.1e}",
        *(f"{r:.2g}" for r in rises),
        laplace,
        said,
    ], agrees


def compare(checkout: Path, cmdstan: Path | None, folder: Path, names: list[str] | None) -> int:
    """Print a row for each posterior. The executables stay in the folder."""
    os.environ |= {"CMDSTAN": str(cmdstan)} if cmdstan else {}
    warnings.simplefilter("ignore", ehmc_stan.EhmcWarning)
    logging.getLogger("cmdstanpy").disabled = True
    folder.mkdir(parents=True, exist_ok=True)
    rows, verdicts = zip(
        *(_compare(checkout, folder.resolve(), n) for n in names or POSTERIORS), strict=True
    )
    header = ["model", "d", "density", "rise", "with Jacobian", "Laplace, in errors", "warnings"]
    print_table(header, rows)
    print(f"{sum(verdicts)} of {len(rows)} agree with CmdStan, or have a higher optimum.")
    return int(not all(verdicts))
