"""The two programs whose difference is a log density without any Jacobian."""

from typing import Any

from ehmc_stan.language import tree as t
from ehmc_stan.language.traversal import find, rebuilt


def _is_adjustment(node: t.Node) -> bool:
    return isinstance(node, t.Increment) and node.accumulator == "jacobian"


def without_adjustments(tree: t.Tree) -> t.Tree:
    """Leave out every `jacobian +=`. The Jacobian of the declared constraints stays."""

    def replace(node: t.Node, copy: Any) -> Any:
        return t.Block((), line=node.line) if _is_adjustment(node) else copy

    return rebuilt(tree, replace) if any(map(_is_adjustment, find(t.Increment, tree))) else tree


def constraints_alone(tree: t.Tree) -> t.Tree:
    """Give the program whose log density is the log Jacobian of the declared constraints."""
    return tree.only(t.FUNCTIONS, t.DATA, t.TRANSFORMED_DATA, t.PARAMETERS).with_block(t.MODEL, ())
