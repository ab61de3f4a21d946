"""What a family of the test bed generates."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

PROGRAMS = Path(__file__).resolve().parent / "programs"

# Draws by variable, each shaped (draw, ...).
Values = dict[str, np.ndarray]


def all_elements(values: Values) -> np.ndarray:
    """Give every element of every variable as a column."""
    return np.hstack([part.reshape(len(part), -1) for part in values.values()])


class Posterior(NamedTuple):
    """A program and its data, with exact draws and the quantities that a run is judged by.

    `log_density` is that of the law which `draw` follows, in the program's parameters and up to a
    constant. Tests compare it with the program's.
    """

    label: str
    program: Path
    data: dict[str, Any]
    draw: Callable[[int, np.random.Generator], Values]
    quantities: Callable[[Values], np.ndarray] = all_elements
    log_density: Callable[[Values], np.ndarray] | None = None
