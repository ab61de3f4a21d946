"""What `sample(calibration=...)` makes of a calibration that was made earlier."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from ehmc_stan.core.errors import EhmcError, warn
from ehmc_stan.core.messages import listed
from ehmc_stan.core.plan import Plan
from ehmc_stan.core.request import Request
from ehmc_stan.core.settings import FlowSettings
from ehmc_stan.model.model import Model
from ehmc_stan.storage.calibration import Calibration

# The settings that change a kernel without anything being learned again.
_OF_THE_KERNEL = ("retries", "transitions_per_draw", "refresh_probability", "prhmc_variant")
# Parameters are listed in a message up to this many characters.
_SHOWN_CHARACTERS = 200


def _as_text(changes: Mapping[str, Any]) -> dict[str, str]:
    return {
        name: str(value) if isinstance(value, str | Real | FlowSettings) else "given"
        for name, value in changes.items()
    }


def with_request(calibration: Calibration, request: Request) -> Calibration:
    """Record with a new calibration what the user asked of it."""
    findings = calibration.findings._replace(requested=tuple(_as_text(request.changes).items()))
    return replace(calibration, findings=findings, choices=findings.record_in(calibration.choices))


def fits(calibration: Calibration, model: Model) -> bool:
    """Tell whether a calibration is for this posterior. Warn if it needs a refit, or else raise."""
    then, now = calibration.fingerprint, model.fingerprint
    counts = len(calibration.transport.shift), model.dimension
    if then.parameters != now.parameters or counts[0] != counts[1]:
        old, new = (_brief(side.description) for side in (then, now))
        raise EhmcError(
            f"The calibration is for other parameters. It has {old} ({counts[0]:,} unconstrained), "
            f"and this model has {new} ({counts[1]:,}). Calibrate again for this model."
        )
    others = {"another program": then.program != now.program, "other data": then.data != now.data}
    if not any(others.values()):
        return True
    warn(
        f"The calibration was made for {' and '.join(k for k, v in others.items() if v)}, with "
        "the same parameters. Its particles are re-weighted and moved before sampling. A mode far "
        "from them would be missed: after a large change, leave `calibration` out."
    )
    return False


def _brief(description: str) -> str:
    cut = description[:_SHOWN_CHARACTERS]
    return (cut if cut == description else f"{cut}…") or "none"


def inherit_preset(calibration: Calibration, request: Request) -> Request:
    """Keep to the paper's algorithm where the calibration did."""
    return replace(request, preset="paper") if calibration.preset == "paper" else request


def adopt(calibration: Calibration, request: Request, nuts: bool) -> tuple[Calibration, Plan]:
    """Apply the call's kernel settings to a calibration that fits. Give it and its plan."""
    changes, plan = request.changes, request.plan
    kernel = calibration.kernel._replace(**{n: changes[n] for n in _OF_THE_KERNEL if n in changes})
    if kernel.refresh_probability < 1:
        if changes.get("retries"):
            raise EhmcError(
                "This calibration is for prHMC, which cannot retry. "
                "Set refresh_probability=1, or leave `retries` out."
            )
        kernel = kernel._replace(retries=0)
    if "transitions_per_draw" in dict(calibration.findings.requested):
        plan = replace(plan, transitions_per_draw=kernel.transitions_per_draw)
    if not changes.get("recalibrations"):
        plan = replace(plan, recalibrations=0)
        _warn_of_unused(calibration, request, nuts)
    return replace(calibration, kernel=kernel), plan


def _warn_of_unused(calibration: Calibration, request: Request, nuts: bool) -> None:
    """Name the arguments that only calibrating could follow, unless it did follow them."""
    of_nuts = ("metric", "adapt_delta") if nuts else ()
    # The fast mode can be turned off at any time, but on only by calibration's check.
    obeyed = calibration.findings.fast_math or not request.changes.get("fast_math")
    heeded = (*_OF_THE_KERNEL, "recalibrations", *of_nuts, *(["fast_math"] if obeyed else []))
    unused = [
        name
        for name, text in _as_text(request.changes).items()
        if name not in heeded and (name, text) not in calibration.findings.requested
    ]
    if request.preset != calibration.preset:
        unused.append("preset")
    if request.inits is not None and not nuts:
        unused.append("inits")
    if unused:
        warn(
            f"With a calibration, these have no effect: {listed(unused)}. Pass them to `calibrate`."
        )
