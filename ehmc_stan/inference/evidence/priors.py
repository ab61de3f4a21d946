"""Finding the parameters whose priors do not integrate to 1.

Stan does not tell a prior from a likelihood. Here a prior is a density whose variate holds
parameters and is not a residual, or a formula that compares them with no observations.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import inf
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from ehmc_stan.core.messages import name_flagged
from ehmc_stan.inference.evidence import masses
from ehmc_stan.inference.evidence.corrections import Entry, unpaid
from ehmc_stan.inference.evidence.tracing.expressions import Data
from ehmc_stan.inference.evidence.tracing.interpreter import Trace, trace
from ehmc_stan.inference.evidence.tracing.parameters import JOINT_OR_CORRELATION, ORDERED, Part
from ehmc_stan.inference.evidence.tracing.scalars import (
    OWN_DENSITY,
    WHOLE,
    Density,
    Element,
    Observed,
    Scalar,
    Term,
    below,
    elements_in,
    scalar,
)
from ehmc_stan.language import tree as t
from ehmc_stan.model.model import Model
from ehmc_stan.reference.constraints import free_size
from ehmc_stan.reference.evaluation import Evaluator
from ehmc_stan.reference.failures import EvaluationError

# Beside a density of data, such a term is the weight of a mixture's component.
_LOG_PROBABILITIES = ("log", "log1m", "log_inv_logit", "log1m_inv_logit")

_NO_SOURCE = "Without the program's source, nothing shows that each parameter has a proper prior."
_NOT_FOLLOWED = (
    "The priors could not be followed through the program ({}), so nothing shows that each "
    "parameter has a proper one."
)
_IMPROPER = (
    "The program seems to have no proper prior for {}. The evidence then has an arbitrary factor, "
    "and a Bayes factor means nothing. Give each parameter a prior."
)
_FLAT = (
    "The flat prior of {} is not normalized, so the evidence is off by the volume of its range. "
    "State the prior, as in `~ uniform(a, b)` or `~ dirichlet(...)`."
)
_CUT_OFF = (
    "The prior of {} is cut off by its declaration and not normalized again, so the evidence is "
    "too small by the mass that is cut off. Truncate it at the declared bounds, as in "
    "`~ normal(0, 1) T[0, ]`, or add the constant to `target`."
)


def warnings_about_priors(model: Model) -> list[str]:
    """Warn of improper priors, of flat ones, and of those that a declaration cuts off."""
    if model.program is None or model.reference is None:
        return [_NO_SOURCE]
    tree = model.program.tree
    try:
        with np.errstate(all="ignore"):
            faults = _Review(trace(tree, _data_values(model.reference.evaluator))).faults()
    except (ArithmeticError, LookupError, RecursionError, TypeError, ValueError) as error:
        # A branch that no draw takes is run too, and may hold an index or a size that is wrong.
        return [_NOT_FOLLOWED.format(error)]
    declared = [each.name for each in tree.declarations(t.PARAMETERS)]
    return [
        text.format(name_flagged(declared, (name in faults[text] for name in declared)))
        for text in (_IMPROPER, _FLAT, _CUT_OFF)
        if faults[text]
    ]


def _data_values(evaluator: Evaluator) -> Data:
    def value(expression: t.Expression) -> Any:
        try:
            return evaluator.value(expression)
        except EvaluationError:
            return None

    return value


def _is_plain_density(value: Scalar) -> bool:
    """Whether this is one of Stan's own densities, of one number."""
    is_built_in = isinstance(value, Density) and value.operation != OWN_DENSITY
    return is_built_in and value.arguments[0].operation != WHOLE


class _Review:
    """The terms of a target, sorted by the elements whose priors they may be.

    An element has a prior if it is the variate of a density, if it is matched with a density of a
    function of it, or if it is the subject of a formula.
    """

    def __init__(self, traced: Trace) -> None:
        self._parts, terms, self._point = traced
        self._sites = {site: n for n, site in enumerate(dict.fromkeys(x.site for x in terms))}
        self._direct: dict[Element, Term] = {}
        self._indirect: dict[Element, list[Term]] = defaultdict(list)
        self._formulas: dict[Element, list[Term]] = defaultdict(list)
        self._written: dict[Element, Term] = {}
        self._debts: dict[tuple[str, str, int], Entry] = {}
        self._integrals: dict[tuple[str, Any], float] = {}
        densities = [term for term in terms if getattr(term.value, "density", None)]
        priors = [term for term in densities if not term.value.density.observed]
        self._likelihood_sites = {term.site for term in densities} - {term.site for term in priors}
        for term in priors:
            if term.weight > 0:
                self._add_density(term)
        others = [term for term in terms if not getattr(term.value, "density", None)]
        self._add_formulas(others)
        self._credits, self._matched = self._corrections(others), self._match()

    def _add_density(self, term: Term) -> None:
        if not _is_plain_density(term.value):
            inner = (each for each in below([term.value], Density) if isinstance(each, Density))
            subjects = elements_in(v for each in inner if not each.observed for v in each.variates)
            for element in subjects:
                self._formulas[element].append(term)
            if len(subjects) == 1:
                self._written.setdefault(subjects[0], term)
        elif isinstance(variate := term.value.variates[0], Element):
            self._direct.setdefault(variate, term)
        else:
            for element in elements_in([variate]):
                self._indirect[element].append(term)

    def _add_formulas(self, terms: Sequence[Term]) -> None:
        """Take each statement's formulas as one, since they may share much of their work."""
        formulas: dict[t.Statement | None, list[Scalar]] = defaultdict(list)
        for weight, value, site in terms:
            if isinstance(value, Scalar) and value.observed < Observed.CONTAINER and not value.cdf:
                is_weight = site in self._likelihood_sites and value.operation in _LOG_PROBABILITIES
                formulas[site] += [] if is_weight else [scalar("*", weight, value)]
        for site, parts in formulas.items():
            term = Term(1, scalar("sum", *parts), site)
            for element in elements_in(parts):
                self._formulas[element].append(term)

    def _corrections(self, terms: Sequence[Term]) -> list[Entry]:
        """Sum the terms of each statement, unless all its densities are of data."""
        entries: dict[tuple[Any, ...], Entry] = {}
        for weight, value, site in terms:
            if site not in self._likelihood_sites and value != 0:
                cdf = getattr(value, "cdf", None)
                kind = masses.signature(self._point, cdf) if cdf else ()
                entry = entries.setdefault((site, *kind[:1]), Entry(0, self._sites[site], kind))
                entry.amount += weight * self._point.value(value)
        return list(entries.values())

    def _match(self) -> set[Element]:
        """Give each density of a function of elements to one of them that has no other prior."""
        lacking = [e for e in self._indirect if e not in self._direct and e not in self._formulas]
        if not lacking:
            return set()
        numbers: dict[Scalar, int] = {}
        columns = [
            numbers.setdefault(term.value, len(numbers))
            for element in lacking
            for term in self._indirect[element]
        ]
        starts = np.cumsum([0, *(len(self._indirect[element]) for element in lacking)])
        indices = np.array(columns, np.int32), starts.astype(np.int32)
        graph = csr_array((np.ones(len(columns)), *indices))
        partners = maximum_bipartite_matching(graph, perm_type="column")
        return {element for element, found in zip(lacking, partners, strict=True) if found >= 0}

    def faults(self) -> dict[str, set[str]]:
        """Give the names of the parameters under the text of each warning."""
        faults: dict[str, set[str]] = defaultdict(set)
        for part in self._parts:
            if free_size(part.word, part.shape) and part.name not in faults[_IMPROPER]:
                review = self._joint if part.word in JOINT_OR_CORRELATION else self._elementwise
                if not review(part):
                    faults[_IMPROPER].add(part.name)
        owing = set(unpaid(list(self._debts.values()), self._credits))
        for (name, text, _), debt in self._debts.items():
            if debt in owing and name not in faults[_IMPROPER]:
                faults[text].add(name)
        return faults

    def _owe(self, part: Part, amount: float, prior: Term | None = None) -> None:
        if amount:
            site, text = (self._sites[prior.site], _CUT_OFF) if prior else (-1, _FLAT)
            if (part.name, text, site) not in self._debts:
                kind = masses.signature(self._point, prior.value) if prior else ()
                self._debts[part.name, text, site] = Entry(0, site, kind)
            self._debts[part.name, text, site].amount += amount

    def _joint(self, part: Part) -> bool:
        """Enter what a structured part's prior lacks, and say whether it is proper."""
        if any(each in self._formulas or each in self._matched for each in part.elements):
            return True
        terms = [self._direct[each] for each in part.elements if each in self._direct]
        log_volume = masses.log_volume(part)
        if log_volume == inf and len(terms) < free_size(part.word, part.shape):
            return False
        if terms:
            priors = [term.value for term in terms]
            self._owe(part, masses.joint_shortfall(self._point, part, priors), terms[0])
        else:
            self._owe(part, -log_volume)
        return True

    def _elementwise(self, part: Part) -> bool:
        """Enter what the priors of a part's elements lack, and say whether they are proper."""
        if part.word in ORDERED:
            terms = [self._direct[each] for each in part.elements if each in self._direct]
            amount = masses.ordered_shortfall(self._point, part, [term.value for term in terms])
            if amount is not None:
                self._owe(part, amount, terms[0])
                return True
        unusual = []
        for place, element in enumerate(part.elements):
            if term := self._direct.get(element):
                self._owe(part, masses.shortfall(self._point, term.value, element), term)
            elif element in self._formulas or element in self._matched:
                unusual.append(element)
                self._owe_for_unusual(part, element)
            else:
                lower, upper = masses.bounds(self._point, element)
                if part.word in ORDERED and any(map(self._direct.get, part.elements[place:])):
                    upper = part.elements[place + 1].start
                if upper - lower == inf:
                    return False
                self._owe(part, -np.log(upper - lower))
        return not unusual or not self._diverges(unusual)

    def _owe_for_unusual(self, part: Part, element: Element) -> None:
        if term := self._written.get(element):
            # Integrating is slow, so a statement's first element stands for its others.
            key = part.name, term.site
            if key not in self._integrals:
                self._integrals[key] = masses.written_shortfall(self._point, term.value, element)
            self._owe(part, self._integrals[key], term)
            return
        terms = self._indirect.get(element, [])
        if len(terms) == 1 and elements_in(terms[0].value.variates) == [element]:
            self._owe(part, masses.shortfall(self._point, terms[0].value, element), terms[0])

    def _diverges(self, elements: list[Element]) -> bool:
        """Try the first element and the last, and a shift of all, which differences do not see."""
        unbounded = [e for e in elements if masses.bounds(self._point, e) == (-inf, inf)]
        trials = dict.fromkeys(map(tuple, (elements[:1], elements[-1:], unbounded)))
        return any(masses.diverges(self._point, self._log_prior(e), e) for e in trials if e)

    def _log_prior(self, elements: Iterable[Element]) -> Scalar:
        found = (term for e in elements for term in (*self._formulas[e], *self._indirect[e]))
        terms = {id(term): term for term in found}.values()
        return scalar("sum", *(scalar("*", term.weight, term.value) for term in terms))
