"""The syntax tree: its shape, its scopes and types, and the text that it prints."""

import pytest

from ehmc_stan.language import tree as t
from ehmc_stan.language.parsing import parse, parse_expression
from ehmc_stan.language.printing import show
from ehmc_stan.language.program import Program
from ehmc_stan.language.traversal import children, find

DECLARED = """data { int n; real x; vector[3] v; row_vector[3] r; matrix[3, 3] m;
  array[2] int k; array[2, 2] vector[3] a; tuple(int, vector[2]) pair; complex z; }"""


def grouped(node):
    match node:
        case t.Binary(sign, left, right):
            return f"({grouped(left)} {sign} {grouped(right)})"
        case t.Unary(sign, operand):
            return f"({sign} {grouped(operand)})"
        case t.Conditional():
            return f"(? {' '.join(map(grouped, children(node)))})"
    return show(node)


@pytest.mark.parametrize(
    ("text", "groups"),
    [
        ("a - b - c * d", "((a - b) - (c * d))"),
        ("-a ^ b ^ -c", "(- (a ^ (b ^ (- c))))"),
        ("a * b \\ c %/% d", "(a * ((b \\ c) %/% d))"),
        ("!a == b < c || d && e", "(((! a) == (b < c)) || (d && e))"),
        ("a ? b : c ? d : e", "(? a b (? c d e))"),
        ("-a' .* (b - (c - d))", "((- (' a)) .* (b - (c - d)))"),
        ("1./x.1 + .5e-3", "((1. / x.1) + .5e-3)"),
    ],
)
def test_operators_group_as_in_stan_and_print_back(text, groups):
    node = parse_expression(text)
    assert grouped(node) == groups == grouped(parse_expression(show(node)))


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        *[("n / 2", "int"), ("n ^ 2", "real"), ("n > 0 ? n : x", "real"), ("r * v", "real")],
        *[("v * r", "matrix"), ("r / m", "row_vector"), ("m[1]", "row_vector")],
        *[("m[:, 1]", "vector"), ("m[k, 2:]", "matrix"), ("a[1, , 2]", "array[] real")],
        *[("a[k][1]", "array[] vector"), ("pair.2'", "row_vector"), ("z * v", "complex_vector")],
        *[("[r, r]", "matrix"), ("{n, x}", "array[] real"), ("max(k)", "int")],
        *[("normal_rng(v, 1)", "array[] real"), ("svd(m).2", "vector")],
    ],
)
def test_expressions_have_stans_types(text, kind):
    tree = Program(f"{DECLARED} generated quantities {{ print({text}); }}", "").tree
    assert str(next(find(t.Call, tree)).arguments[0].type) == kind


def test_a_name_refers_to_the_declaration_in_its_scope():
    tree = Program(
        """functions { real f(vector y) { return y[1]; } real f(real y) { return y; } }
        data { int y; }
        model { { vector[2] z; target += f(z); } /* y ~ */ { real z; target += f(y) + z; } }""",
        "",
    ).tree
    seen = [(n.name, n.symbol.block, str(n.type), n.line) for n in find(t.Name, tree)]
    assert seen == [
        *[("y", "functions", "vector", 1), ("y", "functions", "real", 1)],
        *[("z", "model", "vector", 3), ("y", "data", "int", 3), ("z", "model", "real", 3)],
    ]
    assert [call.function for call in find(t.Call, tree)] == list(tree.functions)


def test_stray_semicolons_and_lone_declarations_are_read():
    text = "data { int n;; } model { for (i in 1:n) real x = i; real x = 2; target += x; }"
    tree = Program(text, "").tree
    assert len(tree.statements("data")) == 1
    assert show(list(find(t.Name, tree))[-1].symbol.declaration) == "real x = 2;"


def test_reduce_sum_takes_the_overload_that_fits_its_slice():
    tree = Program(
        """functions { real f(array[] int x, int a, int b) { return 1; }
          real f(array[] real x, int a, int b) { return 2; } }
        model { target += reduce_sum(f, {1.5}, 1) + reduce_sum(f, {1}, 1); }""",
        "",
    ).tree
    assert [name.function for name in find(t.Name, tree)] == list(tree.functions[::-1])


def test_an_else_stays_with_its_own_if_when_printed():
    text = "model { if (1) { if (2) target += 1; } else target += 2; }"
    (outer,) = parse(show(parse(text))).statements("model")
    assert outer.otherwise is not None
    assert next(find(t.If, outer.then)).otherwise is None
