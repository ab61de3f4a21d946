"""`sample` and `calibrate` as a user calls them: seeds, records, warnings and resources."""

import gc
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from programs import BERNOULLI, BERNOULLI_DATA, MODELS, SHIFTED_DATA, same_draws, sample

import ehmc_stan
from ehmc_stan import EhmcWarning


def test_the_exports_are_the_public_interface():
    assert set(dir(ehmc_stan)) == {
        *("sample", "calibrate", "efficiency", "nuts_view", "plot_comparison", "plot_calibration"),
        *("Calibration", "Settings", "FlowSettings", "Particles", "Proposal", "__version__"),
        *("EhmcError", "EhmcWarning", "SamplingInterrupted"),
        *("generate_quantities", "log_evidence", "Evidence", "write_stan_csv"),
        *("loo", "cross_validate", "Model", "optimize", "Optimum", "laplace_sample"),
    }
    assert all(getattr(ehmc_stan, name) for name in ehmc_stan.__all__)
    assert not hasattr(ehmc_stan, "smaple")


def test_heavy_libraries_are_imported_only_when_needed():
    script = (
        "import sys, ehmc_stan.cli\n"
        "assert not {'numpy', 'numba', 'xarray'} & set(sys.modules)\n"
        "ehmc_stan.sample(*sys.argv[1:], seed=1, backend='embedded')\n"
        "assert not {'torch', 'cmdstanpy', 'rich.progress'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, BERNOULLI, BERNOULLI_DATA], check=True)


def test_the_default_call_gives_four_chains_and_its_record():
    result, messages = sample(BERNOULLI, BERNOULLI_DATA)
    attrs = result["sample_stats"].attrs
    assert not messages
    assert result["posterior"]["theta"].shape == (4, 1000)
    assert (attrs["seed"], attrs["preset"], attrs["backend"]) == (1, "auto", "embedded")
    assert attrs["ehmc_stan_version"] == ehmc_stan.__version__
    assert attrs["calibration_evaluations"] > 0
    stages = sum(attrs[f"seconds_{stage}"] for stage in ("search", "moves", "tuning"))
    assert 0 < stages <= attrs["seconds_calibration"]
    assert "reused_calibration_evaluations" not in attrs


def test_a_seed_fixes_the_draws_on_any_number_of_threads(shifted):
    one, three = (sample(shifted, SHIFTED_DATA, parallel_chains=n)[0] for n in (1, 3))
    assert same_draws(one, three) and same_draws(one, three, "sample_stats")
    assert [r["sample_stats"].attrs["threads"] for r in (one, three)] == [1, 3]
    assert not same_draws(one, sample(shifted, SHIFTED_DATA, seed=2**32 - 1)[0])


def test_the_seed_that_was_drawn_is_recorded(shifted):
    first, second = (sample(shifted, SHIFTED_DATA, seed=None)[0] for _ in range(2))
    assert not same_draws(first, second)
    again, _ = sample(shifted, SHIFTED_DATA, seed=first["sample_stats"].attrs["seed"])
    assert same_draws(first, again)


def test_thinning_keeps_as_many_draws_as_stan_and_counts_all_steps(shifted):
    result, _ = sample(shifted, SHIFTED_DATA, chains=2, iter_sampling=100, thin=7)
    assert result["posterior"]["x"].shape == (2, 15, 3)
    assert (result["sample_stats"]["n_steps"].values >= 7).all()


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"iter_sampling": 20}, "effective sample size"),
        ({"iter_warmup": 500}, "no effect"),
        ({"inits": {"thetta": 0.5}}, "Did you mean"),
        ({"dims": {"thetta": ["a"]}}, "Did you mean"),
        ({"seed": [1, 2, 3, 4]}, "first of the seeds"),
    ],
)
def test_warnings_point_at_the_users_line(arguments, text):
    with pytest.warns(EhmcWarning) as caught:
        ehmc_stan.sample(
            BERNOULLI, BERNOULLI_DATA, **{"seed": 1, "backend": "embedded"} | arguments
        )
    assert sum(text in str(warning.message) for warning in caught) == 1
    assert {w.filename for w in caught if w.category is EhmcWarning} == {__file__}


def test_two_calls_at_once_give_what_they_give_alone(shifted):
    calls = [(shifted, SHIFTED_DATA), (MODELS / "regression.stan", MODELS / "regression.json")] * 2
    together = threading.Barrier(2)

    def run(call, wait=lambda: None):
        wait()
        return ehmc_stan.sample(*call, seed=3, backend="embedded", show_progress=False)

    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda call: run(call, together.wait), calls))
    assert all(same_draws(run(call), result) for call, result in zip(calls, results, strict=True))


def test_repeated_calls_leave_no_objects_threads_or_files(shifted):
    def held(calls):
        for seed in range(calls):
            sample(shifted, SHIFTED_DATA, seed=seed, iter_sampling=50)
        gc.collect()
        process = psutil.Process()
        files = process.num_fds() if hasattr(process, "num_fds") else process.num_handles()
        return len(gc.get_objects()), threading.active_count(), files

    calls = 40
    before, after = held(10), held(calls)
    assert after[0] - before[0] < calls
    assert after[1] <= before[1] and after[2] <= before[2]


def test_peak_memory_follows_the_kept_draws(write_model):
    program = write_model("""
        parameters { real x; }
        model { x ~ std_normal(); }
        generated quantities { vector[2000] wide = rep_vector(x, 2000); }
    """)
    sample(program, iter_sampling=5)
    tracemalloc.start()
    try:
        result, _ = sample(program, iter_sampling=10_000, thin=10)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    wide = result["posterior"]["wide"].values
    assert wide.shape == (4, 1000, 2000) and np.isfinite(wide).all()
    assert peak < 2 * wide.nbytes + 8 * 2**20
