"""`generate_quantities`: a program's generated quantities on earlier draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ehmc_stan.api import arguments, limits
from ehmc_stan.api.calls import Names
from ehmc_stan.api.resources import open_resources
from ehmc_stan.core.draws import Draws, Schedule
from ehmc_stan.core.errors import SamplingInterrupted, each_warning_once, issued_warnings, warn
from ehmc_stan.core.messages import printable
from ehmc_stan.inference import given_draws
from ehmc_stan.model import verification
from ehmc_stan.results.labels import USUAL_LOG_LIKELIHOOD, Labels, check_labels


@each_warning_once()
def generate_quantities(
    model: Any,
    data: Any = None,
    previous_fit: Any = None,
    *,
    seed: int | None = None,
    parallel_chains: int | None = None,
    show_progress: bool = True,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Any] | None = None,
    log_likelihood: Names | bool | None = USUAL_LOG_LIKELIHOOD,
    posterior_predictive: Names | None = None,
    observed_data: Names | None = None,
    backend: str = "auto",
    executor: Any = None,
    show_console: bool = False,
    log_prior: Names | None = None,
    **unknown: Any,
) -> Any:
    """Run a program's generated quantities on the draws of an earlier fit.

    The draws are matched to the program's parameters by name, and its model block is not run.
    `help(sample)` has the forms of the arguments that the two share.

    Args:
        model, data: The Stan program, and the same or new data.
        previous_fit: An ArviZ result or its file, a CmdStanPy fit, or Stan CSV files as a path, a
            list, a folder or a pattern with `*`. Values may be rounded to six figures.
        seed: Fixes the random quantities, on any number of threads or workers. Random transformed
            data take the seed of the earlier fit, where that is known.
        coords, dims, log_likelihood, log_prior, posterior_predictive, observed_data: Label the
            result.
        backend: What evaluates the model.
        parallel_chains, executor: The most threads to use, or the workers to use in their place.
        show_progress, show_console: Whether to show progress bars, and what the program prints.
        **unknown: Any other name is refused with advice.

    Returns:
        An ArviZ result with the chains and draws of `previous_fit`. Its `posterior` has the
        parameters as given, the transformed parameters and the generated quantities, with the seed
        and the warnings among its attributes. There is no `sample_stats`.

    Raises:
        EhmcError: For a parameter that is missing, misshapen or outside its constraint, and for a
            fault in the program, the data or an argument.
        SamplingInterrupted: On Ctrl-C. Its `idata` is None.

    Warns:
        EhmcWarning: If the generated quantities fail in some draws, where they are then NaN.
    """
    given = dict(locals())
    arguments.refuse_unknown_for(generate_quantities, unknown)
    request = arguments.read_request(given)
    labels = Labels(coords, dims, log_likelihood, posterior_predictive, observed_data, log_prior)
    from ehmc_stan.results.build import SamplerRun, build_result
    from ehmc_stan.results.earlier_fits import read_fit

    try:
        fit = read_fit(previous_fit, "previous_fit")
        with open_resources(request) as resources:
            own_seed = request.seed if fit.seed is None else fit.seed
            loaded = resources.load(model, data, own_seed, "output")
            check_labels(labels, loaded)
            limits.check_draws([Schedule(fit.shape[0], fit.shape[1], 1)], loaded)
            rows = given_draws.parameter_rows(loaded, fit, "previous_fit")
            loaded = verification.verified_on_output(loaded, np.concatenate(rows))
            with resources.runner(loaded) as runner:
                positions = given_draws.unconstrain(runner, rows)
                values, messages = given_draws.generate(
                    runner, rows, positions, request.seed, resources.reporter
                )
    except KeyboardInterrupt:
        raise SamplingInterrupted("Interrupted while generating quantities.") from None
    if loaded.layout.width == loaded.layout.parameter_width:
        messages += ("The program has no generated quantities, so the result has only the draws.",)
    every = dict.fromkeys([*issued_warnings(), *loaded.warnings, *messages])
    attrs = {
        "generated_quantities_seed": request.seed,
        "seed": loaded.recipe.seed,
        "backend": loaded.backend,
        "checked": verification.record(loaded),
        "rewrites": ", ".join(loaded.rewrites),
        "warnings": "\n\n".join(map(printable, every)),
    }
    warn(*every)
    return build_result(loaded, labels, SamplerRun(Draws(values, {}), attrs), None)
