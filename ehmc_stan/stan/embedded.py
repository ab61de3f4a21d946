"""The embedded backend: stanli, which runs Stan programs without a C++ compiler.

Stan's compiler turns a program into MIR, its middle intermediate representation, and stanli's
runtime executes that behind BridgeStan's C API. Everything that model loading assumes about stanli
is in this module.
"""

import ctypes
import itertools
import json
import re
import shutil
import tempfile
import threading
import weakref
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ehmc_stan.core.cache_folder import cache_folder
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.stan.library import Handle, Library, StanError, open_library
from ehmc_stan.stan.program import GENERATED, Program
from ehmc_stan.stan.text import digest

# The runtime is one library for all programs, so it reads the MIR from this key of the JSON data.
MANIFEST = "__stanli"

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
_COMPILER_ERROR = re.compile(r"\s*(Syntax|Semantic) error")

# Stan's compiler runs in a single OCaml runtime, so only one thread may call it at a time.
_compiling = threading.Lock()
_copies = itertools.count()


class UnsupportedError(Exception):
    """The error for a program that may be valid, but that stanli cannot run in full."""


@cache
def runtime_library() -> Library:
    import stanli

    return open_library(str(stanli._runtime_lib_path()))


def is_embedded(handle: Handle) -> bool:
    return handle.info.startswith("stanli runtime")


def simplify_message(message: str) -> str:
    """Remove the names of stanli's internal stages from a message, and reword its jargon."""
    message = _PREFIX.sub("", message).partition(" | in: ")[0]
    for jargon, words in _JARGON.items():
        message = message.replace(jargon, words)
    return message


def compile_to_mir(program: Program) -> str:
    """Have Stan's compiler check a program, and give its MIR."""
    import stanli

    try:
        with _compiling:
            return str(stanli.stan_to_mir(program.source))
    except (RuntimeError, UnicodeDecodeError) as error:
        # The compiler's message may cut a multibyte character in half.
        broken = error.object if isinstance(error, UnicodeDecodeError) else None
        message = broken.decode(errors="replace") if broken else str(error)
    if _COMPILER_ERROR.match(message):
        raise EhmcError(program.locate(message))
    raise UnsupportedError(simplify_message(message).strip())


def check_types(program: Program) -> None:
    """Refuse tuples and complex numbers, which stanli silently drops from output, or halves."""
    for block, declarations in program.declarations.items():
        names = [f"'{d.name}'" for d in declarations if d.type.kind in ("tuple", "complex")]
        if names:
            listed = ", ".join(names)
            raise UnsupportedError(f"tuple and complex {block} are unsupported ({listed})")


def construct(mir: str, data: str, seed: int) -> Handle:
    """Create a model handle from a program's MIR and checked JSON data."""
    import stanli

    # `stanli.bridgestan_model` does the same, but parses and writes all the data once more.
    manifest = json.dumps({"build_id": stanli.build_id(), "mir": mir, "name": "model"})
    rest = "}" if data == "{}" else "," + data[1:]
    library = runtime_library()
    library.silence()  # other code that uses stanli may have changed the print callback
    try:
        handle = Handle.construct(library, f'{{"{MANIFEST}":{manifest}{rest}', seed)
    except StanError as error:
        message = str(error)
        kind = (
            UnsupportedError
            if _UNSUPPORTED.search(message) and not _USER_ERROR.search(message)
            else StanError
        )
        raise kind(simplify_message(message)) from None
    handle.mir = mir
    return handle


class DirectHandle:
    """A model behind stanli's own C API. `address` is 0 if stanli refuses the model.

    Only that API has the fast mode, in which the runtime may reorder sums, and may replace a loop
    over the data by its sufficient statistics. Only the thread that loaded `library` may evaluate
    the model: see `private_runtime`.
    """

    def __init__(self, library: Library, mir: str, data: str, seed: int, fast: bool) -> None:
        import stanli

        def function(name: str) -> Any:
            own, known = getattr(library.functions, name), getattr(stanli._lib, name)
            own.restype, own.argtypes = known.restype, known.argtypes
            return own

        options, error = stanli._ModelOpts(seed, 1, int(fast)), ctypes.create_string_buffer(1024)
        model = function("stanli_model_new_with_opts")(
            mir.encode(), data.encode(), ctypes.byref(options), error, len(error)
        )
        self.address: int = model or 0
        self.gradient_address, self.notes = library.address("stanli_grad"), ""
        if model:
            self.notes = (function("stanli_warnings")(model) or b"").decode(errors="replace")
            weakref.finalize(self, function("stanli_model_free"), model).atexit = False


def private_runtime() -> Library:
    """Load a further copy of the runtime, for the calling thread alone.

    Stan's autodiff stack is local to a thread. stanli's own API has one only on the thread that
    loaded the library, and crashes on any other, as soon as a check in the model fails. A system
    loads each file once, so every copy needs a file of its own.
    """
    import stanli

    original = Path(runtime_library().path)
    copy = (
        cache_folder("runtime")
        / f"{digest(stanli.build_id())[:16]}-{next(_copies)}{original.suffix}"
    )
    if not copy.is_file() or copy.stat().st_size != original.stat().st_size:
        with tempfile.TemporaryDirectory(dir=copy.parent) as folder:
            Path(shutil.copy(original, folder)).replace(copy)
    return Library(str(copy))


def why_dropped(mir: str, data: str, seed: int) -> str:
    """Find why stanli left variables out of a model's output.

    BridgeStan's API does not give the reason, so the model is built again through stanli's own.
    """
    reason = _PROBE_FAILURE.search(DirectHandle(runtime_library(), mir, data, seed, False).notes)
    return simplify_message(reason[1]) if reason else "they fail at every trial point"


def open_program(program: Program, data: str, seed: int) -> Handle:
    return construct(compile_to_mir(program), data, seed)


def evaluate_sizes(
    blocks: str, expressions: Sequence[str], data: str, seed: int
) -> tuple[int, ...] | None:
    """Have Stan evaluate integer expressions in the scope of `blocks`. Give None on failure."""
    values = f"array[{len(expressions)}] int ehmc_stan_sizes = {{{', '.join(expressions)}}};"
    try:
        handle = open_program(Program(f"{blocks} {GENERATED} {{ {values} }}", ""), data, seed)
        row = handle.constrain(np.empty(0), rng=handle.new_rng(0))
    except (EhmcError, StanError, UnsupportedError):
        return None
    return tuple(map(int, row)) if len(row) == len(expressions) else None
