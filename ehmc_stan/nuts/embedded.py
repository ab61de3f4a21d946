"""NUTS without CmdStan: stanli samples unconstrained draws, and our `Model` constrains them."""

import time
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.draws import SAMPLER_COLUMNS
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.request import EMBEDDED
from ehmc_stan.inference.given_draws import write_output
from ehmc_stan.model.inits import initial_points
from ehmc_stan.model.library import StanError
from ehmc_stan.model.model import Model
from ehmc_stan.model.verification import verified, verified_on
from ehmc_stan.native import jit
from ehmc_stan.native.model_calls import evaluate_rows
from ehmc_stan.nuts import child_process, stanli_calls
from ehmc_stan.nuts.child_process import NutsError
from ehmc_stan.nuts.options import Options
from ehmc_stan.nuts.output import NutsOutput
from ehmc_stan.parallel.tasks import TaskContext
from ehmc_stan.parallel.threads import ThreadRunner

# The NUTS-only arguments that the embedded runtime supports.
SUPPORTED_ARGUMENTS = (
    "iter_warmup",
    "max_treedepth",
    "step_size",
    "inv_metric",
    "adapt_engaged",
    "chain_ids",
    "timeout",
    "show_console",
)
# How far the two backends' log densities may disagree, up to a constant, where they transform
# alike. Differences between their ODE solvers stay below this.
DENSITY_TOLERANCE = 0.01


def run(model: Model, options: Options, scratch: Path, reporter: Reporter) -> NutsOutput:
    """Run the chains in a child process, and constrain the draws that are kept."""
    jit.load(lambda _: None)  # the loop of `write_output` compiles too quickly to need a note
    schedule = options.run.schedule
    reporter.stage("NUTS", options.iterations)
    if model.dimension:
        sampled = _embedded_form(model)
        drawn, statistics, seconds = _sample(sampled, options, scratch, reporter.update)
        if verified_on(sampled, np.concatenate(drawn)) is not sampled:
            raise NutsError("The embedded runtime computes wrong values at its draws.")
        positions = [_carried(chain, sampled, model) for chain in drawn]
        alike = sampled is model or all(map(np.allclose, drawn, positions))
    else:
        positions = [np.empty((schedule.draws, 0))] * schedule.chains
        statistics = np.zeros((schedule.chains, options.run.iter_sampling, len(SAMPLER_COLUMNS)))
        seconds, alike = np.zeros((schedule.chains, 2)), False
    values = np.empty((schedule.chains, schedule.draws, model.layout.width))
    densities = statistics[:, options.warmup :: schedule.thin, 0] if alike else [None] * len(values)
    seeds = np.random.default_rng(options.run.seed).integers(2**31, size=schedule.chains).tolist()
    with ThreadRunner(model, options.threads) as runner:
        jobs = list(zip(positions, densities, seeds, values, strict=True))
        seconds[:, 1] += runner.map(_write_output, jobs)
    return NutsOutput(values, statistics, seconds, EMBEDDED)


def _sample(
    model: Model, options: Options, scratch: Path, update: Callable[[int], None]
) -> tuple[list[Floats], Floats, Floats]:
    extra, progress = options.extra, scratch / "progress"
    np.zeros(options.run.chains, np.int64).tofile(progress)
    inputs = model.recipe.without_generated().embedded_inputs()
    arguments = inputs._asdict() | {"threads_per_chain": options.run.threads_per_chain}
    del arguments["switches"], arguments["transposed"]  # only unconstrained draws come back
    shared = stanli_calls.Run(
        arguments,
        inputs.switches,
        model.dimension,
        options.run.thin,
        extra.get("timeout"),
        progress,
    )
    chains = child_process.call(
        scratch,
        stanli_calls.run_chains,
        shared,
        _chains(model, options),
        options.threads,
        watch=lambda: update(int(np.fromfile(progress, np.int64).sum())),
        show_output=extra.get("show_console", False),
    )
    positions, statistics, seconds = zip(*chains, strict=True)
    return list(positions), np.array(statistics), np.array(seconds)


def _embedded_form(model: Model) -> Model:
    """Give a model with the coordinates that stanli's sampler will use."""
    if model.backend == EMBEDDED:
        return model
    if model.program is None:
        raise NutsError(
            "A built library does not hold its program. Pass the .stan file as the model, or a "
            'CmdStan executable as compare_nuts={"exe_file": ...}.'
        )
    try:
        return verified(replace(model.recipe.without_generated(), backend=EMBEDDED).build())
    except EhmcError as error:
        raise NutsError(f"The embedded runtime cannot run it. {error}") from None


def _carried(positions: Floats, source: Model, target: Model) -> Floats:
    """Give the same parameters in another model's coordinates.

    Stan's transforms differ between its releases, so only constrained values pass between backends.
    """
    if source is target:
        return positions
    try:
        values = map(source.parameter_handle.constrain, positions)
        return np.array([target.parameter_handle.unconstrain(row) for row in values])
    except StanError as error:
        raise NutsError(f"The two backends disagree on a constraint: {error}") from None


def _chains(model: Model, options: Options) -> list[stanli_calls.Chain]:
    run, extra, count = options.run, options.extra, options.run.chains
    radius = float(run.inits) if isinstance(run.inits, Real) else None
    starts: Any = [None] * count
    if run.inits is not None and radius is None:
        starts = initial_points(model, run.inits, count, np.random.default_rng(run.seed))
    ids, step_sizes = extra.get("chain_ids", 1), extra.get("step_size")
    sampler = {
        "seed": run.seed,
        "warmup": options.warmup,
        "samples": run.iter_sampling,
        "delta": run.adapt_delta,
        "max_depth": extra.get("max_treedepth"),
        "init_radius": radius,
    }
    return [
        stanli_calls.Chain(
            sampler=sampler | {"chain_id": ids[n] if isinstance(ids, list) else ids + n},
            adaptation={
                "step_size": step_sizes[n] if isinstance(step_sizes, list) else step_sizes,
                "adapt_engaged": extra.get("adapt_engaged"),
            },
            metric=run.metric or "diag_e",
            start=starts[n],
            inverse_metric=_reordered(extra["inv_metric"][n], model)
            if "inv_metric" in extra
            else None,
        )
        for n in range(count)
    ]


def _reordered(inverse_metric: Floats, model: Model) -> Floats:
    """Take a metric from Stan's order of coordinates to the embedded runtime's."""
    order = model.reference.evaluator.stan_order if model.reference else None
    if order is None:
        return inverse_metric
    return inverse_metric[np.ix_(*[np.argsort(order)] * inverse_metric.ndim)]


def _write_output(
    context: TaskContext, positions: Floats, densities: Floats | None, seed: int, out: Floats
) -> float:
    """Constrain one chain into `out`, and give the seconds that it took."""
    ends = np.empty((2, positions.shape[1] + 1))
    # Check that the model agrees with stanli at the first and last draws. The call also sets up
    # Stan's autodiff on this thread, which an ODE solver in the output blocks needs.
    evaluate_rows(context.control, positions[[0, -1]], ends)
    if densities is not None and not np.ptp(ends[:, -1] - densities[[0, -1]]) < DENSITY_TOLERANCE:
        raise NutsError("The embedded runtime's log density differs from the compiled model's.")
    start = time.perf_counter()
    write_output(context, positions, seed, out)
    return time.perf_counter() - start
