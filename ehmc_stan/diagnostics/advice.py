"""Warnings about a run's diagnostics. Each says what to do, without reference to the docs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.messages import name_flagged
from ehmc_stan.core.request import DEFAULT_DRAWS
from ehmc_stan.diagnostics.convergence import Diagnostics, diagnose
from ehmc_stan.diagnostics.ess import measurable

# The thresholds of Vehtari et al. (arXiv:1903.08008).
RHAT_LIMIT = 1.01
ESS_LIMIT = 400
# The log density mixes too slowly beyond these. They are laxer than the parameters', since it is
# not itself a result: it tells of a core, a tail or a funnel that the chains seldom enter or leave.
DENSITY_RHAT_LIMIT, DENSITY_ESS_LIMIT = 1.05, 100

_SLOW_DENSITY = (
    "The log density (lp) mixes slowly, so the chains seldom pass between regions of high and low "
    "density, and may weigh them wrongly. Reparameterize the model, give heavy-tailed parameters "
    "firmer priors, or raise iter_sampling."
)


def run_warnings(
    diagnostics: Diagnostics,
    stats: Mapping[str, NDArray[Any]],
    column_names: Sequence[str],
    causes: Sequence[str] = (),
) -> list[str]:
    """Give one warning for each cause. The diagnostics that fail are symptoms of the first.

    Without a known cause they make one warning together. The names label the diagnosed columns.
    """
    symptoms = []
    if len(diagnostics.rhat):
        mixing = [
            _unmeasured(diagnostics, stats),
            _high_rhat(diagnostics, column_names),
            _low_ess(diagnostics, column_names),
        ]
        if not any(mixing) and slow_density(stats["lp"]):
            mixing = [_SLOW_DENSITY]
        symptoms = [text for text in (_divergences(stats["diverging"]), *mixing) if text]
    first = " ".join([*causes[:1], *symptoms])
    return [first, *causes[1:]] if first else []


def slow_density(lp: Floats) -> bool:
    """Tell whether the log density, shaped (chain, draw), mixes too slowly."""
    bulk, _, rhat, _ = diagnose(lp[:, :, None])
    return bool(
        rhat[0] > DENSITY_RHAT_LIMIT
        or bulk[0] < DENSITY_ESS_LIMIT * min(1, lp.size / DEFAULT_DRAWS)
    )


def energy_fraction(stats: Mapping[str, NDArray[Any]]) -> float:
    """Give E-BFMI as Stan means it, over one transition (Betancourt, arXiv:1604.00695).

    From `energy` alone it would look better than it is, where a draw has several transitions.
    """
    changes, spread = (
        stats["energy_change"][:, 1:],
        stats["energy"].var(),
    )
    return float(np.mean(changes**2) / spread) if changes.size and spread > 0 else np.nan


def _divergences(diverging: NDArray[Any]) -> str | None:
    count = np.count_nonzero(diverging)
    if not count:
        return None
    return (
        f"{count:,} of {diverging.size:,} draws ({count / diverging.size:.2%}) had a "
        "divergent transition, so the chains may miss a region of high curvature and the estimates "
        "may be biased. If the model rejects some values, declare the bounds that its density "
        "implies. Otherwise raise adapt_delta towards 1, or reparameterize the model (a "
        "hierarchical one in its non-centred form)."
    )


def _unmeasured(diagnostics: Diagnostics, stats: Mapping[str, NDArray[Any]]) -> str | None:
    """Warn of a run whose R-hat and ESS cannot be computed, lest silence pass for convergence."""
    chains, draws = stats["diverging"].shape
    if not measurable(chains, draws):
        return (
            f"R-hat and ESS cannot be estimated from chains of length {draws}, so nothing shows "
            "that they have mixed. Raise iter_sampling."
        )
    # A run without steps had no free parameter (a simplex of one element, say), so is rightly
    # constant.
    if np.isnan(diagnostics.rhat).all() and stats["n_steps"].any():
        return (
            "No parameter has finite draws that vary, so the draws do not describe the posterior. "
            "Check that the posterior is proper, and that its gradient is finite."
        )
    return None


def _high_rhat(diagnostics: Diagnostics, names: Sequence[str]) -> str | None:
    rhat = diagnostics.rhat
    failing = rhat > RHAT_LIMIT
    if not failing.any():
        return None
    listed = name_flagged(names, failing, np.round(rhat + 0.0005, 3))
    if diagnostics.nested:
        return (
            f"Nested R-hat is above {RHAT_LIMIT} for {listed}. The chains are too short to have "
            "forgotten their starting points, or too few to show it. Raise iter_sampling."
        )
    return (
        f"R-hat is above {RHAT_LIMIT} for {listed}. The chains disagree, so do not rely on the "
        "estimates. Raise iter_sampling; if R-hat stays high, look for a second mode or for "
        "parameters that the data do not identify."
    )


def _low_ess(diagnostics: Diagnostics, names: Sequence[str]) -> str | None:
    ess = np.minimum(diagnostics.ess_bulk, diagnostics.ess_tail)
    failing = ess < ESS_LIMIT
    if not failing.any():
        return None
    return (
        f"The effective sample size (the lesser of bulk and tail ESS) is below {ESS_LIMIT} for "
        f"{name_flagged(names, failing, np.floor(ess), lowest_first=True)}, "
        "so means and intervals are imprecise. "
        f"Raise iter_sampling by a factor of {np.ceil(ESS_LIMIT / ess[failing].min()):.0f} or more."
    )
