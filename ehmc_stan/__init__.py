"""Empirical Hamiltonian Monte Carlo (eHMC) for Stan models.

Weighted particles approximate the posterior, step sizes and path lengths are learned from them, and
HMC then runs with those fixed. The method is that of Wu, Pudlo, Robert and Stoehr, "Faster
Hamiltonian Monte Carlo by Learning Leapfrog Scale: an offline randomized solution", which these
docstrings call "the paper".

Example:
    import ehmc_stan

    idata = ehmc_stan.sample("model.stan", "data.json", seed=1, compare_nuts=True)
    print(ehmc_stan.efficiency(idata))

Names:
    sample: Draw from a posterior, into an ArviZ result.
    loo, cross_validate: Score a fit on observations that are left out of it.
    generate_quantities: Run a program's generated quantities on earlier draws.
    log_evidence, Evidence: Estimate the log marginal likelihood of a fit.
    optimize, Optimum, laplace_sample: Find the mode, and draw from the Gaussian there.
    Model: Load a program once, and evaluate its density at any point.
    write_stan_csv: Write a result in the files that Stan's other tools read.
    calibrate, Calibration: Tune a sampler once, and save it for later runs.
    Settings, FlowSettings: Change a preset in detail.
    Particles, Proposal: Start from your own approximation of the posterior.
    efficiency, nuts_view, plot_comparison: Compare a run with Stan's NUTS.
    plot_calibration: See what calibration learned.
    EhmcError, EhmcWarning, SamplingInterrupted: Faults, warnings about a result, and Ctrl-C.
    __version__: The installed release, as text.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ehmc_stan._moved import MOVED, keep_old_paths
from ehmc_stan._version import __version__
from ehmc_stan.core.errors import EhmcError, EhmcWarning, SamplingInterrupted

if TYPE_CHECKING:
    from ehmc_stan.api.calls import calibrate, sample
    from ehmc_stan.api.cross_validation import cross_validate, loo
    from ehmc_stan.api.evidence import Evidence, log_evidence
    from ehmc_stan.api.export import write_stan_csv
    from ehmc_stan.api.generation import generate_quantities
    from ehmc_stan.api.loaded_model import Model
    from ehmc_stan.api.optimization import Optimum, laplace_sample, optimize
    from ehmc_stan.core.particles import Particles, Proposal
    from ehmc_stan.core.settings import FlowSettings, Settings
    from ehmc_stan.results.efficiency import efficiency
    from ehmc_stan.results.plots import plot_calibration, plot_comparison
    from ehmc_stan.results.views import nuts_view
    from ehmc_stan.storage.calibration import Calibration

__all__ = [
    "Calibration",
    "EhmcError",
    "EhmcWarning",
    "Evidence",
    "FlowSettings",
    "Model",
    "Optimum",
    "Particles",
    "Proposal",
    "SamplingInterrupted",
    "Settings",
    "__version__",
    "calibrate",
    "cross_validate",
    "efficiency",
    "generate_quantities",
    "laplace_sample",
    "log_evidence",
    "loo",
    "nuts_view",
    "optimize",
    "plot_calibration",
    "plot_comparison",
    "sample",
    "write_stan_csv",
]

# Each name is imported on first use, so that the command line and the workers start quickly.
_HOMES = {
    "api": ("calibrate", "sample"),
    "api.cross_validation": ("cross_validate", "loo"),
    "api.evidence": ("Evidence", "log_evidence"),
    "api.export": ("write_stan_csv",),
    "api.generation": ("generate_quantities",),
    "api.loaded_model": ("Model",),
    "api.optimization": ("Optimum", "laplace_sample", "optimize"),
    "storage.calibration": ("Calibration",),
    "core.particles": ("Particles", "Proposal"),
    "results.efficiency": ("efficiency",),
    "results.plots": ("plot_calibration", "plot_comparison"),
    "results.views": ("nuts_view",),
    "core.settings": ("FlowSettings", "Settings"),
}

keep_old_paths()


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    if name in MOVED:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
