"""The experiments. Each is a few variants of a run, with the grid's measures."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ehmc_stan import Calibration, FlowSettings, Particles, Settings
from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.kernel import make_kernel
from paper import measures, targets
from paper.cells import KERNELS, REFRESH_PROBABILITY
from paper.experiments import banana
from paper.population import Population, resampled
from paper.scales import SIZES, Scale
from paper.table import Table

Row = dict[str, float]


@cache
def _target(name: str) -> targets.Target:
    return getattr(targets, name)()


@lru_cache(maxsize=1)
def _population(name: str, scale: Scale, seed: int, threads: int | None) -> Population:
    return Population(_target(name), scale, seed, threads)


class Run(NamedTuple):
    """What the variants of one seed and p0 share. They take the scale's first Δ and N."""

    name: str  # of the target
    scale: Scale
    acceptance: float
    seed: int
    threads: int | None

    @property
    def target(self) -> targets.Target:
        return _target(self.name)

    @property
    def count(self) -> int:
        return self.scale.particles[0]

    @property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def particles(self) -> Floats:
        """Give the grid's own."""
        population = _population(self.name, self.scale, self.seed, self.threads)
        return population.particles(self.scale.stopping_fractions[0], self.count).positions

    def calibrated(self, positions: Floats) -> Calibration:
        return self.calibrated_with(Settings(weighted_particles=Particles(positions)))

    def calibrated_with(self, settings: Settings) -> Calibration:
        return self.target.calibrate(settings, self.acceptance, self.seed, self.threads)

    def sampled(self, calibration: Calibration, sampler: str = "ehmc") -> Row:
        sizes = {"chains": self.scale.chains, "iter_sampling": self.scale.draws}
        own = {"preset": "paper", "calibration": calibration, "settings": KERNELS[sampler]}
        result = self.target.sample(self.seed, self.threads, **own, **sizes)
        gradients = int(result.sample_stats["n_steps"].sum())
        return self.measured(calibration, measures.draws_of(result), gradients)

    def measured(self, calibration: Calibration, draws: Floats, gradients: int) -> Row:
        """The highest particle and the variance are those of the first coordinate."""
        moments = self.target.moments()
        return measures.measure(draws, gradients, moments) | {
            "highest_particle": calibration.particles.positions[:, 0].max(),
            "their_rounds": 0,
            "variance_ratio": draws[:, :, 0].var() / moments[1][0],
        }


def _as_in_grid(run: Run, sampler: str = "ehmc") -> Row:
    return run.sampled(run.calibrated(run.particles()), sampler)


def _from_few_points(run: Run) -> Row:
    """Let Algorithm 2 make the particles, from the first proposal as it is."""
    settings = Settings(
        first_proposal=run.target.first_proposal, stopping_fraction=0, particles=run.count
    )
    return run.sampled(run.calibrated_with(settings))


def _with_their_search(run: Run) -> Row:
    calibration = run.calibrated(positions := run.particles())
    table = banana.search(positions, calibration.transport.scale, run.acceptance, run.rng)
    return run.sampled(replace(calibration, kernel=make_kernel(*table)))


def _with_cache(run: Run, cache: banana.Cache) -> Row:
    calibration, rng = run.calibrated(positions := run.particles()), run.rng
    shared = *calibration.kernel[:2], calibration.transport.scale, REFRESH_PROBABILITY, cache, rng
    starts = rng.choice(positions, run.scale.chains)
    chains, steps = zip(*(banana.prhmc(x, run.scale.draws, *shared) for x in starts), strict=True)
    return run.measured(calibration, np.array(chains), sum(steps))


def _from_exact_draws(run: Run, highest: float = np.inf) -> Row:
    z = run.rng.standard_normal((4 * run.count, run.target.data["D"]))
    y = 3 * z[:, :1]
    positions = np.hstack([y, np.exp(y / 2) * z[:, 1:]])[y[:, 0] < highest]
    return run.sampled(run.calibrated(positions[: run.count]))


@lru_cache(maxsize=1)
def _of_their_flow(scale: Scale, seed: int) -> tuple[Particles, int]:
    from paper.experiments import plain_flow

    size, fraction = scale.training_particles, scale.stopping_fractions[0]
    return plain_flow.population(
        _target("funnel"), size, fraction, scale.flow or FlowSettings(), seed
    )


def _from_their_flow(run: Run) -> Row:
    sample, rounds = _of_their_flow(run.scale, run.seed)
    row = run.sampled(run.calibrated(resampled(sample, run.count, run.seed)))
    return row | {"their_rounds": rounds}


class Variant(NamedTuple):
    """A dear one runs on only the first few `seeds`."""

    name: str
    run: Callable[[Run], Row]
    seeds: int | None = None


class Experiment(NamedTuple):
    title: str
    target: str
    variants: tuple[Variant, ...]


def _cached(name: str, **departures: bool) -> Variant:
    return Variant(name, partial(_with_cache, cache=banana.Cache(**departures)))


EXPERIMENTS = {
    "banana": Experiment(
        "eHMC's ESJD on the banana",
        "banana",
        (
            Variant("as in the grid", _as_in_grid),
            Variant("N resampled from N points", _from_few_points),
            Variant("the authors' step size search", _with_their_search),
        ),
    ),
    "prhmc": Experiment(
        "prHMC's gain on the banana",
        "banana",
        (
            Variant("eHMC", _as_in_grid),
            Variant("prHMC 1", partial(_as_in_grid, sampler="prhmc1")),
            _cached("imitation with no departure"),
            _cached("zeros after a failure", zeros=True),
            _cached("unreversed points and a stale gradient", unreversed=True, stale=True),
            _cached("all three", zeros=True, unreversed=True, stale=True),
        ),
    ),
    "funnel": Experiment(
        "eHMC's ESJD on the funnel",
        "funnel",
        (
            Variant("exact draws", _from_exact_draws, 10),
            *(
                Variant(f"exact draws with y < {y:g}", partial(_from_exact_draws, highest=y), 10)
                for y in (6, 4.5, 3)
            ),
            Variant("as in the grid", _as_in_grid, 5),
            Variant("the authors' training of the flow", _from_their_flow, 5),
        ),
    ),
}


def experiment_table(path: Path) -> Table:
    others = *measures.NAMES, "highest_particle", "variance_ratio", "their_rounds", *SIZES
    variants = [variant.name for each in EXPERIMENTS.values() for variant in each.variants]
    labels = {"experiment": list(EXPERIMENTS), "variant": variants}
    return Table(path, ("experiment", "variant", "acceptance", "seed"), others, labels)


def _planned(experiment: Experiment, scale: Scale) -> Iterator[tuple[Variant, float, int]]:
    for variant in experiment.variants:
        for seed in scale.seeds[: variant.seeds]:
            yield from ((variant, acceptance, seed) for acceptance in scale.acceptances)


def run_experiment(
    name: str, scale: Scale, table: Table, threads: int | None, say: Callable[[str], None]
) -> None:
    """Make the runs that the table lacks."""
    experiment = EXPERIMENTS[name]
    table.refuse_other_sizes("experiment", name, scale.sizes)
    for variant, acceptance, seed in _planned(experiment, scale):
        if not table.has(key := (name, variant.name, acceptance, seed)):
            say(f"Running {name}: {variant.name}, {acceptance}, seed {seed}")
            row = variant.run(Run(experiment.target, scale, acceptance, seed, threads))
            table.add(dict(zip(table.key, key, strict=True)) | row | scale.sizes)
