"""A broad sample of Stan's functions and distributions, with arguments in their domains."""


def _each(names: str, arguments: str) -> str:
    return "".join(f"{name}({arguments})\n" for name in names.split())


def _forms(suffixes: str, variate: str, distributions: str) -> str:
    """Write each distribution as a call with each of the suffixes."""
    calls = (line.strip().split("* ")[-1].split("(", 1) for line in distributions.split("\n"))
    return "".join(
        f"{call[0]}_{suffix}({variate} | {call[1]}\n"
        for call in calls
        if call[0]
        for suffix in suffixes.split()
    )


# These have distribution functions, so that they can be truncated.
_ON_REALS = (
    "6* normal($tame, $wide)\n"
    "student_t(4, $tame, $wide)\n"
    "exp_mod_normal($tame, $wide, $prob)\n"
    "skew_normal($tame, 1 + $pos, $number)\n"
    + _each("cauchy logistic double_exponential", "$tame, $wide")
    + "gumbel($tame, 1 + $pos)\n"
)
_ON_POSITIVES = (
    "2* exponential($prob)\n2* lognormal($tame, $wide)\n"
    + _each("gamma inv_gamma weibull frechet pareto_type_2", "$mid, $mid").replace(
        "type_2(", "type_2(0, "
    )
    + _each("chi_square rayleigh", "$mid")
)
_ON_COUNTS = "3* poisson($mid)\nbinomial(9, $prob)\nbeta_binomial(9, $mid, $mid)\n" + _each(
    "neg_binomial neg_binomial_2", "$mid, $mid"
)

TABLES = {
    "scalar_function": (
        _each("sin cos atan asinh tanh erf erfc inv_logit log_inv_logit log1m_inv_logit", "$real")
        + _each("log1p_exp Phi_approx", "$real")
        + _each("exp exp2 expm1 sinh cosh square Phi inv_cloglog", "$tame")
        + _each("floor ceil round trunc step", "0.013 + $tame")
        + _each("log2 log10 log1p sqrt cbrt lgamma lambert_w0", "$pos")
        + _each("inv inv_sqrt inv_square tgamma digamma trigamma", "$mid")
        + _each("logit inv_Phi log1m asin acos atanh tan inv_erfc", "$prob")
        + _each("log_sum_exp fdim", "$real, $real")
        + _each("hypot atan2 lmultiply", "$real, $pos")
        + _each("lbeta beta pow gamma_p gamma_q log_rising_factorial", "$mid, $mid")
        + _each("bessel_first_kind modified_bessel_first_kind", "1, $mid")
        + _each("bessel_second_kind modified_bessel_second_kind", "0, $mid")
        + _each("rising_factorial falling_factorial", "$mid, 2")
        + """acosh(1 + $pos)
        log1m_exp(-$pos)
        log_diff_exp(2 + $pos, $tame)
        log_inv_logit_diff(2 + $pos, $tame)
        fma($real, $tame, $real)
        fmod($real, pi())
        ldexp($real, 2)
        lchoose(4 + $pos, $mid)
        lmgamma(2, 1 + $pos)
        owens_t($tame, $tame)
        inc_beta($mid, $mid, $prob)
        binary_log_loss($flag, $prob)
        log_modified_bessel_first_kind($mid, $mid)
        3* log_mix($prob, $real, $real)
        15* $log_probability"""
    ),
    "log_probability": (
        _forms("lpdf lcdf lccdf cdf", "$tame", _ON_REALS)
        + _forms("lpdf lcdf lccdf", "$mid", _ON_POSITIVES)
        + _forms("lpmf lcdf lccdf", "$side", _ON_COUNTS)
        + "10* normal_lpdf($real | $real, $wide)\n3* std_normal_lcdf($tame)"
    ),
    "reduction": (
        _each("sum mean min max log_sum_exp", "$vecN") * 2
        + _each("sum mean min max log_sum_exp", "$realsN")
        + _each("sum mean max", "$matKK")
        + _each("sd variance dot_self norm1 norm2", "$var.tameN")
        + _each("dot_product squared_distance", "$vecN, $tameN")
        + _each("log_determinant log_determinant_spd determinant", "$covKK")
        + """prod(tanh($vecK))
        trace($matKK)
        distance($posK, -$posK)
        2* $rowK * $vecK
        quad_form($covKK, tanh($vecK))
        trace_quad_form($covKK, tanh($matKK))
        log_mix($simplexK, $vecK)
        2* sum($var.vecN[1:$idxN])
        sum($var.vecN[$idxN:])
        sum($var.vecN[$idxK:$idxN])
        sum(head($vecN, $idxN))
        mean(segment($vecN, $side, 3))
        sum($var.matNK[$side:3, $side:K])
        0.5* quantile($data.vecN, 0.3)
        0.5* hmm_marginal(tanh($matNK)', rep_matrix($simplexK', K), $simplexK)"""
    ),
    "function_vecN": (
        _each("inv_logit log1p_exp cos abs erf softmax log_softmax", "$vecN")
        + _each("cumulative_sum reverse sort_asc sort_desc", "$vecN")
        + _each("log sqrt lgamma inv", "$posN")
        + _each("fmin fmax", "$vecN, $real")
        + _each("square exp expm1", "$tameN")
        + """pow($midN, $tame)
        $midN .^ $tameN
        fma($tameN, $real, $vecN)
        log_sum_exp($vecN, $vecN)
        rows_dot_self(tanh($matNK))
        rows_dot_product($matNK, tanh($matNK))
        col($matNK, $idxK)
        one_hot_vector(N, $idxN) * $real"""
    ),
    "function_vecK": (
        _each("softmax log_softmax cumulative_sum sort_asc reverse", "$vecK")
        + _each("head tail", "$vecN, K")
        + """segment($vecN, $side, K)
        diagonal($matKK)
        sub_col($matNK, 2, $idxK, K)
        $covKK \\ $vecK
        mdivide_left_spd($covKK, $vecK)
        mdivide_left_tri_low($cholKK, $vecK)
        0.5* eigenvalues_sym(diag_matrix([1, 4, 9]') + $covKK)
        0.5* singular_values(diag_matrix([3, 7, 12]') + tanh($matKK))
        to_vector($matKK)[3:5]"""
    ),
    "function_rowK": """row($matNK, $idxN)
        columns_dot_self(tanh($matNK))
        columns_dot_product($matKK, $matKK)
        $rowK / $covKK
        mdivide_right_tri_low($rowK, $cholKK)
        to_row_vector($vecK)
        append_col($real, $rowK[2:3])""",
    "function_matKK": (
        _each("inverse inverse_spd cholesky_decompose", "$covKK")
        + _each("crossprod tcrossprod matrix_exp", "tanh($matKK)")
        + _each("diag_pre_multiply", "$vecK, $matKK")
        + """chol2inv($cholKK)
        block($matNK, $side, 1, K, K)
        rep_matrix($vecK, K)
        rep_matrix($rowK, K)
        add_diag($matKK, $vecK)
        to_matrix(to_array_1d($matKK), K, K)
        to_matrix(to_vector($matKK), K, K, 0)
        append_row($rowK, $matKK[1:2])
        quad_form_sym($covKK, tanh($matKK))
        symmetrize_from_lower_tri($matKK)
        matrix_power(tanh($matKK), 2)
        0.3* qr_thin_R(add_diag(tanh($matKK), 4))
        0.5* gp_exp_quad_cov({$real, 2.1, -2.2}, {-0.4, 0.3, 1.1}, $mid, $mid)
        $kernelKK"""
    ),
    "kernelKK": (
        "3* "
        + _each(
            "gp_exp_quad_cov gp_matern32_cov gp_matern52_cov gp_exponential_cov",
            "{-0.4, 0.3, 1.1}, $mid, $mid",
        )
        + "0.5* gp_periodic_cov({-0.4, 0.3, 1.1}, $mid, $mid, $mid)\n"
        + "0.5* gp_dot_prod_cov({-0.4, 0.3, 1.1}, $mid)"
    ),
    "on_reals": _ON_REALS,
    "on_positives": _ON_POSITIVES,
    "on_counts": _ON_COUNTS,
    "on_realsN": """3* normal($tameN, $wide)
        normal($tame, $midN)
        normal($tameN, $midN)
        normal($tamesN, $wide)
        logistic($tameN, $wide)
        cauchy($tame, $midN)""",
    # Truncations, for variates within [−2, 2], within [0.5, 3], and from 1 to 6.
    "real_limits": "T[$below, ]\nT[ , $above]\nT[$below, $above]",
    "below": """2* -2.5
        -3
        3* -2 - $param.pos
        $cond ? -2.1 : -3.2
        0.5* negative_infinity()
        0.3* $cond ? negative_infinity() : -2.2
        0.3* -1.5 + 0.3 * $tame""",
    "above": "2* 2.5\n3\n3* 2 + $param.pos\n$cond ? 2.1 : 3.2\n0.5* positive_infinity()",
    "positive_limits": """T[0.3, ]
        T[0.5 * $param.prob, ]
        T[ , 3 + $pos]
        T[0.5 * $prob, 3 + $pos]
        0.3* T[0.2, positive_infinity()]""",
    "count_limits": "2* T[1, ]\nT[ , 7]\nT[1, 8]\nT[$flag, ]\nT[1, 6 + $side]",
}
