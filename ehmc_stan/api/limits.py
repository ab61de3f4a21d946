"""Jobs that are refused at once, because they could only end in a crash or an endless wait."""

from contextlib import suppress
from pathlib import Path

from ehmc_stan.core.draws import Schedule
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.plan import Plan
from ehmc_stan.core.request import ITERATIONS, Request
from ehmc_stan.model.model import Model
from ehmc_stan.sampling.stopping import MOST_GROWTH, Goal

# A dense metric costs d² a step and d³ to factor, which takes seconds from here on.
MAX_DENSE_DIMENSION = 2000
# A run's peak memory is up to this many times that of the draws that it returns.
PEAK_FACTOR = 2
# The statistics that are kept with each draw, and the overhead of each chain, in 8-byte numbers.
STATISTICS, CHAIN_OVERHEAD = 11, 512
# Any machine has this much, so smaller jobs are spared the look-up.
SURELY_FITS = 2**28

_NUMBER_BYTES = 8
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> int:
    """Give the bytes of memory that the machine has, or its container if that has fewer."""
    import psutil

    sizes = [psutil.virtual_memory().total]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(file).read_text()))
    return int(min(sizes))


def check_metric(metric: str | None, model: Model) -> None:
    """Refuse a dense metric for too many parameters."""
    if metric == "dense_e" and model.dimension > MAX_DENSE_DIMENSION:
        raise EhmcError(
            f"The model has {model.dimension:,} unconstrained parameters, past the limit of "
            f'{MAX_DENSE_DIMENSION:,} for metric="dense_e". Leave `metric` out, or use "diag_e".'
        )


def check_calibration(plan: Plan, model: Model) -> None:
    """Refuse a calibration that is too large."""
    check_metric(plan.metric, model)
    trained = plan.family != "score" and plan.stopping_fraction and plan.weighted_particles is None
    count = max(plan.particles, plan.training_particles if trained else 0)
    _check_memory(
        count * (model.dimension + 1),
        f"{count:,} particles of {model.dimension:,} parameters",
        "Lower `particles` and `training_particles` in the settings.",
    )


def check_draws(schedules: list[Schedule], model: Model) -> None:
    """Refuse runs whose draws, taken together, do not fit in memory."""
    width = model.layout.width
    draws = sum(schedule.chains * schedule.draws for schedule in schedules)
    _check_memory(
        draws * (width + STATISTICS) + schedules[0].chains * CHAIN_OVERHEAD,
        f"{draws:,} draws of {width:,} values",
        "Lower `chains` or `iter_sampling`, raise `thin`, or output fewer quantities.",
    )


def goal_of(request: Request, model: Model) -> Goal | None:
    """Give the goal of `min_ess`, with chains no longer than its limit or than memory allows."""
    if request.min_ess is None:
        return None
    most = MOST_GROWTH * max(request.iter_sampling, ITERATIONS) // request.thin
    a_draw = PEAK_FACTOR * _NUMBER_BYTES * request.chains * (model.layout.width + STATISTICS)
    # Nothing has asked for this much, so half of the memory is left to others.
    fitting = machine_memory() // (2 * a_draw)
    return Goal(request.min_ess, max(request.schedule.draws, min(most, fitting)))


def _check_memory(numbers: int, what: str, remedy: str) -> None:
    needed = PEAK_FACTOR * _NUMBER_BYTES * numbers
    if needed > SURELY_FITS and needed > (memory := machine_memory()):
        raise EhmcError(
            f"{what} need up to {needed / 2**30:,.1f} GiB of memory, and this machine has "
            f"{memory / 2**30:,.1f} GiB. {remedy}"
        )
