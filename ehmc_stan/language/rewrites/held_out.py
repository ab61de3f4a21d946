"""Taking chosen terms of a pointwise log likelihood off a program's density.

The statements of the generated quantities that compute it are repeated at the end of the model
block. A new datum says which terms to subtract, so one compiled program serves every fold.
"""

from dataclasses import replace

from ehmc_stan.language import tree as t
from ehmc_stan.language.parsing import parse_statements
from ehmc_stan.language.rewrites.editing import PREFIX
from ehmc_stan.language.scopes import is_single
from ehmc_stan.language.traversal import assigned_names, find, reachable, symbols_in

# The datum: an array of integers in the shape of the log likelihood, with 1 for each term to drop.
MASK = f"{PREFIX}held_out"
# The share of each term that stays. Far out it outweighs the rounding noise of the subtraction,
# which would otherwise make false modes there.
LEFT_OVER = 1e-12


def _is_random(*nodes: t.Node) -> bool:
    return any(call.name.endswith("_rng") for call in find(t.Call, *nodes))


def _unconstrained(kind: t.DeclaredType) -> t.DeclaredType:
    """Give the type as a local variable may have it."""
    rank, members = len(kind.array_sizes), tuple(map(_unconstrained, kind.members))
    return t.DeclaredType(kind.unsized.base, kind.shape[rank:], kind.array_sizes, members=members)


def _pruned(node: t.Statement, needed: set[t.Symbol], guarded: t.Symbol | None) -> t.Statement:
    """Keep what assigns the needed variables. Of `guarded`, only held-out elements are set."""

    def inner(part: t.Statement) -> t.Statement:
        return _pruned(part, needed, guarded)

    match node:
        case t.Declare(kind, name, value) if node.symbol in needed:
            value = None if value and _is_random(value) else value
            return t.Declare(_unconstrained(kind), name, value, line=node.line)
        case t.Assign(t.Indexed(t.Name() as base, indices)) if (
            base.symbol is guarded and sum(map(is_single, indices)) == base.type.rank
        ):
            return t.If(t.Indexed(t.Name(MASK), indices), node, line=node.line)
        case t.Assign(target) if not _is_random(node):
            if any(name.symbol in needed for name in assigned_names(target)):
                return node
        case t.Jump():
            return node
        case t.Block(statements):
            kept = (each for each in map(inner, statements) if not _is_empty(each))
            return t.Block(tuple(kept), line=node.line)
        case t.If(condition, then, otherwise):
            then, otherwise = inner(then), inner(otherwise or t.Block(()))
            if not (_is_empty(then) and _is_empty(otherwise)):
                return t.If(
                    condition, then, None if _is_empty(otherwise) else otherwise, line=node.line
                )
        case t.For() | t.ForEach() | t.While():
            if any(find(t.Assign, body := inner(node.body))):
                return replace(node, body=body)
    return t.Block(())


def _is_empty(node: t.Statement) -> bool:
    return isinstance(node, t.Block) and not node.statements


def _symbol(tree: t.Tree, name: str) -> t.Symbol:
    return next(each.symbol for each in tree.declarations(*t.OUTPUT_BLOCKS) if each.name == name)


def _slice(whole: t.Statement, symbol: t.Symbol) -> tuple[t.Statement, set[t.Symbol]]:
    """Give the statements on which a variable depends, and the variables of those."""
    needed = {symbol}
    while more := symbols_in(kept := _pruned(whole, needed, None)) - needed:
        needed |= more
    return kept, needed


def data_behind(tree: t.Tree, name: str) -> list[str]:
    """Name the data on which an output depends, with the variates of its densities first."""
    blocks = t.Block(tree.statements(t.TRANSFORMED_DATA, t.TRANSFORMED, t.GENERATED))
    kept, needed = _slice(blocks, _symbol(tree, name))
    calls = (each for each in reachable(kept) if isinstance(each, t.Call) and each.arguments)
    variates = symbols_in(*(c.arguments[0] for c in calls if c.name.endswith(("_lpdf", "_lpmf"))))
    data = [each.symbol for each in tree.declarations(t.DATA) if each.symbol in needed]
    return [each.name for each in sorted(data, key=lambda symbol: symbol not in variates)]


def with_terms_held_out(tree: t.Tree, name: str, shape: tuple[int, ...]) -> t.Tree:
    """Give a tree for printing only: it shares nodes with the original, and is not resolved."""
    symbol, generated = _symbol(tree, name), t.Block(tree.statements(t.GENERATED))
    kept, needed = _slice(generated, symbol)
    # Its other elements may go uncomputed, unless one element is made from another.
    targets = [n for each in find(t.Assign, kept) for n in assigned_names(each.target)]
    is_read = any(n.symbol is symbol and n not in targets for n in find(t.Name, kept))
    kept = _pruned(generated, needed, None if is_read else symbol)
    assert isinstance(kept, t.Block)
    indices = [f"{PREFIX}index{axis}" for axis in range(len(shape))]
    loops = "".join(f"for ({i} in 1:{size}) " for i, size in zip(indices, shape, strict=True))
    element, line = f"[{', '.join(indices)}]", symbol.declaration.line
    subtract = f"target += {LEFT_OVER - 1!r} * {name}{element};"
    drop = parse_statements(f"{loops} if ({MASK}{element}) {subtract}", line)
    mask = parse_statements(f"array[{', '.join(map(str, shape))}] int {MASK};")
    model = t.Block(tree.statements(t.MODEL)), t.Block((*kept.statements, *drop))
    tree = tree.only(*(block for block in t.BLOCKS if block != t.GENERATED))
    return tree.with_block(t.DATA, (*tree.statements(t.DATA), *mask)).with_block(t.MODEL, model)
