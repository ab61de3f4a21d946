"""Filling templates of Stan code with random expressions and statements.

A sort is a type with a size and a range, such as `posN` for N positive values. Every expression and
assignment keeps to its sort, so that indices are in range and most densities are finite.

    $vecN          an expression of that sort
    $data.real     one of data alone; `$param.real` prefers what is not data
    $var.vecN      a variable, the same throughout the template; `$set.vecN` can be assigned
    $least@real    a new variable, later written `$least`; with `@@` only the template assigns it
    $sink          `target`, or else the real that collects the block's results
    $number        a literal in (−1.5, 1.5); `$size` is in (0.3, 2.5), and `$share` in (0.1, 0.9)
    ...            some statements, on a line of their own

A template may start with a weight, as `3* `. One that starts with `= ` nests no deeper.
"""

import random
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

from conformance.grammar import expressions, functions, idioms, library, statements
from conformance.tree import BODY, SEQUENCE, STATEMENT, Node

# The depth of an expression, and that of the blocks within blocks.
DEPTH, NESTING = 2, 3
MOST_FUNCTIONS = 3
LITERALS = {"number": (-1.5, 1.5), "size": (0.3, 2.5), "share": (0.1, 0.9)}

_HOLE = re.compile(r"\$(?:(data|param|var|set)\.)?(f(?=_)|\w+)(?:(@@?)(\w+))?")
# What a place must allow, for a template with this text to stand there.
_NEEDS = {
    "sizes": r"[NK]\b|\$reduction",
    "target": r" ~ |target|_lp\(",
    "unnormalized": r"_lup[dm]f",
    "random": r"_rng",
    "jacobian": r"jacobian",
    "integers": r"^(array\[.*\] )?int\b",
}


class Kind(NamedTuple):
    """A table of statements, what the place must allow for them, and whether they are compound."""

    table: str | None
    weight: float
    need: str | None = None
    nests: bool = False


KINDS = (
    Kind(statements.DECLARATIONS, 2),
    Kind(statements.ASSIGNMENTS, 5),
    Kind(statements.CONTROL, 10, nests=True),
    Kind(idioms.IDIOMS, 8, nests=True),
    Kind(statements.JUMPS, 2, "loop"),
    Kind(statements.RETURNS, 3, "return"),
    Kind(statements.MESSAGES, 0.25, "messages"),
    Kind(statements.DENSITIES, 4, "target"),
    Kind(statements.TRUNCATIONS, 1.5, "target"),
    Kind(statements.JACOBIANS, 1, "jacobian"),
    Kind(statements.DRAWS, 6, "random"),
    Kind(None, 2, "calls", nests=True),  # of a function in `functions.STATEMENTS`
)


class Template(NamedTuple):
    text: str
    weight: float
    flat: bool
    needs: frozenset[str]
    variables: tuple[tuple[str, str], ...]


@cache
def templates(table: str) -> list[Template]:
    """Read a table. Blank lines part its templates, or line ends if it has no blank line."""
    found = []
    for entry in table.strip().split("\n\n" if "\n\n" in table else "\n"):
        weight, flat, text = re.fullmatch(r"(?s)(?:([\d.]+)\* )?(= )?(.*)", entry.strip()).groups()
        needs = {need for need, sign in _NEEDS.items() if re.search(sign, text, re.MULTILINE)}
        named = {hole[:2] for hole in _HOLE.findall(text) if hole[0] in ("var", "set")}
        found.append(Template(text, float(weight or 1), bool(flat), frozenset(needs), (*named,)))
    return found


@dataclass
class Variable:
    name: str
    sort: str
    assignable: bool = False
    is_data: bool = False
    has_value: bool = True


@dataclass
class Scope:
    """A place in a program: its variables, and what it allows of `_NEEDS` and `KINDS`."""

    variables: list[Variable] = field(default_factory=list)
    allows: frozenset[str] = frozenset({"sizes", "integers"})
    sink: str = "target"
    nesting: int = 0

    def inner(self, *allows: str) -> "Scope":
        allowed = self.allows | {"integers", *allows}
        return Scope(list(self.variables), allowed, self.sink, self.nesting + 1)

    def without(self, name: str) -> "Scope":
        return replace(self, variables=[v for v in self.variables if v.name != name])

    def find(self, sort: str, mode: str = "") -> list[Variable]:
        if mode == "set":
            return [v for v in self.variables if v.sort == sort and v.assignable and v.has_value]
        found = [v for v in self.variables if v.has_value and _is_within(v.sort, sort)]
        if mode == "data":
            return [v for v in found if v.is_data]
        return ([v for v in found if not v.is_data] if mode == "param" else []) or found

    def fits(self, template: Template, mode: str) -> bool:
        found = (self.find(sort, mode if own == "var" else own) for own, sort in template.variables)
        return template.needs <= self.allows and all(found)

    def fresh_name(self, stem: str) -> str:
        """Names are reused wherever Stan allows it, since a reader without scopes trips on that."""
        taken = {variable.name for variable in self.variables}
        return next(n for n in (stem, *(f"{stem}{k}" for k in range(2, 99))) if n not in taken)


def _is_within(sort: str | None, wider: str) -> bool:
    return sort is not None and (sort == wider or _is_within(expressions.WIDER.get(sort), wider))


class Writer:
    """Writes one program. `budget` is the number of compound statements that it may still add."""

    def __init__(self, rng: random.Random) -> None:
        self.rng, self.budget = rng, 0
        self.functions: list[Node] = []
        self._calls: list[tuple[Template, str]] = []

    def choose(self, options: Sequence[Template], scope: Scope, mode: str = "") -> Template:
        fitting = [option for option in options if scope.fits(option, mode)]
        return self.rng.choices(fitting, [option.weight for option in fitting])[0]

    def _variable(self, found: list[Variable]) -> str:
        """Prefer parameters, and the latest variables, so that values flow between statements."""
        weights = [k + (2 if v.is_data else 6 if v.assignable else 10) for k, v in enumerate(found)]
        return self.rng.choices(found, weights)[0].name

    def expression(self, sort: str, scope: Scope, depth: int, mode: str = "") -> Node:
        if sort in LITERALS:
            return Node(sort, (f"{self.rng.uniform(*LITERALS[sort]):.2f}",))
        if sort == "call":
            return self._call(scope, depth, mode)
        found = scope.find(sort, mode)
        telling = mode == "param" and depth <= 0 and not all(v.is_data for v in found)
        if found and self.rng.random() < (0.95 if telling else 0.7 if depth <= 0 else 0.35):
            return Node(sort, (self._variable(found),))
        options = templates(expressions.TABLES.get(sort) or library.TABLES[sort])
        flat = [option for option in options if option.flat]
        text = self.choose(flat if depth <= 0 and flat else options, scope, mode).text
        deeper = depth if _HOLE.fullmatch(text) else depth - 1
        return Node(sort, self._fill(text, scope, {}, deeper, mode)[0])

    def _fill(
        self, text: str, scope: Scope, names: dict[str, str], depth: int, mode: str = ""
    ) -> tuple[tuple[str | Node, ...], list[Variable]]:
        """Fill the holes of one line. Also give the variables that it declares."""
        parts: list[str | Node] = [""]
        declared, position = [], 0
        for hole in _HOLE.finditer(text):
            own_mode, word, declares, sort = hole.groups()
            parts[-1] += text[position : hole.start()]
            position = hole.end()
            if declares:
                names[word] = scope.fresh_name(word)
                declared.append(Variable(names[word], sort, assignable=declares == "@"))
            elif own_mode in ("var", "set"):
                word = hole[0]
                if word not in names:
                    found = scope.find(hole[2], mode if own_mode == "var" else own_mode)
                    names[word] = self._variable(found)
            if word in names or word == "sink":
                parts[-1] += names.get(word, scope.sink)
            else:
                inner_mode = mode if mode == "data" else own_mode or mode
                # Stan forbids a variable in its own index, and `x = x` would test nothing.
                assigned = re.match(r"\w*", parts[0])[0]
                hides = "= " in text[position:] or parts == [f"{assigned} = "]
                visible = scope.without(assigned) if hides else scope
                parts += [self.expression(word, visible, depth, inner_mode), ""]
        parts[-1] += text[position:]
        return tuple(parts), declared

    def expand(self, text: str, scope: Scope, **names: str) -> list[Node]:
        """Write the statements of a template, and add its variables to the scope."""
        start = len(scope.variables)
        written, _ = self._lines(iter(text.strip().splitlines()), scope, names)
        for variable in scope.variables[start:]:
            variable.has_value = True
        return written

    def _lines(
        self, lines: Iterator[str], scope: Scope, names: dict[str, str]
    ) -> tuple[list[Node], str]:
        """Write up to the end of a block. Also give what follows its brace, as ` else {`."""
        written: list[Node] = []
        for line in map(str.strip, lines):
            if line.startswith("}"):
                return written, line[1:]
            if line == "...":
                written += self.statements(scope, self.rng.choice((1, 1, 2)))
                continue
            parts: tuple[str | Node, ...] = ()
            while line.endswith("{"):
                head, declared = self._fill(line[:-1], scope, names, self.rng.randint(1, DEPTH))
                inner = scope.inner(*["loop"] * line.startswith(("for", "while")))
                inner.variables += declared
                body, line = self._lines(lines, inner, names)
                parts += (*head, Node(BODY, tuple(body)))
            if not parts:
                parts, declared = self._fill(line, scope, names, self.rng.randint(0, DEPTH))
                scope.variables += [replace(v, has_value=" = " in line) for v in declared]
            written.append(Node(STATEMENT, parts))
        return written, ""

    def one_of(self, table: str, scope: Scope, **names: str) -> list[Node]:
        return self.expand(self.choose(templates(table), scope).text, scope, **names)

    def statements(self, scope: Scope, count: int, compound: bool = False) -> list[Node]:
        """Write statements, and then more that make each of their variables count.

        `compound` asks for a branch, a loop or a call first.
        """
        written, start = [], len(scope.variables)
        for _ in range(count):
            may_nest = self.budget > 0 and scope.nesting <= NESTING
            kinds = [k for k in KINDS if k.need in scope.allows | {None} and may_nest >= k.nests]
            weights = [k.weight / max(scope.nesting, 1) if k.nests else k.weight for k in kinds]
            if compound and not written:
                weights = [k.weight * k.nests for k in kinds]
            kind = self.rng.choices(kinds, weights)[0]
            self.budget -= kind.nests
            if kind.table:
                written += self.one_of(kind.table, scope)
            else:
                call, name = self.define(functions.STATEMENTS, scope)
                written += self.expand(call.text, scope, f=name)
        return written + self.uses(scope.variables[start:], scope)

    def uses(self, variables: list[Variable], scope: Scope) -> list[Node]:
        written = []
        for variable in variables:
            sort: str | None = variable.sort
            while sort and sort not in statements.USES:
                sort = expressions.WIDER.get(sort)
            if sort and variable.name != scope.sink:
                written += self.one_of(statements.USES[sort], scope, it=variable.name)
        return written

    def _call(self, scope: Scope, depth: int, mode: str) -> Node:
        """Call a user's function of a real value, which is defined now unless one is reused."""
        known = [each for each in self._calls if scope.fits(each[0], mode)]
        if known and (len(self._calls) >= MOST_FUNCTIONS or self.rng.random() < 0.4):
            call, name = self.rng.choice(known)
        elif "calls" not in scope.allows:
            return self.expression("real", scope, 0, mode)
        else:
            call, name = self.define(functions.VALUES, scope, mode)
            self._calls.append((call, name))
        return Node("real", self._fill(call.text, scope, {"f": name}, depth - 1, mode)[0])

    def define(self, table: dict[str, str], scope: Scope, mode: str = "") -> tuple[Template, str]:
        """Define one of a table's functions that can be called here. Give its call and its name."""
        calls = {templates(call)[0]: definition for call, definition in table.items()}
        call = self.choose(list(calls), scope, mode)
        stem, definition = calls[call].strip().split("\n", 1)
        name = f"{stem}{len(self.functions) + 1}"
        allows = {need for need, sign in functions.ALLOWS.items() if re.search(sign, definition)}
        inside = Scope(allows=frozenset(allows), sink="target" if "target" in allows else "total")
        budget, self.budget = self.budget, 1
        written = self.expand(definition, inside, f=name)
        self.functions.append(Node(SEQUENCE, tuple(written)))
        self.budget = budget
        return call, name
