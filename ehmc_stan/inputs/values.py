"""Reading data and inits from a file, a text or a mapping. The values are checked later."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.text import MEBIBYTE, read_text, too_large
from ehmc_stan.inputs.json_reader import MAX_NESTING, is_json, parse_json
from ehmc_stan.inputs.numbers import BadValueError
from ehmc_stan.inputs.r_dump import is_r_dump, parse_r_dump

# Loading needs about 17 times the text's size in memory, so few machines could load more.
MAX_DATA_BYTES = 1024 * MEBIBYTE

# Nothing here backtracks, so a search takes linear time in any text.
_R_ASSIGNMENT = re.compile(r"""^[ \t]*+["'`]?[\w.]++["'`]?\s*+<-""", re.MULTILINE)


class RawValues(NamedTuple):
    """Unchecked values by name.

    Attributes:
        source: How messages refer to where they came from.
        from_r: Whether they come from R, which has no scalars: a number is a vector of length 1.
    """

    values: Mapping[str, Any]
    source: str
    from_r: bool = False


def read_values(given: Any, role: str) -> RawValues:
    """Read a path, a text or a mapping. `role` is "data" or "inits", for messages."""
    source = f"the {role}"
    if given is None:
        return RawValues({}, source)
    if isinstance(given, str) and _is_text(given):
        if len(given) > MAX_DATA_BYTES:
            raise too_large(f"The {role} text", MAX_DATA_BYTES)
        return _parse(given.lstrip("\ufeff"), source)
    if isinstance(given, str | os.PathLike):
        source = f"the {role} file '{os.fspath(given)}'"
        return _parse(read_text(given, f"{role} file", MAX_DATA_BYTES), source)
    if isinstance(given, Mapping):
        return RawValues(given, source)
    if hasattr(given, "keys") and hasattr(given, "items"):  # a DataFrame or a Series
        return RawValues(_unique(list(given.items()), source), source)
    raise EhmcError(
        f"`{role}` must be the path of a JSON or R dump file, the text of one, or a mapping, "
        f"not {type(given).__name__}."
    )


def _is_text(given: str) -> bool:
    """Tell a text from a path, which may begin with a brace too."""
    if not is_json(given):
        return not given.strip() or "\n" in given or bool(_R_ASSIGNMENT.match(given))
    return not given.endswith((".json", ".JSON"))


def _parse(text: str, source: str) -> RawValues:
    """Choose the format by the content, whatever the file is called."""
    if is_json(text) or not (is_r_dump(text) or _R_ASSIGNMENT.search(text)):
        return RawValues(_unique(parse_json(text, source), source), source)
    try:
        return RawValues(_unique(parse_r_dump(text, MAX_NESTING), source), source, from_r=True)
    except BadValueError as error:
        raise EhmcError(f"Cannot read {source}: {error}.") from None


def _unique(pairs: list[tuple[str, Any]], source: str) -> dict[str, Any]:
    values = dict(pairs)
    if len(values) < len(pairs):
        name = Counter(name for name, _ in pairs).most_common(1)[0][0]
        raise EhmcError(f"In {source}, '{name}' is given more than once.")
    return values
