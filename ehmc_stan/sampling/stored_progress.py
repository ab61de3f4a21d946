"""A `Progress` as the header and the arrays of a checkpoint."""

from typing import Any

import numpy as np

from ehmc_stan.core.draws import Schedule
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.kernels.chains import AT_COMPONENT, AT_ROW, CARRIED, ChainState
from ehmc_stan.kernels.phase_space import new_points
from ehmc_stan.kernels.prhmc import HIGHEST, LOWEST, ROW, STATE_SIZE
from ehmc_stan.model.model import Model
from ehmc_stan.sampling.kept_run import KeptChains, Paused, new_chains
from ehmc_stan.sampling.progress import Progress
from ehmc_stan.storage.calibration import Calibration
from ehmc_stan.storage.checkpoint_file import Arrays

_OF_CHAINS = ("done", "extended_at", "message", "seconds", "stride", "is_measured")
# Version 1 never thinned its chains, so theirs go on as they are.
_VERSION_1 = {"stride": 1, "is_measured": False}


def serialize(progress: Progress) -> tuple[dict[str, Any], Arrays]:
    # The storage imports xarray, which is slow, and which a worker never needs.
    from ehmc_stan.storage.calibration_file import calibration_dataset

    dataset, chains = calibration_dataset(progress.calibration), progress.chains
    header: dict[str, Any] = {
        "calibration": dataset.attrs,
        "calibration_dims": {name: array.dims for name, array in dataset.variables.items()},
        "discarded": len(progress.discarded),
        "causes": progress.causes,
        "evaluations": progress.evaluations,
        "chains": None,
    }
    arrays = {f"calibration/{name}": array.values for name, array in dataset.variables.items()}
    arrays["divergences"] = progress.divergences
    for n, trace in enumerate(progress.discarded):
        arrays |= {f"discarded/{n}/{name}": array for name, array in trace._asdict().items()}
    if chains and chains.done:
        header["chains"] = {name: getattr(chains, name) for name in (*_OF_CHAINS, "length")}
        header["generators"] = [paused.generator for paused in chains.paused]
        statistics, values, traced, failures = chains.output
        arrays |= {"statistics": statistics[:, : chains.done], "values": values[:, : chains.done]}
        arrays |= {"trace": traced, "failures": failures}
        for n, (state, _) in enumerate(chains.paused):
            arrays |= {f"chain/{n}/{name}": array for name, array in state._asdict().items()}
    return header, arrays


def deserialize(
    header: dict[str, Any], arrays: Arrays, model: Model, schedule: Schedule
) -> Progress:
    """Undo `serialize`. What does not fit the model raises a `ValueError` or a `LookupError`."""
    import xarray as xr

    dims = header["calibration_dims"]
    variables = {name: (dims[name], arrays[f"calibration/{name}"]) for name in dims}
    calibration = Calibration.load(xr.Dataset(variables, attrs=header["calibration"]))
    if len(calibration.transport.shift) != model.dimension:
        raise ValueError("its calibration has other parameters")
    discarded = [
        ScoredPoints(*(arrays[f"discarded/{n}/{name}"].copy() for name in ScoredPoints._fields))
        for n in range(header["discarded"])
    ]
    chains = _chains(header, arrays, model, schedule) if header["chains"] else None
    for state, _ in chains.paused if chains else ():
        _check_state(state, calibration)
    causes = None if header["causes"] is None else tuple(header["causes"])
    divergences = arrays.get("divergences", np.empty(0)).reshape(-1, max(1, model.dimension)).copy()
    return Progress(calibration, discarded, chains, causes, header["evaluations"], divergences)


def _chains(header: dict[str, Any], arrays: Arrays, model: Model, schedule: Schedule) -> KeptChains:
    chains = new_chains(model, schedule._replace(draws=header["chains"]["length"]))
    vars(chains).update({name: (_VERSION_1 | header["chains"])[name] for name in _OF_CHAINS})
    chains.output.statistics[:, : chains.done] = arrays["statistics"]
    chains.output.values[:, : chains.done] = arrays["values"]
    chains.output = chains.output._replace(**{n: arrays[n].copy() for n in ("trace", "failures")})
    for n in range(schedule.chains):
        state = ChainState(*(arrays[f"chain/{n}/{name}"].copy() for name in ChainState._fields))
        chains.paused.append(Paused(state, header["generators"][n]))
    return chains


def _check_state(state: ChainState, calibration: Calibration) -> None:
    """The compiled loop checks no index."""
    components, (points, carried, path, kept) = calibration.sampler.components, state
    shape = new_points(calibration.particles.positions[:1]).shape
    rows = sum(len(component.kernel.weights) for component in components)
    if not (
        (points.shape, carried.shape, path.shape) == (shape, (1, CARRIED), (STATE_SIZE,))
        and kept.shape == (path[HIGHEST] + 1 - path[LOWEST], *shape[1:])
        and 0 <= carried[0, AT_COMPONENT] < len(components)
        and 0 <= min(carried[0, AT_ROW], path[ROW]) <= max(carried[0, AT_ROW], path[ROW]) < rows
    ):
        raise ValueError("a chain's state does not fit its calibration")
