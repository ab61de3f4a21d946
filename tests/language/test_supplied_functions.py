"""The rewrite that supplies library functions, and the values of those that are not random."""

import itertools

import numpy as np
import pytest
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist
from snippets import assert_computes, density, handle_of, literal, output, rewritten, tree_of

from ehmc_stan.language import tree as t
from ehmc_stan.language.library.catalog import definitions, resolved
from ehmc_stan.language.printing import show
from ehmc_stan.language.rewrites.statements import FATAL_MARK
from ehmc_stan.language.rewrites.supplied_functions import supply_functions
from ehmc_stan.language.traversal import find, walk
from ehmc_stan.model.library import StanError

POINT = np.random.default_rng(3).uniform(0.2, 1.2, 12)
# The same matrices, in Stan and in NumPy.
MATRICES = (
    "matrix[4, 3] T = to_matrix(p, 4, 3); matrix[3, 3] A = T[1:3] - identity_matrix(3);"
    "matrix[3, 3] S = crossprod(T);"
)


def tall(p):
    return p.reshape(3, 4).T


def square(p):
    return tall(p)[:3] - np.eye(3)


def in_model(statements, functions=""):
    head = f"functions {{ {functions} }} parameters {{ vector[3] p; }}"
    return f"{head} model {{ {statements} }}"


@pytest.mark.parametrize(
    ("statements", "functions"),
    [
        ("p ~ normal(0, 1);", ""),
        ("target += log_mix(0.3, p[1], p[2]) + prod(p) + p[max(1, 2)] * min(2, 3);", ""),
        ("target += sum(gp_exp_quad_cov({1.0, 2.0}, p[1], p[2]));", ""),
        ("target += trace(p);", "real trace(vector x) { return x[1]; }"),
    ],
)
def test_a_program_that_needs_nothing_is_the_same_object(statements, functions):
    tree = tree_of(in_model(statements, functions))
    assert supply_functions(tree) is tree


def test_only_what_is_called_is_added_with_the_line_of_the_call():
    tree = tree_of(in_model("\n\ntarget += norm2(p) + norm2(2 * p);"))
    before, changed = show(tree), supply_functions(tree)
    assert show(tree) == before
    assert {each.name for each in find(t.Function, changed)} == {"ehmc_norm2_1"}
    assert {node.line for node in walk(*changed.functions)} == {3}


def test_the_programs_names_do_not_clash_with_ours():
    functions = "real x(real y) { return 2 * y; } real ehmc_norm1_1() { return 1; }"
    statements = "real ehmc_norm1_2 = 10; target += norm1(p) + x(ehmc_norm1_2) + ehmc_norm1_1();"
    assert density(statements, [1, -2], functions)[0] == 24


def test_a_random_argument_is_drawn_once():
    assert (
        output("real y = trace_quad_form([[1, -1], [1, -1]], rep_vector(normal_rng(0, 1), 2));")
        == 0
    )


def test_every_definition_can_be_read():
    for name, texts in definitions().items():
        assert {resolved(text).name for text in texts} == {name}


CORRELATIONS = {
    "exp_quad": lambda r: np.exp(-(r**2) / 2),
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}
# One point is in both sets, where a distance has no derivative.
POINTS = "{p[1:2], p[3:4], p[5:6]}, {p[1:2], p[7:8]}"


def point_sets(p):
    return p[:6].reshape(3, 2), p[[0, 1, 6, 7]].reshape(2, 2)


@pytest.mark.parametrize("kernel", CORRELATIONS)
@pytest.mark.parametrize(
    ("arguments", "distances"),
    [
        (
            "{p[1], p[2], p[3]}, {p[1], p[4]}, p[9], p[10]",
            lambda p: abs(p[:3, None] - p[[0, 3]]) / p[9],
        ),
        (f"{POINTS}, p[9], p[10]", lambda p: cdist(*point_sets(p)) / p[9]),
        (
            f"{POINTS}, p[9], {{p[10], p[11]}}",
            lambda p: cdist(*(x / p[9:11] for x in point_sets(p))),
        ),
    ],
)
def test_kernels_of_two_sets_of_points(kernel, arguments, distances):
    def exact(p):
        return p[8] ** 2 * CORRELATIONS[kernel](distances(p))

    assert_computes("matrix[3, 2]", f"gp_{kernel}_cov({arguments})", exact, POINT)


def periodic(p):
    return p[8] ** 2 * np.exp(-2 * (np.sin(np.pi * cdist(*point_sets(p)) / p[10]) / p[9]) ** 2)


def positive_qr(matrix, mode):
    q, r = np.linalg.qr(matrix, mode)
    signs = np.ones(len(r))
    signs[: min(r.shape)] = np.sign(np.diag(r))
    return q * signs, r * signs[:, None]


def mixture(p):
    return sum(np.log(np.exp(-row) @ (p[:2] / 2)) for row in (p[2:4], p[4:6]))


VALUES = {
    f"gp_periodic_cov({POINTS}, p[9], p[10], p[11])": periodic,
    f"gp_dot_prod_cov({POINTS}, p[9])": lambda p: p[8] ** 2 + np.inner(*point_sets(p)),
    "gp_dot_prod_cov({p[1], p[2]}, 0)": lambda p: np.outer(p[:2], p[:2]),
    "trace(T)": lambda p: np.trace(tall(p)),
    "trace_dot(T, T' + 1)": lambda p: np.trace(tall(p) @ (tall(p).T + 1)),
    "trace_quad_form(A, T')": lambda p: np.trace(tall(p) @ square(p) @ tall(p).T),
    "trace_gen_quad_form(A, A, A)": lambda p: np.trace(
        square(p) @ square(p).T @ square(p) @ square(p)
    ),
    "determinant(A)": lambda p: np.linalg.det(square(p)),
    "determinant(A[{2, 1, 3}])": lambda p: -np.linalg.det(square(p)),
    "log_determinant_spd(S)": lambda p: np.linalg.slogdet(tall(p).T @ tall(p))[1],
    "chol2inv(cholesky_decompose(S))": lambda p: np.linalg.inv(tall(p).T @ tall(p)),
    "matrix_power(A, 6)": lambda p: np.linalg.matrix_power(square(p), 6),
    "matrix_power(A, 0)": lambda p: np.eye(3),
    "scale_matrix_exp_multiply(p[1], A, T')": lambda p: linalg.expm(p[0] * square(p)) @ tall(p).T,
    "symmetrize_from_lower_tri(A)": lambda p: np.tril(square(p)) + np.tril(square(p), -1).T,
    "sub_row(T, 4, 2, 2)'": lambda p: tall(p)[3, 1:],
    "to_matrix(to_array_2d(T))": tall,
    "csr_to_dense_matrix(2, 2, p[1:2], {2, 1}, {1, 2, 3})": lambda p: np.diag(p[:2])[:, ::-1],
    "norm1(to_array_1d(A))": lambda p: abs(square(p)).sum(),
    "norm2(p')": np.linalg.norm,
    "distance(T[1], A[:, 2])": lambda p: np.linalg.norm(tall(p)[0] - square(p)[:, 1]),
    "prod(A)": lambda p: square(p).prod(),
    "qr_Q(T)": lambda p: positive_qr(tall(p), "complete")[0],
    "qr_R(T)": lambda p: positive_qr(tall(p), "complete")[1],
    "qr_thin_Q(T)": lambda p: positive_qr(tall(p), "reduced")[0],
    "qr_thin_R(T')": lambda p: positive_qr(tall(p).T, "reduced")[1],
    "singular_values(T')": lambda p: linalg.svdvals(tall(p)),
    "square(svd_U(T))": lambda p: linalg.svd(tall(p), full_matrices=False)[0] ** 2,
    "diag_post_multiply(svd_U(T'), singular_values(T')) * svd_V(T')'": lambda p: tall(p).T,
    "generalized_inverse(T')": lambda p: np.linalg.pinv(tall(p).T),
    "generalized_inverse(p[1] * identity_matrix(2))": lambda p: np.eye(2) / p[0],
    "log_mix(p[1:2] / 2, {-p[3:4]', -p[5:6]'})": mixture,
    "inc_beta(p[1], 3 * p[2], p[3] / 2)": lambda p: special.betainc(p[0], 3 * p[1], p[2] / 2),
    "inv_inc_beta(p[1], 9 * p[2], p[3] / 2)": lambda p: special.betaincinv(
        p[0], 9 * p[1], p[2] / 2
    ),
    "hypergeometric_2F1(p[1], p[2], p[3], -9 * p[4])": lambda p: special.hyp2f1(*p[:3], -9 * p[3]),
    "hypergeometric_2F1(p[1], p[2], 3 + p[3], 1)": lambda p: special.hyp2f1(*p[:2], 3 + p[2], 1),
    "hypergeometric_3F2({p[1], p[2], 2}, [2, p[3]], 0.7)": lambda p: special.hyp2f1(*p[:3], 0.7),
    "hypergeometric_pFq(p[1:1], p[2:2], 8 * p[3])": lambda p: special.hyp1f1(*p[:2], 8 * p[2]),
    "hypergeometric_pFq(p[1:1], p[2:2], -40 * p[3])": lambda p: special.hyp1f1(*p[:2], -40 * p[2]),
    "student_t_lccdf(p | 3, 1, 2)": lambda p: stats.t(3, 1, 2).logsf(p).sum(),
    "discrete_range_lccdf({2, 4} | 1, {5, 8})": lambda p: np.log(3 / 5 * 4 / 8),
    "discrete_range_cdf({0, 9} | -1, 3)": lambda p: 2 / 5,
    "p[1] * int_step(p[2] - 0.1) + int_step(0) + modulus(-7, 3)": lambda p: p[0] - 1,
    "max(p[1] > 0, 0)": lambda p: 1,
}


def declared(value):
    return ("real", "vector", "matrix")[np.ndim(value)] + str([*np.shape(value)] or "")


@pytest.mark.parametrize("expression", VALUES)
def test_values_and_gradients(expression):
    exact = VALUES[expression]
    assert_computes(declared(exact(POINT)), expression, exact, POINT, before=MATRICES)


@pytest.mark.parametrize("scales", [(1, 1e-5, 1e-10), (2, 2, 0), (0, 0, 0)])
def test_decompositions_of_matrices_that_are_singular_or_nearly(scales):
    left, right = (np.linalg.qr(each)[0] for each in (tall(POINT), square(POINT)))
    matrix = (left * scales) @ right.T
    statements = (
        "matrix[4, 3] U = svd_U(T); matrix[3, 3] V = svd_V(T); vector[3] s = singular_values(T);"
        "matrix[4, 3] Q = qr_thin_Q(T); matrix[3, 3] R = qr_thin_R(T);"
    )
    row = output(f"matrix[4, 3] T = to_matrix(p, 4, 3); {statements}", matrix.ravel("F"))
    u, v, s, q, r = (x.reshape(3, -1).T for x in np.split(row[12:], [12, 21, 24, 36]))
    np.testing.assert_allclose(s[0], scales, atol=1e-14)
    np.testing.assert_allclose([(u * s) @ v.T, q @ r], [matrix] * 2, atol=1e-14)
    np.testing.assert_allclose([x.T @ x for x in (u, v, q)], [np.eye(3)] * 3, atol=1e-14)


def test_the_generalized_inverse_of_a_matrix_of_rank_one():
    row = output("matrix[2, 3] y = generalized_inverse(p * [1, 2]);", [1, -2, 3])
    np.testing.assert_allclose(row, np.linalg.pinv(np.outer([1, -2, 3], [1, 2])).ravel("F"))


@pytest.mark.parametrize(
    ("a", "b", "p"), [(0.05, 2, 1e-5), (900, 1, 1e-20), (3, 0.5, 0.999), (2, 2, 0), (2, 2, 1)]
)
def test_beta_quantiles_in_the_tails(a, b, p):
    row = output("real y = inv_inc_beta(p[1], p[2], p[3]);", [a, b, p])
    np.testing.assert_allclose(row, special.betaincinv(a, b, p), 1e-11)


def test_integers_and_quantiles():
    values = [-2.7, 0.2, 5.0, 2147483647.5]
    assert output("array[4] int y = to_int(to_array_1d(p));", values).tolist() == [
        -2,
        0,
        5,
        2**31 - 1,
    ]
    row = output("array[4] real y = quantile(p', {0, 0.3, 0.5, 1});", POINT)
    np.testing.assert_allclose(row, np.quantile(POINT, [0, 0.3, 0.5, 1]))


def hidden_paths(p):
    """Give the joint density of the observations and each path of 2 states over 3 times."""
    densities, stays = np.exp(p[:6]).reshape(3, 2), p[6:9] / 2
    moves, start = [[stays[0], 1 - stays[0]], [1 - stays[1], stays[1]]], [stays[2], 1 - stays[2]]
    joint = np.empty((2, 2, 2))
    for i, j, k in itertools.product((0, 1), repeat=3):
        joint[i, j, k] = (
            start[i] * moves[i][j] * moves[j][k] * densities[(0, 1, 2), (i, j, k)].prod()
        )
    return joint


HIDDEN = "[[p[7] / 2, 1 - p[7] / 2], [1 - p[8] / 2, p[8] / 2]], [p[9] / 2, 1 - p[9] / 2]'"


def test_hidden_markov_models_sum_over_all_paths():
    # Densities this small underflow.
    marginal = f"hmm_marginal(to_matrix(p[1:6], 2, 3) - 800, {HIDDEN}) + 2400"
    assert_computes("real", marginal, lambda p: np.log(hidden_paths(p).sum()), POINT)
    joint = hidden_paths(POINT) / hidden_paths(POINT).sum()
    row = output(
        f"matrix[2, 3] y = hmm_hidden_state_prob(to_matrix(p[1:6], 2, 3), {HIDDEN});", POINT
    )
    np.testing.assert_allclose(row, np.ravel([joint.sum(x) for x in ((1, 2), (0, 2), (0, 1))]))


def test_the_dynamic_linear_model_is_a_joint_normal():
    def exact(p):
        f, g, w = p[2:4], np.array([[p[4], 1], [0, 1]]), np.diag([p[5], 0])
        first = g @ g.T + w
        states = np.block([[first, first @ g.T], [g @ first, g @ first @ g.T + w]])
        seen = linalg.block_diag(f, f)
        mean = [f @ g @ p[7:9], f @ g @ g @ p[7:9]]
        return stats.multivariate_normal(mean, seen @ states @ seen.T + p[6] * np.eye(2)).logpdf(
            p[:2]
        )

    call = (
        "gaussian_dlm_obs_lpdf([p[1:2]'] | to_matrix(p[3:4]), [[p[5], 1], [0, 1]], p[7:7],"
        " [[p[6], 0], [0, 0]], p[8:9], identity_matrix(2))"
    )
    assert_computes("real", call, exact, POINT)


def test_a_density_drops_its_constants_only_where_stan_does():
    y, kernel = tall(POINT)[:2], np.eye(3) + 0.2
    rows = [
        stats.multivariate_normal(cov=kernel / w).logpdf(x) for x, w in zip(y, (2, 3), strict=True)
    ]
    arguments = f"{literal(kernel)}, [2, 3]'"
    kept = f"target += multi_gp_lpdf(to_matrix(p, 4, 3)[1:2] | {arguments});"
    dropped = density(f"to_matrix(p, 4, 3)[1:2] ~ multi_gp({arguments});", POINT)[0]
    assert density(kept, POINT)[0] == pytest.approx(sum(rows))
    assert density(f"if (p[1] > 0) {kept}", POINT)[0] == pytest.approx(sum(rows))
    assert dropped == pytest.approx(-0.5 * np.diag(y @ np.linalg.solve(kernel, y.T)) @ [2, 3])


@pytest.mark.parametrize(
    ("name", "free", "sizes"),
    [
        *(
            (name, "p[1:3]", "")
            for name in ("ordered", "positive_ordered", "simplex", "sum_to_zero")
        ),
        *(
            (name, "to_matrix(p[1:6], 2, 3)", "")
            for name in ("stochastic_row", "stochastic_column")
        ),
        ("sum_to_zero", "to_matrix(p[1:6], 2, 3)", ""),
        ("corr_matrix", "p[1:6]", ", 4"),
        ("cholesky_factor_corr", "p[1:6]", ", 4"),
        ("cov_matrix", "p[1:6]", ", 3"),
        ("cholesky_factor_cov", "p[1:9]", ", 4, 3"),
    ],
)
def test_unconstraining_undoes_constraining(name, free, sizes):
    back = f"{name}_unconstrain({name}_constrain({{{free}, -{free}}}{sizes}))[2]"
    assert output(f"real y = max(abs({back} + {free}));", POINT) < 1e-12


@pytest.mark.parametrize(
    "source",
    [
        "transformed data { real x = log_mix(0.5, 1, 1); } model { target += x; }",
        "parameters { real p; } model { if (p > 0) target += sum(gp_exp_quad_cov({0.0}, p, 1)); }",
    ],
)
def test_some_functions_are_supplied_in_some_places_only(source):
    assert "ehmc_" in rewritten(source)


def test_functions_under_a_condition_on_a_parameter():
    value = "sum(gp_matern32_cov({0.0}, p[1], 1)) + prod(p) + sum(quad_form_diag([[2]], p[2:2]))"
    total, gradient = density(f"if (p[1] > 0) target += {value};", [2, 3])
    assert (total, *gradient) == pytest.approx((28, 7, 14))


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (
            "sum(gp_matern52_cov({1.0}, {2.0}, 1, -p[1]))",
            "^gp_matern52_cov: the length scale is -2",
        ),
        ("hmm_marginal([[0]], [[p[1]]], [1]')", "^hmm_marginal: a row of .* must be a simplex"),
        ("log_mix(p, p)", "^log_mix: a weight is .* between 0 and 1"),
        ("hypergeometric_2F1(1, 1, 1, p[1])", "^hypergeometric_2F1: the series does not converge"),
        ("sum(simplex_unconstrain({p})[1])", "^simplex_unconstrain: .* must be a simplex"),
    ],
)
def test_bad_arguments_are_named(expression, message):
    with pytest.raises(StanError, match=message):
        density(f"target += {expression};", [2, 3])


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("distance([1, 2], [1])", "distance: the sizes of the vectors are 2 and 1"),
        ("determinant([[1, 2]])", "determinant: the sizes of the matrix are 1 and 2"),
        ("discrete_range_cdf({1} | {0, 0}, 3)", "discrete_range_cdf: the sizes .* 1 and 2"),
    ],
)
def test_sizes_that_do_not_match_are_fatal(expression, message):
    source = f"transformed data {{ real x = {expression}; }}"
    assert FATAL_MARK in rewritten(source)
    with pytest.raises(Exception, match=message):
        handle_of(source)


def test_the_transformed_data_get_right_values_and_checks():
    source = "transformed data {{ real x = {}; }} model {{ target += x; }}"
    value = handle_of(source.format("student_t_lccdf([1, 2] | 3, 0, 1)")).gradient(np.empty(0))[0]
    assert value == pytest.approx(stats.t(3).logsf([1, 2]).sum())
    with pytest.raises(Exception, match="gp_exp_quad_cov: the length scale is -1"):
        handle_of(source.format("sum(gp_exp_quad_cov({1.0}, 1, -1))"))


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("determinant(rep_matrix(0, 0, 0))", 1),
        ("sum(gp_matern32_cov({p}, rep_array(p, 0), p[1], 1))", 0),
        ("hmm_marginal(rep_matrix(0, 1, 0), [[1]], [1]')", 0),
        ("size(pareto_rng(p[1:0], 1))", 0),
    ],
)
def test_empty_arguments(expression, expected):
    assert output(f"real y = {expression};", [1.0]) == expected
