"""What a checkpoint must share with a call: all that the draws depend on."""

import dataclasses
from typing import Any

import numpy as np

from ehmc_stan.core.particles import Particles
from ehmc_stan.core.request import Request
from ehmc_stan.core.text import digest
from ehmc_stan.model.inits import initial_points
from ehmc_stan.model.model import Model
from ehmc_stan.native.cache_key import package_digest, target_digest
from ehmc_stan.storage.calibration import Calibration
from ehmc_stan.storage.file_format import serialize

_ARGUMENTS = ("seed", "chains", "iter_sampling", "thin", "min_ess", "preset")
# Arrays are compared in single precision, since another processor may round them differently.
_PRECISION = np.float32


def _of_arrays(*arrays: Any) -> str:
    return digest(*(np.asarray(array, _PRECISION).tobytes() for array in arrays))


def _of_setting(value: Any) -> Any:
    if isinstance(value, Particles):
        return _of_arrays(value.positions, value.weights)
    if hasattr(value, "sample"):  # a proposal
        return _of_arrays(value.sample(2, np.random.default_rng(0)))
    if callable(value):  # a stopping rule
        function = getattr(value, "py_func", value)
        constants = (
            *function.__code__.co_consts,
            *(c.cell_contents for c in function.__closure__ or ()),
        )
        numbers = [each for each in constants if isinstance(each, int | float)]
        return digest(function.__qualname__, repr((function.__code__.co_names, numbers)))
    return repr(value) if dataclasses.is_dataclass(value) else value


def identify(request: Request, model: Model, earlier: Calibration | None) -> dict[str, Any]:
    """Describe a call in JSON values, by the names that the user knows."""
    fingerprint, inits = model.fingerprint, request.inits
    call = {"program": fingerprint.program, "data": fingerprint.data, "backend": model.backend}
    call |= {name: getattr(request, name) for name in _ARGUMENTS}
    call |= {name: _of_setting(value) for name, value in request.changes.items()}
    if request.threads_per_chain > 1:  # which changes how sums are rounded
        call |= {"threads_per_chain": str(request.threads_per_chain)}
    if inits is not None:
        count = len(inits) if isinstance(inits, list | tuple) else 1
        call["inits"] = _of_arrays(initial_points(model, inits, count, np.random.default_rng(0)))
    if earlier is not None:
        call["calibration"] = str(serialize(earlier)[1]["checksum"])
    return call


def build() -> str:
    """Digest the code and the processor, on which the results of jobs depend to the last bit."""
    import scipy
    import stanli

    return digest(package_digest(), target_digest(), scipy.__version__, stanli.build_id())
