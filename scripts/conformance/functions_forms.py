"""The calls that the sweep of the function library makes: a few for each name and arity."""

import re
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from conformance.functions_arguments import Builder, recipes
from ehmc_stan.language.parsing import parse_statements
from ehmc_stan.language.types import INT, REAL, VECTOR, Type

# An argument with more indices than this is one more loop around the same code.
MAX_RANK = 3
# Arguments that Stan's compiler wants to be data, which its list does not show.
_DATA = {
    "quantile": (0, 1),
    "to_int": (0,),
    "hmm_hidden_state_prob": (0, 1, 2),
    **{f"linspaced_{kind}": (1, 2) for kind in ("array", "vector", "row_vector")},
}
# The functions whose last argument is a fraction, for which no integer will do.
_FRACTIONAL = re.compile(
    "atanh|log1m|inv_Phi|inv_erfc|std_normal_qf|(bernoulli|binomial|skew_double_exponential)_rng"
)


class Signature(NamedTuple):
    name: str
    arguments: tuple[Type, ...]
    result: Type

    @property
    def is_complex(self) -> bool:
        return any(each.is_complex for each in self.arguments)


class Local(NamedTuple):
    """An argument: its sized type, its value, and the free numbers that it is made from."""

    declared: str
    value: str
    numbers: range


@dataclass(frozen=True)
class Form:
    """A call. In its text `$` stands for the free numbers, and `#` for a copy that is data."""

    name: str
    label: str
    result: Type
    arguments: tuple[Local, ...]
    is_complex: bool = False
    functions: str = ""


@cache
def _listing(cmdstan: Path) -> str:
    command = [cmdstan / "bin/stanc", "--dump-stan-math-signatures"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def listed_names(cmdstan: Path) -> set[str]:
    return set(re.findall(r"^\w+", _listing(cmdstan), re.MULTILINE))


def listed_signatures(cmdstan: Path) -> list[Signature]:
    """Ask Stan's compiler for its signatures. Those that take a function are left out."""
    text = _listing(cmdstan)
    known: dict[str, Type] = {}

    def read(words: str) -> Type:
        if words not in known:
            known[words] = parse_statements(f"{words} f();")[0].returns
        return known[words]

    signatures = []
    for name, given, result in re.findall(r"^(\w+)\(([^=\n]*)\) => ([^=\n]*)$", text, re.MULTILINE):
        arguments = re.split(r", (?=\w)", given.replace("data ", "")) if given else ()
        signatures.append(Signature(name, tuple(map(read, arguments)), read(result)))
    return signatures


def _cost(signature: Signature, *wanted: Type) -> float:
    """Tell how far a signature is from the wanted type at each place. The last one repeats."""
    total = 0.0
    for place, given in enumerate(signature.arguments):
        goal = wanted[min(place, len(wanted) - 1)]
        total += abs(given.rank - goal.rank) + 0.1 * (given != goal)
        total += 0.5 * (given.array_rank != goal.array_rank)
        total += 1.2 * ((given.base == "int") != (goal.base == "int"))
    return total


_MATRIX, _ROW, _REALS = Type("matrix"), Type("row_vector"), REAL.in_array()
_USUAL = ((REAL,), (VECTOR,), (VECTOR.in_array(), REAL))
_UNUSUAL = (
    *((INT,), (_ROW,), (_MATRIX,), (_REALS,), (INT.in_array(),), (VECTOR.in_array(),)),
    *((REAL, _ROW), (_REALS, REAL), (REAL.in_array(2),), (_MATRIX.in_array(), INT)),
    (VECTOR.in_array(), VECTOR.in_array(), REAL, _REALS),
)


def chosen(signatures: list[Signature], wide: bool = False) -> list[Signature]:
    """Choose scalars, vectors and a mixture for each name and arity, and if `wide` other types."""

    def key(signature: Signature) -> tuple[str, int, bool]:
        return signature.name, len(signature.arguments), signature.is_complex

    small = [s for s in signatures if all(each.rank <= MAX_RANK for each in s.arguments)]
    small = [
        s for s in small if not (_FRACTIONAL.fullmatch(s.name) and s.arguments[-1].base == "int")
    ]
    picked: dict[Signature, None] = {}
    for (*_, is_complex), members in groupby(sorted(small, key=key), key):
        group = list(members)
        for wanted in _USUAL[: 3 - is_complex] + _UNUSUAL * wide:
            picked[min(group, key=lambda signature: _cost(signature, *wanted))] = None
    return list(picked)


def forms_of(signature: Signature) -> Iterator[Form]:
    name, kinds, result = signature
    for number, words in enumerate(recipes(name, len(kinds))):
        builder, arguments = Builder(), []
        for place, (kind, word) in enumerate(zip(kinds, words, strict=True)):
            if name == "to_matrix" and kind.rank == 2 and len(kinds) > 1:
                word = "@4x1"
            if name == "bernoulli_logit_glm_rng" and place == 1 and kinds[0] == _ROW:
                word = "@1"
            first = builder.used
            declared, value = builder.argument(kind, word)
            if place in _DATA.get(name, ()):
                declared, value, first = "", value.replace("$", "#"), builder.used
            arguments.append(Local(declared, value, range(first, builder.used)))
        label = f"{name}({', '.join(map(str, kinds))})" + f" #{number + 1}" * bool(number)
        yield Form(name, label, result, tuple(arguments), signature.is_complex)


_OLD_ODE = "array[] real f(real t, array[] real y, array[] real k, array[] real r, array[] int i)"
_OLD = "vector f(vector y, vector k, data array[] real r, data array[] int i)"
_INTEGRAND = "real f(real x, real c, array[] real k, array[] real r, array[] int i)"
_RATE = "vector f(real t, vector y, real k) { return -k * y; }"
_SUM = "real f(array[] real y, int a, int b, real k) { return normal_lpdf(y | k, 2); }"
_TIGHT = "1e-10; 1e-10; 100000"
_ADJOINT = "1e-10; [1e-10]'; 1e-10; [1e-10]'; 1e-10; 1e-10; 100000; 100; 1; 2; 2"
# The functions that take a function: their names, its definition, their results and arguments.
_SOLVERS = (
    *(
        (
            "integrate_ode_rk45 integrate_ode_bdf integrate_ode_adams"
            + " integrate_ode" * (not more),
            f"{_OLD_ODE} {{ return {{-k[1] * y[1]}}; }}",
            REAL.in_array(2),
            "f; {$[1]}; 0.0; {0.5, 1.0}; {$[2]}; {1.0}; {1}" + more,
        )
        for more in ("", f"; {_TIGHT}")
    ),
    *(
        (
            "algebra_solver algebra_solver_newton",
            f"{_OLD} {{ return y + y .* y .* y - k; }}",
            VECTOR,
            "f; [0.1, 0.1]'; $[1:2]; {1.0}; {1}" + more,
        )
        for more in ("", "; 1e-10; 1e-8; 1000")
    ),
    *(
        (
            "integrate_1d",
            f"{_INTEGRAND} {{ return exp(k[1] * x - x * x); }}",
            REAL,
            f"f; {limits}; {{$[2]}}; {{1.0}}; {{1}}",
        )
        for limits in ("$[1]; 2 + $[3]", "0.0; positive_infinity()")
    ),
    ("map_rect", f"{_OLD} {{ return y * k[1] * r[1]; }}", VECTOR,
     "f; $[1:2]; {$[3:3], $[4:4]}; {{1.0}, {2.0}}; {{1}, {2}}"),
    ("ode_rk45 ode_bdf ode_adams ode_ckrk", _RATE, VECTOR.in_array(),
     "f; $[1:1]; 0.0; {0.5, 1.0}; $[2]"),
    ("ode_rk45_tol ode_bdf_tol ode_adams_tol ode_ckrk_tol", _RATE, VECTOR.in_array(),
     f"f; $[1:1]; 0.1 * $[3]; {{0.5, 1 + 0.1 * $[4]}}; {_TIGHT}; $[2]"),
    ("ode_adjoint_tol_ctl", _RATE, VECTOR.in_array(),
     f"f; $[1:1]; 0.0; {{0.5, 1.0}}; {_ADJOINT}; $[2]"),
    *(
        (name, "vector f(real t, vector y, vector s, real k) { return s + k * y; }",
         VECTOR.in_array(), f"f; [1.0]'; [-$[1]]'; 0.0; {{0.5, 1.0}}; {more}$[1]")
        for name, more in (("dae", ""), ("dae_tol", f"{_TIGHT}; "))
    ),
    *(
        (names, "vector f(vector y, vector k) { return y + y .* y .* y - k; }", VECTOR,
         f"f; [0.1, 0.1]'; {more}$[1:2]")
        for names, more in (
            ("solve_newton solve_powell", ""),
            ("solve_newton_tol solve_powell_tol", "1e-10; 1e-8; 1000; "),
        )
    ),
    ("reduce_sum reduce_sum_static", _SUM, REAL, "f; to_array_1d($[1:5]); 2; $[6]"),
)  # fmt: skip


def solver_forms() -> Iterator[Form]:
    for number, (names, function, result, arguments) in enumerate(_SOLVERS):
        for name in names.split():
            own = f"callback_{number}"
            given = [Local("", text, range(0)) for text in (own, *arguments.split("; ")[1:])]
            label = f"{name}({arguments.replace(';', ',').replace('$', 'p')})"
            yield Form(
                name, label, result, tuple(given), False, function.replace(" f(", f" {own}(")
            )


def all_forms(signatures: list[Signature], wide: bool = False) -> list[Form]:
    return [
        *(form for each in chosen(signatures, wide) for form in forms_of(each)),
        *solver_forms(),
    ]
