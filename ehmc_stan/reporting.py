"""How a stage tells of its progress, without knowing who listens."""

import re

# All control characters but the line feed and the tab, and what no encoding can write.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


class Reporter:
    """Listens and shows nothing. The progress bars derive from it."""

    def stage(self, name: str, total: int | None = None) -> None:
        """Begin a stage of `total` units, or of unknown length, and end the one before."""

    def update(self, done: int, detail: str = "") -> None:
        """Say how many units of the current stage are done."""

    def note(self, message: str) -> None:
        """Explain a one-time wait, such as a compilation."""


def printable(text: str) -> str:
    """Spell out the characters that a terminal would obey instead of showing."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)
