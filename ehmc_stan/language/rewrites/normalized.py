"""Restoring the constants that `~` statements and unnormalized densities drop."""

from typing import Any

from ehmc_stan.language import tree as t
from ehmc_stan.language.rewrites.truncation import expand_truncations
from ehmc_stan.language.scopes import normalized_name, resolve
from ehmc_stan.language.traversal import rebuilt


def with_constants(tree: t.Tree) -> t.Tree:
    """Give a tree whose log density has every constant, whatever `propto` is."""
    expanded = expand_truncations(tree)
    return rebuilt(tree if expanded is tree else resolve(expanded), _normalized)


def _normalized(original: t.Node, copy: Any) -> Any:
    match original, copy:
        case t.Tilde(density=density), t.Tilde(variate, _, arguments):
            whole = t.Call(normalized_name(density.name), (variate, *arguments), line=copy.line)
            return t.Increment("target", whole, line=copy.line)
        case (t.Call(), t.Call()) | (t.Name(symbol=None), t.Name()):
            copy.name = normalized_name(copy.name)
    return copy
