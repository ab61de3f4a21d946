"""The syntax tree of a Stan program.

`parsing` makes a tree, and `scopes` fills in its types and what its names refer to. Nodes are
compared by identity, so they can be the keys of an analysis.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar, dataclass_transform

from ehmc_stan.language.types import VOID, Type

FUNCTIONS, DATA, TRANSFORMED_DATA = "functions", "data", "transformed data"
PARAMETERS, TRANSFORMED, MODEL = "parameters", "transformed parameters", "model"
GENERATED = "generated quantities"
BLOCKS = (FUNCTIONS, DATA, TRANSFORMED_DATA, PARAMETERS, TRANSFORMED, MODEL, GENERATED)
OUTPUT_BLOCKS = (PARAMETERS, TRANSFORMED, GENERATED)

Kind = Literal["int", "real", "complex", "tuple"]
AnyNode = TypeVar("AnyNode", bound="Node")

_SQUARE = ("cholesky_factor_corr", "cholesky_factor_cov", "corr_matrix", "cov_matrix")
_MATRICES = (*_SQUARE, "sum_to_zero_matrix", "row_stochastic_matrix", "column_stochastic_matrix")
_VECTORS = ("simplex", "unit_vector", "ordered", "positive_ordered", "sum_to_zero_vector")
_UNCONSTRAINED = dict.fromkeys(_MATRICES, "matrix") | dict.fromkeys(_VECTORS, "vector")


@dataclass_transform(eq_default=False, field_specifiers=(field,))
def _node(cls: type[AnyNode]) -> type[AnyNode]:
    return dataclass(eq=False)(cls)


@_node
class Node:
    """`line` is that of the source with its includes expanded, or 0 for a node of our own."""

    line: int = field(default=0, kw_only=True, repr=False)


@dataclass(eq=False)
class Symbol:
    """A variable. `block` is where it is declared, and `is_global` whether at that block's top."""

    name: str
    type: Type
    block: str
    is_global: bool
    declaration: "Declare | Argument | For | ForEach" = field(repr=False)


@_node
class Expression(Node):
    type: Type = field(default=VOID, init=False, repr=False)


@_node
class Number(Expression):
    text: str

    @property
    def value(self) -> int | float | complex:
        digits = self.text.replace("_", "")
        if digits.endswith("i"):
            return complex(0, float(digits[:-1]))
        return int(digits) if digits.isdigit() else float(digits)


@_node
class String(Expression):
    text: str


@_node
class Name(Expression):
    """A variable, or a function that is passed as an argument."""

    name: str
    symbol: Symbol | None = field(default=None, init=False, repr=False)
    function: "Function | None" = field(default=None, init=False, repr=False)


@_node
class Call(Expression):
    """`function` is None for Stan's own, which include `target`, `print` and `reject`."""

    name: str
    arguments: tuple[Expression, ...]
    function: "Function | None" = field(default=None, init=False, repr=False)


@_node
class Unary(Expression):
    """`-`, `+`, `!`, or the transposition `'`."""

    operator: str
    operand: Expression


@_node
class Binary(Expression):
    operator: str
    left: Expression
    right: Expression


@_node
class Conditional(Expression):
    condition: Expression
    then: Expression
    otherwise: Expression


@_node
class Range(Expression):
    """A slice, or the bounds of a truncation."""

    lower: Expression | None
    upper: Expression | None


@_node
class Indexed(Expression):
    base: Expression
    indices: tuple[Expression, ...]


@_node
class Member(Expression):
    """A member of a tuple, counted from 1."""

    base: Expression
    number: int


@_node
class Container(Expression):
    """An array, a row vector or matrix, or a tuple, as its opening bracket says."""

    bracket: str
    elements: tuple[Expression, ...]


@_node
class DeclaredType(Node):
    """A type with its sizes and constraints. `word` is as written: "simplex", "real", "tuple"."""

    word: str
    sizes: tuple[Expression, ...] = ()
    array_sizes: tuple[Expression, ...] = ()
    lower: Expression | None = None
    upper: Expression | None = None
    offset: Expression | None = None
    multiplier: Expression | None = None
    members: tuple["DeclaredType", ...] = ()

    @property
    def unsized(self) -> Type:
        members = tuple(member.unsized for member in self.members)
        return Type(_UNCONSTRAINED.get(self.word, self.word), len(self.array_sizes), members)

    @property
    def shape(self) -> tuple[Expression, ...]:
        """The size of every dimension, with those of the array first."""
        repeats = 2 if self.word in _SQUARE and len(self.sizes) == 1 else 1
        return self.array_sizes + self.sizes * repeats

    @property
    def kind(self) -> Kind:
        if self.word == "int" or self.word == "tuple":
            return "int" if self.word == "int" else "tuple"
        return "complex" if self.word.startswith("complex") else "real"

    @property
    def is_structured(self) -> bool:
        """Whether the word itself is a constraint, as "simplex" is."""
        return self.word in _UNCONSTRAINED


@_node
class Statement(Node):
    pass


@_node
class Declare(Statement):
    declared: DeclaredType
    name: str
    value: Expression | None = None
    symbol: Symbol = field(init=False, repr=False)


@_node
class Assign(Statement):
    """`operator` is "" for a plain assignment, and "+" for `+=`."""

    target: Expression
    operator: str
    value: Expression


@_node
class Increment(Statement):
    """`target += value` or `jacobian += value`, as `accumulator` says."""

    accumulator: str
    value: Expression


@_node
class Tilde(Statement):
    """`density` is the call of the `_lupdf` or `_lupmf` that the statement stands for."""

    variate: Expression
    distribution: str
    arguments: tuple[Expression, ...]
    truncation: Range | None = None
    density: Call = field(init=False, repr=False)


@_node
class CallStatement(Statement):
    call: Call


@_node
class Block(Statement):
    """Statements in braces. `profile` is the name of a profile block."""

    statements: tuple[Statement, ...]
    profile: str | None = None


@_node
class If(Statement):
    condition: Expression
    then: Statement
    otherwise: Statement | None = None


@_node
class While(Statement):
    condition: Expression
    body: Statement


@_node
class For(Statement):
    name: str
    lower: Expression
    upper: Expression
    body: Statement
    symbol: Symbol = field(init=False, repr=False)


@_node
class ForEach(Statement):
    name: str
    container: Expression
    body: Statement
    symbol: Symbol = field(init=False, repr=False)


@_node
class Jump(Statement):
    """`break` or `continue`."""

    word: str


@_node
class Return(Statement):
    value: Expression | None = None


@_node
class Argument(Node):
    type: Type
    name: str
    is_data: bool = False
    symbol: Symbol = field(init=False, repr=False)


@_node
class Function(Statement):
    """A function of the program's. A forward declaration has no body."""

    returns: Type
    name: str
    arguments: tuple[Argument, ...]
    body: Statement | None


@_node
class ProgramBlock(Node):
    """`span` is where the block starts and ends in the text that it was read from."""

    name: str
    statements: tuple[Statement, ...]
    span: tuple[int, int] = field(default=(0, 0), init=False, repr=False)


@_node
class Tree(Node):
    blocks: tuple[ProgramBlock, ...]
    # Every node by its class, once `traversal.find` has listed them.
    index: dict[type, list[Any]] | None = field(default=None, init=False, repr=False)

    def statements(self, *names: str) -> tuple[Statement, ...]:
        """Give the top-level statements of the named blocks, in the program's order."""
        return tuple(s for block in self.blocks if block.name in names for s in block.statements)

    def declarations(self, *names: str) -> tuple[Declare, ...]:
        return tuple(s for s in self.statements(*names) if isinstance(s, Declare))

    @property
    def functions(self) -> tuple[Function, ...]:
        """The functions' definitions."""
        return tuple(s for s in self.statements(FUNCTIONS) if isinstance(s, Function) and s.body)

    def only(self, *names: str) -> "Tree":
        return Tree(tuple(block for block in self.blocks if block.name in names))

    def with_block(self, name: str, statements: tuple[Statement, ...]) -> "Tree":
        """Give the tree with a block added or replaced. The other nodes are shared."""
        blocks = {block.name: block for block in self.blocks} | {
            name: ProgramBlock(name, statements)
        }
        return Tree(tuple(blocks[each] for each in BLOCKS if each in blocks))
