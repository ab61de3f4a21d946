"""Translating Stan's statements into Python's, one function for each block and each function."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from ehmc_stan.language import signatures
from ehmc_stan.language import tree as t
from ehmc_stan.language.autodiff import autodiff_sources, may_drop_constants
from ehmc_stan.language.scopes import is_single, normalized_name
from ehmc_stan.language.traversal import assigned_names, find, symbols_in
from ehmc_stan.reference.expressions import ExpressionTranslator, label, variable
from ehmc_stan.reference.state import Batch
from ehmc_stan.reference.univariate import UNIVARIATE

_UNIVARIATE = {family.name for family in UNIVARIATE}
_ENDINGS = {"reject": "DomainError", "fatal_error": "RequestedError"}


class Translator(ExpressionTranslator):
    """Collects Python source in `code`, with the statement that each of its lines is part of."""

    # A program that reads `target()` needs each term added in its turn.
    may_defer = False

    def begin(self) -> None:
        self.code: list[str] = []
        self.origins: list[t.Node] = []
        self.depth = 0

    def write(self, origin: t.Node, text: str) -> None:
        self.code.append(" " * self.depth + text)
        self.origins.append(origin)

    @contextmanager
    def indented(self, origin: t.Node, heading: str) -> Iterator[None]:
        self.write(origin, f"{heading}:")
        self.depth += 1
        before = len(self.code)
        yield
        if len(self.code) == before:
            self.write(origin, "pass")
        self.depth -= 1

    def block(self, block: t.ProgramBlock) -> None:
        """Write the function `run`. The variables of every block but the model's outlive it."""
        declared = [s for s in block.statements if isinstance(s, t.Declare) and s.symbol.is_global]
        with self.indented(block, "def run(propto)"):
            if declared:
                self.write(block, f"global {', '.join(variable(each.name) for each in declared)}")
            if block.name == t.PARAMETERS:
                for each in declared:
                    self.write(each, f"{variable(each.name)} = {self.transform(each)}")
                return
            for statement in block.statements if block.name != t.DATA else ():
                self.statement(statement)
            for each in declared:
                self.constraint(each)

    def definition(self, function: t.Function) -> None:
        names = [variable(argument.name) for argument in function.arguments]
        names = ["propto", "autodiff", *names] if may_drop_constants(function) else names
        self.function = function
        assert function.body
        self.body(
            function, f"def {self.function_name(function)}({', '.join(names)})", function.body
        )
        self.function = None

    def optional(self, *nodes: t.Expression | None) -> str:
        return ", ".join(self.value(node) if node else "None" for node in nodes)

    def transform(self, node: t.Declare) -> str:
        kind = node.declared
        shape = "".join(f"{self.value(size)}, " for size in kind.shape)
        limits = self.optional(kind.lower, kind.upper, kind.offset, kind.multiplier)
        return f"state.next_parameter({kind.word!r}, ({shape}), {limits})"

    def constraint(self, node: t.Declare) -> None:
        kind = node.declared
        if kind.is_structured or kind.lower or kind.upper:
            given = f"{node.name!r}, {kind.word!r}, {variable(node.name)}"
            self.write(node, f"check_constraint({given}, {self.optional(kind.lower, kind.upper)})")

    def unset(self, name: str, kind: t.DeclaredType) -> str:
        shape = self.listed(kind.shape)
        if not kind.members:
            return f"unset({name!r}, {kind.kind!r}, {shape})" if shape else f"UNSET[{kind.kind!r}]"
        one = f"[{', '.join(self.unset(name, member) for member in kind.members)}]"
        return f"array_of_tuples([{one} for _ in ndindex({shape})], ({shape},))" if shape else one

    def body(self, origin: t.Node, heading: str, statement: t.Statement) -> None:
        with self.indented(origin, heading):
            self.statement(statement)

    def statement(self, node: t.Statement) -> None:
        match node:
            case t.Declare(kind, name, value):
                if not (value and node.symbol.type.is_scalar):
                    self.write(node, f"{variable(name)} = {self.unset(name, kind)}")
                if value:
                    target = t.Name(name)
                    target.type = node.symbol.type
                    self.assign(node, target, self.promoted(value, target.type))
            case t.Assign(target, sign, value):
                value = _combined(target, sign, value) if sign else value
                self.assign(node, target, self.promoted(value, target.type))
            case t.Tilde() | t.Increment() if self.defer(node):
                pass
            case t.Increment(_, value):
                total = self.value(value) + ("" if value.type.is_scalar else ".sum()")
                self.write(node, f"state.add({total}, {node.line})")
            case t.Tilde():
                self.write(node, f"state.add({self.call(node.density)}, {node.line})")
            case t.CallStatement(t.Call(name, given)) if name in _ENDINGS:
                self.write(node, f"raise {_ENDINGS[name]}(message({self.listed(given)}))")
            case t.CallStatement(call):
                is_print = call.name == "print"
                self.write(
                    node, f"[{self.listed(call.arguments)}]" if is_print else self.call(call)
                )
            case t.Block(statements, profile) if profile:
                self.body(node, f"with state.profiling({profile!r})", t.Block(statements))
            case t.Block(statements):
                for statement in statements:
                    self.statement(statement)
            case t.If():
                self.branches(node)
            case t.While(condition, body):
                with self.indented(node, "for _ in state.iterations()"):
                    self.write(node, f"if not {self.condition(condition)}: break")
                    self.statement(body)
            case t.For(name, _, _, body):
                self.body(node, f"for {variable(name)} in {self.counter(node)}", body)
            case t.ForEach(name, container, body):
                is_matrix = container.type.form == "matrix" and not container.type.array_rank
                items = self.value(container) + ".T.flat" * is_matrix
                self.body(node, f"for {variable(name)} in {items}", body)
            case t.Jump(word):
                self.write(node, word)
            case t.Return(value):
                assert self.function
                result = self.promoted(value, self.function.returns) if value else ""
                self.write(node, f"return {result}")

    def defer(self, node: t.Tilde | t.Increment) -> bool:
        """Collect the scalars of a univariate density in a loop, if it is one. Tell whether so."""
        call = node.density if isinstance(node, t.Tilde) else node.value
        if not (isinstance(call, t.Call) and self.may_defer and self.depth > 1) or self.function:
            return False
        family = signatures.DENSITY_SUFFIX.split(call.name)
        is_scalar = all(each.type.is_scalar for each in call.arguments)
        if call.function or not (family[1:] and family[0] in _UNIVARIATE and is_scalar):
            return False
        flags = tuple(bool(autodiff_sources(each, None)) for each in call.arguments)
        drops = normalized_name(call.name) != call.name
        batch = self.constant(Batch(partial(self.link(call), flags if drops else None), node.line))
        self.write(node, f"state.deferred[{batch}].append(({self.listed(call.arguments)},))")
        return True

    def branches(self, node: t.If) -> None:
        rest: t.Statement | None = node
        while isinstance(rest, t.If):
            word = "if" if rest is node else "elif"
            self.body(rest, f"{word} {self.condition(rest.condition)}", rest.then)
            rest = rest.otherwise
        if rest:
            self.body(node, "else", rest)

    def counter(self, node: t.For) -> str:
        """Stan evaluates the upper bound again before each iteration."""
        lower, upper = self.value(node.lower), self.value(node.upper)
        targets = (assigned_names(each.target) for each in find(t.Assign, node.body))
        changed = {name.symbol for names in targets for name in names}
        is_random = any(call.name.endswith("_rng") for call in find(t.Call, node.upper))
        if is_random or changed & symbols_in(node.upper):
            return f"state.counting({lower}, lambda: {upper})"
        return f"range({lower}, {upper} + 1)"

    def assign(self, origin: t.Node, target: t.Expression, value: str) -> None:
        match target:
            case t.Container(_, members):
                held = f"unpacked{len(self.code)}"
                self.write(origin, f"{held} = deepcopy({value})")
                for number, member in enumerate(members):
                    self.assign(origin, member, f"{held}[{number}]")
            case t.Indexed(base, (*first, last)) if target.type.is_scalar and _is_view(base):
                row = self.elements(base, tuple(first))
                self.write(
                    origin, f"store_number({label(base)}, {value}, {row}, {self.value(last)})"
                )
            case t.Indexed(base, indices):
                self.write(
                    origin, f"store({label(base)}, {value}, {self.listed((base, *indices))})"
                )
            case _:
                place = self.value(target)
                value = (
                    value
                    if target.type.is_scalar
                    else f"assigned({label(target)}, {place}, {value})"
                )
                self.write(origin, f"{place} = {value}")


def _is_view(node: t.Expression) -> bool:
    return not isinstance(node, t.Indexed) or all(map(is_single, node.indices))


def _combined(target: t.Expression, sign: str, value: t.Expression) -> t.Binary:
    node = t.Binary(sign, target, value, line=target.line)
    name = signatures.operator_function(sign, value.type)
    node.type = signatures.result_type(name, (target.type, value.type))
    return node
