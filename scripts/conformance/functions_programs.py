"""The programs that put a form in each place where Stan allows a call.

Every program folds the result into one number, from the same free numbers. So one answer from
CmdStan, for a program that holds many forms, is the reference for all the places.
"""

import json
import re
from collections.abc import Sequence

import numpy as np

from conformance.functions_forms import Form
from ehmc_stan.language.types import REAL, Type

DIMENSION = 90
POINTS = np.random.default_rng(0).uniform(-1, 1, (2, DIMENSION)).round(3).tolist()
DRAWS = 2000
USUAL_PLACES = ("model", "generated")
PLACES = (*USUAL_PLACES, "observed", "tilde", "interpreted", "data", "branch", "ode")

_HEAD = f"data {{ int form; vector[{DIMENSION}] d; }}"
_PARAMETERS = f"parameters {{ vector[{DIMENSION}] p; }}"
_CONDITIONED = re.compile(r"_(lp[dm]f|lc?cdf|cdf)$")


def data(form: int = 0) -> str:
    return json.dumps({"form": form, "d": POINTS[0]})


def _folds(kind: Type) -> dict[str, None]:
    """Give the functions that weigh each element of a value by its position."""
    if kind.members:
        return {text: None for member in kind.members for text in _folds(member)}
    if kind.is_complex:
        return _folds(kind.of_scalars(REAL))
    if kind.is_scalar:
        return {}
    inner = (
        kind.in_array(-1) if kind.array_rank else Type("row_vector" if kind.rank > 1 else "real")
    )
    count = "rows(x)" if kind.base == "matrix" and not kind.array_rank else "size(x)"
    loop = f"for (i in 1:{count}) s += cos({kind.rank}.1 * i) * {_folded(inner, 'x[i]')};"
    # Stan's compiler does not inline a function that is overloaded, so the call stays one call.
    name = _fold_name(kind)
    text = f"void {name}() {{}} real {name}({kind} x) {{ real s = 0; {loop} return s; }}"
    return {**_folds(inner), text: None}


def _fold_name(kind: Type) -> str:
    return f"fold_{kind.base}_{kind.array_rank}"


def _folded(kind: Type, value: str) -> str:
    if kind.members:
        parts = (f"{n} * {_folded(m, f'{value}.{n}')}" for n, m in enumerate(kind.members, 1))
        return f"({' + '.join(parts)})"
    if kind.is_complex:
        real = kind.of_scalars(REAL)
        return (
            f"({_folded(real, f'get_real({value})')} - 2 * {_folded(real, f'get_imag({value})')})"
        )
    return value if kind.is_scalar else f"{_fold_name(kind)}({value})"


def _functions(forms: Sequence[Form], *more: str) -> str:
    texts = {text: None for form in forms for text in (*_folds(form.result), form.functions)}
    return "functions {\n" + "\n".join([*texts, *more]) + "\n}"


def _body(form: Form, statement: str, source: str = "p", first: str | None = None) -> str:
    """Give a block that declares the arguments. In `statement`, `{}` is the folded result."""
    lines, given = [], []
    for place, (declared, value, _) in enumerate(form.arguments):
        value = value.replace("$", first if first and not place else source).replace("#", "d")
        if declared:
            lines.append(f"{declared} a{place} = {value};")
        given.append(f"a{place}" if declared else value)
    if statement == "~":
        name = form.name.rpartition("_")[0]
        return f"{{ {' '.join(lines)} {given[0]} ~ {name}({', '.join(given[1:])}); }}"
    listed = ", ".join(given)
    if _CONDITIONED.search(form.name) and len(given) > 1:
        listed = f"{given[0]} | {', '.join(given[1:])}"
    value = _folded(form.result, f"{form.name}({listed})")
    if form.name.startswith("svd") and not form.is_complex:
        # The sign of a pair of singular vectors is arbitrary.
        value = re.sub(r"\((svd\w*\(a0\)(\.\d)?)\)", r"(square(\1))", value)
    return f"{{ {' '.join(lines)} {statement.format(value)} }}"


def is_random(form: Form) -> bool:
    return form.name.endswith("_rng")


def _transformed(body: str) -> str:
    return f"transformed parameters {{ real out = 0; {body} }} model {{ target += out; }}"


def reference_program(forms: Sequence[Form]) -> str:
    """Give one program in which the datum `form` chooses among these, which are all alike."""
    random = is_random(forms[0])
    statement = f"for (n in 1:{DRAWS}) out[n] = {{}};" if random else "out = {};"
    body = "\n".join(f"if (form == {n}) {_body(form, statement)}" for n, form in enumerate(forms))
    if random:
        rest = f"generated quantities {{ vector[{DRAWS}] out; {body} }}"
    elif forms[0].name.endswith("_jacobian"):
        rest = _transformed(body)
    else:
        rest = f"model {{ real out; {body} target += out; }}"
    return "\n".join([_functions(forms), _HEAD, _PARAMETERS, rest])


def applies(form: Form, place: str) -> bool:
    if form.name.endswith("_jacobian"):
        return place in ("model", "generated", "interpreted", "branch")
    if is_random(form):
        return place in ("generated", "interpreted", "data")
    if place == "tilde":
        return form.name.endswith(("_lpdf", "_lpmf"))
    if place == "observed":
        return len(form.arguments) > 1 and bool(form.arguments[0].numbers)
    return place != "ode" or not any("#" in each.value for each in form.arguments)


def program(form: Form, place: str) -> str:
    """Give a program whose density, or whose last output, is the form's folded result."""
    more, before = [], ""
    value = _body(form, "out = {};", first="d" if place == "observed" else None)
    if place == "branch":
        value = f"if (p[{DIMENSION}] > -2) {value}"
    if form.name.endswith("_jacobian"):
        rest = _transformed(value)
    elif place in ("generated", "interpreted"):
        rest = f"generated quantities {{ real out; {value} }}"
    elif place == "data":
        before = f"transformed data {{ real fixed; {_body(form, 'fixed = {};', 'd')} }}"
        rest = "generated quantities { real out = fixed; }"
    elif place == "tilde":
        rest = f"model {_body(form, '~')}"
    elif place == "ode":
        more = [f"vector rate(real t, vector y, vector p) {{ real out; {value} return [out]'; }}"]
        rest = "model { target += ode_rk45(rate, [0.0]', 0.0, {1.0}, p)[1, 1]; }"
    elif place == "branch":
        rest = f"model {{ if (p[{DIMENSION}] > -2) {_body(form, 'target += {};')} }}"
    else:
        rest = f"model {{ real out; {value} target += out; }}"
    return "\n".join([_functions([form], *more), _HEAD, before, _PARAMETERS, rest])
