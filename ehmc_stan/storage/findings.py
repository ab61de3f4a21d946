"""What calibration found out that later stages act on, and its place among the recorded choices."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

# The record of what a calibration chose. It is for people to read, and steers nothing.
Choices = dict[str, str | int | float]

_REQUESTED = "requested_"


class Findings(NamedTuple):
    """The facts about a calibration, beyond its transport and kernel, that steer a later stage."""

    modes: int = 1
    fisher_divergence: float = 0.0  # 0 unless tuning was pooled
    recalibrations: int = 0
    requested: tuple[tuple[str, str], ...] = ()  # the user's arguments and settings, as text
    fast_math: int = 0  # 1 if the runtime's fast mode agreed with its plain one
    expected_ess_per_transition: float = 1.0  # of the slowest coordinate, in the last window

    def record_in(self, choices: Choices) -> Choices:
        """Give the choices with these findings among them, as a file stores both."""
        numbers = {name: getattr(self, name) for name in _RANGES}
        shown = {n: v for n, v in numbers.items() if n in choices or v != self._field_defaults[n]}
        return choices | shown | {_REQUESTED + name: text for name, text in self.requested}


# The type and the least value of each finding that is a number.
_RANGES: dict[str, tuple[Any, int]] = {
    "modes": (Integral, 1),
    "fisher_divergence": (Real, 0),
    "recalibrations": (Integral, 0),
    "fast_math": (Integral, 0),
    "expected_ess_per_transition": (Real, 0),
}


def read_findings(choices: Mapping[str, Any]) -> Findings:
    """Check stored choices, and give the findings among them. A fault raises `ValueError`."""
    for name, value in choices.items():
        if not isinstance(value, str | Real):
            raise ValueError(f"the choice '{name}' is neither a number nor text")
    numbers = {name: choices[name] for name in _RANGES if name in choices}
    for name, value in numbers.items():
        kind, least = _RANGES[name]
        if not isinstance(value, kind):
            raise ValueError(f"the choice '{name}' has the wrong type")
        if not least <= value <= math.inf:
            raise ValueError(f"the choice '{name}' is out of range")
    requested = (item for item in choices.items() if item[0].startswith(_REQUESTED))
    texts = tuple((name.removeprefix(_REQUESTED), str(text)) for name, text in requested)
    return Findings(**numbers, requested=texts)
