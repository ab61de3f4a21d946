"""R dump files, and the JSON of R's jsonlite."""

import json
import math

import numpy as np
import pytest
from backends import load
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from programs import CLEAN, ECHO, same_draws, sample

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.inputs import r_dump
from ehmc_stan.inputs.data import clean_data
from ehmc_stan.inputs.values import read_values

STAN_RDUMP = """N <- 3
K <- 2
y <-
c(0, 1, 1)
X <-
structure(c(11, 21, 31, 12, 22, 32),
.Dim = c(3, 2))
w <- c(0.5, -1.25, 3)
p <- c(0.25, 0.75)
"""
DUMP = """# written by dump()
`N` <-
3L
"K" = 2L; y <- c(FALSE, TRUE, T) # a comment, with ) and <-
X <-
structure(c(11, 21, 31, 12, 22, 32), dim = 3:2, dimnames = list(
    NULL, c("a#", "b)")))
'w' <- c(first = .5, `se cond` = -125e-2, third = 0x1.8p+1)
p <- structure(.Data = c(0.25, 0.75), .Dim = 2L)
not.declared <- structure(list(a = c("x", NA), b = list(1:2, NULL)), class = "data.frame")
"""
SEEDED = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def values(text):
    return read_values(text + "\n", "data").values


@pytest.mark.parametrize("text", [STAN_RDUMP, DUMP])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_r_dump_is_the_same_data_as_its_json(write_model, tmp_path, text, encoding):
    (tmp_path / "any.name").write_text(text, encoding=encoding, newline="\r\n")
    program = write_model(ECHO)
    assert load(program, tmp_path / "any.name").recipe.data == load(program, CLEAN).recipe.data


def test_data_and_inits_give_the_draws_of_their_json(write_model):
    program = write_model(ECHO)
    ours, _ = sample(program, STAN_RDUMP, inits="beta <- c(0.1, 0.2)", iter_sampling=20)
    assert same_draws(ours, sample(program, CLEAN, inits={"beta": [0.1, 0.2]}, iter_sampling=20)[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1:3", [1, 2, 3]),
        ("2:-1", [2, 1, 0, -1]),
        ("-2:-1", [-2, -1]),
        ("c(1:2, 7L, c(8, 9))", [1, 2, 7, 8, 9]),
        ("c(1L, 2L,\n 3L)", [1, 2, 3]),
        ("c(1, - 2)", [1, -2]),
        ("integer(0)", []),
        ("double(2)", [0, 0]),
        ("c()", []),
        ("structure(integer(0), .Dim = c(0, 3))", []),
        ("c(Inf, -Inf, NaN)", [math.inf, -math.inf, math.nan]),
        ("1e+05", 100_000),
        ('structure(c(2L, 1L), levels = c("a", "b"), class = "factor")', [2, 1]),
        ("list(c(1, 2), c(3, 4))", [[1, 2], [3, 4]]),
    ],
)
def test_each_form(text, expected):
    np.testing.assert_equal(np.array(values(f"x <- {text}")["x"]), np.array(expected, float))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x <- system("touch never")', r"line 2, in 'x', 'system.*never evaluated"),
        ("x <- 1 + 2", "line 2.*not part of the R dump"),
        ("x <- N", "line 2.*never evaluated"),
        ("x <- c(1,\n 2 * 3)", "line 3"),
        ("x <- c(1 2)", "line 2"),
        ("x <- c(1,, 2)", "line 2"),
        ("x <- c(1, 2,)", "line 2"),
        ("x <- c(1L5)", "line 2"),
        ("x <- c(1, 2", "line 2.*cut off"),
        ("x <-", "cut off"),
        ("x[1] <- 2", "line 2"),
        ("x <- 1.5:3", "whole numbers"),
        ("x <- 1:1e18", "more values than the limit"),
        ("x <- double(1e9)", "more values than the limit"),
        ("x <- " + "c(" * 200_000, "nest deeper than the limit"),
        ("x <- structure(1:5, .Dim = c(2, 3))", r"5 values for the dimensions \(2, 3\)"),
        ("x <- structure(1:6, c(2, 3))", "need names"),
        ("N <- 2", "'N' is given more than once"),
    ],
    ids=lambda text: text[:25],
)
def test_anything_else_is_an_error_that_names_the_line(text, message):
    with pytest.raises(EhmcError, match=message):
        values(f"N <- 1\n{text}")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("12, 22", "12, NA", r"'X\[2,2\]' is missing"),
        ("c(3, 2)", "c(2, 3)", "transposed"),
        ("N <- 3", "N <- 3.5", "must be an integer"),
        ("c(0.25, 0.75)", 'structure(list(1, 0), names = c("a", "b"))', "'p' is a dict"),
    ],
)
def test_the_values_are_checked_as_those_of_json_are(write_model, old, new, message):
    with pytest.raises(EhmcError, match=message):
        load(write_model(ECHO), STAN_RDUMP.replace(old, new))


def test_r_has_no_scalars(write_model):
    program = write_model("data { int N; vector[N] y; real<lower=N> s; }")
    expected = load(program, {"N": 1, "y": [2.5], "s": 3}).recipe.data
    assert load(program, "N <- 1\ny <- 2.5\ns <- c(3)").recipe.data == expected
    assert load(program, '{"N": [1], "y": [2.5], "s": [3]}').recipe.data == expected
    with pytest.raises(EhmcError, match="single number"):
        load(program, '{"N": [1, 1], "y": [2.5], "s": [3]}')


def test_a_long_vector_is_read_in_blocks(monkeypatch):
    monkeypatch.setattr(r_dump, "MEBIBYTE", 7)
    text = ", ".join(f"{n}L" for n in range(100))
    assert values(f"x <- c({text})")["x"].tolist() == list(range(100))


def in_r(array, style):
    words = {"inf": "Inf", "-inf": "-Inf", "nan": "NaN"}
    suffix = "L" if array.dtype.kind == "i" and style else ""
    items = [words.get(repr(x), repr(x) + suffix) for x in array.ravel("F").tolist()]
    if not array.ndim:
        return items[0]
    comma = [", ", ",", " ,\n"][style]
    flat = f"c({comma.join(items)})" if items else "numeric(0)"
    dims = f"{['.Dim', 'dim', 'dim'][style]} = c({', '.join(map(str, array.shape))})"
    return f"structure({flat}, {dims})" if array.ndim > 1 or style == 2 else flat


@SEEDED
@given(
    st.dictionaries(
        st.from_regex(r"[A-Za-z][A-Za-z0-9_]{0,4}", fullmatch=True),
        arrays.arrays(
            st.sampled_from([np.int32, np.float64]),
            arrays.array_shapes(min_dims=0, max_dims=4, min_side=0, max_side=3),
        ),
        max_size=4,
    ),
    st.integers(0, 2),
)
def test_any_data_reads_as_its_json_does(data, style):
    quote = ["", '"', "`"][style]
    text = "".join(f"{quote}{name}{quote} <- {in_r(a, style)}\n" for name, a in data.items())
    as_json = json.dumps({name: array.tolist() for name, array in data.items()})
    ours, theirs = (clean_data(read_values(each, "data")) for each in (text, as_json))
    assert ours.json == theirs.json and not ours.ignored


@SEEDED
@given(st.integers(0, len(DUMP)), st.integers(0, 5), st.text("()c,:-L1e.\"'`#=<\n\\x", max_size=4))
def test_damage_gives_values_or_a_clear_error(place, removed, inserted):
    try:
        found = values(DUMP[:place] + inserted + DUMP[place + removed :])
    except EhmcError as error:
        assert "the data" in str(error)
    else:
        assert all(isinstance(name, str) for name in found)
