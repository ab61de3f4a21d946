"""The exceptions and the warning that users meet."""

from typing import Any


class EhmcError(Exception):
    """Something that the user can put right: the program, the data, an argument or the set-up."""


class EhmcWarning(UserWarning):
    """A doubt about a result."""


class SamplingInterrupted(KeyboardInterrupt):
    """Ctrl-C. `idata` holds the draws already made, or None if there were none."""

    def __init__(self, message: str = "Interrupted.", idata: Any = None) -> None:
        super().__init__(message)
        self.idata = idata
