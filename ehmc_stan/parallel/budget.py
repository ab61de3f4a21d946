"""Choosing the limit on steps under which a runner probes far from the posterior."""

from itertools import islice, pairwise

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.language.tree import While
from ehmc_stan.model import trial
from ehmc_stan.model.reference import RADII, arbitrary_points
from ehmc_stan.model.runtime_messages import UnsupportedError
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.fast_math import agree, few_of
from ehmc_stan.parallel.tasks import Runner

# Each limit costs a build of the model, so they are far apart. A budget is one rung above the need,
# which leaves room for the tails. With no typical point, the ladder starts at its middle.
LADDER = (10, 100, 1000, 10_000, 100_000, 1_000_000)


def step_limit(runner: Runner, around: Floats | None) -> int | None:
    """Give a limit that is ample at these positions, or None if no limit is safe."""
    try:
        _try_elsewhere(runner)
        if around is not None and len(around):
            exact = _evaluate_under(runner, None, few_of(around))
            if (valid := np.isfinite(exact.log_densities)).any():
                return _ample_limit(runner, exact.take(valid))
        return _modest_limit(runner)
    except (EhmcError, UnsupportedError):  # the runtime refuses the rewritten program
        runner.is_budgeted = False
        return None


def _try_elsewhere(runner: Runner) -> None:
    """The runtime has crashed on varying control flow, to which a loop's limit adds."""
    model, reference = runner.model, runner.model.reference
    if model.limited_models or reference is None:
        return
    if any(isinstance(each, While) for each in reference.density_flow.branches):
        inputs = model.recipe.limited(LADDER[0]).embedded_inputs()
        runner.evaluations += trial.survive(inputs, reference.trial_points())
        model.limited(LADDER[0])


def _evaluate_under(runner: Runner, limit: int | None, positions: Floats) -> ScoredPoints:
    with runner.limited_to(limit):
        return evaluate(runner, positions)


def _ample_limit(runner: Runner, exact: ScoredPoints) -> int | None:
    for limit, ample in pairwise(LADDER):
        found = _evaluate_under(runner, limit, exact.positions)
        if np.isfinite(found.log_densities).all():
            return ample if agree(exact, found) else None
    return None


def _modest_limit(runner: Runner) -> int | None:
    """Start in the middle of the ladder, and climb only if no arbitrary point can do with that."""
    points = np.array([*islice(arbitrary_points(runner.model.dimension), len(RADII))])
    limits = LADDER[(len(LADDER) - 1) // 2 : -1]
    for limit in limits:
        found = _evaluate_under(runner, limit, points)
        if (valid := np.isfinite(found.log_densities)).any():
            exact = _evaluate_under(runner, None, points[valid])
            return limit if agree(exact, found.take(valid)) else None
    return limits[0]
