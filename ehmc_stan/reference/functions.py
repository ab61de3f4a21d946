"""The common functions of Stan's library, in NumPy.

Those that a program's logic and layout rest on are here, with the common arithmetic. For the rest,
the evaluator asks Stan's own library, one call at a time.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ehmc_stan.language.library.checks import CONSTRAINT_TOLERANCE
from ehmc_stan.language.types import INT, Type
from ehmc_stan.reference.containers import Array, Slice, indexed, product, quotient, remainder
from ehmc_stan.reference.failures import DomainError, FatalError

Function = Callable[..., Any]

_REAL = np.float64
# Stan takes a matrix for symmetric if its two triangles differ by no more than this.


def _within(name: str, function: Function, lower: float, upper: float = np.inf) -> Function:
    def checked(x: Any) -> Any:
        if (outside := (x < lower) | (x > upper)) is True or np.any(outside):
            bad = np.extract(outside, x)[0]
            raise DomainError(f"{name}: the argument is {bad:g}, outside [{lower:g}, {upper:g}]")
        return function(x)

    return checked


def _log1m_exp(x: Any) -> Any:
    return np.where(x > -np.log(2), np.log(-np.expm1(x)), np.log1p(-np.exp(x)))[()]


def _log_diff_exp(x: Any, y: Any) -> Any:
    return np.where(y == -np.inf, x, x + _log1m_exp(np.subtract(y, x)))[()]


def _log_sum_exp(x: Any, *other: Any) -> Any:
    return np.logaddexp(x, *other) if other else np.logaddexp.reduce(x, None, initial=-np.inf)


def _log_mix(weight: Any, first: Any, second: Any) -> Any:
    if not 0 <= weight <= 1 or first != first or second != second:
        raise DomainError(f"log_mix: the weight is {weight:g}, and the terms {first:g}, {second:g}")
    return np.logaddexp(np.log(weight) + first, np.log1p(-weight) + second)


def _filled(name: str, function: Function) -> Function:
    def checked(x: Array) -> Any:
        if not x.size:
            raise FatalError(f"{name}: the argument is empty")
        return function(x)

    return checked


def _variance(x: Array) -> Any:
    return x.var(ddof=1) if x.size > 1 else _REAL(0)


def _extreme(name: str, function: np.ufunc, empty: float, *given: Type) -> Function:
    if len(given) == 2:
        return function
    reduce = partial(function.reduce, axis=None)
    return _filled(name, reduce) if given[0].scalar == INT else partial(reduce, initial=empty)


def _repeated(x: Any, *sizes: int) -> Array:
    if min(sizes) < 0:
        raise DomainError(f"a container is given the negative size {min(sizes)}")
    return np.full((*sizes, *np.shape(x)), x)


def _rep_matrix(x: Type, *_: Type) -> Function:
    if x.form == "vector":
        return lambda column, count: _repeated(column, count).T
    return lambda x, *sizes: _repeated(x * 1.0, *sizes)


def _as_matrix(kind: Type) -> Function:
    shapes = {"real": (1, 1), "vector": (-1, 1), "row_vector": (1, -1)}
    return (lambda x: x) if kind.form == "matrix" else lambda x: np.reshape(x, shapes[kind.form])


def _joined(name: str, first: Array, second: Array, axis: int = 0) -> Array:
    try:
        return np.concatenate((first, second), axis)
    except ValueError:
        sizes = f"{list(first.shape)} and {list(second.shape)}"
        raise FatalError(f"{name}: the sizes {sizes} do not match") from None


def _append(name: str, axis: int, first: Type, second: Type) -> Function:
    if {first.form, second.form} <= {("vector", "row_vector")[axis], "real"}:
        return lambda a, b: np.append(a, b)
    left, right = _as_matrix(first), _as_matrix(second)
    return lambda a, b: _joined(name, left(a), right(b), axis)


def _flattened(kind: Type) -> Function:
    return lambda x: x.ravel("C" if kind.array_rank else "F")


def _to_matrix(kind: Type, *sizes: Type) -> Function:
    def reshaped(x: Array, rows: int, columns: int, by_column: int = 1) -> Array:
        if rows * columns != x.size:
            raise FatalError(f"to_matrix: {x.size} values do not fill {rows} × {columns}")
        return x.ravel("F").reshape((rows, columns), order="F" if by_column else "C") * 1.0

    return reshaped if sizes else (lambda x: x * 1.0) if kind.array_rank else _as_matrix(kind)


def _dims(kind: Type) -> Function:
    outer = kind.array_rank
    if kind.form == "row_vector":
        return lambda x: np.array((*x.shape[:outer], 1, x.shape[outer]))
    return lambda x: np.array((*np.shape(x), *(1,) * (kind.form == "vector")), int)


def _span(first: int, count: int) -> Slice:
    if count < 0:
        raise FatalError(f"a part of a container is given the negative size {count}")
    return Slice(first, first + count - 1)


def _square(name: str, matrix: Array, symmetric: bool = False) -> Array:
    if matrix.shape[0] != matrix.shape[1]:
        raise FatalError(f"{name}: the matrix must be square, but has the sizes {matrix.shape}")
    if symmetric and not (abs(matrix - matrix.T) <= CONSTRAINT_TOLERANCE).all():
        raise DomainError(f"{name}: the matrix is not symmetric")
    return matrix


def _cholesky(matrix: Array) -> Array:
    try:
        return np.linalg.cholesky(_square("cholesky_decompose", matrix, True))
    except np.linalg.LinAlgError:
        raise DomainError("cholesky_decompose: the matrix is not positive definite") from None


def _solve(matrix: Array, right: Array) -> Array:
    product(_square("mdivide_left", matrix)[:0], right)
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)


def _scale_rows(scales: Array, matrix: Array) -> Array:
    product(scales, matrix[:, :0])
    return scales[:, None] * matrix


def _multiply(left: Type, right: Type) -> Function:
    if left.is_scalar or right.is_scalar:
        return operator.mul
    return np.outer if left.form == "vector" else product


def _divide(left: Type, right: Type) -> Function:
    return quotient if left == right == INT else np.divide


def _to_int(x: Any) -> Any:
    if not (np.abs(x) < 2**31).all():
        raise DomainError("to_int: the value is too large for an integer")
    return np.trunc(x).astype(int)


def _counted(test: Function) -> Function:
    return lambda *given: int(test(*given))


def _constant(value: float) -> Function:
    return lambda: _REAL(value)


_FROM_NUMPY = "abs cbrt ceil cos cosh exp exp2 expm1 floor sin sinh sqrt tan tanh trunc conj"
_COMPARISONS = {"eq": "eq", "neq": "ne", "lt": "lt", "lte": "le", "gt": "gt", "gte": "ge"}
_CONSTANTS = {
    **{"pi": np.pi, "e": np.e, "sqrt2": np.sqrt(2), "machine_precision": 2.0**-52},
    **{"not_a_number": np.nan, "positive_infinity": np.inf, "negative_infinity": -np.inf},
}

# These work element by element, so their containers must have equal sizes.
ELEMENTWISE: dict[str, Function] = {
    **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("acos", "asin", "atan", "atan2", "asinh")},
    **{name: getattr(special, name) for name in ("erf", "erfc", "logit")},
    **{name: getattr(np, name) for name in ("fmax", "fmin", "hypot", "log")},
    **{"add": operator.add, "subtract": operator.sub, "elt_multiply": operator.mul},
    **{"minus": operator.neg, "plus": operator.pos, "modulus": remainder},
    **{"get_real": np.real, "get_imag": np.imag, "arg": np.angle},
    "to_complex": lambda real=0.0, imaginary=0.0: real + np.complex128(1j) * imaginary,
    "log2": lambda x=None: np.log(2.0) if x is None else np.log2(x),
    "log10": lambda x=None: np.log(10.0) if x is None else np.log10(x),
    "log1p": _within("log1p", np.log1p, -1),
    "log1m": _within("log1m", lambda x: np.log1p(-x), -np.inf, 1),
    "inv_Phi": _within("inv_Phi", special.ndtri, 0, 1),
    "Phi_approx": lambda x: special.expit(0.07056 * x**3 + 1.5976 * x),
    "pow": np.float_power,
    "square": lambda x: np.multiply(x, x * 1.0),
    "inv": partial(np.divide, 1.0),
    "inv_sqrt": lambda x: 1 / np.sqrt(x),
    "inv_square": lambda x: np.float_power(x, -2),
    "inv_logit": special.expit,
    "inv_cloglog": lambda x: -np.expm1(-np.exp(x)),
    "log_inv_logit": special.log_expit,
    "log1m_inv_logit": lambda x: special.log_expit(-x),
    "log1p_exp": partial(np.logaddexp, 0),
    "log1m_exp": _log1m_exp,
    "log_diff_exp": _log_diff_exp,
    "log_sum_exp": _log_sum_exp,
    "lgamma": special.gammaln,
    "round": lambda x: np.copysign(np.floor(np.abs(x) + 0.5), x),
    "fdim": lambda x, y: np.maximum(x - y, 0.0),
    "fma": lambda x, y, z: x * 1.0 * y + z,
    "step": lambda x: _REAL(not x < 0),
    "to_int": _to_int,
    "dot_product": lambda x, y: np.vdot(x, y) * 1.0,
}

PLAIN: dict[str, Function] = {
    **ELEMENTWISE,
    **{name: _constant(value) for name, value in _CONSTANTS.items()},
    **{f"logical_{a}": _counted(getattr(operator, b)) for a, b in _COMPARISONS.items()},
    "logical_negation": _counted(operator.not_),
    "logical_and": _counted(np.logical_and),
    "logical_or": _counted(np.logical_or),
    "is_nan": _counted(np.isnan),
    "is_inf": _counted(np.isinf),
    "int_step": _counted(lambda x: x > 0),
    "num_elements": np.size,
    "sum": partial(np.add.reduce, axis=None),
    "prod": np.prod,
    "mean": _filled("mean", np.mean),
    "variance": _filled("variance", _variance),
    "sd": _filled("sd", lambda x: np.sqrt(_variance(x))),
    "dot_self": lambda x: np.vdot(x, x),
    "cumulative_sum": np.cumsum,
    "softmax": lambda x: np.exp(x - _log_sum_exp(x)),
    "log_softmax": lambda x: x - _log_sum_exp(x),
    "sort_asc": np.sort,
    "sort_desc": lambda x: np.sort(x)[::-1],
    "reverse": lambda x: x[::-1],
    "transpose": np.transpose,
    "rep_array": _repeated,
    **dict.fromkeys(("rep_vector", "rep_row_vector"), lambda x, n: _repeated(x * 1.0, n)),
    **dict.fromkeys(("zeros_vector", "zeros_row_vector", "zeros_array"), partial(_repeated, 0.0)),
    **dict.fromkeys(("ones_vector", "ones_row_vector", "ones_array"), partial(_repeated, 1.0)),
    "identity_matrix": np.eye,
    "to_array_2d": lambda x: x,
    "append_array": partial(_joined, "append_array"),
    "head": lambda x, count: indexed("head", x, _span(1, count)),
    "tail": lambda x, count: indexed("tail", x, _span(len(x) - count + 1, count)),
    "segment": lambda x, first, count: indexed("segment", x, _span(first, count)),
    "row": partial(indexed, "row"),
    "col": lambda x, column: indexed("col", x.T, column),
    "sub_row": lambda x, i, j, count: indexed("sub_row", x, i, _span(j, count)),
    "sub_col": lambda x, i, j, count: indexed("sub_col", x, _span(i, count), j),
    "block": lambda x, i, j, rows, cols: indexed("block", x, _span(i, rows), _span(j, cols)),
    "diagonal": np.diagonal,
    "diag_matrix": np.diag,
    "diag_pre_multiply": _scale_rows,
    "diag_post_multiply": lambda x, scales: _scale_rows(scales, x.T).T,
    "quad_form_diag": lambda x, scales: _scale_rows(scales, _scale_rows(scales, x.T).T),
    "crossprod": lambda x: x.T @ x,
    "tcrossprod": lambda x: x @ x.T,
    "multiply_lower_tri_self_transpose": lambda x: np.tril(x) @ np.tril(x).T,
    "cholesky_decompose": _cholesky,
    "inverse": lambda x: _solve(x, np.eye(len(x))),
    "mdivide_left": _solve,
    "mdivide_right": lambda x, matrix: _solve(matrix.T, x.T).T,
}

# These give the function, or None, for the types of the arguments.
BY_TYPE: dict[str, Callable[..., Function | None]] = {
    "multiply": _multiply,
    **dict.fromkeys(("divide", "elt_divide"), _divide),
    "max": partial(_extreme, "max", np.maximum, -np.inf),
    "min": partial(_extreme, "min", np.minimum, np.inf),
    "log_mix": lambda *given: _log_mix if len(given) == 3 and given[0].is_scalar else None,
    "rep_matrix": _rep_matrix,
    "append_row": partial(_append, "append_row", 0),
    "append_col": partial(_append, "append_col", 1),
    **dict.fromkeys(("to_vector", "to_row_vector"), lambda _: lambda x: x.ravel("F") * 1.0),
    "to_array_1d": _flattened,
    "to_matrix": _to_matrix,
    "dims": _dims,
    "size": lambda kind: len if kind.array_rank else np.size,
    "rows": lambda kind: (lambda _: 1) if kind.form == "row_vector" else len,
    "cols": lambda kind: (lambda _: 1) if kind.form == "vector" else lambda x: x.shape[-1],
}


def find_function(name: str, given: tuple[Type, ...]) -> Function | None:
    return BY_TYPE[name](*given) if name in BY_TYPE else PLAIN.get(name)
