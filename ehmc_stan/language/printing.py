"""From a syntax tree back to Stan text."""

import re
from collections.abc import Iterable

from ehmc_stan.language import tree as t
from ehmc_stan.language.parsing import PRECEDENCE
from ehmc_stan.language.signatures import is_conditioned

# These continue the levels of `PRECEDENCE`.
_CONDITIONAL, _BOUND = min(PRECEDENCE.values()) - 1, PRECEDENCE["+"]
_PREFIX, _POWER, _TRANSPOSE, _POSTFIX = (max(PRECEDENCE.values()) + n for n in range(1, 5))
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_LINE_MARK = re.compile(r"\0(\d+)\0")


def show(node: t.Node) -> str:
    """Give text that Stan reads as this node."""
    match node:
        case t.Expression():
            return _expression(node)
        case t.DeclaredType():
            return _declared(node)
        case t.Argument(kind, name, is_data):
            return f"{'data ' * is_data}{kind} {name}"
    return _LINE_MARK.sub("", _statement(node))


def show_on_lines(tree: t.Tree) -> str:
    """Give a program with each statement on its own line of the source, for Stan's messages."""
    first, *rest = _LINE_MARK.split(_statement(tree).replace("\n", " "))
    pieces, reached = [first], 1
    for line, text in zip(map(int, rest[::2]), rest[1::2], strict=True):
        pieces += ["\n" * (line - reached), text]
        reached = max(reached, line)
    return "".join(pieces)


def operand(node: t.Expression) -> str:
    """Give an expression in a form that can stand beside any operator."""
    return _expression(node, _POSTFIX)


def listed(nodes: Iterable[t.Node]) -> str:
    return ", ".join(map(show, nodes))


def _optional(node: t.Expression | None) -> str:
    return _expression(node, _CONDITIONAL + 1) if node else ""


def _expression(node: t.Expression, least: int = _CONDITIONAL) -> str:
    text, level = _with_level(node)
    return text if level >= least else f"({text})"


def _with_level(node: t.Expression) -> tuple[str, int]:
    match node:
        case t.Conditional(condition, then, otherwise):
            return f"{_optional(condition)} ? {_optional(then)} : {show(otherwise)}", _CONDITIONAL
        case t.Binary("^" | ".^" as sign, left, right):
            return f"{operand(left)} {sign} {_expression(right, _POWER)}", _POWER
        case t.Binary(sign, left, right):
            level = PRECEDENCE[sign]
            return f"{_expression(left, level)} {sign} {_expression(right, level + 1)}", level
        case t.Unary("'", inner):
            return f"{operand(inner)}'", _TRANSPOSE
        case t.Unary(sign, inner):
            return sign + _expression(inner, _POWER), _PREFIX
    return _postfix(node), _POSTFIX


def _postfix(node: t.Expression) -> str:
    match node:
        case t.Name(text) | t.Number(text):
            return text
        case t.String(text):
            return f'"{text}"'
        case t.Call(name, (variate, *rest)) if rest and is_conditioned(name):
            return f"{name}({show(variate)} | {listed(rest)})"
        case t.Call(name, arguments):
            return f"{name}({listed(arguments)})"
        case t.Range(lower, upper):
            return f"{_optional(lower)}:{_optional(upper)}"
        case t.Indexed(base, indices):
            return f"{operand(base)}[{listed(indices)}]"
        case t.Member(base, number):
            return f"{operand(base)}.{number}"
        case t.Container(bracket, elements):
            comma = "," * (bracket == "(" and len(elements) == 1)
            return bracket + listed(elements) + comma + _CLOSING[bracket]
    raise TypeError(node)


def _declared(node: t.DeclaredType) -> str:
    named = {key: getattr(node, key) for key in ("lower", "upper", "offset", "multiplier")}
    limits = ", ".join(f"{key}={_expression(e, _BOUND)}" for key, e in named.items() if e)
    return "".join(
        (
            f"array[{listed(node.array_sizes)}] " if node.array_sizes else "",
            node.word,
            f"({listed(node.members)}{',' * (len(node.members) == 1)})" if node.members else "",
            f"<{limits}>" if limits else "",
            f"[{listed(node.sizes)}]" if node.sizes else "",
        )
    )


def _braces(statements: Iterable[t.Statement]) -> str:
    inside = "".join(f"\n\0{each.line}\0{_statement(each)}" for each in statements)
    return "{" + inside.replace("\n", "\n  ") + "\n}"


def _body(node: t.Statement) -> str:
    """Braces keep an `else` with its own `if`."""
    plain = isinstance(node, t.Block) and not node.profile
    return _statement(node) if plain else _braces([node])


def _statement(node: t.Node) -> str:
    match node:
        case t.Tree(blocks):
            return "".join(f"{_statement(block)}\n" for block in blocks)
        case t.ProgramBlock(name, statements):
            return f"{name} {_braces(statements)}"
        case t.Declare(declared, name, value):
            return f"{show(declared)} {name}{f' = {show(value)}' if value else ''};"
        case t.Assign(target, sign, value):
            return f"{show(target)} {sign}= {show(value)};"
        case t.Increment(accumulator, value):
            return f"{accumulator} += {show(value)};"
        case t.Tilde(variate, name, arguments, limits):
            bounds = f" T[{_optional(limits.lower)}, {_optional(limits.upper)}]" if limits else ""
            return f"{show(variate)} ~ {name}({listed(arguments)}){bounds};"
        case t.CallStatement(call):
            return f"{show(call)};"
        case t.Block(statements, profile):
            return (f"profile({profile}) " if profile else "") + _braces(statements)
        case t.If(condition, then, otherwise):
            rest = f" else {_body(otherwise)}" if otherwise else ""
            return f"if ({show(condition)}) {_body(then)}{rest}"
        case t.While(condition, body):
            return f"while ({show(condition)}) {_body(body)}"
        case t.For(name, lower, upper, body):
            return f"for ({name} in {_optional(lower)}:{_optional(upper)}) {_body(body)}"
        case t.ForEach(name, container, body):
            return f"for ({name} in {show(container)}) {_body(body)}"
        case t.Jump(word):
            return f"{word};"
        case t.Return(value):
            return f"return {show(value)};" if value else "return;"
        case t.Function(returns, name, arguments, body):
            return f"{returns} {name}({listed(arguments)}){f' {_body(body)}' if body else ';'}"
    raise TypeError(node)
