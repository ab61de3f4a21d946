"""The sweep of Stan's function library: which calls the embedded backend refuses or gets wrong."""

import argparse
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import ks_2samp

from conformance import functions_programs as programs
from conformance.functions_forms import Form, all_forms, listed_names, listed_signatures
from conformance.functions_worker import Worker
from conformance.oracle import Case, Oracle, Reference
from conformance.toolchain import find_cmdstan

# Stan's own gradients of some distribution functions are series that stop at 1e-6.
TOLERANCE = 2e-6
# A solver's answer is as good as its default tolerances, and so is one that passes through it.
SOLVER_TOLERANCE = 1e-4
# A sweep has some hundred random forms, and should raise a false alarm once in a thousand runs.
SIGNIFICANCE = 1e-6
# The compiler's memory grows with the number of distinct functions in a batch.
BATCH = 40
FAILURES = ("wrong", "refused", "crashed")


class Finding(NamedTuple):
    """`verdict` is one of `FAILURES`, right, or without CmdStan consistent or unchecked."""

    form: Form
    place: str
    verdict: str
    detail: str = ""


def references(forms: Sequence[Form], oracle: Oracle) -> dict[Form, Reference]:
    """Ask CmdStan about each form. Those of one name share a program."""

    def key(form: Form) -> tuple[bool, str]:
        return form.is_complex, form.name

    cases: dict[Form, Case] = {}
    for _, members in groupby(sorted(forms, key=key), key):
        group = list(members)
        source = programs.reference_program(group)
        for number, form in enumerate(group):
            cases[form] = Case(source, programs.data(number), programs.POINTS)
    return dict(zip(cases, oracle.evaluate(list(cases.values()), BATCH), strict=True))


def _expected(form: Form, reference: Reference | None) -> np.ndarray | None:
    """Give CmdStan's draws, or a row for each point with the value and its gradient."""
    if reference is None or reference.error:
        return None
    if programs.is_random(form):
        output = reference.values[0].output
        return np.array(output[-programs.DRAWS :]) if output else None
    if any(each.density is None for each in reference.values):
        return None
    return np.array([[each.density, *(each.gradient or ())] for each in reference.values])


def _difference(form: Form, place: str, ours: np.ndarray, theirs: np.ndarray) -> str:
    if programs.is_random(form):
        # Rounding keeps the last digit from separating equal values of a discrete distribution.
        chance = ks_2samp(ours[0].round(9), theirs.round(9), method="asymp").pvalue
        is_far = place != "data" and not chance > SIGNIFICANCE
        return f"the draws differ, with p = {chance:.1g}" if is_far else ""
    theirs = theirs.copy()
    if place == "ode" and np.isinf(theirs[0, 0]):
        return ""
    if place == "tilde":
        ours[:, 0], theirs[:, 0] = ours[:, 0] - ours[0, 0], theirs[:, 0] - theirs[0, 0]
    if place == "observed":
        theirs[:, 1:][:, form.arguments[0].numbers] = 0
    if place in ("observed", "data") or any("#" in each.value for each in form.arguments):
        ours, theirs = ours[:1], theirs[:1]
    if form.name.endswith("_jacobian") and ours.shape[1] == 1:
        # The output lacks the Jacobian, which CmdStan's density has.
        return ""
    theirs = theirs[:, : ours.shape[1]]
    tolerance = SOLVER_TOLERANCE if place == "ode" or form.functions else TOLERANCE
    close = np.isclose(ours, theirs, tolerance, tolerance, equal_nan=True)
    if close.all():
        return ""
    at = tuple(np.argwhere(~close)[0])
    return f"{'gradient' if at[1] else 'value'} {ours[at]:.9g} for {theirs[at]:.9g}"


def _findings(
    form: Form, places: Sequence[str], reference: Reference | None, ask: Callable[..., Any]
) -> Iterator[Finding]:
    """With no answer from CmdStan, the other places are compared with the first."""
    theirs, agreement = _expected(form, reference), "right"
    for place in filter(partial(programs.applies, form), places):
        answer = ask(programs.program(form, place), place, programs.is_random(form))
        if isinstance(answer, str):
            yield Finding(form, place, *answer.split(": ", 1))
        elif theirs is not None:
            difference = _difference(form, place, np.array(answer.rows), theirs)
            verdict = "wrong" if difference else agreement
            yield Finding(form, place, verdict, difference or " ".join(answer.warnings))
        else:
            if place == "model":
                theirs, agreement = np.array(answer.rows), "consistent"
            yield Finding(form, place, "unchecked", " ".join(answer.warnings))


def sweep(
    forms: Sequence[Form], places: Sequence[str], known: dict[Form, Reference], bare: bool = False
) -> Iterator[Finding]:
    """Run each form in each place. If `bare`, the runtime gets the program as it is written."""
    with closing(Worker(bare)) as worker:
        for form in forms:
            yield from _findings(form, places, known.get(form), worker.ask)


def failing_names(findings: Sequence[Finding]) -> list[str]:
    """Name what fails in a usual place. Complex arguments count only if no others are allowed."""
    has_real = {each.form.name for each in findings if not each.form.is_complex}
    return sorted(
        {
            form.name
            for form, place, verdict, _ in findings
            if verdict in FAILURES
            and place in programs.USUAL_PLACES
            and not (form.is_complex and form.name in has_real)
        }
    )


def report(findings: Sequence[Finding], listed: set[str]) -> Iterator[str]:
    for form, members in groupby(findings, lambda each: each.form):
        problems: dict[str, list[str]] = {}
        for _, place, verdict, detail in members:
            if detail:
                brief = re.sub(r"\s+", " ", detail)[:120]
                problems.setdefault(f"{verdict}: {brief}", []).append(place)
        for problem, places in problems.items():
            yield f"{form.label} [{' '.join(places)}] {problem}"
    for place in programs.PLACES:
        if counts := Counter(each.verdict for each in findings if each.place == place):
            yield f"{place}: " + ", ".join(f"{n} {verdict}" for verdict, n in counts.most_common())
    if not {each.place for each in findings} & set(programs.USUAL_PLACES):
        return
    names, failing = listed & {each.form.name for each in findings}, failing_names(findings)
    yield f"{len(names - set(failing))} of the {len(names)} listed names run."
    yield f"These do not: {', '.join(failing) or 'none'}."


def add_command(commands: Any, shared: argparse.ArgumentParser) -> None:
    parser = commands.add_parser("functions", parents=[shared], help="Stan's function library")
    parser.add_argument("--only", default=".*", metavar="PATTERN", help="of the functions' names")
    parser.add_argument(
        "--places", nargs="+", choices=programs.PLACES, default=programs.USUAL_PLACES
    )
    parser.add_argument("--wide", action="store_true", help="more types, without CmdStan's values")
    parser.add_argument("--bare", action="store_true", help="without our rewrites")


def run(chosen: argparse.Namespace, oracle: Oracle) -> int:
    """Print failures, warnings and counts. The status is 1 if a form is wrong or crashes."""
    if (cmdstan := find_cmdstan(chosen.cmdstan)) is None:
        raise SystemExit("CmdStan is needed. Name its folder in $CMDSTAN or with --cmdstan.")
    signatures = listed_signatures(cmdstan)

    def forms(wide: bool) -> list[Form]:
        return [f for f in all_forms(signatures, wide) if re.fullmatch(chosen.only, f.name)]

    places = [place for place in programs.PLACES if place in chosen.places]
    known = references(forms(False), oracle)
    findings = list(sweep(forms(chosen.wide), places, known, chosen.bare))
    print(*report(findings, listed_names(cmdstan)), sep="\n")
    return int(any(each.verdict in ("wrong", "crashed") for each in findings))
