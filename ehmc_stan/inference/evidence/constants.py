"""The constant by which Stan's log density falls short of the model's own."""

import math

import numpy as np
from scipy.special import gammaln

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.language.tree import PARAMETERS
from ehmc_stan.model.layout import parse_names
from ehmc_stan.model.library import StanError
from ehmc_stan.model.model import Model
from ehmc_stan.model.runtime_messages import UnsupportedError
from ehmc_stan.model.variants import Density, density_of
from ehmc_stan.parallel.tasks import Runner

# Log densities that differ by less than this, beside the second's share of their size, are equal.
TOLERANCE, ROUNDING = 1e-6, 1e-12

_WAY_OUT = "Write the statements as `target += ..._lpdf(...)`, and sample again."


def is_constant(differences: Floats, densities: Floats) -> bool:
    return bool(np.ptp(differences) <= 2 * TOLERANCE + ROUNDING * abs(densities).max())


def _whole_density(runner: Runner) -> Density:
    try:
        density, evaluations = density_of(runner.model, propto=False, jacobian=True)
    except (EhmcError, StanError, UnsupportedError) as error:
        if runner.model.program is None:
            raise
        raise EhmcError(
            "The embedded backend cannot restore the constants of this program's `~` statements. "
            f'Pass backend="bridgestan". Or else: {_WAY_OUT} The cause: {str(error)[-300:]}'
        ) from None
    runner.evaluations += evaluations
    return density


def dropped_constant(runner: Runner, positions: Floats, densities: Floats) -> float:
    """Give what must be added to Stan's log densities, with one evaluation at each position."""
    whole = _whole_density(runner)
    try:
        found = np.array([whole(position)[0] for position in positions])
    except StanError as error:
        raise EhmcError(
            f"With its constants, the log density fails at the draws. Stan says: {error}"
        ) from None
    if not np.isfinite(found).all():
        raise EhmcError(
            "With its constants, the log density is not finite at the draws. The data may be "
            "outside the support of a distribution."
        )
    if not is_constant(found - densities, found):
        raise EhmcError(
            "The constants that the `~` statements drop differ between draws, as when a branch on "
            "a parameter chooses the statement. So the draws are not of the model as it is "
            f"written, and give no evidence for it. {_WAY_OUT}"
        )
    return float(np.mean(found - densities))


def with_radii(model: Model, positions: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
    """Give each unit vector's coordinates a length again, and the log of what those integrate to.

    Stan gives the coordinates a standard Gaussian factor, under which their length has a χ
    distribution whatever their direction. The evidence is with respect to the sphere's surface.
    """
    declared = model.program.tree.declarations(PARAMETERS) if model.program else ()
    names = {each.name for each in declared if each.declared.word == "unit_vector"}
    sizes = {v.name: v.shape[-1] for v in model.layout.parameters if v.name in names and v.size}
    log_integral, positions = 0.0, positions.copy() if sizes else positions
    for variable in parse_names(model.parameter_handle.unconstrained_names()) if sizes else ():
        if size := sizes.get(variable.name):
            radii = np.sqrt(rng.chisquare(size, (*positions.shape[:-1], variable.size // size)))
            positions[..., variable.start : variable.stop] *= radii.repeat(size, axis=-1)
            log_integral += radii.shape[-1] * ((size / 2 - 1) * math.log(2) + gammaln(size / 2))
    return positions, float(log_integral)
