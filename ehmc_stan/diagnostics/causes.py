"""The warnings that name a cause: what is wrong with a posterior or its sampler, and what to do."""

from collections.abc import Sequence

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.messages import name_flagged
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.diagnostics.mixing import SPREAD
from ehmc_stan.model.model import Model

# The most points of a region that are constrained in order to describe it.
DESCRIBED_POINTS = 32
# A parameter is named if it is at least this share as telling as the most telling one.
NAMED_SHARE = 0.5

_COMPARE = "compare with another seed, or with compare_nuts=True"


def _constrained(model: Model, positions: Floats) -> Floats:
    rows = positions[:: -(-len(positions) // DESCRIBED_POINTS)]
    return model.constrain_parameters(rows)[:, : model.layout.parameter_width]


def _name_largest(model: Model, figures: Floats) -> str:
    figures = np.nan_to_num(figures, nan=0.0, posinf=0.0)
    return name_flagged(model.parameter_names, figures >= NAMED_SHARE * figures.max())


def _telling(model: Model, regions: Sequence[Floats]) -> str:
    """Name the parameters in whose location or spread some unconstrained samples differ."""
    low, middle, high = np.stack(
        [np.quantile(_constrained(model, region), SPREAD, axis=0) for region in regions],
        1,
    )
    spreads = high - low
    return _name_largest(
        model, (np.ptp(middle, axis=0) + np.ptp(spreads, axis=0)) / spreads.max(axis=0)
    )


def wall(rejection: str) -> str:
    """Tell of a boundary of the support that the declarations do not have."""
    return (
        "The program rejects values right beside the posterior's mass: "
        f"{rejection}. The chains treat that as a wall, and so sample the "
        "posterior cut off there. If that is what you meant, declaring it as a bound on the "
        "parameters makes sampling faster. If not, mend that statement."
    )


def unsampled_mass(model: Model, sampled: Floats, missed: Floats, share: float) -> str:
    """Tell of a region that holds about this share of the posterior, and that the chains lack."""
    return (
        f"Part of the posterior is missing from the draws: another mode or region, with roughly "
        f"{share:.1%} of the mass, which differs most in "
        f"{_telling(model, [sampled, missed])}. "
        "If the modes are relabellings of each other, order a parameter. Otherwise give those "
        "parameters firmer priors, or calibrate again with more room: "
        "Settings(recalibrations=..., calibration_budget=...)."
    )


def unweighed_mode(model: Model, sampled: Floats, other: Floats) -> str:
    """Tell of a separate mode that may matter, but that no chain could jump to."""
    return (
        "Part of the posterior may be missing from the draws: there is another mode, which differs "
        f"most in {_telling(model, [sampled, other])}. It may hold as much mass as the one "
        "sampled, but no chain can cross to it, so the two cannot be weighed. If they are "
        "relabellings of each other, the draws are of one labelling: order a parameter to say "
        "which. Otherwise separate the modes by their priors."
    )


def uncrossed_modes(model: Model, modes: Sequence[Floats], shares: Floats) -> str:
    """Tell of modes, each given by some of its points, that the chains seldom move between."""
    return (
        f"The posterior is multimodal, and the chains seldom or never cross between its "
        f"{len(modes)} modes, so the draws may weigh them wrongly. They hold about "
        f"{', '.join(f'{share:.1%}' for share in shares)} of the mass, and differ most in "
        f"{_telling(model, modes)}. If they are relabellings of each other, order a parameter. "
        "Otherwise raise iter_sampling, or separate the modes by their priors."
    )


def _slowest(model: Model, states: ScoredPoints) -> str:
    """Name the parameters that move least from one state to the next, for their spread."""
    values = _constrained(model, states.positions)
    return _name_largest(model, values.var(axis=0) / np.diff(values, axis=0).var(axis=0))


def unmixed(model: Model, states: ScoredPoints) -> str:
    return (
        f"Calibration ended before the particles had mixed in {_slowest(model, states)}, so the "
        "chains may not start from the posterior. It may be improper or barely identified there: "
        "check those parameters' priors. If it is only slow, raise "
        "Settings(calibration_budget=...)."
    )


def hopeless(model: Model, states: ScoredPoints) -> str:
    return (
        f"The chains were stopped, since they mix far too slowly in {_slowest(model, states)}. The "
        "posterior may be improper or barely identified there. Give those parameters firmer "
        "priors, or reparameterize them."
    )


def rough_landscape(optima: int, starts: int) -> str:
    return (
        f"The posterior has very many modes: {starts:,} climbs ended at {optima:,} different ones, "
        "and hardly any reached the highest. One that was not found may hold much of the mass. "
        "Narrow the bounds or the priors, name the modes in `inits`, or raise Settings(starts=...)."
    )


def failed_gradient(explanation: str) -> str:
    return (
        f"The posterior's mass lies where HMC cannot go: {explanation}. That is often an overflow "
        "in a derivative. Centre and scale the data, or write that density in a stabler form."
    )


def no_density(where: str, reason: str) -> str:
    return (
        f"The model could not be evaluated at {where}. Stan's last message: {reason}\n"
        "Check that the parameters' declared bounds match where the density is positive, "
        "or give `inits` where it is."
    )


def _furthest(model: Model, sampled: Floats, positions: Floats) -> str:
    """Name the parameters in which some points lie furthest from a sample."""
    low, middle, high = np.quantile(_constrained(model, sampled), SPREAD, axis=0)
    distances = abs(_constrained(model, positions) - middle).max(axis=0) / (high - low)
    return _name_largest(model, distances)


def earlier_divergences(model: Model, sampled: Floats, positions: Floats) -> str:
    """Tell of points at which a discarded run diverged, and which the kept run cannot handle."""
    return (
        "A first run of the chains, which was discarded, had divergent transitions where "
        f"{_furthest(model, sampled, positions)} lay furthest out. The kept run had none, but its "
        "chains fail there too, so that region may be wrongly weighted. Reparameterize these "
        f"parameters or give them firmer priors, and {_COMPARE}."
    )


def rounding_noise(model: Model, sampled: Floats, positions: Floats) -> str:
    return (
        f"The chains strayed so far in {_furthest(model, sampled, positions)} that the log density "
        "is mostly rounding error, and their draws from there are wrong. Give these parameters "
        "firmer priors or wide bounds."
    )


def failed_output(failures: int, draws: int, message: str) -> str:
    return (
        f"The generated quantities failed in {failures} of {draws} draws, and are NaN there. The "
        f"parameters of those draws are right. Stan's last message: {message or 'none'}"
    )
