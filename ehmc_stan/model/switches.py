"""Setting environment variables while the embedded runtime builds a model.

That is its only way to turn an optimization off. The environment belongs to the whole process, so
builds run side by side only if they want the same variables.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ehmc_stan.model.runtime_threads import POLL_SECONDS

Switches = tuple[str, ...]


class _Environment:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._users = 0
        self._active: Switches = ()

    def enter(self, switches: Switches) -> None:
        with self._changed:
            while self._users and self._active != switches:
                self._changed.wait(POLL_SECONDS)
            if not self._users:
                self._active = switches
                for name in switches:
                    os.putenv(name, "1")
            self._users += 1

    def leave(self) -> None:
        with self._changed:
            self._users -= 1
            if not self._users:
                self._restore()
                self._changed.notify_all()

    def _restore(self) -> None:
        # `putenv` leaves `os.environ` alone, so that still has the user's own values.
        for name in self._active:
            if name in os.environ:
                os.putenv(name, os.environ[name])
            else:
                os.unsetenv(name)

    def forget_other_threads(self) -> None:
        self._restore()
        self._changed, self._users = threading.Condition(), 0


_environment = _Environment()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_environment.forget_other_threads)


@contextmanager
def switched_on(switches: Switches) -> Iterator[None]:
    """Set these variables, and no others of ours, within the block."""
    _environment.enter(switches)
    try:
        yield
    finally:
        _environment.leave()
