"""Stan's own functions for the reference evaluator, one call at a time.

Each call is a program of its own, which the embedded runtime's interpreter runs on plain values. So
no lowering or optimization of the user's program has a part in it.
"""

import atexit
import re
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.language.program import Program
from ehmc_stan.language.rewrites.passes import FINISHING, LOWERING
from ehmc_stan.language.rewrites.statements import FATAL_MARK, reject_for_fatal_errors
from ehmc_stan.language.signatures import is_conditioned
from ehmc_stan.language.types import Type
from ehmc_stan.model import embedded, stanc
from ehmc_stan.model.library import Handle, NativeObject, StanError
from ehmc_stan.model.runtime_messages import UnsupportedError, classified
from ehmc_stan.reference.failures import DomainError, EvaluationError, FatalError, NotEvaluatedError

_PASSES = {**LOWERING, "fatal errors as rejections": reject_for_fatal_errors, **FINISHING}

Shape = tuple[int, ...]

# Stan throws another exception than a domain error for these.
_ABOUT_SIZES = re.compile(r"\bsizes?\b|dimension|square matrix|out of (range|bounds)", re.I)
# The runtime drops output that fails at its own trial points. None of them has this first value.
_SIGNAL = 1e9


class StanLibrary:
    def function(self, name: str, given: tuple[Type, ...], result: Type) -> Callable[..., Any]:
        return partial(_draw if name.endswith("_rng") else _call, name, given, result)

    def generator(self, seed: int) -> object:
        return _Generator(seed)


class _Generator:
    """Stan's generator of a seed, which every program of one runtime can draw from."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._native: NativeObject | None = None

    def for_use_in(self, handle: Handle) -> NativeObject:
        self._native = self._native or handle.new_rng(self._seed)
        return self._native


def _failure(name: str, error: Exception) -> EvaluationError:
    found = classified(StanError(str(error)))
    if isinstance(error, UnsupportedError | EhmcError) or isinstance(found, UnsupportedError):
        return NotEvaluatedError(f"it has no {name}")
    is_fatal = FATAL_MARK in str(found) or _ABOUT_SIZES.search(str(found))
    return (FatalError if is_fatal else DomainError)(str(found).replace(FATAL_MARK, ""))


def _written(name: str, arguments: list[str]) -> str:
    bar = " | " if is_conditioned(name) else ", "
    return f"{name}({bar.join(filter(None, (*arguments[:1], ', '.join(arguments[1:]))))})"


@lru_cache
def _function(name: str, given: tuple[Type, ...], result: Type, part: str) -> Any:
    """Compile a call. Complex arguments come as two reals, and `part` picks from the result."""
    import stanli

    declared, passed = [], []
    for n, kind in enumerate(given):
        names = [f"re{n}", f"im{n}"] if kind.is_complex else [f"re{n}"]
        declared += [f"data {_real_form(kind)} {each}" for each in names]
        passed.append(f"to_complex(re{n}, im{n})" if kind.is_complex else names[0])
    body = f"return {part.format(_written(name, passed))};"
    source = f"functions {{ {result} called({', '.join(declared)}) {{ {body} }} }}"
    return stanli.Function("called", mir=stanc.compile_to_mir(Program(source, ""), _PASSES))


def _real_form(kind: Type) -> Type:
    return Type(kind.form, kind.array_rank) if kind.is_complex else kind


def _call(name: str, given: tuple[Type, ...], result: Type, *values: Any, part: str = "{}") -> Any:
    if result.members:
        members = enumerate(result.members, 1)
        return [_call(name, given, kind, *values, part=f"{part}.{n}") for n, kind in members]
    if result.is_complex:
        real, imaginary = (
            _call(name, given, _real_form(result), *values, part=f"{getter}({part})")
            for getter in ("get_real", "get_imag")
        )
        return real + 1j * imaginary
    arguments = {}
    for n, (kind, value) in enumerate(zip(given, values, strict=True)):
        if kind.is_complex:
            value, arguments[f"im{n}"] = value.real, value.imag
        arguments[f"re{n}"] = (
            value if kind.rank else int(value) if kind.base == "int" else float(value)
        )
    try:
        answer = _function(name, given, result, part)(arguments)
    except (RuntimeError, EhmcError, UnsupportedError) as error:
        raise _failure(name, error) from None
    return np.asarray(answer, np.int64 if result.base == "int" else np.float64)[()]


def _sized(kind: Type, shape: Shape, base: str) -> str:
    outer, inner = list(shape[: kind.array_rank]), list(shape[kind.array_rank :])
    return f"{f'array{outer} ' if outer else ''}{base}{inner or ''}"


def _drawn_shape(name: str, result: Type, shapes: tuple[Shape, ...]) -> Shape:
    """Give the shape of a draw from those of the arguments, as far as they tell it."""
    if name.startswith(("multi_normal", "multi_student_t")):
        return shapes[name.startswith("multi_student_t")]
    if name.endswith("glm_rng"):
        return shapes[1]
    if name.startswith("hmm"):
        return shapes[0][1:]
    return next((shape[: result.rank] for shape in shapes if shape), ())


@lru_cache
def _random_program(
    name: str, given: tuple[Type, ...], result: Type, shapes: tuple[Shape, ...], drawn: Shape
) -> Handle:
    """Build a program that takes the arguments of a random call as its parameters."""
    declared, passed = ["real signal;"], []
    for n, (kind, shape) in enumerate(zip(given, shapes, strict=True)):
        declared.append(f"{_sized(kind, shape, kind.form)} a{n};")
        passed.append(f"to_int(a{n})" if kind.base == "int" else f"a{n}")
    source = (
        f"parameters {{ {' '.join(declared)} }} generated quantities {{ "
        f"{_sized(result, drawn, result.base)} drawn; "
        f"if (signal == {_SIGNAL}) drawn = {_written(name, passed)}; }}"
    )
    mir = stanc.compile_to_mir(Program(source, ""), _PASSES)
    handle = embedded.construct(embedded.Inputs(mir, "{}", 0, embedded.PLAIN_OUTPUT))
    if handle.width(True, True) != handle.dimension + np.prod(drawn):
        raise UnsupportedError(name)
    return handle


def _unconstrained(kind: Type, value: Any) -> Any:
    """Stan lays out arrays by row, and matrices by column."""
    return np.ravel(value.swapaxes(-1, -2) if kind.form == "matrix" else value)


def _draw(
    name: str, given: tuple[Type, ...], result: Type, generator: _Generator, *values: Any
) -> Any:
    shapes = tuple(map(np.shape, values))
    drawn = (int(values[0]),) * 2 if name.startswith("lkj") else _drawn_shape(name, result, shapes)
    try:
        handle = _random_program(name, given, result, shapes, drawn)
        if any(shapes):
            position = np.concatenate([[_SIGNAL], *map(_unconstrained, given, values)])
        else:
            position = np.array((_SIGNAL, *values))
        row = handle.constrain(position, True, generator.for_use_in(handle))[handle.dimension :]
    except (StanError, EhmcError, UnsupportedError) as error:
        raise _failure(name, error) from None
    return row.astype(np.int64 if result.base == "int" else float).reshape(drawn, order="F")[()]


@atexit.register
def forget_programs() -> None:
    """Free them now. Their finalizers need the runtime's module, which is gone at Python's end."""
    _function.cache_clear()
    _random_program.cache_clear()
