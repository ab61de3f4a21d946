"""One sampler on one posterior of the test bed, as a saved record."""

import json
import multiprocessing
import signal
import time
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from bench import score
from bench.problem import Problem
from bench.samplers import CHAINS, DRAWS, SAMPLERS, Run
from ehmc_stan import EhmcError
from testbed import geometry, judge, latent, models, responses, symmetries
from testbed.posterior import Posterior

_REALISTIC = {
    "variance components": latent.variance_components,
    "state spaces": latent.state_spaces,
    "Gaussian processes": latent.gaussian_processes,
    "dose responses": responses.dose_responses,
    "robust regressions": responses.robust_regressions,
    "factors and items": responses.factors_and_items,
}
# Models and sizes that people fit. CPU seconds are compared with Stan's on these.
REALISTIC = tuple(_REALISTIC)
FAMILIES: dict[str, Callable[[np.random.Generator], Posterior]] = {
    "modes": geometry.modes,
    "cores and halos": geometry.cores_and_halos,
    "tails": geometry.tails,
    "funnels and ridges": geometry.funnels_and_ridges,
    "walls and steps": models.walls_and_steps,
    "constrained": models.constrained,
    "raw regressions": models.raw_regression,
    "ordinary": models.ordinary,
    "aliased periods": symmetries.aliased_periods,
    "angles": symmetries.angles,
    "label and sign switches": symmetries.label_and_sign_switches,
    **_REALISTIC,
}
# Mass that no affordable search is sure to find. It is reported apart, as a limit.
BEYOND_REACH = {"needles": geometry.needles}
# A family's place here picks its random stream. Add families at the end, so that none moves.
_STREAMS = [*list(FAMILIES)[:8], "needles", *list(FAMILIES)[8:]]

Record = dict[str, Any]


def generate(family: str, seed: int, number: int) -> Posterior:
    """Give a family's posterior of this number."""
    every = FAMILIES | BEYOND_REACH
    return every[family](np.random.default_rng([seed, _STREAMS.index(family), number]))


def as_problem(posterior: Posterior) -> Problem:
    data = {name: np.asarray(value).tolist() for name, value in posterior.data.items()}
    numbers = {name: int(v) if isinstance(v, bool) else v for name, v in data.items()}
    return Problem(posterior.label, posterior.program, json.dumps(numbers))


def describe(run: Run, sampler: str, variables: Iterable[str]) -> Record:
    """Give a run's cost and warnings. Stan warns where its usual diagnostics fail."""
    found = score.convergence(score.flatten(run.draws, variables))
    ess = min(found["ess_bulk"], found["ess_tail"])
    failed = {"R-hat": found["rhat"] > 1.01, "ESS": ess < 400, "divergences": run.divergences > 0}
    warnings = run.warnings if sampler == "ehmc" else [name for name in failed if failed[name]]
    return {"ess": ess, "evaluations": run.evaluations, "warnings": warnings, **run.details}


def _exact_run(posterior: Posterior, seed: int) -> Run:
    rng = np.random.default_rng(seed)
    values = posterior.draw(judge.EXACT_DRAWS // 4, rng)
    rows = rng.choice(judge.EXACT_DRAWS // 4, (CHAINS, DRAWS), replace=False)
    return Run(lambda name: values[name][rows], CHAINS * DRAWS, 0)


def measure(posterior: Posterior, sampler: str, seed: int) -> Record:
    """Run a sampler, or take exact draws, and judge the result. A refusal counts as a warning."""
    # Runs that shared the stream of their truths would share its error, which would look like bias.
    stream = np.random.default_rng([seed, zlib.crc32(posterior.label.encode())])
    exact, start = posterior.draw(judge.EXACT_DRAWS, stream), time.process_time()
    try:
        if sampler == "exact":
            run = _exact_run(posterior, seed)
        else:
            run = SAMPLERS[sampler](as_problem(posterior), seed)
    except (EhmcError, RuntimeError) as refusal:
        refused = {"seconds": time.process_time() - start, "warnings": [str(refusal)]}
        return {"label": posterior.label, "right": False} | refused
    seconds = time.process_time() - start
    values = {name: np.concatenate(run.draws(name)) for name in exact}
    quantities = posterior.quantities(values).reshape(CHAINS, DRAWS, -1)
    errors = judge.errors(quantities, posterior.quantities(exact))
    error, where = judge.worst(errors)
    verdict = {"right": error < judge.THRESHOLD, "error": error, "where": where}
    verdict["bias"] = judge.bias(errors)
    return {"label": posterior.label, "seconds": seconds} | verdict | describe(run, sampler, exact)


def _save(path: Path, make: Callable[[], Record], limit: int) -> None:
    signal.alarm(limit)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(make()))
    partial.replace(path)


def saved(path: Path, make: Callable[[], Record], limit: int) -> Record:
    """Give the record in a file. If there is none, a child has `limit` seconds to make it."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        child = multiprocessing.get_context("fork").Process(target=_save, args=(path, make, limit))
        child.start()
        child.join()
        if child.exitcode == -signal.SIGALRM:
            path.write_text(json.dumps({"stopped": limit}))
    return dict(json.loads(path.read_text()))
