"""Data as users bring it: what Stan receives, or the message that refuses it."""

import json
import math
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from backends import both_backends, load, outputs
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from programs import CLEAN, ECHO

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.inputs import json_reader
from ehmc_stan.inputs.data import check_data, clean_data
from ehmc_stan.inputs.values import MAX_DATA_BYTES, read_values
from ehmc_stan.language.program import Program

TEXT = json.dumps(CLEAN, indent=1)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


@pytest.fixture
def echo(write_model):
    return write_model(ECHO)


def checked(declarations, data):
    return check_data(
        Program(f"data {{ {declarations} }}", "model.stan"),
        read_values(data, "data"),
    )


def as_json(data):
    return check_data(Program(ECHO, "model.stan"), read_values(data, "data")).json


@both_backends
def test_stan_sees_the_values_in_their_places(echo, backend):
    seen = outputs(load(echo, CLEAN, backend))
    for name in "yXw":
        np.testing.assert_array_equal(seen[f"{name}_seen"], CLEAN[name])


@pytest.mark.parametrize(
    "change",
    [
        {"N": np.int64(3), "K": np.array(2)},
        {"N": 3.0, "K": np.float32(2)},
        {"y": [False, True, True]},
        {"y": np.array([False, True, True])},
        {"y": (0.0, 1.0, 1.0)},
        {"y": np.array([0, 1, 1], dtype=">u2")},
        {"y": pd.Series([0, 1, 1], index=[7, 5, 3])},
        {"y": pd.Series([0, 1, 1], dtype="Int64")},
        {"y": pd.Series([False, True, True], dtype="boolean")},
        {"y": pd.Categorical([0, 1, 1])},
        {"X": pd.DataFrame(CLEAN["X"]).astype({0: float, 1: "Int64"})},
        {"X": xr.DataArray(CLEAN["X"])},
        {"X": np.asfortranarray(CLEAN["X"])},
        {"X": [np.array(row) for row in CLEAN["X"]]},
        {"X": pd.Series(CLEAN["X"])},
        {"w": np.ma.array(CLEAN["w"], mask=False)},
        {"w": [Decimal("0.5"), Decimal("-1.25"), 3]},
        {"title": "größe", "meta": {"by": ["me", None]}, 3: object(), "__stanli": 1},
    ],
    ids=lambda change: " ".join(map(str, change)),
)
def test_other_spellings_give_the_same_data(change):
    assert as_json(CLEAN | change) == as_json(CLEAN)


def test_a_dataset_or_a_table_can_be_the_mapping():
    columns = {"a": [1, 2], "b": [0.5, 1.5]}
    for table in (pd.DataFrame(columns), xr.Dataset({k: ("i", v) for k, v in columns.items()})):
        assert json.loads(checked("array[2] int a; vector[2] b;", table).json) == columns


@both_backends
def test_an_array_of_one_stays_an_array(echo, backend):
    data = CLEAN | {"N": np.int64(1), "y": np.array([1]), "X": [[1, 2]], "w": np.array([2.0])}
    assert outputs(load(echo, data, backend))["y_seen"].tolist() == [1]


@both_backends
@pytest.mark.parametrize("empty", [{"y": [], "X": np.ones((0, 2)), "w": np.ones(0)}, {}])
def test_empty_variables_may_be_given_or_left_out(echo, backend, empty):
    model = load(echo, {"N": 0, "K": 2, "p": [0.5, 0.5]} | empty, backend)
    assert model.data["X"].shape == outputs(model)["X_seen"].shape == (0, 2)


@both_backends
@pytest.mark.parametrize(
    "words", ["NaN, Infinity, -Infinity", '"nan", "inf", "-Inf"', '"NaN", "+Infinity", -1e999']
)
def test_numbers_that_are_not_finite_reach_stan(echo, backend, words):
    text = json.dumps(CLEAN).replace("0.5, -1.25, 3.0", words)
    seen = outputs(load(echo, text, backend))["w_seen"]
    np.testing.assert_array_equal(seen, [np.nan, np.inf, -np.inf])


@both_backends
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": np.transpose(CLEAN["X"])}, r"'X'.*matrix\[N, K\].*\(3, 2\).*\(2, 3\).*transposed"),
        ({"X": [1, 2, 3, 4, 5, 6]}, r"'X'.*\(3, 2\).*\(6,\)"),
        ({"y": [0, 2, 1]}, r"'y\[2\]' is 2, but must be at most 1"),
        ({"p": [0.5, 0.6]}, r"(p is not a valid simplex|sum of p is 1.1, .*`simplex\[2\] p)"),
    ],
)
def test_both_backends_refuse_bad_data_by_name(echo, tmp_path, backend, change, message):
    file = tmp_path / "my data.json"
    file.write_text(json.dumps(CLEAN | change, default=np.ndarray.tolist))
    with pytest.raises(EhmcError, match=f"my data.json.*{message}"):
        load(echo, file, backend)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"N": 10.5}, "'N' is 10.5, but must be an integer"),
        ({"N": math.nan}, "'N' is nan"),
        ({"N": math.inf}, "'N' is inf"),
        ({"N": 2**31}, "'N' is 2147483648, but a Stan int"),
        ({"N": 10**400}, "'N' is too large"),
        ({"N": -1}, "'y'.*N is -1: negative"),
        ({"N": [3, 3]}, r"'N'.*a single number.*\(2,\)"),
        ({"N": "3"}, "'N' is the text '3'"),
        ({"N": None}, "'N' is missing"),
        ({"N": 0, "y": [], "X": [], "w": [], "K": -1}, "K is -1"),
        ({"N": 0, "y": [], "X": [], "w": [], "K": 2**30}, "'beta'.*limit of 10,000,000"),
        ({"N": 1, "y": 1}, "'y'.*in a list"),
        ({"w": np.ones((3, 1))}, r"'w'.*\(3,\).*\(3, 1\)"),
        ({"w": [1, None, 2]}, r"'w\[2\]' is missing"),
        ({"w": [1, 2, pd.NA]}, r"'w\[3\]' is missing"),
        ({"w": pd.Series([1, None, 2], dtype="Float64")}, r"'w\[2\]' is missing"),
        ({"w": pd.array([1, None, 2], dtype="Int64")}, r"'w\[2\]' is missing"),
        ({"w": pd.Index([1, None, 2], dtype="Int64")}, r"'w\[2\]' is missing"),
        ({"X": pd.DataFrame([[1, 2], [3, None], [5, 6]], dtype="Int64")}, r"'X\[2,2\]' is missing"),
        ({"w": np.ma.array([1, 2, 3], mask=[0, 0, 1])}, r"'w\[3\]' is missing"),
        ({"w": [1, "1,5", 2]}, r"'w\[2\]' is the text '1,5'"),
        ({"w": {1, 2, 3}}, "'w' is a set"),
        ({"w": [1j, 2, 3]}, "'w' is complex"),
        ({"w": pd.date_range("2020", periods=3)}, "'w' holds datetime"),
        ({"w": np.broadcast_to(1.0, (10**10,))}, "'w' has 10,000,000,000 numbers"),
        ({"X": [[1, 2], [3], [5, 6]]}, r"ragged: X\[1\] has length 2, but X\[2\] has length 1"),
    ],
)
def test_bad_values_are_refused_with_their_place(change, message):
    with pytest.raises(EhmcError, match=message):
        as_json(CLEAN | change)


def test_a_missing_variable_is_named_with_its_likely_spelling():
    with pytest.raises(EhmcError, match=r"'N' is missing: 'model.stan'.*has 'n'"):
        as_json({"n" if name == "N" else name: value for name, value in CLEAN.items()})
    with pytest.raises(EhmcError, match=r"No data was given.*N, K, y, X, w, p"):
        as_json(None)


def test_sizes_that_need_stan_are_checked_too(write_model):
    program = write_model("""
        functions { int twice(int n) { return 2 * n; } }
        data { int G; array[G] int n; matrix[sum(n) %/% 2, G > 1 ? twice(n[1]) : 1] X; }""")
    data = {"G": 2, "n": [1, 6]}
    assert load(program, data | {"X": np.ones((3, 2))}).data["X"].shape == (3, 2)
    with pytest.raises(EhmcError, match=r"'X'.*\(3, 2\).*\(2, 3\)"):
        load(program, data | {"X": np.ones((2, 3))})


def test_the_users_arrays_are_copied():
    w = np.array([1.0, 2.0])
    data = checked("vector[2] w;", {"w": w})
    w[0] = 9
    assert data.arrays["w"][0] == 1


def test_tuples_and_complex_numbers_take_stans_json_form():
    declarations = "array[1] tuple(int, vector[2]) t; complex_vector[2] z;"
    expected = {"t": [{"1": 1, "2": [2.0, 3.0]}], "z": [[1.0, 2.0], [3.0, 0.0]]}
    for data in (expected, {"t": [(1.0, np.array([2, 3]))], "z": [1 + 2j, 3]}):
        assert json.loads(checked(declarations, data).json) == expected
    with pytest.raises(EhmcError, match=r"'t\[1\].2'.*\(2,\).*\(3,\)"):
        checked(declarations, expected | {"t": [(1, [1, 2, 3])]})


def test_without_declarations_whole_numbers_become_integers_and_text_is_left_out():
    data = clean_data(read_values({"N": 2.0, "y": [True, False], "x": 0.5, "note": "a"}, "data"))
    assert data.json == '{"N":2,"y":[1,0],"x":0.5}'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[:40], "cut off at line 7"),
        (TEXT[:-1] + ', "N": 3}', "'N' is given more than once"),
        ("N <- 3\ny <- rep(0, 3)\n", "line 2.*R dump"),
        ('"N" <-\n', "R dump is cut off"),
        ("y,w\n0,0.5\n1,2\n", "CSV"),
        ('"y";"w"\n0;0,5\n', "CSV"),
        ("[1, 2]", "one JSON object"),
        ('{"N": 3,\n "y": [0, NA]}', "line 2.*after 'y'.*NA is a missing value"),
        ("{'N': 3}", "line 1.*double quotes"),
        ('{"N": 3,}', "line 1.*no comma"),
        (TEXT + TEXT, "Extra data"),
        ('{"N": ' + "9" * 5000 + "}", "digits"),
        ('{"N": 3, "deep": ' + "[" * 200_000 + "]" * 200_000 + "}", "limit of 100"),
        ("PK\x03\x04\0\0", "not a text file"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, text, message):
    file = tmp_path / "d [bold].json"
    file.write_text(text)
    with pytest.raises(EhmcError, match=rf"d \[bold\].json.*{message}"):
        as_json(file)


@pytest.mark.parametrize(("encoding", "title"), [("cp932", "表"), ("big5", "功")])
def test_half_a_character_is_not_taken_for_a_backslash(tmp_path, encoding, title):
    text = json.dumps({"title": title} | CLEAN, ensure_ascii=False)
    (tmp_path / "data.json").write_text(text, encoding)
    assert as_json(tmp_path / "data.json") == as_json(CLEAN)


def test_what_cannot_be_read_is_named(tmp_path):
    for data, message in [
        (tmp_path / "no.json", "not exist"),
        (tmp_path, "folder"),
        (3, "not int"),
    ]:
        with pytest.raises(EhmcError, match=message):
            as_json(data)


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "large.json").open("wb") as file:
        file.truncate(MAX_DATA_BYTES + 1)
    with pytest.raises(EhmcError, match="limit of 1,024 MiB"):
        as_json(tmp_path / "large.json")


def test_too_many_values_are_refused_unparsed(monkeypatch):
    monkeypatch.setattr(json_reader, "MAX_NUMBERS", 10)
    with pytest.raises(EhmcError, match="more values than the limit of 10"):
        as_json(TEXT)


shapes = arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3)
extras = st.recursive(
    st.none() | st.text('a:[{"\\é ') | st.floats(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("xy"), inner, max_size=3),
    max_leaves=5,
)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def declare(shape, kind):
    return f"array{list(shape)} {kind} x;" if shape else f"{kind} x;"


@seeded
@given(
    value=arrays.arrays(st.sampled_from([np.float64, np.int32]), shapes),
    extra=extras,
    encoding=st.sampled_from(ENCODINGS),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
@example(value=np.array(0.0), extra='é"', encoding="cp1252", newline="\n")
def test_any_array_survives_any_way_of_saving_it(tmp_path_factory, value, extra, encoding, newline):
    file = tmp_path_factory.getbasetemp() / "saved.json"
    text = json.dumps({"extra": extra, "x": value.tolist()}, indent=1, ensure_ascii=False)
    file.write_text(text, encoding=encoding, newline=newline)
    declaration = declare(value.shape, "int" if value.dtype.kind == "i" else "real")
    data = checked(declaration, file)
    np.testing.assert_array_equal(data.arrays["x"], value)
    assert data.arrays["x"].shape == value.shape
    assert data.json == checked(declaration, {"x": value}).json
    assert data.json == checked(declaration, data.json).json


@seeded
@given(shape=shapes, declared=shapes)
def test_only_the_declared_shape_is_accepted(shape, declared):
    arguments = (declare(declared, "real"), {"x": np.zeros(shape)})
    if shape == declared or (shape, declared) == ((1,), ()) or (0 in shape and 0 in declared):
        assert checked(*arguments).arrays["x"].shape == declared
    else:
        with pytest.raises(EhmcError, match="'x' is declared as"):
            checked(*arguments)


@seeded
@given(start=st.integers(1, len(TEXT)), cut=st.integers(0, 5), junk=st.text('[]{}",:-.e1N\\ é'))
def test_damaged_text_is_refused_or_read_as_json_reads_it(start, cut, junk):
    text = TEXT[:start] + junk[:3] + TEXT[start + cut :]
    try:
        result = json.loads(as_json(text))
    except EhmcError as error:
        assert "the data" in str(error)
    else:
        assert result == {name: json.loads(text)[name] for name in CLEAN}
