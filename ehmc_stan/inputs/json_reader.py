"""Parsing the JSON of data and inits. The values are checked later.

orjson parses large arrays several times as fast as `json`, but it rejects NaN and Infinity, which
Stan allows, and silently keeps the last of two equal keys. So it is tried first, and `json` takes
over in those cases. This module adds limits on size and nesting, and errors that say what is wrong
with the file.
"""

import json
import math
import re
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import orjson

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.text import check_nesting
from ehmc_stan.inputs.numbers import MAX_NUMBERS

# Stan's own variables nest a few levels; the rest is room for ignored keys.
MAX_NESTING = 100

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
# The words that CmdStan reads as numbers. A string is matched too, so that its text is skipped.
_NON_FINITE = re.compile(rf"{_STRING.pattern}|(-?(?:NaN|Inf(?:inity)?)\b)", re.DOTALL)
# In East Asian encodings, a character's second byte may equal a backslash, and read as an escape.
_HALF_CHARACTER = re.compile(r"[\x81-\xfe]\\")
_JSON_START = re.compile(r"[\s\ufeff]*\{")
_TABLE = re.compile(r"[^\n{\[]*[,;\t]")
_HINTS = (
    (re.compile(r"NA\b"), "NA is a missing value, which Stan cannot take"),
    (re.compile(r"[+-]?(inf|nan)", re.I), 'write NaN, Inf or -Inf, or "inf" in quotes'),
    (re.compile(r"'|[“”„]"), "JSON needs straight double quotes"),
    (re.compile("```"), "remove the Markdown fence around it"),
    (re.compile(r"//|/\*|#"), "JSON has no comments"),
    (re.compile(r",?\s*[\]}]"), "JSON allows no comma before a closing bracket"),
)


def is_json(text: str) -> bool:
    return bool(_JSON_START.match(text))


def parse_json(text: str, source: str) -> list[tuple[str, Any]]:
    """Give the keys and values of one JSON object, in order. `source` names it in messages."""
    if len(text) > MAX_NUMBERS and text.count(",") > MAX_NUMBERS:
        raise EhmcError(f"In {source}, there are more values than the limit of {MAX_NUMBERS:,}.")
    check_nesting(_STRING.sub("", text), source, MAX_NESTING)
    try:
        values = orjson.loads(text)
        # Every key is followed by a colon, so equal counts rule out a duplicate key.
        if isinstance(values, dict) and text.count(":") == len(values):
            return list(values.items())
    except orjson.JSONDecodeError:
        pass  # the slower parser below also reads NaN and Infinity
    objects: list[list[tuple[str, Any]]] = []

    def keep(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        objects[:] = [pairs]
        return dict(pairs)

    try:
        known, constant = _with_known_words(text)
        values = json.loads(known, object_pairs_hook=keep, parse_constant=constant, strict=False)
    except json.JSONDecodeError as error:
        if _HALF_CHARACTER.search(text):
            with suppress(EhmcError):
                return parse_json(_HALF_CHARACTER.sub("??", text), source)
        raise EhmcError(f"Cannot read {source}: {_diagnose(text, error)}.") from None
    except ValueError:
        raise EhmcError(f"Cannot read {source}: a number has thousands of digits.") from None
    if not isinstance(values, dict):
        raise EhmcError(
            f'Cannot read {source}: it must be one JSON object, like {{"N": 2, "y": [0, 1]}}.'
        )
    return objects[0]


def _with_known_words(text: str) -> tuple[str, Callable[[str], float]]:
    """Respell the words of CmdStan that `json` lacks, and give the function that reads them.

    Each word becomes a NaN of its own length, so that an error keeps its column.
    """
    if "Inf" not in text and "-NaN" not in text:
        return text, float
    numbers: deque[float] = deque()

    def respell(found: re.Match[str]) -> str:
        if not found[1]:
            return found[0]
        numbers.append(float(found[1]))
        return "NaN".ljust(len(found[1]))

    return _NON_FINITE.sub(respell, text), lambda _: numbers.popleft() if numbers else math.nan


def _diagnose(text: str, error: json.JSONDecodeError) -> str:
    """Say what a text that is not JSON seems to be, or where it goes wrong."""
    if not is_json(text) and _TABLE.match(text):
        return (
            "it is a CSV table, not JSON (line 1). "
            "Read it with pandas.read_csv and pass a mapping of its columns"
        )
    keys = re.findall(r'"(\w+)"\s*:', text[: error.pos])
    place = f"line {error.lineno}, column {error.colno}" + (f", after '{keys[-1]}'" if keys else "")
    rest = text[error.pos :].rstrip()
    if error.msg.startswith("Unterminated") or re.fullmatch(r"[-+.eE]*", rest):
        return f"the JSON is cut off at {place}"
    hints = (hint for pattern, hint in _HINTS if pattern.match(rest) and "Extra" not in error.msg)
    return f"it is not valid JSON at {place}, near {rest[:20]!r}: {next(hints, error.msg)}"
