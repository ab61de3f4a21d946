"""Row and column stochastic matrices, which the embedded runtime refuses in every block.

A parameter becomes an array of simplexes under its own name, which has the same transform, and the
program reads a matrix that is built from it. Any other variable becomes a plain matrix with a test.

Two orders then differ from Stan's. A column stochastic parameter is output transposed, which
`model.transposed` undoes. A row stochastic one has its unconstrained coordinates row after row.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from ehmc_stan.language import tree as t
from ehmc_stan.language.library.checks import CONSTRAINT_TOLERANCE
from ehmc_stan.language.parsing import parse_expression, parse_statements
from ehmc_stan.language.printing import listed, operand, show
from ehmc_stan.language.rewrites.editing import PREFIX, with_functions
from ehmc_stan.language.traversal import find, rebuilt, symbols_in
from ehmc_stan.language.types import INT

ROWS, COLUMNS = "row_stochastic_matrix", "column_stochastic_matrix"


def transposed_parameters(tree: t.Tree) -> tuple[str, ...]:
    """Name the parameters whose last two dimensions the rewrite exchanges."""
    return tuple(d.name for d in tree.declarations(t.PARAMETERS) if d.declared.word == COLUMNS)


def replace_stochastic_matrices(tree: t.Tree) -> t.Tree:
    """Give a tree that declares no stochastic matrix."""
    if not _stochastic(tree, *t.BLOCKS):
        return tree
    parameters = _stochastic(tree, t.PARAMETERS)
    result = rebuilt(tree.only(t.FUNCTIONS))
    for block in t.BLOCKS[1:]:
        statements = list(_converted(tree.statements(block), parameters, block == t.MODEL))
        if block == t.TRANSFORMED_DATA:
            statements[:0] = map(_check, _stochastic(tree, t.DATA))
        if block not in (t.DATA, t.PARAMETERS):
            statements += map(_check, _stochastic(tree, block))
        if statements:
            result = result.with_block(block, tuple(statements))
    called = {call.name for call in find(t.Call, result)}
    builders = "".join(_builder(each) for each in parameters if _builder_name(each) in called)
    return with_functions(result, builders) if builders else result


def _stochastic(tree: t.Tree, *blocks: str) -> list[t.Declare]:
    return [each for each in tree.declarations(*blocks) if each.declared.word in (ROWS, COLUMNS)]


def _converted(
    statements: Sequence[t.Statement], parameters: list[t.Declare], is_local: bool
) -> Iterator[t.Statement]:
    """Build each matrix once for a run of statements, in braces so that it is not output."""

    def used_in(*nodes: t.Node) -> list[t.Declare]:
        symbols = symbols_in(*nodes)
        return [each for each in parameters if each.symbol in symbols]

    def with_matrices(*run: t.Statement) -> tuple[t.Statement, ...]:
        used, line = used_in(*run), run[0].line
        names = {each.symbol: f"{PREFIX}matrix_{each.name}" for each in used}
        local = "".join(_filled(names[each.symbol], each.name, each.declared) for each in used)
        body = (*parse_statements(local, line), *(_reading(each, names) for each in run))
        return (t.Block(body, line=line),) if used and not is_local else body

    for declares, run in groupby(statements, lambda s: isinstance(s, t.Declare) and not is_local):
        if not declares:
            yield from with_matrices(*run)
            continue
        for node in run:
            assert isinstance(node, t.Declare)
            declaration = _declaration(node, parameters)
            yield declaration
            if node.value and used_in(node.value):
                declaration.value = None
                yield from with_matrices(
                    t.Assign(t.Name(node.name), "", node.value, line=node.line)
                )


def _reading(node: t.Statement, names: dict[t.Symbol, str]) -> t.Statement:
    def replace(original: t.Node, copy: Any) -> Any:
        if isinstance(original, t.Name) and original.symbol in names:
            copy.name = names[original.symbol]
        return copy

    return rebuilt(node, replace)


def _declaration(node: t.Declare, parameters: list[t.Declare]) -> t.Declare:
    """Rewrite the declaration of a global variable, whose bounds can read no local one."""
    by_symbol = {each.symbol: each for each in parameters}

    def replace(original: t.Node, copy: Any) -> Any:
        match original:
            case t.Name(name, symbol=symbol) if symbol in by_symbol:
                given = by_symbol[symbol]
                call = f"{_builder_name(given)}({name}, {listed(given.declared.shape)})"
                return parse_expression(call, original.line)
            case t.Indexed(t.Name(name, symbol=symbol), indices) if symbol in by_symbol:
                if [each.type for each in indices] == [INT] * symbol.type.rank:
                    place = _by_simplex(copy.indices, by_symbol[symbol].declared)
                    return t.Indexed(t.Name(name), place, line=original.line)
        return copy

    result = rebuilt(node, replace)
    if node in parameters:
        *array, size = _by_simplex(result.declared.shape, node.declared)
        result.declared = t.DeclaredType("simplex", (size,), tuple(array), line=node.line)
    elif node.declared.word in (ROWS, COLUMNS):
        result.declared.word = "matrix"
    return result


def _by_simplex(parts: tuple[t.Expression, ...], kind: t.DeclaredType) -> tuple[t.Expression, ...]:
    """Order sizes or indices so that the last runs along a simplex."""
    return parts if kind.word == ROWS else (*parts[:-2], parts[-1], parts[-2])


def _builder_name(parameter: t.Declare) -> str:
    """It ends with a word of ours, since Stan gives a meaning to endings such as `_lp`."""
    return f"{PREFIX}{parameter.name}_built"


def _each_simplex(kind: t.DeclaredType) -> tuple[str, list[str], list[str]]:
    """Give loops over a variable's simplexes, their counters, and the indices of one simplex."""
    sizes = _by_simplex(kind.shape, kind)[:-1]
    counters = [f"{PREFIX}index{n}" for n in range(len(sizes))]
    loops = (f"for ({i} in 1:{operand(size)}) " for i, size in zip(counters, sizes, strict=True))
    indices = counters if kind.word == ROWS else [*counters[:-1], ":", counters[-1]]
    return "".join(loops), counters, indices


def _filled(name: str, simplexes: str, kind: t.DeclaredType) -> str:
    """Give the statements that declare a local variable, and copy the simplexes into it."""
    loops, counters, indices = _each_simplex(kind)
    simplex = f"{simplexes}[{', '.join(counters)}]" + "'" * (kind.word == ROWS)
    plain = t.DeclaredType("matrix", kind.sizes, kind.array_sizes)
    return f"{show(plain)} {name}; {loops}{name}[{', '.join(indices)}] = {simplex};"


def _builder(parameter: t.Declare) -> str:
    """Give a function from a parameter's simplexes and shape to its matrices, for use in bounds."""
    word, rank = parameter.declared.word, len(parameter.declared.array_sizes)
    sizes = tuple(t.Name(f"{PREFIX}size{n}") for n in range(rank + 2))
    kind = t.DeclaredType(word, sizes[rank:], sizes[:rank])
    given, result = f"{PREFIX}simplexes", f"{PREFIX}matrices"
    arguments = f"array[{',' * rank}] vector {given}" + "".join(f", int {s.name}" for s in sizes)
    body = f"{_filled(result, given, kind)} return {result};"
    return f"{kind.unsized} {_builder_name(parameter)}({arguments}) {{ {body} }}"


def _check(node: t.Declare) -> t.Statement:
    """Give the test that Stan makes of a variable at the end of its block."""
    loops, _, indices = _each_simplex(node.declared)
    simplex = f"{node.name}[{', '.join(indices)}]"
    place = ', ", ", '.join('":"' if each == ":" else each for each in indices)
    message = f'"{node.name}[", {place}, "] is not a valid simplex: ", {simplex}'
    is_valid = f"abs(sum({simplex}) - 1) <= {CONSTRAINT_TOLERANCE} && min({simplex}) >= 0"
    return parse_statements(f"{loops}if (!({is_valid})) reject({message});", node.line)[0]
