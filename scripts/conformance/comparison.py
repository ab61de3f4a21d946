"""Running named cases on both sides, and reporting how they came out."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from conformance.oracle import Case, Oracle, Reference
from conformance.ours import Answer, Worker
from conformance.verdicts import CRASHED, KINDS, RIGHT, WRONG, Verdict, is_accepted, judge

SUFFIXES = (".stan", ".data.json", ".cmdstan.json", ".txt")


class Outcome(NamedTuple):
    case: Case
    reference: Reference
    answer: Answer
    verdict: Verdict


def compare(cases: Mapping[str, Case], oracle: Oracle, worker: Worker) -> dict[str, Outcome]:
    oracle.precompute(list(cases.values()))
    outcomes = {}
    for name, case in cases.items():
        (reference,), answer = oracle.evaluate([case]), worker.ask(case)
        outcomes[name] = Outcome(case, reference, answer, judge(case.source, answer, reference))
    return outcomes


def save(name: str, outcome: Outcome, folder: Path) -> None:
    """Write a program, its data, the points with CmdStan's values, and the verdict."""
    folder.mkdir(parents=True, exist_ok=True)
    case, reference, answer, verdict = outcome
    notes = "\n".join([f"{verdict.kind} {verdict.reason}".strip(), *answer.warnings, ""])
    texts = (case.source, case.data, reference.to_json(), notes)
    for suffix, text in zip(SUFFIXES, texts, strict=True):
        (folder / f"{name}{suffix}").write_text(text, encoding="utf-8")


def save_all(outcomes: Mapping[str, Outcome], folder: Path, right_too: bool) -> None:
    """Save each case in the folder of its verdict, and drop what an earlier run saved of it."""
    for name, outcome in outcomes.items():
        for kind in KINDS:
            for suffix in SUFFIXES:
                (folder / kind / f"{name}{suffix}").unlink(missing_ok=True)
        if right_too or outcome.verdict.kind != RIGHT:
            save(name, outcome, folder / outcome.verdict.kind)


def summary(outcomes: Mapping[str, Outcome]) -> str:
    """List the cases that are not right by cause, and count them all."""
    causes = defaultdict(list)
    for name, outcome in outcomes.items():
        if outcome.verdict.kind != RIGHT:
            causes[outcome.verdict[:2]].append(name)
    order = sorted(causes, key=lambda cause: (KINDS.index(cause[0]), -len(causes[cause])))
    lines = [f"{kind}, {topic}: {' '.join(causes[kind, topic])}" for kind, topic in order]
    counts = Counter(outcome.verdict.kind for outcome in outcomes.values())
    accepted = [is_accepted(v) for outcome in outcomes.values() for v in outcome.reference.values]
    warned = sum(o.verdict.kind == RIGHT and bool(o.answer.warnings) for o in outcomes.values())
    return "\n".join(
        [
            *lines,
            f"{len(outcomes)} programs: {', '.join(f'{counts[kind]} {kind}' for kind in KINDS)}.",
            f"{warned} of the right ones were loaded with a warning.",
            f"CmdStan accepts {sum(accepted)} of the {len(accepted)} points.",
        ]
    )


def has_failed(outcomes: Mapping[str, Outcome]) -> bool:
    """Tell whether any case is wrong or crashed, or none is right, so that nothing was shown."""
    kinds = {outcome.verdict.kind for outcome in outcomes.values()}
    return bool(kinds & {WRONG, CRASHED}) or RIGHT not in kinds
