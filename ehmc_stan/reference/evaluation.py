"""`Evaluator`, which runs a program's syntax tree as Python.

It shares nothing with either backend but the functions that it asks a `Library` for. It gives no
gradient, and is about a hundred times as slow.
"""

import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.language import tree as t
from ehmc_stan.language.rewrites.truncation import expand_truncations
from ehmc_stan.language.scopes import resolve
from ehmc_stan.language.traversal import find, reachable, symbols_in
from ehmc_stan.reference import containers
from ehmc_stan.reference.constraints import check_constraint, free_size
from ehmc_stan.reference.expressions import variable
from ehmc_stan.reference.failures import (
    DomainError,
    EvaluationError,
    NotEvaluatedError,
    RequestedError,
)
from ehmc_stan.reference.linking import Library, link
from ehmc_stan.reference.solvers import call_with_function
from ehmc_stan.reference.state import State
from ehmc_stan.reference.statements import Translator


class Density(NamedTuple):
    """A log density with its Jacobian, and without the constants that Stan drops.

    Two values differ as Stan's do only if their `kept_constants` are equal. `magnitude` is the sum
    of the sizes of the terms, and `line` is that of the first which is not finite.
    """

    value: float
    magnitude: float
    kept_constants: int
    line: int = 0


def _message(*parts: Any) -> str:
    def text(part: Any) -> str:
        if isinstance(part, np.ndarray | list):
            return f"[{','.join(map(text, part))}]"
        return f"{part:g}" if isinstance(part, float) else str(part)

    return "".join(map(text, parts))


def _from_data(value: Any) -> Any:
    """Convert checked data, in which a tuple is a mapping and an array of them a list."""
    if isinstance(value, Mapping):
        return [_from_data(member) for member in value.values()]
    if isinstance(value, list):
        return containers.stacked(*map(_from_data, value))
    return int(value) if not value.ndim and value.dtype.kind == "i" else value[()]


_NAMESPACE: dict[str, Any] = {
    **vars(containers),
    **{each.__name__: each for each in (DomainError, RequestedError, partial, deepcopy)},
    "call_with_function": call_with_function,
    "check_constraint": check_constraint,
    "message": _message,
    "ndindex": np.ndindex,
    "as_real": np.float64(1).__mul__,
    "as_complex": np.complex128(1).__mul__,
}


class Evaluator:
    """A program with its data. Blocks are translated when first needed.

    Each call raises an `EvaluationError` with its line. One thread may use it at a time. `seed` is
    that of the transformed data.
    """

    def __init__(
        self,
        tree: t.Tree,
        data: Mapping[str, Any],
        library: Library | None = None,
        seed: int = 0,
        translator: Callable[..., Translator] = Translator,
    ) -> None:
        expanded = expand_truncations(tree)
        self.tree = tree if expanded is tree else resolve(expanded)
        self.state, self._library, self._seed = State(), library, seed
        self._namespace: dict[str, Any] = _NAMESPACE | {"state": self.state}
        self._translator = translator(
            self._namespace, partial(link, state=self.state, library=library)
        )
        self._translator.may_defer = all(each.name != "target" for each in find(t.Call, self.tree))
        self._blocks: dict[str, Callable[[bool], None]] = {}
        self._defined: set[t.Function] = set()
        self._origins: dict[str, list[t.Node]] = {}
        self._is_prepared = False
        self._failure: EvaluationError | None = None
        for name, value in data.items():
            self.set(name, value)

    def set(self, name: str, value: Any) -> None:
        """Give a variable of the data block its value."""
        self._namespace[variable(name)] = _from_data(value)

    def prepare(self) -> None:
        """Check the constraints of the data, and run the transformed data, once."""
        if not (self._is_prepared or self._failure):
            try:
                with self._running():
                    self._seed_with(self._seed)
                    self._run(t.DATA, t.TRANSFORMED_DATA)
                self._is_prepared = True
            except EvaluationError as error:
                self._failure = error
        if self._failure:
            raise self._failure

    def translated_by(self, translator: Callable[..., Translator]) -> "Evaluator":
        """Give an evaluator with code of its own, which shares the data and transformed data."""
        self.prepare()
        other = Evaluator(self.tree, {}, self._library, self._seed, translator)
        for each in self.tree.declarations(t.DATA, t.TRANSFORMED_DATA):
            other._namespace[variable(each.name)] = self._namespace.get(variable(each.name))
        other._is_prepared = True
        return other

    def value(self, expression: t.Expression) -> Any:
        """Evaluate an expression of the data and the transformed data."""
        match expression:
            case t.Number():
                return expression.value
            case t.Name(name) if variable(name) in self._namespace:
                return self._namespace[variable(name)]
        if any(symbol.block != t.DATA for symbol in symbols_in(expression)):
            self.prepare()
        with self._running():
            self._begin(expression)
            self._translator.write(expression, f"result = {self._translator.value(expression)}")
            self._execute()
        return self._namespace["result"]

    @cached_property
    def dimension(self) -> int:
        """Count the unconstrained parameters."""
        kinds = (each.declared for each in self.tree.declarations(t.PARAMETERS))
        shapes = [(kind.word, tuple(map(self.value, kind.shape))) for kind in kinds]
        return sum(free_size(*each) for each in shapes if min(each[1], default=0) >= 0)

    @cached_property
    def stan_order(self) -> Integers | None:
        """The indices that put a point of the embedded runtime's in Stan's order, if it is not.

        A row stochastic matrix has its coordinates by rows there, and by columns in Stan.
        """
        kinds = [each.declared for each in self.tree.declarations(t.PARAMETERS)]
        if all(kind.word != "row_stochastic_matrix" for kind in kinds):
            return None
        order, stop = np.arange(self.dimension), 0
        for kind in kinds:
            shape = tuple(map(self.value, kind.shape))
            start, stop = stop, stop + free_size(kind.word, shape)
            if kind.word == "row_stochastic_matrix" and stop > start:
                order[start:stop] = order[start:stop].reshape(*shape[:-1], -1).mT.ravel()
        return order

    def density(self, position: Floats, noise: np.random.Generator | None = None) -> Density:
        """Evaluate the log density. With `noise`, each solver errs by about its tolerance."""
        self.prepare()
        state = self.state
        state.start(position, noise)
        with self._running():
            self._run(t.PARAMETERS, t.TRANSFORMED, t.MODEL)
        constants = hash(tuple(sorted(state.kept_constants)))
        return Density(state.target, state.magnitude, constants, state.line)

    def output(
        self, position: Floats, seed: int, noise: np.random.Generator | None = None
    ) -> dict[str, Any]:
        """Give every variable that is output, with random numbers from a new generator."""
        self.prepare()
        self.state.start(position, noise)
        with self._running():
            self._seed_with(seed)
            self._run(*t.OUTPUT_BLOCKS, propto=False)
        declared = self.tree.declarations(*t.OUTPUT_BLOCKS)
        return {each.name: self._namespace[variable(each.name)] for each in declared}

    def _seed_with(self, seed: int) -> None:
        self.state.generator = self._library.generator(seed) if self._library else None

    def _run(self, *names: str, propto: bool = True) -> None:
        for block in self.tree.blocks:
            if block.name in names:
                if block.name not in self._blocks:
                    self._begin(block)
                    self._translator.block(block)
                    self._execute()
                    self._blocks[block.name] = self._namespace["run"]
                try:
                    self._blocks[block.name](propto)
                finally:  # a rejection that was put off came before any other failure
                    self.state.add_deferred()

    def _begin(self, node: t.Node) -> None:
        """Start a piece of Python, with the functions that a node is the first to need."""
        self._translator.begin()
        for each in reachable(node) if self.tree.functions else ():
            if isinstance(each, t.Function) and each not in self._defined:
                self._defined.add(each)
                self._translator.definition(each)

    def _execute(self) -> None:
        name = f"<Stan program {len(self._origins)}>"
        self._origins[name] = self._translator.origins
        exec(compile("\n".join(self._translator.code), name, "exec"), self._namespace)

    @contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception as error:
            # Python's own errors are limits of this evaluator, such as its depth of recursion.
            own = isinstance(error, EvaluationError)
            failure = error if own else NotEvaluatedError(f"{type(error).__name__}: {error}")
            assert isinstance(failure, EvaluationError)
            for frame, number in traceback.walk_tb(error.__traceback__):
                if origins := self._origins.get(frame.f_code.co_filename):
                    failure.line = origins[number - 1].line or failure.line
            raise failure from None
