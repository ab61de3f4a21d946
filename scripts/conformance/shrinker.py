"""Cutting a failing program down, by edits of the tree that generated it.

A crash or a refusal shows without CmdStan. A wrong value needs it, so each round tries many edits
in one compilation, and then ever longer runs of those that kept the failure in a second.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from conformance.generator import Generated
from conformance.oracle import Oracle
from conformance.ours import Worker
from conformance.tree import BODY, SEQUENCE, STATEMENT, Node
from conformance.verdicts import WRONG, Verdict, judge, judge_alone

# The edits of one round.
WIDTH = 30
# The simplest expression of a sort.
SIMPLEST = {
    **dict.fromkeys(("real", "tame", "pos", "prob", "mid", "wide"), "0.7"),
    **dict.fromkeys(("int", "count", "flag", "side", "idxK", "idxN", "cond"), "1"),
    **dict.fromkeys(("vecN", "tameN"), "y"),
    **dict.fromkeys(("vecK", "posK"), "[1, 2, 3]'"),
    "rowK": "[1, 2, 3]",
    "matKK": "identity_matrix(3)",
    "on_reals": "normal(0, 1)",
}

Fails = Callable[[list[Node]], list[bool]]


class Edit(NamedTuple):
    old: Node
    new: Node

    @property
    def key(self) -> tuple[object, str]:
        return self.old.identity, str(self.new)


def _ends_loops(tree: Node) -> set[object]:
    """Find the nodes without which a `while` loop might never end."""
    needed: list[Node] = []
    for loop in (
        node for node in tree.walk() if node.kind == STATEMENT and str(node).startswith("while")
    ):
        inside = [n for n in loop.walk() if n.kind == STATEMENT and n is not loop]
        tests = [str(n) for n in inside if re.match(r".*\bbreak;", str(n))]
        names = set(re.findall(r"[a-z]\w*", " ".join([str(loop).partition("\n")[0], *tests])))
        for node in inside:
            assigned = set(re.findall(r"(\w+) [-+*/]?= ", str(node)))
            if assigned & names or "break;" in str(node):
                needed += [node] if "\n" in str(node) else node.walk()
        needed += [part for part in loop.parts if isinstance(part, Node)]
    return {node.identity for node in needed}


def _edits(tree: Node) -> Iterator[Edit]:
    """Drop a statement, or keep only its body. Put a part or a constant for an expression."""
    kept = _ends_loops(tree)
    for node in (node for node in tree.walk() if node.identity not in kept):
        inner = [each for each in node.walk() if each is not node]
        if node.kind == STATEMENT:
            yield Edit(node, Node(SEQUENCE))
            for part in node.parts:
                if isinstance(part, Node) and part.kind == BODY:
                    yield Edit(node, Node(SEQUENCE, part.parts))
        elif node.kind not in (BODY, SEQUENCE) and inner:
            if node.kind in SIMPLEST:
                yield Edit(node, Node(node.kind, (SIMPLEST[node.kind],)))
            yield from (Edit(node, each) for each in inner if each.kind == node.kind)


def _saving(edit: Edit) -> int:
    return len(str(edit.old)) - len(str(edit.new))


def is_valid(source: str) -> bool:
    import stanli

    with suppress(RuntimeError):
        return bool(stanli.stan_to_mir(source))
    return False


def shrink_tree(tree: Node, fails: Fails, width: int = WIDTH) -> Node:
    """Give a smaller tree that still fails. An edit that once lost the failure is not retried."""
    spent: set[tuple[object, str]] = set()
    while True:
        trials = []
        for edit in sorted(_edits(tree), key=_saving, reverse=True):
            if edit.key in spent or _saving(edit) <= 0 or len(trials) == width:
                continue
            if is_valid(str(smaller := tree.edited({edit.old.identity: edit.new}))):
                trials.append((edit, smaller))
        if not trials:
            return tree
        runs = [tree]
        for (edit, _), failed in zip(trials, fails([each for _, each in trials]), strict=True):
            if not failed:
                spent.add(edit.key)
                continue
            longer = runs[-1].edited({edit.old.identity: edit.new})
            if len(str(longer)) < len(str(runs[-1])) and is_valid(str(longer)):
                runs.append(longer)
        tree = [*runs[:2], *(r for r, f in zip(runs[2:], fails(runs[2:]), strict=True) if f)][-1]


def shrink(program: Generated, verdict: Verdict, worker: Worker, oracle: Oracle) -> Generated:
    """Give a small program that is wrong too, or that crashes or is refused for the same cause."""

    def fails(trees: list[Node]) -> list[bool]:
        cases = [replace(program, tree=tree).case for tree in trees]
        if verdict.kind == WRONG:
            pairs = zip(cases, oracle.evaluate(cases), strict=True)
            verdicts = (judge(case.source, worker.ask(case), theirs) for case, theirs in pairs)
            return [each.kind == WRONG for each in verdicts]
        found = (judge_alone(worker.ask(case)) for case in cases)
        return [each is not None and each[:2] == verdict[:2] for each in found]

    width = WIDTH if verdict.kind == WRONG else 1
    return replace(program, tree=shrink_tree(program.tree, fails, width))
