"""One BLAS thread, in the calling process and in workers alike."""

import threading

from threadpoolctl import ThreadpoolController


class _OneBlasThread:
    """Holds BLAS to one thread while any call is under way.

    Its threads would fight the chains', and its sums would depend on their number.
    """

    def __init__(self) -> None:
        self._controller, self._lock = ThreadpoolController(), threading.Lock()
        self._calls = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._calls:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()
