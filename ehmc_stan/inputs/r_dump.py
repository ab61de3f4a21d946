"""A parser for R dump files, as `rstan::stan_rdump` and R's `dump` write them.

Nothing is evaluated. The libraries that read R's files read its binary formats, or need R.
"""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np

from ehmc_stan.core.text import MEBIBYTE
from ehmc_stan.inputs.numbers import MAX_NUMBERS, MOST_DIMENSIONS, BadValueError

_BLANK = r"(?:\s++|\#[^\n]*+)*+"
_QUOTED = r"""\"(?:[^"\\]++|\\.)*+"|'(?:[^'\\]++|\\.)*+'|`[^`\n]*+`"""
_WORD = r"(?:[^\W\d_]|\.(?!\d))[\w.]*+"
_NUMBER = (
    r"0[xX][0-9a-fA-F]++(?:\.[0-9a-fA-F]*+)?(?:[pP][-+]?[0-9]++)?L?"
    r"|(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?L?"
)
_TOKEN = re.compile(rf"{_BLANK}({_NUMBER}|{_WORD}|{_QUOTED}|<-|.|\Z)", re.DOTALL)
_LABEL = re.compile(rf"{_BLANK}({_WORD}|{_QUOTED}){_BLANK}(?:=(?!=)|<-)", re.DOTALL)
# The inside of a `c(...)` that holds only decimal numbers, which are then read a block at a time.
_PLAIN_NUMBERS = re.compile(r"[-+.,0-9eEL \t\n]*+(?=\))")
_INTEGER_MARK = re.compile(r"(?<=[0-9.])L(?=\s*+(?:,|\Z))")

_CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("TRUE", "T"), 1),
    **dict.fromkeys(("FALSE", "F"), 0),
    **dict.fromkeys(("Inf", "inf", "Infinity"), math.inf),
    **dict.fromkeys(("NaN", "nan"), math.nan),
    **dict.fromkeys(("NA", "NA_integer_", "NA_real_", "NA_character_", "NULL"), None),
}
_ZEROS = ("integer", "double", "numeric", "logical", "character")

Arguments = list[tuple[str | None, Any]]


def is_r_dump(text: str) -> bool:
    """Tell whether a text begins with an assignment, after any comments, or has only comments."""
    first = _TOKEN.match(text)
    return bool(_LABEL.match(text)) or not (first and first[1])


def parse_r_dump(text: str, most_depth: int) -> list[tuple[str, Any]]:
    """Give the assignments in order. A `BadValueError` names the line of anything else."""
    return _Parser(text, most_depth).assignments()


def _unquoted(name: str) -> str:
    return name[1:-1] if name[0] in "\"'`" else name


def _vector(values: list[Any]) -> Any:
    """Join values as `c` does. Text and missing values are kept, to be refused by name."""
    parts = [np.ravel(v if isinstance(v, np.ndarray | float) else _boxed(v), "F") for v in values]
    return np.concatenate(parts) if parts else np.empty(0)


def _boxed(value: Any) -> Any:
    box = np.empty(1, dtype=object)
    box[0] = value
    return box


class _Parser:
    """A recursive-descent parser. `position` is where the unread text begins."""

    def __init__(self, text: str, most_depth: int) -> None:
        self.text, self.most_depth = text, most_depth
        self.position = self.start = self.depth = self.numbers = 0
        self.variable = ""

    def fault(self, what: str) -> BadValueError:
        line = self.text.count("\n", 0, self.start) + 1
        within = f", in '{self.variable}'" if self.variable else ""
        return BadValueError(f"at line {line}{within}, {what}")

    def unexpected(self) -> BadValueError:
        near = self.text[self.start : self.start + 20].partition("\n")[0]
        if not near:
            self.start = len(self.text.rstrip())
            return self.fault("the R dump is cut off")
        return self.fault(
            f"{near!r} is not part of the R dump format. R code is never evaluated: "
            "write the values out with rstan::stan_rdump or dump"
        )

    def take(self) -> str:
        match = _TOKEN.match(self.text, self.position)
        assert match is not None
        self.start, self.position = match.span(1)
        return match[1]

    def takes(self, *tokens: str) -> str:
        """Read the next token only if it is one of these."""
        before = self.start, self.position
        if (token := self.take()) in tokens:
            return token
        self.start, self.position = before
        return ""

    def label(self) -> str | None:
        if not (match := _LABEL.match(self.text, self.position)):
            return None
        self.start, self.position = match.start(1), match.end()
        return _unquoted(match[1])

    def count(self, numbers: int) -> None:
        self.numbers += numbers
        if self.numbers > MAX_NUMBERS:
            raise self.fault(f"there are more values than the limit of {MAX_NUMBERS:,}")

    def assignments(self) -> list[tuple[str, Any]]:
        found = []
        while (name := self.label()) is not None:
            self.variable = name
            found.append((name, self.value()))
            self.takes(";")
        self.variable = ""
        if self.take():
            if not self.text[self.position :].strip() and self.text[self.start] not in ")]},":
                raise self.fault("the R dump is cut off, or ends in text that is no assignment")
            raise self.unexpected()
        return found

    def value(self) -> Any:
        first = self.signed()
        if not self.takes(":"):
            return first
        ends = first, self.signed()
        if not all(isinstance(end, float) and end.is_integer() for end in ends):
            raise self.fault("a range needs two whole numbers")
        low, high = map(int, ends)
        self.count(abs(high - low) + 1)
        return low + np.arange(abs(high - low) + 1.0) * (1 if high >= low else -1)

    def signed(self) -> Any:
        sign = self.takes("-", "+")
        value = self.atom()
        if sign and not isinstance(value, float):
            raise self.unexpected()
        return -value if sign == "-" else value

    def atom(self) -> Any:
        token = self.take()
        if re.match(r"\.?[0-9]", token):
            self.count(1)
            digits = token.removesuffix("L")
            with suppress(OverflowError):
                return float.fromhex(digits) if digits[:2] in ("0x", "0X") else float(digits)
        elif token in _CONSTANTS:
            return None if _CONSTANTS[token] is None else float(_CONSTANTS[token])
        elif len(token) > 1 and token[0] in "\"'":
            return token[1:-1]
        elif token in ("c", "list", "structure", *_ZEROS) and self.takes("("):
            return self.call(token)
        raise self.unexpected()

    def call(self, function: str) -> Any:
        if function == "c" and (numbers := self.plain_numbers()) is not None:
            return numbers
        arguments = self.arguments()
        values = [value for _, value in arguments]
        if function == "c":
            return _vector(values)
        if function == "list":
            return dict(arguments) if any(name for name, _ in arguments) else values
        if function == "structure":
            return self.structure(arguments)
        (length,) = self.sizes(values, 1) if values else (0,)
        self.count(length)
        return np.zeros(length)

    def arguments(self) -> Arguments:
        self.depth += 1
        if self.depth > self.most_depth:
            raise self.fault(f"brackets nest deeper than the limit of {self.most_depth}")
        found: Arguments = []
        while not self.takes(")"):
            if found and self.take() != ",":
                raise self.unexpected()
            found.append((self.label(), self.value()))
        self.depth -= 1
        return found

    def plain_numbers(self) -> Any:
        """Read the rest of a `c(...)` quickly, or give None if it needs the general way."""
        if not (match := _PLAIN_NUMBERS.match(self.text, self.position)):
            return None
        (start, end), blocks = match.span(), []
        self.count(size := self.text.count(",", start, end) + 1)
        while start <= end:
            stop = self.text.find(",", start + MEBIBYTE, end)
            stop = end if stop < 0 else stop
            block = self.text[start:stop]
            block = _INTEGER_MARK.sub("", block) if "L" in block else block
            try:
                blocks.append(np.array(block.split(","), dtype=float))
            except ValueError:
                self.numbers -= size
                return None
            start = stop + 1
        self.position = end + 1
        return np.concatenate(blocks)

    def sizes(self, values: list[Any], count: int | None = None) -> tuple[int, ...]:
        sizes = _vector(values).tolist()
        whole = all(isinstance(s, float) and s.is_integer() and s >= 0 for s in sizes)
        if not (whole and 0 < len(sizes) <= (count or MOST_DIMENSIONS)):
            raise self.fault("a size must be a whole number, and at least 0")
        return tuple(map(int, sizes))

    def structure(self, arguments: Arguments) -> Any:
        """Apply the dimensions, in column-major order. Other attributes are only labels."""
        if not arguments or arguments[0][0] not in (None, ".Data"):
            raise self.fault("`structure` needs its values first")
        value, attributes = arguments[0][1], dict(arguments[1:])
        if None in attributes:
            raise self.fault("the attributes of a `structure` need names, as in .Dim = c(2, 3)")
        if isinstance(value, list) and attributes.keys() & {"names", ".Names"}:
            return dict(enumerate(value))  # such as a data frame, whose columns are no rows
        if not (given := attributes.keys() & {"dim", ".Dim"}):
            return value
        shape, flat = self.sizes([attributes[given.pop()]]), _vector([value])
        if math.prod(shape) != flat.size or max(shape) > MAX_NUMBERS:
            raise self.fault(f"there are {flat.size:,} values for the dimensions {shape}")
        return flat.reshape(shape, order="F") if flat.size else np.empty(0)
