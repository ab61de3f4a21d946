"""The embedded backend: stanli, which runs Stan programs without a C++ compiler.

Stan's compiler turns a program into MIR, its middle intermediate representation, and stanli's
runtime executes that behind BridgeStan's C API. What model loading assumes about stanli is here, in
`stanc` and in the `runtime_*` modules.
"""

import ctypes
import json
import re
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.language.program import GENERATED, Program
from ehmc_stan.model import runtime_messages
from ehmc_stan.model.library import Handle, Library, StanError
from ehmc_stan.model.runtime_copies import in_runtime
from ehmc_stan.model.runtime_messages import UnsupportedError
from ehmc_stan.model.stanc import compile_to_mir
from ehmc_stan.model.switches import Switches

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


class Inputs(NamedTuple):
    """What the runtime builds a model from. `data` is checked JSON."""

    mir: str
    data: str
    seed: int
    switches: Switches = ()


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
        raise runtime_messages.classified(error) from None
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
    return runtime_messages.why_dropped(_notes(inputs))


def why_interpreted(inputs: Inputs) -> list[str]:
    return runtime_messages.interpreted_parts(_notes(inputs))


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
