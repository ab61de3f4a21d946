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
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.cache_folder import cache_folder
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.stan import console, runtime_threads
from ehmc_stan.stan.library import Handle, Library, StanError, open_library
from ehmc_stan.stan.program import GENERATED, OUTPUT_BLOCKS, Program
from ehmc_stan.stan.statements import tildes
from ehmc_stan.stan.switches import Switches, switched_on
from ehmc_stan.stan.text import digest

Result = TypeVar("Result")

# The runtime is one library for all programs, so it reads the MIR from this key of the JSON data.
MANIFEST = "__stanli"

# The environment variables under which a model's output comes from the plain interpreter, and those
# under which its density is not optimized either.
PLAIN_OUTPUT: Switches = ("STANLI_WA_FORCE_INTERP",)
_PASSES = (
    "CFG_DEAD_CONSTANTS COLLAPSE CONSTFOLD COPY_PROP CSE DENSITY_MASK FILL_SINK "
    "ISLAND NATIVE_ADJ PARTITION REROLL"
)
PLAIN: Switches = (*PLAIN_OUTPUT, *(f"STANLI_NO_{name}" for name in _PASSES.split()))

_ELEMENT = "ehmc_stan_element"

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
# On Windows the compiler is a subprocess, whose warnings and error follow "stanc failed:".
_COMPILER_ERROR = re.compile(r"^\s*(Syntax|Semantic) error.*", re.MULTILINE | re.DOTALL)
_INTERPRETED = re.compile(
    r"which is far slower: (.*?)\. (?:Set STANLI|The interp|Please)", re.DOTALL
)

# Stan's compiler runs in a single OCaml runtime, so only one thread may call it at a time.
_compiling = threading.Lock()
_copies = itertools.count()
_this_thread = threading.local()


class UnsupportedError(Exception):
    """The error for a program that may be valid, but that stanli cannot run in full."""


class NoCopyError(Exception):
    """The error for a runtime that cannot be copied, or whose copy cannot be loaded."""


class Inputs(NamedTuple):
    """What the runtime builds a model from. `data` is checked JSON."""

    mir: str
    data: str
    seed: int
    switches: Switches = ()


def _runtime_path() -> Path:
    import stanli

    return Path(stanli._runtime_lib_path())


def own_runtime() -> Library:
    """Give the calling thread's own copy of the runtime. Call it on a runtime thread.

    Stan's autodiff stack is local to a thread, and stanli has a lasting one only on the thread that
    loaded it. On any other it crashes as soon as transformed data call a solver, or a check fails
    under its own API. A system loads each file once, so every copy needs a file of its own.
    """
    import stanli

    if not hasattr(_this_thread, "runtime"):
        original = _runtime_path()
        name = f"{digest(stanli.build_id())[:16]}-{next(_copies)}{original.suffix}"
        try:
            copy = cache_folder("runtime") / name
            if not copy.is_file() or copy.stat().st_size != original.stat().st_size:
                with tempfile.TemporaryDirectory(dir=copy.parent) as folder:
                    Path(shutil.copy(original, folder)).replace(copy)
            _this_thread.runtime = Library(str(copy))
        except (OSError, EhmcError) as error:
            raise NoCopyError(error) from None
    runtime: Library = _this_thread.runtime
    return runtime


def in_runtime(switches: Switches, work: Callable[[Library], Result]) -> Result:
    """Call a function that builds a model, on a thread where the runtime is safe.

    Without a copy of the runtime, the original serves on this thread.
    """
    listener = console.current()

    def with_own() -> Result:
        with console.printing_to(listener):
            return work(own_runtime())

    with switched_on(switches):
        try:
            return runtime_threads.run(with_own)
        except NoCopyError:
            return work(open_library(str(_runtime_path())))


def switches_for(program: Program) -> Switches:
    """Give the switches without which a program is not safe even to build.

    The optimizer unrolls a `while` loop whose condition has no parameter in it, as if random
    numbers were constants. That gives a wrong value, or never ends.
    """
    code = program.with_callees(GENERATED)
    return PLAIN_OUTPUT if re.search(r"\bwhile\b", code) and "_rng" in code else ()


def split_manifest(text: str) -> tuple[str, str]:
    """Give the MIR and the data that make up the JSON of a `stanli.bridgestan_model`."""
    data = json.loads(text)
    return data.pop(MANIFEST)["mir"], json.dumps(data)


def is_embedded(handle: Handle) -> bool:
    return handle.info.startswith("stanli runtime")


def simplify_message(message: str) -> str:
    """Remove the names of stanli's internal stages from a message, and reword its jargon."""
    message = _PREFIX.sub("", message).partition(" | in: ")[0]
    for jargon, words in _JARGON.items():
        message = message.replace(jargon, words)
    return message


def compile_to_mir(program: Program) -> str:
    """Have Stan's compiler check a program, and give MIR that the runtime reads rightly."""
    mir = _compile(program)
    rewritten = with_scalar_truncations(program)
    return mir if rewritten is program else _compile(rewritten)


def with_scalar_truncations(program: Program) -> Program:
    """Turn each truncated statement about a container into a loop, if its arguments are scalars.

    Stan multiplies its normalizing term by the container's length, which stanli takes for 0 unless
    the container is data. Stan's compiler tells the types: it accepts a trial only if they fit.
    """
    truncated = [tilde for tilde in tildes(program.code) if tilde.truncation]
    if not truncated:
        return program
    declared = program.declarations
    scalars = {d.name for block in OUTPUT_BLOCKS for d in declared[block] if not d.type.sizes}
    data, source = {d.name for d in declared["data"]}, program.source
    for tilde in reversed(truncated):
        names = set(re.findall(r"[A-Za-z]\w*", tilde.variate))
        if tilde.variate in (_ELEMENT, *scalars) or names <= data:
            continue
        head, tail = source[: tilde.start], source[tilde.end :]
        statement = f"{_ELEMENT} ~ {tilde.distribution}({tilde.arguments}) {tilde.truncation};"
        loop = f" for ({_ELEMENT} in ({tilde.variate})) {{ {statement} }}"
        trial = f"{{ array[1] real {_ELEMENT}s = {{{tilde.arguments or 0}}}; {loop} }}"
        with suppress(EhmcError):
            _compile(Program(head + trial + tail, ""))
            source = head + loop + tail
    return program if source == program.source else Program(source, program.path)


def _compile(program: Program) -> str:
    import stanli

    try:
        with _compiling:
            return str(stanli.stan_to_mir(program.source))
    except (RuntimeError, UnicodeDecodeError) as error:
        # The compiler's message may cut a multibyte character in half.
        broken = error.object if isinstance(error, UnicodeDecodeError) else None
        message = broken.decode(errors="replace") if broken else str(error)
    if found := _COMPILER_ERROR.search(message):
        raise EhmcError(program.locate(found[0]))
    raise UnsupportedError(simplify_message(message).strip())


def check_types(program: Program) -> None:
    """Refuse tuples and complex numbers, which stanli silently drops from output, or halves."""
    for block, declarations in program.declarations.items():
        names = [f"'{d.name}'" for d in declarations if d.type.kind in ("tuple", "complex")]
        if names:
            listed = ", ".join(names)
            raise UnsupportedError(f"tuple and complex {block} are unsupported ({listed})")


def construct(inputs: Inputs) -> Handle:
    """Create a model handle, which any thread may then evaluate."""
    import stanli

    # `stanli.bridgestan_model` does the same, but parses and writes all the data once more.
    manifest = json.dumps({"build_id": stanli.build_id(), "mir": inputs.mir, "name": "model"})
    rest = "}" if inputs.data == "{}" else "," + inputs.data[1:]
    text = f'{{"{MANIFEST}":{manifest}{rest}'
    del rest
    try:
        handle = in_runtime(
            inputs.switches, lambda library: Handle.construct(library, text, inputs.seed)
        )
    except StanError as error:
        message = str(error)
        kind = (
            UnsupportedError
            if _UNSUPPORTED.search(message) and not _USER_ERROR.search(message)
            else StanError
        )
        raise kind(simplify_message(message)) from None
    handle.mir = inputs.mir
    return handle


class DirectHandle:
    """A model behind stanli's own C API. `address` is 0 if stanli refuses the model.

    Only that API says where the runtime falls back, and has the fast mode, in which it may reorder
    sums, and may replace a loop over the data by its sufficient statistics. Only the thread that
    loaded `library` may evaluate the model, and the caller sets the switches: see `in_runtime`.
    """

    def __init__(self, library: Library, inputs: Inputs, fast: bool = False) -> None:
        import stanli

        self._library = library
        options = stanli._ModelOpts(inputs.seed, 1, int(fast))
        error = ctypes.create_string_buffer(1024)
        model = self._function("stanli_model_new_with_opts")(
            inputs.mir.encode(), inputs.data.encode(), ctypes.byref(options), error, len(error)
        )
        self.address: int = model or 0
        self.gradient_address, self.notes = library.address("stanli_grad"), ""
        if model:
            self.notes = (self._function("stanli_warnings")(model) or b"").decode(errors="replace")
            weakref.finalize(self, self._function("stanli_model_free"), model).atexit = False

    def _function(self, name: str) -> Any:
        import stanli

        own, known = getattr(self._library.functions, name), getattr(stanli._lib, name)
        own.restype, own.argtypes = known.restype, known.argtypes
        return own

    def _evaluate(self, name: str, *arrays: Floats) -> None:
        pointers = (each.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for each in arrays)
        if self._function(name)(self.address, *pointers):
            raise StanError(f"{name} failed")

    @property
    def width(self) -> int:
        """Count the columns of the output, which are 0 if it has none but the parameters."""
        return int(self._function("stanli_wa_n_columns")(self.address))

    def gradient(self, position: Floats) -> tuple[float, Floats]:
        out = np.empty(len(position) + 1)
        self._evaluate("stanli_grad", position, out, out[1:])
        return float(out[0]), out[1:]

    def output(self, position: Floats, seed: int) -> Floats:
        """Give the row that a `Handle` gives with a new generator of this seed."""
        row = np.empty(self.width)
        self._function("stanli_wa_seed")(ctypes.c_void_p(self.address), ctypes.c_uint32(seed))
        self._evaluate("stanli_wa_row", position, row)
        return row


def _notes(inputs: Inputs) -> str:
    """BridgeStan's API lacks the runtime's notes, so the model is built again through its own."""
    return in_runtime(inputs.switches, lambda library: DirectHandle(library, inputs).notes)


def why_dropped(inputs: Inputs) -> str:
    """Find why stanli left variables out of a model's output."""
    reason = _PROBE_FAILURE.search(_notes(inputs))
    return simplify_message(reason[1]) if reason else "they fail at every trial point"


def interpreted_parts(notes: str) -> list[str]:
    """List the parts of a model that the runtime's notes say are interpreted, with the reasons."""
    found = _INTERPRETED.search(notes)
    return [simplify_message(part) for part in re.split(r"(?<=\)); ", found[1])] if found else []


def why_interpreted(inputs: Inputs) -> list[str]:
    return interpreted_parts(_notes(inputs))


def open_program(program: Program, data: str, seed: int) -> Handle:
    return construct(Inputs(compile_to_mir(program), data, seed, switches_for(program)))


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
