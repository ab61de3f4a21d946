"""The two calls that do the work: `sample` and `calibrate`."""

from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Any

from ehmc_stan.api import arguments, limits, reuse
from ehmc_stan.api.nuts_arguments import NUTS_ONLY, bind, check_fixed_param, read_options
from ehmc_stan.api.pipeline import Pipeline
from ehmc_stan.api.resources import open_resources
from ehmc_stan.core import validation
from ehmc_stan.core.errors import SamplingInterrupted, each_warning_once, warn
from ehmc_stan.core.request import CHAINS, ITERATIONS
from ehmc_stan.core.settings import Metric, Preset, Settings
from ehmc_stan.results.labels import USUAL_LOG_LIKELIHOOD, Labels, check_labels
from ehmc_stan.sampling.checkpoint import Checkpoint
from ehmc_stan.storage.calibration import Calibration

Names = str | Sequence[str] | Mapping[str, Any]


@each_warning_once()
def sample(
    model: Any,
    data: Any = None,
    *,
    chains: int = CHAINS,
    iter_sampling: int = ITERATIONS,
    thin: int = 1,
    seed: int | None = None,
    inits: Any = None,
    adapt_delta: float | None = None,
    parallel_chains: int | None = None,
    show_progress: bool = True,
    metric: Metric | None = None,
    preset: Preset = "auto",
    settings: Settings | None = None,
    calibration: Calibration | str | PathLike[str] | None = None,
    compare_nuts: bool | Mapping[str, Any] = False,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Any] | None = None,
    log_likelihood: Names | bool | None = USUAL_LOG_LIKELIHOOD,
    posterior_predictive: Names | None = None,
    observed_data: Names | None = None,
    backend: str = "auto",
    executor: Any = None,
    show_console: bool = False,
    min_ess: float | None = None,
    checkpoint: str | PathLike[str] | None = None,
    threads_per_chain: int = 1,
    log_prior: Names | None = None,
    **nuts_arguments: Any,
) -> Any:
    """Draw from the posterior of a Stan program by empirical HMC.

    The sampler is calibrated first, and the chains then need no warm-up. Under the default preset,
    a run that fails its own check is discarded and redone: see `recalibrations` in `Settings`.

    Args:
        model: The path of a `.stan` file or of a built BridgeStan library, a `Model`, a
            `bridgestan.StanModel`, or a `cmdstanpy.CmdStanModel` that knows its source.
        data: The path of a JSON or R dump file, the text of one, or a mapping of Python, NumPy,
            pandas or xarray values.
        chains: The number of chains. Many short ones are cheap.
        iter_sampling: The iterations of each chain. Under the default preset an iteration has as
            many transitions as the diagnostics turn out to need.
        thin: Keep one iteration in this many.
        seed: An integer from 0 to 2³² − 1 that fixes the draws, on any number of threads or
            workers. Left out, it is random. The one used is in `sample_stats.attrs["seed"]`.
        inits: Where the search for a first approximation of the posterior starts, in any form that
            CmdStanPy takes, or as an earlier result or CmdStanPy fit. The chains themselves start
            from the calibration's particles.
        adapt_delta: The acceptance rate that step sizes aim for (the paper's p0). Left out, "auto"
            takes the most efficient step size, and "paper" aims for 0.8.
        parallel_chains: The most chains or jobs that any stage runs at once. The default is as many
            as the cores have room for.
        threads_per_chain: The threads among which each evaluation divides the program's calls of
            `reduce_sum`. A warning says why, where it cannot. With the same number, a seed gives
            the same draws.
        show_progress: Show the stage, the evaluations so far and the time left: as bars in a
            terminal or a notebook, and elsewhere as a line now and then, after the first 15 s.
        metric: The form of the mass matrix: "unit_e", "diag_e", "dense_e" or "low_rank". Left out,
            it is "low_rank" under "auto" and "diag_e" under "paper".
        preset: "auto" for the best that we know, or "paper" for the published algorithm.
        settings: A `Settings`, with finer changes to the preset.
        calibration: A `Calibration`, or its file, to use in place of calibrating. One that was made
            for other data or another program with the same parameters is refitted, with a warning.
        compare_nuts: True to run Stan's NUTS as well, or a mapping of CmdStanPy's `sample`
            arguments for that run. Its key "exe_file" names a CmdStan executable of this program.
        coords: Each dimension's labels, such as `{"predictor": ["a", "b"]}`. Labels that netCDF
            cannot hold become text.
        dims: Each variable's dimension names, such as `{"beta": ["predictor"]}`. Those left out
            keep their default.
        log_likelihood: The variables to move from `posterior` to the group of this name: a name, a
            list, a mapping such as `{"y": "log_lik"}` that also renames, or None. The default
            takes `log_lik` if the program has it. A NaN there gets a warning.
        posterior_predictive: The variables to move to the group of this name, in the same forms.
        log_prior: Likewise. ArviZ's checks of prior sensitivity read that group.
        observed_data: What the group of this name holds: names from the data, or a mapping of
            arrays.
        backend: "bridgestan" compiles the program, "embedded" needs no compiler, and "auto"
            compiles where BridgeStan is installed, or where the program needs it.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to spread the work over.
        show_console: Show what the program's `print` statements write: the first million
            characters, and the last few lines.
        min_ess: The least bulk and tail ESS that every parameter is to have. After `iter_sampling`
            iterations the chains run on with the same kernel until they have it, and keep all
            those draws. They stop with a warning at 100 times `iter_sampling` (or 100,000
            iterations if that is more), or before memory is short.
        checkpoint: A file in which the call saves its progress. After a kill, the same call goes on
            from there, with the draws of an unbroken run. Without `seed`, it takes the file's. A
            file that is damaged, or of another program, data or arguments, is refused.
        **nuts_arguments: The other arguments of `cmdstanpy.CmdStanModel.sample`, such as
            `iter_warmup` and `max_treedepth`. They go to the NUTS run alone.

    Returns:
        An `arviz.InferenceData`, or on ArviZ 1.x an `xarray.DataTree`, with the groups `posterior`,
        `sample_stats` and `calibration`, and those that the arguments ask for. The groups of a
        NUTS run have the prefix `nuts_`.

    Raises:
        EhmcError: For a fault in the program, the data, an argument or the set-up.
        SamplingInterrupted: On Ctrl-C. Its `idata` holds the draws already made.

    Warns:
        EhmcWarning: For each reason to distrust the result, such as divergences or a high R-hat.
    """
    given = dict(locals())
    known = {*arguments.parameters_of(sample), *NUTS_ONLY}
    validation.refuse_unknown(nuts_arguments, known, "`sample`", arguments.HINTS)
    keeper = None if checkpoint is None else Checkpoint(validation.path("checkpoint", checkpoint))
    request = arguments.read_request(
        given | {"seed": keeper.seed} if keeper and seed is None else given
    )
    nuts = read_options(request, compare_nuts, nuts_arguments)
    labels = Labels(coords, dims, log_likelihood, posterior_predictive, observed_data, log_prior)
    pipeline = None
    try:
        if calibration is not None:
            if not isinstance(calibration, Calibration):
                calibration = Calibration.load(calibration)
            request = reuse.inherit_preset(calibration, request)
        with open_resources(request) as resources:
            pipeline = Pipeline(resources, model, data)
            check_labels(labels, pipeline.model)
            check_fixed_param(pipeline.model, nuts_arguments, compare_nuts)
            if nuts is not None:
                nuts = bind(nuts, pipeline.model)
            limits.check_draws(
                [request.schedule, *([nuts.run.schedule] if nuts else [])], pipeline.model
            )
            pipeline.sample(calibration, nuts is not None, keeper)
            if nuts is not None:
                pipeline.compare(nuts, model)
        return pipeline.result(labels)
    except KeyboardInterrupt:
        if pipeline is None or pipeline.kept is None:
            raise SamplingInterrupted("Interrupted before any draw was kept.") from None
        message = "Interrupted. The draws already made are in this exception's `idata`."
        build = each_warning_once()(partial(pipeline.result, labels))
        raise SamplingInterrupted(message, build) from None


@each_warning_once()
def calibrate(
    model: Any,
    data: Any = None,
    *,
    seed: int | None = None,
    inits: Any = None,
    adapt_delta: float | None = None,
    parallel_chains: int | None = None,
    show_progress: bool = True,
    metric: Metric | None = None,
    preset: Preset = "auto",
    settings: Settings | None = None,
    backend: str = "auto",
    executor: Any = None,
    show_console: bool = False,
    threads_per_chain: int = 1,
    **unknown: Any,
) -> Calibration:
    """Tune a sampler for the posterior of a Stan program, and draw nothing.

    Save the result, or pass it to `sample(calibration=...)`, which then starts any number of chains
    with no warm-up. `help(sample)` has the forms that each argument takes.

    Args:
        model, data: The Stan program and its data.
        seed: Fixes the calibration, which keeps it as its `seed`.
        inits: Where the search for a first approximation of the posterior starts.
        preset, settings: The algorithm, and finer changes to it.
        adapt_delta, metric: The acceptance rate to aim for, and the form of the mass matrix.
        backend: What evaluates the model.
        parallel_chains, executor: The most threads to use, or the workers to use in their place.
        threads_per_chain: The threads of each evaluation, for the program's calls of `reduce_sum`.
        show_progress, show_console: Whether to show progress bars, and what the program prints.
        **unknown: Any other name, such as one that only `sample` takes, is refused with advice.

    Returns:
        A `Calibration`.

    Raises:
        EhmcError: For a fault in the program, the data, an argument or the set-up.
        SamplingInterrupted: On Ctrl-C. Its `idata` is None.

    Warns:
        EhmcWarning: For each reason to distrust the calibration, such as a wall.
    """
    given = dict(locals())
    of_sample = {*arguments.parameters_of(sample), *NUTS_ONLY}
    arguments.refuse_for_calibrate(unknown, arguments.parameters_of(calibrate), of_sample)
    request = arguments.read_request(given)
    try:
        with open_resources(request) as resources:
            calibration = Pipeline(resources, model, data).calibrate()
    except KeyboardInterrupt:
        raise SamplingInterrupted("Interrupted during calibration.") from None
    warn(*calibration.doubts)
    return calibration
