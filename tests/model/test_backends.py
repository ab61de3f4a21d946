"""The choice of backend, what we assume of the embedded one, and the compiled one's cache."""

import gc
import os
import pickle
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import bridgestan
import numpy as np
import psutil
import pytest
import stanli
from backends import both_backends, load, needs_bridgestan, outputs

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.language.program import Program
from ehmc_stan.model import compiled, embedded
from ehmc_stan.model.verification import verified
from ehmc_stan.reference.evaluation import Evaluator
from ehmc_stan.reference.failures import NotEvaluatedError

MODELS = Path(__file__).parents[2] / "models"
REGRESSION = (MODELS / "regression.stan", MODELS / "regression.json")
BERNOULLI = (MODELS / "bernoulli.stan", MODELS / "bernoulli.json")
WITH_GENERATED = """
parameters { real a; } transformed parameters { real b = 2 * a; } model { a ~ std_normal(); }
generated quantities { real fine = 1; %s }
"""
UNSUPPORTED = "parameters { tuple(real, real) a; }"


@pytest.fixture
def no_bridgestan(monkeypatch, tmp_path):
    monkeypatch.setenv("BRIDGESTAN", str(tmp_path / "absent"))


@pytest.fixture
def builds(monkeypatch, tmp_path):
    """Replace the C++ build by a copy of a small file, and list the programs that it is given."""
    sources = tmp_path / "bridgestan"
    sources.mkdir()
    (sources / "Makefile").touch()
    monkeypatch.setenv("BRIDGESTAN", str(sources))
    monkeypatch.setenv("EHMC_STAN_CACHE", str(tmp_path / "my $(cache) é"))
    monkeypatch.setattr(compiled, "load_library", Path)
    calls = []

    def compile_model(file, make_args):
        assert "STAN_THREADS=true" in make_args
        calls.append(file)
        return shutil.copy(file, file.with_suffix(".so"))

    monkeypatch.setattr(bridgestan, "compile_model", compile_model)
    return calls


def build(source="model {}"):
    return compiled.build_library(Program(source, "my $(model).stan"), lambda message: None)


def test_our_embedded_handle_is_stanlis_own_model():
    ours = load(*REGRESSION)
    theirs = stanli.bridgestan_model(stan_file=REGRESSION[0], data=REGRESSION[1])
    position = np.linspace(-1, 1, ours.dimension)
    np.testing.assert_equal(ours._handle.gradient(position), theirs.log_density_gradient(position))
    assert ours.thread_safe
    assert ours.layout.width == theirs.param_num(include_tp=True, include_gq=True)


def test_stanli_still_has_the_faults_that_we_guard_against():
    transposed = '{"X":[[1,2],[3,4],[5,6]]}'
    assert embedded.open_program(Program("data { matrix[2, 3] X; }", ""), transposed, 1).address
    handle = embedded.open_program(Program(WITH_GENERATED % "complex z = 1;", ""), "{}", 1)
    assert handle.names() == "a,b,fine,z"


@pytest.mark.parametrize("backend", ["auto", "embedded"])
@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("tuple(real, int) t = (1, 2);", "tuple and complex.*'t'"),
        ("complex z = 1;", "tuple and complex.*'z'"),
    ],
)
def test_dropped_generated_quantities_are_noticed(
    write_model, no_bridgestan, backend, statement, cause
):
    model = load(write_model(WITH_GENERATED % statement), backend=backend)
    assert model.layout.column_names == ("a", "b")
    assert model.recipe.build().layout == model.layout
    (message,) = model.warnings
    assert re.search(rf"\(fine.*are missing.*{cause}.*install BridgeStan", message)


@pytest.mark.parametrize("backend", ["auto", "embedded"])
@pytest.mark.parametrize(
    ("code", "cause"),
    [
        (WITH_GENERATED % "vector[2] v; real u = v[3];", "index 3 is out of range for v.*line 3"),
        (WITH_GENERATED % 'fatal_error("never");', "never .*line 3"),
        ("parameters { vector[2] a; }\nmodel { a + [1]' ~ std_normal(); }", "sizes of a.*line 2"),
    ],
    ids=["index", "fatal_error", "sizes"],
)
def test_a_mistake_is_not_taken_for_a_limit_of_the_backend(
    write_model, no_bridgestan, backend, code, cause
):
    with pytest.raises(EhmcError, match=f"The program stops: .*{cause}") as caught:
        verified(load(write_model(code), backend=backend))
    assert "bridgestan" not in str(caught.value).lower()


def test_a_dropped_variable_is_not_taken_for_an_empty_one(write_model, no_bridgestan, as_written):
    code = """
        transformed data { int K = 2; }
        parameters { real a; }
        generated quantities { vector[K] v; { complex z = 1i; v[1] = get_imag(z * z); } }"""
    model = load(write_model(code))
    assert "generated quantities (v) are missing" in model.warnings[0]


@pytest.mark.parametrize(
    ("code", "data", "cause"),
    [
        (UNSUPPORTED, None, "tuple.*'a'"),
        (UNSUPPORTED + " generated quantities { real b = 1; }", None, "tuple.*'a'"),
        pytest.param(f"model {{ target += 0{' + target()' * 600}; }}", None, "nesting", id="long"),
        ("parameters { complex z; }", None, "complex"),
        ("data { complex z; }", {"z": 1j}, "complex data.*'z'"),
    ],
)
def test_an_unsupported_program_says_how_to_get_bridgestan(
    write_model, no_bridgestan, code, data, cause
):
    with pytest.raises(EhmcError, match=f"model.stan.*{cause}.*install BridgeStan"):
        load(write_model(code), data, "auto")


def test_data_whose_shape_cannot_be_checked_are_refused(write_model, no_bridgestan, monkeypatch):
    def unknown(self, expression):
        raise NotEvaluatedError("it has no int_step")

    program = write_model("data { matrix[int_step(1), 2] X; }")
    with pytest.raises(EhmcError, match=r"'X'.*\(1, 2\).*\(2, 1\)"):
        load(program, {"X": [[1], [2]]}, "auto")
    monkeypatch.setattr(Evaluator, "value", unknown)
    with pytest.raises(EhmcError, match=r"model.stan.*shape of 'X'.*install BridgeStan"):
        load(program, {"X": [[1], [2]]}, "auto")


def test_the_compiled_backend_says_why_it_cannot_be_had(no_bridgestan):
    with pytest.raises(EhmcError, match=r"\$BRIDGESTAN is .*absent.*install BridgeStan"):
        load(*BERNOULLI, "bridgestan")


def test_without_a_compiler_only_an_explicit_request_downloads_bridgestan(monkeypatch, write_model):
    def offline():
        raise ValueError("Failed to download BridgeStan.")

    monkeypatch.delenv("BRIDGESTAN", raising=False)
    monkeypatch.setattr(compiled, "installation", lambda: None)
    monkeypatch.setattr(bridgestan.compile, "MAKE", sys.executable)
    monkeypatch.setattr(bridgestan.compile, "get_bridgestan_path", offline)
    with pytest.raises(EhmcError, match=r"tuple.*\. It needs the compiled backend\. To install"):
        load(write_model(UNSUPPORTED), backend="auto")
    with pytest.raises(EhmcError, match=r"Failed to download.*install BridgeStan"):
        load(write_model(UNSUPPORTED), backend="bridgestan")


def test_a_broken_compiler_falls_back_with_a_warning(builds, monkeypatch):
    def fail(file, make_args):
        raise RuntimeError("Command failed.\nstdout:\n\nstderr:\nmake: g++: No such file")

    monkeypatch.setattr(bridgestan, "compile_model", fail)
    model = load(*BERNOULLI, "auto")
    assert model.backend == "embedded"
    assert "g++: No such file" in model.warnings[0]
    with pytest.raises(EhmcError, match=r"(?s)could not compile.*g\+\+"):
        load(*BERNOULLI, "bridgestan")


def test_a_library_is_built_once_for_each_source_and_set_of_flags(builds, monkeypatch, tmp_path):
    first = build()
    assert (build(), len(builds)) == (first, 1)
    other = build("model { }")
    monkeypatch.setenv("CXXFLAGS", "-march=native")
    flagged = build()
    (tmp_path / "bridgestan/make").mkdir()
    (tmp_path / "bridgestan/make/local").write_text("O=2")
    assert len({first, other, flagged, build()}) == len(builds) == 4


def test_make_sees_only_plain_paths_and_nothing_is_left_behind(builds):
    build()
    assert not set(str(builds[0])) & set(" $()é")
    assert not builds[0].parent.exists()


def test_a_damaged_library_is_rebuilt(builds):
    build().write_text("mod")
    assert (build().read_text(), len(builds)) == ("model {}", 2)


def test_builds_at_once_share_one_compilation(builds):
    with ThreadPoolExecutor(4) as pool:
        libraries = set(pool.map(build, ["model {}"] * 4))
    assert len(libraries) == len(builds) == 1


def test_an_interrupted_build_leaves_no_compiler_running(builds, monkeypatch):
    compilers = []

    def interrupted(file, make_args):
        waiting = [sys.executable, "-c", "import time; print(flush=True); time.sleep(30)", file]
        compilers.append(subprocess.Popen(waiting, stdout=subprocess.PIPE))
        with compilers[0].stdout as started:
            started.readline()
        raise KeyboardInterrupt

    monkeypatch.setattr(bridgestan, "compile_model", interrupted)
    with pytest.raises(KeyboardInterrupt):
        build()
    assert compilers[0].wait() != 0


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"text", ""), (Path(np._core._multiarray_umath.__file__).read_bytes()[:9000], "cut off")],
    ids=["text", "cut off"],
)
def test_a_library_that_cannot_be_loaded_says_rebuild(tmp_path, content, cause):
    (tmp_path / "old_model.so").write_bytes(content)
    with pytest.raises(EhmcError, match=f"old_model.so.*{cause}.*rebuild"):
        load(tmp_path / "old_model.so", backend="auto")


def test_a_library_without_bridgestans_functions_says_rebuild(tmp_path):
    shutil.copy(np.random._common.__file__, tmp_path / "other.so")
    with pytest.raises(EhmcError, match=r"other.so.*bs_model_construct.*rebuild"):
        load(tmp_path / "other.so", backend="auto")


def test_a_stan_model_is_used_as_it_is():
    theirs = stanli.bridgestan_model(stan_file=BERNOULLI[0], data=BERNOULLI[1])
    model = load(theirs, backend="auto")
    assert (model.handle, model.backend, model.data["N"]) == (theirs.model, "embedded", 12)
    with pytest.raises(EhmcError, match="already holds its data"):
        load(theirs, {"N": 1})
    with pytest.raises(EhmcError, match="already built"):
        load(theirs, backend="bridgestan")
    expected = theirs.log_density_gradient(np.ones(1))
    del theirs
    gc.collect()
    for each in (model, model.recipe.build()):
        np.testing.assert_equal(each._handle.gradient(np.ones(1)), expected)


def test_a_cmdstan_model_gives_its_source_and_include_paths(tmp_path, write_model):
    (tmp_path / "parts").mkdir()
    write_model("real a;", "parts/a.stan")
    file = str(write_model("parameters {\n#include a.stan\n}"))
    options = {"include-paths": [str(tmp_path / "parts")]}
    assert load(SimpleNamespace(stan_file=file, stanc_options=options)).dimension == 1
    with pytest.raises(EhmcError, match="only an executable"):
        load(SimpleNamespace(stan_file=None))


@both_backends
def test_a_recipe_rebuilds_the_model_without_its_files(tmp_path, backend):
    files = [Path(shutil.copy(file, tmp_path)) for file in REGRESSION]
    model = load(*files, backend)
    for file in files:
        file.unlink()
    rebuilt = pickle.loads(pickle.dumps(model.recipe)).build()
    assert (rebuilt.layout, rebuilt.fingerprint) == (model.layout, model.fingerprint)
    np.testing.assert_equal(outputs(rebuilt), outputs(model))


def test_a_thousand_loads_leak_neither_memory_nor_files():
    def usage(loads):
        for _ in range(loads):
            model = load(*BERNOULLI)
            model.new_rng(1)
        gc.collect()
        return np.array([psutil.Process().memory_info().rss, len(psutil.Process().open_files())])

    before = usage(200)
    memory, files = usage(1000) - before
    assert memory < 4_000_000
    assert files == 0


def test_loads_from_several_threads_agree():
    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(lambda _: outputs(load(*REGRESSION)), range(8))
    np.testing.assert_equal(others, [first] * 7)


@needs_bridgestan
def test_the_two_backends_agree():
    ours, theirs = load(*REGRESSION), load(*REGRESSION, "auto")
    assert (theirs.backend, theirs.thread_safe) == ("bridgestan", True)
    assert (ours.layout, ours.fingerprint) == (theirs.layout, theirs.fingerprint)
    for position in np.random.default_rng(1).normal(size=(20, ours.dimension)):
        pair = [np.hstack(model._handle.gradient(position)) for model in (ours, theirs)]
        np.testing.assert_allclose(*pair, rtol=1e-12)


@needs_bridgestan
def test_a_built_library_is_accepted_and_a_rebuilt_one_is_new(tmp_path):
    file = tmp_path / "my_model.so"
    shutil.copy(load(*REGRESSION, "bridgestan")._handle.library.path, file)
    assert load(file, REGRESSION[1], "auto").layout.width == load(*REGRESSION).layout.width
    shutil.copy(load(*BERNOULLI, "bridgestan")._handle.library.path, file)
    model = load(os.fspath(file), {"N": 2.0, "y": [True, False], "note": "a"}, "auto")
    assert model.recipe.build().layout.column_names == ("theta",)
    with pytest.raises(EhmcError, match=r"'y\[2\]' is missing"):
        load(file, {"N": 2, "y": [1, None]}, "auto")
