"""Reading text files in any common encoding, limiting their size and nesting, and hashing them.

Python's `open` must be told the encoding, but editors also save UTF-16, byte-order marks and legacy
code pages. No detection library is needed: outside comments and strings, Stan programs and JSON are
ASCII, so a wrong guess of the code page changes no number.
"""

import codecs
import hashlib
import os
import struct
from pathlib import Path

import numpy as np

from ehmc_stan.core.errors import EhmcError

MEBIBYTE = 2**20

# UTF-32's little-endian byte-order mark begins with UTF-16's, so it is tested first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Programs and JSON begin with ASCII, so without a byte-order mark, UTF-16 and UTF-32 show in
# which of the first four bytes are zero.
_ZERO_BYTE_PATTERNS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_NOT_BRACKETS = bytes(set(range(256)) - set(b"([{}])"))
_DEPTH_CHANGES = bytes.maketrans(b"([{}])", b"\x01\x01\x01\xff\xff\xff")


def check_nesting(text: str, what: str, limit: int) -> None:
    """Refuse brackets nested so deeply that a parser would crash or hang.

    The caller must first remove or blank string literals, whose brackets do not count.
    """
    steps = text.encode("ascii", "ignore").translate(_DEPTH_CHANGES, _NOT_BRACKETS)
    if len(steps) > limit:
        depth = np.frombuffer(steps, np.int8).cumsum(dtype=np.int32).max()
        if depth > limit:
            raise EhmcError(
                f"In {what}, brackets nest {depth:,} deep, past the limit of {limit:,}."
            )


def digest(*parts: str | bytes) -> str:
    """Give a 128-bit hash of the parts, in hexadecimal."""
    state = hashlib.sha256()
    for part in parts:
        content = part.encode(errors="surrogatepass") if isinstance(part, str) else part
        state.update(struct.pack(">Q", len(content)))
        state.update(content)
    return state.hexdigest()[:32]


def too_large(what: str, limit: int) -> EhmcError:
    return EhmcError(f"{what} is larger than the limit of {limit // MEBIBYTE:,} MiB.")


def read_text(path: str | os.PathLike[str], role: str, limit: int) -> str:
    """Read a file of at most `limit` bytes. `role` says what it is, as in "data file"."""
    what = f"The {role} '{os.fspath(path)}'"
    try:
        with Path(os.path.expanduser(path)).open("rb") as file:  # noqa: PTH111 (never raises)
            size = os.fstat(file.fileno()).st_size
            if size > limit:
                raise too_large(what, limit)
            content = file.read() if size else file.read(limit + 1)  # a pipe has no size
    except FileNotFoundError:
        raise EhmcError(f"{what} does not exist.") from None
    except IsADirectoryError:
        raise EhmcError(f"{what} is a folder.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise EhmcError(f"{what} cannot be read: {reason}.") from None
    if len(content) > limit:
        raise too_large(what, limit)
    return _decode(content, what)


def wide_encoding(start: bytes) -> str | None:
    """Name the form of UTF-16 or UTF-32 that a file's first four bytes show, if any."""
    wide = next((encoding for mark, encoding in _BYTE_ORDER_MARKS if start.startswith(mark)), None)
    return wide or _ZERO_BYTE_PATTERNS.get(tuple(byte == 0 for byte in start[:4]))  # type: ignore[arg-type]


def _decode(content: bytes, what: str) -> str:
    wide = wide_encoding(content[:4])
    try:
        text = content.decode(wide or "utf-8")
    except UnicodeDecodeError:
        if wide:
            raise EhmcError(f"{what} is cut off or damaged: it is not valid {wide}.") from None
        # Some legacy code page. Latin-1 decodes any bytes, and leaves ASCII as it is.
        text = content.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text:
        raise EhmcError(f"{what} is not a text file: it holds zero bytes.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").removesuffix("\x1a")
