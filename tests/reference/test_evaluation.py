"""The reference evaluator, on programs whose values are known."""

import numpy as np
import pytest

from ehmc_stan.language.program import Program
from ehmc_stan.reference.evaluation import Evaluator
from ehmc_stan.reference.failures import DomainError, FatalError, NotEvaluatedError

SET_UP = "matrix[2, 3] m = [[11, 12, 13], [21, 22, 23]]; vector[3] v = [1, 2, 3]';"
FUNCTIONS = """functions {
  int factorial(int n) { return n < 2 ? 1 : n * factorial(n - 1); }
  real kind(int x) { return 1; }
  real kind(real x) { return 2; }
  tuple(real, vector) split(vector x) { return (x[1], x[2:]); }
  vector decay(real t, vector y, real rate) { return -rate * y; }
  real part(array[] real x, int first, int last, real scale) { return scale * sum(x); }
}"""


def evaluator(code):
    return Evaluator(Program(code, "").tree, {})


def result(statements, kind="real"):
    code = f"{FUNCTIONS} generated quantities {{ {kind} out; {{ {SET_UP}\n{statements} }} }}"
    return evaluator(code).output(np.empty(0), 1)["out"]


@pytest.mark.parametrize(
    ("statements", "kind", "expected"),
    [
        ("out = -7 %/% 2 * 10 + -7 % 2;", "int", -31),
        ("out = 1 / 2 + 1 / 2.0 + 2 ^ -1 + (1 < 2) + (1 < 2);", "real", 3),
        ("out = 1.0 / 0;", "real", np.inf),
        ("out = round(2.5) + round(-0.5);", "real", 2),
        ("out = m[{2, 1}, {3, 1}];", "matrix[2, 2]", [[23, 21], [13, 11]]),
        ("out = m[2, {3, 3}]';", "vector[2]", [23, 23]),
        ("out = m[:, 2:][1];", "row_vector[2]", [12, 13]),
        ("out = size(v[3:2]) + num_elements(m);", "int", 6),
        ("out = to_vector(m)[2] + to_array_1d({{1, 2}, {3, 4}})[2];", "real", 23),
        ("out = v; out[2:3] = out[1:2];", "vector[3]", [1, 1, 2]),
        ("out = v; out[{3, 1}] = out[{1, 3}];", "vector[3]", [3, 2, 1]),
        ("vector[3] w = v; w[1] = 9; out = v;", "vector[3]", [1, 2, 3]),
        ("out = m * v; out .*= out - 73;", "vector[2]", [74, 134 * 61]),
        ("out = 0; for (x in m) { out = x; if (x > 11) break; }", "real", 21),
        ("int n = 5; out = 0; for (i in 1:n) { n -= 1; out += 1; }", "int", 3),
        ("out = 0; while (1) { out += 1; if (out < 4) continue; break; }", "int", 4),
        ("out = factorial(5) + kind(1) * 10 + kind(1.0);", "real", 132),
        ("vector[2] w; (out, w) = split(v); out += w[2] + split(v).2[1];", "real", 6),
        ("out = get_imag((1 + 2i) * (3 + 4i));", "real", 10),
        ("out = reduce_sum(part, {1.0, 2.0}, 1, 3);", "real", 9),
        ("out = ode_rk45(decay, [1]', 0, {1, 2}, 0.5)[2, 1];", "real", np.exp(-1)),
    ],
)
def test_statements_mean_what_they_do_in_stan(statements, kind, expected):
    np.testing.assert_allclose(result(statements, kind), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("statements", "failure"),
    [
        ("out = v[0];", FatalError),
        ("v[4] = 1;", FatalError),
        ("v = m[:, 1];", FatalError),
        ('reject("no ", v);', DomainError),
        ("out = log1p(-2);", DomainError),
        ("out = owens_t(1, 2);", NotEvaluatedError),
    ],
)
def test_a_failure_has_its_kind_and_its_line(statements, failure):
    with pytest.raises(failure) as caught:
        result(statements)
    assert caught.value.line == FUNCTIONS.count("\n") + 2


@pytest.mark.parametrize(
    ("statement", "kept"),
    [
        ("x ~ normal(0, 2);", 0),
        ("for (i in 1:1) x ~ normal(0, 2);", 0),
        ("real s = 2; x ~ normal(0, s);", -np.log(2)),
        ("x ~ normal(0, x > 0 ? 2.0 : 3.0);", -np.log(2)),
        ("x ~ own(2);", 0),
        ("local_lp(2); x ~ normal(0, 2);", 0),
        ("target += own_lpdf(x | 2);", -np.log(2) - np.log(2 * np.pi) / 2),
    ],
)
def test_terms_are_dropped_by_type_and_not_by_value(statement, kept):
    own = """functions { real own_lpdf(real y, real s) { return normal_lupdf(y | 0, s); }
        void local_lp(real s) { real held = s; held ~ normal(0, 1); } }"""
    program = evaluator(f"{own} parameters {{ real x; }} model {{ {statement} }}")
    assert program.density(np.ones(1)).value == pytest.approx(kept - 1 / 8)
