"""`Model`, a Stan program bound to its data, and `Recipe`, which rebuilds one elsewhere."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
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
from ehmc_stan.inputs.data import check_data
from ehmc_stan.inputs.values import read_values
from ehmc_stan.language.program import Origin, Program
from ehmc_stan.language.rewrites.passes import for_compiling, rewritten
from ehmc_stan.language.rewrites.step_limits import limit_steps, open_ended
from ehmc_stan.language.rewrites.stochastic_matrices import COLUMNS, ROWS, transposed_parameters
from ehmc_stan.language.scopes import resolve
from ehmc_stan.language.traversal import symbols_in
from ehmc_stan.language.tree import (
    DATA,
    FUNCTIONS,
    GENERATED,
    PARAMETERS,
    TRANSFORMED_DATA,
    Declare,
)
from ehmc_stan.model import compiled, console, embedded, runtime_threads, stanc
from ehmc_stan.model.console import printing_to
from ehmc_stan.model.forms import FORMS
from ehmc_stan.model.layout import label_coordinates, read_layout
from ehmc_stan.model.library import Handle, Library, NativeObject, StanError
from ehmc_stan.model.reference import Reference
from ehmc_stan.model.runtime_messages import UnsupportedError, simplify_message
from ehmc_stan.model.switches import Switches, switched_on
from ehmc_stan.reference.failures import EvaluationError


@dataclass(frozen=True)
class Recipe:
    """A picklable description of a model, from which another thread or process can build it.

    Attributes:
        source: The program with its includes expanded, or None for a prebuilt model.
        data: JSON that both backends and CmdStan accept.
        seed: The seed of the transformed data block.
        library: The path of a prebuilt model's library, set instead of `source`.
        switches: The optimizations of the embedded runtime that are turned off.
        form: Which of `forms.FORMS` the source is rewritten into, for the embedded runtime.
        path, origins: Where the source came from, for messages.
        threads: Those of one evaluation, for `reduce_sum`.
    """

    source: str | None = field(repr=False)
    name: str
    data: str = field(repr=False)
    seed: int
    backend: str
    library: str | None = None
    switches: Switches = ()
    form: int = 0
    path: str = ""
    origins: tuple[Origin, ...] = field(default=(), repr=False)
    threads: int = 1

    def program(self) -> Program | None:
        path = self.path or f"{self.name}.stan"
        return None if self.source is None else Program(self.source, path, self.origins)

    @cached_property
    def key(self) -> str:
        parts = (self.source or "", self.data, str(self.seed), self.backend, self.library or "")
        return digest(*parts, *self.switches, str(self.form), self.path, str(self.threads))

    def embedded_inputs(self, mir: str | None = None) -> embedded.Inputs:
        """Give what the embedded runtime needs. The source is compiled, unless `mir` is given."""
        if (program := self.program()) is None:
            return embedded.Inputs(*embedded.split_manifest(self.data), self.seed, self.switches)
        mir = mir or stanc.compile_to_mir(program, FORMS[self.form])
        # This `Program` is new, and is not worth parsing where the word is absent.
        transposed = transposed_parameters(program.tree) if COLUMNS in program.source else ()
        return embedded.Inputs(mir, self.data, self.seed, self.switches, transposed)

    def without_generated(self) -> "Recipe":
        """Leave out the generated quantities, where there are some and the source is known."""
        program = self.program()
        if program is None or (shorter := program.without(GENERATED)) is program:
            return self
        return replace(self, source=shorter.source)

    def limited(self, steps: int) -> "Recipe":
        """Give the recipe of the density alone, with a limit on its solvers and loops."""
        program = self.without_generated().program()
        assert program
        tree = resolve(limit_steps(program.tree, steps))
        return replace(self, source=program.with_tree(tree).source)

    def build(self) -> "Model":
        program = self.program()
        try:
            if self.backend == EMBEDDED:
                handle = embedded.construct(self.embedded_inputs())
            elif program is None:
                library = compiled.load_library(str(self.library))
                handle = compiled.construct(library, self.data, self.seed)
            else:
                source = rewritten(program, for_compiling(self.threads)).program
                library = compiled.build_library(source, lambda message: None)
                handle = compiled.construct(library, self.data, self.seed)
        except (StanError, UnsupportedError) as error:
            raise EhmcError(f"The model '{self.name}' cannot be rebuilt here: {error}") from None
        return Model(handle, self, program, {})


def _refuse(reason: str) -> "Model":
    raise EhmcError(f'The embedded backend cannot run it: {reason}. Pass backend="bridgestan".')


class Model:
    """A Stan program bound to its data: the posterior as the sampler sees it.

    `handle`, `gradient_address` and `constrain_address` are C pointers for the Numba kernels, and
    are valid only while this object is alive. `warnings` holds those from loading, and
    `evaluations` counts those of the density that were made before a runner took over.
    `compile_instead` takes a reason to leave the embedded backend, and gives the compiled model or
    raises. `comparisons` and `is_checked_at_draws` are kept by `verification`.
    """

    def __init__(
        self,
        handle: Handle,
        recipe: Recipe,
        program: Program | None,
        data: Mapping[str, NDArray[Any]],
        reference: Reference | None = None,
    ) -> None:
        self._reference = reference
        self._handle, self.program = handle, program
        # `program` may lack a block that the call does not need.
        self.whole_program = program
        self._partial_handles: dict[str, Handle | None] = {}
        self._fast_handles: dict[Library, embedded.DirectHandle] = {}
        self.limited_models: dict[int, Model] = {}
        self.recipe, self.data, self.backend = recipe, data, recipe.backend
        self.handle, self.dimension = handle.address, handle.dimension
        self.gradient_address = handle.library.address("bs_log_density_gradient")
        self.constrain_address = handle.library.address("bs_param_constrain")
        self.unconstrain_address = handle.library.address("bs_param_unconstrain")
        # Rows that pass through those two addresses must pass through these as well.
        self.restore_order, self.in_library_order = handle.restore_order, handle.in_library_order
        self.thread_safe = "STAN_THREADS=true" in handle.info
        self._unknown_sizes = False
        self.layout = read_layout(handle, program, self._declared_shapes)
        self.warnings: tuple[str, ...] = ()
        self.evaluations = 0
        self.compile_instead: Callable[[str], Model] = _refuse
        self.comparisons: list[Any] = []
        self.is_checked_at_draws = False

    @property
    def reference(self) -> Reference | None:
        """The program's reference evaluator. A worker makes one only to explain a failure."""
        if self._reference is None and self.program is not None:
            reference = Reference(self.program, self.recipe.seed)
            check_data(self.program, read_values(self.recipe.data, "data"), reference.evaluator)
            self._reference = reference
        if self._reference and self.backend != EMBEDDED:
            self._reference = self._reference.in_stan_order()
        return self._reference

    @property
    def rewrites(self) -> tuple[str, ...]:
        """The rewrites that have changed the program."""
        recipe = self.recipe
        passes = FORMS[recipe.form] if self.backend == EMBEDDED else for_compiling(recipe.threads)
        return rewritten(self.program, passes).passes if self.program else ()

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
    def is_periodic(self) -> bool:
        """Whether the density may have a periodic function of a parameter, and so aliases."""
        return self.reference is None or self.reference.density_flow.is_periodic

    @cached_property
    def can_be_limited(self) -> bool:
        """Whether `limited` would change anything. A compiled model would need another build."""
        return self.backend == EMBEDDED and bool(self.program and open_ended(self.program.tree))

    def limited(self, steps: int | None) -> "Model":
        """Give a model whose density fails where a solver or loop needs more steps than these."""
        if steps is None:
            return self
        if steps not in self.limited_models:
            with printing_to(None):  # the transformed data have printed already
                # Jobs on two threads may both get here, and must then share one model.
                self.limited_models.setdefault(steps, self.recipe.limited(steps).build())
        return self.limited_models[steps]

    def with_data(self, text: str) -> "Model":
        """Give the compiled program with other data, which only Stan itself then checks."""
        with printing_to(None):
            if self.backend == EMBEDDED:
                handle = embedded.construct(self.embedded_inputs._replace(data=text))
            else:
                handle = compiled.construct(self._handle.library, text, self.recipe.seed)
        return Model(handle, replace(self.recipe, data=text), self.program, {})

    def for_another_call(self) -> "Model":
        """Give a copy that shares the handles, and has its own counts and checks."""
        other = copy(self)
        other.evaluations, other.comparisons, other.is_checked_at_draws = 0, [], False
        return other

    @cached_property
    def embedded_inputs(self) -> embedded.Inputs:
        return self.recipe.embedded_inputs(self._handle.mir)

    def fast_handle(self, runtime: Library) -> embedded.DirectHandle:
        """Give the model in fast mode, in the calling thread's own copy of the runtime."""
        if runtime not in self._fast_handles:
            inputs = self.embedded_inputs
            with switched_on(inputs.switches):
                handle = embedded.DirectHandle(runtime, inputs, True, self.recipe.threads)
            self._fast_handles[runtime] = handle
        return self._fast_handles[runtime]

    def gradient(
        self, position: Floats, propto: bool = True, jacobian: bool = True
    ) -> tuple[float, Floats]:
        """Give the log density and its gradient at one point. The caller counts the evaluation.

        Only a compiled model takes the two flags. `variants.density_of` serves both backends.
        """
        if not self.can_be_limited:
            return self._handle.gradient(position, propto, jacobian)
        listener = console.current()

        def evaluate() -> tuple[float, Floats]:
            with printing_to(listener):
                return self._handle.gradient(position, propto, jacobian)

        return runtime_threads.run(evaluate)  # a solver may take long, and Ctrl-C must not wait

    def output(self, position: Floats, seed: int) -> Floats:
        """Give one row of output, with its generated quantities drawn from this seed."""
        return self._handle.constrain(position, True, self.new_rng(seed))

    def unconstrain(self, parameters: Floats) -> Floats:
        return self._handle.unconstrain(parameters)

    def new_rng(self, seed: int) -> NativeObject:
        """Create a random number generator for generated quantities. Each thread needs its own."""
        return self._handle.new_rng(seed)

    @cached_property
    def has_random_output(self) -> bool:
        return self.program is None or self.program.is_random(GENERATED)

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
            random = self.whole_program.is_random(TRANSFORMED_DATA)
            words = {d.declared.word for d in self.whole_program.tree.declarations(PARAMETERS)}
            if self.backend == EMBEDDED and ROWS in words:
                program += " by rows"  # so a calibration from the other backend does not fit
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
        return names & {each.name for each in symbols_in(*self.program.tree.statements(PARAMETERS))}

    @property
    def has_dependent_bounds(self) -> bool:
        return bool(self.bounding_parameters)

    def handle_up_to(self, name: str) -> Handle | None:
        """Give an embedded handle whose parameters end with `name`, or None if stanli cannot."""
        if name not in self._partial_handles and self.program is not None:
            tree = self.program.tree.only(FUNCTIONS, DATA, TRANSFORMED_DATA)
            declarations = self.program.tree.declarations(PARAMETERS)
            count = [d.name for d in declarations].index(name) + 1
            program = self.program.with_tree(tree.with_block(PARAMETERS, declarations[:count]))
            self._partial_handles[name] = None
            with suppress(StanError, UnsupportedError):
                data, seed = self.recipe.data, self.recipe.seed
                self._partial_handles[name] = embedded.open_program(program, data, seed)
        return self._partial_handles.get(name)

    def _declared_shapes(self, declarations: list[Declare]) -> list[tuple[int, ...]]:
        """Evaluate declared shapes. Where that fails, the sizes count as 0."""
        shapes = []
        for kind in (each.declared for each in declarations):
            assert self.reference
            try:
                shapes.append(tuple(int(self.reference.evaluator.value(s)) for s in kind.shape))
            except EvaluationError:
                self._unknown_sizes = True
                shapes.append((0,) * len(kind.shape))
        return shapes


def stan_message(error: StanError, program: Program | None) -> str:
    """Give Stan's message without the name of the call, and with the user's file and line."""
    message = re.sub(r"^\w+\(\) failed with exception: |Exception: ", "", str(error))
    message = simplify_message(message)
    return program.locate(message) if program else message
