"""Every sampler behind one call: program and data in, draws and cost out.

All of them run 4 chains of 1,000 draws in the embedded runtime's fast mode, with their own
defaults, and all load the model inside the call.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import stanli

from bench.problem import Problem
from ehmc_stan.model.loading import load_model

CHAINS = 4
DRAWS = 1000
# About the ESS of a default run of NUTS on an easy posterior.
LONGER_ESS = 2500


@dataclass(frozen=True)
class Run:
    """Draws by variable, shaped (chain, draw, ...), and all the evaluations that they cost."""

    draws: Callable[[str], np.ndarray]
    evaluations: int
    divergences: int
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)


def run_ehmc(problem: Problem, seed: int, min_ess: int | None = None, **settings: Any) -> Run:
    """Run the whole `sample` call, diagnostics and the ArviZ result included."""
    import ehmc_stan

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ehmc_stan.sample(
            problem.program,
            problem.data,
            seed=seed,
            backend="embedded",
            show_progress=False,
            min_ess=min_ess,
            settings=ehmc_stan.Settings(**settings),
        )
    stats, choices = result["sample_stats"], result["calibration"].attrs
    calibration = int(stats.attrs["calibration_evaluations"])
    return Run(
        draws=lambda name: result["posterior"][name].values,
        evaluations=calibration + int(stats["n_steps"].values.sum()),
        divergences=int(stats["diverging"].values.sum()),
        warnings=[str(w.message) for w in caught if issubclass(w.category, ehmc_stan.EhmcWarning)],
        details={
            "calibration_evaluations": calibration,
            "discarded_evaluations": int(choices.get("choice_discarded_evaluations", 0)),
            "nonzeros": int(choices["choice_nonzeros"]),
            "conditional_on": int(choices["choice_conditional_on"]),
            "components": int(choices["choice_modes"]),
            "recalibrations": int(choices.get("choice_recalibrations", 0)),
        },
    )


def run_stan(problem: Problem, seed: int, draws: int = DRAWS, **options: Any) -> Run:
    """Run Stan's own NUTS. Its cost is its leapfrog steps, those of warm-up included."""
    model = stanli.Model(stan_file=problem.program, data=problem.data, seed=seed, fast_math=True)
    fit = model.sample(
        chains=CHAINS, samples=draws, seed=seed, save_warmup=True, refresh=0, **options
    )
    steps = fit.sampler_stats[:, :, stanli.SAMPLER_COLUMNS.index("n_leapfrog__")]
    return Run(
        draws=lambda name: fit.draws(name)[:, -draws:],
        evaluations=int(steps.sum()),
        divergences=int(fit.divergences.sum()),
    )


def run_nutpie(problem: Problem, seed: int, low_rank: bool) -> Run:
    """Run nutpie, with its diagonal or its low-rank adaptation."""
    from bench import peers

    model = load_model(problem.program, problem.data, seed=seed, backend="embedded")
    positions, evaluations, divergences = peers.nutpie_draws(model, CHAINS, DRAWS, seed, low_rank)
    return Run(peers.constrained(model, positions), evaluations, divergences)


def run_walnutpie(problem: Problem, seed: int) -> Run:
    """Run walnutpie, which ends its warm-up when it sees fit, and reports no divergences."""
    from bench import peers

    model = load_model(problem.program, problem.data, seed=seed, backend="embedded")
    positions, evaluations = peers.walnutpie_draws(model, CHAINS, DRAWS, seed)
    return Run(peers.constrained(model, positions), evaluations, 0)


SAMPLERS: dict[str, Callable[[Problem, int], Run]] = {
    "ehmc": run_ehmc,
    "ehmc_longer": partial(run_ehmc, min_ess=LONGER_ESS),
    "stan": run_stan,
    "stan_start": partial(run_stan, draws=DRAWS // 100, warmup=DRAWS // 100),
    "stan_dense": partial(run_stan, metric="dense_e"),
    "nutpie": partial(run_nutpie, low_rank=False),
    "nutpie_low_rank": partial(run_nutpie, low_rank=True),
    "walnutpie": run_walnutpie,
    # Stands in for posteriordb's reference draws where it has none.
    "reference": partial(run_stan, draws=3 * DRAWS, delta=0.9),
}
