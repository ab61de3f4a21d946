"""The rewrite that takes tuples apart."""

import numpy as np
import pytest
from snippets import assert_computes, density, output, tree_of

from ehmc_stan.language.printing import show
from ehmc_stan.language.rewrites.tuples import split_tuples

FUNCTIONS = """
tuple(real, vector) scaled(vector x, real by) {
  if (rows(x) == 0) return (0, x);
  tuple(real, vector[rows(x)]) result = (by, by * x);
  return result;
}
real total(tuple(real, vector) pair) { return pair.1 + sum(pair.2); }
real pair_lpdf(tuple(real, vector) pair, real by) { return by * total(pair); }
vector rate(real t, vector y, tuple(real, vector) k) { return k.1 * k.2; }
"""
POINT = [0.5, 2.0, -3.0]


@pytest.mark.parametrize(
    ("statements", "expression", "exact"),
    [
        ("tuple(real, int) a = (p[1], 2);", "a.1 * p[a.2]", lambda p: p[0] * p[1]),
        ("real a; vector[3] b; (a, b) = scaled(p, p[2]);", "a * b[3]", lambda p: p[1] ** 2 * p[2]),
        ("", "total(scaled(p, 2))", lambda p: 2 + 2 * p.sum()),
        (
            "real a = p[1]; real b = p[2]; (a, b) = (b, a + b);",
            "a * b",
            lambda p: p[1] * p[:2].sum(),
        ),
        (
            "tuple(real, vector[3]) a = (p[1], p); a = scaled(a.2, 2 * a.1);",
            "a.2[3]",
            lambda p: 2 * p[0] * p[2],
        ),
        (
            "tuple(real, tuple(real, vector[3])) a = (1, (2, p)); a.2.2[1] = p[2]; a.2.1 *= 4;",
            "total(a.2) + a.1",
            lambda p: 9 + 2 * p[1] + p[2],
        ),
        (
            "array[2] tuple(int, array[2] real) a = {(2, {p[1], p[2]}), (1, {p[3], 7})};"
            "a[2].2[2] = 0; real s = size(a); for (e in reverse(a)) s = 2 * s + e.2[e.1];",
            "s",
            lambda p: 8 + 2 * p[2] + p[1],
        ),
        ("", "total(p[1] > 0 ? (p[1], p) : (0.0, -p))", lambda p: p[0] + p.sum()),
        (
            "matrix[3, 3] Q; vector[3] w; (Q, w) = eigendecompose_sym(add_diag(p * p', p));",
            "(diag_post_multiply(Q, w) * Q')[1, 2]",
            lambda p: p[0] * p[1],
        ),
        (
            "tuple(matrix[3, 1], vector[1], matrix[1, 1]) d = svd(to_matrix(p));",
            "d.1[3, 1] * d.2[1] * d.3[1, 1] + qr_thin(to_matrix(p)).2[1, 1]",
            lambda p: p[2] + np.linalg.norm(p),
        ),
        ("", "ode_rk45(rate, p, 0, {1.0}, (p[1], p))[1, 2]", lambda p: p[1] + p[0] * p[1]),
    ],
)
def test_values_and_gradients(statements, expression, exact):
    assert_computes("real", expression, exact, POINT, FUNCTIONS, statements)


def test_a_tuple_has_a_distribution():
    assert density("(p[1], p) ~ pair(2);", [1, 2], FUNCTIONS)[0] == 8


def test_the_programs_names_do_not_clash_with_ours():
    statements = "real y; { real ehmc_1_a = 5; tuple(real, real) a = (1, 2); y = a.1 + ehmc_1_a; }"
    assert output(statements) == 6


def test_a_tuple_is_printed_in_brackets():
    assert 'print("(", 1, ",", 2.5, ")");' in show(
        split_tuples(tree_of("model { print((1, 2.5)); }"))
    )


RANDOM = "functions { tuple(real, real) twice_rng() { real x = normal_rng(0, 1); return (x, x); } }"


@pytest.mark.parametrize(
    "source",
    [
        "parameters { real p; } model { p ~ normal(0, 1); }",
        "generated quantities { tuple(real, real) y = (1, 2); }",
        RANDOM + "generated quantities { real a; real b; (a, b) = twice_rng(); }",
    ],
)
def test_the_tree_is_the_same_if_it_has_no_tuple_or_one_that_must_stay(source):
    tree = tree_of(source)
    assert split_tuples(tree) is tree
