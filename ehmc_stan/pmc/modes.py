"""Separate modes: which of the search's tops matter, and how much mass each holds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ehmc_stan.arrays import Floats
from ehmc_stan.chains import settled_points
from ehmc_stan.hot.dynamics import DENSITY, NUMBERS
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.maps.linear import Gaussian, linear_map
from ehmc_stan.parallel.tasks import Runner
from ehmc_stan.particles import Proposal
from ehmc_stan.pmc.ascent import Peak
from ehmc_stan.pmc.scored import Approximation, refine
from ehmc_stan.pmc.weights import normalized
from ehmc_stan.settings import Plan
from ehmc_stan.values import Transport
from ehmc_stan.wording import name_flagged

MOST_MODES = 12
# A top is refined unless its diagonal bound lies this far below, and this far a dimension.
BOUND_MARGIN, BOUND_MARGIN_PER_DIMENSION = 20.0, 1.0
# A mode is dropped if its log mass lies this far below the best, beyond the estimate's own doubt.
NEGLIGIBLE = 8.0
# Two modes are one if they lie this near in the standard space, or no dip this deep parts them.
NEAR, DIP = 3.5, 0.5
# A mode has been visited by this many points of more density than this share of its own have.
VISITS, TYPICAL = 2, 0.02
BETWEEN = np.linspace(0, 1, 11)[:, None]


class Mode(NamedTuple):
    """A mode's approximation, the mean of its sample, and its log mass up to a constant."""

    approximation: Approximation
    center: Floats
    log_mass: float


@dataclass(frozen=True, eq=False)
class Mixture:
    """A `Proposal` that draws from one of several, each with its weight."""

    parts: tuple[Proposal, ...]
    weights: Floats

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        counts = rng.multinomial(count, self.weights)
        drawn = [part.sample(n, rng) for part, n in zip(self.parts, counts, strict=True)]
        return rng.permutation(np.concatenate(drawn))

    def log_density(self, positions: Floats) -> Floats:
        each = np.array([part.log_density(positions) for part in self.parts])
        return np.asarray(np.logaddexp.reduce(each + np.log(self.weights)[:, None]))


def as_mode(approximation: Approximation) -> Mode:
    good = np.isfinite(approximation.log_weights)
    center = approximation.sample.positions[good].mean(axis=0)
    return Mode(approximation, center, approximation.log_evidence)


def _doubt(mode: Mode) -> float:
    """Give how far the log mass may be too low: uneven weights mean that mass was missed."""
    log_weights = np.sort(mode.approximation.log_weights)
    return float(log_weights[-1] - log_weights[3 * len(log_weights) // 4])


def weigh(runner: Runner, plan: Plan, peaks: list[Peak], rng: np.random.Generator) -> list[Mode]:
    """Refine the tops that may hold mass. Give those that do, the heaviest first."""
    margin = BOUND_MARGIN + BOUND_MARGIN_PER_DIMENSION * runner.model.dimension
    modes = [
        as_mode(refine(runner, plan, Gaussian(linear_map(peak.center, peak.scale)), rng))
        for peak in peaks[:MOST_MODES]
        if peak.bound >= peaks[0].bound - margin
    ]
    modes.sort(key=lambda mode: -mode.log_mass)
    return [m for m in modes if m.log_mass + _doubt(m) >= modes[0].log_mass - NEGLIGIBLE]


def separate(runner: Runner, transport: Transport, modes: list[Mode]) -> list[Mode]:
    """Drop each mode that a straight line in the standard space joins to an earlier one.

    The two ends of a curved ridge look like two modes, until a map has straightened it.
    """
    centers = to_standard(transport, np.array([mode.center for mode in modes]))
    kept = [0]
    for n in range(1, len(modes)):
        for k in kept:
            gap = centers[n] - centers[k]
            if gap @ gap < NEAR**2:
                break
            line = runner.map(settled_points, [(transport, centers[k] + BETWEEN * gap)])[0]
            density = line[:, NUMBERS, DENSITY]
            rim = np.minimum(np.fmax.accumulate(density), np.fmax.accumulate(density[::-1])[::-1])
            if (density >= rim - DIP).all() and np.isfinite(density).all():
                break
        else:
            kept.append(n)
    return [modes[n] for n in kept]


def unvisited(modes: list[Mode], positions: Floats) -> list[Mode]:
    """Drop each further mode in which the first one's walkers have been."""

    def visited(mode: Mode) -> bool:
        proposal, sample, _, _ = mode.approximation
        typical = np.quantile(proposal.log_density(sample.positions), TYPICAL)
        return bool((proposal.log_density(positions) > typical).sum() >= VISITS)

    return [modes[0], *(mode for mode in modes[1:] if not visited(mode))]


def shares(modes: list[Mode]) -> Floats:
    """Give each mode's estimated share of the posterior."""
    return normalized(np.array([mode.log_mass for mode in modes]))


def mixture(modes: list[Mode]) -> Proposal:
    """Give a proposal that covers every mode."""
    parts = tuple(mode.approximation.proposal for mode in modes)
    return parts[0] if len(parts) == 1 else Mixture(parts, shares(modes))


def describe(modes: list[Mode], names: tuple[str, ...], jumps: bool) -> str:
    """Word the warning that a multimodal posterior always gets."""
    spread = modes[0].approximation.sample.positions.std(axis=0)
    apart = np.ptp([mode.center for mode in modes], axis=0) / spread
    named = name_flagged(names, apart >= 0.5 * apart.max())
    how = "Chains jump between them" if jumps else "Chains start in all of them but may not cross"
    return (
        f"The posterior is multimodal: the search found {len(modes)} separate modes, with about "
        f"{', '.join(f'{share:.1%}' for share in shares(modes))} of the mass, which differ most in "
        f"{named}. {how}, and there may be more. Trust the modes' shares only if R-hat is below "
        "1.01. If the modes are relabellings of each other, order a parameter."
    )
