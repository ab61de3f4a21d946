"""`log_evidence`: the log marginal likelihood of a fit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ehmc_stan.api import arguments, fit_checks
from ehmc_stan.api.resources import open_resources
from ehmc_stan.core import validation
from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import (
    SamplingInterrupted,
    each_warning_once,
    issued_warnings,
    warn,
)
from ehmc_stan.inference import given_draws
from ehmc_stan.inference.evidence.bridge import Estimate
from ehmc_stan.inference.evidence.estimation import (
    FEWEST_EVALUATIONS,
    LEAST_OVERLAP,
    estimate_evidence,
)
from ehmc_stan.inference.evidence.priors import warnings_about_priors
from ehmc_stan.model import verification

if TYPE_CHECKING:
    from ehmc_stan.results.earlier_fits import EarlierFit

# By default as many evaluations are spent as the fit did, but at most this many.
MOST_EVALUATIONS = 2**15
# Beyond this standard error, the error's own estimate is too rough to rely on.
LARGEST_ERROR = 0.2


@dataclass(frozen=True)
class Evidence:
    """The result of `log_evidence`.

    Attributes:
        value: The log marginal likelihood. The difference of two is a log Bayes factor.
        standard_error: The Monte Carlo standard error of `value`.
        evaluations: The evaluations of the model that it cost.
        seed: The seed that repeats it.
        warnings: The warnings that it gave.
        checked: What was compared with an independent evaluation of the program.
    """

    value: float
    standard_error: float
    evaluations: int
    seed: int
    warnings: tuple[str, ...]
    checked: str = ""


@each_warning_once()
def log_evidence(
    model: Any,
    data: Any = None,
    idata: Any = None,
    *,
    seed: int | None = None,
    evaluations: int | None = None,
    parallel_chains: int | None = None,
    show_progress: bool = True,
    backend: str = "auto",
    executor: Any = None,
    show_console: bool = False,
    **unknown: Any,
) -> Evidence:
    """Estimate the log marginal likelihood of a fit, by bridge sampling from its calibration's map.

    It is the log of the integral of the program's density over its parameters, with every constant
    that a `~` statement or a `_lupdf` drops. A prior counts as it is written, so one that a bound
    cuts off needs its `T[ , ]`. `help(sample)` has the forms of the arguments that the two share.

    Args:
        model, data: The Stan program and the data of the fit.
        idata: The result of `sample`, or its file. MCMC draws in any form that
            `generate_quantities` takes will do too, with a Gaussian as the proposal.
        seed: Fixes the estimate, on any number of threads or workers.
        evaluations: About how many evaluations of the model to spend, and at least 400. The
            default is as many as the fit did, up to 32,768.
        backend: What evaluates the model.
        parallel_chains, executor: The most threads to use, or the workers to use in their place.
        show_progress, show_console: Whether to show progress bars, and what the program prints.
        **unknown: Any other name is refused with advice.

    Returns:
        An `Evidence`, with `value` and `standard_error`.

    Raises:
        EhmcError: If the fit is of other data or another density, if the constants cannot be
            restored, and for a fault in the program, the data or an argument.
        SamplingInterrupted: On Ctrl-C. Its `idata` is None.

    Warns:
        EhmcWarning: If the estimate cannot be trusted, or a prior is improper or not normalized.
    """
    given = dict(locals())
    arguments.refuse_unknown_for(log_evidence, unknown)
    request = arguments.read_request(given)
    if evaluations is not None:
        evaluations = validation.whole(FEWEST_EVALUATIONS)("evaluations", evaluations)
    from ehmc_stan.results.earlier_fits import read_fit

    try:
        fit = read_fit(idata, "idata")
        fit_checks.refuse_approximation(fit, "idata", "Bridge sampling")
        calibration = fit_checks.calibration_of(fit)
        with open_resources(request) as resources:
            own_seed = request.seed if fit.seed is None else fit.seed
            loaded = resources.load(model, data, own_seed, "density")
            rows = given_draws.parameter_rows(loaded, fit, "idata")
            loaded = verification.verified_on_output(loaded, np.concatenate(rows))
            warn(*loaded.warnings)
            stored = fit_checks.statistic(fit, "lp")
            with resources.runner(loaded) as runner:
                positions = given_draws.unconstrain(runner, rows)
                runner.evaluations += fit_checks.check_origin(
                    loaded, calibration, positions, stored
                )
                warn(*warnings_about_priors(loaded))
                estimate = estimate_evidence(
                    runner,
                    positions,
                    stored,
                    calibration.sampler if calibration else None,
                    evaluations or _default_evaluations(fit),
                    np.random.default_rng(request.seed),
                    resources.reporter,
                )
    except KeyboardInterrupt:
        raise SamplingInterrupted("Interrupted while estimating the evidence.") from None
    warn(*_warnings(fit, rows, estimate))
    value, error, _ = estimate
    told = tuple(issued_warnings()), verification.record(loaded)
    return Evidence(value, error, runner.evaluations, request.seed, *told)


def _default_evaluations(fit: "EarlierFit") -> int:
    steps = fit_checks.statistic(fit, "n_steps")
    if steps is None:
        return MOST_EVALUATIONS
    calibration = fit.groups["sample_stats"].attrs.get("calibration_evaluations", 0)
    return min(max(int(steps.sum() + np.sum(calibration)), FEWEST_EVALUATIONS), MOST_EVALUATIONS)


def _warnings(fit: "EarlierFit", rows: Floats, estimate: Estimate) -> list[str]:
    messages = fit_checks.inherited_warnings(fit, rows, "The evidence")
    if estimate.standard_error > LARGEST_ERROR or estimate.overlap < LEAST_OVERLAP:
        messages.append(
            "The evidence cannot be trusted, and its error may exceed the standard error of "
            f"{estimate.standard_error:.2g}: the proposal overlaps the posterior in only about "
            f"{estimate.overlap:,.0f} draws. Raise `evaluations`, and the fit's iter_sampling."
        )
    return messages
