"""Choosing a definition for the types of a call, and writing the vectorized ones.

The library defines most functions once. A call with a row vector or an array in the place of a
vector gets a definition that converts it. A call with one more dimension gets one that loops.
"""

from collections.abc import Sequence
from functools import cache

from ehmc_stan.language.library import complex_parts
from ehmc_stan.language.library.catalog import definitions, heading, takes_complex
from ehmc_stan.language.scopes import indexed_type
from ehmc_stan.language.signatures import result_type
from ehmc_stan.language.types import ROW_VECTOR, VECTOR, Type, promotions

# The functions that Stan applies to each element of a container, beside those with these endings.
_ELEMENTWISE = ("_rng", "cdf", "_unconstrain", "to_int")
# The sizes that unconstraining gives to an m by n value, by how the function's name starts.
_FREE_SIZES = {
    ("simplex", "sum_to_zero"): ("{m} - 1", "{n} - 1"),
    ("stochastic_column",): ("{m} - 1", "{n}"),
    ("stochastic_row",): ("{m}", "{n} - 1"),
    ("corr_", "cholesky_factor_corr"): ("({m} * ({m} - 1)) %/% 2",),
    ("cov_", "cholesky_factor_cov"): ("({n} * ({n} + 1)) %/% 2 + ({m} - {n}) * {n}",),
    ("",): ("{m}", "{n}"),
}
# The runtime's interpreter gives wrong values for the vectorized forms of these.
_VECTORIZED = {"student_t_lccdf": "student_t_lcdf(-x1 | x2, -x3, x4)"}


@cache
def supplied_names() -> frozenset[str]:
    """Name the functions that may have a definition."""
    return complex_parts.NAMES.union(definitions(), _VECTORIZED)


@cache
def definition_for(name: str, given: tuple[Type, ...]) -> str | None:
    """Give the text of the definition that takes these types, if the library can make one."""
    if value := complex_parts.value_of(name, given):
        return _function(name, given, f"return {value};")
    if name in _VECTORIZED and not all(kind.is_scalar for kind in given):
        return _function(name, given, f"return {_VECTORIZED[name]};")
    is_complex = any(kind.is_complex for kind in given)
    options = {
        text: [each.type for each in heading(text).arguments]
        for text in definitions().get(name, ())
        if (is_complex or not takes_complex(text)) and len(heading(text).arguments) == len(given)
    }
    steps = {text: list(map(promotions, given, wanted)) for text, wanted in options.items()}
    if fitting := [text for text in options if None not in steps[text]]:
        return min(fitting, key=lambda text: sum(step or 0 for step in steps[text]))
    for wanted in options.values():
        converted = list(map(_converted, _names(given), given, wanted))
        if None not in converted:
            return _function(name, given, f"return {name}({', '.join(map(str, converted))});")
    if name.endswith(_ELEMENTWISE):
        for wanted in options.values():
            if looped := _looped(name, given, wanted):
                return _function(name, given, looped)
    if name == "to_complex" or (is_complex and name in ("abs", "conj", "pow")):
        looped = _looped(name, given, [kind.element for kind in given], is_built_in=True)
        return looped and _function(name, given, looped)
    return None


def _names(given: Sequence[Type]) -> list[str]:
    return [f"x{place}" for place in range(1, len(given) + 1)]


def _function(name: str, given: tuple[Type, ...], body: str) -> str:
    arguments = ", ".join(f"{kind} {x}" for kind, x in zip(given, _names(given), strict=True))
    return f"{result_type(name, given)} {name}({arguments}) {{ {body} }}"


def _converted(value: str, given: Type, wanted: Type) -> str | None:
    if promotions(given, wanted) is not None:
        return value
    if wanted == VECTOR and given.rank == 1 and not given.is_complex:
        return f"to_vector({value})"
    is_transposed = (given, wanted) == (ROW_VECTOR.in_array(), VECTOR.in_array())
    return f"as_vectors({value})" if is_transposed else None


def _looped(
    name: str, given: tuple[Type, ...], wanted: list[Type], is_built_in: bool = False
) -> str | None:
    """Write the loop over the first index of the arguments that have too many."""
    names = _names(given)
    extra = [
        kind.array_rank > goal.array_rank or (goal.is_scalar and kind.rank == 1)
        for kind, goal in zip(given, wanted, strict=True)
    ]
    inner = [indexed_type(k, [False]) if more else k for k, more in zip(given, extra, strict=True)]
    if not any(extra) or not (is_built_in or definition_for(name, tuple(inner))):
        return None
    first, *others = (x for x, more in zip(names, extra, strict=True) if more)
    checks = "".join(
        f'check_match(size({first}), size({x}), "the sizes of the arguments");' for x in others
    )

    def call(index: str) -> str:
        arguments = (x + f"[{index}]" * more for x, more in zip(names, extra, strict=True))
        return f"{name}({', '.join(arguments)})"

    result = result_type(name, given)
    if result.is_scalar:
        start, step = ("1", "*=") if name.endswith("_cdf") else ("0", "+=")
        loop = f"for (n in 1:size({first})) y {step} {call('n')};"
        return f"{checks} real y = {start}; {loop} return y;"
    levels = [first + "[1]" * depth for depth in range(result.array_rank + 1)]
    counts = [f"size({level})" for level in levels[:-1]]
    free = next(sizes for start, sizes in _FREE_SIZES.items() if name.startswith(start))
    for size in free[result.form == "row_vector" :][: result.element.rank]:
        counts.append(size.format(m=f"rows({levels[-1]})", n=f"cols({levels[-1]})"))
    sizes = [
        "".join(f"{outer} == 0 ? 0 : " for outer in counts[: min(depth, result.array_rank)]) + count
        for depth, count in enumerate(counts)
    ]
    outer, own = ", ".join(sizes[: result.array_rank]), ", ".join(sizes[result.array_rank :])
    declared = f"array[{outer}] {result.base}" + f"[{own}]" * bool(own)
    return f"{checks} {declared} y; for (n in 1:size({first})) y[n] = {call('n')}; return y;"
