"""The tuner: the integrator, the integration time and the steps, chosen by trial transitions.

The paper tunes a step size for each particle, and many of those are unstable elsewhere. Here each
candidate makes one transition from every particle, with the same random numbers, and the one that
promises the most ESS a gradient wins. That asks nothing of the density, which may have walls, steps
or kinks.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.kernel import (
    INTEGRATOR_NAMES,
    LEAPFROG,
    ROTATION,
    SPLIT,
    SURROGATE,
    Kernel,
    make_kernel,
)
from ehmc_stan.core.sampler import Sampler, plain_sampler
from ehmc_stan.kernels.chains import ACCEPTANCE, RETRIES, STEPS, read_trace, run_chains
from ehmc_stan.kernels.points import evaluated_points
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.parallel.tasks import TaskContext
from ehmc_stan.warmup.regions import Region, sampler_of
from ehmc_stan.warmup.workspace import Workspace

# A table's integration times vary by these shares, so that they cannot match a period of the
# dynamics. They vary less with few steps, where a quarter turn is nearly ideal.
JITTER = np.linspace(-0.3, 0.3, 8)
# The steps change by this factor from one candidate to the next.
FINER = 1.35
# A candidate replaces another only if it gains this factor, which is about the noise of a trial.
GAIN = 1.05
# A path is of no use if less than this share of its transitions is accepted without a retry.
HOPELESS = 0.125

# (θ before, θ after) -> one less the autocorrelation of what mixes slowest
Renewal = Callable[[Floats, Floats], float]


class Path(NamedTuple):
    """What the tuner chooses."""

    integrator: int
    time: float
    steps: int

    def table(self, retries: int = 0) -> Kernel:
        factors = 1 + JITTER * min(1, self.steps / len(JITTER) * 2)
        lengths = np.maximum(1, np.rint(self.steps * factors)).astype(np.int64)
        return make_kernel(
            self.time * factors / lengths, lengths, None, self.integrator, retries=retries
        )


class Trial(NamedTuple):
    """A path's means over one transition from each particle."""

    acceptance: float
    at_once: float  # the acceptance without a retry
    renewal: float
    cost: float  # in gradients


def _try_block(
    context: TaskContext, sampler: Sampler, points: Floats, seed: np.random.SeedSequence
) -> tuple[Floats, Floats]:
    chains = run_chains(context, sampler, points, seed, 1, traced=1)
    return chains.statistics[:, 0], read_trace(chains.trace[:, 0]).positions


def _neighbours(path: Path, integrators: list[int], timed: bool) -> Iterator[Path]:
    integrator, time, steps = path
    yield Path(integrator, time, math.ceil(steps * FINER))
    yield Path(integrator, time, int(steps / FINER))
    if timed:
        yield from (Path(integrator, 2 * time, each) for each in (2 * steps, steps))
        yield from (Path(integrator, time / 2, each) for each in (steps // 2, steps))
    yield from (Path(other, time, 1 if other >= ROTATION else steps) for other in integrators)


def _at_best(trial: Trial, old: Path, new: Path) -> Trial:
    """Give the most that a path could achieve, from the trial of another."""
    longer = new.time / old.time
    finer = new.time / new.steps < old.time / old.steps or new.integrator != old.integrator
    acceptance = 1.0 if finer or longer < 1 else trial.acceptance
    reach = trial.renewal / max(trial.acceptance, 1e-300) * max(longer, longer**2)
    return Trial(acceptance, acceptance, acceptance * min(1, reach), new.steps)


def tune(
    work: Workspace,
    region: Region,
    path: Path,
    positions: Floats,
    most_steps: int,
    budget: float,
    overhead: float,
    renewal: Renewal | None,
) -> tuple[Path, Trial]:
    """Climb from a path to the best one for a region's map.

    The trials end once they have cost as much as `budget` transitions of the best path.
    `overhead` is a transition's share of the costs that its length does not change, in gradients.
    Without `renewal`, every accepted transition counts as an independent draw, and the time stays.
    """
    runner, plan, transport = work.runner, work.plan, region.transport
    parts = np.array_split(
        to_standard(transport, positions), min(runner.width // 2, len(positions))
    )
    blocks = [
        (b, work.stream()) for b in runner.map(evaluated_points, [(transport, z) for z in parts])
    ]
    whole, trials = sampler_of([region]), dict[Path, Trial]()
    retries = min(plan.retries, whole.components[0].kernel.retries)
    conditional = whole.conditional and whole.conditional._replace(share=0.0)

    def trial(path: Path) -> Trial:
        if path not in trials:
            sampler = plain_sampler(transport, path.table(retries), whole.walls)
            sampler = sampler._replace(conditional=conditional, force=whole.force)
            results = runner.map(_try_block, [(sampler, *block) for block in blocks])
            stats, ends = map(np.concatenate, zip(*results, strict=True))
            accepted = float(stats[:, ACCEPTANCE].mean())
            trials[path] = Trial(
                accepted,
                float(np.mean(stats[:, ACCEPTANCE] * (stats[:, RETRIES] == 0))),
                min(accepted, renewal(positions, ends)) if renewal else accepted,
                max(float(stats[:, STEPS].mean()), path.steps),
            )
        return trials[path]

    def merit(trial: Trial) -> float:
        """Give the ESS a gradient, or how far the trial falls short of p0 if that is given."""
        if trial.at_once < max(plan.acceptance or 0, HOPELESS):
            return trial.at_once - 1
        return trial.renewal / (2 - trial.renewal) / (trial.cost + overhead)

    if plan.integrator != "auto":
        integrators = [INTEGRATOR_NAMES.index(plan.integrator)]
    else:
        integrators = [SPLIT, LEAPFROG, *[ROTATION] * region.edges.found]
        integrators[:0] = [SURROGATE] * bool(len(whole.force.mean))
    path = path._replace(steps=min(path.steps, most_steps))
    path = path if path.integrator in integrators else path._replace(integrator=integrators[0])
    # Where hardly anything is accepted, the merits of neighbours show no way up.
    while trial(path).at_once < HOPELESS and path.time > np.finfo(np.float32).eps:
        can_refine = 2 * path.steps <= most_steps and not region.edges.found
        path = Path(
            path.integrator,
            *((path.time, 2 * path.steps) if can_refine else (path.time / 2, path.steps)),
        )
    while True:
        needed = max(GAIN * merit(trial(path)), merit(trial(path)))
        for new in _neighbours(path, integrators, renewal is not None):
            spare = budget * trial(path).cost / len(positions) - sum(
                t.cost for t in trials.values()
            )
            allowed = 0 < new.steps <= (1 if new.integrator == ROTATION else most_steps)
            hopeful = allowed and merit(_at_best(trial(path), path, new)) > needed
            if hopeful and (spare > 0 or needed < 0) and merit(trial(new)) > needed:
                path = new
                break
        else:
            return path, trial(path)
