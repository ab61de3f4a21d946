"""`threads_per_chain`: the right posterior, fixed by the seed, or the reason why it is idle."""

import warnings

import numpy as np
import pytest
from backends import both_backends

import ehmc_stan
from ehmc_stan import EhmcError, EhmcWarning, Settings
from ehmc_stan.language.program import Program
from ehmc_stan.language.rewrites.passes import for_compiling, rewritten
from ehmc_stan.model import stanc

SLICED = """functions {
      real part(array[] real y, int start, int end, vector x, real slope) {
        return student_t_lpdf(y | 1e6, slope * x[start:end], 1);
      } }
    data { int N; vector[N] x; array[N] real y; }
    parameters { real slope; }
    model { target += reduce_sum(part, y, 1, x, slope); }"""
PLAIN = "parameters { real slope; } model { slope ~ std_normal(); }"


def data(count):
    rng = np.random.default_rng(1)
    return {"N": count, "x": (x := rng.standard_normal(count)), "y": rng.normal(0.5 * x)}


def sample(program, given, **arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ehmc_stan.sample(
            program, given, seed=1, iter_sampling=150, show_progress=False, **arguments
        )
    messages = [str(each.message) for each in caught if each.category is EhmcWarning]
    return result, [each for each in messages if "threads_per_chain" in each]


@both_backends
def test_threads_give_the_right_draws_and_the_seed_fixes_them(write_model, backend):
    program, given = write_model(SLICED), data(20_000)
    (first, messages), (second, _) = (
        sample(program, given, threads_per_chain=2, parallel_chains=count, backend=backend)
        for count in (1, 2)
    )
    slope, precision = first["posterior"]["slope"].values, given["x"] @ given["x"]
    z = (slope - given["x"] @ given["y"] / precision) * precision**0.5
    assert not messages and first["sample_stats"].attrs["threads_per_chain"] == 2
    assert abs(z.mean()) < 0.2 and abs(z.std() - 1) < 0.15
    np.testing.assert_array_equal(slope, second["posterior"]["slope"])


@pytest.mark.parametrize(
    ("source", "settings", "reason"),
    [
        (PLAIN, None, "no call of reduce_sum"),
        (SLICED, None, r"on one thread (part: "),
        (SLICED, Settings(fast_math=False), "fast mode"),
    ],
)
def test_idle_threads_are_explained(write_model, source, settings, reason):
    arguments = {"program": write_model(source), "given": data(20), "backend": "embedded"}
    result, (message,) = sample(**arguments, settings=settings, threads_per_chain=2)
    assert reason in message and message in result["sample_stats"].attrs["warnings"]
    assert not sample(**arguments, settings=settings, threads_per_chain=1)[1]


def test_a_checkpoint_is_for_one_number_of_threads(write_model, tmp_path):
    arguments = {"program": write_model(PLAIN), "given": None, "checkpoint": tmp_path / "run"}
    sample(**arguments, backend="embedded")
    with pytest.raises(EhmcError, match="threads_per_chain"):
        sample(**arguments, backend="embedded", threads_per_chain=2)


def test_a_compiled_program_gets_one_slice_for_each_thread():
    program = Program(SLICED, "sliced.stan")
    for threads in (1, 4):
        changed = rewritten(program, for_compiling(threads)).program
        assert "reduce_sum_static(" in changed.source and f"%/% {threads}" in changed.source
        assert stanc.compile_as_written(changed)
    assert not rewritten(Program(PLAIN, "plain.stan"), for_compiling(4)).passes
