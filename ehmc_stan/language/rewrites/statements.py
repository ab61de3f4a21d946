"""Rewrites of the two statements that the embedded runtime lacks."""

from typing import Any

from ehmc_stan.language import tree as t
from ehmc_stan.language.parsing import parse_statements
from ehmc_stan.language.printing import show
from ehmc_stan.language.rewrites.editing import PREFIX, with_functions
from ehmc_stan.language.traversal import callee, find, rebuilt

# What a program prints, followed by the line and a colon, to say that it met a `fatal_error`.
FATAL_MARK = f"{PREFIX}fatal_error "

_ADD = f"{PREFIX}jacobian_lp"


def jacobian_as_target(tree: t.Tree) -> t.Tree:
    """Add to `target` what the program adds to `jacobian`. A sampler always includes it."""
    increments = any(each.accumulator == "jacobian" for each in find(t.Increment, tree))
    if not (increments or any(each.name.endswith("_jacobian") for each in tree.functions)):
        return tree

    def replace(node: t.Node, copy: Any) -> Any:
        if isinstance(node, t.Increment) and node.accumulator == "jacobian":
            total = show(copy.value) if node.value.type.is_scalar else _total(node, copy)
            return parse_statements(f"{_ADD}({total});", node.line)
        function = node if isinstance(node, t.Function) else callee(node)
        if function and function.name.endswith("_jacobian"):
            copy.name = f"{PREFIX}{function.name}_lp"
        return copy

    return with_functions(rebuilt(tree, replace), f"void {_ADD}(real x) {{ target += x; }}")


def _total(node: t.Increment, copy: t.Increment) -> str:
    kind = node.value.type
    is_nested = kind.array_rank > 1 and kind.rank == kind.array_rank
    return f"sum(to_array_1d({show(copy.value)}))" if is_nested else f"sum({show(copy.value)})"


def read_fatal_report(printed: str) -> tuple[str, int]:
    """Give the message and the line of a `fatal_error`, from what its rewrite printed."""
    line, _, message = printed.removeprefix(FATAL_MARK).partition(":")
    return message.strip(), int(line)


def report_fatal_errors(tree: t.Tree) -> t.Tree:
    """Make `fatal_error` print its message with a mark, and reject.

    A sampler sees only that an evaluation failed. The mark tells the console to end the run.
    """
    if not any(call.name == "fatal_error" for call in find(t.Call, tree)):
        return tree

    def replace(node: t.Node, copy: Any) -> Any:
        if not (isinstance(node, t.CallStatement) and node.call.name == "fatal_error"):
            return copy
        parts = (t.String(f"{FATAL_MARK}{node.line}:"), *copy.call.arguments)
        calls = (t.Call("print", parts), t.Call("reject", rebuilt(copy.call).arguments))
        return t.Block(tuple(t.CallStatement(c, line=node.line) for c in calls), line=node.line)

    return rebuilt(tree, replace)


def reject_for_fatal_errors(tree: t.Tree) -> t.Tree:
    """Put the mark in the message of a `reject` instead, for a caller that reads that message."""

    def replace(node: t.Node, copy: Any) -> Any:
        if isinstance(node, t.Call) and node.name == "fatal_error":
            return t.Call("reject", (t.String(FATAL_MARK), *copy.arguments))
        return copy

    is_used = any(call.name == "fatal_error" for call in find(t.Call, tree))
    return rebuilt(tree, replace) if is_used else tree
