"""Finding the statement that rejects a point. The embedded runtime's messages give no line."""

import re
from bisect import bisect_left

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.language.program import GENERATED, Program
from ehmc_stan.model import embedded
from ehmc_stan.model.library import StanError
from ehmc_stan.model.model import Model
from ehmc_stan.model.runtime_messages import UnsupportedError

# A statement is quoted up to this many characters.
SHOWN_CHARACTERS = 120

_DELIMITER = re.compile(r"[;{}()\[\]]")
# A brace that closes an array literal, or a branch that `else` follows, does not end a statement.
_CONTINUES = re.compile(r"\s*(else\b|[;,)\[\]+*/'-])")
_FUNCTION = re.compile(r"(\w+?)(?:_lu?p[dm]f)?:")
_REJECT = re.compile(r'\breject\s*\(\s*(?:"([^"\n]*)")?')


def explain_rejection(model: Model, position: Floats) -> tuple[str, int]:
    """Give Stan's message for a point at which the model fails, with the statement at fault.

    Also give the evaluations that this took, of the model or of a part of it.
    """
    message, program = model.explain(position) or "the density is not finite", model.program
    if program is None or ", line " in message:
        return message, 1
    tried: list[int] = []
    statement = _first_to_fail(model, program, position, tried)
    return _with_place(message, program, statement), 1 + len(tried)


def _with_place(message: str, program: Program, statement: tuple[int, int] | None) -> str:
    density_end = program.span(GENERATED)[0] or len(program.code)
    start = _named_by(message, program, statement or (0, density_end))
    if start is None and statement is None:
        return message
    start = statement[0] if start is None and statement else int(start or 0)
    line = program.source.count("\n", 0, start)
    begin = max(program.code.rfind(mark, 0, start) for mark in ";{}\n") + 1
    text = " ".join(program.source[begin : program.code.find(";", start) + 1].split())
    place = program.locate(f"in '{program.path}', line {line + 1}")
    return f"{message} ({place}: `{text[:SHOWN_CHARACTERS]}`)"


def _statements(program: Program) -> list[tuple[int, int]]:
    """Give the span of each top-level statement of the model block."""
    code, (opening, closing) = program.code, program.span("model")
    spans, depth, start = [], 0, code.find("{", opening) + 1
    for mark in _DELIMITER.finditer(code, start, closing - 1) if closing else ():
        depth += (mark[0] in "{([") - (mark[0] in "})]")
        if not depth and mark[0] in ";}" and not _CONTINUES.match(code, mark.end()):
            spans.append((mark.end() - len(code[start : mark.end()].lstrip()), mark.end()))
            start = mark.end()
    return spans


def _first_to_fail(
    model: Model, program: Program, position: Floats, tried: list[int]
) -> tuple[int, int] | None:
    """Bisect over programs that are cut short, as `tried` logs. Give None for an earlier block."""

    def fails(end: int) -> bool:
        shorter = Program(program.source[:end] + "}", program.path)
        handle = embedded.open_program(shorter, model.recipe.data, model.recipe.seed)
        tried.append(end)
        try:
            return not np.isfinite(np.hstack(handle.gradient(position))).all()
        except StanError:
            return True

    spans = _statements(program)
    try:
        if not spans or fails(spans[0][0]):
            return None
        return spans[bisect_left(spans, True, hi=len(spans) - 1, key=lambda span: fails(span[1]))]
    except (EhmcError, StanError, UnsupportedError):
        return None


def _named_by(message: str, program: Program, span: tuple[int, int]) -> int | None:
    """Find, in a span of the program, the `reject` or the function that a message comes from."""
    for match in _REJECT.finditer(program.source, *span):
        in_code = program.code.startswith("reject", match.start())
        if in_code and match[1] and message.startswith(match[1].strip()):
            return match.start()
    if function := _FUNCTION.match(message):
        call = re.compile(rf"\b{function[1]}(_lu?p[dm]f)?\s*\(").search(program.code, *span)
        return call.start() if call else None
    return None
