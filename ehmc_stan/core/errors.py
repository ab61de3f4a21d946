"""The exceptions and the warning that users meet."""

import errno
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

# A warning skips these modules' stack frames, so that it points at the user's own line.
_NOT_THE_USERS = ("ehmc_stan", "contextlib", "functools")
# The characters on each side of a fault in a text, enough to recognize it by.
_QUOTED = 20

# The warnings that the current call has already issued.
_issued: ContextVar[dict[str, None]] = ContextVar("issued")


class EhmcError(Exception):
    """A fault that you can put right: in the program, the data, an argument or the set-up.

    The message names the cause. The command line prints it, and exits with the code 1.
    """


class DensityError(EhmcError):
    """The model fails, or seems improper, where calibration has looked. Elsewhere it may not."""


class EhmcWarning(UserWarning):
    """A reason to distrust a result, or a notice that something asked for was not done.

    Examples are divergences, a high R-hat, missing mass, and an argument without effect. To make
    them errors, call `warnings.simplefilter("error", ehmc_stan.EhmcWarning)`.
    """


class Notice(str):
    """The text of a warning that casts no doubt on the result, such as one about speed."""

    __slots__ = ()


class SamplingInterrupted(KeyboardInterrupt):
    """What `sample` and `calibrate` raise on Ctrl-C. It carries the draws already made.

    It is a `KeyboardInterrupt`, so `except Exception` does not catch it.

    Args:
        message: The text of the exception.
        build: A function without arguments that makes `idata`, or None if there are no draws.

    Example:
        try:
            idata = ehmc_stan.sample("model.stan", "data.json")
        except ehmc_stan.SamplingInterrupted as stop:
            idata = stop.idata
    """

    def __init__(
        self, message: str = "Interrupted.", build: Callable[[], Any] | None = None
    ) -> None:
        super().__init__(message)
        self._build = build

    @cached_property
    def idata(self) -> Any:
        """The result so far, with its chains cut to one length, or None if it has no draws."""
        # It is built on first use, since importing ArviZ takes seconds.
        return self._build() if self._build else None


def warn(*messages: str) -> None:
    """Issue each message as an `EhmcWarning`, at the line that called into the package."""
    level, frame = 1, inspect.currentframe()
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in _NOT_THE_USERS:
        level, frame = level + 1, frame.f_back
    issued = _issued.get({})
    for message in messages:
        if message not in issued:
            issued[message] = None
            warnings.warn(message, EhmcWarning, stacklevel=level)


def issued_warnings() -> list[str]:
    """Give the warnings so far within `each_warning_once`, in order."""
    return list(_issued.get({}))


@contextmanager
def explained_errors() -> Iterator[None]:
    """Turn the faults that any step can meet, of memory and of encoding, into an `EhmcError`."""
    try:
        yield
    except (MemoryError, OSError) as error:
        if isinstance(error, OSError) and error.errno != errno.ENOMEM:
            raise
        detail = f" ({str(error).rstrip('.')})" if str(error) else ""
        raise EhmcError(
            f"There is not enough memory{detail}. Free some, or ask for less: smaller data, fewer "
            "chains, iterations or output quantities, or a higher `thin`."
        ) from error
    except (UnicodeDecodeError, UnicodeEncodeError) as error:
        near = error.object[max(0, error.start - _QUOTED) : error.end + _QUOTED]
        raise EhmcError(
            f"A text is not valid {error.encoding}, near {near!a}. Use UTF-8 for files, paths and "
            "labels."
        ) from error


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Enclose a public call: issue each warning once, and raise only `explained_errors`."""
    token = _issued.set({})
    try:
        with explained_errors():
            yield
    finally:
        _issued.reset(token)
