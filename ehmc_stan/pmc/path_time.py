"""The integration time that mixes best for its cost, measured along recorded trajectories."""

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.transport import Transport
from ehmc_stan.diagnostics.mixing import (
    QUARTER_TURN,
    mixing_features,
    worst_correlation,
)
from ehmc_stan.kernels.phase_space import V
from ehmc_stan.kernels.trajectories import evaluated_points, follow
from ehmc_stan.parallel.tasks import Runner, TaskContext

# This many trajectories are recorded at this many evenly spaced times, or stops. The present
# integration time spans STOPS_PER_TIME of them.
PATHS, STOPS, STOPS_PER_TIME = 16, 13, 4
# The longest lag that is tried, in stops. Every trajectory has several pairs that far apart.
LONGEST_LAG = 9
# The cost of a trajectory is its length to this power, since a long one is rejected more often.
COST_POWER = 1.15
# A trajectory is cut where its energy ranges this far between two stops.
ENERGY_LIMIT = 4.0


def _follow_paths(
    context: TaskContext,
    transport: Transport,
    z: Floats,
    velocities: Floats,
    integrator: int,
    step_size: float,
    stride: int,
) -> Floats:
    points = evaluated_points(context, transport, z)
    points[:, V, :-2] = velocities
    return follow(context, transport, points, integrator, step_size, stride, STOPS, ENERGY_LIMIT)


def path_time(
    runner: Runner,
    transport: Transport,
    z: Floats,
    reference: Floats,
    integrator: int,
    step_size: float,
    time: float,
    rng: np.random.Generator,
) -> float:
    """Find the integration time with the most ESS per gradient, for the worst θ_i or |θ_i|.

    The paper's U-turn would be too long. For a whitened Gaussian it takes θ to −θ, which leaves |θ|
    as it was. The trajectories start from `z`, and `reference` is a sample of θ.
    """
    interval = time / STOPS_PER_TIME
    stride = int(np.ceil(interval / step_size))
    parts = np.array_split(np.stack([z, rng.standard_normal(z.shape)]), min(runner.width, PATHS), 1)
    jobs = [(transport, *part, integrator, interval / stride, stride) for part in parts]
    paths = np.concatenate(runner.map(_follow_paths, jobs))[:, :, :-1]
    features = mixing_features(paths, reference)
    best, highest = time, 0.0
    for lag in range(2, LONGEST_LAG + 1):
        if np.isfinite(paths[:, lag, 0]).sum() < len(z) / 2:
            break
        pairs = len(z) * (1 + (STOPS - lag) / STOPS_PER_TIME)
        correlation = max(0.0, *(worst_correlation(feature, lag, pairs) for feature in features))
        rate = (1 - correlation) / (1 + correlation) / lag**COST_POWER
        if rate > highest:
            best, highest = lag * interval, rate
    return max(best, QUARTER_TURN)
