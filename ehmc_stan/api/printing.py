"""Showing what a program prints, or saying that it did."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ehmc_stan.core.messages import printable
from ehmc_stan.model.console import HEAD_CHARACTERS, Console

HINT = "The program printed some text. To see it, pass show_console=True (--show-console)."
_RUNTIME_NOTE = "stanli: "


def _write(text: str, stream_name: str = "stdout") -> None:
    with suppress(OSError, ValueError, AttributeError):  # closed, or absent
        stream = getattr(sys, stream_name)
        encoding = stream.encoding or "utf-8"
        stream.write(printable(text).encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()


class _ProgramsConsole(Console):
    """A console without the embedded runtime's own notes, which come the way that prints do."""

    def write(self, text: str) -> None:
        if text and not text.startswith(_RUNTIME_NOTE):
            super().write(text)


@contextmanager
def open_console(shown: bool) -> Iterator[Console]:
    """Give a call's console. What is left to say comes at the end, also after an error."""
    console = _ProgramsConsole(_write, HEAD_CHARACTERS if shown else 0)
    try:
        yield console
    finally:
        if shown:
            _write(console.rest())
        elif console.printed:
            _write(HINT + "\n", "stderr")
