"""Checking data against the program's declarations, before it reaches either backend.

Stan's own check is not enough: stanli accepts an array of the wrong shape, such as a transposed
matrix, if its total size fits.
"""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.messages import did_you_mean
from ehmc_stan.inputs.json_reader import MAX_NESTING
from ehmc_stan.inputs.numbers import (
    BadValueError,
    describe,
    in_shape,
    label,
    refuse_any,
    to_array,
    to_json,
    to_undeclared,
)
from ehmc_stan.inputs.values import RawValues
from ehmc_stan.language.printing import show
from ehmc_stan.language.program import Program
from ehmc_stan.language.traversal import symbols_in
from ehmc_stan.language.tree import DATA, OUTPUT_BLOCKS, Declare, DeclaredType, Expression
from ehmc_stan.reference.evaluation import Evaluator
from ehmc_stan.reference.failures import EvaluationError

# A thousand draws of a variable this large take 80 GB, and Stan builds a name for each element.
MAX_VARIABLE_SIZE = 10_000_000

_IDENTIFIER = re.compile(r"[A-Za-z0-9]\w*", re.ASCII)


class Data(NamedTuple):
    """Checked data, as arrays and as JSON for Stan.

    Attributes:
        source: How messages refer to the data, as in "the data file 'a.json'".
        unverified: The variables of two or more dimensions whose declared shape could not be
            evaluated, and so was not checked.
        ignored: The name of each value that `clean_data` left out, with the reason.
    """

    arrays: dict[str, NDArray[Any]]
    json: str
    source: str
    unverified: tuple[str, ...] = ()
    ignored: tuple[tuple[str, str], ...] = ()


def check_data(program: Program, given: RawValues, evaluator: Evaluator | None = None) -> Data:
    """Keep what the program declares, as arrays of the declared type and shape.

    The program's `evaluator` works out sizes and bounds, and is given the values.
    """
    checker = _DataChecker(program, given.from_r, evaluator or Evaluator(program.tree, {}))
    try:
        for declaration in program.tree.declarations(DATA):
            checker.add(declaration, given.values)
        for declaration in program.tree.declarations(*OUTPUT_BLOCKS):
            checker.check_output_size(declaration)
    except BadValueError as error:
        raise EhmcError(f"In {given.source}, {error}.") from None
    return _to_data(checker.values, given)._replace(unverified=tuple(checker.unverified))


def clean_data(given: RawValues) -> Data:
    """Keep every numeric value, when there are no declarations to check against.

    This serves prebuilt libraries, which check their data themselves, and CmdStan's inits.
    """
    values, ignored = {}, []
    for name, value in given.values.items():
        try:
            values.update(_clean({name: value}, 0))
        except BadValueError as error:
            ignored.append((name, str(error)))
    return _to_data(values, given)._replace(ignored=tuple(ignored))


def _clean(values: Mapping[Any, Any], depth: int) -> dict[str, Any]:
    def convert(name: str, value: Any, depth: int) -> Any:
        if not _IDENTIFIER.fullmatch(name) or depth > MAX_NESTING:
            raise BadValueError(f"'{name}' is not a Stan variable")
        if isinstance(value, Mapping):
            if not value or not all(str(key).isdigit() for key in value):
                raise BadValueError(f"'{name}' is a mapping, not a number or an array")
            return _clean(value, depth + 1)
        if _holds_tuples(value):
            return [convert(name, item, depth + 1) for item in value]
        return to_undeclared(name, value)

    return {str(name): convert(str(name), value, depth) for name, value in values.items()}


def _holds_tuples(value: Any) -> bool:
    for _ in range(MAX_NESTING):
        if not isinstance(value, list) or not value:
            break
        value = value[0]
    return isinstance(value, Mapping)


def _to_data(values: dict[str, Any], given: RawValues) -> Data:
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    return Data(arrays, to_json(values), given.source)


def _tuple_members(name: str, value: Any, count: int) -> list[Any]:
    """Give a tuple's members, from a Python tuple or from JSON's {"1": ..., "2": ...}."""
    keys = [str(number + 1) for number in range(count)]
    if isinstance(value, Mapping) and sorted(map(str, value)) == sorted(keys):
        members = {str(key): member for key, member in value.items()}
        return [members[key] for key in keys]
    if isinstance(value, tuple) and len(value) == count:
        return list(value)
    raise BadValueError(f"'{name}' must be a tuple, or a mapping with the keys {', '.join(keys)}")


def _check_not_negative(name: str, declared: DeclaredType, text: str, shape: Iterable[int]) -> None:
    for size, value in zip(declared.shape, shape, strict=False):
        if value < 0:
            raise BadValueError(
                f"'{name}' is declared as {text}, but {show(size)} is {value}: negative"
            )


class _DataChecker:
    """A checker of data variables in declaration order, since sizes may use earlier ones."""

    def __init__(self, program: Program, from_r: bool, evaluator: Evaluator) -> None:
        self.program, self.from_r, self.evaluator = program, from_r, evaluator
        self.values: dict[str, Any] = {}
        self.unverified: list[str] = []

    def add(self, declaration: Declare, given: Mapping[str, Any]) -> None:
        name, declared, text = declaration.name, declaration.declared, show(declaration.declared)
        if name in given:
            value = given[name]
        elif 0 in (self._shape(name, declared, text) or ()):
            value = []  # Stan lets an empty variable be left out
        else:
            raise BadValueError(self._missing_message(declaration, given))
        self.values[name] = self._check(name, value, declared, text)
        self.evaluator.set(name, self.values[name])

    def check_output_size(self, declaration: Declare) -> None:
        """Refuse an output variable of negative or huge size, which Stan would not name.

        Only the sizes that depend on the data alone are checked.
        """
        name, declared, text = declaration.name, declaration.declared, show(declaration.declared)
        shape = [int(self._value(size) or 0) for size in declared.shape]
        _check_not_negative(name, declared, text, shape)
        if math.prod(shape) > MAX_VARIABLE_SIZE:
            raise BadValueError(
                f"the sizes give '{name}', declared as {text}, {math.prod(shape):,} elements, "
                f"past the limit of {MAX_VARIABLE_SIZE:,}"
            )

    def _missing_message(self, declaration: Declare, given: Mapping[str, Any]) -> str:
        declared = [d.name for d in self.program.tree.declarations(DATA)]
        message = f"'{declaration.name}' is missing: '{self.program.path}' declares it as "
        message += show(declaration.declared)
        if not given:
            return f"{message}. No data was given, and the program needs {', '.join(declared)}"
        for key in given:
            if key not in declared and did_you_mean(key, [declaration.name.lower()]):
                return f"{message}. The data has '{key}', which may be a misspelling"
        later = declared[declared.index(declaration.name) + 1 :]
        others = [name for name in later if name not in given]
        return f"{message}. Also absent: {', '.join(others)}" if others else message

    def _check(self, name: str, value: Any, declared: DeclaredType, text: str) -> Any:
        shape = self._shape(name, declared, text)
        if declared.kind == "tuple":
            return self._tuples(name, value, declared, text, shape or (None,) * len(declared.shape))
        array = to_array(name, value, declared.kind)
        if shape is not None:
            array = in_shape(name, array, shape, text, self.from_r)
        elif self.from_r and not array.ndim and len(declared.shape) == 1:
            array = array.reshape(1)
        elif array.size and array.ndim != len(declared.shape):
            raise BadValueError(
                f"'{name}' is declared as {text}, but is given as {describe(array.shape)}"
            )
        elif array.size and array.ndim > 1:
            self.unverified.append(name)
        self._check_bounds(name, array, declared)
        return array

    def _tuples(
        self,
        name: str,
        value: Any,
        declared: DeclaredType,
        text: str,
        shape: tuple[int | None, ...],
    ) -> Any:
        if not shape:
            members = _tuple_members(name, value, len(declared.members))
            return {
                str(k): self._check(f"{name}.{k}", member, kind, f"a member of {text}")
                for k, (member, kind) in enumerate(zip(members, declared.members, strict=True), 1)
            }
        if not isinstance(value, list | tuple) or shape[0] not in (None, len(value)):
            raise BadValueError(f"'{name}' must be a list of length {shape[0]}, to fit {text}")
        return [
            self._tuples(label(name, (i,)), item, declared, text, shape[1:])
            for i, item in enumerate(value)
        ]

    def _check_bounds(self, name: str, array: NDArray[Any], declared: DeclaredType) -> None:
        """Check scalar bounds here, so that the error names the source. All are checked later."""
        sides = (
            (declared.lower, np.greater_equal, "at least", -np.inf),
            (declared.upper, np.less_equal, "at most", np.inf),
        )
        for expression, holds, words, no_bound in sides:
            bound = self._value(expression) if expression and expression.type.is_scalar else None
            if expression and bound is not None and bound != no_bound:
                text = show(expression)
                shown = text if text == str(bound) else f"{text} = {bound}"
                refuse_any(name, array, ~holds(array, bound), f"must be {words} {shown}")

    def _shape(self, name: str, declared: DeclaredType, text: str) -> tuple[int, ...] | None:
        known = [self._value(size) for size in declared.shape]
        shape = None if None in known else tuple(map(int, known))
        _check_not_negative(name, declared, text, shape or ())
        return shape

    def _value(self, expression: Expression) -> Any:
        """Give None for what needs the transformed data, or fails: loading meets that again."""
        if all(symbol.block == DATA for symbol in symbols_in(expression)):
            with suppress(EvaluationError):
                return self.evaluator.value(expression)
        return None
