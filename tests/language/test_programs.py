"""Programs as users bring them: files, includes, declarations and the layout of their output."""

import re

import numpy as np
import pytest
from backends import both_backends, load, needs_bridgestan, outputs

from ehmc_stan.core.errors import EhmcError, EhmcWarning
from ehmc_stan.language import program as programs
from ehmc_stan.language.parsing import parse
from ehmc_stan.language.printing import show
from ehmc_stan.language.tree import GENERATED
from ehmc_stan.model.explanation import explain
from ehmc_stan.model.inits import initial_points

SHAPES = """
transformed data { int none = 0; int three = 3; }
parameters {
  vector[1] one;
  matrix[none, three] empty;
  array[2] matrix[3, 4] M;
  array[2] vector[3] v;
  simplex[3] s;
  cholesky_factor_corr[2] L;
  real<lower=0, upper=1> theta;
  real low;
  real<lower=low> high;
}
transformed parameters { real width = high - low; }
model { if (low < -1000) reject("far too low: ", low); target += log(low + 10); }
generated quantities {
  matrix[2, 3] grid;
  for (i in 1:2) { for (j in 1:3) { int local = 10 * i + j; grid[i, j] = local; } }
  int k = poisson_rng(3), twice = 2 * k;
  real<upper=5> bounded = one[1];
}
"""
TUPLES = """
data { tuple(int, vector[2]) d; complex c; }
parameters { tuple(real<lower=0>, vector[2]) t; complex z; }
generated quantities {
  array[2] tuple(int, real) pairs = {(d.1, d.2[1]), (2, d.2[2])};
  complex_matrix[2, 2] Z = [[c, 2], [3, 4i]];
}
"""
RANDOM = np.random.default_rng


@pytest.fixture
def shapes(write_model, backend):
    return load(write_model(SHAPES), backend=backend)


def test_declarations_are_told_from_statements_and_locals():
    def described(declared):
        bounds = [each and show(each) for each in (declared.lower, declared.upper)]
        shape, members = [*map(show, declared.shape)], [*map(described, declared.members)]
        return declared.kind, shape, len(declared.array_sizes), bounds, members

    found = parse("""generated quantities {
        array[N, f(1, 2)] cov_matrix[K] S; real<lower=(a > b ? 1 : 2), upper=u[1]> x = {1, 2}[1], y;
        for (i in {1, 2}) { real inner; } if (x > 0) x = 1; else { int other; }
        profile(" ") { vector[2] timed; } tuple(int, array[2] real) t; vector<offset=m>[3] v; }""")
    free, bounded = [None, None], ["a > b ? 1 : 2", "u[1]"]
    assert {d.name: described(d.declared) for d in found.declarations(GENERATED)} == {
        "S": ("real", ["N", "f(1, 2)", "K", "K"], 2, free, []),
        "x": ("real", [], 0, bounded, []),
        "y": ("real", [], 0, bounded, []),
        "t": ("tuple", [], 0, free, [("int", [], 0, free, []), ("real", ["2"], 1, free, [])]),
        "v": ("real", ["3"], 0, free, []),
    }


def test_comments_and_strings_hide_nothing_and_declare_nothing(write_model):
    model = load(
        write_model("""// data { int ghost; } #include nothing
        /* parameters { */ transformed  data
        { print("} // /* #include nothing"); }
        parameters { real /* ; int */ a; }""")
    )
    assert model.layout.column_names == ("a",)


@both_backends
def test_every_variable_has_its_exact_shape_type_and_block(shapes):
    found = {v.name: (v.shape, v.kind, v.block[0]) for v in shapes.layout.variables}
    assert list(found.items()) == [
        ("one", ((1,), "real", "p")),
        ("empty", ((0, 3), "real", "p")),
        ("M", ((2, 3, 4), "real", "p")),
        ("v", ((2, 3), "real", "p")),
        ("s", ((3,), "real", "p")),
        ("L", ((2, 2), "real", "p")),
        *((name, ((), "real", "p")) for name in ("theta", "low", "high")),
        ("width", ((), "real", "t")),
        ("grid", ((2, 3), "real", "g")),
        *((name, ((), "int", "g")) for name in ("k", "twice")),
        ("bounded", ((), "real", "g")),
    ]
    assert outputs(shapes)["grid"].tolist() == [[11, 12, 13], [21, 22, 23]]
    assert shapes.layout.column_names[-9:-6] == ("grid[1,1]", "grid[2,1]", "grid[1,2]")


@both_backends
def test_unconstrained_labels_name_the_element_that_they_move(shapes):
    position = RANDOM(1).normal(size=shapes.dimension)
    row = dict(
        zip(shapes.layout.column_names, *shapes.constrain_parameters([position]), strict=True)
    )
    labelled = dict(zip(shapes.unconstrained_names, position, strict=True))
    free = [name for name in labelled if name[0] in "Mv"]
    assert len(free) == 30
    assert [row[name] for name in free] == [labelled[name] for name in free]


@both_backends
def test_parameters_survive_failing_generated_quantities(shapes):
    position = np.zeros(shapes.dimension)
    position[0] = 6
    (row,) = shapes.constrain_parameters([position])
    assert (row[0], row[-10]) == (6, 1)
    assert np.isnan(row).tolist() == [False] * (len(row) - 9) + [True] * 9
    assert "bounded is 6" in explain(shapes, position)


@both_backends
def test_a_failing_density_is_explained(shapes):
    def explained(low):
        return explain(shapes, np.where(np.array(shapes.unconstrained_names) == "low", low, 0.0))

    assert explained(0) == ""
    assert explained(-2000).startswith("far too low: -2000")
    assert re.fullmatch(r"the log density is nan \(in '.*', line 15: `model .*`\)", explained(-20))


@needs_bridgestan
def test_tuples_and_complex_numbers_go_to_the_compiled_backend(write_model):
    model = load(write_model(TUPLES), {"d": (7, [0.5, 1.5]), "c": 1 + 2j}, "auto")
    (start,) = initial_points(model, {"t": (2.0, [3, 4]), "z": 5 + 6j}, 1, RANDOM(1))
    values = {name: value.tolist() for name, value in outputs(model, start).items()}
    assert values == {
        "t.1": 2,
        "t.2": [3, 4],
        "z": 5 + 6j,
        "pairs[1].1": 7,
        "pairs[1].2": 0.5,
        "pairs[2].1": 2,
        "pairs[2].2": 1.5,
        "Z": [[1 + 2j, 2], [3, 4j]],
    }
    assert [v.name for v in model.layout.variables if v.kind == "int"] == [
        "pairs[1].1",
        "pairs[2].1",
    ]


@both_backends
def test_partial_inits_keep_what_is_given_and_draw_the_rest(shapes):
    given = {"M": RANDOM(1).normal(size=(2, 3, 4)), "s": [0.2, 0.3, 0.5], "low": 100, "width": 1}
    points = initial_points(shapes, [given, '{"theta": 0.25}'], 4, RANDOM(2))
    first, second, third, _ = (outputs(shapes, point) for point in points)
    for name in ("M", "s", "low"):
        np.testing.assert_allclose([first[name], third[name]], [given[name]] * 2)
    assert first["high"] > 100
    assert first["theta"] != third["theta"]
    assert second["theta"] == pytest.approx(0.25)
    assert np.abs(points[1]).max() < 2


@both_backends
def test_inits_may_be_a_radius_or_a_file(shapes, tmp_path):
    assert not initial_points(shapes, 0, 2, RANDOM(1)).any()
    assert 0.09 < np.abs(initial_points(shapes, 0.1, 2, RANDOM(1))).max() <= 0.1
    (tmp_path / "inits.json").write_text('{"low": 1, "high": 4}', encoding="utf-16")
    (point,) = initial_points(shapes, tmp_path / "inits.json", 1, RANDOM(1))
    assert outputs(shapes, point)["width"] == pytest.approx(3)


@both_backends
@pytest.mark.parametrize(
    ("inits", "message"),
    [
        ([{"theta": 0.5}, {"theta": 4}], r"inits\[1\] \(entry 2 of 2\), 'theta' breaks"),
        ({"theta": 0}, "'theta' must lie strictly inside"),
        ({"low": 3, "high": 2}, "'high' breaks"),
        ({"s": [0.5, 0.5, 0.5], "theta": 0.5}, "'s' breaks"),
        ({"v": np.zeros((3, 2))}, r"'v'.*\(2, 3\).*\(3, 2\)"),
        ({"low": np.nan}, "'low' is nan"),
        ([{}, 0.5], r"inits\[1\].*not float"),
        (-1, "at least 0"),
        ([], "empty"),
    ],
)
def test_bad_inits_are_named(shapes, inits, message):
    with pytest.raises(EhmcError, match=message):
        initial_points(shapes, inits, 1, RANDOM(1))


def test_inits_that_name_no_parameter_are_warned_of(write_model):
    model = load(write_model("parameters { real theta; real<lower=0> a, b; }"))
    with pytest.warns(EhmcWarning, match="Did you mean `theta`"):
        initial_points(model, {"thetta": 0.5}, 1, RANDOM(1))
    with pytest.raises(EhmcError, match="'a' breaks"):
        initial_points(model, {"theta": 1, "a": -1, "b": 1}, 1, RANDOM(1))


def test_a_syntax_error_names_the_users_file_and_line(write_model):
    write_model("real a;\nreal b;\nreal c;\n", "good.stan")
    program = write_model(
        "parameters {\n#include good.stan\n}\nmodel {\n  a ~ normal(0 1);\n}", "é's.stan"
    )
    with pytest.raises(EhmcError, match=r"(?s)Syntax error in '.*é's.stan', line 5,.* 5:    a ~"):
        load(program)


def test_an_error_in_an_included_file_names_that_file(write_model):
    write_model("real a;\nvector[M] b;\n", "bad.stan")
    with pytest.raises(EhmcError, match=r"Semantic error in '.*bad.stan', line 2,"):
        load(write_model('// A comment.\n\nparameters { #include "bad.stan" // why\n}'))


def test_includes_nest_in_every_spelling(tmp_path, write_model):
    (tmp_path / "parts").mkdir()
    write_model("real a;\n#include <b.stan>\n#include 'c d.stan'", "parts/a.stan")
    write_model("real b; // no line end", "parts/b.stan")
    (tmp_path / "c d.stan").write_text("real c; // é", encoding="utf-16")
    model = load(write_model("parameters {\n  #include /parts/a.stan\n}"))
    assert model.layout.column_names == ("a", "b", "c")
    assert "#include" not in model.recipe.source


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (
            "\n#include absent.stan",
            "model.stan', line 2: the included file 'absent.stan' is not in",
        ),
        ("#include model.stan", "includes itself"),
        ("#include deep0.stan", f"limit of {programs.MAX_INCLUDE_DEPTH}"),
        ("#include wide0.stan", "more includes than the limit"),
        ("model { target += " + "(" * 5000 + "1" + ")" * 5000 + "; }", "limit of 1,000"),
        ("// " + "x" * programs.MAX_PROGRAM_BYTES, "limit of 8 MiB"),
        (" // nothing\n", "is empty"),
        ("data { int N; real y[N]; }", r"(?s)Syntax error.*array\[N\] real y"),
        ('transformed data { reject("no ", 3); }', "model.stan' cannot start.*no 3"),
        ("parameters { vector[2] b; } model { b[3] ~ std_normal(); }", "index 3 .* b:.*line 1"),
        ("transformed data { int K = -1; } parameters { vector[K] b; }", "size is negative"),
    ],
    ids=lambda value: ascii(value[:25]),
)
def test_a_bad_program_is_refused_with_its_cause(write_model, code, message):
    for level in range(40):
        write_model(f"#include deep{level + 1}.stan\n", f"deep{level}.stan")
        write_model(f"#include wide{level + 1}.stan\n" * 2 * (level < 30), f"wide{level}.stan")
    with pytest.raises(EhmcError, match=message):
        load(write_model(code))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("absent.stan", "'absent.stan' does not exist"),
        ("absent_model.so", "'absent_model.so' cannot be read"),
        ("parameters { real a; }", "holds Stan code"),
        ("data.json", "The program comes first"),
        (None, "not NoneType"),
    ],
)
def test_what_is_no_program_is_refused(model, message):
    with pytest.raises(EhmcError, match=message):
        load(model)


def test_the_fingerprint_follows_meaning_not_comments(write_model):
    code = "data { int N; } transformed data { %s } parameters { vector[N] a; } %s"

    def fingerprint(size=2, seed=1, statement="", tail=""):
        return load(write_model(code % (statement, tail)), {"N": size}, seed=seed).fingerprint

    base, random = fingerprint(), "real z = normal_rng(0, 1);"
    assert base[3] == "a[2]"
    assert fingerprint(seed=2, tail="// a comment") == base
    assert np.equal(fingerprint(tail="model {}"), base).tolist() == [False, True, True, True]
    assert np.equal(fingerprint(size=3), base).tolist() == [True, False, False, False]
    assert fingerprint(statement=random)[1] != fingerprint(statement=random, seed=2)[1]
