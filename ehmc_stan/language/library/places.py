"""Where a definition is needed, for the functions that the runtime lacks in some places only.

The runtime has three evaluators: one for the density, one for what is under a condition on a
parameter, and an interpreter. Elsewhere its own functions are faster than ours.
"""

from functools import cached_property

from ehmc_stan.language import tree as t
from ehmc_stan.language.library.catalog import definitions
from ehmc_stan.language.scopes import normalized_name
from ehmc_stan.language.traversal import callee, find, reachable, symbols_in, walk
from ehmc_stan.language.types import INT, REAL

_BRANCHES, _DENSITY, _INTERPRETER = "in_branches.stan", "in_density.stan", "in_interpreter.stan"
# These are needed in branches and in the interpreter, whose kernel accepts a negative scale.
_IN_BOTH = ("csr_matrix_times_vector", "gp_exp_quad_cov")


def _file(call: t.Call, text: str) -> str | None:
    return definitions().get(normalized_name(call.name), {}).get(text)


def is_general(call: t.Call, text: str) -> bool:
    """Tell whether a definition is needed wherever it is called."""
    return _file(call, text) not in (_BRANCHES, _DENSITY, _INTERPRETER)


def _varies(condition: t.Expression) -> bool:
    return any(
        symbol.type.base != "int" and symbol.block not in (t.DATA, t.TRANSFORMED_DATA)
        for symbol in symbols_in(condition)
    )


class Places:
    """Looks at a program only when it is asked about such a function."""

    def __init__(self, tree: t.Tree) -> None:
        self._tree = tree

    def need(self, call: t.Call, text: str) -> bool:
        file = _file(call, text)
        if call.name in _IN_BOTH and file in (_BRANCHES, _INTERPRETER):
            return call in self._interpreted or call in self._branches
        if file == _INTERPRETER:
            return call in self._interpreted
        if file == _BRANCHES:
            return call in self._branches
        if file == _DENSITY:
            return call in self._density and (call.type != INT or call in self._taken_as_reals)
        return True

    @cached_property
    def _density(self) -> set[t.Node]:
        return set(reachable(*self._tree.statements(t.TRANSFORMED, t.MODEL)))

    @cached_property
    def _branches(self) -> set[t.Node]:
        kinds = (t.If, t.While, t.Conditional)
        return set(
            reachable(*(n for n in self._density if isinstance(n, kinds) and _varies(n.condition)))
        )

    @cached_property
    def _interpreted(self) -> set[t.Node]:
        """A program of functions alone is interpreted. So may be what only the output calls."""
        if all(block.name == t.FUNCTIONS for block in self._tree.blocks):
            return set(walk(self._tree))
        callbacks = [function for name in find(t.Name, self._tree) if (function := callee(name))]
        solved = [f for f in callbacks if f.returns != REAL or f.arguments[0].type == REAL]
        output = set(reachable(*self._tree.statements(t.GENERATED))) - self._density
        return output | set(reachable(*self._tree.statements(t.TRANSFORMED_DATA), *solved))

    @cached_property
    def _taken_as_reals(self) -> set[t.Node]:
        """The expressions that may as well be reals. An index or a size must stay an integer."""
        found: set[t.Node] = set()
        for node in self._density:
            match node:
                case t.Increment(_, value):
                    found.add(value)
                case t.Assign(target, _, value) if target.type == REAL:
                    found.add(value)
                case t.Declare(declared, _, value) if value and declared.word == "real":
                    found.add(value)
                case t.Binary(_, left, right) if node.type != INT and node in self._branches:
                    found |= {left, right}
        return found
