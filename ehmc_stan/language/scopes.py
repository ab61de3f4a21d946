"""Resolving a syntax tree: what each name refers to, and the type of each expression."""

from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ehmc_stan.language import signatures
from ehmc_stan.language import tree as t
from ehmc_stan.language.traversal import children
from ehmc_stan.language.types import (
    COMPLEX,
    FUNCTION,
    INT,
    REAL,
    STRING,
    VECTOR,
    Type,
    common_type,
    promotions,
    tuple_of,
    widest_scalar,
)

_NUMBERS = {int: INT, float: REAL, complex: COMPLEX}


def resolve(tree: t.Tree) -> t.Tree:
    """Fill in the symbols, functions and types of a valid program's tree, and give it back."""
    resolver = _Resolver(tree)
    for block in tree.blocks:
        resolver.program_block(block)
    return tree


def normalized_name(name: str) -> str:
    """Give the name of a density that keeps its constants: `normal_lpdf` for `normal_lupdf`."""
    return name[:-4] + name[-3:] if name.endswith(("_lupdf", "_lupmf")) else name


def indexed_type(base: Type, kept: Sequence[bool]) -> Type:
    """Give the type that indices leave. `kept` says which of them are slices or arrays."""
    outer, inner = kept[: base.array_rank], [*kept[base.array_rank :], True, True]
    rank = base.array_rank - len(outer) + sum(outer)
    if base.form == "matrix":
        form = ("real", "row_vector", "vector", "matrix")[2 * inner[0] + inner[1]]
        return base.with_form(form).in_array(rank)
    return (base.element if inner[0] else base.scalar).in_array(rank)


def is_single(index: t.Expression) -> bool:
    return index.type == INT


class _Resolver:
    def __init__(self, tree: t.Tree) -> None:
        self.scope: ChainMap[str, t.Symbol] = ChainMap()
        self.block = t.FUNCTIONS
        self.functions: dict[str, list[t.Function]] = {}
        for function in tree.functions:
            self.functions.setdefault(function.name, []).append(function)

    def program_block(self, block: t.ProgramBlock) -> None:
        self.block = block.name
        if block.name == t.MODEL:
            self.statement(t.Block(block.statements))
        else:
            for statement in block.statements:
                self.statement(statement)

    @contextmanager
    def inner_scope(self) -> Iterator[None]:
        self.scope = self.scope.new_child()
        yield
        self.scope = self.scope.parents

    def declare(self, node: t.Declare | t.Argument | t.For | t.ForEach, kind: Type) -> None:
        node.symbol = t.Symbol(node.name, kind, self.block, len(self.scope.maps) == 1, node)
        self.scope[node.name] = node.symbol

    def statement(self, node: t.Node) -> None:
        match node:
            case t.Expression():
                self.expression(node)
            case t.Declare(declared, _, value):
                self.statement(declared)
                self.declare(node, declared.unsized)
                if value:
                    self.expression(value)
            case t.Argument(kind):
                self.declare(node, kind)
            case t.Block() | t.Function():
                with self.inner_scope():
                    self.parts(node)
            case t.For(_, lower, upper, body):
                self.expression(lower), self.expression(upper)
                self.loop(node, INT, body)
            case t.ForEach(_, container, body):
                kind = self.expression(container)
                self.loop(node, kind.in_array(-1) if kind.array_rank else kind.scalar, body)
            case t.Tilde():
                self.parts(node)
                node.density = self.density(node)
            case _:
                self.parts(node)

    def parts(self, node: t.Node) -> None:
        for child in children(node):
            self.statement(child)

    def loop(self, node: t.For | t.ForEach, kind: Type, body: t.Statement) -> None:
        with self.inner_scope():
            self.declare(node, kind)
            self.statement(body)

    def density(self, node: t.Tilde) -> t.Call:
        name, arguments = node.distribution, (node.variate, *node.arguments)
        given = [each.type for each in arguments]
        own = self.overload(f"{name}_lpmf", given) or self.overload(f"{name}_lpdf", given)
        is_mass = own.name.endswith("mf") if own else signatures.is_discrete(name)
        call = t.Call(f"{name}_lup{'m' if is_mass else 'd'}f", arguments, line=node.line)
        call.type, call.function = REAL, own
        return call

    def overload(self, name: str, given: Sequence[Type]) -> t.Function | None:
        """Choose the program's function of this name that needs the fewest promotions."""
        fitting = []
        for function in self.functions.get(normalized_name(name), ()):
            steps = list(map(promotions, given, (each.type for each in function.arguments)))
            if len(given) == len(function.arguments) and None not in steps:
                fitting.append((sum(step or 0 for step in steps), function))
        return min(fitting, key=lambda pair: pair[0])[1] if fitting else None

    def callback(self, name: str, rest: Sequence[Type]) -> t.Function | None:
        """Choose the function that a solver is given: it ends with the solver's last arguments."""

        def shared(function: t.Function) -> tuple[int, bool]:
            wanted = [each.type for each in reversed(function.arguments)]
            steps = [*map(promotions, reversed(rest), wanted), None]
            return steps.index(None), function.returns in (REAL, VECTOR)

        return max(self.functions.get(normalized_name(name), ()), key=shared, default=None)

    def expression(self, node: t.Expression) -> Type:
        # A long sum is a deep tree, so its left side is followed without recursion.
        chain = [node]
        while isinstance(last := chain[-1], t.Binary):
            chain.append(last.left)
        for each in reversed(chain):
            each.type = self.type_of(each)
        return node.type

    def type_of(self, node: t.Expression) -> Type:
        match node:
            case t.Name(name):
                node.symbol = self.scope.get(name)
                return node.symbol.type if node.symbol else FUNCTION
            case t.Number():
                return _NUMBERS[type(node.value)]
            case t.Binary(operator, left, right):
                given = (left.type, self.expression(right))
                return signatures.result_type(
                    signatures.operator_function(operator, given[1]), given
                )
            case t.Call():
                return self.call(node)
            case t.String():
                return STRING
        self.parts(node)
        match node:
            case t.Indexed(base, indices):
                return indexed_type(base.type, [not is_single(index) for index in indices])
            case t.Unary(operator, operand):
                return signatures.result_type(signatures.PREFIX[operator], (operand.type,))
            case t.Conditional(_, then, otherwise):
                return common_type(then.type, otherwise.type)
            case t.Member(base, number):
                return base.type.members[number - 1]
            case t.Container(bracket, elements):
                return _literal_type(bracket, [element.type for element in elements])
        return INT.in_array()

    def call(self, node: t.Call) -> Type:
        given = tuple(map(self.expression, node.arguments))
        for place, argument in enumerate(node.arguments):
            if isinstance(argument, t.Name) and not argument.symbol:
                rest = given[place + 1 :]
                if node.name.startswith("reduce_sum"):
                    argument.function = self.overload(argument.name, (rest[0], INT, INT, *rest[2:]))
                else:
                    argument.function = self.callback(argument.name, rest)
        node.function = self.overload(node.name, given)
        return node.function.returns if node.function else signatures.result_type(node.name, given)


def _literal_type(bracket: str, elements: list[Type]) -> Type:
    if bracket == "(":
        return tuple_of(*elements)
    if bracket == "{":
        return common_type(*elements).in_array()
    is_matrix = bool(elements) and not elements[0].is_scalar
    return widest_scalar(*elements, REAL).with_form("matrix" if is_matrix else "row_vector")
