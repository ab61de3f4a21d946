"""What every sampler is given."""

from dataclasses import dataclass
from pathlib import Path

MODELS = Path(__file__).resolve().parents[2] / "models"
TARGETS = Path(__file__).resolve().parent / "targets"


@dataclass(frozen=True)
class Problem:
    """A Stan program with its data.

    With `exact`, each element of the program's generated vector `standard` is standard normal
    under the posterior. `reference_draws` is posteriordb's archive of draws, where it has one.
    """

    name: str
    program: Path
    data: str
    exact: bool = False
    reference_draws: Path | None = None
