"""`optimize` and `laplace_sample`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.api import arguments, limits
from ehmc_stan.api.calls import Names
from ehmc_stan.api.resources import Resources, open_resources
from ehmc_stan.core import validation
from ehmc_stan.core.arrays import Booleans, Floats
from ehmc_stan.core.draws import Draws, Schedule
from ehmc_stan.core.errors import (
    EhmcError,
    SamplingInterrupted,
    each_warning_once,
    issued_warnings,
    warn,
)
from ehmc_stan.core.messages import name_flagged, printable
from ehmc_stan.core.request import ITERATIONS
from ehmc_stan.inference import given_draws, laplace, optima
from ehmc_stan.language.tree import OUTPUT_BLOCKS
from ehmc_stan.model import verification
from ehmc_stan.model.coordinates import declared
from ehmc_stan.model.inits import initial_points
from ehmc_stan.model.model import Model
from ehmc_stan.model.variants import Density, density_of
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.results.labels import USUAL_LOG_LIKELIHOOD, Labels, check_labels

# The starts of a search, which miss a basin that holds a third of them once in 25, and those where
# they cost little or reach several optima.
STARTS, MOST_STARTS = 8, 48


@dataclass(frozen=True, eq=False)
class Optimum:
    """The result of `optimize`.

    Attributes:
        values: The parameters, transformed parameters and generated quantities by name, as arrays
            in their declared shapes.
        log_density: The value that was maximized, without constants, as CmdStan's `lp__`.
        converged: Whether the density is at a peak there, which may lie on a bound.
        position: The point on the unconstrained scale.
        jacobian: Whether the density included the Jacobian.
        evaluations: The evaluations of the model that it cost.
        seed: The seed that repeats it.
        warnings: The warnings that it gave.
    """

    values: dict[str, NDArray[Any]]
    log_density: float
    converged: bool
    position: Floats = field(repr=False)
    jacobian: bool
    evaluations: int
    seed: int
    warnings: tuple[str, ...]


class _Found(NamedTuple):
    """`model` is the one that has passed its check at the peak, and counts the evaluations."""

    model: Model
    density: Density
    peak: optima.Peak


def _named(model: Model, flags: Booleans) -> str:
    """A coordinate of a simplex or the like is no element of it, so its variable is named."""
    names = np.array(model.unconstrained_names, object)
    for name, coordinates in declared(model, lambda kind: kind.is_structured).items():
        names[coordinates] = name
    distinct = list(dict.fromkeys(names[flags]))
    return name_flagged(distinct, distinct)


def _warnings(model: Model, peak: optima.Peak, highest: optima.Peak) -> list[str]:
    found = []
    if peak.rise >= optima.TOLERANCE or np.isnan(peak.rise):
        found.append(
            "The search did not converge: the log density still rises from its last point. It may "
            "have no maximum, as when a hierarchical scale can go to zero. Otherwise raise `iter`, "
            "give `inits`, or bring the parameters to like scales."
        )
    elif peak.flat.any():
        found.append(
            "The search did not converge to a single optimum: the log density does not fall along "
            f"{_named(model, peak.flat)}. The data may not identify these, or may send them to "
            "infinity. Give them proper priors."
        )
    if peak.at_bounds.any():
        found.append(
            f"The optimum lies on the boundary of the constraint of {_named(model, peak.at_bounds)}"
            ", or at infinity. No Gaussian describes the uncertainty there."
        )
    if (gain := highest.log_density - peak.log_density) > 1:
        found.append(
            f"This is a local optimum. From another start the log density rose {gain:.3g} higher "
            "and did not converge, so it may have no maximum."
        )
    return found


def _threads(resources: Resources) -> Resources:
    return replace(resources, request=replace(resources.request, executor=None))


def _search(
    resources: Resources, model: Model, jacobian: bool, starts: int | None, iterations: int | None
) -> _Found:
    """Search again if the check at the optimum finds the model wrong, and replaces it."""
    request = resources.request
    are_given = not (request.inits is None or isinstance(request.inits, int | float))
    listed = len(request.inits) if isinstance(request.inits, list | tuple) else 1
    count = max(listed, STARTS if starts is None else validation.whole(1)("starts", starts))
    most = MOST_STARTS if starts is None and not are_given else count
    points = initial_points(model, request.inits, most, np.random.default_rng(request.seed))
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    iterations = None if iterations is None else validation.whole(1)("iter", iterations)
    while True:
        density, evaluations = density_of(model, True, jacobian)
        with _threads(resources).runner(model) as runner:
            resources.reporter.stage("Optimizing")
            peak, highest = optima.search(runner, density, points, count, are_given, iterations)
        model.evaluations = runner.evaluations + evaluations
        # Far out, where a search without an end stops, the two evaluations round differently.
        is_typical = peak.has_converged and not peak.at_bounds.any()
        checked = verification.verified_on(model, peak.position[None]) if is_typical else model
        if checked is model:
            warn(*model.warnings, *_warnings(model, peak, highest))
            return _Found(model, density, peak)
        model = checked


def _output(resources: Resources, runner: Runner, positions: Floats) -> Floats:
    """Give the output at each position, as one chain."""
    seed, reporter = resources.request.seed, resources.reporter
    values, messages = given_draws.generate(runner, None, positions[None], seed, reporter)
    warn(*messages)
    return values


@each_warning_once()
def optimize(
    model: Any,
    data: Any = None,
    *,
    jacobian: bool = False,
    seed: int | None = None,
    inits: Any = None,
    starts: int | None = None,
    iter: int | None = None,
    parallel_chains: int | None = None,
    show_progress: bool = True,
    backend: str = "auto",
    show_console: bool = False,
    **unknown: Any,
) -> Optimum:
    """Find the mode of a program's density, as the best optimum of several starts.

    `help(sample)` has the forms of the arguments that the two share.

    Args:
        model, data: The Stan program and its data.
        jacobian: False for the mode on the declared scale, which is the penalized maximum
            likelihood estimate. True for the mode on the unconstrained scale.
        seed: Fixes the starts and the generated quantities.
        inits: Where the climbs start. Parameters that it leaves out start at random.
        starts: Their number. By default it is 8, or 48 if those cost little or disagree.
        iter: The most iterations of L-BFGS from each start. By default it goes on while it gains,
            for up to 10,000 evaluations.
        backend: What evaluates the model.
        parallel_chains: The most threads to use.
        show_progress, show_console: Whether to show progress, and what the program prints.
        **unknown: Any other name is refused with advice.

    Returns:
        An `Optimum`, with `values`, `log_density` and `converged`.

    Raises:
        EhmcError: For a fault in the program, the data or an argument.
        SamplingInterrupted: On Ctrl-C. Its `idata` is None.

    Warns:
        EhmcWarning: If the search did not converge, or the optimum lies on a boundary.
    """
    given = dict(locals())
    arguments.refuse_unknown_for(optimize, unknown)
    request, jacobian = arguments.read_request(given), validation.flag("jacobian", jacobian)
    try:
        with open_resources(request) as resources:
            loaded = resources.load(model, data, request.seed)
            loaded, _, peak = _search(resources, loaded, jacobian, starts, iter)
            with resources.runner(loaded) as runner:
                row = _output(resources, runner, peak.position[None])[0, 0]
    except KeyboardInterrupt:
        raise SamplingInterrupted("Interrupted while optimizing.") from None
    return Optimum(
        loaded.layout.values(row, *OUTPUT_BLOCKS),
        peak.log_density,
        peak.has_converged,
        peak.position,
        jacobian,
        runner.evaluations,
        request.seed,
        tuple(issued_warnings()),
    )


def _start_at(mode: Any, jacobian: bool, inits: Any) -> Any:
    """Give the `inits` that a given mode stands for."""
    if mode is None:
        return inits
    if inits is not None:
        raise EhmcError("Pass `mode` or `inits`, not both.")
    if not isinstance(mode, Optimum):
        return mode
    if mode.jacobian != jacobian:
        raise EhmcError(
            f"`mode` was found with jacobian={mode.jacobian}, but this call has {jacobian}."
            " Give both the same value. The posterior's Gaussian needs True."
        )
    return mode.values


@each_warning_once()
def laplace_sample(
    model: Any,
    data: Any = None,
    *,
    draws: int = ITERATIONS,
    mode: Any = None,
    jacobian: bool = True,
    seed: int | None = None,
    inits: Any = None,
    parallel_chains: int | None = None,
    show_progress: bool = True,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Any] | None = None,
    log_likelihood: Names | bool | None = USUAL_LOG_LIKELIHOOD,
    log_prior: Names | None = None,
    posterior_predictive: Names | None = None,
    observed_data: Names | None = None,
    backend: str = "auto",
    executor: Any = None,
    show_console: bool = False,
    **unknown: Any,
) -> Any:
    """Draw from the Gaussian at the mode on the unconstrained scale: the Laplace approximation.

    `help(sample)` has the forms of the arguments that the two share.

    Args:
        model, data: The Stan program and its data.
        draws: The number of draws.
        mode: A result of `optimize` or of CmdStanPy's, from which the search starts.
        jacobian: Whether the mode and its Hessian are those of the density with the Jacobian.
        seed: Fixes the search and the draws.
        inits: Where the search starts, if there is no `mode`.
        coords, dims, log_likelihood, log_prior, posterior_predictive, observed_data: Label the
            result.
        backend: What evaluates the model.
        parallel_chains, executor: The most threads to use, or the workers for the draws.
        show_progress, show_console: Whether to show progress bars, and what the program prints.
        **unknown: Any other name is refused with advice.

    Returns:
        An ArviZ result with one chain. Its `sample_stats` has the posterior's log density `lp` and
        the Gaussian's `log_q`, and the attributes `pareto_k`, `evaluations` and `warnings`.

    Raises:
        EhmcError: If the density has no peak there, and for a fault in the program, the data or an
            argument.
        SamplingInterrupted: On Ctrl-C. Its `idata` is None.

    Warns:
        EhmcWarning: If the draws' importance weights show a poor fit, and as `optimize` does.
    """
    given = dict(locals())
    arguments.refuse_unknown_for(laplace_sample, unknown)
    jacobian, draws = validation.flag("jacobian", jacobian), validation.whole(1)("draws", draws)
    request = arguments.read_request(given | {"inits": _start_at(mode, jacobian, inits)})
    labels = Labels(coords, dims, log_likelihood, posterior_predictive, observed_data, log_prior)
    from ehmc_stan.results.build import SamplerRun, build_result

    try:
        with open_resources(request) as resources:
            loaded = resources.load(model, data, request.seed)
            check_labels(labels, loaded)
            limits.check_draws([Schedule(1, draws, 1)], loaded)
            if not loaded.dimension:
                raise EhmcError("The program has no parameters, so no mode. Use `sample`.")
            loaded, density, peak = _search(resources, loaded, jacobian, None, None)
            with _threads(resources).runner(loaded) as local, resources.runner(loaded) as runner:
                rng, local.evaluations = np.random.default_rng([request.seed, 1]), 0
                found = laplace.approximate(local, runner, density, peak, draws, rng)
                warn(*found.warnings)
                values = _output(resources, runner, found.positions)
    except KeyboardInterrupt:
        raise SamplingInterrupted("Interrupted during the Laplace approximation.") from None
    attrs = {
        "method": "laplace",
        "seed": request.seed,
        "model_seed": None if loaded.recipe.seed == request.seed else loaded.recipe.seed,
        "jacobian": int(jacobian),
        "pareto_k": found.pareto_k,
        "importance_efficiency": found.efficiency,
        "evaluations": local.evaluations + runner.evaluations,
        "backend": loaded.backend,
        "checked": verification.record(loaded),
        "warnings": "\n\n".join(map(printable, issued_warnings())),
    }
    stats = {"lp": found.log_densities[None], "log_q": found.log_proposals[None]}
    return build_result(loaded, labels, SamplerRun(Draws(values, stats), attrs), None)
