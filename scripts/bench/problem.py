"""What every sampler is given."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Problem:
    """A Stan program with its data.

    `exact` holds the true means of the program's generated vector `check`, where they are known.
    `reference_draws` is posteriordb's archive of reference draws, where it has one.
    """

    name: str
    program: Path
    data: str
    exact: tuple[float, ...] = ()
    reference_draws: Path | None = None
