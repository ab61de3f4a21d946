"""Showing what a program prints, or saying that it did."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ehmc_stan.core.messages import printable
from ehmc_stan.model.console import HEAD_CHARACTERS, Console

HINT = "The program printed some text. To see it, pass show_console=True (--show-console)."


def _write(text: str, stream_name: str = "stdout") -> None:
    with suppress(OSError, ValueError, AttributeError):  # closed, or absent
        stream = getattr(sys, stream_name)
        encoding = stream.encoding or "utf-8"
        stream.write(printable(text).encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()


@contextmanager
def open_console(shown: bool) -> Iterator[Console]:
    """Give a call's console. What is left to say comes at the end, also after an error."""
    console = Console(_write, HEAD_CHARACTERS if shown else 0)
    try:
        yield console
    finally:
        if shown:
            _write(console.rest())
        elif console.printed:
            _write(HINT + "\n", "stderr")
