"""Turning each rewrite off in turn, to see whether the check catches what then goes wrong."""

from collections import Counter
from collections.abc import Mapping

from conformance import comparison
from conformance.oracle import Case, Oracle
from conformance.ours import Variant, Worker
from conformance.verdicts import CRASHED, REFUSED, RIGHT, WRONG
from ehmc_stan.language.program import Program
from ehmc_stan.language.rewrites.passes import rewritten
from ehmc_stan.model.forms import FORMS


def run(cases: Mapping[str, Case], oracle: Oracle, seconds: float) -> int:
    """Print a row for each rewrite. Give 1 if a wrong program passed the check."""
    applied = {n: rewritten(Program(c.source, ""), FORMS[0]).passes for n, c in cases.items()}
    print("| rewrite | programs | then wrong | mended | refused | missed |\n" + "|---" * 6 + "|")
    missed = []
    for rewrite in FORMS[0]:
        changed = {name: case for name, case in cases.items() if rewrite in applied[name]}
        with Worker(seconds, Variant(rewrite, is_checked=False)) as worker:
            outcomes = comparison.compare(changed, oracle, worker)
        wrong = {n: o.case for n, o in outcomes.items() if o.verdict.kind in (WRONG, CRASHED)}
        with Worker(seconds, Variant(rewrite)) as worker:
            kinds = {
                n: o.verdict.kind for n, o in comparison.compare(wrong, oracle, worker).items()
            }
        unseen = [name for name, kind in kinds.items() if kind not in (RIGHT, REFUSED)]
        counts = Counter(kinds.values())
        row = (rewrite, len(changed), len(wrong), counts[RIGHT], counts[REFUSED], len(unseen))
        print(f"| {' | '.join(map(str, row))} |", flush=True)
        missed += [f"{name} without {rewrite}" for name in unseen]
    print(f"Missed: {', '.join(missed) or 'none'}")
    return int(bool(missed))
