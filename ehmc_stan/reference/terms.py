"""A log density as a sum of terms, of which Stan keeps those that depend on a parameter.

A term lists the arguments for whose sake Stan keeps it. In places these are more than its formula
uses, because Stan does not separate every constant.
"""

import enum
import inspect
import itertools
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any

import numpy as np

from ehmc_stan.reference.domains import Interval
from ehmc_stan.reference.failures import DomainError, FatalError

Varying = tuple[bool, ...] | None
Formula = Callable[..., Any]
# The names of the arguments that a term depends on, with spaces between them, and its value.
Terms = Iterator[tuple[str, Any]]
ALL, CONSTANT = "*", ""
# Stands before the checks that Stan makes only if it has a term to evaluate.
NO_TERM = (CONSTANT, 0)

ZERO, _LOG_ZERO = np.float64(0), np.float64(-np.inf)
_sum = np.add.reduce


class Checked(enum.Enum):
    """When Stan checks the arguments of a distribution."""

    ALWAYS = enum.auto()
    UNLESS_EMPTY = enum.auto()
    UNLESS_EMPTY_OR_DROPPED = enum.auto()


def _names(formula: Formula) -> tuple[str, ...]:
    return formula.__code__.co_varnames[: formula.__code__.co_argcount]


class Elementwise:
    """A univariate distribution, summed over containers of one size.

    `arguments` gives the wording and the domain of each argument, by name. A term is a function of
    some of these names, or a constant. `relation` checks the arguments against each other, and
    `impossible` says where Stan gives −∞ without evaluating the terms.
    """

    def __init__(
        self,
        name: str,
        arguments: dict[str, tuple[str, Interval]],
        *terms: Formula | float,
        relation: Formula | None = None,
        impossible: Formula | None = None,
        checked: Checked = Checked.ALWAYS,
    ) -> None:
        self.name, self._names, self._checked = name, tuple(arguments), checked
        self._function = f"{name}_{'lpmf' if self._names[0] == 'n' else 'lpdf'}"
        self._domains = [
            (domain.lowest, domain.highest, domain.check, f"{self._function}: the {wording}")
            for wording, domain in arguments.values()
        ]
        self._terms, self._relation, self._impossible = terms, relation, impossible
        self._plans: dict[Varying, tuple[float, list[tuple[Formula, Formula]]]] = {}

    def _picker(self, formula: Formula) -> Formula:
        """Make the function that takes a formula's arguments from the distribution's."""
        first, *rest = map(self._names.index, _names(formula))
        return itemgetter(first, *rest) if rest else itemgetter(slice(first, first + 1))

    def _plan(self, varying: Varying) -> tuple[float, list[tuple[Formula, Formula]]]:
        constant = sum(term for term in self._terms if not callable(term))
        formulas = [term for term in self._terms if callable(term)]
        if varying is not None:
            names = set(itertools.compress(self._names, varying))
            constant, formulas = 0, [each for each in formulas if names.intersection(_names(each))]
        self._plans[varying] = constant, [(each, self._picker(each)) for each in formulas]
        return self._plans[varying]

    def dropped(self, arguments: tuple[Any, ...], varying: tuple[bool, ...]) -> list[Any]:
        """Give the terms that Stan leaves out."""
        constant, formulas = self._plan(None)
        kept = {formula for formula, _ in self._plan(varying)[1]}
        return [constant, *(each(*pick(arguments)) for each, pick in formulas if each not in kept)]

    def _check(self, arguments: tuple[Any, ...]) -> None:
        for value, (lowest, highest, check, name) in zip(arguments, self._domains, strict=True):
            if type(value) is np.ndarray or not lowest <= value <= highest:
                check(name, value)
        if self._relation:
            try:
                self._relation(*arguments)
            except DomainError as error:
                raise DomainError(f"{self._function}: {error}") from None

    def log_density(self, arguments: tuple[Any, ...], varying: Varying) -> np.float64:
        count = 1
        for value in arguments:
            if type(value) is np.ndarray:
                count = value.size
        if not count or (varying is not None and True not in varying):
            if self._checked is Checked.ALWAYS or (count and self._checked is Checked.UNLESS_EMPTY):
                self._check(arguments)
            return ZERO
        self._check(arguments)
        if self._impossible:
            outside = self._impossible(*arguments)
            if np.count_nonzero(outside) if type(outside) is np.ndarray else outside:
                return _LOG_ZERO
        shared, formulas = self._plans.get(varying) or self._plan(varying)
        total = ZERO
        for formula, pick in formulas:
            term = formula(*pick(arguments))
            if type(term) is np.ndarray:
                total += _sum(term, None)
            else:
                shared += term
        return total + count * shared


class Joint:
    """A distribution written as a generator of its terms, each of them already summed.

    The checks before the first term are made even if every term is dropped. A distribution
    that is `always_whole` has no term dropped, even if all its arguments are data.
    """

    def __init__(self, terms: Callable[..., Terms], always_whole: bool = False) -> None:
        self._always_whole = always_whole
        self._function, self._terms = terms.__name__.lstrip("_"), terms
        self.name = self._function.rpartition("_")[0]
        self._names = tuple(inspect.signature(terms).parameters)

    def log_density(self, arguments: tuple[Any, ...], varying: Varying) -> np.float64:
        terms, total = self._terms(*arguments), ZERO
        varying = None if self._always_whole else varying
        names = set(itertools.compress(self._names, varying or ()))
        try:
            for needs, term in terms:
                if varying is not None and not names:
                    break
                if varying is None or needs == ALL or not names.isdisjoint(needs.split()):
                    total += term
        except (DomainError, FatalError) as error:
            raise type(error)(f"{self._function}: {error}") from None
        return total
