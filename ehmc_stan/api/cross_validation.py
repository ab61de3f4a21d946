"""`loo` and `cross_validate`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp

from ehmc_stan.api import arguments, fit_checks
from ehmc_stan.api.folds import fold_labels
from ehmc_stan.api.resources import Resources, open_resources
from ehmc_stan.core import validation
from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import (
    EhmcError,
    Notice,
    SamplingInterrupted,
    each_warning_once,
    issued_warnings,
    warn,
)
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.diagnostics.advice import ESS_LIMIT
from ehmc_stan.inference import given_draws, psis
from ehmc_stan.inference.evidence import stein
from ehmc_stan.inference.held_out import likelihood
from ehmc_stan.inference.held_out.fit import Fit
from ehmc_stan.inference.held_out.membership import COMPARED, Membership
from ehmc_stan.inference.held_out.validation import Validation, score_folds
from ehmc_stan.model import verification
from ehmc_stan.model.layout import Variable
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.results.csv_columns import recorded_columns
from ehmc_stan.results.earlier_fits import EarlierFit, read_fit
from ehmc_stan.results.elpd import SCORES, Elpd, as_elpd_data
from ehmc_stan.results.labels import SAMPLE_DIMS, USUAL_LOG_LIKELIHOOD

_ARGUMENT = "previous_fit"


@each_warning_once()
def loo(
    model: Any,
    data: Any = None,
    previous_fit: Any = None,
    *,
    log_likelihood: str | None = None,
    seed: int | None = None,
    parallel_chains: int | None = None,
    show_progress: bool = True,
    backend: str = "auto",
    executor: Any = None,
    show_console: bool = False,
    **unknown: Any,
) -> Any:
    """Score each observation by its predictive density given all the others.

    Leaving one out takes its term of the log likelihood off the density, so the program needs no
    change. Pareto-smoothed importance sampling is tried first, then moment matching, and a refit
    only where both fail. `help(sample)` has the forms of the arguments that the two share.

    Args:
        model, data: The Stan program and the data of the fit.
        previous_fit: The result of `sample` for them, or its file. MCMC draws in any form that
            `generate_quantities` takes will do too.
        log_likelihood: The variable with each observation's log likelihood. By default it is the
            one in the fit's group of that name, or else `log_lik`.
        seed: Fixes the result, on any number of threads or workers.
        backend: What evaluates the model.
        parallel_chains, executor: The most threads to use, or the workers to use in their place.
        show_progress, show_console: Whether to show progress bars, and what the program prints.
        **unknown: Any other name is refused with advice.

    Returns:
        ArviZ's pointwise `ELPDData`, for `az.compare` and `az.plot_khat`. For each observation it
        also has `method_i`, the Monte Carlo error `mcse_i`, and the k of plain importance sampling,
        `influence_pareto_k`. It has the total's `mcse`, `evaluations`, `seed` and `warnings` too.

    Raises:
        EhmcError: If the fit is of other data or another density, if the density ignores the log
            likelihood, and for a fault in the program, the data or an argument.
        SamplingInterrupted: On Ctrl-C. Its `idata` is None.

    Warns:
        EhmcWarning: If the log likelihood does not seem to be part of the density, if a posterior
            is improper without a fold, and if a score cannot be trusted.
    """
    given = dict(locals())
    arguments.refuse_unknown_for(loo, unknown)
    return _validate(given, None)


@each_warning_once()
def cross_validate(
    model: Any,
    data: Any = None,
    previous_fit: Any = None,
    *,
    folds: Any = None,
    log_likelihood: str | None = None,
    seed: int | None = None,
    parallel_chains: int | None = None,
    show_progress: bool = True,
    backend: str = "auto",
    executor: Any = None,
    show_console: bool = False,
    **unknown: Any,
) -> Any:
    """Score each observation by its predictive density given the other folds.

    The methods are those of `loo`.

    Args:
        model, data: The Stan program and the data of the fit.
        previous_fit: The result of `sample` for them, or its file. MCMC draws in any form that
            `generate_quantities` takes will do too.
        folds: A label for each observation, the name of such labels in the data, or a number of
            equal folds to draw at random. To compare models, give them the same labels or `seed`.
        log_likelihood: The variable with each observation's log likelihood. By default it is the
            one in the fit's group of that name, or else `log_lik`.
        seed: Fixes the result, on any number of threads or workers.
        backend: What evaluates the model.
        parallel_chains, executor: The most threads to use, or the workers to use in their place.
        show_progress, show_console: Whether to show progress bars, and what the program prints.
        **unknown: Any other name is refused with advice.

    Returns:
        As `loo` does, with each observation's label in `fold_i`.

    Raises:
        EhmcError: If the fit is of other data or another density, if the density ignores the log
            likelihood, and for a fault in the program, the data or an argument.
        SamplingInterrupted: On Ctrl-C. Its `idata` is None.

    Warns:
        EhmcWarning: If the log likelihood does not seem to be part of the density, if a posterior
            is improper without a fold, and if a score cannot be trusted.
    """
    given = dict(locals())
    arguments.refuse_unknown_for(cross_validate, unknown)
    if folds is None:
        raise EhmcError(
            "`cross_validate` needs `folds`: a number, or a label for each observation."
        )
    return _validate(given, folds)


def _stored(fit: EarlierFit) -> dict[str, xr.DataArray]:
    """Give the variables of the fit's `log_likelihood`, by their names in the program."""
    if (group := fit.groups.get("log_likelihood")) is None:
        return {}
    record = recorded_columns(fit.groups["posterior"])
    return {
        stan: group[name] for stan, at, name in record if at == "log_likelihood" and name in group
    }


def _name(given: Any, stored: Mapping[str, xr.DataArray]) -> str:
    if given is not None:
        name: str = validation.instance(str, "the name of one variable")("log_likelihood", given)
        return next((stan for stan, array in stored.items() if array.name == name), name)
    if len(stored) > 1:
        raise EhmcError(f"Name the variable to score in `log_likelihood`: {', '.join(stored)}.")
    return next(iter(stored), USUAL_LOG_LIKELIHOOD)


def _observations(variable: Variable, stored: xr.DataArray | None) -> xr.DataArray:
    """Give an array with the fit's own dimensions and coordinates, or with default ones."""
    if stored is not None and stored.dims[:2] == SAMPLE_DIMS and stored.shape[2:] == variable.shape:
        return stored.isel(dict.fromkeys(SAMPLE_DIMS, 0), drop=True)
    coords = {f"{variable.name}_dim_{n}": np.arange(size) for n, size in enumerate(variable.shape)}
    return xr.DataArray(np.zeros(variable.shape), coords, list(coords))


def _check_balance(fit: Fit) -> None:
    """Check draws that carry no record of their posterior, at as many as a run needs."""
    chains, draws = fit.shape
    positions = fit.flat.reshape(chains, draws, -1)[:, :: 1 + chains * draws // (2 * ESS_LIMIT)]
    _, scores, densities = evaluate(fit.runner, np.concatenate(positions))
    shaped = scores.reshape(positions.shape), densities.reshape(positions.shape[:2])
    if not stein.is_balanced(ScoredPoints(positions, *shaped)):
        warn(stein.WARNING)


def _prepared(
    resources: Resources,
    runner: Runner,
    earlier: EarlierFit,
    rows: Floats,
    pointwise: likelihood.Pointwise,
    rng: np.random.Generator,
) -> Fit:
    """Compute the log likelihood, and check that it and the draws belong to the density."""
    model, lp = runner.model, fit_checks.statistic(earlier, "lp")
    calibration = fit_checks.calibration_of(earlier)
    resources.reporter.stage("Computing the log likelihood")
    positions = given_draws.unconstrain(runner, rows)
    runner.evaluations += fit_checks.check_origin(model, calibration, positions, lp)
    flat = np.concatenate(positions)
    terms = likelihood.terms_at_draws(runner, pointwise, flat)
    some = rng.permutation(np.flatnonzero(np.isfinite(flat).all(axis=1)))[:COMPARED]
    membership = Membership(model, pointwise, flat[some])
    warn(*membership.warnings())
    runner.evaluations += membership.evaluations
    models = likelihood.FoldModels(model, pointwise, resources.reporter)
    shared = models, pointwise, positions, terms, calibration, rng
    fit = Fit(runner, resources.runner, *shared, may_refit=not membership.is_refuted)
    if calibration is None and model.dimension:
        _check_balance(fit)
    return fit


def _scored(fit: Fit, labels: NDArray[Any] | None, reporter: Reporter) -> Validation:
    """Without labels, each observation is a fold."""
    if labels is None:
        each = np.arange(len(fit.terms))
        return score_folds(fit, list(each[:, None]), [*map(fit.pointwise.name_of, each)], reporter)
    codes, distinct = pd.factorize(labels)
    groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return score_folds(fit, groups, [f"the fold {label}" for label in distinct], reporter)


def _elpd(fit: Fit, found: Validation, labels: NDArray[Any] | None, seed: int) -> Elpd:
    arrays = {
        SCORES[0]: found.scores.values,
        "pareto_k": found.scores.shapes,
        "mcse_i": found.scores.errors,
        "method_i": found.scores.methods.astype(str),
        "influence_pareto_k": found.first_shapes,
    }
    further = {
        "mcse": found.error,
        "evaluations": fit.runner.evaluations + fit.models.evaluations,
        "seed": seed,
        "warnings": tuple(issued_warnings()),
    }
    count, draws = fit.terms.shape
    fitted = float(sum(map(logsumexp, fit.terms)) - count * np.log(draws))
    arrays |= {} if labels is None else {"fold_i": labels}
    return Elpd(arrays, fitted, draws, psis.GOOD_K, further)


def _validate(given: Mapping[str, Any], folds: Any) -> Any:
    request = arguments.read_request(given)
    rng = np.random.default_rng(request.seed)
    try:
        earlier = read_fit(given[_ARGUMENT], _ARGUMENT)
        fit_checks.refuse_approximation(earlier, _ARGUMENT, "Cross-validation")
        name = _name(given["log_likelihood"], stored := _stored(earlier))
        with open_resources(request) as resources:
            seed = request.seed if earlier.seed is None else earlier.seed
            model = resources.load(given["model"], given["data"], seed)
            variable = (pointwise := likelihood.find_pointwise(model, name)).variable
            labels = None if folds is None else fold_labels(folds, variable, model.data, rng)
            rows = given_draws.parameter_rows(model, earlier, _ARGUMENT)
            model = verification.verified_on_output(model, np.concatenate(rows))
            warn(*model.warnings, *fit_checks.inherited_warnings(earlier, rows, "This score"))
            with resources.runner(model) as runner:
                fit = _prepared(resources, runner, earlier, rows, pointwise, rng)
                found = _scored(fit, labels, resources.reporter)
    except KeyboardInterrupt:
        raise SamplingInterrupted("Interrupted during cross-validation.") from None
    warn(*found.warnings)
    elpd = _elpd(fit, found, labels, request.seed)
    is_doubtful = not all(isinstance(text, Notice) for text in issued_warnings())
    return as_elpd_data(elpd, _observations(variable, stored.get(name)), is_doubtful)
