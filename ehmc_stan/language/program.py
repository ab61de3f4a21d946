"""A Stan program with its includes expanded, and the file and line that each part came from.

Includes are expanded here rather than by Stan's compiler, so that one text describes the whole
program: it can be hashed for the cache, parsed and sent to workers.
"""

import os
import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.text import MEBIBYTE, check_nesting, read_text, too_large
from ehmc_stan.language.parsing import ParseError, parse
from ehmc_stan.language.printing import show_on_lines
from ehmc_stan.language.scopes import resolve
from ehmc_stan.language.traversal import allow_deep_trees, depth_of, find
from ehmc_stan.language.tree import BLOCKS, Call, Tree

# Generous limits: generated programs reach a few hundred kilobytes, and includes nest 2 or 3 deep.
MAX_PROGRAM_BYTES = 8 * MEBIBYTE
MAX_INCLUDE_DEPTH = 32
MAX_INCLUDES = 2000
# Stan's compiler takes time that grows with the square of the depth: 20 s at 100,000.
MAX_BRACKET_DEPTH = 1000

# A call reads its program in a few variants, and a study reads the same ones again.
KEPT_TREES = 16
# A line is quoted up to this many characters.
SHOWN_CHARACTERS = 120

_COMMENT_OR_STRING_TEXT = r'//[^\n]*|/\*.*?(?:\*/|\Z)|"[^"\n]*"'
_COMMENT_OR_STRING = re.compile(_COMMENT_OR_STRING_TEXT, re.DOTALL)
_INCLUDE = re.compile(
    _COMMENT_OR_STRING_TEXT + r"""|\#include\s+(?:"([^"\n]*)"|'([^'\n]*)'|<([^>\n]*)>|(\S+))""",
    re.DOTALL,
)
_LOCATION = re.compile(r"(?<=in )'[^\n]*?', line (\d+)(, column \d+ to line )?(?(2)(\d+))")
_QUOTED_LINE = re.compile(r"^( *\d+):(?=  )", re.MULTILINE)


class Origin(NamedTuple):
    """The start of a piece of the expanded source: its `line` is line `file_line` of `file`."""

    line: int
    file: str
    file_line: int


@dataclass(frozen=True)
class Program:
    """The source of a Stan program, with its includes expanded.

    `path` is as the user typed it. `tree` assumes a valid program, so use it only after Stan's
    compiler has accepted the source.
    """

    source: str
    path: str
    origins: tuple[Origin, ...] = ()

    @cached_property
    def code(self) -> str:
        """The source, with comments and the insides of strings blanked."""
        return _COMMENT_OR_STRING.sub(_blank, self.source)

    @cached_property
    def tree(self) -> Tree:
        """The syntax tree, with its names and types resolved."""
        try:
            return read_tree(self.source)
        except ParseError as error:
            raise EhmcError(f"The code in {self.place(error.line)} cannot be read.") from None
        except RecursionError:
            raise EhmcError(f"The statements of '{self.path}' nest too deeply.") from None

    @cached_property
    def derived(self) -> dict[tuple[str, ...], Any]:
        """Where `rewrites` keeps what it has made of this program."""
        return {}

    def is_random(self, block: str) -> bool:
        """Tell whether a block draws random numbers."""
        return "_rng" in self.source and any(
            call.name.endswith("_rng") for call in find(Call, *self.tree.statements(block))
        )

    def place(self, line: int) -> str:
        """Name the user's file and line, given a line of the expanded source."""
        file, line = self._origin(line)
        return f"'{file}', line {line}"

    def quote(self, line: int) -> str:
        """Name a line as `place` does, and give its text."""
        text = " ".join(self.source.split("\n")[line - 1].split())
        shown = text if len(text) <= SHOWN_CHARACTERS else f"{text[:SHOWN_CHARACTERS]}…"
        return f"{self.place(line)}: `{shown}`"

    def without(self, name: str) -> "Program":
        """Give the program without a block. The others keep their lines."""
        block = next((each for each in self.tree.blocks if each.name == name), None)
        if block is None:
            return self
        others = self.tree.only(*(each for each in BLOCKS if each != name))
        if block.span == (0, 0):
            return self.with_tree(others)
        start, end = block.span
        blank = re.sub(r"[^\n]", " ", self.source[start:end])
        return self._replaced(self.source[:start] + blank + self.source[end:], others)

    def with_tree(self, tree: Tree) -> "Program":
        """Give the program of a resolved tree that was made from this one's."""
        return self._replaced(show_on_lines(tree), tree)

    def _replaced(self, source: str, tree: Tree) -> "Program":
        program = Program(source, self.path, self.origins)
        vars(program)["tree"] = tree
        return program

    def locate(self, message: str) -> str:
        """Rewrite the locations in a message from Stan as the user's own files and lines."""

        def place(match: re.Match[str]) -> str:
            file, line = self._origin(int(match[1]))
            end = f"{match[2]}{self._origin(int(match[3]))[1]}" if match[2] else ""
            return f"'{file}', line {line}{end}"

        def margin(match: re.Match[str]) -> str:
            return f"{self._origin(int(match[1]))[1]:>{len(match[1])}}:"

        return _QUOTED_LINE.sub(margin, _LOCATION.sub(place, message)).strip()

    def _origin(self, line: int) -> tuple[str, int]:
        index = bisect_right(self.origins, line, key=lambda origin: origin.line)
        if not index:
            return self.path, line
        origin = self.origins[index - 1]
        return origin.file, origin.file_line + line - origin.line


@lru_cache(KEPT_TREES)
def read_tree(source: str) -> Tree:
    tree = parse(source)
    allow_deep_trees(depth_of(tree))
    return resolve(tree)


def _blank(match: re.Match[str]) -> str:
    size = len(match[0])
    return f'"{" " * (size - 2)}"' if match[0][0] == '"' else " " * size


def read_program(path: str | os.PathLike[str], include_paths: Sequence[str] = ()) -> Program:
    """Read a program and all that it includes."""
    typed = os.fspath(path)
    expander = _IncludeExpander([Path(typed).parent, *map(Path, include_paths)])
    expander.add(typed, ())
    program = Program("".join(expander.pieces), typed, tuple(expander.origins))
    if not program.code.strip() and "/*" not in program.source:
        raise EhmcError(f"The Stan program '{typed}' is empty.")
    check_nesting(program.code, f"'{typed}'", MAX_BRACKET_DEPTH)
    return program


class _IncludeExpander:
    """A builder of one source text, which replaces each `#include` by the file it names."""

    def __init__(self, folders: list[Path]) -> None:
        self.folders = folders
        self.real = cache(_real)
        self.pieces: list[str] = []
        self.origins: list[Origin] = []
        self.lines = self.size = self.includes = 0

    def add(self, file: str, parents: tuple[str, ...]) -> None:
        text = read_text(file, "included file" if parents else "Stan program", MAX_PROGRAM_BYTES)
        self.size += len(text)
        if self.size > MAX_PROGRAM_BYTES:
            raise too_large(f"With its includes, the program '{parents[0]}'", MAX_PROGRAM_BYTES)
        start, line = 0, 1
        for match in _INCLUDE.finditer(text) if "#include" in text else ():
            if match.lastindex:
                self._append(text[start : match.start()], file, line)
                line += text.count("\n", start, match.end())
                start = match.end()
                chain = (*parents, file)
                self.add(self._find(match[match.lastindex], chain, line), chain)
        self._append(text[start:], file, line)

    def _append(self, piece: str, file: str, line: int) -> None:
        piece = piece if piece.endswith("\n") else piece + "\n"
        self.origins.append(Origin(self.lines + 1, file, line))
        self.pieces.append(piece)
        self.lines += piece.count("\n")

    def _find(self, name: str, chain: tuple[str, ...], line: int) -> str:
        where = f"'{chain[-1]}', line {line}"
        self.includes += 1
        if self.includes > MAX_INCLUDES:
            raise EhmcError(f"{where}: more includes than the limit of {MAX_INCLUDES:,}.")
        if len(chain) > MAX_INCLUDE_DEPTH:
            raise EhmcError(f"{where}: includes nest deeper than the limit of {MAX_INCLUDE_DEPTH}.")
        folders = dict.fromkeys([*self.folders, Path(chain[-1]).parent])
        for folder in folders:
            # Stan looks for "/a.stan" inside the include folders too.
            for candidate in (folder / name.lstrip("/"), folder / name):
                if os.path.isfile(self.real(candidate)):  # noqa: PTH113 (never raises)
                    if self.real(candidate) in map(self.real, chain):
                        raise EhmcError(f"{where}: '{name}' includes itself.")
                    return str(candidate)
        searched = ", ".join(f"'{folder}'" for folder in folders)
        raise EhmcError(f"{where}: the included file '{name}' is not in {searched}.")


def _real(path: str | Path) -> str:
    return os.path.realpath(os.path.expanduser(path))  # noqa: PTH111 (never raises)
