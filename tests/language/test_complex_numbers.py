"""The rewrite that holds complex values as pairs, and the functions of them that we supply."""

import numpy as np
import pytest
from snippets import assert_computes, output, tree_of

from ehmc_stan.language.rewrites.complex_numbers import pair_complex_numbers

POINT = np.random.default_rng(1).uniform(-1.5, 1.5, 12)
DECLARED = """
complex z = to_complex(p[1], p[2]);
complex w = p[3] + p[4] * 1i;
complex_vector[6] v = to_complex(p[1:6], p[7:12]);
complex_matrix[2, 3] M = to_matrix(v, 2, 3);
"""


def values(p):
    v = p[:6] + 1j * p[6:]
    return {"z": p[0] + 1j * p[1], "w": p[2] + 1j * p[3], "v": v, "M": v.reshape(3, 2).T}


def check(expression, exact, statements="", functions="", point=POINT):
    def parts(p):
        value = exact(**values(p))
        return np.real(value) - 2 * np.imag(value)

    shape = np.shape(parts(point))
    declared = ("real", "vector", "matrix")[len(shape)] + str([*shape] or "")
    real = f"get_real({expression}) - 2 * get_imag({expression})"
    assert_computes(declared, real, parts, point, functions, DECLARED + statements)


ELEMENTARY = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh"


@pytest.mark.parametrize("name", ELEMENTARY.split())
def test_elementary_functions_in_every_quadrant(name):
    exact = getattr(np, f"arc{name[1:]}" if name.startswith("a") else name)
    listed = ", ".join(f"{name}({x})" for x in ("z", "-z", "conj(2 * z)", "-conj(2 * z)"))
    check(f"[{listed}]'", lambda z, **_: exact([z, -z, 2 * z.conj(), -2 * z.conj()]))


VALUES = {
    "z * w / (z - 2) + 3": lambda z, w, **_: z * w / (z - 2) + 3,
    "z ^ w + 2 ^ z": lambda z, w, **_: z**w + 2**z,
    "polar(abs(z), arg(w)) * norm(w)": lambda z, w, **_: abs(z) * w * abs(w),
    "(z == z) + 2 * (z != w) + (w == p[3]) * 4i": lambda **_: 3,
    "M * v[1:3] + p[1:2]": lambda M, v, **_: M @ v[:3] + v[:2].real,
    "v .* v ./ (1 + v) * w": lambda v, w, **_: v * v / (1 + v) * w,
    "M[1]' - M[2, 3] * M[2][{3, 2, 1}]'": lambda M, **_: M[0] - M[1, 2] * M[1, ::-1],
    "append_row(M / (M' * M + identity_matrix(3)), [1, z, 2])": lambda M, z, **_: np.vstack(
        [M @ np.linalg.inv(M.T @ M + np.eye(3)), [1, z, 2]]
    ),
    "sum(v) + prod(M) + rows(M) * size(v)": lambda v, **_: v.sum() + v.prod() + 12,
    "p[1] > 0 ? 1 : z": lambda z, **_: 1 if z.real > 0 else z,
    "singular_values(M)": lambda M, **_: np.linalg.svd(M)[1],
    "fft(v)": lambda v, **_: np.fft.fft(v),
    "fft(p[1:5])": lambda v, **_: np.fft.fft(v[:5].real),
    "inv_fft(append_row(v, v .* v))": lambda v, **_: np.fft.ifft(np.append(v, v * v)),
    "fft2(M) + inv_fft2(M)": lambda M, **_: np.fft.fft2(M) + np.fft.ifft2(M),
    "to_vector(pow({z, w}, 2))": lambda z, w, **_: np.array([z, w]) ** 2,
}


@pytest.mark.parametrize("expression", VALUES)
def test_values_and_gradients(expression):
    check(expression, VALUES[expression])


def test_assignments_to_elements():
    def exact(M, z, w, **_):
        return np.array([[1, M[0, 1] * z, w], M[1].real])

    check("M", exact, "M[1, 1] = 1; M[1][2] *= z; M[1, 3] = w; M[2] = get_real(M[2]);")


def test_functions_arrays_and_loops():
    functions = "complex twice(complex x) { return 2 * x; } complex one() { return 1; }"
    statements = (
        "array[2] complex_vector[2] a = {v[1:2], p[1:2]}; a[2, 1] = twice(3); complex s = one();"
        "for (each in a) for (x in each) s += x;"
    )
    check("s", lambda v, **_: 7 + v[:2].sum() + v[1].real, statements, functions)


def test_whole_parts_are_reals():
    assert output("real y = get_real(to_complex(1, 3)) / get_imag(2i);") == 0.5


@pytest.mark.parametrize(
    "source",
    [
        "parameters { real p; } model { target += cos(p); }",
        "generated quantities { complex y = 2i; }",
        "model { target += abs(eigenvalues([[1]])[1]); }",
    ],
)
def test_the_tree_is_the_same_if_it_has_no_complex_value_or_one_that_must_stay(source):
    tree = tree_of(source)
    assert pair_complex_numbers(tree) is tree
