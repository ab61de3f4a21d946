"""The embedded backend: stanli, which runs Stan programs without a C++ compiler.

Stan's compiler turns a program into MIR, its middle intermediate representation, and stanli's
runtime executes that behind BridgeStan's C API. What model loading assumes about stanli is here, in
`stanc` and in the `runtime_*` modules.
"""

import base64
import ctypes
import json
import re
import weakref
from typing import Any, NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats
from ehmc_stan.language.dependence import Dependence
from ehmc_stan.language.program import Program
from ehmc_stan.language.rewrites.stochastic_matrices import transposed_parameters
from ehmc_stan.language.traversal import find
from ehmc_stan.language.tree import DATA, GENERATED, OUTPUT_BLOCKS, TRANSFORMED, While
from ehmc_stan.model import runtime_messages
from ehmc_stan.model.forms import FORMS
from ehmc_stan.model.library import Handle, Library, StanError
from ehmc_stan.model.runtime_copies import in_runtime
from ehmc_stan.model.runtime_messages import UnsupportedError
from ehmc_stan.model.stanc import compile_to_mir
from ehmc_stan.model.switches import Switches
from ehmc_stan.model.transposed import TransposedHandle

# The runtime is one library for all programs, so it reads the MIR from this key of the JSON data.
MANIFEST = "__stanli"

# The environment variables under which a model's output comes from the plain interpreter, and those
# under which its density is not optimized either.
PLAIN_OUTPUT: Switches = ("STANLI_WA_FORCE_INTERP",)
_PASSES = (
    "CFG_DEAD_CONSTANTS COLLAPSE CONSTFOLD COPY_PROP CSE DENSITY_MASK FILL_SINK "
    "FUSED_DENSITY INPLACE ISLAND NATIVE_ADJ PARTITION REROLL"
)
PLAIN: Switches = (*PLAIN_OUTPUT, *(f"STANLI_NO_{name}" for name in _PASSES.split()))


class Inputs(NamedTuple):
    """What the runtime builds a model from. `data` is checked JSON.

    `transposed` names the parameters that the MIR has transposed.
    """

    mir: str
    data: str
    seed: int
    switches: Switches = ()
    transposed: tuple[str, ...] = ()


def switches_for(program: Program) -> Switches:
    """Give the switches without which a program is not safe even to build.

    The optimizer unrolls a `while` loop whose condition has no parameter in it, as if random
    numbers were constants. That gives a wrong value, or never ends.
    """
    if not (program.is_random(GENERATED) and any(find(While, program.tree))):
        return ()
    branches = Dependence(program.tree, TRANSFORMED, GENERATED).branches
    return PLAIN_OUTPUT if any(isinstance(each, While) for each in branches) else ()


def split_manifest(text: str) -> tuple[str, str]:
    """Give the MIR and the data that make up the JSON of a `stanli.bridgestan_model`."""
    data = json.loads(text)
    return data.pop(MANIFEST)["mir"], json.dumps(data)


def has_comparisons(mir: str) -> bool:
    """Tell whether a compiled program may branch. Its format is private, but spells out names."""
    _, is_encoded, code = mir.partition("STANLI2:")
    text = base64.b64decode(code) if is_encoded else mir.encode()
    return bool(re.search(rb"(Less|Leq|Greater|Geq|Equals)__", text))


def is_embedded(handle: Handle) -> bool:
    return handle.info.startswith("stanli runtime")


def check_types(program: Program) -> None:
    """Refuse tuples and complex numbers, which stanli silently drops from output, or halves."""
    for block in (DATA, *OUTPUT_BLOCKS):
        declarations = program.tree.declarations(block)
        names = [f"'{d.name}'" for d in declarations if d.declared.kind in ("tuple", "complex")]
        if names:
            listed = ", ".join(names)
            raise UnsupportedError(f"tuple and complex {block} are unsupported ({listed})")


def with_manifest(inputs: Inputs) -> str:
    """Give the JSON from which the runtime builds a model."""
    import stanli

    # `stanli.bridgestan_model` does the same, but parses and writes all the data once more.
    manifest = json.dumps({"build_id": stanli.build_id(), "mir": inputs.mir, "name": "model"})
    rest = "}" if inputs.data == "{}" else "," + inputs.data[1:]
    return f'{{"{MANIFEST}":{manifest}{rest}'


def construct(inputs: Inputs) -> Handle:
    """Create a model handle, which any thread may then evaluate."""
    text = with_manifest(inputs)
    try:
        handle = in_runtime(
            inputs.switches, lambda library: Handle.construct(library, text, inputs.seed)
        )
    except StanError as error:
        raise runtime_messages.classified(error) from None
    if inputs.transposed:
        handle = TransposedHandle(handle, inputs.transposed)
    handle.mir = inputs.mir
    return handle


class DirectHandle:
    """A model behind stanli's own C API. `address` is 0 if stanli refuses the model.

    Only that API says where the runtime falls back, and has threads and the fast mode, in which it
    may reorder sums, and replace a loop over the data by its sufficient statistics. Only the thread
    that loaded `library` may evaluate the model, which is built under `in_runtime`'s switches.
    """

    def __init__(
        self, library: Library, inputs: Inputs, fast: bool = False, threads: int = 1
    ) -> None:
        import stanli

        self._library = library
        options = stanli._ModelOpts(inputs.seed, threads, int(fast))
        model = self._function("stanli_model_new_with_opts")(
            inputs.mir.encode(), inputs.data.encode(), ctypes.byref(options), None, 0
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

    def serial_sums(self) -> list[str]:
        """Give the runtime's reasons for leaving calls of `reduce_sum` on one thread."""
        text = self._function("stanli_reduce_sum_fallbacks")(self.address) or b""
        reasons = list(dict.fromkeys(text.decode(errors="replace").splitlines()))
        if reasons or self._function("stanli_reduce_sum_count")(self.address):
            return reasons
        return ["it is not compiled as a sum of slices"]

    def gradient(self, position: Floats) -> tuple[float, Floats]:
        out = np.empty(len(position) + 1)
        arrays = (np.ascontiguousarray(position), out, out[1:])
        pointers = (each.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for each in arrays)
        if self._function("stanli_grad")(self.address, *pointers):
            raise StanError("stanli_grad failed")
        return float(out[0]), out[1:]


def _notes(inputs: Inputs) -> str:
    """BridgeStan's API lacks the runtime's notes, so the model is built again through its own."""
    return in_runtime(inputs.switches, lambda library: DirectHandle(library, inputs).notes)


def why_dropped(inputs: Inputs) -> str:
    """Find why stanli left variables out of a model's output."""
    return runtime_messages.why_dropped(_notes(inputs))


def why_interpreted(inputs: Inputs) -> list[str]:
    return runtime_messages.interpreted_parts(_notes(inputs))


def open_program(program: Program, data: str, seed: int) -> Handle:
    mir, transposed = compile_to_mir(program, FORMS[0]), transposed_parameters(program.tree)
    return construct(Inputs(mir, data, seed, switches_for(program), transposed))
