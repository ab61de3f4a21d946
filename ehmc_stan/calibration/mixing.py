"""How fast the slowest coordinate forgets where it was, along paths and along chains."""

import numpy as np

from ehmc_stan.arrays import Floats
from ehmc_stan.chains import follow, settled_points
from ehmc_stan.hot.dynamics import V
from ehmc_stan.parallel.tasks import Port, Runner
from ehmc_stan.values import Transport

# After this time a standard Gaussian's position is independent of its start.
QUARTER_TURN = np.pi / 2
# Paths are followed for this many stops, with this many stops to the current path time. A lag is
# tried only if every path has several pairs of stops that far apart.
PATHS, STOPS, STOPS_PER_TIME, LONGEST_LAG = 16, 13, 4, 9
# The share of a sample that tells of its tails.
OUTERMOST = 0.03
# A path is dropped from where its energy ranges this far within one stop.
ENERGY_LIMIT = 4.0
# Standardized values are clipped here, so that no heavy tail rules a correlation.
CLIP = 3.0
# The largest of many noisy correlations loses this share of what noise may add.
NOISE_ALLOWANCE = 0.8


def _features(values: Floats, reference: Floats) -> tuple[Floats, Floats]:
    """Give the values standardized, to follow a mean, and their sizes, to follow the tails."""
    low, high = np.quantile(reference, [0.16, 0.84], axis=0)
    center, spread = (low + high) / 2, (high - low) / 2 + 1e-300
    signed = np.clip((reference - center) / spread, -CLIP, CLIP)
    standard = np.clip((values - center) / spread, -CLIP, CLIP)
    return standard - signed.mean(axis=0), np.abs(standard) - np.abs(signed).mean(axis=0)


def _worst_correlation(feature: Floats, lag: int, independent_pairs: float) -> float:
    """Give the largest correlation at a lag along axis 1, over the coordinates of axis 2."""
    first, second = feature[:, :-lag], feature[:, lag:]
    valid = np.isfinite(second[:, :, 0])
    first, second = first[valid], second[valid]
    size = np.einsum("ij,ij->j", first, first) + np.einsum("ij,ij->j", second, second)
    correlations = np.where(size > 0, 2 * np.einsum("ij,ij->j", first, second) / size, 1.0)
    noise = NOISE_ALLOWANCE * np.sqrt(2 * np.log(len(size)) / independent_pairs)
    largest = np.tanh(np.arctanh(min(correlations.max(), 1 - 1e-9)) - noise)
    return float(max(largest, correlations.mean()))


def efficiency(chains: Floats) -> float:
    """Estimate the slowest coordinate's ESS a transition, from (chain, transition, coordinate)."""
    count, length, dimension = chains.shape
    lowest = 1.0
    for feature in _features(chains, chains.reshape(-1, dimension)):
        lag = 1
        while lag <= length // 3:
            correlation = _worst_correlation(feature, lag, count * (length - lag) / lag)
            if correlation < 0.15 and lag > 1:
                break
            root = max(correlation, 0.0) ** (1 / lag)
            lowest, lag = min(lowest, (1 - root) / (1 + root)), 2 * lag
    return max(lowest, 0.1 / length)


def tail_time(z: Floats, scores: Floats) -> float:
    """Give the quarter turn of the outermost points, which is longer where tails are heavy."""
    radii, pulls = np.linalg.norm(z, axis=1), np.linalg.norm(scores, axis=1)
    outer = np.argsort(radii)[-max(3, round(OUTERMOST * len(z))) :]
    return float(QUARTER_TURN * np.sqrt(np.median(radii[outer] / pulls[outer])))


def _follow_paths(
    port: Port,
    transport: Transport,
    z: Floats,
    velocities: Floats,
    integrator: int,
    step_size: float,
    stride: int,
) -> Floats:
    points = settled_points(port, transport, z)
    points[:, V, :-2] = velocities
    return follow(port, transport, points, integrator, step_size, stride, STOPS, ENERGY_LIMIT)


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
    """Find the path time that gives the most ESS for its cost, for the worst of means and tails.

    A U-turn would be too long: after whitening it takes θ to −θ, which leaves the tails as they
    were. The paths start from `z`, and `reference` is a sample of θ.
    """
    interval = time / STOPS_PER_TIME
    stride = int(np.ceil(interval / step_size))
    halves = zip(np.array_split(z, 2), np.array_split(rng.standard_normal(z.shape), 2), strict=True)
    jobs = [(transport, *half, integrator, interval / stride, stride) for half in halves]
    paths = np.concatenate(runner.map(_follow_paths, jobs))[:, :, :-1]
    features = _features(paths, reference)
    best, highest = time, 0.0
    for lag in range(2, LONGEST_LAG + 1):
        if np.isfinite(paths[:, lag, 0]).sum() < len(z) / 2:
            break
        pairs = len(z) * (1 + (STOPS - lag) / STOPS_PER_TIME)
        correlation = max(0.0, *(_worst_correlation(feature, lag, pairs) for feature in features))
        # A path costs its length, and a long one is rejected somewhat more often.
        rate = (1 - correlation) / (1 + correlation) / lag**1.15
        if rate > highest:
            best, highest = lag * interval, rate
    return max(best, QUARTER_TURN)
