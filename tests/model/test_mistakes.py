"""A user's mistake is named as theirs, with its variable and its line."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from programs import sample

import ehmc_stan
from ehmc_stan import EhmcError
from ehmc_stan.model import compiled

NORMAL = "parameters { real x; vector[3] v; }\nmodel { x ~ std_normal(); v ~ std_normal();\n"
GUARD = 'functions { real guarded(real x) {\n if (%s) fatal_error("at ", x); return x; } }\n'


@pytest.fixture(autouse=True)
def compiler_at_hand(monkeypatch):
    def build(*_):
        raise AssertionError("A mistake must not start a build or a download.")

    monkeypatch.setattr(compiled, "is_preferred", lambda: False)
    monkeypatch.setattr(compiled, "can_be_had", lambda: True)
    monkeypatch.setattr(compiled, "build_library", build)


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ('profile("p") { profile("p") { target += x; } } }', 'profile "p" is started inside'),
        ("target += v[4]; }", "index 4 is out of range for v"),
        ("target += sum(v[{1, 0}]); }", "index 0 is out of range for v"),
        ("target += sum(v[2:5]); }", "index 5 is out of range for v"),
        ("target += sum(v + v[1:2]); }", r"sizes of v \(3\) and v\[1:2\] \(2\) differ"),
        ("target += [1, 2] * v; }", "2 columns and 3 rows"),
        ("v ~ normal(v[1:1], 1); }", r"sizes of v \(3\) and v\[1:1\] \(1\) differ"),
        ("target += gamma_lcdf(exp(v) | [1]', 1); }", "sizes of exp"),
        ("vector[2] w = v; target += w; }", "size 3 is assigned to w, of size 2"),
        ("matrix[2, 2] m; m[1] = v'; }", "size 3 is assigned to m, of size 2"),
        ("{1, 2} ~ ordered_logistic([x, x]', {[0, 1]'}); }", "ordered_logistic"),
        ("} generated quantities { array[3] real y = normal_rng(v, [1]'); }", "sizes of v"),
        ("} generated quantities { real y = x > 2 ? v[4] : 0; }", "index 4"),
        ("target += v[1 + (x > 0) + 2 * (x > 2.2)]; }", "index 4 is out of range for v"),
    ],
)
def test_a_mistake_in_sizes_stops_with_its_line(write_model, ending, message):
    with pytest.raises(EhmcError, match=f"{message}.*model.stan', line 3") as caught:
        sample(write_model(NORMAL + ending), backend="auto")
    assert "BridgeStan" not in str(caught.value)


def test_a_mistake_in_an_included_function_names_that_file(write_model):
    write_model("real last(vector u) {\n return u[size(u) + 1]; }", "helpers.stan")
    program = write_model("functions {\n#include helpers.stan\n}" + NORMAL + "target += last(v); }")
    with pytest.raises(EhmcError, match=r"range for u.*helpers.stan', line 2: `return u"):
        sample(program, backend="auto")


@pytest.mark.parametrize("on_workers", [False, True])
@pytest.mark.parametrize(
    "ending", ["target += 0 * guarded(x); }", "} generated quantities { real y = guarded(x); }"]
)
def test_a_fatal_error_in_the_posterior_ends_the_run(write_model, ending, on_workers):
    program = write_model(GUARD % "x > 2.5" + NORMAL + ending)
    with ThreadPoolExecutor(2) as pool, pytest.raises(EhmcError, match=r"at \d.*line 2"):
        sample(program, executor=pool if on_workers else None)


def test_a_fatal_error_far_from_the_posterior_does_not(write_model, capsys):
    program = write_model(GUARD % "abs(x) > 30" + NORMAL + "target += 0 * guarded(x); }")
    result, messages = sample(program)
    assert abs(float(result["posterior"]["x"].std()) - 1) < 0.1 and not messages
    assert "printed" not in capsys.readouterr().err


def test_a_fatal_error_ends_generate_quantities(write_model):
    fit, _ = sample(write_model(NORMAL + "}"))
    later = GUARD % "x > 2.5" + NORMAL + "} generated quantities { real y = guarded(x); }"
    with pytest.raises(EhmcError, match=r"at \d.*line 2"):
        ehmc_stan.generate_quantities(write_model(later), None, fit, show_progress=False)


def test_the_nan_that_matters_is_named(write_model):
    code = """data { vector[30] unused; vector[30] dose; int first; } parameters { real b; }
        model { b ~ std_normal(); 1 ~ normal(b * dose[first:], 1); }"""
    dose, unused = np.ones(30), np.full(30, np.nan)
    dose[[0, 16, 20]] = np.nan
    with pytest.raises(EhmcError, match=r"line 2.*in the data: dose\[17\] is NaN"):
        sample(write_model(code), {"unused": unused, "dose": dose, "first": 2})


@pytest.mark.parametrize("density", ["poisson_log(log(E) + b)", "poisson(E * exp(b))"])
def test_an_exposure_of_zero_is_named(write_model, density):
    code = f"""data {{ array[3] int y; vector[3] E; }} parameters {{ real b; }}
        model {{ b ~ std_normal(); y ~ {density}; }}"""
    with pytest.raises(EhmcError, match=r"in the data: E\[2\] is 0"):
        sample(write_model(code), {"E": [1, 0, 2], "y": [1, 0, 3]})


@pytest.mark.parametrize(("spread", "is_named"), [(1.0, True), (0.01, False)])
def test_a_scale_without_its_bound_is_named_if_the_run_suffers(write_model, spread, is_named):
    code = f"""parameters {{ real mu; real tau; }}
        model {{ mu ~ std_normal(); tau ~ normal(1, {spread}); 0.5 ~ normal(mu, tau); }}"""
    _, messages = sample(write_model(code))
    assert any("'tau' must not be negative" in message for message in messages) == is_named
    assert not any("'mu' must not" in message for message in messages)


@pytest.mark.parametrize(
    "code",
    [
        "functions { int f(int n) { return f(n + 1) + 1; } } transformed data { int k = f(1); }",
        "transformed data { int zero = 0; int k = 1 % zero; }",
        "transformed data { int unset; int sign = -1; int k = unset %/% sign; }",
    ],
)
def test_a_program_that_would_kill_the_process_gets_an_error(write_model, code):
    with warnings.catch_warnings(), pytest.raises(EhmcError, match="cannot start"):
        sample(write_model(code + NORMAL + "}"), backend="auto")
