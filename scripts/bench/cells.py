"""One sampler on one problem with one seed: a process of its own, a time limit, a saved record."""

import json
import multiprocessing
import resource
import signal
import sys
import time
from pathlib import Path
from typing import Any

import psutil
import stanli

from bench import score
from bench.problem import MODELS, Problem
from bench.samplers import SAMPLERS

# Run first in each process, so that no sampler is charged for imports or for loading its code.
WARM_UP = Problem("warm-up", MODELS / "funnel.stan", '{"D": 3}')

# A record is timed again when other processes used more than this share of one core beside it.
OTHER_LOAD_LIMIT = 0.1
# The system's counters advance in ticks, so a short run can seem to have had this much company.
TICK_SECONDS = 0.05

# The moments of larger problems are not kept.
MOMENTS_LIMIT = 5000

_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["bench.cells", "arviz", "nutpie", "bench.preload"])


def _busy_seconds() -> float:
    times = psutil.cpu_times()
    return float(times.user + times.nice + times.system)


def _peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def _measure(problem: Problem, sampler: str, seed: int, limit: int) -> dict[str, Any]:
    SAMPLERS[sampler](WARM_UP, 1)
    signal.alarm(limit)
    signal.setitimer(signal.ITIMER_PROF, limit)
    memory, busy = psutil.Process().memory_info().rss, _busy_seconds()
    wall, cpu = time.perf_counter(), time.process_time()
    run = SAMPLERS[sampler](problem, seed)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    other_load, peak = _busy_seconds() - busy - cpu, _peak_bytes() - memory
    signal.alarm(0)
    signal.setitimer(signal.ITIMER_PROF, 0)

    model = stanli.bridgestan_model(stan_file=problem.program, data=problem.data, seed=seed)
    variables = dict.fromkeys(name.split(".")[0] for name in model.param_names())
    columns = score.flatten(run.draws, variables)
    return {
        "status": "done",
        "dimension": model.param_unc_num(),
        "evaluations": run.evaluations,
        "divergences": run.divergences,
        "cpu_seconds": cpu,
        "wall_seconds": wall,
        "peak_bytes": peak,
        "disturbed": other_load > OTHER_LOAD_LIMIT * wall + TICK_SECONDS,
        "warnings": run.warnings,
        **run.details,
        **score.convergence(columns),
        "moments": score.moments(columns) if len(columns) <= MOMENTS_LIMIT else {},
        "checks": score.errors_of_standard(run.draws) if problem.exact else {},
    }


def _save(path: Path, record: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(record))
    partial.replace(path)


def _child(path: Path, problem: Problem, sampler: str, seed: int, limit: int) -> None:
    try:
        record = _measure(problem, sampler, seed, limit)
    except Exception as error:
        record = {"status": "error", "error": f"{type(error).__name__}: {error}"}
    _save(path, record)


def _path(folder: Path, name: str, sampler: str, seed: int) -> Path:
    return folder / sampler / f"{name}.{seed}.json"


def saved(folder: Path, name: str, sampler: str, seed: int) -> dict[str, Any] | None:
    """Read a finished cell, if there is one."""
    path = _path(folder, name, sampler, seed)
    return json.loads(path.read_text()) if path.exists() else None


def run(folder: Path, problem: Problem, sampler: str, seed: int, limit: int) -> dict[str, Any]:
    """Run a cell and save its record. One that takes `limit` CPU or wall seconds is "stalled"."""
    path = _path(folder, problem.name, sampler, seed)
    path.unlink(missing_ok=True)
    process = _PROCESSES.Process(target=_child, args=(path, problem, sampler, seed, limit))
    process.start()
    process.join()
    if not path.exists():
        stalled = process.exitcode in (-signal.SIGALRM, -signal.SIGPROF)
        _save(path, {"status": "stalled" if stalled else "crashed", "limit": limit})
    return dict(json.loads(path.read_text()))


def get(folder: Path, problem: Problem, sampler: str, seed: int, limit: int) -> dict[str, Any]:
    """Give a cell's record, running it only if there is none."""
    record = saved(folder, problem.name, sampler, seed)
    if record is None:
        print(f"Running {sampler} on {problem.name}, seed {seed}", file=sys.stderr, flush=True)
    return record or run(folder, problem, sampler, seed, limit)


def timed(folder: Path, problem: Problem, sampler: str, seed: int, limit: int) -> dict[str, Any]:
    """Give a cell's record, running it once more if other load disturbed it."""
    record = get(folder, problem, sampler, seed, limit)
    return run(folder, problem, sampler, seed, limit) if record.get("disturbed") else record
