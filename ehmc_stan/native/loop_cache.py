"""The file in which one compiled loop is cached, with a checksum.

Numba's own files have none, and it would run the machine code of a damaged one.
"""

import hashlib
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from ehmc_stan.core.cache_limit import mark_used
from ehmc_stan.core.scratch import owned_name, remove

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class LoopCache(NullCache):
    """A dispatcher's cache, in which a damaged file or a full disk only costs a compilation.

    The file is `name` in `folder`, which is the loop's key below `part` of the cache. `failure`
    says why it could not be written.
    """

    def __init__(self, part: Path, folder: Path, name: str) -> None:
        self._part, self._path = part, folder / f"{name}.nbc"
        self.failure: str | None = None

    def _checksum(self, content: bytes) -> bytes:
        """The key and the name count too, so that no file can stand in for another."""
        place = self._path.relative_to(self._part).as_posix()
        return hashlib.sha256(place.encode() + content).digest()

    def _content(self) -> bytes | None:
        mark_used(self._path.parent)
        try:
            whole = self._path.read_bytes()
        except OSError:
            return None
        checksum, content = whole[:_CHECKSUM_BYTES], whole[_CHECKSUM_BYTES:]
        return content if checksum == self._checksum(content) else None

    def _overloads(self) -> dict[Any, Any]:
        content = self._content()
        with suppress(Exception):  # a class that the file names may be gone
            return dict(pickle.loads(content)) if content else {}
        return {}

    def is_empty(self) -> bool:
        return self._content() is None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with suppress(Exception):
            return CompileResult._rebuild(target_context, *self._overloads()[sig])
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        content = dumps(self._overloads() | {sig: cres._reduce()})
        draft = self._part / owned_name()
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(self._checksum(content) + content)
            draft.replace(self._path)
        except OSError as error:
            self.failure = error.strerror or str(error)
        finally:
            remove(draft)
