"""Restoring the constants that `~` statements and unnormalized densities drop."""

from ehmc_stan.language import tree as t
from ehmc_stan.language.scopes import normalized_name
from ehmc_stan.language.traversal import rebuilt


def with_constants(tree: t.Tree) -> t.Tree:
    """Give a tree whose log density has every constant, whatever `propto` is."""
    return rebuilt(tree, _normalized)


def _normalized(original: t.Node, copy: t.Node) -> t.Node:
    match original, copy:
        case t.Tilde(density=density), t.Tilde():
            return _whole_statement(copy, density.name)
        case t.Call(), t.Call():
            copy.name = normalized_name(copy.name)
        case t.Name(symbol=None), t.Name():
            copy.name = normalized_name(copy.name)
    return copy


def _whole_statement(tilde: t.Tilde, density: str) -> t.Statement:
    """A truncated statement stays, since Stan keeps its truncation, and gets back the rest."""

    def call(name: str) -> t.Call:
        return rebuilt(t.Call(name, (tilde.variate, *tilde.arguments), line=tilde.line))

    whole = call(normalized_name(density))
    if not tilde.truncation:
        return t.Increment("target", whole, line=tilde.line)
    dropped = t.Binary("-", whole, call(density), line=tilde.line)
    return t.Block((tilde, t.Increment("target", dropped, line=tilde.line)), line=tilde.line)
