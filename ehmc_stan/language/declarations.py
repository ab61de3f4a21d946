"""A parser for the variable declarations of a Stan block.

Checking data and shaping draws need each variable's type, sizes and bounds. BridgeStan's C API
reports none of the data's declarations, stanli's compiler emits only its own binary encoding, and
CmdStanPy's `src_info` needs CmdStan. This parser can be small because it assumes code that Stan's
compiler has accepted.
"""

import re
from typing import Literal, NamedTuple

Kind = Literal["int", "real", "complex", "tuple"]

_SQUARE = {"cholesky_factor_corr", "cholesky_factor_cov", "corr_matrix", "cov_matrix"}
_REAL = _SQUARE | {
    "real",
    "vector",
    "row_vector",
    "matrix",
    "simplex",
    "unit_vector",
    "ordered",
    "positive_ordered",
    "sum_to_zero_vector",
    "sum_to_zero_matrix",
    "row_stochastic_matrix",
    "column_stochastic_matrix",
}
_COMPLEX = {"complex", "complex_vector", "complex_row_vector", "complex_matrix"}
_TYPES = _REAL | _COMPLEX | {"int", "array", "tuple"}
_TOKEN = re.compile(r"\w+|\S")
_DEPTH = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}


class Type(NamedTuple):
    """A declared Stan type, with its sizes and bounds as unevaluated Stan expressions.

    The first `array_rank` sizes are array dimensions, and the rest those of the vector or matrix.
    `members` holds the types in a tuple.
    """

    kind: Kind
    sizes: tuple[str, ...] = ()
    array_rank: int = 0
    lower: str | None = None
    upper: str | None = None
    members: tuple["Type", ...] = ()


class Declaration(NamedTuple):
    """One declared variable. `text` is its type as written in the program."""

    name: str
    type: Type
    text: str


def names_in(expression: str) -> set[str]:
    """Give the set of tokens in an expression, which includes its identifiers."""
    return set(_TOKEN.findall(expression))


def parse_declarations(code: str) -> tuple[Declaration, ...]:
    """Find the top-level declarations in a block's body. `code` must be free of comments."""
    parser = _Parser(code)
    found: list[Declaration] = []
    while parser.next:
        if parser.next in _TYPES:
            found += parser.declarations()
        else:
            parser.skip_statement()
    return tuple(found)


class _Parser:
    """A recursive-descent parser of declarations. `next` is the first unread token."""

    def __init__(self, code: str) -> None:
        self.code = code
        self.tokens = _TOKEN.finditer(code)
        self.next, self.position = "", 0
        self.take()

    def take(self) -> str:
        taken, match = self.next, next(self.tokens, None)
        self.next, self.position = (match[0], match.start()) if match else ("", len(self.code))
        return taken

    def since(self, start: int) -> str:
        return " ".join(self.code[start : self.position].split())

    def expression(self, *ends: str) -> str:
        start, depth = self.position, 0
        while self.next and (depth or self.next not in ends):
            depth += _DEPTH.get(self.take(), 0)
        return self.since(start)

    def expressions(self, end: str) -> list[str]:
        """Read a comma-separated list, from its opening bracket through the closing one, `end`."""
        items = []
        while self.take() not in (end, ""):
            items.append(self.expression(",", end))
        return items

    def skip_statement(self) -> None:
        self.expression(";", "{")
        if self.take() == "{":
            self.expression("}")
            self.take()

    def declarations(self) -> list[Declaration]:
        start = self.position
        declared = self.type()
        text, found = self.since(start), []
        while True:
            found.append(Declaration(self.take(), declared, text))
            self.expression(",", ";")
            if self.take() != ",":
                return found

    def type(self) -> Type:
        word = self.take()
        if word == "array":
            sizes = self.expressions("]")
            element = self.type()
            return element._replace(sizes=(*sizes, *element.sizes), array_rank=len(sizes))
        if word == "tuple":
            members = []
            while self.take() not in (")", ""):
                if self.next != ")":
                    members.append(self.type())
            return Type("tuple", members=tuple(members))
        pairs = (item.partition("=") for item in self.expressions(">")) if self.next == "<" else ()
        bounds = {key.strip(): value.strip() for key, _, value in pairs}
        sizes = self.expressions("]") if self.next == "[" else []
        if word in _SQUARE and len(sizes) == 1:
            sizes *= 2
        kind: Kind = "int" if word == "int" else "complex" if word in _COMPLEX else "real"
        return Type(kind, tuple(sizes), 0, bounds.get("lower"), bounds.get("upper"))
