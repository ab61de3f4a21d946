"""Matching what priors lack of a mass of 1 against the terms by which a program makes up for it.

They are matched by value, so `log(2)`, `-normal_lccdf(0 | 0, 1)` and `-log(0.5)` all serve.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ehmc_stan.core.arrays import Floats

# An error of this size in the log evidence is far below its standard error.
NEGLIGIBLE = 1e-3


@dataclass(eq=False)
class Entry:
    """A log mass that a prior lacks, which is NaN if unknown, or a term that may supply one.

    `site` numbers the statements in their order. `distribution` is a name and its arguments.
    """

    amount: float
    site: int
    distribution: tuple[object, ...] = ()


def unpaid(debts: Sequence[Entry], credits: Sequence[Entry]) -> list[Entry]:
    """A term goes first to its own statement, then to its own distribution, then to any prior."""
    unknown = [d for d in debts if not math.isfinite(d.amount) and not _is_addressed(d, credits)]
    debts = [each for each in debts if NEGLIGIBLE < abs(each.amount) < math.inf]
    credits = [each for each in credits if math.isfinite(each.amount)]
    keys: list[Callable[[Entry], Hashable]] = [
        lambda entry: entry.site,
        lambda entry: entry.distribution or entry,
        lambda entry: None,
    ]
    for key in keys:
        pools: dict[Hashable, tuple[list[Entry], list[Entry]]] = defaultdict(lambda: ([], []))
        for side, entries in enumerate((debts, credits)):
            for entry in sorted(entries, key=lambda entry: entry.site):
                pools[key(entry)][side].append(entry)
        for pool in pools.values():
            while all(pool) and _settle(*pool):
                pass
        debts, credits = ([e for pool in pools.values() for e in pool[side]] for side in (0, 1))
    return [*unknown, *debts]


def _is_addressed(debt: Entry, credits: Sequence[Entry]) -> bool:
    """Trust a correction of an unknown amount that stands with the prior, or has its arguments."""
    return any(c.site == debt.site or () != c.distribution == debt.distribution for c in credits)


def _runs(entries: list[Entry]) -> tuple[Floats, list[slice]]:
    totals = np.cumsum([0, *(entry.amount for entry in entries)])
    starts, stops = np.triu_indices(len(totals), 1)
    return totals[stops] - totals[starts], list(map(slice, starts, stops))


def _settle(debts: list[Entry], credits: list[Entry]) -> bool:
    """Remove a run of debts and a run of credits with equal sums, if there are any.

    The pair that is nearest in the program is taken, with a correction after its prior for choice.
    """
    (owed, debt_runs), (paid, credit_runs) = _runs(debts), _runs(credits)
    order = np.argsort(paid)
    first, last = np.searchsorted(paid[order], [owed - NEGLIGIBLE, owed + NEGLIGIBLE])
    pairs = [
        (debt_runs[run], credit_runs[other])
        for run in np.flatnonzero(last > first)
        for other in order[first[run] : last[run]]
    ]
    if not pairs:
        return False

    def rank(pair: tuple[slice, slice]) -> tuple[int, bool, int]:
        distance = credits[pair[1].start].site - debts[pair[0].stop - 1].site
        return pair[0].start - pair[0].stop, distance < 0, abs(distance)

    debt_run, credit_run = min(pairs, key=rank)
    del debts[debt_run], credits[credit_run]
    return True
