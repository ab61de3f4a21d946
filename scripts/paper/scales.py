"""How much of the study to run."""

from dataclasses import dataclass, replace

from ehmc_stan import FlowSettings
from paper.published import STOPPING_FRACTIONS, TARGETS

# The runs of one target can be pooled only if they agree in these.
SIZES = ("chains", "draws", "warmup", "training_particles")


@dataclass(frozen=True)
class Scale:
    """The defaults are all of it."""

    seeds: tuple[int, ...] = tuple(range(1, 21))
    acceptances: tuple[float, ...] = (0.651, 0.8)  # p0
    stopping_fractions: tuple[float, ...] = STOPPING_FRACTIONS  # Δ / N0
    particles: tuple[int, ...] = (2000, 5000)  # N
    chains: int = 50
    draws: int = 2000
    warmup: int = 2000
    training_particles: int = 50_000  # N0
    flow: FlowSettings | None = None  # None is the paper's
    prhmc_at: tuple[float, int] | None = None  # the only Δ / N0 and N for prHMC, if not all

    @property
    def sizes(self) -> dict[str, int]:
        return {size: getattr(self, size) for size in SIZES}


_QUICK = Scale((1,), (0.651, 0.8), (0.05,), (2000,), 4, 1000, 1000, 5000)
_TINY = Scale(
    (1,), (0.8,), (0.05,), (100,), 2, 100, 100, 500, FlowSettings(transforms=2, max_epochs=3)
)
_DOCS = Scale(prhmc_at=(0.05, 2000))
_FEWER_SEEDS = replace(_DOCS, seeds=(1, 2, 3, 4, 5))

# By name and target.
SCALES = {
    "full": dict.fromkeys(TARGETS, Scale()),
    "docs": {
        "banana": _DOCS,
        "mvnorm": _FEWER_SEEDS,
        "blp": replace(_FEWER_SEEDS, chains=10),
        "funnel": _DOCS,
    },
    "quick": dict.fromkeys(TARGETS, _QUICK),
    "tiny": dict.fromkeys(TARGETS, _TINY),
}
