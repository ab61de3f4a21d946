"""No fault of the embedded runtime crashes the process, or gives a wrong value in silence."""

import _thread
import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import bridgestan
import numpy as np
import pytest
import solvers
import stanli
from backends import load, outputs
from programs import BERNOULLI, BERNOULLI_DATA, same_draws, sample
from scipy import special

import ehmc_stan
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.language.program import Program
from ehmc_stan.model import compiled, embedded, stanc, switches, verification
from ehmc_stan.model.forms import FORMS
from ehmc_stan.model.library import Library

NORMAL = "parameters { real x; } model { x ~ std_normal(); }"
ARRIVALS = "int n = 0; real t = 0; while (t < 5 %s) { t += exponential_rng(1); n += 1; }"
ARRIVALS_RNG = f"functions {{ int arrivals_rng() {{ {ARRIVALS % ''} return n; }} }}"
STALE = "vector[2] v = [0, 0]'; %s real total = 7 * v[1];"


def generating(statements, functions="", model=NORMAL):
    return f"{functions} {model} generated quantities {{ {statements} }}"


def mean_is(draws, expected):
    return abs(float(draws.mean()) - expected) < 4.5 * float(draws.std()) / draws.size**0.5


def test_no_solver_crashes_in_any_block_off_the_main_thread():
    lines = subprocess.check_output([sys.executable, solvers.__file__], text=True).splitlines()
    found = dict(map(json.loads, lines))
    assert found.keys() == solvers.CALLS.keys()
    for name, (mean, *errors) in found.items():
        assert mean == pytest.approx(np.exp(-0.5), abs=0.05), name
        assert max(errors) < 1e-5, name


@pytest.mark.parametrize(
    "code",
    [
        generating(ARRIVALS % "&& n < 500"),
        generating(ARRIVALS % ""),
        generating("int n = arrivals_rng();", ARRIVALS_RNG),
    ],
    ids=["capped", "unbounded", "in a function"],
)
def test_a_loop_that_ends_on_a_random_condition(write_model, code):
    result, _ = sample(write_model(code))
    assert mean_is(result["posterior"]["n"], 6)
    assert result["sample_stats"].attrs["optimizer"] == "density"


def test_an_output_assigned_under_a_branch_is_rewritten(write_model):
    result, messages = sample(write_model(generating(STALE % "if (x < 9) v[1] = x;")))
    np.testing.assert_allclose(result["posterior"]["total"], 7 * result["posterior"]["x"])
    attrs = result["sample_stats"].attrs
    assert (messages, attrs["optimizer"], attrs["rewrites"]) == ([], "all", "values under branches")


def test_a_wrong_output_takes_the_plain_path_and_says_so(write_model, as_written):
    program = write_model(generating(STALE % "if (x < 9) v[1] = x;"))
    assert outputs(load(program), np.ones(1))["total"] != 7, "stanli no longer has this fault"
    result, (message,) = sample(program)
    np.testing.assert_allclose(result["posterior"]["total"], 7 * result["posterior"]["x"])
    assert "optimizer changes this program's output" in message
    with ThreadPoolExecutor(2) as pool:
        assert same_draws(sample(program, executor=pool)[0], result)


@pytest.mark.parametrize("condition", ["x > 40", "bernoulli_rng(0.3) && x > 40"])
def test_a_wrong_branch_that_only_the_posterior_takes_is_found(write_model, as_written, condition):
    far = NORMAL.replace("std_normal()", "normal(50, 1)")
    result, _ = sample(write_model(generating(STALE % f"if ({condition}) v[1] = 1;", model=far)))
    total, v = result["posterior"]["total"].values, result["posterior"]["v"].values
    assert total.any() and (total == 7 * v[:, :, 0]).all()
    assert result["sample_stats"].attrs["optimizer"] == "density"


def test_a_calibration_on_a_wrong_density_is_made_again(write_model, monkeypatch):
    """The fault lies beyond the arbitrary points, and only a later form mends it."""
    monkeypatch.setitem(FORMS[0], "values under branches", lambda tree: tree)
    program = write_model("""parameters { real x; } model { real least = 1; x ~ normal(50, 1);
        if (x > 50) least = 50 - x; if (least < 0) target += -2; }""")
    particles = ehmc_stan.calibrate(program, seed=1, backend="embedded").particles
    share = np.average(particles.positions[:, 0] > 50, weights=particles.weights)
    assert share == pytest.approx(special.expit(-2), abs=0.1)


def test_a_prebuilt_model_is_checked_too(write_model):
    theirs = stanli.bridgestan_model(stan_file=write_model(generating(ARRIVALS % "&& n < 500")))
    result, (message,) = sample(theirs)
    assert mean_is(result["posterior"]["n"], 6) and "turned off" in message


@pytest.mark.parametrize(("part", "kind"), [(0, "log density"), (1, "gradient")])
def test_a_wrong_density_takes_the_plain_path_and_says_so(monkeypatch, part, kind):
    model = load(BERNOULLI, BERNOULLI_DATA)
    right = model.gradient

    def wrong(position):
        errors = 0.01 * position[0], 0.01  # a constant in the density would be no fault
        return [v + errors[n] * (n == part) for n, v in enumerate(right(position))]

    monkeypatch.setattr(model, "gradient", wrong)
    safe = verification.verified(model)
    assert safe.recipe.switches == embedded.PLAIN and not safe.has_fast_mode
    assert f"program's {kind}" in safe.warnings[0]
    np.testing.assert_allclose(np.hstack(safe.gradient(np.ones(1))), np.hstack(right(np.ones(1))))


def test_a_loop_that_the_runtime_gets_wrong_on_both_paths_is_rewritten(write_model):
    loop = """parameters { real x; } model { real b = 1; real c = 2;
        for (i in 1:4) {
          if (x > 1 || b < 0) break;
          b += x; }
        %s target += b + c; x ~ std_normal(); }"""
    assert load(write_model(loop % "")).gradient(np.array([0.5]))[0] == pytest.approx(4.875)
    model = load(write_model(loop % "if (b < 0) c = 0;"))
    # At the last two points b ends negative, which makes c zero.
    for x, total, steps in [(0.5, 5, 4), (2, 3, 0), (-0.75, -0.5, 2), (-0.3, -0.2, 4)]:
        expected = (total - x**2 / 2, steps - x)
        assert np.hstack(model.gradient(np.array([x], float))) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("declaration", "statement"),
    [
        ("vector[2] v", "v ~ normal(m, 2) T[0, ];"),
        ("array[2] real v", "if (1) v ~ normal(m, 1 + 1) T[0, 1e3]; else target += 9;"),
        ("vector[3] v", "v[2:3] ~ normal(m, 2) T[0, ];"),
        ("row_vector[2] v", "v ~ normal([m, m], 2) T[0, ];"),
        ("vector[2] v", "for (i in 1:2) v[i] ~ normal(m, 2) T[0, ];"),
        ("vector[2] v", "prior_lp(v, m);"),
    ],
)
def test_a_truncated_vector_of_parameters_keeps_its_normalization(
    write_model, declaration, statement
):
    functions = "functions { void prior_lp(vector u, real m) { u ~ normal(m, 2) T[0, ]; } }"
    code = f"{functions} parameters {{ real m; {declaration}; }} model {{ {statement} }}"
    model = load(write_model(code))
    for each in (model, model.recipe.build()):
        density = each.gradient(np.full(model.dimension, 0.3))[0]
        assert density == pytest.approx(-2 * np.log(special.ndtr(0.15)))


def test_an_interpreted_solver_is_named(write_model):
    code = """functions {
        real rate(real a) { if (a > 3) return a; return rate(a + 1); }
        vector slope(real t, vector y, real a) { return -rate(a) * y; } }
        parameters { real x; } model { x ~ normal(ode_rk45(slope, [1]', 0, {1}, x)[1, 1], 1); }"""
    (message,) = verification.verified(load(write_model(code))).warnings
    assert "interprets the ODE right-hand side slope (function inlining too deep), which" in message


def test_slow_output_is_explained(write_model, monkeypatch):
    monkeypatch.setattr(verification, "SLOW_SECONDS", 0.0)
    for statements, cause in [
        ("real y = uniform_rng(0, 1) > 0.5 ? normal_rng(3, 1) : x;", "compile-time condition"),
        (ARRIVALS % "", "a loop that chance ends"),
    ]:
        (message,) = verification.verified(load(write_model(generating(statements)))).warnings
        assert "interprets generated quantities" in message and cause in message
    assert not verification.verified(load(write_model(generating("real y = x;")))).warnings


@pytest.mark.parametrize(
    ("code", "place"),
    [
        ("transformed data {\n\n int k = int_step(2.0); }", "int_step, in '.*', line 3: `int k"),
        (
            "parameters { real x; }\nmodel { x ~ std_normal();\n tuple(real, real) t = (x, x);\n"
            "target += t.1; }",
            r"line 3: `tuple\(real",
        ),
        (
            "parameters { vector[2] x; } model { target += log_mix(0.5, x[1], x[2]);\n"
            "target += log_mix([0.5, 0.5]', {x, x}); }",
            "log_mix, in '.*', line 2",
        ),
        ("parameters { real x;\n complex z; } model { x ~ std_normal(); }", "line 2: `complex z"),
    ],
)
def test_a_refusal_names_the_construct_and_its_line(write_model, as_written, code, place):
    with pytest.raises(EhmcError, match=f"{place}.*needs the compiled backend"):
        load(write_model(code))


@pytest.mark.parametrize(
    ("statements", "density", "slope"),
    [
        ("target += int_step(2.0) * x;", 0.5, 1),
        ("tuple(real, real) t = (x, 3 * x); target += t.2;", 1.5, 3),
        ("target += log_mix([0.5, 0.5]', {[x, x]', [x, x]'});", 1, 2),
    ],
)
def test_what_the_runtime_refuses_as_written_runs(write_model, statements, density, slope):
    model = load(write_model(f"parameters {{ real x; }} model {{ {statements} }}"))
    assert np.hstack(model.gradient(np.array([0.5]))) == pytest.approx((density, slope))


def test_a_refused_program_goes_to_bridgestan_where_a_compiler_exists(
    write_model, monkeypatch, tmp_path
):
    sources, built = tmp_path / "sources", []

    def download():
        sources.mkdir()
        return sources

    def compile_model(file, make_args):
        built.append(file.read_text())
        raise RuntimeError("stderr:\nthe compiler's complaint")

    monkeypatch.delenv("BRIDGESTAN", raising=False)
    monkeypatch.setattr(compiled, "installation", lambda: sources if sources.exists() else None)
    monkeypatch.setattr(compiled, "_COMPILERS", (sys.executable,))
    monkeypatch.setattr(bridgestan.compile, "MAKE", sys.executable)
    monkeypatch.setattr(bridgestan.compile, "get_bridgestan_path", download)
    monkeypatch.setattr(bridgestan, "compile_model", compile_model)
    refused = write_model("parameters { complex z; }")
    with pytest.raises(EhmcError, match="install BridgeStan"):
        load(refused, backend="embedded")
    assert not sources.exists()
    with pytest.raises(EhmcError, match=r"(?s)complex.*compiler's complaint"):
        load(refused, backend="auto")
    # That download does not make every later program wait for a compiler.
    assert load(BERNOULLI, BERNOULLI_DATA, "auto").backend == "embedded"
    assert len(built) == 1 and "complex z" in built[0]


def test_ctrl_c_works_while_the_runtime_loads(monkeypatch):
    loading, released, call = threading.Event(), threading.Event(), Library.call

    def slow(self, name, *arguments):
        if name == "bs_model_construct" and not loading.is_set():
            loading.set()
            _thread.interrupt_main()
            released.wait()
        return call(self, name, *arguments)

    monkeypatch.setattr(Library, "call", slow)
    try:
        with pytest.raises(KeyboardInterrupt):
            sample(BERNOULLI, BERNOULLI_DATA)
        assert load(BERNOULLI, BERNOULLI_DATA).dimension == 1
    finally:
        released.set()


def test_switches_leave_the_environment_as_it_was(monkeypatch):
    def seen():
        code = "import os; print(os.getenv('EHMC_A'), os.getenv('EHMC_B'))"
        return subprocess.check_output([sys.executable, "-S", "-c", code], text=True).split()

    monkeypatch.setenv("EHMC_A", "own")
    with switches.switched_on(("EHMC_A", "EHMC_B")):
        assert seen() == ["1", "1"]
    assert seen() == ["own", "None"] and "EHMC_B" not in os.environ


def test_on_windows_nothing_is_downloaded_for_the_embedded_runtime(monkeypatch):
    def setup():
        raise AssertionError("This downloads BridgeStan.")

    path = str(stanli._runtime_lib_path())
    monkeypatch.setattr(bridgestan.compile, "windows_dll_path_setup", setup)
    monkeypatch.setattr(compiled, "installation", lambda: None)
    monkeypatch.setattr(compiled, "sys", type("Windows", (), {"platform": "win32"}))
    assert compiled.load_library(path).path == path
    monkeypatch.setattr(compiled, "installation", lambda: path)
    assert load(BERNOULLI, BERNOULLI_DATA).dimension == 1
    with pytest.raises(AssertionError):  # a compiled library does need TBB's folder
        compiled.load_library(path)


def test_on_windows_a_syntax_error_is_stans(monkeypatch):
    def in_a_subprocess(source, real=stanli.stan_to_mir):
        try:
            return real(source)
        except RuntimeError as error:
            message = str(error).replace("'string'", r"'C:\Temp\stanli-compile-x\model.stan'")
            raise RuntimeError(f"stanc failed:\nWarning: something else\n{message}") from None

    monkeypatch.setattr(stanli, "stan_to_mir", in_a_subprocess)
    with pytest.raises(EhmcError, match=r"^Syntax error in 'mine.stan', line 2"):
        stanc.compile_as_written(Program("parameters {\n real x }", "mine.stan"))


def test_the_print_callback_is_not_set_under_a_model_in_use(monkeypatch):
    first, calls, call = load(BERNOULLI, BERNOULLI_DATA), [], Library.call
    theirs = stanli.bridgestan_model(stan_file=BERNOULLI, data=BERNOULLI_DATA)
    wrapped = load(theirs)
    monkeypatch.setattr(Library, "call", lambda *a: (calls.append(a[1]), call(*a))[1])
    assert load(theirs).handle == wrapped.handle
    assert load(BERNOULLI, BERNOULLI_DATA).dimension == first.dimension
    assert calls and "bs_set_print_callback" not in calls
