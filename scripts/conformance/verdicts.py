"""Judging our values against CmdStan's."""

import math
import re
from typing import NamedTuple

import numpy as np

from conformance.oracle import Reference, Values
from conformance.ours import Answer

# `UNJUDGED` is for a program that CmdStan itself cannot compile or run.
RIGHT, WRONG, REFUSED, CRASHED, UNJUDGED = KINDS = (
    "right",
    "wrong",
    "refused",
    "crashed",
    "unjudged",
)

# Values may differ by this share of their size, or of 1 if that is larger.
TOLERANCE = 1e-6
# The runtime's Stan is later than CmdStan's, and approximates the derivative of `normal_lccdf`, to
# 6e-5 of each term. A program that may call it gets this tolerance for its gradient.
APPROXIMATE = 1e-3
_APPROXIMATED = re.compile(r"normal_lccdf|normal\(.*\bT\[")
# Sums in another order also differ by rounding, by up to this share of the largest value near them.
ROUNDING = 1e-10
# The same for a log density, where only an absolute error matters.
DENSITY_ROUNDING = 1e-9
# Beyond this size, rounding decides what overflows, so such a point says nothing.
HUGE = 1e100


class Verdict(NamedTuple):
    """`topic` is the part of the reason that stays the same while a program is shrunk."""

    kind: str
    topic: str = ""
    detail: str = ""

    @property
    def reason(self) -> str:
        return ": ".join(filter(None, (self.topic, self.detail)))


def judge_alone(answer: Answer) -> Verdict | None:
    """Give the verdicts that need no reference."""
    if answer.crash:
        trace, _, last = answer.crash.strip().rpartition("\n")
        return Verdict(CRASHED, last, trace)
    dropped = (text for text in answer.warnings if "are missing from the result" in text)
    if refusal := answer.refusal or next(dropped, None):
        return Verdict(REFUSED, _cause(refusal), refusal)
    return None


def _cause(refusal: str) -> str:
    """Cut a refusal down to its cause, without the program's own names and numbers."""
    cause = re.sub(r"(?s).*cannot run all of '[^']*': |it cannot compute [^(]*\(", "", refusal)
    cause = re.split(r"\. [A-Z]|\n| \(in |\)?, in '", cause)[0]
    return re.sub(r"'[^']*'|\b\d+\b", "_", cause)[:90]


def judge(source: str, answer: Answer, reference: Reference) -> Verdict:
    if reference.error:
        stops = reference.error.startswith("start: ")
        if answer.crash or not stops:
            return (
                judge_alone(answer)
                if answer.crash
                else Verdict(UNJUDGED, *reference.error.split(": ", 1))
            )
        return Verdict(RIGHT) if answer.refusal else Verdict(WRONG, "starts", reference.error)
    if answer.refusal and any(values.fatal for values in reference.values):
        return Verdict(RIGHT)
    if verdict := judge_alone(answer):
        return verdict
    theirs = reference.values
    tolerance = APPROXIMATE if _APPROXIMATED.search(source) else TOLERANCE
    if found := _densities(answer.values, theirs, tolerance) or _outputs(answer, reference):
        return Verdict(WRONG, *found)
    if answer.fast and (found := _densities(answer.fast, theirs, tolerance)):
        return Verdict(WRONG, f"fast mode's {found[0]}", found[1])
    return Verdict(RIGHT)


def _has_density(values: Values) -> bool:
    return values.density is not None and math.isfinite(values.density)


def _has_gradient(values: Values) -> bool:
    """CmdStan's tape gives 0 × ∞ for some values that are not used. We may do better there."""
    return bool(np.abs(values.gradient).max(initial=0.0) < HUGE)


def is_accepted(values: Values) -> bool:
    """Tell whether a sampler could move to this point."""
    return _has_density(values) and bool(np.isfinite(values.gradient).all())


def _first_difference(ours: list[float], theirs: list[float], tolerance: float) -> int | None:
    mine, reference = np.array(ours), np.array(theirs)
    noise = ROUNDING * abs(reference[np.isfinite(reference)]).max(initial=0.0)
    close = np.isclose(mine, reference, tolerance, tolerance + noise, equal_nan=True)
    return None if close.all() else int(close.argmin())


def _densities(
    ours: list[Values], theirs: list[Values], tolerance: float
) -> tuple[str, str] | None:
    """Compare which points are rejected, the densities up to a constant, and the gradients."""
    shared = []
    for number, (mine, reference) in enumerate(zip(ours, theirs, strict=True), 1):
        if _has_density(reference):
            if abs(reference.density) > HUGE:
                continue
            if not _has_gradient(reference):
                shared += [(number, mine, reference)] * _has_density(mine)
                continue
            if not is_accepted(mine):
                cause = mine.density_error or f"density {mine.density}, gradient {mine.gradient}"
                return "rejection", f"CmdStan accepts point {number}, and we have {cause}"
            shared.append((number, mine, reference))
        elif is_accepted(mine) and abs(mine.density) < HUGE:
            cause = reference.density_error or f"density {reference.density}"
            return "acceptance", f"we accept point {number}, and CmdStan has {cause}"
    if not shared:
        return None
    first, my_base, base = min(shared, key=lambda each: abs(each[2].density))
    for number, mine, reference in shared:
        gaps = mine.density - my_base.density, reference.density - base.density
        if abs(gaps[0] - gaps[1]) > TOLERANCE + DENSITY_ROUNDING * abs(reference.density):
            return "density", f"point {number} less point {first} is {gaps[0]}, not {gaps[1]}"
    for number, mine, reference in shared:
        if len(mine.gradient) != len(reference.gradient):
            return "gradient", f"{len(mine.gradient)} elements, not {len(reference.gradient)}"
        if not _has_gradient(reference):
            continue
        if (k := _first_difference(mine.gradient, reference.gradient, tolerance)) is not None:
            pair = f"{mine.gradient[k]}, not {reference.gradient[k]}"
            return "gradient", f"element {k + 1} at point {number} is {pair}"
    return None


def _outputs(answer: Answer, reference: Reference) -> tuple[str, str] | None:
    """Compare the rows of output, at the points that a sampler could keep."""
    for number, (mine, theirs) in enumerate(zip(answer.values, reference.values, strict=True), 1):
        if not is_accepted(theirs):
            continue
        if mine.output is None or theirs.output is None:
            if mine.output is not theirs.output:
                errors = f"{mine.output_error or 'none'}; CmdStan's {theirs.output_error or 'none'}"
                return "output's error", f"ours at point {number} is {errors}"
        elif len(mine.output) != len(theirs.output):
            return "output", f"{len(mine.output)} columns, not {len(theirs.output)}"
        elif (k := _first_difference(mine.output, theirs.output, TOLERANCE)) is not None:
            pair = f"{mine.output[k]}, not {theirs.output[k]}"
            return "output", f"{reference.names[k]} at point {number} is {pair}"
    return None
