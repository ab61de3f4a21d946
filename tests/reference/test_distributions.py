"""The densities keep the terms, and refuse the arguments, that the embedded runtime does."""

import itertools
import json
import re

import numpy as np
import pytest

from ehmc_stan.language.program import Program
from ehmc_stan.model.embedded import open_program
from ehmc_stan.model.library import StanError
from ehmc_stan.reference.distributions import DENSITIES
from ehmc_stan.reference.failures import DomainError, FatalError

# Arguments inside each domain. Those that are written as integers are integers in Stan.
UNIVARIATE = {
    "std_normal": (0.3,),
    **dict.fromkeys(("chi_square", "inv_chi_square", "exponential", "rayleigh"), (0.7, 2.6)),
    **dict.fromkeys(
        (
            *("normal", "cauchy", "double_exponential", "logistic", "gumbel", "von_mises"),
            *("lognormal", "gamma", "inv_gamma", "scaled_inv_chi_square", "weibull", "frechet"),
            *("loglogistic", "pareto", "beta", "beta_proportion", "uniform"),
        ),
        (0.7, 0.4, 2.6),
    ),
    **dict.fromkeys(
        ("student_t", "skew_normal", "exp_mod_normal", "skew_double_exponential", "pareto_type_2"),
        (1.7, 0.4, 2.6, 0.3),
    ),
    **dict.fromkeys(("bernoulli", "bernoulli_logit"), (1, 0.3)),
    **dict.fromkeys(("poisson", "poisson_log", "yule_simon"), (3, 1.3)),
    **dict.fromkeys(("binomial", "binomial_logit"), (3, 7, 0.3)),
    **dict.fromkeys(("neg_binomial", "neg_binomial_2", "neg_binomial_2_log"), (3, 1.3, 2.6)),
    "beta_binomial": (3, 7, 1.3, 2.6),
    "beta_neg_binomial": (3, 0.6, 1.3, 2.6),
    "discrete_range": (3, 2, 7),
    "hypergeometric": (2, 5, 6, 7),
}

Y, MU, CUTS, SHARES = [0.3, -1.2, 0.8], [0.1, 0.5, -0.4], [-0.5, 0.2, 1.4], [0.2, 0.5, 0.3]
COVARIANCE = [[2.0, 0.3, -0.4], [0.3, 1.5, 0.2], [-0.4, 0.2, 0.9]]
CORRELATION = [[1.0, 0.3, -0.4], [0.3, 1.0, 0.2], [-0.4, 0.2, 1.0]]
FACTOR, UNIT_FACTOR = np.linalg.cholesky([COVARIANCE, CORRELATION]).tolist()
X, BETA, SCALES = [[0.5, -1.0], [1.5, 0.2], [-0.3, 0.7]], [0.4, -0.9], [0.6, 1.4, 2.2]


class Vectors(list):
    """An array of vectors, where a plain list of lists is a matrix."""


class Row(list):
    pass


JOINT = [
    *(
        (name, (y, *nu, mu, matrix))
        for name, nu, matrix in [
            ("multi_normal", (), COVARIANCE),
            ("multi_normal_prec", (), COVARIANCE),
            ("multi_normal_cholesky", (), FACTOR),
            ("multi_student_t", (3.5,), COVARIANCE),
            ("multi_student_t_cholesky", (3.5,), FACTOR),
        ]
        for y, mu in [(Y, MU), (Vectors([Y, CUTS]), MU)]
    ),
    ("multi_normal", (Y, Vectors([MU, CUTS]), COVARIANCE)),
    ("dirichlet", (SHARES, SCALES)),
    ("dirichlet", (Vectors([SHARES, SHARES[::-1]]), SCALES)),
    *((name, (n, SHARES)) for name in ("categorical", "categorical_logit") for n in (2, [3, 1])),
    *((name, ([3, 0, 2], SHARES)) for name in ("multinomial", "multinomial_logit")),
    ("dirichlet_multinomial", ([3, 0, 2], SCALES)),
    *(
        (name, arguments)
        for name in ("ordered_logistic", "ordered_probit")
        for arguments in [
            (2, 0.3, CUTS),
            ([1, 4, 3], Y, CUTS),
            ([1, 4, 3], Y, Vectors([CUTS, SCALES, CUTS])),
        ]
    ),
    *(("lkj_corr", (CORRELATION, eta)) for eta in (1.0, 2.5)),
    *(("lkj_corr_cholesky", (UNIT_FACTOR, eta)) for eta in (1.0, 2.5)),
    *((name, (COVARIANCE, 4.5, CORRELATION)) for name in ("wishart", "inv_wishart")),
    *((f"{name}_cholesky", (FACTOR, 4.5, UNIT_FACTOR)) for name in ("wishart", "inv_wishart")),
    ("normal_id_glm", (Y, X, 0.3, BETA, 1.3)),
    ("normal_id_glm", (Y, Row(X[0]), MU, BETA, SCALES)),
    ("bernoulli_logit_glm", ([1, 0, 1], X, 0.3, BETA)),
    ("binomial_logit_glm", ([1, 0, 3], [4, 2, 3], X, MU, BETA)),
    ("poisson_log_glm", ([1, 0, 3], X, 0.3, BETA)),
    ("poisson_log_glm", (3, X, MU, BETA)),
    ("neg_binomial_2_log_glm", ([1, 0, 3], X, 0.3, BETA, 1.3)),
    ("categorical_logit_glm", ([1, 3, 2], X, MU, [Y, CUTS])),
    ("ordered_logistic_glm", ([1, 4, 2], X, BETA, CUTS)),
]
CASES = [
    *UNIVARIATE.items(),
    *(
        (name, ([first, first], *rest))
        for name, (first, *rest) in UNIVARIATE.items()
        if name != "hypergeometric"
    ),
    *(
        (name, (*rest, [last, 2 * last]))
        for name, (*rest, last) in UNIVARIATE.items()
        if name != "hypergeometric"
    ),
    *JOINT,
]


@pytest.fixture(autouse=True)
def no_floating_point_warnings():
    with np.errstate(all="ignore"):
        yield


def is_integer(argument):
    return np.asarray(argument).dtype.kind == "i"


def stan_type(argument):
    shape = np.shape(argument)
    if is_integer(argument):
        return f"array[{shape[0]}] int" if shape else "int"
    if isinstance(argument, Vectors):
        return f"array[{shape[0]}] vector[{shape[1]}]"
    word = "row_vector" if isinstance(argument, Row) else ("real", "vector", "matrix")[len(shape)]
    return f"{word}{list(shape) or ''}"


def program(name, arguments, varying):
    """Give a program of one statement, its data, and the point at which it has these arguments."""
    names = [f"a{number}" for number in range(len(arguments))]
    blocks, data, point = {False: "", True: "real unused;"}, {}, [0.0]
    everything = [not is_integer(each) for each in arguments]
    for variable, value, varies in zip(names, arguments, varying or everything, strict=True):
        blocks[varies] += f" {stan_type(value)} {variable};"
        if varies:
            point.extend(np.ravel(value, "C" if isinstance(value, Vectors) else "F"))
        else:
            data[variable] = value
    rest = ", ".join(names[1:])
    suffix = "lpmf" if is_integer(arguments[0]) else "lpdf"
    full = f"target += {name}_{suffix}(a0{' | ' if rest else ''}{rest});"
    statement = full if varying is None else f"a0 ~ {name}({rest});"
    text = f"data {{ {blocks[False]} }} parameters {{ {blocks[True]} }} model {{ {statement} }}"
    return text, json.dumps(data), np.array(point)


def runtime_density(name, arguments, varying):
    text, data, point = program(name, arguments, varying)
    return open_program(Program(text, ""), data, 1).gradient(point)[0]


def density(name, arguments, varying=None):
    values = tuple(each if type(each) is int else np.array(each)[()] for each in arguments)
    return DENSITIES[name](values, varying)


def patterns(arguments):
    choices = [(False,) if is_integer(each) else (False, True) for each in arguments]
    return [None, *itertools.product(*choices)]


def test_every_density_has_a_case():
    assert {name for name, _ in CASES} == set(DENSITIES)


def runtime_keeps_more_than_stan(name, varying):
    """The runtime evaluates some distributions as if each real argument were a parameter."""
    if varying is None:
        return False
    if "wishart" in name or "multi_student_t" in name:
        return not all(varying)
    return ("multinomial" in name or "lkj" in name) and not any(varying)


@pytest.mark.parametrize(("name", "arguments"), CASES, ids=[name for name, _ in CASES])
def test_the_same_terms_are_kept_for_every_pattern_of_data_and_parameters(name, arguments):
    for varying in patterns(arguments):
        if runtime_keeps_more_than_stan(name, varying):
            continue
        found = density(name, arguments, varying)
        assert type(found) is np.float64
        assert found == pytest.approx(runtime_density(name, arguments, varying), abs=1e-11), varying


_STUDENT = [-2.951611, -3.357298, -3.810552, -4.216239]
# CmdStan 2.39's values for a distribution's first case, where the runtime keeps more terms.
CMDSTAN = {
    **dict.fromkeys(
        ("multi_student_t", "multi_student_t_cholesky"),
        (0, *(_STUDENT[k] for k in (1, 0, 1, 2, 3, 2, 3, 0, 1, 0, 1, 2, 3, 2))),
    ),
    **dict.fromkeys(("multinomial", "multinomial_logit", "dirichlet_multinomial"), (0,)),
    **dict.fromkeys(("lkj_corr", "lkj_corr_cholesky"), (0,)),
    "wishart": (0, -1.545463, -5.207092, -7.680656, -2.270721, -1.342619, -7.680656),
    "inv_wishart": (0, -10.146702, -10.714481, -11.805996, -4.539857, -10.146702, -11.805996),
    "wishart_cholesky": (0, -0.056282, -4.314878, -4.314878, -0.056282, -0.056282, -4.314878),
    "inv_wishart_cholesky": (0, -4.181621, -8.440217, -8.440217, -4.181621, -4.181621, -8.440217),
}


@pytest.mark.parametrize("name", CMDSTAN)
def test_cmdstan_decides_where_the_runtime_keeps_more(name):
    arguments = next(arguments for each, arguments in JOINT if each == name)
    differing = [each for each in patterns(arguments) if runtime_keeps_more_than_stan(name, each)]
    found = [density(name, arguments, varying) for varying in differing]
    assert found == pytest.approx(CMDSTAN[name], abs=1e-6)


def edges(arguments):
    """Give the arguments with each in turn at the edges of the usual domains."""
    for place, argument in enumerate(arguments):
        reals = (-1.0, 0.0, 1.0, np.inf, -np.inf, np.nan)
        for edge in (-1, 0, 1, 9) if is_integer(argument) else reals:
            yield (*arguments[:place], edge, *arguments[place + 1 :])


@pytest.mark.parametrize("name", UNIVARIATE)
def test_the_edges_of_the_domain_are_refused_or_evaluated_alike(name):
    for arguments in edges(UNIVARIATE[name]):
        try:
            found = density(name, arguments)
        except DomainError:
            with pytest.raises(StanError):
                runtime_density(name, arguments, None)
        else:
            expected = runtime_density(name, arguments, None)
            assert found == pytest.approx(expected, abs=1e-11, nan_ok=True), arguments


@pytest.mark.parametrize("name", UNIVARIATE)
def test_an_empty_container_gives_zero(name):
    assert density(name, ([], *UNIVARIATE[name][1:])) == 0


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("normal", (0, 0, -1), "normal_lpdf: the scale is -1, but must be positive"),
        ("normal", ([0, np.nan], 0, 1), "normal_lpdf: the variate[2] is nan, but must be a number"),
        ("binomial", ([1, 5], 4, 0.5), "binomial_lpmf: the variate[2] is 5, but must be at most"),
        ("categorical", (4, SHARES), "categorical_lpmf: the variate is 4, but must be between"),
        ("dirichlet", (SCALES, SCALES), "dirichlet_lpdf: the sum of the variate is 4.2"),
        ("multi_normal", (Y, MU, -np.eye(3)), "the covariance is not positive definite"),
        ("multi_normal", (Y, MU, np.diag([np.inf, 1, 1])), "is not positive definite"),
        ("ordered_logistic", (1, 0.0, Y), "the cut points[2] is -1.2, but must be above"),
    ],
)
def test_a_refusal_names_the_argument_even_if_every_term_is_dropped(name, arguments, message):
    for varying in (None, (False,) * len(arguments)):
        with pytest.raises(DomainError, match=re.escape(message)):
            density(name, arguments, varying)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("multi_normal", (Y, [0.0], COVARIANCE)),
        ("multi_normal_cholesky", (BETA, BETA, FACTOR)),
        ("multi_student_t", ([Y, Y], 3, [MU], COVARIANCE)),
        ("dirichlet", (SHARES, [1.0])),
        ("multinomial", ([1], SHARES)),
        ("ordered_logistic", ([1, 2], Y, CUTS)),
        ("ordered_logistic", ([1, 2, 3], Y, [CUTS])),
        ("wishart", (COVARIANCE, 5, np.eye(2))),
        ("normal_id_glm", (Y, X, [0.0], BETA, 1)),
        ("poisson_log_glm", ([1, 2, 3], X, 0, Y)),
    ],
)
def test_sizes_that_differ_are_fatal(name, arguments):
    with pytest.raises(FatalError, match=f"^{name}_lp"):
        density(name, arguments)
