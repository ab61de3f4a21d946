"""Limiting BLAS to one thread, in the calling process and in workers alike."""

import sys
import threading
from typing import Any

from threadpoolctl import ThreadpoolController


class _OneBlasThread:
    """A context manager that limits BLAS to one thread until the last user has left it.

    BLAS threads would compete with the chains for cores, and the rounding of their sums would
    depend on how many there are.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._calls = self._modules = 0
        self._limits: list[Any] = []

    def __enter__(self) -> None:
        with self._lock:
            # A controller sees only the libraries that are loaded, and takes milliseconds to make.
            if stale := self._modules != len(sys.modules):
                self._controller, self._modules = ThreadpoolController(), len(sys.modules)
            if stale or not self._calls:
                self._limits.append(self._controller.limit(limits=1, user_api="blas"))
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._calls -= 1
            while self._limits and not self._calls:
                self._limits.pop().restore_original_limits()


one_blas_thread = _OneBlasThread()
