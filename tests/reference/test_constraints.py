"""The constraining transforms agree with the embedded runtime, and the checks name the element."""

import re

import numpy as np
import pytest

from ehmc_stan.language.program import Program
from ehmc_stan.model.embedded import open_program
from ehmc_stan.reference.constraints import check_constraint, constrain, free_size
from ehmc_stan.reference.failures import DomainError, FatalError

SQUARE = ("cholesky_factor_corr", "corr_matrix", "cov_matrix")
VECTORS = ("simplex", "unit_vector", "ordered", "positive_ordered", "sum_to_zero_vector")
TYPES = [
    ("real", ()),
    *((word, (4,)) for word in ("vector", "row_vector", *VECTORS)),
    *((word, (1,)) for word in VECTORS if word != "unit_vector"),
    *((word, (size, size)) for word in SQUARE for size in (1, 2, 4)),
    *((word, (4, 3)) for word in ("matrix", "sum_to_zero_matrix")),
    *(("cholesky_factor_cov", shape) for shape in ((3, 3), (4, 2))),
]


@pytest.fixture(autouse=True)
def no_floating_point_warnings():
    with np.errstate(all="ignore"):
        yield


def declaration(word, array, own, bounds=""):
    sizes = list(own[:1] if word in SQUARE else own) or ""
    return f"{f'array{list(array)}' if array else ''} {word}{bounds}{sizes} x;"


def assert_as_the_runtime(text, word, shape, **bounds):
    handle = open_program(Program(f"parameters {{ {text} real last; }}", ""), "{}", 1)
    assert free_size(word, shape) == handle.dimension - 1
    free = np.random.default_rng(0).normal(size=handle.dimension)
    value, log_jacobian = constrain(word, free[:-1], shape, **bounds)
    assert np.shape(value) == shape
    assert not np.shares_memory(value, free)
    assert np.ravel(value, "F") == pytest.approx(handle.constrain(free)[:-1], abs=1e-12)
    assert log_jacobian == pytest.approx(handle.gradient(free)[0], abs=1e-11)
    return value


@pytest.mark.parametrize("array", [(), (2, 3), (0,)], ids=str)
@pytest.mark.parametrize(("word", "own"), TYPES, ids=str)
def test_each_type_has_the_runtimes_value_and_jacobian_and_passes_its_check(word, own, array):
    value = assert_as_the_runtime(declaration(word, array, own), word, array + own)
    check_constraint("x", word, value)


@pytest.mark.parametrize(("word", "own"), [("real", ()), ("vector", (3,)), ("matrix", (2, 3))])
@pytest.mark.parametrize("array", [(), (2,)], ids=str)
@pytest.mark.parametrize(
    "bounds",
    [
        {"lower": 1},
        {"upper": -0.5},
        {"lower": -1, "upper": 2.5},
        {"offset": 2},
        {"multiplier": 3},
        {"offset": -1.5, "multiplier": 0.2},
    ],
    ids=str,
)
def test_scalar_bounds_agree_with_the_runtime(word, own, array, bounds):
    written = f"<{', '.join(f'{key}={value}' for key, value in bounds.items())}>"
    assert_as_the_runtime(declaration(word, array, own, written), word, array + own, **bounds)


def test_a_stochastic_matrix_is_a_simplex_in_each_row_or_column():
    """The runtime lacks these types. Their free values are a matrix, stored by columns."""
    free = np.random.default_rng(0).normal(size=(4, 2))
    simplexes, expected = constrain("simplex", free.ravel(), (4, 3))
    rows, by_rows = constrain("row_stochastic_matrix", free.ravel("F"), (4, 3))
    columns, by_columns = constrain("column_stochastic_matrix", free.ravel(), (3, 4))
    assert rows == pytest.approx(simplexes)
    assert columns == pytest.approx(simplexes.T)
    assert [by_rows, by_columns] == pytest.approx([expected, expected])
    assert free_size("row_stochastic_matrix", (5, 4, 3)) == 5 * free.size
    assert free_size("column_stochastic_matrix", (3, 4)) == free.size


def test_bounds_may_differ_by_element():
    bounds = np.array([[1.0, 2, 3], [4, 5, 6]])
    text = "matrix<{}=[[1, 2, 3], [4, 5, 6]]{}>[2, 3] x;"
    assert_as_the_runtime(
        text.format("lower", ", upper=7"), "matrix", (2, 3), lower=bounds, upper=7
    )
    assert_as_the_runtime(text.format("multiplier", ""), "matrix", (2, 3), multiplier=bounds)


def test_an_infinite_bound_is_no_bound():
    lower, upper = np.array([-np.inf, 1, -np.inf, 1]), np.array([np.inf, np.inf, 3, 3])
    free = np.array([0.5, 1, 2, 0])
    value, log_jacobian = constrain("vector", free, (4,), lower, upper)
    assert value == pytest.approx([0.5, 1 + np.e, 3 - np.e**2, 2])
    assert log_jacobian == pytest.approx(1 + 2 + np.log(2 / 4))
    assert constrain("real", free[:1], (), -np.inf, np.inf) == (0.5, 0)


@pytest.mark.parametrize(
    ("bounds", "error", "message"),
    [
        ({"lower": 1, "upper": 1}, DomainError, "lower bound is 1, but must be below"),
        ({"lower": np.array([0.0, 3]), "upper": 2}, DomainError, "lower bound[2] is 3"),
        ({"multiplier": 0}, DomainError, "multiplier is 0"),
        ({"offset": np.inf}, DomainError, "offset is inf"),
        ({"lower": np.zeros(1)}, FatalError, "has the sizes [1], but must have [2]"),
    ],
)
def test_bounds_that_stan_refuses_are_refused(bounds, error, message):
    with pytest.raises(error, match=re.escape(message)):
        constrain("vector", np.zeros(2), (2,), **bounds)


@pytest.mark.parametrize(
    ("word", "value", "bounds", "message"),
    [
        ("vector", [1, -0.3], {"lower": 0}, "x[2] is -0.3, but must be at least 0"),
        ("real", np.nan, {"upper": 1}, "x is nan, but must be at most 1"),
        ("matrix", [[0, 2], [0, 0]], {"upper": np.ones((2, 2))}, "x[1, 2] is 2"),
        ("simplex", [[0.5, 0.5], [0.5, 0.75]], {}, "the sum of x[2] is 1.25, but must be 1"),
        ("simplex", [1.5, -0.5], {}, "x[2] is -0.5"),
        ("unit_vector", [1, 1], {}, "the sum of squares of x is 2"),
        ("ordered", [1, 2, 2], {}, "x[3] is 2, but must be above the element before it, 2"),
        ("positive_ordered", [-1, 2], {}, "x[1] is -1"),
        ("sum_to_zero_vector", [1, 1], {}, "the sum of x is 2, but must be 0"),
        ("sum_to_zero_matrix", [[1, 1], [0, 0]], {}, "the sum of x is 2, but must be 0"),
        ("row_stochastic_matrix", [[1, 0], [1, 1]], {}, "the sum of x[2] is 2"),
        ("column_stochastic_matrix", [[1, 0], [1, 1]], {}, "column of x[1] is 2"),
        ("cholesky_factor_cov", [[1, 1], [0, 1]], {}, "x[1, 2] is 1, but must be 0"),
        ("cholesky_factor_cov", [[1, 0], [0, 0]], {}, "x[2, 2] is 0, but must be positive"),
        ("cholesky_factor_corr", [[1, 0], [1, 1]], {}, "the sum of squares of x[2] is 2"),
        ("corr_matrix", [[1, 0], [0, 2]], {}, "x[2, 2] is 2, but must be 1"),
        ("cov_matrix", [[1, 0.5], [0, 1]], {}, "x[1, 2] is 0.5, but must be the same as"),
        ("cov_matrix", [[[1, 2], [2, 1]]], {}, "x[1] is not positive definite"),
        ("cov_matrix", [[np.nan, 0], [0, 1]], {}, "x is not positive definite"),
    ],
)
def test_a_broken_constraint_names_the_element(word, value, bounds, message):
    with pytest.raises(DomainError, match=re.escape(message)):
        check_constraint("x", word, np.array(value, float)[()], **bounds)


def test_a_sum_has_stans_tolerance():
    check_constraint("x", "simplex", np.array([0.5, 0.5 + 0.9e-8]))
    with pytest.raises(DomainError):
        check_constraint("x", "simplex", np.array([0.5, 0.5 + 1.1e-8]))
