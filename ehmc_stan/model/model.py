"""`Model`, a Stan program bound to its data, and `Recipe`, which rebuilds one elsewhere."""

import math
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.fingerprint import Fingerprint
from ehmc_stan.core.request import EMBEDDED
from ehmc_stan.core.text import digest
from ehmc_stan.language.declarations import Declaration, names_in
from ehmc_stan.language.expressions import evaluate
from ehmc_stan.language.program import GENERATED, PARAMETERS, Program
from ehmc_stan.model import compiled, embedded, stanc
from ehmc_stan.model.layout import label_coordinates, read_layout
from ehmc_stan.model.library import Handle, Library, NativeObject, StanError
from ehmc_stan.model.runtime_messages import UnsupportedError, simplify_message
from ehmc_stan.model.switches import Switches, switched_on

# Generated quantities may fail only at random, so `explain` reruns them up to these limits.
EXPLAIN_TRIES, EXPLAIN_SECONDS = 2000, 0.2

_BEFORE_PARAMETERS = ("functions", "data", "transformed data")


@dataclass(frozen=True)
class Recipe:
    """A picklable description of a model, from which another thread or process can build it.

    Attributes:
        source: The program with its includes expanded, or None for a prebuilt model.
        data: JSON that both backends and CmdStan accept.
        seed: The seed of the transformed data block.
        library: The path of a prebuilt model's library, set instead of `source`.
        switches: The optimizations of the embedded runtime that are turned off.
    """

    source: str | None = field(repr=False)
    name: str
    data: str = field(repr=False)
    seed: int
    backend: str
    library: str | None = None
    switches: Switches = ()

    @cached_property
    def key(self) -> str:
        parts = (self.source or "", self.data, str(self.seed), self.backend, self.library or "")
        return digest(*parts, *self.switches)

    def embedded_inputs(self, mir: str | None = None) -> embedded.Inputs:
        """Give what the embedded runtime needs. The source is compiled, unless `mir` is given."""
        if self.source is None:
            return embedded.Inputs(*embedded.split_manifest(self.data), self.seed, self.switches)
        mir = mir or stanc.compile_to_mir(Program(self.source, f"{self.name}.stan"))
        return embedded.Inputs(mir, self.data, self.seed, self.switches)

    def without_generated(self) -> "Recipe":
        """Leave out the generated quantities, where there are some and the source is known."""
        program = Program(self.source or "", f"{self.name}.stan")
        shorter = program.without(GENERATED)
        return self if shorter is program else replace(self, source=shorter.source)

    def build(self) -> "Model":
        program = None if self.source is None else Program(self.source, f"{self.name}.stan")
        try:
            if self.backend == EMBEDDED:
                handle = embedded.construct(self.embedded_inputs())
            elif program is None:
                library = compiled.load_library(str(self.library))
                handle = compiled.construct(library, self.data, self.seed)
            else:
                library = compiled.build_library(program, lambda message: None)
                handle = compiled.construct(library, self.data, self.seed)
        except (StanError, UnsupportedError) as error:
            raise EhmcError(f"The model '{self.name}' cannot be rebuilt here: {error}") from None
        return Model(handle, self, program, {})


class Model:
    """A Stan program bound to its data: the posterior as the sampler sees it.

    `handle`, `gradient_address` and `constrain_address` are C pointers for the Numba kernels, and
    are valid only while this object is alive. `doubts` holds the warnings from loading, and
    `evaluations` counts those of the density that were made before a runner took over.
    `cross_checked` says that the runtime's two paths have agreed on a finite density.
    """

    def __init__(
        self,
        handle: Handle,
        recipe: Recipe,
        program: Program | None,
        data: Mapping[str, NDArray[Any]],
    ) -> None:
        self._handle, self.program = handle, program
        # `program` may lack a block that the call does not need.
        self.whole_program = program
        self._partial_handles: dict[str, Handle | None] = {}
        self._fast_handles: dict[Library, embedded.DirectHandle] = {}
        self.recipe, self.data, self.backend = recipe, data, recipe.backend
        self.handle, self.dimension = handle.address, handle.dimension
        self.gradient_address = handle.library.address("bs_log_density_gradient")
        self.constrain_address = handle.library.address("bs_param_constrain")
        self.unconstrain_address = handle.library.address("bs_param_unconstrain")
        self.thread_safe = "STAN_THREADS=true" in handle.info
        self._unknown_sizes = False
        self.layout = read_layout(handle, program, self._declared_shapes)
        self.doubts: tuple[str, ...] = ()
        self.evaluations, self.cross_checked = 0, False

    def lost_variables(self) -> list[str]:
        """Name the declared variables that have no column, and are not known to be empty."""
        absent = (v for v in self.layout.variables if v.start == v.stop)
        return [v.name for v in absent if self._unknown_sizes or 0 not in v.shape]

    @property
    def has_fast_mode(self) -> bool:
        """Whether the model can also be built in the embedded runtime's fast mode."""
        optimized = self.recipe.switches != embedded.PLAIN
        return self.backend == EMBEDDED and self.program is not None and optimized

    @cached_property
    def embedded_inputs(self) -> embedded.Inputs:
        return self.recipe.embedded_inputs(self._handle.mir)

    def fast_handle(self, runtime: Library) -> embedded.DirectHandle:
        """Give the model in fast mode, in the calling thread's own copy of the runtime."""
        if runtime not in self._fast_handles:
            inputs = self.embedded_inputs
            with switched_on(inputs.switches):
                self._fast_handles[runtime] = embedded.DirectHandle(runtime, inputs, fast=True)
        return self._fast_handles[runtime]

    def gradient(self, position: Floats, propto: bool = True) -> tuple[float, Floats]:
        """Give the log density and its gradient at one point. The caller counts the evaluation."""
        return self._handle.gradient(position, propto)

    def output(self, position: Floats, seed: int) -> Floats:
        """Give one row of output, with its generated quantities drawn from this seed."""
        return self._handle.constrain(position, True, self.new_rng(seed))

    def new_rng(self, seed: int) -> NativeObject:
        """Create a random number generator for generated quantities. Each thread needs its own."""
        return self._handle.new_rng(seed)

    @cached_property
    def has_random_output(self) -> bool:
        return self.program is None or "_rng" in self.program.blocks(GENERATED)

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters' columns alone: there may be a million other columns."""
        return replace(self.layout, variables=self.layout.parameters).column_names

    @cached_property
    def unconstrained_names(self) -> tuple[str, ...]:
        return label_coordinates(self._handle, self.program)

    @cached_property
    def fingerprint(self) -> Fingerprint:
        """Hashes of the program, the data and the parameters, and a readable parameter list."""
        if self.whole_program is None:
            program, random = self._handle.names() + self._handle.info, False
        else:
            program = "".join(self.whole_program.code.split())
            random = "_rng" in self.whole_program.blocks("transformed data")
        description = ", ".join(
            f"{v.name}{list(v.shape) if v.shape else ''}"
            for v in self.layout.variables
            if v.block == PARAMETERS and v.stop > v.start
        )
        return Fingerprint(
            digest(program),
            digest(self.recipe.data, str(self.recipe.seed) if random else ""),
            digest(description, str(self.dimension)),
            description,
        )

    def constrain_parameters(self, positions: Floats) -> Floats:
        """Give full output rows without running the generated quantities, which are left NaN."""
        rows = np.full((len(positions), self.layout.width), np.nan)
        handle = self.parameter_handle
        for row, position in zip(rows, positions, strict=True):
            for transformed in (True, False):
                with suppress(StanError):
                    values = handle.constrain(position, transformed)
                    row[: len(values)] = values
                    break
        return rows

    def explain(self, position: Floats) -> str:
        """Say why the density or the generated quantities fail here, or give "" if neither does."""
        try:
            density, gradient = self._handle.gradient(position)
            if not math.isfinite(density):
                return f"the log density is {density}"
            if not np.isfinite(gradient).all():
                name = self.unconstrained_names[int(np.isfinite(gradient).argmin())]
                return f"the gradient is not finite for {name}"
            rng, deadline = self.new_rng(0), time.monotonic() + EXPLAIN_SECONDS
            for _ in range(EXPLAIN_TRIES):
                self._handle.constrain(position, True, rng)
                if time.monotonic() > deadline:
                    break
        except StanError as error:
            return stan_message(error, self.program)
        return ""

    @cached_property
    def parameter_handle(self) -> Handle:
        """A model handle that can constrain without running the generated quantities.

        stanli runs that block even when asked not to, so it gets a program without the block.
        """
        if self.backend != EMBEDDED or (shorter := self.recipe.without_generated()) is self.recipe:
            return self._handle
        return embedded.construct(shorter.embedded_inputs())

    @cached_property
    def bounding_parameters(self) -> set[str]:
        """The parameters that another's declaration mentions. Without a program, any may be."""
        names = {variable.root for variable in self.layout.parameters}
        if self.program is None:
            return names if len(names) > 1 else set()
        return names & names_in(" ".join(d.text for d in self.program.declarations[PARAMETERS]))

    @property
    def has_dependent_bounds(self) -> bool:
        return bool(self.bounding_parameters)

    def handle_up_to(self, name: str) -> Handle | None:
        """Give an embedded handle whose parameters end with `name`, or None if stanli cannot."""
        if name not in self._partial_handles and self.program is not None:
            declarations = self.program.declarations[PARAMETERS]
            count = [d.name for d in declarations].index(name) + 1
            block = "".join(f"{d.text} {d.name};" for d in declarations[:count])
            source = f"{self.program.blocks(*_BEFORE_PARAMETERS)} parameters {{ {block} }}"
            self._partial_handles[name] = None
            with suppress(StanError, UnsupportedError):
                program = Program(source, self.program.path)
                data, seed = self.recipe.data, self.recipe.seed
                self._partial_handles[name] = embedded.open_program(program, data, seed)
        return self._partial_handles.get(name)

    def _declared_shapes(self, declarations: list[Declaration]) -> list[tuple[int, ...]]:
        """Evaluate declared shapes. A size that Stan cannot evaluate either counts as 0."""
        sizes = {size: evaluate(size, self.data) for d in declarations for size in d.type.sizes}
        unknown = [size for size, value in sizes.items() if value is None]
        if unknown and self.program is not None:
            blocks, recipe = self.program.blocks(*_BEFORE_PARAMETERS), self.recipe
            found = embedded.evaluate_sizes(blocks, unknown, recipe.data, recipe.seed)
            self._unknown_sizes = found is None
            sizes.update(zip(unknown, found or (), strict=False))
        return [tuple(int(sizes[size] or 0) for size in d.type.sizes) for d in declarations]


def stan_message(error: StanError, program: Program | None) -> str:
    """Give Stan's message without the name of the call, and with the user's file and line."""
    message = re.sub(r"^\w+\(\) failed with exception: |Exception: ", "", str(error))
    message = simplify_message(message)
    return program.locate(message) if program else message
