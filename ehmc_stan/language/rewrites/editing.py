"""What the rewrites share: names of our own, and adding functions to a program."""

from ehmc_stan.language import tree as t
from ehmc_stan.language.parsing import parse_statements
from ehmc_stan.language.traversal import rebuilt
from ehmc_stan.language.types import INT

# Every name that a rewrite introduces starts with this.
PREFIX = "ehmc_"


def with_functions(tree: t.Tree, source: str) -> t.Tree:
    """Put some definitions before the program's own."""
    return tree.with_block(t.FUNCTIONS, (*parse_statements(source), *tree.statements(t.FUNCTIONS)))


def unused_overload(function: t.Function) -> t.Function:
    """Give an overload that is never called. Stan's compiler inlines no function that has one."""
    arguments = (*map(rebuilt, function.arguments), t.Argument(INT, f"{PREFIX}unused"))
    body = t.Block((t.CallStatement(t.Call("reject", (t.String("unused"),))),))
    return t.Function(function.returns, function.name, arguments, body)
