"""Finding, in a program's text, the parameters whose priors do not integrate to 1.

Stan does not tell a prior from a likelihood, so this goes by what stands left of a `~` or a `|`.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ehmc_stan.core.messages import name_flagged
from ehmc_stan.language.declarations import Declaration, names_in
from ehmc_stan.language.expressions import evaluate
from ehmc_stan.language.program import PARAMETERS, TRANSFORMED
from ehmc_stan.language.statements import closing, statement_start, tildes
from ehmc_stan.model.model import Model

_DENSITY_CALL = re.compile(r"\b(\w+)_lu?p[dm]f\s*(?=\()")
_LP_CALL = re.compile(r"\b\w+_lp\s*(?=\()")
_INCREMENT = re.compile(r"\btarget\s*\+=([^;]*)")
_ASSIGNMENT = re.compile(r"(?<![<>=!])=(?!=)")
_TARGET_NAME = re.compile(r"(\w+)\s*(?:\[.*\])?\s*[-+*/.]*\s*$", re.DOTALL)
# With one of these, a program may be normalizing a prior that a bound cuts off.
_OWN_NORMALIZATION = re.compile(
    r"_lc?cdf\b|_cdf\b|\btarget\s*\+=[^;|]*;|\blog2?\s*\(\s*2?[.0]*\s*\)"
)
_FINITE_VOLUME = re.compile(r"simplex|corr|unit_vector|stochastic")
_SUBSET = re.compile(r"ordered|sum_to_zero")

# The support of the usual priors, with None for no bound.
_SUPPORTS: dict[str, tuple[float | None, float | None]] = {
    **dict.fromkeys(("normal", "std_normal", "student_t", "cauchy", "logistic"), (None, None)),
    **dict.fromkeys(("double_exponential", "skew_normal", "gumbel"), (None, None)),
    **dict.fromkeys(("exponential", "gamma", "inv_gamma", "lognormal", "weibull"), (0, None)),
    **dict.fromkeys(("chi_square", "inv_chi_square", "scaled_inv_chi_square"), (0, None)),
    "beta": (0, 1),
}


class _Density(NamedTuple):
    """A term of the target that is a density of `variate`. The distribution is "" if unknown."""

    variate: str
    distribution: str = ""


def _densities(code: str) -> Iterator[_Density]:
    for tilde in tildes(code):
        yield _Density(tilde.variate, "" if tilde.truncation else tilde.distribution)
    for call in _DENSITY_CALL.finditer(code):
        inside = code[call.end() + 1 : closing(code, call.end()) - 1]
        yield _Density(re.split(r"(?<!\|)\|(?!\|)", inside)[0], call[1])
    for call in _LP_CALL.finditer(code):
        yield from map(_Density, names_in(code[call.end() : closing(code, call.end())]))
    # A term that is written out by hand may be anything.
    for increment in _INCREMENT.finditer(code):
        if not _DENSITY_CALL.search(increment[1]):
            yield _Density(increment[1])


def _sources(code: str) -> dict[str, set[str]]:
    """Give, for each variable that is assigned, all the names that it depends on."""
    sources: dict[str, set[str]] = {}
    for mark in _ASSIGNMENT.finditer(code):
        left = code[statement_start(code, mark.start()) : mark.start()]
        # The last name outside brackets, since a declaration has its type first.
        while (shorter := re.sub(r"\[[^\[\]]*\]", "", left)) != left:
            left = shorter
        if "<" not in left.rpartition(">")[2] and (name := _TARGET_NAME.search(left)):
            right = code[mark.end() : code.find(";", mark.end())]
            sources.setdefault(name[1], set()).update(names_in(right))
    for names in sources.values():
        while more := set().union(*(sources.get(name, ()) for name in names)) - names:
            names |= more
    return sources


def _bounds(model: Model, declaration: Declaration) -> list[float | None]:
    """Give the bounds. One that is not a plain number of the data is NaN."""
    found = [
        (b, b and evaluate(b, model.data)) for b in (declaration.type.lower, declaration.type.upper)
    ]
    return [
        None if not text else float("nan") if value is None else float(value)
        for text, value in found
    ]


def _is_cut_off(model: Model, declaration: Declaration, distribution: str) -> bool:
    if distribution not in _SUPPORTS:
        return False
    (lower, upper), (least, most) = _bounds(model, declaration), _SUPPORTS[distribution]
    below = lower is not None and not (least is not None and lower <= least)
    above = upper is not None and not (most is not None and upper >= most)
    return below or above or bool(_SUBSET.search(declaration.text))


def doubts_about_priors(model: Model) -> list[str]:
    """Warn of flat priors, and of priors that a declaration cuts off."""
    if model.program is None:
        return [
            "Without the program's source, nothing shows that each parameter has a proper prior."
        ]
    code = model.program.blocks(TRANSFORMED, "model")
    sources, densities = _sources(code), list(_densities(code))
    observed = {name for name, values in model.data.items() if values.dtype.kind == "f"}
    covered: set[str] = set()
    for density in densities:
        names = names_in(density.variate)
        derived = set().union(*(sources.get(name, ()) for name in names))
        # The density of a residual is a likelihood. One that is written by hand may be both.
        if not (density.distribution and observed & (names | derived)):
            covered |= names | derived
    improper, flat, cut = list[str](), list[str](), list[str]()
    for declaration in model.program.declarations[PARAMETERS]:
        name, (lower, upper) = declaration.name, _bounds(model, declaration)
        if not any(v.size for v in model.layout.parameters if v.root == name):
            continue
        own = (
            d for d in densities if re.fullmatch(rf"\s*(to_vector\()?{name}\b[^-+*/]*", d.variate)
        )
        if any(_is_cut_off(model, declaration, d.distribution) for d in own):
            cut += [] if _OWN_NORMALIZATION.search(code) else [name]
        elif name in covered:
            continue
        elif lower is not None and upper is not None:
            flat += [] if upper - lower == 1 else [name]
        else:
            (flat if _FINITE_VOLUME.search(declaration.text) else improper).append(name)
    return [
        text.format(name_flagged(names, names))
        for names, text in ((improper, _IMPROPER), (flat, _FLAT), (cut, _CUT_OFF))
        if names
    ]


_IMPROPER = (
    "The program seems to have no proper prior for {}. The evidence then has an arbitrary factor, "
    "and a Bayes factor means nothing. Give each parameter a prior."
)
_FLAT = (
    "The flat prior of {} is not normalized, so the evidence is too large by the volume of its "
    "range. State the prior, as in `~ uniform(a, b)` or `~ dirichlet(...)`."
)
_CUT_OFF = (
    "The prior of {} is cut off by its declaration and not normalized again, so the evidence is "
    "too small by the mass that is cut off. Truncate it, as in `~ normal(0, 1) T[0, ]`, or add the "
    "constant to `target`."
)
