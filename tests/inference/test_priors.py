"""Each improper, flat or implicitly truncated prior is named, and no other."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from backends import load
from scipy import integrate

from ehmc_stan.inference.evidence.priors import warnings_about_priors
from ehmc_stan.inference.evidence.tracing import interpreter, supports
from ehmc_stan.language.program import Program
from ehmc_stan.model.reference import Reference
from ehmc_stan.model.stanc import compile_as_written
from ehmc_stan.reference.distributions import DENSITIES

HEAD = """functions {
  void normal_prior_lp(real x) { x ~ normal(0, 2); }
  void half_prior_lp(real x, real s) { target += cauchy_lpdf(x | 0, s) - cauchy_lccdf(0 | 0, s); }
  void fit_lp(vector v, real m) { v ~ normal(m, 1); }
  real scaled_lp(real raw, real s) { raw ~ std_normal(); return s * raw; }
  real wrapped_lpdf(real x, real s) { return normal_lpdf(x | 0, s); }
  real folded_lpdf(real x, real s) { return normal_lpdf(x | 0, s) + log2(); }
  real laplace_lpdf(real x, real m, real s) { return -abs(x - m) / s - log(2 * s); }
  real decay_lpdf(real x) { if (x < 0) return negative_infinity(); return -x; }
  real jeffreys_lpdf(real x) { return -log(x); }
  real part_lpdf(array[] real x, int first, int last) { return normal_lupdf(x | 0, 1); }
  real power(real x, int n) { return n == 0 ? 1 : x * power(x, n - 1); }
}
data { real y; int N; vector[N] v; array[N] int k; real L; real s; int off; matrix[N, 2] X; }
transformed data { int M = N - 1; real top = max(v) + 1; }
"""
DATA = {
    **{"y": 1.0, "N": 3, "v": [0.5, -1, 2], "k": [1, 3, 1], "L": 0.0, "s": 2.5, "off": 0},
    "X": [[1, 0.5], [1, -2], [1, 0.3]],
}
KINDS = {
    "improper": r"no proper prior for (.*?)\. ",
    "flat": "flat prior of (.*?) is not",
    "cut": "The prior of (.*?) is cut off",
    "unknown": "The (priors) could not be followed",
}


def faults(parameters, model, transformed=""):
    source = f"""{HEAD} parameters {{ {parameters} }} transformed parameters {{ {transformed} }}
        model {{ {model} }}"""
    program = Program(source, "model.stan")
    compile_as_written(program)
    arrays = {name: np.array(value) for name, value in DATA.items()}
    reference = Reference(program, 1, arrays)
    messages = warnings_about_priors(SimpleNamespace(program=program, reference=reference))
    found = [(kind, re.search(KINDS[kind], text)) for text in messages for kind in KINDS]
    return "; ".join(f"{kind} {match[1]}" for kind, match in found if match)


A, POSITIVE, TWO = "real a;", "real<lower=0> a;", "real<lower=0> a; real<lower=0> b;"
VECTOR, SCALES = "vector[N] a;", "vector<lower=0>[N] a;"

MISSING = [
    ("real a; real b;", "a ~ normal(0, 1); y ~ normal(a + b, 1);", "improper b"),
    ("real a; real b;", "a ~ normal(b, 1);", "improper b"),
    (POSITIVE, "target += normal_lpdf(y | 0, a);", "improper a"),
    (A, "real r = y - a; r ~ normal(0, 1);", "improper a"),
    (A, "fit_lp(v, a);", "improper a"),
    (A, "normal_prior_lp(a); fit_lp(v, a);", ""),
    ("real a; real b;", "y ~ normal(scaled_lp(a, b), 1);", "improper b"),
    (A, "if (off) a ~ normal(0, 1);", "improper a"),
    (A, "if (!off && N > 2) a ~ normal(0, 1);", ""),
    (A, "target += off * normal_lpdf(a | 0, 1);", "improper a"),
    (A, "real unused = normal_lpdf(a | 0, 1);", "improper a"),
    (A, 'profile("priors") { a ~ normal(0, 1); }', ""),
    ("real x;", "normal_prior_lp(y);", "improper x"),
    ("real x; real m;", "normal_prior_lp(m); fit_lp(v, x);", "improper x"),
    ("real a; real b;", "for (x in {a, b}) x ~ normal(0, 1);", ""),
    ("real a; real b;", "{ real c = a; c ~ normal(0, 1); } { real c = b; }", "improper b"),
    ("real a; real b;", "real c = b; c = a; c ~ normal(0, 1);", "improper b"),
    (A, "vector[1] w; w[1] = 2 * a; w ~ normal(0, 1);", ""),
    (A, "power(a, 3) ~ normal(0, 1);", ""),
    ("real a; real b;", "a + b ~ normal(0, 1); a - b ~ normal(0, 1);", ""),
    ("real a; real b;", "a ~ normal(0, 1); a + b ~ normal(0, 1);", ""),
    ("real a; real b;", "[a, b]' ~ multi_normal([0, 0]', identity_matrix(2));", ""),
    ("vector[2] a;", "X[1:2] * a ~ normal(0, 1);", ""),
    ("vector[2] a;", "v - X * a ~ normal(0, 1);", "improper a"),
    ("vector[2] a;", "append_row(v, a) ~ normal(0, 1);", ""),
    ("array[N] real a;", "target += reduce_sum(part_lupdf, a, 1);", ""),
    ("tuple(real, real<lower=0>) a;", "a.1 ~ normal(0, 1); a.2 ~ gamma(2, 1);", ""),
    ("tuple(real, real) a;", "a.1 ~ normal(0, 1);", "improper a"),
]
ELEMENTS = [
    (VECTOR, "a[1:M] ~ normal(0, 1);", "improper a"),
    (VECTOR, "a[:M] ~ normal(0, 1); a[N] ~ cauchy(0, 1);", ""),
    (VECTOR, "head(a, 1) ~ normal(0, 1); tail(a, M) ~ normal(0, 1);", ""),
    (VECTOR, "a[k] ~ normal(0, 1);", "improper a"),
    (VECTOR, "for (n in 2:N) a[n] ~ normal(a[n - 1], 1);", "improper a"),
    (VECTOR, "a[1] ~ normal(0, 1); for (n in 2:N) a[n] ~ normal(a[n - 1], 1);", ""),
    (VECTOR, "a[2:] - a[:M] ~ normal(0, 1);", "improper a"),
    (VECTOR, "a[2:] - a[:M] ~ normal(0, 1); sum(a) ~ normal(0, 0.01);", ""),
    (VECTOR, "sum(a) ~ normal(0, 1);", "improper a"),
    (VECTOR, "cumulative_sum(a) ~ normal(0, 1);", ""),
    (VECTOR, "int n = 1; while (n <= N) { a[n] ~ normal(0, 1); n += 1; }", ""),
    (VECTOR, "for (n in 1:N) { if (n == 2) continue; a[n] ~ normal(0, 1); }", "improper a"),
    (VECTOR, "for (n in 1:N) { a[n] ~ normal(0, 1); if (n == 2) break; }", "improper a"),
    (VECTOR, "for (n in 1:size(a)) if (a[n] > 0) a[n] ~ std_normal();", ""),
    ("matrix[2, N] a;", "a[1] ~ normal(0, 1);", "improper a"),
    ("matrix[2, N] a;", "for (n in 1:cols(a)) a[:, n] ~ normal(0, 1);", ""),
    ("matrix[2, 2] a;", "diagonal(a) ~ normal(0, 1);", "improper a"),
    ("array[N] vector[2] a;", "a ~ multi_normal([0, 0]', identity_matrix(2));", ""),
    ("vector[off] a;", "", ""),
    (VECTOR, "a ~ normal(0, 1); if (a[1] > 99) a + v[:2] ~ normal(0, 1);", "unknown priors"),
]
FORMULAS = [
    ("matrix[2, 2] a; real b;", "to_vector(a) ~ normal(y, 1); target += -b^2 / 2;", ""),
    (A, "target += -0.5 * square((a - y) / s);", ""),
    (A, "target += -0.5 * dot_self(v - a);", "improper a"),
    (A, "for (n in 1:N) target += k[n] * a - exp(a);", "improper a"),
    (POSITIVE, "target += -log(a);", "improper a"),
    (POSITIVE, "target += -2 * log(a);", "improper a"),
    (POSITIVE, "target += -2 * log1p(a);", ""),
    (POSITIVE, "a ~ jeffreys();", "improper a"),
    (POSITIVE, "target += normal_lccdf(y | 0, a);", "improper a"),
    (POSITIVE, "log(a) ~ normal(0, 100); target += -log(a);", ""),
    (A, "exp(a) ~ exponential(1);", "improper a"),
    (A, "exp(a) ~ gamma(0.01, 0.01); target += a;", ""),
    (A, "exp(a) ~ cauchy(0, 1); target += a;", "cut a"),
    (VECTOR, "target += -0.5 * dot_self(a[2:] - a[:M]);", "improper a"),
    (VECTOR, "target += -0.5 * dot_self(a[2:] - a[:M]); sum(a) ~ normal(0, 0.01);", ""),
    (VECTOR, "target += -0.5 * quad_form(identity_matrix(N), a);", ""),
    (A, "target += log_mix(0.3, normal_lpdf(a | -4, 1), normal_lpdf(a | 3, 1));", ""),
    (A, "target += log_mix(0.3, normal_lpdf(y | a, 1), normal_lpdf(y | 3, 1));", "improper a"),
    (POSITIVE, "target += log_mix(0.3, normal_lpdf(a | 0, 1), normal_lpdf(a | 0, 3));", "cut a"),
    ("real<lower=1, upper=5> a;", "target += log(a / 5) + poisson_lpmf(N | 2);", "flat a"),
    (A, "target += normal_lpdf(y | a, 1) - square(a);", ""),
    (A, "a ~ laplace(y, s);", ""),
    ("real a; real b;", "a ~ laplace(b, s);", "improper b"),
    (A, "y ~ laplace(a, s);", "improper a"),
    (POSITIVE, "a ~ laplace(0, s);", "cut a"),
    (POSITIVE, "a ~ laplace(0, s); target += log(2);", ""),
    (POSITIVE, "a ~ decay();", ""),
    (POSITIVE, "a ~ wrapped(s);", "cut a"),
    (POSITIVE, "a ~ folded(s);", ""),
]
BOUNDS = [
    ("real<lower=0, upper=9> a;", "y ~ normal(a, 1);", "flat a"),
    ("real<lower=0, upper=9> a;", "target += -log(9);", ""),
    ("real<lower=0, upper=1> a; vector[0] none;", "1 ~ bernoulli(a);", ""),
    ("real<lower=0, upper=1> a; real<lower=0, upper=1 - a> b;", "", "flat b"),
    ("real<lower=0, upper=9> a;", "a ~ uniform(0, 9);", ""),
    ("real<lower=0, upper=9> a;", "a ~ uniform(1, 2);", ""),
    ("real<lower=0, upper=9> a;", "a ~ uniform(0, 100);", "cut a"),
    ("real<lower=L, upper=top> a;", "a ~ uniform(0, 3);", ""),
    ("real<lower=L, upper=top> a;", "a ~ uniform(0, 4);", "cut a"),
    (POSITIVE, "a ~ cauchy(0, 1);", "cut a"),
    (POSITIVE, "a ~ normal(100, 1);", ""),
    (POSITIVE, "2 * a ~ normal(0, 1);", "cut a"),
    (POSITIVE, "normal_prior_lp(a);", "cut a"),
    ("real<lower=L> a;", "a ~ gamma(2, 1);", ""),
    ("real<lower=s> a;", "a ~ pareto(s, 2);", ""),
    ("real<lower=0, upper=1> a;", "a ~ beta(2, 2);", ""),
    ("real<lower=0.5, upper=1> a;", "a ~ beta(2, 2);", "cut a"),
    ("real<lower=-pi(), upper=pi()> a;", "a ~ von_mises(1, 2);", ""),
    ("real<lower=negative_infinity()> a;", "a ~ normal(0, 1);", ""),
    ("real<offset=1, multiplier=2> a;", "a ~ normal(0, 1);", ""),
    ("vector<lower=1>[2] a;", "for (i in 1:2) a[i] ~ gamma(2, 1);", "cut a"),
    ("vector<lower=v>[N] a;", "for (n in 1:N) a[n] ~ normal(0, 1) T[v[n], ];", ""),
    ("matrix<lower=0>[2, 2] a;", "to_vector(a) ~ normal(0, 1);", "cut a"),
    ("real a; real<upper=50> b;", "a ~ normal(0, 50); b ~ normal(a, 1);", "cut b"),
    ("real a; real<lower=a> b;", "a ~ normal(0, 1); b ~ normal(0, 1) T[a, ];", ""),
    (SCALES, "a ~ multi_normal(v, identity_matrix(N));", "cut a"),
    (POSITIVE, "a ~ cauchy(0, 1) T[0, ];", ""),
    (POSITIVE, "a ~ cauchy(0, 1) T[L, ];", ""),
    (POSITIVE, "a ~ cauchy(0, 1) T[1, ];", ""),
    (POSITIVE, "a ~ cauchy(0, 1) T[-1, ];", "cut a"),
    (POSITIVE, "a ~ cauchy(0, 1) T[, 5];", "cut a"),
    ("real<lower=0, upper=2> a;", "a ~ cauchy(0, 1) T[0, ];", "cut a"),
]
HALF = "student_t_lpdf(a | 3, 0, s) - {} * student_t_lccdf(0 | 3, 0, s)"
CORRECTIONS = [
    (POSITIVE, "target += normal_lpdf(a | 0, 1) - normal_lccdf(0 | 0, 1);", ""),
    (POSITIVE, "target += normal_lpdf(a | 0, 1) + normal_lccdf(0 | 0, 1);", "cut a"),
    (POSITIVE, "target += normal_lpdf(a | 0, 1) + log(2);", ""),
    (POSITIVE, "target += normal_lpdf(a | 1, 1) + log(2);", "cut a"),
    (POSITIVE, "target += normal_lpdf(a | y, s) - log(Phi(y / s));", ""),
    (POSITIVE, "target += normal_lpdf(a | y, s) - log(Phi(y));", "cut a"),
    (POSITIVE, "a ~ normal(1, 2); target += -log(Phi(0.5));", ""),
    (POSITIVE, "a ~ normal(1, 2); target += -normal_lccdf(1 | 1, 2);", "cut a"),
    (POSITIVE, "a ~ cauchy(0, 1); target += normal_lccdf(y | 0, a);", "cut a"),
    (POSITIVE, "a ~ cauchy(0, 1); target += normal_lpdf(y | 0, a) + log(2);", "cut a"),
    (TWO, "a ~ cauchy(0, 1); b ~ normal(0, 1); target += -cauchy_lccdf(0 | 0, 1);", "cut b"),
    (TWO, "a ~ normal(0, 1); b ~ normal(0, 5); target += -normal_lccdf(0 | 0, 1);", "cut b"),
    (TWO, "a ~ cauchy(0, 1); target += normal_lpdf(b | 0, 1) + log(2);", "cut a"),
    (TWO, "a ~ cauchy(0, 1); target += log(2); b ~ normal(0, 1);", "cut b"),
    (TWO, "a ~ cauchy(0, 1); b ~ normal(0, 1); target += 2 * log(2);", ""),
    (TWO, "half_prior_lp(a, 1); half_prior_lp(b, a);", ""),
    (TWO, "a ~ gamma(2, 1); b ~ normal(a, 1); target += -normal_lccdf(0 | a, 1);", ""),
    (TWO, "a ~ gamma(2, 1); b ~ normal(a, 1); target += -normal_lccdf(0 | 0, 1);", "cut b"),
    (SCALES, f"target += {HALF.format('N')};", ""),
    (SCALES, f"target += {HALF.format(1)};", "cut a"),
    (SCALES, "a ~ normal(v, 1); target += -normal_lccdf(0 | v, 1);", ""),
    (SCALES, "for (x in a) { x ~ normal(0, 1); target += log2(); }", ""),
    (
        "real<lower=-1, upper=2> a;",
        "a ~ std_normal(); target += -log_diff_exp(std_normal_lcdf(2), std_normal_lcdf(-1));",
        "",
    ),
]
STRUCTURES = [
    ("simplex[3] a;", "1 ~ categorical(a);", "flat a"),
    ("simplex[2] a;", "1 ~ categorical(a);", ""),
    ("simplex[2] a;", "a[1] ~ beta(2, 3);", ""),
    ("simplex[3] a;", "a ~ beta(2, 3);", "cut a"),
    ("array[2] simplex[3] a;", "a ~ dirichlet([1, 2, 3]');", ""),
    ("array[2] simplex[3] a;", "a[1] ~ dirichlet([1, 2, 3]');", "flat a"),
    ("row_stochastic_matrix[2, 3] a;", "for (i in 1:2) a[i] ~ dirichlet([1, 2, 3]');", ""),
    ("unit_vector[2] a;", "", "flat a"),
    ("unit_vector[2] a;", "target += -log(2 * pi());", ""),
    ("corr_matrix[3] a;", "", "flat a"),
    ("corr_matrix[3] a;", "a ~ lkj_corr(2);", ""),
    ("cholesky_factor_corr[3] a;", "a ~ lkj_corr_cholesky(2);", ""),
    ("cov_matrix[2] a;", "", "improper a"),
    ("cov_matrix[2] a;", "diagonal(a) ~ gamma(2, 1);", "improper a"),
    ("cov_matrix[2] a;", "a ~ inv_wishart(4, identity_matrix(2));", ""),
    ("cholesky_factor_cov[2] a;", "a ~ wishart_cholesky(4, identity_matrix(2));", ""),
    ("cholesky_factor_cov[2] a;", "diagonal(a) ~ gamma(2, 1); a[2, 1] ~ normal(0, 1);", ""),
    ("cholesky_factor_cov[2] a;", "to_vector(a) ~ normal(0, 1);", "cut a"),
    ("ordered[3] a;", "", "improper a"),
    ("ordered[3] a;", "a ~ normal(0, 2);", "cut a"),
    ("ordered[3] a;", "a ~ normal(0, 2); target += lgamma(4);", ""),
    ("ordered[2] a;", "a[1] ~ normal(-1, 1); a[2] ~ normal(1, 1);", "cut a"),
    ("ordered[2] a;", "a[1] ~ normal(0, 1); a[2] ~ normal(0, 1) T[a[1], ];", ""),
    ("ordered[3] a;", "a[1] ~ normal(0, 1); a[2:] - a[:2] ~ exponential(1);", ""),
    ("ordered[1] a;", "a ~ normal(0, 2);", ""),
    ("positive_ordered[2] a;", "a ~ gamma(2, 1); target += log(2);", ""),
    ("positive_ordered[2] a;", "a ~ normal(0, 1); target += log(2);", "cut a"),
    ("sum_to_zero_vector[3] a;", "", "improper a"),
    ("sum_to_zero_vector[3] a;", "a ~ normal(0, s);", "cut a"),
    ("sum_to_zero_vector[3] a;", "a ~ normal(0, s); target += log(s * sqrt(2 * pi()));", ""),
]


@pytest.mark.parametrize(
    ("parameters", "model", "expected"),
    [*MISSING, *ELEMENTS, *FORMULAS, *BOUNDS, *CORRECTIONS, *STRUCTURES],
)
def test_priors_that_do_not_integrate_to_one_are_named(parameters, model, expected):
    assert faults(parameters, model) == expected


@pytest.mark.parametrize(
    ("count", "total", "expected"),
    [(3, "lprior", "improper b"), (1, "lprior", "improper b; cut a"), (3, "0", "improper a, b, c")],
)
def test_priors_are_followed_through_an_accumulator(count, total, expected):
    transformed = f"real lprior = 0; lprior += {HALF.format(count)}; lprior += std_normal_lpdf(c);"
    model = f"""if (!off) {{
          vector[N] mu = X * b;
          for (n in 1:N) mu[n] += a[k[n]] * c;
          target += normal_lpdf(v | mu, 1);
        }}
        target += {total};"""
    assert faults(f"{SCALES} vector[2] b; real c;", model, transformed) == expected


def test_a_prior_on_a_transformed_parameter_is_one_on_its_source():
    transformed = "real precision = inv_square(a); jacobian += log(2) - 3 * log(a);"
    assert faults(POSITIVE, "precision ~ gamma(2, 1);", transformed) == ""
    assert faults(POSITIVE, "precision ~ normal(0, 1);", transformed) == "cut a"


def test_a_loop_that_is_too_long_is_taken_to_reach_every_element(monkeypatch):
    monkeypatch.setattr(interpreter, "STEPS", 0)
    parameters = "vector[50] a; vector<lower=0>[50] b; real c;"
    model = "for (n in 1:50) { a[n] ~ normal(c, 1); b[n] ~ normal(0, 1); }"
    assert faults(parameters, model) == "improper c; cut b"


def test_a_loaded_model_is_read_with_its_data(write_model):
    code = "data { real L; } parameters { real<lower=L> a; } model { a ~ exponential(1); }"
    assert warnings_about_priors(load(write_model(code), {"L": 0})) == []
    (message,) = warnings_about_priors(load(write_model(code), {"L": 1}))
    assert "prior of a is cut off" in message


def test_random_transformed_data_do_not_hide_the_sizes(write_model):
    code = """transformed data { real y = normal_rng(0, 1); int K = 2; }
        parameters { vector[K] a; } model { a[1] ~ normal(0, 1); y ~ normal(a, 1); }"""
    (message,) = warnings_about_priors(load(write_model(code)))
    assert "no proper prior for a" in message


@pytest.mark.parametrize("name", supports.CDFS)
def test_each_distribution_function_is_the_integral_of_its_density(name):
    count = 1 if name == "std_normal" else supports.CDFS[name].__code__.co_argcount
    arguments = (0.4, 2.6, 0.3)[: count - 1]

    def density(y):
        return np.exp(DENSITIES[name]((y, *arguments), None))

    assert supports.mass(name, 0.5, 0.9, *arguments) == pytest.approx(
        integrate.quad(density, 0.5, 0.9)[0]
    )
