"""The result types of Stan's operators and library functions.

Stan's compiler has accepted a call before we see it, so a rule for each family of functions is
enough. A test compares the rules with every signature that the compiler lists.
"""

import re
from collections.abc import Callable

from ehmc_stan.language.types import (
    COMPLEX,
    INT,
    MATRIX,
    REAL,
    ROW_VECTOR,
    VECTOR,
    VOID,
    Type,
    common_type,
    tuple_of,
    widest_scalar,
)

Rule = Callable[..., Type]

DENSITY_SUFFIX = re.compile(r"_lu?p[dm]f$")
# The library functions that the operators stand for.
INFIX = {
    **{"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "%/%": "divide"},
    **{"%": "modulus", ".*": "elt_multiply", "./": "elt_divide", "\\": "mdivide_left"},
    **{"^": "pow", ".^": "pow", "||": "logical_or", "&&": "logical_and"},
    **{"==": "logical_eq", "!=": "logical_neq", "<": "logical_lt", "<=": "logical_lte"},
    **{">": "logical_gt", ">=": "logical_gte"},
}
PREFIX = {"-": "minus", "+": "plus", "!": "logical_negation", "'": "transpose"}

_DISCRETE = re.compile(
    r"bernoulli|binomial|beta_(neg_)?binomial|categorical|dirichlet_multinomial|discrete_range"
    r"|hypergeometric|multinomial|neg_binomial|ordered_|poisson|yule_simon|laplace_marginal"
)
_TRANSPOSED = {"vector": "row_vector", "row_vector": "vector", "matrix": "matrix"}
_COMPLEX_MATRIX, _COMPLEX_VECTOR = Type("complex_matrix"), Type("complex_vector")
_INTS, _REALS = INT.in_array(), REAL.in_array()


def is_discrete(distribution: str) -> bool:
    """Tell whether one of Stan's own distributions has a mass function."""
    return bool(_DISCRETE.match(distribution))


def is_conditioned(name: str) -> bool:
    """Tell whether a call of a function has a bar after its first argument."""
    return bool(re.search(r"_(lu?p[dm]f|lc?cdf|cdf)$", name))


def _broadcast(*given: Type) -> Type:
    return max(given, key=lambda each: (each.rank, -each.array_rank)).of_scalars(
        widest_scalar(*given)
    )


def _elementwise(*given: Type) -> Type:
    return _broadcast(*given, REAL)


def _product(left: Type, right: Type) -> Type:
    if left.is_scalar or right.is_scalar:
        return _broadcast(left, right)
    rows, columns = left.form != "row_vector", right.form != "vector"
    form = ("real", "row_vector", "vector", "matrix")[2 * rows + columns]
    return widest_scalar(left, right).with_form(form)


def _appended(along: str) -> Rule:
    def rule(first: Type, second: Type) -> Type:
        stays = {first.form, second.form} <= {along, "real"}
        return widest_scalar(first, second).with_form(along if stays else "matrix")

    return rule


def _form(form: str) -> Rule:
    return lambda first, *_: widest_scalar(first, REAL).with_form(form)


def _forms(*forms: str) -> Rule:
    return lambda first: tuple_of(*map(first.with_form, forms))


def _constrained(name: str, free: Type) -> Type:
    is_matrix = name.startswith(("cholesky", "corr_", "cov_"))
    return MATRIX.in_array(free.array_rank) if is_matrix else _elementwise(free)


def _random(name: str, given: tuple[Type, ...]) -> Type:
    if name.startswith(("multi_normal", "multi_student_t")):
        location = given[name.startswith("multi_student_t")]
        return VECTOR.in_array(location.array_rank)
    if re.search("wishart|^lkj", name):
        return MATRIX
    if re.search("multinomial|hmm|glm", name):
        return _INTS
    if name.startswith(("dirichlet", "laplace")):
        return VECTOR
    if name.startswith(("categorical", "ordered")):
        return INT
    scalar = INT if is_discrete(name) else REAL
    return scalar if all(each.is_scalar for each in given) else scalar.in_array()


_FIXED: dict[Type, str] = {
    INT: "cols int_step is_inf is_nan num_elements rank rows size",
    REAL: (
        "distance e hmm_marginal hypergeometric_1F0 hypergeometric_2F1 hypergeometric_3F2 "
        "hypergeometric_pFq integrate_1d log_determinant log_determinant_spd log_mix "
        "machine_precision mean negative_infinity norm1 norm2 not_a_number pi positive_infinity "
        "reduce_sum reduce_sum_static sd sqrt2 squared_distance target trace_dot "
        "trace_gen_quad_form trace_quad_form variance determinant"
    ),
    VECTOR: (
        "algebra_solver algebra_solver_newton csr_extract_w csr_matrix_times_vector "
        "linspaced_vector map_rect one_hot_vector ones_vector singular_values uniform_simplex "
        "zeros_vector"
    ),
    ROW_VECTOR: "linspaced_row_vector one_hot_row_vector ones_row_vector zeros_row_vector",
    MATRIX: ("csr_to_dense_matrix hmm_hidden_state_prob identity_matrix scale_matrix_exp_multiply"),
    _INTS: (
        "csr_extract_u csr_extract_v dims linspaced_int_array one_hot_int_array ones_int_array "
        "sort_indices_asc sort_indices_desc zeros_int_array"
    ),
    _REALS: "linspaced_array one_hot_array ones_array zeros_array",
    _COMPLEX_VECTOR: "eigenvalues fft inv_fft",
    _COMPLEX_MATRIX: (
        "complex_schur_decompose_t complex_schur_decompose_u eigenvectors fft2 inv_fft2"
    ),
    VOID: "fatal_error print reject",
    tuple_of(VECTOR, _INTS, _INTS): "csr_extract",
    tuple_of(_COMPLEX_MATRIX, _COMPLEX_MATRIX): "complex_schur_decompose",
    tuple_of(_COMPLEX_MATRIX, _COMPLEX_VECTOR): "eigendecompose",
    tuple_of(VECTOR, REAL, INT, INT, INT, INT): "generate_laplace_options",
}
_FAMILIES: dict[str, Rule] = {
    "add choose divide elt_divide elt_multiply minus modulus plus subtract": _broadcast,
    "falling_factorial rising_factorial": _broadcast,
    "mdivide_left mdivide_left_spd mdivide_left_tri_low multiply": _product,
    "block cumulative_sum head reverse segment sort_asc sort_desc tail": lambda x, *_: x,
    "diag_matrix diag_post_multiply diag_pre_multiply quad_form_diag rep_matrix to_matrix": (
        lambda *given: widest_scalar(*given, REAL).with_form("matrix")
    ),
    "col diagonal eigenvalues_sym rep_vector rows_dot_product rows_dot_self sub_col to_vector": (
        _form("vector")
    ),
    "columns_dot_product columns_dot_self rep_row_vector row sub_row to_row_vector": (
        _form("row_vector")
    ),
    "max min prod sum trace": lambda *given: widest_scalar(*given),
    "dot_product dot_self": _form("real"),
    "log_sum_exp": lambda *given: REAL if len(given) == 1 else _elementwise(*given),
    "quad_form quad_form_sym": lambda _, b: REAL if b == VECTOR else MATRIX,
    "quantile": lambda _, levels: _elementwise(levels),
    "abs": lambda x: x.of_scalars(REAL) if x.is_complex else x,
    "arg get_imag get_real norm": lambda x: x.of_scalars(REAL),
    "polar to_complex": lambda *given: _broadcast(*given, COMPLEX),
    "to_int": lambda x: x.of_scalars(INT),
    "transpose": lambda x: x.with_form(_TRANSPOSED[x.form]),
    "append_array": common_type,
    "append_row": _appended("vector"),
    "append_col": _appended("row_vector"),
    "rep_array": lambda x, *sizes: x.in_array(len(sizes)),
    "to_array_1d": lambda x: x.scalar.in_array(),
    "to_array_2d": lambda x: x.scalar.in_array(2),
    "qr qr_thin": _forms("matrix", "matrix"),
    "eigendecompose_sym": _forms("matrix", "vector"),
    "svd": lambda x: tuple_of(x, VECTOR, x),
}
_RESULTS = {name: result for result, names in _FIXED.items() for name in names.split()}
_RULES = {name: rule for names, rule in _FAMILIES.items() for name in names.split()}
_BY_NAME = (
    (re.compile(r"logical_"), INT),
    (re.compile(r".*_(lu?p[dm]f|lc?cdf|cdf|unnorm)$|laplace_marginal|integrate_1d"), REAL),
    (re.compile(r"gp_"), MATRIX),
    (re.compile(r"integrate_ode"), REAL.in_array(2)),
    (re.compile(r"(ode|dae)(_|$)"), VECTOR.in_array()),
    (re.compile(r"solve_"), VECTOR),
)


def result_type(name: str, given: tuple[Type, ...]) -> Type:
    """Give the type of a call of one of Stan's own functions."""
    if name in _RESULTS:
        return _RESULTS[name]
    if name in _RULES:
        return _RULES[name](*given)
    if name.endswith("_rng"):
        return _random(name, given)
    for pattern, result in _BY_NAME:
        if pattern.match(name):
            return result
    if name.endswith(("_constrain", "_jacobian")):
        return _constrained(name, given[0])
    if name.endswith("_unconstrain"):
        is_packed = name.startswith(("cholesky", "corr_", "cov_"))
        return VECTOR.in_array(given[0].array_rank) if is_packed else _elementwise(given[0])
    if name.startswith("mdivide_right"):
        return _product(*given)
    return _elementwise(*given)


def operator_function(operator: str, right: Type) -> str:
    """Name the library function that an infix operator stands for."""
    return "mdivide_right" if operator == "/" and right.form == "matrix" else INFIX[operator]
