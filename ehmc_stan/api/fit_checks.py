"""The checks that an earlier fit has draws of this very posterior, for the calls that need them."""

import re
from typing import TYPE_CHECKING

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.diagnostics.advice import RHAT_LIMIT
from ehmc_stan.diagnostics.convergence import diagnose
from ehmc_stan.inference.evidence.estimation import PROBES, is_same_density
from ehmc_stan.model.model import Model
from ehmc_stan.storage.calibration import Calibration

if TYPE_CHECKING:
    from ehmc_stan.results.earlier_fits import EarlierFit

# The warnings of a fit that are about its draws, rather than its arguments or its speed.
_ABOUT_THE_DRAWS = re.compile(
    r"R-hat|effective sample size|divergent|mixes slowly|had mixed|missing from the draws"
    r"|multimodal|was discarded|chain stuck|as a wall|posteriors disagree"
)


def refuse_approximation(fit: "EarlierFit", argument: str, method: str) -> None:
    if fit.approximate:
        raise EhmcError(
            f"`{argument}` is an optimum or an approximation. {method} needs draws of the "
            "posterior itself, such as those of `sample`."
        )


def calibration_of(fit: "EarlierFit") -> Calibration | None:
    return Calibration.load(fit.groups) if "calibration" in fit.groups else None


def statistic(fit: "EarlierFit", name: str) -> Floats | None:
    stats = fit.groups.get("sample_stats")
    if stats is None or name not in stats or stats[name].shape != fit.shape:
        return None
    return np.asarray(stats[name].values, dtype=float)


def check_origin(
    model: Model, calibration: Calibration | None, positions: Floats, stored: Floats | None
) -> int:
    """Refuse a fit of another posterior. Give the evaluations that this took."""
    if calibration is None:
        return 0
    then, now = calibration.fingerprint, model.fingerprint
    if then.parameters != now.parameters:
        raise EhmcError(f"The fit has other parameters than this program: {then.description}.")
    if then.data == now.data and then.program == now.program:
        return 0
    # The program may differ only in its output, or in data that only its output uses.
    if is_same_density(model, positions, stored):
        return PROBES
    other = "other data" if then.data != now.data else "another program"
    raise EhmcError(f"The fit is of {other}, so its draws are not of this posterior. Sample again.")


def inherited_warnings(fit: "EarlierFit", rows: Floats, subject: str) -> list[str]:
    """Repeat the fit's first warning about its draws, or give one for its R-hat."""
    stats = fit.groups.get("sample_stats")
    stored = str(stats.attrs.get("warnings", "")) if stats is not None else ""
    found = [text for text in stored.split("\n\n") if _ABOUT_THE_DRAWS.search(text)]
    if not found and (rhat := np.fmax.reduce(diagnose(rows).rhat, initial=1.0)) > RHAT_LIMIT:
        found = [f"R-hat is {rhat:.3f}, so its chains disagree."]
    return [f"{subject} is no better than the fit, which has a warning: {t}" for t in found[:1]]
