"""The audit of a stretch of draws: a look for what the usual diagnostics cannot see.

Chains that start from one calibration share its blind spots, so R-hat alone can miss a fault.
"""

from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.core.sampler import Sampler
from ehmc_stan.diagnostics import causes
from ehmc_stan.kernels.chains import DIVERGING
from ehmc_stan.maps.selection import thinned
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.sampling.kept_run import KeptChains
from ehmc_stan.sampling.progress import Progress
from ehmc_stan.storage.calibration import Calibration
from ehmc_stan.warmup import edges
from ehmc_stan.warmup.explore import NOTABLE_SHARE, TEST_CHAINS, candidates_at, is_apart, run_from
from ehmc_stan.warmup.noise import in_noise, peaks_in_noise
from ehmc_stan.warmup.probes import suspects
from ehmc_stan.warmup.regions import (
    BLOCK,
    Region,
    envelope_height,
    excess,
    heaviest,
    log_total,
    shares_at,
    weigh,
    weighted,
)
from ehmc_stan.warmup.workspace import Workspace


class Fault(NamedTuple):
    """`warning` is empty where the usual diagnostics give it."""

    name: str
    warning: str = ""
    is_in_this_run: bool = True  # if not, a warm-up cannot learn of it from these draws


class Audit(NamedTuple):
    """The components with their draws and any new mass, and what is wrong with the run.

    `divergences` are points from which it diverged, and which a later run must get by.
    """

    regions: list[Region]
    faults: list[Fault]
    divergences: Floats


def _regions(
    work: Workspace, sampler: Sampler, states: ScoredPoints, stride: float
) -> list[Region]:
    """Give each component its own draws, or its map's if it has too few to be judged by."""
    regions = [Region(t, states, w, kernel=k, was_sampled=True) for t, k, w in sampler.components]
    regions[0].conditional, regions[0].exchanges = sampler.conditional, sampler.exchanges
    regions[0].force = sampler.force
    owners = shares_at(regions, states.positions).argmax(axis=1)
    for k, region in enumerate(regions):
        region.states, region.efficiency = states.take(owners == k), 1 / stride
        if len(np.unique(region.states.log_densities)) < BLOCK:
            z = work.rng.standard_normal((BLOCK, states.positions.shape[1]))
            points, ratios = weighted(work.runner, region.transport, z)
            region.states = ScoredPoints.join([region.states, points.take(np.isfinite(ratios))])
        region.log_height = envelope_height(region.transport, region.states)
    return regions


def _missed(work: Workspace, regions: list[Region], seen: list[ScoredPoints]) -> list[Region]:
    """Give the mass that these draws or discarded ones point to, and that the chains lack."""
    points = [suspects(work.runner, regions, region) for region in regions]
    for earlier in (each.flattened() for each in seen):
        points.append(thinned(earlier.take(excess(regions, earlier) > 0), TEST_CHAINS))
    found = candidates_at(work, regions, ScoredPoints.join(points))
    if len(regions + found) > 1:  # a calibration has only the ratios of its masses
        base = heaviest(regions)
        offset = weigh(work.runner, regions, base, work.rng)[0] - base.log_mass
        for region in regions:
            region.log_mass += offset
    notable = (each for each in found if each.log_mass > log_total(regions) + np.log(NOTABLE_SHARE))
    return [each for each in notable if is_apart(work, regions, each.states)]


def _diverges_from(work: Workspace, sampler: Sampler, positions: Floats) -> bool:
    starts = positions.repeat(2 * TEST_CHAINS, axis=0)
    chains = work.runner.map(run_from, [(sampler, starts, 2, work.stream())])[0]
    return bool(chains.statistics[:, :, DIVERGING].any())


def _strayed(work: Workspace, calibration: Calibration, starts: Floats) -> Audit | None:
    """Give the audit of a run that diverged within rounding noise. Its draws can teach nothing."""
    runner, states = work.runner, evaluate(work.runner, calibration.particles.positions)
    noisy = starts[[in_noise(runner, start) for start in starts]]
    if not len(noisy) or peaks_in_noise(runner, states):
        return None
    fault = Fault("rounding noise", causes.rounding_noise(runner.model, states.positions, noisy))
    return Audit(_regions(work, calibration.sampler, states, 1), [fault], starts[:0])


def audit(work: Workspace, progress: Progress, chains: KeptChains) -> Audit:
    """Look for walls and missed mass, and for what discarded runs saw and this one does not."""
    runner, model, calibration = work.runner, work.runner.model, progress.calibration
    sampler, states, faults = calibration.sampler, chains.trace.flattened(), list[Fault]()
    divergences = int(chains.output.statistics[:, :, DIVERGING].sum())
    starts = chains.output.failures[np.isfinite(chains.output.failures[:, 0]).all(axis=1), 0]
    if len(starts) and (strayed := _strayed(work, calibration, starts[:TEST_CHAINS])):
        return strayed
    regions = _regions(
        work, sampler, states, chains.stride * calibration.kernel.transitions_per_draw
    )
    with runner.probing(thinned(states, TEST_CHAINS).positions):
        missed = _missed(work, regions, progress.discarded)
    if divergences and work.plan.tuning == "pooled" and not calibration.walls:
        job = regions[0].transport, thinned(states, 2), chains.output.failures, work.stream()
        if (wall := runner.map(edges.find, [job])[0].wall) is not None:
            faults.append(Fault("a wall", edges.wall_warning(runner, wall)))
            regions[0].edges = edges.Edges(wall)
    if missed:
        largest = heaviest(missed)
        share = float(np.exp(largest.log_mass - log_total(regions + missed)))
        warning = causes.unsampled_mass(model, states.positions, largest.states.positions, share)
        faults.append(Fault(f"a region with {share:.1%} of the mass was missed", warning))
    if divergences:
        faults.append(Fault(f"{divergences} divergences"))
    elif len(earlier := progress.divergences) and _diverges_from(work, sampler, earlier):
        warning = causes.earlier_divergences(model, states.positions, earlier)
        faults.append(Fault("earlier divergences", warning, is_in_this_run=False))
    return Audit(regions + missed, faults, starts)
