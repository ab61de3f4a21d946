"""One distribution of step size and length for all particles, chosen by trial transitions.

The paper tunes a step size for each particle, and many of those are unstable elsewhere. Here every
candidate makes one transition from each particle, with the same random numbers, and the one that
promises the most ESS a gradient wins.
"""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.kernel import INTEGRATOR_NAMES, LEAPFROG, SPLIT, Kernel, make_kernel
from ehmc_stan.core.plan import Plan
from ehmc_stan.core.sampler import plain_sampler
from ehmc_stan.core.transport import Transport
from ehmc_stan.kernels.chains import ACCEPTANCE, RETRIES, STEPS, run_chains
from ehmc_stan.kernels.trajectories import evaluated_points
from ehmc_stan.parallel.tasks import Runner, TaskContext

# The candidates' mean numbers of steps, each about 4/3 of the one before.
LADDER = (1, 2, 3, 4, 5, 7, 9, 12, 16, 22, 30, 40, 54, 72, 96, 128, 172, 230, 310, 420, 560, 750)
# A table has this many rows, whose integration times vary by JITTER so that they cannot match a
# period of the dynamics. With up to SHORT steps the posterior is nearly Gaussian, a quarter turn is
# nearly ideal, and they vary by SHORT_JITTER only.
ROWS, JITTER, SHORT_JITTER, SHORT = 8, 0.3, 0.08, 2


class Trial(NamedTuple):
    """A candidate, with its means over one transition from each particle."""

    integrator: int
    length: int
    acceptance: float
    retried: float
    steps: float

    @property
    def efficiency(self) -> float:
        """Give the ESS a transition, if every accepted one were an independent draw."""
        return self.acceptance / (2 - self.acceptance)


def _table(integrator: int, length: int, time: float, retries: int) -> Kernel:
    factors = 1 + (SHORT_JITTER if length <= SHORT else JITTER) * np.linspace(-1, 1, ROWS)
    lengths = np.maximum(1, np.rint(length * factors))
    sizes = time * factors / lengths
    return make_kernel(sizes, lengths.astype(np.int64), None, integrator, retries=retries)


def _try_block(
    context: TaskContext,
    transport: Transport,
    kernel: Kernel,
    points: Floats,
    seed: np.random.SeedSequence,
) -> Floats:
    return run_chains(context, plain_sampler(transport, kernel), points, seed, 1).statistics[:, 0]


class _Trials:
    """Runs each candidate at most once, on the same points and random numbers."""

    def __init__(
        self,
        runner: Runner,
        plan: Plan,
        transport: Transport,
        z: Floats,
        time: float,
        overhead: float,
        seeds: np.random.SeedSequence,
    ) -> None:
        self.overhead = overhead
        self.runner, self.plan, self.transport, self.time = runner, plan, transport, time
        jobs = [(transport, block) for block in np.array_split(z, min(runner.width // 2, len(z)))]
        self.blocks = list(
            zip(runner.map(evaluated_points, jobs), seeds.spawn(len(jobs)), strict=True)
        )
        self.done: dict[tuple[int, int], Trial] = {}

    def run(self, integrator: int, length: int) -> Trial:
        if (integrator, length) not in self.done:
            kernel = _table(integrator, length, self.time, min(self.plan.retries, 2))
            jobs = [(self.transport, kernel, *block) for block in self.blocks]
            stats = np.concatenate(self.runner.map(_try_block, jobs))
            self.done[integrator, length] = Trial(
                integrator,
                length,
                acceptance=float(stats[:, ACCEPTANCE].mean()),
                retried=float((stats[:, RETRIES] > 0).mean()),
                steps=max(float(stats[:, STEPS].mean()), length),
            )
        return self.done[integrator, length]

    def merit(self, trial: Trial) -> float:
        """Rank by ESS a gradient, or, given p0, by cost among those that reach it."""
        if self.plan.acceptance is None:
            return trial.efficiency / (trial.steps + self.overhead)
        shortfall = self.plan.acceptance - trial.acceptance * (1 - trial.retried)
        return 1 / (trial.steps + self.overhead) if shortfall <= 0 else -shortfall

    def best(self) -> Trial:
        return max(reversed(self.done.values()), key=self.merit)


def _best_candidate(trials: _Trials, integrators: list[int], guess: float) -> Trial:
    """Search the ladder of lengths from the one nearest to `guess`: downward, then upward."""
    ladder = [length for length in LADDER if length <= trials.plan.max_steps]
    rung = int(np.argmin(np.abs(np.log(np.array(ladder) / guess))))
    for integrator in integrators:
        trials.run(integrator, ladder[rung])
    integrator = trials.best().integrator
    for direction in (-1, 1):
        place = rung + direction
        while 0 <= place < len(ladder):
            best = trials.best()
            # A longer path cannot win if it would lose even with every transition accepted.
            if direction > 0 and trials.merit(best) >= 1 / (ladder[place] + trials.overhead):
                break
            trial = trials.run(integrator, ladder[place])
            if trial is not trials.best() and (direction < 0 or best.acceptance > 0.5):
                break
            place += direction
    return trials.best()


def tune(
    runner: Runner,
    plan: Plan,
    transport: Transport,
    z: Floats,
    time: float,
    step_size: float,
    overhead: float,
    seeds: np.random.SeedSequence,
) -> tuple[Kernel, Trial]:
    """Choose the integrator and the table for paths of about `time`, from a guess at the step.

    `overhead` is a transition's share of the costs that its length does not change, in gradients.
    """
    trials = _Trials(runner, plan, transport, z, time, overhead, seeds)
    free, guess = plan.integrator == "auto", max(time / step_size, 1.0)
    integrators = [SPLIT] if free else [INTEGRATOR_NAMES.index(plan.integrator)]
    if free and guess > SHORT:
        integrators.append(LEAPFROG)
    best = _best_candidate(trials, integrators, guess)
    return _table(best.integrator, best.length, time, plan.retries), best
