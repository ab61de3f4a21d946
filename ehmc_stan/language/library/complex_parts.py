"""Definitions of the functions of complex containers, from those of their two real parts."""

from ehmc_stan.language.types import Type

# How many of the first arguments are the values in which a function is linear.
_IN_TWO = "add add_diag append_array append_col append_row subtract"
_IN_ONE = (
    "block col cumulative_sum diag_matrix diagonal head minus plus rep_array rep_matrix "
    "rep_row_vector rep_vector reverse row segment sub_col sub_row sum "
    "tail to_array_1d to_array_2d to_matrix to_row_vector to_vector trace transpose"
)
_LINEAR = dict.fromkeys(_IN_ONE.split(), 1) | dict.fromkeys(_IN_TWO.split(), 2)
_BILINEAR = (
    *("columns_dot_product", "diag_post_multiply", "diag_pre_multiply"),
    *("elt_multiply", "multiply", "rows_dot_product"),
)
# Stan conjugates the first factor of these. Each is beside the product that its parts have.
_CONJUGATING = {
    **dict.fromkeys(("dot_product", "dot_self"), "dot_product"),
    **{f"{each}_dot_self": f"{each}_dot_product" for each in ("columns", "rows")},
}
# For scalars, vectors and matrices. The arguments are a + bi and c + di, and h is |c + di|.
_QUOTIENT = (
    "to_complex(({a} .* ({c} ./ {h}) + {b} .* ({d} ./ {h})) ./ {h},"
    " ({b} .* ({c} ./ {h}) - {a} .* ({d} ./ {h})) ./ {h})"
)
_MODULUS = "pow(hypot({a}, {b}), {c}) .* exp(-{d} .* atan2({b}, {a}))"
_ANGLE = "{c} .* atan2({b}, {a}) + lmultiply({d}, hypot({a}, {b}))"
_ELEMENTWISE = {
    "abs": "hypot({a}, {b})",
    "conj": "to_complex({a}, -{b})",
    "divide": _QUOTIENT,
    "elt_divide": _QUOTIENT,
    "pow": f"to_complex({_MODULUS} .* cos({_ANGLE}), {_MODULUS} .* sin({_ANGLE}))",
}
NAMES = frozenset((*_LINEAR, *_BILINEAR, *_CONJUGATING, *_ELEMENTWISE, "to_complex"))


def _filled(value: str, like: str, kind: Type) -> str:
    sizes = f"rows({like}), cols({like})" if kind.form == "matrix" else f"size({like})"
    return f"rep_{kind.form}({value}, {sizes})"


def value_of(name: str, given: tuple[Type, ...]) -> str | None:
    """Give the value of a call whose arguments are named x1, x2 and so on, if there is a rule."""
    names = [f"x{place}" for place in range(1, len(given) + 1)]
    has_arrays = any(kind.array_rank for kind in given)
    if name == "to_complex":
        if has_arrays or len({kind.form for kind in given}) < 2:
            return None
        if given[0].is_scalar:
            return f"to_complex({_filled('x1', 'x2', given[1])}, x2)"
        return f"to_complex(x1, {_filled('x2', 'x1', given[0])})"
    if not any(kind.is_complex for kind in given):
        return None
    real, imaginary = ([f"get_{part}({x})" for x in names] for part in ("real", "imag"))
    if name in _LINEAR:
        count = _LINEAR[name]
        parts = (f"{name}({', '.join(x[:count] + names[count:])})" for x in (real, imaginary))
        return f"to_complex({', '.join(parts)})"
    a, b, c, d = real[0], imaginary[0], real[-1], imaginary[-1]
    if name in (*_BILINEAR, "divide", "elt_divide") and not given[1].is_complex:
        return f"to_complex({name}({a}, x2), {name}({b}, x2))"
    if name in _BILINEAR and not given[0].is_complex:
        return f"to_complex({name}(x1, {c}), {name}(x1, {d}))"
    ac, ad, bc, bd = (f"{_CONJUGATING.get(name, name)}({x}, {y})" for x in (a, b) for y in (c, d))
    if name in _BILINEAR:
        return f"to_complex({ac} - {bd}, {ad} + {bc})"
    if name in _CONJUGATING and not has_arrays:
        return f"to_complex({ac} + {bd}, {ad} - {bc})"
    if name in _ELEMENTWISE and not has_arrays:
        return _ELEMENTWISE[name].format(a=a, b=b, c=c, d=d, h=f"hypot({c}, {d})")
    return None
