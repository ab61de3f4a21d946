"""Rules for single arguments. Each gives a value in its plain form, or raises an `EhmcError`."""

import math
import os
import reprlib
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.messages import did_you_mean

# (the argument's name, its value) -> the plain value
Rule = Callable[[str, Any], Any]

# Stan keeps its counts in 32-bit integers, and its seed in an unsigned one.
LARGEST_COUNT, LARGEST_SEED = np.iinfo(np.int32).max, np.iinfo(np.uint32).max


def refusal(name: str, wanted: str, value: Any, hint: str = "") -> EhmcError:
    """Say what an argument must be, and what it was."""
    return EhmcError(f"`{name}` must be {wanted}, not {reprlib.repr(value)}.{hint}")


def refuse_unknown(
    given: Iterable[Any], known: Collection[str], owner: str, hints: Mapping[str, str]
) -> None:
    """Refuse the first name that `owner` does not take. `hints` has advice for some of them."""
    for name in given:
        if name not in known:
            hint = hints.get(name) or did_you_mean(name, known)
            raise EhmcError(f"{owner} has no argument `{name}`.{hint}")


def apply(rules: Mapping[str, Rule], values: Mapping[str, Any]) -> dict[str, Any]:
    """Check each value by the rule of its name, and leave out those that are None."""
    return {name: rules[name](name, value) for name, value in values.items() if value is not None}


def whole(least: int, most: int = LARGEST_COUNT) -> Rule:
    """Take an integer from `least` to `most`."""

    def check(name: str, value: Any) -> int:
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise refusal(name, f"an integer of at least {least}", value)
        if int(value) > most:
            raise refusal(name, f"at most {most:,}", value)
        return int(value)

    return check


def number(wanted: str, holds: Callable[[float], bool]) -> Rule:
    """Take a real number for which a condition holds."""

    def check(name: str, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, Real) or not holds(float(value)):
            raise refusal(name, f"a number {wanted}", value)
        return float(value)

    return check


def one_of(*choices: str) -> Rule:
    """Take one of some words."""

    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            words = ", ".join(map(repr, choices))
            raise refusal(name, f"one of {words}", value, did_you_mean(value, choices))
        return str(value)

    return check


def instance(kind: Any, wanted: str) -> Rule:
    """Take an object of some type."""

    def check(name: str, value: Any) -> Any:
        if isinstance(value, type) or not isinstance(value, kind):
            raise refusal(name, wanted, value)
        return value

    return check


def one_or_list(rule: Rule) -> Rule:
    """Take one value, or a list of them."""

    def check(name: str, value: Any) -> Any:
        if isinstance(value, list | tuple | range) or (
            isinstance(value, np.ndarray) and value.ndim
        ):
            return [rule(f"{name}[{index}]", item) for index, item in enumerate(value)]
        return rule(name, value)

    return check


def flag(name: str, value: Any) -> bool:
    """Take True or False."""
    if not isinstance(value, Integral | np.bool_) or value not in (0, 1):
        raise refusal(name, "True or False", value)
    return bool(value)


def path(name: str, value: Any) -> Path:
    """Take the path of a file or a folder."""
    if not isinstance(value, str | os.PathLike):
        raise refusal(name, "a path", value)
    return Path(value).expanduser()


def anything(_name: str, value: Any) -> Any:
    """Leave a value to a later check."""
    return value


fraction = number("above 0 and below 1", lambda value: 0 < value < 1)
positive = number("that is finite and above 0", lambda value: 0 < value < math.inf)
