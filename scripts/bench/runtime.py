"""The embedded runtime: its optimized path against its plain one, and the time to load data."""

import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
import orjson
import stanli

import ehmc_stan
from bench import posteriordb, samplers
from bench.problem import MODELS, Problem
from bench.tables import geometric_mean, print_table
from ehmc_stan.api import pipeline, resources
from ehmc_stan.model import cross_check, embedded
from ehmc_stan.model.loading import load_model

POINTS, TRIES = 8, 20
RADII = np.geomspace(2, 0.05, POINTS)
# With 10 covariates, this many rows make 100 MB of JSON.
ROWS = 505_000


def _outcome(problem: Problem) -> tuple[str, str]:
    try:
        model = load_model(problem.program, problem.data, seed=1, backend="embedded")
    except ehmc_stan.EhmcError as error:
        return "does not load", str(error)[-300:]
    rng = np.random.default_rng(1)
    for _ in range(TRIES):  # a solver can fail at most points
        points = rng.uniform(-1, 1, (POINTS, model.dimension)) * RADII[:, None]
        densities = cross_check.evaluate_path(model, points, [], np.inf).densities
        if any(density is not None for density in densities):
            break
    plain, _ = cross_check.evaluate_plain(model, points, points)
    if plain is None:
        return "has no plain path", ""
    ours = cross_check.evaluate_path(model, points, points[: len(plain.outputs)], np.inf)
    if kind := cross_check.mismatch(ours, plain):
        return "differs", kind
    if all(density is None for density in ours.densities):
        return "fails at every point on both", ""
    if model.layout.width > model.layout.parameter_width and not plain.outputs:
        return "has no plain output", ""
    return "the same", " ".join(cross_check.verified(model).doubts)[:200]


def paths(checkout: Path) -> None:
    """Compare density, gradient and output on every posterior, with the same random numbers."""
    outcomes: Counter[str] = Counter()
    rows = []
    for name in (*posteriordb.SUITE, *posteriordb.names_outside_suite(checkout)):
        problem = posteriordb.load(checkout, name)
        outcome, detail = _outcome(problem) if problem else ("no data", "")
        outcomes[outcome] += 1
        if detail or outcome != "the same":
            rows.append([name, outcome, detail])
    print_table(["posterior", "outcome", "detail"], rows)
    print_table(["outcome", "posteriors"], map(list, outcomes.most_common()))


def check_share(checkout: Path) -> None:
    """Print the share of a run's CPU time that the checks of the runtime take, on the suite."""
    spent = [0.0]

    def timed(check: Callable[..., object]) -> Callable[..., object]:
        def run(*arguments: object) -> object:
            start, result = time.process_time(), check(*arguments)
            spent[0] += time.process_time() - start
            return result

        return run

    resources.verified = timed(resources.verified)
    pipeline.verified_in_branches = timed(pipeline.verified_in_branches)
    ratios = {}
    for name in (posteriordb.SUITE[0], *posteriordb.SUITE):  # the first run loads the code
        spent[0], start = 0.0, time.process_time()
        samplers.run_ehmc(posteriordb.load(checkout, name), 1)
        whole = time.process_time() - start
        ratios[name] = whole / (whole - spent[0])
    worst = max(ratios, key=ratios.__getitem__)
    mean, most = geometric_mean(ratios.values()) - 1, ratios[worst] - 1
    print(f"The checks add {mean:.1%} to the suite, and at most {most:.1%}, on {worst}.")


def loading() -> None:
    """Time the loading of a large data file, beside the runtime's own ways."""
    rng, program = np.random.default_rng(1), MODELS / "logistic.stan"
    data = {"N": ROWS, "K": 10, "X": rng.normal(size=(ROWS, 10)), "y": rng.integers(2, size=ROWS)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.json"
        path.write_bytes(orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY))
        mir = stanli.stan_to_mir(program.read_text())
        ways = {
            "`stanli.Model`": lambda: stanli.Model(stan_file=program, data=path),
            "BridgeStan's C API in stanli": lambda: embedded.construct(
                embedded.Inputs(mir, path.read_text(), 1)
            ),
            "`stanli.bridgestan_model`": lambda: stanli.bridgestan_model(program, data=path),
            "ours, with the check of the data": lambda: load_model(
                program, path, seed=1, backend="embedded"
            ),
        }
        rows = []
        for name, load in ways.items():
            start, model = time.perf_counter(), load()
            rows.append([name, time.perf_counter() - start])
            del model
        print_table([f"loading {path.stat().st_size / 1e6:.0f} MB", "seconds"], rows)


def runtime(checkout: Path) -> None:
    loading()
    check_share(checkout)
    paths(checkout)
