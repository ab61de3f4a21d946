"""The file of a checkpoint: a line of text, a line of JSON, raw arrays, and a checksum of it all.

netCDF has no checksum, and takes too long to write every few seconds. docs/long-runs.md describes
the format. Files of every released version must keep loading.
"""

import json
import math
import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.files import FilePath, atomic_path

FORMAT, FORMAT_VERSION = b"ehmc_stan checkpoint", 2
_CHECKSUM_BYTES = 4

Arrays = dict[str, NDArray[Any]]


def refusal(path: FilePath, cause: str) -> EhmcError:
    return EhmcError(
        f"The checkpoint '{os.fspath(path)}' {cause}. It is left as it is. To start afresh, give "
        "another path, or delete it."
    )


def _pieces(header: Mapping[str, Any], arrays: Arrays) -> Iterator[Any]:
    listed = [[name, array.dtype.str, array.shape] for name, array in arrays.items()]
    text = json.dumps({**header, "arrays": listed}, default=np.generic.item)
    yield b"%s %d\n%s\n" % (FORMAT, FORMAT_VERSION, text.encode())
    for array in arrays.values():
        # The draws so far are whole within each chain, and so need no copy.
        for part in [array] if array.flags.c_contiguous else array:
            yield np.ravel(part).view(np.uint8)


def write(path: FilePath, header: Mapping[str, Any], arrays: Arrays) -> None:
    """Replace the file in one step."""
    checksum = 0
    with atomic_path(path) as draft, draft.open("wb") as file:
        for piece in _pieces(header, arrays):
            checksum = zlib.crc32(piece, checksum)
            file.write(piece)
        file.write(checksum.to_bytes(_CHECKSUM_BYTES, "little"))


def read(path: FilePath) -> tuple[dict[str, Any], Arrays] | None:
    """Give a file's header and read-only arrays, or None if there is no file."""
    try:
        with Path(path).expanduser().open("rb") as file:
            first = file.readline(2 * len(FORMAT))
            name, _, version = first.rstrip().rpartition(b" ")
            if name != FORMAT or not version.isdigit():
                raise refusal(path, "is damaged, or is no checkpoint of ehmc_stan")
            if int(version) > FORMAT_VERSION:
                newer = f"has format version {int(version)}, and this ehmc_stan reads up to"
                raise refusal(path, f"{newer} {FORMAT_VERSION}. Upgrade ehmc_stan")
            text, rest = file.readline(), memoryview(file.read())
    except FileNotFoundError:
        return None
    except OSError as error:
        raise refusal(path, f"cannot be read: {error.strerror}") from None
    checksum = zlib.crc32(rest[:-_CHECKSUM_BYTES], zlib.crc32(first + text))
    if checksum.to_bytes(_CHECKSUM_BYTES, "little") != rest[-_CHECKSUM_BYTES:]:
        raise refusal(path, "is cut off or damaged")
    try:
        header, arrays, start = json.loads(text), {}, 0
        for name, kind, shape in header["arrays"]:
            arrays[name] = np.frombuffer(rest, kind, math.prod(shape), start).reshape(shape)
            start += arrays[name].nbytes
    except (ValueError, TypeError, LookupError) as error:
        raise refusal(path, f"is damaged: {error}") from None
    return header, arrays
