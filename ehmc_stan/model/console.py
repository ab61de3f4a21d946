"""Where the text of a program's `print` statements goes.

A library has one print callback for all its models and callers. So each thread names the console of
the call that it works for, and what any other thread prints is dropped.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ehmc_stan.language.rewrites.statements import FATAL_MARK

# A program may print at each of millions of evaluations, and a notebook keeps all that it shows.
# So this many characters are shown from the start, and the second number from the end.
HEAD_CHARACTERS, TAIL_CHARACTERS = 1_000_000, 4000

_this_thread = threading.local()


class Console:
    """Passes the first `room` characters that are printed to `show`, and keeps the last few."""

    def __init__(self, show: Callable[[str], object] = len, room: int = 0) -> None:
        self.room, self.printed = room, False
        self._show, self._lock = show, threading.Lock()
        self._tail, self._withheld = "", 0

    def write(self, text: str) -> None:
        with self._lock:
            self.printed = True
            if self.room:
                shown, text = text[: self.room], text[self.room :]
                self.room -= len(shown)
                self._show(shown)
            self._tail = (self._tail + text)[-TAIL_CHARACTERS:]
            self._withheld += len(text)

    def rest(self) -> str:
        """Give the end of what has not been shown, and say how much is left out before it."""
        skipped = self._withheld - len(self._tail)
        return f"\n[{skipped:,} characters left out]\n{self._tail}" if skipped else self._tail


def current() -> Console | None:
    console: Console | None = getattr(_this_thread, "console", None)
    return console


@contextmanager
def printing_to(console: Console | None) -> Iterator[None]:
    """Send what Stan prints on this thread to a console."""
    before, _this_thread.console = current(), console
    try:
        yield
    finally:
        _this_thread.console = before


@contextmanager
def on_fatal_error(tell: Callable[[str], None]) -> Iterator[None]:
    """Pass on what each `fatal_error` on this thread prints: see `report_fatal_errors`."""
    _this_thread.tell = tell
    try:
        yield
    finally:
        _this_thread.tell = None


def _receive(address: int, size: int) -> None:
    text = ctypes.string_at(address, size).decode(errors="replace")
    if (text := getattr(_this_thread, "report", "") + text).startswith(FATAL_MARK):
        _this_thread.report = "" if text.endswith("\n") else text  # BridgeStan prints in pieces
        if tell := getattr(_this_thread, "tell", None):
            tell(text)
    elif console := current():
        console.write(text)


CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_size_t)(_receive)
