"""The grid of the study. A cell is one sampler's run, and is saved as soon as it ends."""

from collections.abc import Callable, Collection, Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import ehmc_stan
from ehmc_stan import Calibration, EhmcError, Settings
from paper import measures
from paper.population import Population
from paper.published import SAMPLERS, TARGETS
from paper.scales import SIZES, Scale
from paper.table import Table
from paper.targets import Target

REFRESH_PROBABILITY = 0.75
KERNELS = {
    "ehmc": Settings(),
    "prhmc1": Settings(refresh_probability=REFRESH_PROBABILITY, prhmc_variant=1),
    "prhmc2": Settings(refresh_probability=REFRESH_PROBABILITY, prhmc_variant=2),
}
COSTS = ["evaluations_pmc", "evaluations_tuning", "evaluations_sampling"]
_NO_PMC = {"evaluations_pmc": 0, "pmc_rounds": 0, "pmc_ess_share": 0.0}


class Cell(NamedTuple):
    """NUTS has neither Δ nor N, and the default preset has no p0 either. 0 stands for none."""

    target: str
    acceptance: float
    sampler: str
    stopping_fraction: float
    particles: int
    seed: int


def cell_table(path: Path) -> Table:
    further = "divergences", "pmc_rounds", "pmc_ess_share"
    return Table(
        path,
        Cell._fields,
        (*measures.NAMES, *COSTS, *further, *SIZES),
        {"target": list(TARGETS), "sampler": list(SAMPLERS)},
    )


class Study:
    """One target's cells. Each depends only on its own settings and its seed."""

    def __init__(
        self,
        name: str,
        target: Target,
        scale: Scale,
        table: Table,
        threads: int | None,
        say: Callable[[str], None],
    ) -> None:
        self.name, self.target, self.scale, self.table, self.say = name, target, scale, table, say
        self.threads, self.moments = threads, cache(target.moments)
        table.refuse_other_sizes("target", name, scale.sizes)

    def _cells(self, seed: int) -> Iterator[Cell]:
        scale = self.scale
        yield Cell(self.name, 0, "auto", 0, 0, seed)
        yield from (Cell(self.name, p0, "nuts", 0, 0, seed) for p0 in scale.acceptances)
        settings = sorted(scale.stopping_fractions), scale.acceptances, scale.particles, KERNELS
        for fraction, p0, count, sampler in product(*settings):
            if sampler == "ehmc" or scale.prhmc_at in (None, (fraction, count)):
                yield Cell(self.name, p0, sampler, fraction, count, seed)

    def run(self, seed: int, samplers: Collection[str]) -> None:
        """Run the missing cells of a seed. Thresholds that one proposal meets share its runs."""
        population, done = Population(self.target, self.scale, seed, self.threads), {}
        calibrated = cache(partial(self._calibrated, population))
        for cell in self._cells(seed):
            if cell.sampler not in samplers or self.table.has(cell):
                continue
            self.say(f"Running {', '.join(str(part) for part in cell[:-1] if part)}, seed {seed}")
            if cell.sampler in KERNELS:
                trained = population.trained(cell.stopping_fraction)
                if (same := (trained.rounds, *cell._replace(stopping_fraction=0))) not in done:
                    setting = cell.stopping_fraction, cell.particles, cell.acceptance
                    done[same] = self._of_paper(cell, calibrated(*setting))
                row = done[same] | {
                    "evaluations_pmc": trained.evaluations + self.scale.training_particles,
                    "pmc_rounds": trained.rounds,
                    "pmc_ess_share": trained.ess_share,
                }
            elif cell.sampler == "nuts":
                row = self._of_nuts(cell) | _NO_PMC
            else:
                row = self._of_default(cell) | _NO_PMC
            self.table.add(cell._asdict() | row | self.scale.sizes)

    def _calibrated(
        self, population: Population, fraction: float, count: int, acceptance: float
    ) -> Calibration:
        settings = Settings(weighted_particles=population.particles(fraction, count))
        return self.target.calibrate(settings, acceptance, population.seed, self.threads)

    def _sample(self, cell: Cell, **arguments: Any) -> Any:
        arguments = {"chains": self.scale.chains, "iter_sampling": self.scale.draws} | arguments
        return self.target.sample(cell.seed, self.threads, **arguments)

    def _of_paper(self, cell: Cell, calibration: Calibration) -> dict[str, Any]:
        settings = KERNELS[cell.sampler]
        result = self._sample(cell, preset="paper", calibration=calibration, settings=settings)
        return self._measured(result, calibration.evaluations)

    def _of_default(self, cell: Cell) -> dict[str, Any]:
        result = self._sample(cell)
        return self._measured(result, result.sample_stats.attrs["calibration_evaluations"])

    def _of_nuts(self, cell: Cell) -> dict[str, Any]:
        """NUTS runs only beside a run of eHMC, which is kept short."""
        scale = self.scale
        own = {"chains": scale.chains, "iter_sampling": scale.draws, "iter_warmup": scale.warmup}
        own |= {"adapt_delta": cell.acceptance}
        result = self._sample(cell, chains=1, iter_sampling=10, compare_nuts=own)
        try:
            result = ehmc_stan.nuts_view(result)
        except EhmcError:
            raise EhmcError(f"NUTS failed on {self.name} with seed {cell.seed}.") from None
        return self._measured(result, result.sample_stats.attrs["warmup_evaluations"])

    def _measured(self, result: Any, tuning: int) -> dict[str, Any]:
        gradients = int(result.sample_stats["n_steps"].sum())
        return measures.measure(measures.draws_of(result), gradients, self.moments()) | {
            "evaluations_tuning": int(tuning),
            "evaluations_sampling": gradients,
            "divergences": int(result.sample_stats["diverging"].sum()),
        }
