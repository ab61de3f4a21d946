"""Moving a program's density into a function, for the embedded runtime's interpreter to run.

The runtime lowers a model block into a graph, which cannot hold every program. It has an
interpreter that can, and that takes gradients, but uses it only for the right-hand side of an ODE.
So the log density f becomes the solution of y′ = f, y(0) = 0, which one Runge-Kutta step gives
exactly. That is far slower than the graph, and so is the last resort.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ehmc_stan.language import tree as t
from ehmc_stan.language.autodiff import ALWAYS, adds_to_target, autodiff_sources, may_drop_constants
from ehmc_stan.language.parsing import parse_expression, parse_statements
from ehmc_stan.language.printing import listed, operand, show
from ehmc_stan.language.rewrites.editing import PREFIX
from ehmc_stan.language.scopes import normalized_name
from ehmc_stan.language.traversal import children, find, rebuilt, symbols_in
from ehmc_stan.language.types import REAL, VOID, Type

Flags = tuple[bool, ...]
# Gives the code of the terms that Stan drops from a distribution of scalars, if they are known.
DroppedTerms = Callable[[str, Sequence[str], Flags], str | None]

_TOTAL, _DENSITY, _NEVER = f"{PREFIX}total", f"{PREFIX}density", f"{PREFIX}never"
_TESTS = ("<", "<=", ">", ">=", "==", "!=", "!", "&&", "||")
# The time over which the ODE is solved: a power of 2, and below the solver's first step of 0.1.
_SPAN = 2.0**-4
# The runtime cannot inline this, and so interprets a right-hand side that calls it.
_RECURSIVE = f"real {_NEVER}(real t) {{ if (t < 1) return 0; return {_NEVER}(t - 1); }}"


def box_density(tree: t.Tree, dropped: DroppedTerms, *, whole: bool, interpreted: bool) -> t.Tree:
    """Box the model block, and if `whole` the transformed parameters too.

    Those are then computed again among the generated quantities. Unless `interpreted`, the runtime
    may compile the function for its register machine, which is faster.
    """
    boxed = (t.TRANSFORMED, t.MODEL) if whole else (t.MODEL,)
    writer = _Writer(dropped)
    body = writer.statements(tree.statements(*boxed[:-1]))
    body += "".join(map(_constraint, tree.declarations(*boxed[:-1])))
    body += writer.statements(tree.statements(t.MODEL))
    used = symbols_in(*tree.statements(*boxed))
    outer = [each for each in tree.declarations(*t.BLOCKS) if each.symbol.block not in boxed]
    given = [each.symbol for each in outer if each.symbol in used]
    declared = "".join(
        f", {'data ' * (s.block not in t.OUTPUT_BLOCKS)}{s.type} {s.name}" for s in given
    )
    start = f"{PREFIX}start" + f" + {_NEVER}({PREFIX}time)" * interpreted
    writer.functions += [
        _RECURSIVE * interpreted,
        f"vector {_DENSITY}(real {PREFIX}time, vector {PREFIX}state, real {PREFIX}start{declared})"
        f"{{ real {_TOTAL} = {start}; {body} return [{_TOTAL} - {PREFIX}start]'; }}",
    ]
    reads_target = any(call.name == "target" for call in find(t.Call, tree))
    passed = ", ".join(["target()" if reads_target else "0.0", *(each.name for each in given)])
    solution = f"ode_rk45_tol({_DENSITY}, [0]', 0, {{{_SPAN}}}, 1e100, 1e100, 10, {passed})"
    result = rebuilt(tree.only(*(name for name in t.BLOCKS if name not in boxed)))
    result = result.with_block(
        t.MODEL, (*parse_statements(f"target += {solution}[1, 1] / {_SPAN};"),)
    )
    if whole:
        again = parse_statements(writer.without_target(tree.statements(t.TRANSFORMED)))
        result = result.with_block(t.GENERATED, (*again, *result.statements(t.GENERATED)))
    added = parse_statements("".join(writer.functions))
    return result.with_block(t.FUNCTIONS, (*result.statements(t.FUNCTIONS), *added))


def _constraint(node: t.Declare) -> str:
    """Give the check of a transformed parameter's bounds, which a local variable cannot have."""
    kind, rank, code = node.declared, node.symbol.type.rank, ""
    element = (
        f"{node.name}[{', '.join(f'{PREFIX}i{n}' for n in range(rank))}]" if rank else node.name
    )
    for bound, sign in ((kind.lower, ">="), (kind.upper, "<=")):
        if bound:
            limit = operand(bound) + ("" if bound.type.is_scalar else element[len(node.name) :])
            code += f'if (!({element} {sign} {limit})) reject("{node.name} is out of its bounds");'
    loops = (f"for ({PREFIX}i{n} in 1:{operand(size)}) " for n, size in enumerate(kind.shape))
    return code and f"{''.join(loops)}{{ {code} }}"


def _sum(value: t.Expression, code: str) -> str:
    if value.type.array_rank and value.type.rank > 1:
        code = f"to_array_1d({code})"
    return code if value.type.is_scalar else f"sum({code})"


class _Writer:
    """Writes statements in which `target` is a variable. `functions` collects what they call.

    A function that adds to the target gets two copies: one for its result and one for the sum. A
    function that may drop constants gets a copy for each pattern of autodiff arguments.
    """

    def __init__(self, dropped: DroppedTerms) -> None:
        self.functions: list[str] = []
        self._dropped = dropped
        self._copies: dict[Any, str] = {}

    def statements(
        self,
        nodes: Sequence[t.Statement],
        function: t.Function | None = None,
        flags: Flags | None = (),
        gives_total: bool = False,
    ) -> str:
        replace = partial(self._replace, _Context(function, flags, gives_total))
        return "".join(map(show, rebuilt(t.Block(tuple(nodes)), replace).statements))

    def without_target(self, nodes: Sequence[t.Statement]) -> str:
        """Write the transformed parameters for their values alone."""

        def replace(node: t.Node, copy: Any) -> Any:
            if isinstance(node, t.CallStatement) and adds_to_target(node.call.name):
                return []
            if isinstance(node, t.Call) and node.name == "target":
                return t.Number("0.0")
            if isinstance(node, t.Call) and node.function and adds_to_target(node.name):
                name = self._copy(node.function, (False,) * len(node.arguments), False)
                return t.Call(name, (t.Number("0"), *copy.arguments))
            return copy

        return "".join(map(show, rebuilt(t.Block(tuple(nodes)), replace).statements))

    def _replace(self, context: "_Context", node: t.Node, copy: Any) -> Any:
        match node:
            case t.Call():
                return self._call(context, node, copy.arguments)
            case t.Binary(sign) | t.Unary(sign) if sign in _TESTS:
                # The interpreter's own result of a comparison does not pass for an integer.
                return t.Conditional(copy, t.Number("1"), t.Number("0"))
            case t.DeclaredType():  # without the constraints of a transformed parameter
                sizes = copy.shape[len(copy.array_sizes) :]
                word = node.unsized.base
                return t.DeclaredType(word, sizes, copy.array_sizes, members=copy.members)
            case t.Tilde():
                density = self._call(context, node.density, (copy.variate, *copy.arguments))
                copy = parse_statements(f"{_TOTAL} += {show(density)};")
            case t.Increment(_, value):
                copy = parse_statements(f"{_TOTAL} += {_sum(value, show(copy.value))};")
            case t.CallStatement(call) if adds_to_target(call.name):
                copy = []
            case t.Return() if context.gives_total:
                copy = t.Return(t.Name(_TOTAL))
        if isinstance(node, t.Block) or not isinstance(node, t.Statement):
            return copy
        parts = (each for each in children(node) if not isinstance(each, t.Statement))
        before = parse_statements("".join(self._increments(context, each) for each in parts))
        return [*before, *(copy if isinstance(copy, list) else [copy])]

    def _increments(self, context: "_Context", node: t.Node) -> str:
        """Give the statements that add to the sum what the calls in an expression add."""
        if not any(adds_to_target(call.name) for call in find(t.Call, node)):
            return ""
        inner = [self._increments(context, child) for child in children(node)]

        def code(expression: t.Expression) -> str:
            return show(rebuilt(expression, partial(self._replace, context)))

        match node:
            case t.Conditional(condition):
                return f"{inner[0]} if ({code(condition)}) {{ {inner[1]} }} else {{ {inner[2]} }}"
            case t.Binary("&&" | "||" as sign, left):
                return f"{inner[0]} if ({'!' * (sign == '||')}({code(left)})) {{ {inner[1]} }}"
            case t.Call(name, arguments) if node.function and adds_to_target(name):
                name = self._copy(node.function, context.autodiff(arguments), True)
                inner.append(f"{_TOTAL} = {name}({', '.join([_TOTAL, *map(code, arguments)])});")
        return "".join(inner)

    def _call(self, context: "_Context", node: t.Call, given: tuple[t.Expression, ...]) -> t.Node:
        name, function, arguments = node.name, node.function, node.arguments
        if name == "target":
            return t.Name(_TOTAL)
        if name.startswith("reduce_sum") and isinstance(passed := arguments[0], t.Name):
            whole = (
                given[1],
                t.Number("1"),
                parse_expression(f"size({show(given[1])})"),
                *given[3:],
            )
            inner = t.Call(passed.name, (arguments[1], arguments[2], *arguments[2:]))
            inner.function = passed.function
            return self._call(context, inner, whole)
        if function and adds_to_target(name) and function.returns != VOID:
            copy = self._copy(function, context.autodiff(arguments), False)
            return t.Call(copy, (t.Name(_TOTAL), *given))
        if normalized_name(name) == name or not context.drops:
            if function and may_drop_constants(function) and not adds_to_target(name):
                return t.Call(self._copy(function, None, False), given)
            return t.Call(normalized_name(name), given)
        flags = context.autodiff(arguments)
        if function:
            return t.Call(self._copy(function, flags, False), given)
        return t.Call(
            self._unnormalized(name, tuple(each.type for each in arguments), flags), given
        )

    def _name(self, key: Any) -> tuple[str, bool]:
        """Name a copy, and tell whether it is yet to be written."""
        is_new = key not in self._copies
        return self._copies.setdefault(key, f"{PREFIX}boxed{len(self._copies)}"), is_new

    def _copy(self, function: t.Function, flags: Flags | None, gives_total: bool) -> str:
        name, is_new = self._name((function, flags, gives_total))
        if is_new:
            assert function.body
            body = self.statements([function.body], function, flags, gives_total)
            declared = list(map(show, function.arguments))
            if adds_to_target(function.name):
                declared.insert(0, f"real {PREFIX}start")
                body = f"real {_TOTAL} = {PREFIX}start; {body}" + f"return {_TOTAL};" * gives_total
            returns = REAL if gives_total else function.returns
            self.functions.append(f"{returns} {name}({', '.join(declared)}) {{ {body} }}")
        return name

    def _unnormalized(self, density: str, given: tuple[Type, ...], flags: Flags) -> str:
        """Write one of Stan's densities without the terms that Stan drops, where they are known."""
        name, is_new = self._name((density, given, flags))
        if is_new:
            names = [f"a{n}" for n in range(len(given))]
            containers = [each for each, kind in zip(names, given, strict=True) if kind.rank]
            elements = [f"{each}[i]" if each in containers else each for each in names]
            terms = self._dropped(density.rpartition("_")[0], elements, flags)
            whole = t.Call(normalized_name(density), tuple(map(t.Name, names)))
            body = f"real total = {show(whole)};"
            if not any(flags):
                body += "total = 0;"
            elif terms and containers and "[i]" not in terms:
                body += f"total -= size({containers[0]}) * {terms};"
            elif terms:
                body += f"for (i in 1:size({containers[0]})) " if containers else ""
                body += f"total -= {terms};"
            declared = listed(map(t.Argument, given, names))
            self.functions.append(f"real {name}({declared}) {{ {body} return total; }}")
        return name


class _Context:
    """The function that is being copied, and which of its arguments are autodiff variables.

    With no `flags`, it keeps every constant.
    """

    def __init__(self, function: t.Function | None, flags: Flags | None, gives_total: bool) -> None:
        self.drops = flags is not None
        self.function, self.gives_total = function, gives_total
        self._autodiff = {ALWAYS, *(place for place, flag in enumerate(flags or ()) if flag)}

    def autodiff(self, arguments: Sequence[t.Expression]) -> Flags:
        return tuple(bool(self._autodiff & autodiff_sources(a, self.function)) for a in arguments)
