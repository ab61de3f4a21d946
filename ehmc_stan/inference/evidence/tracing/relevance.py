"""What can be told without running a program: which statements bear on priors, and what is data."""

from collections.abc import Iterator, Sequence

from ehmc_stan.inference.evidence.tracing.scalars import Observed
from ehmc_stan.language import tree as t
from ehmc_stan.language.traversal import assigned_names, children, find, symbols_in, walk

DENSITY_SUFFIXES = ("_lpdf", "_lupdf", "_lpmf", "_lupmf")


def is_fixed(symbol: t.Symbol) -> bool:
    return symbol.is_global and symbol.block in (t.DATA, t.TRANSFORMED_DATA)


def _adds_to_target(*nodes: t.Node) -> bool:
    return any(call.name.endswith(("_lp", "_jacobian")) for call in find(t.Call, *nodes))


def is_likelihood(node: t.Node) -> bool:
    """Whether this is a density whose variate plainly holds no parameter, and nothing more."""
    is_density = isinstance(node, t.Call) and node.name.endswith(DENSITY_SUFFIXES)
    if not is_density or _adds_to_target(node):
        return False
    return all(is_fixed(s) or s.type.base == "int" for s in symbols_in(next(children(node))))


def _outside_likelihoods(*nodes: t.Node) -> Iterator[t.Node]:
    pending = list(nodes)
    while pending:
        if not is_likelihood(node := pending.pop()):
            yield node
            pending += children(node)


def _assigned(node: t.Node) -> set[t.Symbol]:
    if isinstance(node, t.Assign):
        return {name.symbol for name in assigned_names(node.target) if name.symbol}
    return {node.symbol} if isinstance(node, t.Declare | t.ForEach) else set()


def _own_parts(statement: t.Node) -> list[t.Node]:
    return [part for part in children(statement) if not isinstance(part, t.Statement)]


def irrelevant_statements(statements: Sequence[t.Statement]) -> set[t.Statement]:
    """Find the statements that serve only a likelihood. They are most of a program's work."""
    wanted: set[t.Symbol] = set()
    kept: set[t.Statement] = set()
    everything = list(find(t.Statement, *statements))[::-1]

    def bears(statement: t.Statement) -> bool:
        match statement:
            case t.Tilde(density=value) | t.Increment(value=value):
                return not is_likelihood(value)
            case t.Jump():
                return True
        return (
            not wanted.isdisjoint(_assigned(statement))
            or not kept.isdisjoint(children(statement))
            or _adds_to_target(*_own_parts(statement))
        )

    count = -1
    while count < (count := len(kept)):
        for statement in everything:
            if statement not in kept and bears(statement):
                kept.add(statement)
                used = _outside_likelihoods(*_own_parts(statement))
                wanted.update(n.symbol for n in used if isinstance(n, t.Name) and n.symbol)
    return set(everything) - kept


def observed_symbols(tree: t.Tree) -> dict[t.Symbol, Observed]:
    """Find the variables that may hold real data, or values computed from them."""
    flows: list[tuple[t.Symbol, set[t.Symbol]]] = []
    for node in walk(*tree.statements(*t.BLOCKS[:-1])):
        flows += [(symbol, symbols_in(*_own_parts(node))) for symbol in _assigned(node)]
        if isinstance(node, t.Call) and node.function:
            pairs = zip(node.function.arguments, node.arguments, strict=True)
            flows += [(argument.symbol, symbols_in(given)) for argument, given in pairs]
    found = {
        each.symbol: Observed.CONTAINER if each.symbol.type.rank else Observed.SCALAR
        for each in tree.declarations(t.DATA)
        if each.declared.kind != "int"
    }
    while more := {
        symbol: level
        for symbol, sources in flows
        if (level := max((found[s] for s in sources if s in found), default=Observed.NOTHING))
        > found.get(symbol, Observed.NOTHING)
    }:
        found |= more
    return found
