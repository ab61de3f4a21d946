"""Valid arguments for each of Stan's functions, as expressions of a vector of free numbers.

A recipe has one word for each argument:

    .        anything: reals in (0.2, 0.8), small positive integers, and every size 3
    2:5      numbers in this range
    @4x3     these sizes, alone or after a range; a vector takes the last
    @<4x3    the same, but a vector takes the first
    =text    this expression
    a name   one of `STRUCTURES`
"""

import re
from math import prod

from ehmc_stan.language.types import Type

STRUCTURES = {
    "cov": "add_diag(tcrossprod({}), [1.0, 0.6, 0.3]')",
    "chol": "cholesky_decompose(add_diag(tcrossprod({}), 1.0))",
    "corr": "(rep_matrix(0.1, 3, 3) + 0.9 * identity_matrix(3) + 0.1 * ({0} + {0}') .* {off})",
    "chol_corr": "cholesky_decompose(identity_matrix(3) + 0.2 * ({0} + {0}') .* {off})",
    "regular": "({} + [[0.1, 2, 0], [1, 0, -3], [0, 0.5, 1]])",
    "rotating": "({} + [[0.1, 2, 0], [-3, 0, 1], [0, -0.5, 2]])",
    "by_row": "({0} ./ ({0} * rep_matrix(1, 3, 3)))",
    "by_column": "({0} ./ (rep_matrix(1, 3, 3) * {0}))",
    "sparse": "({} .* [[1, 0, 1], [0, 0, 0], [0, 1, 1]])",
    "simplex": "({0} / sum({0}))",
    "ordered": "cumulative_sum({})",
    "unit": "({0} / sqrt(dot_self({0})))",
    "centered": "({0} - mean({0}))",
    "doubly_centered": "({center} * {0} * {center})",
}
_CONSTANTS = {
    "off": "[[0, 1, 1], [1, 0, 1], [1, 1, 0]]",
    "center": "(identity_matrix(3) - 1.0 / 3)",
}
_CDF = "_(lp[dm]f|lc?cdf|cdf)"
_CSR = "=3 =3 @4 ={1,3,2,3} ={1,3,3,5}"
_TALL = "-1:1@4x3"
_WIENER = "1:2 1:2 0.1:0.3 0.3:0.6 -1:1"
# The first pattern that matches a name gives its recipes. Each is tried where the arity fits.
_RECIPES = {
    "acosh|lmultiply|gamma_[pq]": "1.2:3",
    "std_normal_log_qf|log1m_exp": "-2:-0.2",
    "lambert_wm1": "-0.3:-0.1",
    "log_diff_exp|log_inv_logit_diff|lchoose|log_falling_factorial": "4:6 1:3",
    "choose|falling_factorial": "4:7 1:3",
    "fmod|modulus": "4:7 2:3",
    "abs|int_step|step|ceil|floor|round|trunc|to_int|atan2|arg|fdim": "-3:3 -3:3",
    "lmgamma": ". 2:4",
    "binary_log_loss|bernoulli(_logit)?_lpmf": "0:1",
    "bernoulli_logit_glm_lpmf": "0:1 @3x2 . @2",
    "binomial_logit_glm_lpmf": ". 5:7 @3x2 . @2",
    "categorical_logit_glm_lpmf": ". @3x2 @4 @2x4",
    "(normal_id|poisson_log|neg_binomial_2_log)_glm_lp[dm]f": ". @3x2 . @2",
    "bernoulli_(cdf|lcdf|lccdf)": "0:0",
    "bernoulli_logit_glm_rng": "@3x2 . @2",
    f"(beta_)?binomial(_logit)?{_CDF}": ". 5:7",
    "(beta_)?binomial_rng": "5:7",
    "beta_neg_binomial_rng": "2:4 5:7 1:3",
    f"beta_neg_binomial{_CDF}": ". 2:4 5:7 1:3",
    "yule_simon_rng": "3:5",
    f"discrete_range{_CDF}": "2:4 0:1 5:7",
    "discrete_range_rng": "0:1 5:7",
    "hypergeometric_lpmf": "=2 =5 =6 =7",
    # Stan's generator counts the failures, unlike its mass function, and never gives 0.
    "hypergeometric_rng": "=9 =8 =8",
    # Below z = -1, Stan's derivative in b is not that of its own values.
    "hypergeometric_2F1": ". 1:2 2:3 0.1:0.6 | . 1:2 2:3 -0.9:-0.5",
    "hypergeometric_3F2": ". 1:2@2 0.1:0.6",
    "hypergeometric_pFq": "@2 1:2 -2:2 | . 1:2@2 0.1:0.6",
    "(inv_)?inc_beta": "1:5 1:5 . | . . .",
    f"uniform{_CDF}": ". -1:0 1:2",
    "uniform_rng": "-1:0 1:2",
    f"pareto(_type_2)?{_CDF}": "1:2",
    "beta_proportion_rng": ". 2:5",
    "wiener_lpdf": f"{_WIENER} . 0.05:0.2 0.05:0.2 =1e-8 | {_WIENER} . =1e-8",
    "wiener_lc?cdf_unnorm": f"{_WIENER} . 0.05:0.2 0.05:0.2 =1e-8 | {_WIENER} =1e-8",
    "categorical_lpmf|multinomial_lpmf": ". simplex",
    "categorical_rng": "simplex",
    "multinomial_rng": "simplex =7",
    "(dirichlet_multinomial|multinomial_logit)_rng": ". =7",
    "dirichlet_lpdf": "simplex .",
    "multiply|matrix_exp_multiply": ". @<3x2",
    "quad_form|trace_quad_form": ". @<3x2",
    "trace_gen_quad_form": "@2x2 . @3x2",
    "trace_dot": "@2x3 @3x2",
    "scale_matrix_exp_multiply": ". . @3x2",
    "diag_pre_multiply": ". @3x2",
    "diag_post_multiply|add_diag": "@4x3 .",
    "(rows|columns)_dot_.*|rows|cols|dims|size|to_(row_)?vector|to_array_1d": "@2x3 @2x3",
    "ordered_(logistic|probit)_lpmf": "1:4 . ordered",
    "ordered_(logistic|probit)_rng": ". ordered",
    "ordered_logistic_glm_lpmf": "1:4 @3x2 @2 ordered",
    "multi_normal(_prec)?_lpdf": ". . cov",
    "multi_normal_cholesky_lpdf": ". . chol",
    "multi_normal_rng": ". cov",
    "multi_normal_cholesky_rng": ". chol",
    "multi_student_t_lpdf": ". 3:6 . cov",
    "multi_student_t_cholesky_lpdf": ". 3:6 . chol",
    "multi_student_t_rng": "3:6 . cov",
    "multi_student_t_cholesky_rng": "3:6 . chol",
    "multi_gp_lpdf": "@2x3 cov @2",
    "multi_gp_cholesky_lpdf": "@2x3 chol @2",
    "(inv_)?wishart_lpdf": "cov 4:6 cov",
    "(inv_)?wishart_cholesky_lpdf": "chol 4:6 chol",
    "(inv_)?wishart_rng": "4:6 cov",
    "(inv_)?wishart_cholesky_rng": "4:6 chol",
    "lkj_corr_lpdf": "corr 1.5:3",
    "lkj_corr_cholesky_lpdf": "chol_corr 1.5:3",
    "lkj_corr(_cholesky)?_rng": "=4 1.5:3",
    "lkj_cov_lpdf": "cov . . 1.5:3",
    "gaussian_dlm_obs_lpdf": (
        "@3x4 @2x3 @2x2 cov =[[1,0.2],[0.2,2]] @2 =[[2,-0.3],[-0.3,1]] | @3x4 . . cov cov . cov"
    ),
    "hmm_.*": "-3:0@3x4 by_row simplex",
    "log_mix": ". -3:0@2x3 -3:0",
    "gp_.*": "-1:1@<4x3 . . .",
    "cholesky_decompose|inverse_spd|log_determinant_spd|eigen.*_sym": "cov",
    "quad_form_sym|mdivide_left_spd": "cov @<3x2",
    "mdivide_right_spd": "@2x3 cov",
    "chol2inv": "chol",
    "inverse|(log_)?determinant|mdivide_left(_tri_low)?": "regular @<3x2",
    "mdivide_right(_tri_low)?": "@2x3 regular",
    "eigen.*|complex_schur.*": "regular | rotating",
    "qr.*|svd.*|singular_values|generalized_inverse": f"{_TALL} | -1:1@2x3",
    "multiply_lower_tri_self_transpose|t?crossprod|transpose|to_array_2d|diagonal": _TALL,
    "(inv_)?fft2": _TALL,
    "matrix_power": ". =5",
    "block": "@4x3 =2 =1 =2 =3",
    "sub_(col|row)": "@4x3 =2 =1 =2",
    "segment": ". =2 =2",
    "head|tail|row|col|rank": "@2x3 =2",
    "to_matrix": "@2x3 | @4 =2 =2 | @4 =2 =2 =0",
    "csr_extract.*": "sparse",
    "csr_to_dense_matrix": _CSR,
    "csr_matrix_times_vector": f"{_CSR} .",
    "linspaced_.*": "=4 0:1 7:9",
    "one_hot_.*": "=4 =2",
    "(zeros|ones)_.*|identity_matrix|uniform_simplex": "=3",
    "rep_.*": ". =2 =3 =2",
    "lower_bound_unconstrain": "1:2 .",
    "upper_bound_unconstrain": ". 1:2",
    "lower_upper_bound_.*": ". -1:0 1:2",
    "(positive_)?ordered_unconstrain": "ordered",
    "simplex_unconstrain": "simplex",
    "unit_vector_unconstrain": "unit",
    "sum_to_zero_unconstrain": "centered",
    "stochastic_row_unconstrain": "by_row",
    "stochastic_column_unconstrain": "by_column",
    "cholesky_factor_corr_unconstrain": "chol_corr",
    "cholesky_factor_cov_unconstrain": "chol",
    "corr_matrix_unconstrain": "corr",
    "cov_matrix_unconstrain": "cov",
    "stochastic_.*|sum_to_zero_.*": "@2x3",
    "(cholesky_factor_corr|corr_matrix)_.*": "-1:1@6 =4",
    "cov_matrix_.*": "-1:1@6 =3",
    "cholesky_factor_cov_.*": "-1:1@9 =4 =3",
}
_DEFAULT_SIZE = 3


def recipes(name: str, arity: int) -> list[list[str]]:
    """Give the lists of words that make valid arguments for a function."""
    text = next((words for key, words in _RECIPES.items() if re.fullmatch(key, name)), "")
    options = [option.split() for option in text.split("|")]
    fitting = [words for words in options if len(words) == arity] or options[:1]
    return [[*words, *"." * arity][:arity] for words in fitting]


class Builder:
    """Makes arguments from separate parts of a vector, whose name is left as `$`."""

    def __init__(self) -> None:
        self.used = self.integers = 0

    def argument(self, kind: Type, word: str) -> tuple[str, str]:
        """Give the sized type of an argument, and its value."""
        if word.startswith("="):
            return "", word[1:]
        structure = word if word in STRUCTURES else None
        limits, _, sizes = ("" if structure else word.rstrip(".")).partition("@")
        given = [int(size) for size in sizes.lstrip("<").split("x") if size]
        given = given[: kind.rank] if sizes.startswith("<") else given
        shape = [*[_DEFAULT_SIZE] * kind.rank, *given][len(given) :]
        outer, inner = shape[: kind.array_rank], shape[kind.array_rank :]
        declared = (f"array{outer} " if outer else "") + kind.base + (f"{inner}" if inner else "")
        return declared, self._value(kind, shape, limits, structure)

    def _value(self, kind: Type, shape: list[int], limits: str, structure: str | None) -> str:
        if kind.array_rank and (kind.base != "real" or kind.array_rank > 1):
            parts = (
                self._value(kind.in_array(-1), shape[1:], limits, structure)
                for _ in range(shape[0])
            )
            return f"{{{', '.join(parts)}}}"
        if kind.base == "int":
            low, high = (round(float(limit)) for limit in (limits or "1:3").split(":"))
            self.integers += 1
            return str(low + self.integers % (high - low + 1))
        if kind.is_complex:
            real = kind.of_scalars(Type("real"))
            first = self._value(real, shape, limits, structure)
            second = self._value(real, shape, limits, None)
            return f"to_complex({first}, {second}{f' - {second}{chr(39)}' * (structure == 'cov')})"
        return _structured(kind, self._numbers(kind, shape, limits), structure)

    def _numbers(self, kind: Type, shape: list[int], limits: str) -> str:
        low, high = map(float, (limits or "0.2:0.8").split(":"))
        first, self.used = self.used + 1, self.used + prod(shape)
        part = f"$[{first}:{self.used}]" if shape else f"$[{first}]"
        numbers = f"({(low + high) / 2:.6g} + {(high - low) / 2:.6g} * {part})"
        if kind.array_rank:
            return f"to_array_1d{numbers}"
        if kind.base == "matrix":
            return f"to_matrix({numbers}, {shape[0]}, {shape[1]})"
        return numbers + "'" * (kind.base == "row_vector")


def _structured(kind: Type, numbers: str, structure: str | None) -> str:
    if structure == "cov" and kind.base != "matrix":
        return numbers
    if structure == "centered" and kind.base == "matrix":
        structure = "doubly_centered"
    return STRUCTURES[structure].format(numbers, **_CONSTANTS) if structure else numbers
