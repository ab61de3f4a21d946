"""What a sampler hands to the result."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from ehmc_stan.arrays import Floats


@dataclass(frozen=True)
class Draws:
    """Constrained output in Stan's column order, shaped (chain, draw, column).

    `stats` has the arrays of the `sample_stats` group by name, each shaped (chain, draw).
    """

    values: Floats
    stats: dict[str, NDArray[Any]]
