"""What the rewrites share: names of our own, and adding functions to a program."""

from ehmc_stan.language import tree as t
from ehmc_stan.language.parsing import parse_statements

# Every name that a rewrite introduces starts with this.
PREFIX = "ehmc_"


def with_functions(tree: t.Tree, source: str) -> t.Tree:
    """Put some definitions before the program's own."""
    return tree.with_block(t.FUNCTIONS, (*parse_statements(source), *tree.statements(t.FUNCTIONS)))
