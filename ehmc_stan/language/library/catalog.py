"""Finding a definition in the library's Stan files, and reading no more of them than it needs.

A definition has the name of the function that it stands for, and starts in the first column. It may
call Stan's functions, the library's, and the checks of `checks`. A comment `// for X in a b` on the
line before it makes one definition for each word, with the word in the place of `X`.

The runtime must know every size before it evaluates anything. So a size calls no function of the
library's, and neither `min` nor `max`; and a function that checks its arguments returns at its end.
It interprets all the output if `min` or `max` is given a container that is not a variable.
"""

import re
from functools import cache
from importlib.resources import files

from ehmc_stan.language import tree as t
from ehmc_stan.language.parsing import parse_statements
from ehmc_stan.language.scopes import normalized_name, resolve
from ehmc_stan.language.traversal import find, rebuilt

_DEFINITION = re.compile(r"^(?:// for (\w+) in (.+)\n)?(\w(?:.*\n)+?\})$", re.MULTILINE)
_WORD = re.compile(r"(?:array\[,*\] )?\w+")
_NAME = re.compile(r"^\w[\w\[\], ]*? (\w+)\(")


@cache
def definitions() -> dict[str, dict[str, str]]:
    """Give the text of each function's definitions, and the file that each is in, by its name."""
    found: dict[str, dict[str, str]] = {}
    paths = (path for path in files(__package__).iterdir() if path.name.endswith(".stan"))
    for path in sorted(paths, key=lambda path: path.name):
        for mark, words, text in _DEFINITION.findall(path.read_text(encoding="utf-8")):
            for each in [text.replace(mark, word) for word in _WORD.findall(words)] or [text]:
                found.setdefault(_NAME.findall(each)[0], {})[each] = path.name
    return found


def _parsed(text: str) -> t.Function:
    (function,) = parse_statements(text)
    assert isinstance(function, t.Function)
    return function


@cache
def heading(text: str) -> t.Function:
    """Give a definition with an empty body."""
    return _parsed(text[: text.index("{")] + "{}")


def takes_complex(text: str) -> bool:
    return "complex" in text[text.index("(") : text.index(")")]


@cache
def resolved(text: str) -> t.Function:
    """Give a definition with its types.

    The headings of the library's functions give the types of their calls. Those that take complex
    numbers are left out, since they would take the calls of Stan's real forms too.
    """
    function = _parsed(text)
    called = {normalized_name(call.name) for call in find(t.Call, function)}
    texts = [each for name in called for each in definitions().get(name, ())]
    others = [rebuilt(heading(each)) for each in texts if not takes_complex(each)]
    name, function.name = function.name, ""
    resolve(t.Tree((t.ProgramBlock(t.FUNCTIONS, (*others, function)),)))
    function.name = name
    return function
