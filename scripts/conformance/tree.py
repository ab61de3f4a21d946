"""A generated program as a tree, which can be printed, and edited by the shrinker."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

# The kinds of node that are not expressions. The kind of an expression is its sort.
STATEMENT, SEQUENCE, BODY = "statement", "sequence", "body"

_INNERMOST = re.compile(r"\([^()\[\]{}]*\)|\[[^()\[\]{}]*\]|\{[^()\[\]{}]*\}")
_OPENS, _CLOSES = ("(", "[", "{", ", ", " = ", "+= ", "-= ", " | ", "return "), tuple(")]},;")


@dataclass(frozen=True)
class Node:
    """Text and other nodes. `identity` outlasts edits to the nodes inside."""

    kind: str
    parts: tuple["str | Node", ...] = ()
    identity: object = field(default_factory=object, compare=False, repr=False)

    def __str__(self) -> str:
        if self.kind in (SEQUENCE, BODY):
            lines = "\n".join(filter(None, map(str, self.parts))).splitlines()
            if self.kind == SEQUENCE:
                return "\n".join(lines)
            return "\n".join(["{", *(f"  {line}" for line in lines), "}"])
        text = ""
        for part, after in zip(self.parts, (*self.parts, "")[1:], strict=True):
            inner = str(part)
            if isinstance(part, Node) and part.kind != BODY and _is_loose(inner):
                opened = not text or text.endswith(_OPENS)
                if not (opened and (after == "" or str(after).startswith(_CLOSES))):
                    inner = f"({inner})"
            text += inner
        return text

    def walk(self) -> Iterator["Node"]:
        yield self
        for part in self.parts:
            if isinstance(part, Node):
                yield from part.walk()

    def edited(self, edits: Mapping[object, "Node"]) -> "Node":
        """Put other nodes in the place of those with these identities."""
        if self.identity in edits:
            return edits[self.identity].edited(edits)
        parts = tuple(p.edited(edits) if isinstance(p, Node) else p for p in self.parts)
        return replace(self, parts=parts)


def _is_loose(expression: str) -> bool:
    """Tell whether an expression has an operator outside all brackets."""
    count = 1
    while count:
        expression, count = _INNERMOST.subn("", expression)
    return bool(re.search(r"[ '!]|^-", expression))
