"""Every form of a program has the density, gradient and output of the program as it is written."""

from dataclasses import replace

import numpy as np
import pytest
from backends import load
from scipy import stats

from ehmc_stan.language import tree as t
from ehmc_stan.language.dependence import Dependence
from ehmc_stan.language.program import Program
from ehmc_stan.language.rewrites.passes import rewritten
from ehmc_stan.model import building, forms
from ehmc_stan.model.verification import verified

Y = np.array([0.4, 0.9, 1.6])
HEAD = """data { vector[3] y; real unbounded; } parameters { real a; real b; }"""
DATA = {"y": Y, "unbounded": np.inf}
POINTS = np.random.default_rng(1).uniform(-1, 1, (12, 2))
norm = stats.norm


def assert_density(model, exact):
    """Compare up to a constant, and the gradient with a finite difference."""
    found = [model.gradient(point) for point in POINTS]
    gaps = [density - exact(*point) for point, (density, _) in zip(POINTS, found, strict=True)]
    assert np.ptp(gaps) < 1e-8
    for point, (_, gradient) in zip(POINTS, found, strict=True):
        slopes = [(exact(*(point + h)) - exact(*(point - h))) / 2e-6 for h in 1e-6 * np.eye(2)]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-5)


def between(y, mean, lower, upper):
    return np.sum(norm.logpdf(y, mean) - np.log(norm.cdf(upper, mean) - norm.cdf(lower, mean)))


@pytest.mark.parametrize(
    ("functions", "statement", "exact"),
    [
        ("", "y ~ normal(a, 1) T[b - 1, ];", lambda a, b: between(Y, a, b - 1, np.inf)),
        ("", "y ~ normal(a * y, 1) T[b - 1, 3];", lambda a, b: between(Y, a * Y, b - 1, 3)),
        ("", "y[1] ~ normal([a, b], 1) T[, 2];", lambda *m: between(0.4, np.array(m), -np.inf, 2)),
        ("", "y ~ normal(a, 1) T[0, unbounded];", lambda a, b: between(Y, a, 0, np.inf)),
        ("", "y ~ normal(a, 1) T[-unbounded, unbounded];", lambda a, b: norm.logpdf(Y, a).sum()),
        (
            "",
            'profile("p") { y ~ normal(a, 1) T[negative_infinity(), 3 + b]; }',
            lambda a, b: between(Y, a, -np.inf, 3 + b),
        ),
        (
            "",
            "if (b > 0) y ~ normal(a, 1) T[0, ]; else y ~ normal(a, 1);",
            lambda a, b: between(Y, a, 0 if b > 0 else -np.inf, np.inf),
        ),
        (
            "void cut_lp(vector y, real m) { y ~ normal(m, 1) T[-2, ]; }",
            "cut_lp([b, 0.5]', a);",
            lambda a, b: between(np.array([b, 0.5]), a, -2, np.inf),
        ),
        (
            "",
            "{1, 3} ~ poisson(exp(a)) T[1, ];",
            lambda a, b: 4 * a - 2 * np.exp(a) - 2 * np.log(-np.expm1(-np.exp(a))),
        ),
    ],
)
def test_a_truncation_has_stans_normalizer(write_model, functions, statement, exact):
    code = f"functions {{ {functions} }} {HEAD} model {{ {statement} }}"
    assert_density(load(write_model(code), DATA), exact)


PROGRAM = """
functions {
  real first_above(vector x, real cut) {
    for (i in 1:size(x)) if (x[i] > cut) return x[i];
    return cut;
  }
  real scaled(real x) { return 2 * x; }
  real scaled(vector x) { return scaled(x[1]); }
  real positive_jacobian(real x) { jacobian += x; return exp(x); }
  void insist(real x) { if (x > 99) reject("too large"); }
  real own_lpdf(real x, real m) { return m > 0 ? normal_lupdf(x | m, 3) : 0; }
}
data { vector[3] y; real unbounded; }
transformed data { insist(y[1]); }
parameters { real a; real b; }
transformed parameters { real<lower=0> rate = positive_jacobian(b); }
model {
  array[2] int counts = {0, 0};
  real least = 1;
  if (a < 0) { least = a; counts[2] = 1; }
  if (least < 0) target += -2;
  if (counts[2] == 1) y ~ normal(a, 2);
  a ~ own(b);
  target += own_lpdf(a | b) - rate + scaled(a * y) + first_above(y, b + 0.5);
}
generated quantities { real twice = 2 * rate; }"""


def exact_density(a, b):
    below = (-2 - np.sum((Y - a) ** 2) / 8) * (a < 0)
    own = (norm.logpdf(a, b, 3) - (a - b) ** 2 / 18) * (b > 0)
    return b + below + own - np.exp(b) + 0.8 * a + Y[b + 0.5 < Y][0]


@pytest.mark.parametrize("form", range(3, len(forms.FORMS)))
def test_an_interpreted_density_is_the_programs(write_model, form):
    model = load(write_model(PROGRAM), DATA)
    recipe = replace(model.recipe, form=form)
    boxed = building.build(recipe, model.program, model.data, model.reference)
    for each in (boxed, recipe.build()):
        assert_density(each, exact_density)
        rate = np.exp(0.5)
        np.testing.assert_allclose(each.output(np.full(2, 0.5), 1), [0.5, 0.5, rate, 2 * rate])
        assert [v.block for v in each.layout.variables[2:]] == [t.TRANSFORMED, t.GENERATED]


def test_the_reference_and_the_chosen_form_have_it_too(write_model):
    model = verified(load(write_model(PROGRAM), DATA))
    assert_density(model, exact_density)
    gaps = [model.reference.density(point).value - exact_density(*point) for point in POINTS]
    assert np.ptp(gaps) < 1e-10


@pytest.mark.parametrize(
    ("functions", "statements", "exact"),
    [
        (
            "",
            "vector[3] v = b * y; if (a > 0) v[{3, 2, 1}] = v; target += v[3];",
            lambda a, b: b * (0.4 if a > 0 else 1.6),
        ),
        (
            "",
            "array[3] real v = {b, 2, 3}; if (a > 0) v[2:] = v[:2]; target += v[3] * v[2];",
            lambda a, b: 2 * b if a > 0 else 6,
        ),
        (
            "",
            "vector[3] v = b * y; if (a > 0) v -= v[1]; target += v[3];",
            lambda a, b: b * (1.2 if a > 0 else 1.6),
        ),
        (
            "void add_lp(real u) { if (u < 0) return; target += 1 + u; }",
            "add_lp(a);",
            lambda a, b: (1 + a) * (a > 0),
        ),
        (
            "",
            "array[3] vector[3] v = {a * y, b * y}[{2, 1, 2}]; target += v[1] + 2 * v[2];",
            lambda a, b: (b + 2 * a) * Y.sum(),
        ),
    ],
)
def test_the_first_form_is_right_without_the_check(write_model, functions, statements, exact):
    model = load(write_model(f"functions {{ {functions} }} {HEAD} model {{ {statements} }}"), DATA)
    assert model.recipe.form == 0
    assert_density(model, exact)


def test_a_loop_over_an_array_of_containers_visits_each_once(write_model):
    code = (
        f"{HEAD} model {{ for (u in rep_array(a * y, 2)) for (v in {{u, y}}) target += b * v[2]; }}"
    )
    assert_density(load(write_model(code), DATA), lambda a, b: 2 * b * 0.9 * (a + 1))


def test_a_loop_over_a_functions_result_in_a_branch(write_model):
    code = f"""functions {{ matrix grid(real u) {{ return rep_matrix(u, 2, 2); }} }}
        {HEAD} model {{ if (a > 0) for (cell in exp(grid(b))) target += cell; }}"""
    assert_density(load(write_model(code), DATA), lambda a, b: 4 * np.exp(b) * (a > 0))


def test_a_random_argument_is_drawn_once(write_model):
    code = """functions { real gap(array[] real a) { return a[1] - a[1] + 1; } }
        parameters { real x; } generated quantities { real one = gap(normal_rng([x, x], 1)); }"""
    assert load(write_model(code)).output(np.zeros(1), 1)[1] == 1


def test_a_program_that_needs_no_rewrite_is_given_as_it_is():
    code = f"{HEAD} model {{ real s = 1; if (y[1] > 0) s = 2; y ~ normal(a > b ? a : b, s); }}"
    program = Program(code, "")
    assert rewritten(program, forms.FORMS[0]) == (program, ())


def test_a_rewritten_program_keeps_its_lines():
    source = rewritten(Program(PROGRAM, ""), forms.FORMS[0]).program.source
    for text in ("first_above(y, b + 0.5)", 'reject("too large")', "real twice"):
        lines = [each[: each.index(text)].count("\n") for each in (source, PROGRAM)]
        assert lines[0] == lines[1]


def test_dependence_follows_assignments_conditions_and_calls():
    code = f"""functions {{ real f(real u, real fixed) {{ real r = 0; if (u > 0) r = 1;
          real s = 0; if (fixed > 0) s = 1; return r + s; }} }}
        {HEAD} model {{ real early = 0; real late = 0; real plain = 0; int n = size(a * y);
          for (i in 1:n) {{ plain += 1; }}
          for (i in 1:3) {{ early += 1; real own = 0; own += 1; if (late > 1) break; }}
          late = f(a, 2); }}"""
    flow = Dependence(Program(code, "").tree, t.MODEL)
    assert {symbol.name for symbol in flow.guarded} == {"r", "early"}
    assert {symbol.name for symbol in flow.varying} == {"a", "b", "u", "r", "early", "late"}


@pytest.mark.parametrize(
    ("term", "is_periodic"), [("a * sin(y[1])", False), ("sin(a * y[1])", True), ("f(a)", True)]
)
def test_a_periodic_function_counts_only_if_it_takes_a_parameter(term, is_periodic):
    functions = "functions { real f(real x) { return cos(2 * x); } }"
    code = f"{functions} {HEAD} model {{ target += {term}; }}"
    assert Dependence(Program(code, "").tree, t.MODEL).is_periodic == is_periodic
