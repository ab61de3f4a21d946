"""Finding the line of a program that the embedded runtime refuses. Its messages give none."""

import re
from bisect import bisect_left
from collections.abc import Iterator

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.language.program import Program
from ehmc_stan.model import embedded
from ehmc_stan.model.library import StanError
from ehmc_stan.model.runtime_messages import UnsupportedError

# A statement is quoted up to this many characters.
SHOWN_CHARACTERS = 80

_NAMED = re.compile(r"function (\w+)|'(\w+)'|cannot compute (\w+)")
_PUNCTUATION = re.compile(r"[;{}]")


def _prefixes(program: Program) -> Iterator[tuple[int, int, int]]:
    """For each simple statement after the functions, give its start, its end and its depth."""
    depth, start = 0, program.span("functions")[1]
    for mark in _PUNCTUATION.finditer(program.code, start):
        depth += (mark[0] == "{") - (mark[0] == "}")
        if mark[0] == ";":
            yield start, mark.end(), depth
            start = mark.end()


def _first_refused(program: Program, data: str, seed: int) -> int | None:
    """Bisect for the shortest start of the program that is refused. Give where that ends."""

    def is_refused(prefix: tuple[int, int, int]) -> bool:
        _, end, depth = prefix
        try:
            embedded.open_program(Program(program.code[:end] + "}" * depth, ""), data, seed)
        except UnsupportedError:
            return True
        except (EhmcError, StanError):
            pass
        return False

    prefixes = list(_prefixes(program))
    index = bisect_left(prefixes, True, key=is_refused)
    return prefixes[index][1] - 1 if index < len(prefixes) else None


def where_refused(program: Program, data: str, seed: int, reason: str) -> str:
    """Give the place that a refusal is about and its text, as a clause, or "" if it is unknown."""
    names = [name for match in _NAMED.findall(reason) for name in match if name]
    uses = [m.start() for name in names[:1] for m in re.finditer(rf"\b{name}\b", program.code)]
    place = uses[0] if len(uses) == 1 else _first_refused(program, data, seed)
    if uses:
        # The statement may use the name itself, or call a function that does.
        begun = program.code.rfind(";", 0, place) if place else 0
        place = next((use for use in uses if begun < use <= (place or 0)), uses[0])
    if place is None:
        return ""
    start = program.source.rfind("\n", 0, place) + 1
    text = " ".join(program.source[start:].partition("\n")[0].split())
    shown = text if len(text) <= SHOWN_CHARACTERS else f"{text[:SHOWN_CHARACTERS]}…"
    return f", in {program.line_at(place)}: `{shown}`"
