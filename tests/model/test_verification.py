"""The check finds what the runtime gets wrong, and the model is then mended or refused."""

import numpy as np
import pytest
import stanli
from backends import load
from programs import sample

import ehmc_stan
from ehmc_stan import EhmcError
from ehmc_stan.model import building, forms, trial, verification
from ehmc_stan.model.comparison import Comparison
from ehmc_stan.model.model import Model
from ehmc_stan.reference import functions, linking

STALE = """parameters { real x; }
    model { real least = 1e3; x ~ normal(%(centre)s, 1);
      if (x < %(centre)s + %(edge)s && x > %(centre)s - 9) least = x;
      if (least < 1e3) target += -2; }
    generated quantities { int below = x < %(centre)s; }"""
TRUNCATED = """data { vector[3] y; } parameters { real mu; real<lower=0> gap; }
    model { mu ~ std_normal(); gap ~ exponential(1);
      y ~ normal(mu, 1) T[0.2 - gap, ]; }"""


@pytest.fixture
def only_forms(monkeypatch):
    """Give a function that keeps some forms, without some of their passes."""

    def keep(places, *removed):
        kept = [{k: v for k, v in forms.FORMS[n].items() if k not in removed} for n in places]
        forms.FORMS[:] = kept

    whole = list(forms.FORMS)
    yield keep
    forms.FORMS[:] = whole


def test_without_its_rewrite_a_stale_value_is_refused_with_its_line(write_model, only_forms):
    only_forms([0], "values under branches")
    with pytest.raises(EhmcError, match=r"log density wrongly, in '.*', line 4: `if \(least"):
        verification.verified(load(write_model(STALE % {"centre": 0, "edge": 0})))


def test_without_its_rewrite_a_truncation_is_refused_with_its_line(write_model, only_forms):
    only_forms([0], "truncation")
    with pytest.raises(EhmcError, match=r"log density wrongly, in '.*', line 3"):
        verification.verified(load(write_model(TRUNCATED), {"y": [0.3, 0.5, 0.9]}))


def test_the_search_for_the_line_does_not_make_a_loop_endless(write_model, only_forms):
    only_forms([0], "truncation")
    loop = "int n = 0; while (n < 3) { target += mu; target += gap; target += -mu; n += 1; }"
    code = TRUNCATED.replace("model {", f"model {{ {loop}")
    with pytest.raises(EhmcError, match=r"log density wrongly, in '.*', line 3"):
        verification.verified(load(write_model(code), {"y": [0.3, 0.5, 0.9]}))


@pytest.mark.parametrize("edge", [0, -2.5], ids=["half of the draws", "a tail"])
def test_a_fault_that_only_the_posterior_reaches_is_found(write_model, only_forms, edge):
    only_forms([0], "values under branches")
    program = write_model(STALE % {"centre": 50, "edge": edge})
    verification.verified(load(program))
    with pytest.raises(EhmcError, match="log density wrongly"):
        sample(program)


def test_a_later_form_mends_it_and_the_run_starts_again(write_model, only_forms):
    only_forms([0, 1], "values under branches")
    program = write_model(STALE % {"centre": 50, "edge": 0})
    result, messages = sample(program)
    assert abs(float(result["posterior"]["below"].mean()) - 0.119) < 0.04 and not messages
    assert result["sample_stats"].attrs["rewrites"] == "no constants"
    calibration = ehmc_stan.calibrate(program, seed=1, backend="embedded", show_progress=False)
    particles = calibration.particles
    assert abs(np.average(particles.positions[:, 0] < 50, weights=particles.weights) - 0.119) < 0.15


def test_the_other_calls_are_checked_at_their_draws(write_model, only_forms):
    program = write_model(STALE % {"centre": 50, "edge": 0})
    fit, _ = sample(program)
    quiet = {"backend": "embedded", "show_progress": False}
    assert "at draws: log density" in ehmc_stan.log_evidence(program, None, fit, **quiet).checked
    only_forms([0], "values under branches")
    with pytest.raises(EhmcError, match="log density wrongly"):
        ehmc_stan.log_evidence(program, None, fit, **quiet)
    later = """parameters { real x; } generated quantities {
        vector[2] v = [0, 0]'; if (x > 40) v[1] = 1; real total = 7 * v[1]; }"""
    with pytest.warns(ehmc_stan.EhmcWarning, match="changes this program's output"):
        made = ehmc_stan.generate_quantities(write_model(later), None, fit, **quiet)
    assert (made["posterior"]["total"] == 7).all()


@pytest.mark.parametrize(
    "call",
    [
        "real y = normal_rng(x, 2) - 2 * normal_rng(0, 1);",
        "array[2] int y = binomial_rng({3, 9}, inv_logit(x));",
        "vector[2] y = multi_normal_rng([x, 0]', [[2, 1], [1, 2]]);",
        "int y = categorical_rng(softmax([x, 0, 1]'));",
        "int y = bernoulli_rng(0.3) ? 0 : poisson_rng(5 * exponential_rng(gamma_rng(9, 9)));",
        "real y = bernoulli_rng(0.5) ? gamma_rng(2, 1) : x;",
    ],
)
def test_the_reference_draws_the_same_random_numbers(write_model, call):
    model = load(write_model(f"parameters {{ real x; }} generated quantities {{ {call} }}"))
    position, rows = np.array([0.3]), set()
    for seed in range(12):
        row = model.output(position, seed)
        np.testing.assert_allclose(np.ravel(model.reference.output(position, seed)["y"]), row[1:])
        rows.add(tuple(row))
    assert len(rows) > 1


def test_a_draw_that_the_optimizer_drops_is_no_reason_to_refuse(write_model):
    code = """parameters { real x; } model { x ~ std_normal(); } generated quantities {
        { vector[2] unused; for (i in 1:2) unused[i] = normal_rng(0, 1); }
        real y = normal_rng(0, 1); }"""
    result, messages = sample(write_model(code))
    assert (
        "output against the reference" in result["sample_stats"].attrs["checked"] and not messages
    )


def test_a_wrong_gradient_alone_gets_a_warning(write_model, monkeypatch):
    right = Model.gradient
    monkeypatch.setattr(Model, "gradient", lambda *a: (right(*a)[0], 1.5 * right(*a)[1]))
    _, messages = sample(write_model("parameters { real x; } model { x ~ normal(3, 1); }"))
    assert len(messages) == 1 and "gradient differs" in messages[0]


def test_rounding_in_an_ill_conditioned_program_is_no_mismatch(write_model):
    code = """transformed data { array[30] real t = linspaced_array(30, 0, 1); }
        parameters { real<lower=0> scale; vector[30] z; }
        transformed parameters {
          vector[30] f = inverse(add_diag(gp_exp_quad_cov(t, 1.0, scale), 1e-13)) * z; }
        model { target += -sum(abs(f)); }"""
    model = load(write_model(code))
    assert verification.verified(model) is model and not model.warnings


@pytest.mark.parametrize(
    ("statement", "is_risky"), [("", False), ("if (x > 0) target += 1;", True)]
)
def test_a_check_that_cannot_run_says_so(write_model, monkeypatch, statement, is_risky):
    monkeypatch.delitem(functions.PLAIN, "cosh")
    monkeypatch.setattr("ehmc_stan.model.stan_library.StanLibrary.function", _lacking)
    code = f"parameters {{ real x; }} model {{ target += -cosh(x); {statement} }}"
    result, messages = sample(write_model(code))
    record = result["sample_stats"].attrs["checked"]
    assert "not the log density against the reference evaluator, since it has no cosh" in record
    assert "log density, gradient against the unoptimized runtime" in record
    assert ["could not be checked" in message for message in messages] == [True] * is_risky


def _lacking(_, name, *types):
    return linking._missing(name)


def test_a_prebuilt_model_that_branches_gets_a_warning(write_model):
    theirs = stanli.bridgestan_model(stan_file=write_model(STALE % {"centre": 0, "edge": 0}))
    result, messages = sample(theirs)
    assert any("has no source" in message for message in messages)
    assert "not against the reference evaluator" in result["sample_stats"].attrs["checked"]


def test_a_crash_in_the_trial_process_is_a_refusal(write_model, monkeypatch, tmp_path):
    script = tmp_path / "crash.py"
    script.write_text("import os, sys; sys.stdin.read(); os._exit(139)")
    monkeypatch.setattr(trial, "_SCRIPT", script)
    with pytest.raises(EhmcError, match=r"the runtime crashes on it, in '.*', line 3"):
        load(write_model(STALE % {"centre": 0, "edge": 0}))
    assert load(write_model("parameters { real x; } model { x ~ std_normal(); }")).dimension == 1


def test_the_trial_process_evaluates_the_model(write_model):
    model = load(write_model(STALE % {"centre": 0, "edge": 0}))
    assert building._may_crash(model.reference) and model.evaluations == 6


def test_an_interpreted_density_warns_and_is_refused_if_too_slow(write_model, monkeypatch):
    code = "parameters { real x; } model { int k = x > 0; k ~ poisson(exp(x)); }"
    (message,) = verification.verified(load(write_model(code))).warnings
    assert "so it interprets it" in message
    monkeypatch.setattr(building, "MOST_INTERPRETED_SECONDS", -1.0)
    with pytest.raises(EhmcError, match=r"poisson_lpmf.*line 1.*needs the compiled backend"):
        load(write_model(code))


def test_a_deep_program_is_checked(write_model):
    terms = " + ".join(f"{n} * x" for n in range(240))
    branches = " else ".join(f"if (k == {n}) target += {n} * x;" for n in range(100))
    code = f"""transformed data {{ int k = 90; }} parameters {{ real x; }}
        model {{ target += {terms}; {branches} }}"""
    model = load(write_model(code))
    comparison, position = Comparison(model, model.reference), np.ones(1)
    assert comparison.density(position, comparison.evaluate(position)[0]) is None
    assert model.reference.density(position).value == 239 * 120 + 90
