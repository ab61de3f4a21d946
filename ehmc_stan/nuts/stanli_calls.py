"""All calls to stanli's NUTS. They run in a child process.

`stanli.Model.sample` would run the generated quantities during warm-up, and blank a whole draw
where they fail. So we call the C function that it wraps, which gives unconstrained draws.
"""

import ctypes
import io
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import stanli

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.draws import SAMPLER_COLUMNS
from ehmc_stan.model.switches import Switches, switched_on

# The number of progress reports per chain. It is small because each calls back into Python.
REPORTS = 50


class Chain(NamedTuple):
    """The options of one chain, under stanli's names. None keeps Stan's default."""

    sampler: dict[str, Any]
    adaptation: dict[str, Any]
    metric: str
    start: Floats | None
    inverse_metric: Floats | None


class Run(NamedTuple):
    """The settings shared by all chains. Each writes its iteration count to the `progress` file."""

    model: dict[str, Any]  # the arguments of stanli.Model
    switches: Switches
    dimension: int
    thin: int
    timeout: float | None
    progress: Path


def run_chains(run: Run, chains: list[Chain], at_once: int) -> list[tuple[Floats, Floats, Floats]]:
    """Give each chain's kept positions, the statistics of all its iterations, and its seconds.

    Chains run in processes, because stanli's sampler can crash on any thread but the main one.
    """
    with ProcessPoolExecutor(at_once) as pool:
        return list(pool.map(partial(_run_chain, run), chains, range(len(chains))))


def _fill_options(options: Any, initialize: Any, values: dict[str, Any]) -> Any:
    initialize(ctypes.byref(options))
    for name, value in values.items():
        if value is not None:
            setattr(options, name, stanli._dptr(value) if isinstance(value, np.ndarray) else value)
    return options


def _run_chain(run: Run, chain: Chain, number: int) -> tuple[Floats, Floats, Floats]:
    with switched_on(run.switches):
        model, library = stanli.Model(**run.model), stanli._lib
    done = np.memmap(run.progress, np.int64, "r+")[number : number + 1]
    if model.n_unconstrained != run.dimension or tuple(SAMPLER_COLUMNS) != stanli.SAMPLER_COLUMNS:
        raise RuntimeError("The embedded runtime lays out this model in another way.")
    fixed = {"chains": 1, "num_threads": 1, "save_warmup": 1, "inits": chain.start}
    sampler = _fill_options(
        stanli._SampleOpts(), library.stanli_sample_opts_init, chain.sampler | fixed
    )
    metric = {"metric": stanli._METRICS.index(chain.metric), "inv_metric": chain.inverse_metric}
    adaptation = _fill_options(
        stanli._MetricOpts(), library.stanli_metric_opts_init, chain.adaptation | metric
    )
    iterations = sampler.warmup + sampler.samples
    positions = np.empty((iterations, run.dimension))
    statistics = np.empty((iterations, len(SAMPLER_COLUMNS)))
    progress = stanli._SampleProgressCallback(lambda _chain, count, *_: done.fill(count))
    poll = stanli._SamplePollCallback()
    if run.timeout:
        deadline = time.monotonic() + run.timeout
        poll = stanli._SamplePollCallback(lambda _: time.monotonic() > deadline)
    timed_out, report = ctypes.c_int(), stanli._SampleReport()
    message = ctypes.create_string_buffer(io.DEFAULT_BUFFER_SIZE)
    failed = library.stanli_sample_multi_metric(
        model._m,
        ctypes.byref(sampler),
        ctypes.byref(adaptation),
        max(1, iterations // REPORTS),
        stanli._dptr(positions),
        stanli._dptr(statistics),
        None,
        progress,
        None,
        poll,
        None,
        ctypes.byref(timed_out),
        ctypes.byref(report),
        message,
        len(message),
    )
    if timed_out.value:
        raise TimeoutError(f"A chain timed out after {run.timeout:g} seconds.")
    if failed:
        raise RuntimeError(message.value.decode(errors="replace"))
    seconds = np.array([report.warmup_seconds, report.sampling_seconds])
    return positions[sampler.warmup :: run.thin].copy(), statistics, seconds
