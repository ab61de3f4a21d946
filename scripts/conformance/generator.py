"""Seeded, valid Stan programs with their data. Most branch on their parameters."""

import json
import random
from dataclasses import dataclass, replace
from typing import Any

from conformance.grammar import declarations, statements
from conformance.oracle import Case, RandomPoints
from conformance.tree import BODY, SEQUENCE, STATEMENT, Node
from conformance.writer import Scope, Variable, Writer, templates

# A program is evaluated at one point for each radius. Ten reach most sides of most branches.
RADII = (2.0, 2.0, 2.0, 2.0, 1.5, 1.5, 1.0, 1.0, 1.0, 0.3)
K = 3

_ANYWHERE = frozenset({"sizes", "integers", "calls"})


@dataclass(frozen=True)
class Generated:
    name: str
    tree: Node
    data: str
    points: RandomPoints

    @property
    def case(self) -> Case:
        return Case(f"{self.tree}\n", self.data, self.points)


def generate(seed: int, index: int) -> Generated:
    """Give one program of a seed's sequence, which does not depend on the others."""
    rng = random.Random(f"{seed}/{index}")
    writer, variables = Writer(rng), []
    blocks = {}
    blocks["data"], data = _data(writer, variables)
    if rng.random() < 0.2:
        allows = {"random"} if rng.random() < 0.15 else set()
        blocks["transformed data"] = _derived(writer, variables, "base", allows)
    for variable in variables:
        variable.is_data = True
    blocks["parameters"], priors = _parameters(writer, variables)
    count = len(variables)
    if rng.random() < 0.35:
        allows = {"messages", "jacobian"} if rng.random() < 0.25 else {"messages"}
        blocks["transformed parameters"] = _derived(writer, variables, "derived", allows, False)
    scope = Scope(list(variables), _ANYWHERE | {"target", "unnormalized", "messages"})
    writer.budget = rng.randint(1, 3)
    blocks["model"] = priors + _body(writer, scope, 3) + writer.uses(variables[count:], scope)
    if rng.random() < 0.45:
        allows = {"random"} if rng.random() < 0.4 else set()
        blocks["generated quantities"] = _derived(writer, variables, "summed", allows)
    parts = [
        Node(STATEMENT, (f"{name} ", Node(BODY, tuple(body))))
        for name, body in {"functions": writer.functions, **blocks}.items()
        if body
    ]
    points = RandomPoints(rng.getrandbits(32), RADII)
    return Generated(f"{seed}-{index}", Node(SEQUENCE, tuple(parts)), json.dumps(data), points)


def _data(writer: Writer, variables: list[Variable]) -> tuple[list[Node], dict[str, Any]]:
    sorts, size = list(declarations.DATA), writer.rng.randint(4, 6)
    scope, values = Scope(variables), {"N": size, "K": K}
    written = writer.expand("int<lower=1> N;\nint<lower=1> K;", scope)
    for sort in sorts[:3] + writer.rng.sample(sorts[3:], 3):
        written += writer.expand(declarations.DATA[sort], scope)
        values[variables[-1].name] = _value(sort, size, writer.rng)
    return written, values


def _value(sort: str, size: int, rng: random.Random) -> Any:
    """Reals have more digits than the literals, so that no condition hangs on rounding."""
    if sort == "permN":
        return rng.sample(range(1, size + 1), size)
    if sort in ("matNK", "vecsK"):
        return [_value("tameN", K, rng) for _ in range(size if sort == "matNK" else 2)]
    if sort.endswith("N"):
        return [_value(sort[:-1].removesuffix("s"), size, rng) for _ in range(size)]
    if integers := {"group": (1, K), "count": (0, 4), "flag": (0, 1)}.get(sort):
        return rng.randint(*integers)
    return round(rng.uniform(*((0.5, 3) if sort == "mid" else (-2, 2))), 5)


def _parameters(writer: Writer, variables: list[Variable]) -> tuple[list[Node], list[Node]]:
    """Give the declarations, and priors for most of them."""
    written, priors = [], []
    scope = Scope(variables)
    for number in range(writer.rng.randint(2, 4)):
        table = declarations.PARAMETERS if number else declarations.FIRST_PARAMETER
        declaration, prior = writer.choose(templates(table), scope.inner("target")).text.split("//")
        stem = declaration.partition("@")[0].rpartition("$")[2]
        written += writer.expand(declaration, scope)
        if writer.rng.random() < 0.8:
            priors += writer.expand(prior, Scope(), **{stem: variables[-1].name})
    return written, priors


def _body(writer: Writer, scope: Scope, most: int) -> list[Node]:
    """Write a few variables, and statements that may assign them."""
    written, start = [], len(scope.variables)
    for _ in range(writer.rng.randint(1, 2)):
        written += writer.one_of(statements.DECLARATIONS, scope)
    own = scope.variables[start:]
    written += writer.statements(scope, writer.rng.randint(1, most), compound=True)
    return written + writer.uses(own, scope)


def _derived(
    writer: Writer, variables: list[Variable], sink: str, allows: set[str], integers: bool = True
) -> list[Node]:
    """Write a block whose variables outlast it. Transformed parameters cannot be integers."""
    allowed = (_ANYWHERE | allows) - (set() if integers else {"integers"})
    scope, start = Scope(list(variables), allowed, sink), len(variables)
    writer.budget = writer.rng.randint(1, 2)
    written = writer.expand(f"real ${sink}@@real = 0;", scope)
    scope.variables[-1].has_value = False  # so that no value feeds on itself
    if sink != "base" and writer.rng.random() < 0.4:
        written += writer.one_of(declarations.CHECKED, scope)
    if "jacobian" in allows and writer.rng.random() < 0.5:
        written += writer.one_of(statements.JACOBIANS, scope)
    written += _body(writer, scope, 2)
    variables += [replace(v, assignable=False, has_value=True) for v in scope.variables[start:]]
    return written
