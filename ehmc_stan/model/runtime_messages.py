"""Reading the embedded runtime's errors and notes, and rewording them for a user."""

import re

from ehmc_stan.model.library import StanError

_PREFIX = re.compile(r"\bstanli(?: [\w ]+)?: |^mir: ")
# A message that matches _UNSUPPORTED reports a feature that stanli lacks, unless it also matches
# _USER_ERROR: then the program or its data is at fault.
_UNSUPPORTED = re.compile(
    r"stanli.*(unsupported|not supported)|stanli compile|^(portable )?mir\b", re.DOTALL
)
_USER_ERROR = re.compile(r"out of (bounds|range)|invalid or overflowing")
_PROBE_FAILURE = re.compile(r"failed at every probe point \((.*?)\), so ", re.DOTALL)
_JARGON = {
    "invalid or overflowing extent": "a size is negative or too large",
    "incompatible logical views": "the sizes of the operands do not match",
}
_INTERPRETED = re.compile(
    r"which is far slower: (.*?)\. (?:Set STANLI|The interp|Please)", re.DOTALL
)


class UnsupportedError(Exception):
    """The error for a program that may be valid, but that stanli cannot run in full."""


def simplify_message(message: str) -> str:
    """Remove the names of stanli's internal stages from a message, and reword its jargon."""
    message = _PREFIX.sub("", message).partition(" | in: ")[0]
    for jargon, words in _JARGON.items():
        message = message.replace(jargon, words)
    return message


def classified(error: StanError) -> Exception:
    """Tell a feature that the runtime lacks from a fault of the program or its data."""
    message = str(error)
    lacking = _UNSUPPORTED.search(message) and not _USER_ERROR.search(message)
    return (UnsupportedError if lacking else StanError)(simplify_message(message))


def named_function(message: str) -> str:
    """Give the function that a refusal is about, or "" if it names none."""
    found = re.search(r"function (\w+)", message)
    return found[1] if found else ""


def why_dropped(notes: str) -> str:
    """Give the reason for which the runtime left variables out of a model's output."""
    reason = _PROBE_FAILURE.search(notes)
    return simplify_message(reason[1]) if reason else "they fail at every trial point"


def interpreted_parts(notes: str) -> list[str]:
    """List the parts of a model that the runtime's notes say are interpreted, with the reasons."""
    found = _INTERPRETED.search(notes)
    return [simplify_message(part) for part in re.split(r"(?<=\)); ", found[1])] if found else []
