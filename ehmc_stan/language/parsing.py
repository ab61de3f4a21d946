"""From Stan text to its syntax tree, by Lark and the grammar in `stan.lark`."""

import sys
from contextlib import suppress
from functools import cache
from importlib.resources import files
from typing import Any

import lark
from lark import Token

from ehmc_stan.core.cache_folder import cache_folder
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.text import digest
from ehmc_stan.language import tree as t
from ehmc_stan.language.traversal import walk

# How tightly each infix operator binds. All of these group to the left.
PRECEDENCE = {
    operator: level
    for level, operators in enumerate(
        ("||", "&&", "== !=", "< <= > >=", "+ -", "* / % .* ./", "\\ %/%"), 1
    )
    for operator in operators.split()
}


class ParseError(Exception):
    """The error for text that our grammar does not describe."""

    def __init__(self, line: int) -> None:
        super().__init__(f"unexpected text in line {line}")
        self.line = line


def parse(source: str) -> t.Tree:
    """Read a whole program. Its names and types are not resolved yet."""
    tree: t.Tree = _parse(source, "program")
    return tree


def parse_statements(source: str, line: int = 0) -> list[t.Statement]:
    """Read statements or functions that a rewrite adds. All get the line that they stand for."""
    statements: list[t.Statement] = _parse(source, "statements")
    for node in walk(*statements):
        node.line = line
    return statements


def parse_expression(source: str, line: int = 0) -> t.Expression:
    (statement,) = parse_statements(f"return {source};", line)
    assert isinstance(statement, t.Return) and statement.value
    return statement.value


def _parse(source: str, start: str) -> Any:
    try:
        return _parser().parse(source, start)
    except lark.UnexpectedInput as error:
        raise ParseError(error.line) from None


@cache
def _parser() -> lark.Lark:
    grammar = files(__package__).joinpath("stan.lark").read_text(encoding="utf-8")
    options: dict[str, Any] = {"parser": "lalr", "start": ["program", "statements"]}
    # Working out the tables takes ten times as long as loading them. Lark makes them again if the
    # file is of another release or cannot be read.
    with suppress(EhmcError, OSError):
        path = cache_folder("parser") / digest(grammar, lark.__version__, sys.version)[:16]
        return lark.Lark(grammar, transformer=_Builder(), cache=str(path), **options)
    return lark.Lark(grammar, transformer=_Builder(), **options)


def _nodes(items: tuple[Any, ...]) -> tuple[Any, ...]:
    """Drop the tokens, and spread each list that one declaration of several names gave."""
    spread = (item if isinstance(item, list) else [item] for item in items)
    return tuple(node for nodes in spread for node in nodes if isinstance(node, t.Node))


def _is_empty(node: t.Node) -> bool:
    """A lone semicolon is told from a pair of braces by its profile, which is empty."""
    return isinstance(node, t.Block) and node.profile == ""


def _line(token: Token) -> int:
    return token.line or 0


@lark.v_args(inline=True)
class _Builder(lark.Transformer[Token, Any]):
    """Makes the node of each rule of the grammar, from those of its parts."""

    def program(self, *blocks: t.ProgramBlock) -> t.Tree:
        return t.Tree(blocks)

    def program_block(self, *items: Any) -> t.ProgramBlock:
        name = " ".join(item for item in items[: items.index("{")])
        statements = tuple(each for each in _nodes(items) if not _is_empty(each))
        block = t.ProgramBlock(name, statements, line=_line(items[0]))
        block.span = items[0].start_pos, items[-1].end_pos
        return block

    def statements(self, *items: Any) -> list[t.Statement]:
        return list(_nodes(items))

    def function(self, returns: t.DeclaredType, name: Token, *rest: Any) -> t.Function:
        *arguments, body = rest
        body = None if _is_empty(body) else body
        return t.Function(returns.unsized, str(name), tuple(arguments), body, line=returns.line)

    def argument(self, data: Token | None, declared: t.DeclaredType, name: Token) -> t.Argument:
        return t.Argument(declared.unsized, str(name), data is not None, line=_line(name))

    def array_type(self, word: Token, *rest: Any) -> t.DeclaredType:
        element: t.DeclaredType = rest[-1]
        element.array_sizes, element.line = rest[:-1], _line(word)
        return element

    def tuple_type(self, word: Token, *members: t.DeclaredType) -> t.DeclaredType:
        return t.DeclaredType("tuple", members=members, line=_line(word))

    def type(self, word: Token, constraints: Any, *sizes: t.Expression) -> t.DeclaredType:
        return t.DeclaredType(str(word), sizes, line=_line(word), **dict(constraints or ()))

    def constraints(self, *pairs: Any) -> Any:
        return pairs

    def constraint(self, name: Token, value: t.Expression | None) -> Any:
        return str(name), value

    declarator = constraint

    def declaration(self, declared: t.DeclaredType, *declarators: Any) -> list[t.Declare]:
        return [t.Declare(declared, *each, line=declared.line) for each in declarators]

    def assignment(
        self, target: t.Expression, sign: Token, value: t.Expression, _: Token
    ) -> t.Statement:
        if isinstance(target, t.Name) and target.name in ("target", "jacobian"):
            return t.Increment(target.name, value, line=target.line)
        return t.Assign(target, sign[:-1], value, line=target.line)

    def tilde(self, variate: t.Expression, name: Token, *rest: Any) -> t.Tilde:
        return t.Tilde(variate, str(name), rest[:-1], rest[-1], line=variate.line)

    def truncation(self, word: Token, lower: Any, upper: Any) -> t.Range:
        return t.Range(lower, upper, line=_line(word))

    def call_statement(self, call: t.Call) -> t.CallStatement:
        return t.CallStatement(call, line=call.line)

    def block(self, *items: Any) -> t.Block:
        return t.Block(_nodes(items), line=_line(items[0]))

    def profile(self, name: Token, block: t.Block) -> t.Block:
        return t.Block(block.statements, str(name), line=_line(name))

    def empty(self, mark: Token) -> t.Block:
        return t.Block((), "", line=_line(mark))

    def body(self, inside: t.Statement | list[t.Declare]) -> t.Statement:
        """A declaration that stands alone in a branch or a loop has a scope of its own."""
        return t.Block(tuple(inside), line=inside[0].line) if isinstance(inside, list) else inside

    def if_else(self, condition: t.Expression, then: Any, otherwise: Any = None) -> t.If:
        return t.If(condition, then, otherwise, line=condition.line)

    def while_loop(self, condition: t.Expression, body: t.Statement) -> t.While:
        return t.While(condition, body, line=condition.line)

    def for_loop(self, name: Token, lower: Any, upper: Any, body: t.Statement) -> t.For:
        return t.For(str(name), lower, upper, body, line=_line(name))

    def for_each(self, name: Token, container: t.Expression, body: t.Statement) -> t.ForEach:
        return t.ForEach(str(name), container, body, line=_line(name))

    def jump(self, word: Token, _: Token) -> t.Jump:
        return t.Jump(str(word), line=_line(word))

    def return_value(self, word: Token, *rest: Any) -> t.Return:
        return t.Return(*_nodes(rest), line=_line(word))

    def conditional(self, condition: t.Expression, then: Any, otherwise: Any) -> t.Conditional:
        return t.Conditional(condition, then, otherwise, line=condition.line)

    def chain(self, first: t.Expression, *rest: Any) -> t.Expression:
        """Group operands by the shunting-yard algorithm."""
        operands, waiting = [first], list[str]()

        def group(level: int) -> None:
            while waiting and PRECEDENCE[waiting[-1]] >= level:
                right, left = operands.pop(), operands.pop()
                operands.append(t.Binary(waiting.pop(), left, right, line=left.line))

        for operator, operand in zip(rest[::2], rest[1::2], strict=True):
            group(PRECEDENCE[operator])
            waiting.append(str(operator))
            operands.append(operand)
        group(0)
        return operands[0]

    bound = chain

    def prefix(self, operator: Token, operand: t.Expression) -> t.Unary:
        return t.Unary(str(operator), operand, line=_line(operator))

    def power(self, left: t.Expression, operator: Token, right: t.Expression) -> t.Binary:
        return t.Binary(str(operator), left, right, line=left.line)

    def transposed(self, operand: t.Expression) -> t.Unary:
        return t.Unary("'", operand, line=operand.line)

    def name(self, name: Token) -> t.Name:
        return t.Name(str(name), line=_line(name))

    def number(self, text: Token) -> t.Number:
        return t.Number(str(text), line=_line(text))

    def string(self, text: Token) -> t.String:
        return t.String(text[1:-1], line=_line(text))

    def call(self, name: Token, *arguments: t.Expression) -> t.Call:
        return t.Call(str(name), arguments, line=_line(name))

    def tuple_literal(self, *elements: t.Expression) -> t.Container:
        return t.Container("(", elements, line=elements[0].line)

    def array_literal(self, *items: Any) -> t.Container:
        return t.Container(str(items[0]), _nodes(items), line=_line(items[0]))

    row_literal = array_literal

    def indexed(self, base: t.Expression, *indices: t.Expression) -> t.Indexed:
        return t.Indexed(base, indices, line=base.line)

    def member(self, base: t.Expression, number: Token) -> t.Member:
        return t.Member(base, int(number[1:]), line=base.line)

    def range(self, lower: Any, upper: Any) -> t.Range:
        return t.Range(lower, upper)

    def everything(self) -> t.Range:
        return t.Range(None, None)
