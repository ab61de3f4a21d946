"""The embedded runtime with no optimization, as the standard where no reference can run."""

import math
from typing import Any

from ehmc_stan.core.arrays import Floats
from ehmc_stan.model import embedded
from ehmc_stan.model.library import StanError
from ehmc_stan.model.model import Model
from ehmc_stan.model.reference import Noise
from ehmc_stan.reference.evaluation import Density
from ehmc_stan.reference.failures import DomainError, EvaluationError, NotEvaluatedError


class PlainPath:
    """It shares the runtime's lowering, so it shows only the faults of the optimizer."""

    is_approximate = False

    def __init__(self, model: Model) -> None:
        self._model = model
        self._handle = embedded.construct(model.embedded_inputs._replace(switches=embedded.PLAIN))

    def density(self, position: Floats, noise: Noise = None) -> Density | EvaluationError:
        self._model.evaluations += 1
        try:
            value = self._handle.gradient(position)[0]
        except StanError as error:
            return DomainError(str(error))
        return Density(value, abs(value) if math.isfinite(value) else math.inf, 0)

    def output(
        self, position: Floats, seed: int, noise: Noise = None
    ) -> dict[str, Any] | EvaluationError:
        layout = self._model.layout
        if self._handle.width(True, True) != layout.width:
            return NotEvaluatedError("the runtime's interpreter cannot compute the output")
        try:
            row = self._handle.constrain(position, True, self._handle.new_rng(seed))
        except StanError as error:
            return DomainError(str(error))
        return {variable.name: variable.read(row) for variable in layout.variables}

    def stop_if_fatal(self, result: object) -> None:
        """The runtime does not tell a fatal error from a rejection."""
