"""Turning the user's `model` and `data` into a `Model`, on a backend that can run it."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.request import BACKENDS, BRIDGESTAN, EMBEDDED
from ehmc_stan.inputs.data import Data, check_data, clean_data
from ehmc_stan.inputs.values import read_values
from ehmc_stan.language.program import Program, read_program
from ehmc_stan.language.rewrites.passes import for_compiling, rewritten
from ehmc_stan.language.tree import GENERATED, MODEL
from ehmc_stan.model import compiled, embedded, runtime_messages, stanc
from ehmc_stan.model.building import build, first_accepted
from ehmc_stan.model.console import printing_to
from ehmc_stan.model.culprit import first_fault, place_of
from ehmc_stan.model.explanation import missing_data
from ehmc_stan.model.forms import is_boxed
from ehmc_stan.model.library import Handle, StanError, open_library
from ehmc_stan.model.model import Model, Recipe, stan_message
from ehmc_stan.model.reference import Reference
from ehmc_stan.model.runtime_messages import UnsupportedError
from ehmc_stan.reference.failures import DomainError, FatalError

_LIBRARY_SUFFIXES = (".so", ".dylib", ".dll")
_STAN_CODE = re.compile(r"\b(data|parameters|model|quantities)\s*\{.*;", re.DOTALL)

Notify = Callable[[str], None]
# What a call uses of a model. The embedded backend leaves the rest out, which then cannot fail.
Need = Literal["both", "density", "output"]


class Loaded:
    """What holds a model that the user has loaded for several calls."""

    _model: Model


def load_model(
    model: Any,
    data: Any,
    *,
    seed: int,
    backend: str = "auto",
    notify: Notify = lambda _: None,
    need: Need = "both",
    threads: int = 1,
) -> Model:
    """Load a program, a built library, a `StanModel` or a `CmdStanModel`, or take a loaded one.

    `seed` is that of transformed data. `notify` is told of slow steps. `threads` are those of one
    evaluation.
    """
    if backend not in BACKENDS:
        raise EhmcError(f"`backend` must be one of {', '.join(BACKENDS)}, not {backend!r}.")
    if isinstance(model, Loaded):
        return _reuse(_check_backend(backend, model._model), data, notify, threads)
    if hasattr(model, "stanlib"):
        return _check_backend(backend, _wrap_stan_model(model, data))
    if isinstance(model, str | os.PathLike) and Path(model).suffix.lower() in _LIBRARY_SUFFIXES:
        return _check_backend(backend, _load_library(model, data, seed))
    return _Loader(_program(model), data, seed, notify, need, threads).load(backend)


def _reuse(model: Model, data: Any, notify: Notify, threads: int) -> Model:
    if data is not None:
        raise EhmcError(
            "An ehmc_stan.Model already holds its data, so `data` must be None. An earlier fit "
            "comes third, as in loo(model, None, fit)."
        )
    recipe, program = model.recipe, model.whole_program
    if threads == recipe.threads or program is None:
        return model.for_another_call()
    return _Loader(program, recipe.data, recipe.seed, notify, "both", threads).load(model.backend)


def _program(model: Any) -> Program:
    if isinstance(model, Program):
        return model
    if hasattr(model, "stan_file"):
        if not model.stan_file:
            raise EhmcError("This CmdStanModel has only an executable. Pass its .stan file.")
        options = getattr(model, "stanc_options", None) or getattr(model, "_stanc_options", {})
        folders = options.get("include-paths") or ()
        return read_program(
            model.stan_file, folders.split(",") if isinstance(folders, str) else folders
        )
    if not isinstance(model, str | os.PathLike):
        raise EhmcError(
            "`model` must be the path of a .stan file or of a BridgeStan library, an "
            "ehmc_stan.Model, a bridgestan.StanModel or a cmdstanpy.CmdStanModel, not "
            f"{type(model).__name__}."
        )
    if isinstance(model, str) and not model.endswith(".stan") and _STAN_CODE.search(model):
        raise EhmcError("`model` holds Stan code. Save it in a .stan file, and pass its path.")
    if Path(model).suffix.lower() == ".json":
        raise EhmcError(f"'{os.fspath(model)}' is data. The program comes first, then the data.")
    return read_program(model)


class _Loader:
    """A program with its checked data, ready to be loaded on either backend."""

    def __init__(
        self, program: Program, data: Any, seed: int, notify: Notify, need: Need, threads: int
    ) -> None:
        self.threads = threads
        self.program, self.seed, self.notify, self.need = program, seed, notify, need
        # Stan checks the program first, whatever the backend: our parser relies on that.
        self.mir: str | None = None
        with suppress(UnsupportedError):
            self.mir = stanc.compile_as_written(program)
        unused = {"density": GENERATED, "output": MODEL}.get(need)
        self.needed = program.without(unused) if unused else program
        self.reference = Reference(self.needed, seed)
        self.data = check_data(program, read_values(data, "data"), self.reference.evaluator)
        self.may_compile, self.failure = False, ""

    def load(self, backend: str) -> Model:
        """Use stanli, or compile where that is allowed, and the user prefers it or stanli refuses.

        If neither can run the generated quantities, the model is loaded without them. Each fallback
        after a failure leaves a warning in `Model.warnings`.
        """
        self.may_compile = backend == "auto"
        if backend == BRIDGESTAN:
            return self._compile()
        if self.may_compile and compiled.is_preferred():
            try:
                return self._compile()
            except compiled.BuildError as error:
                self.failure = str(error)
        self._refuse_mistakes()
        try:
            model = self._embed(self.needed)
        except UnsupportedError as error:
            return self._after_refusal(str(error))
        if is_boxed(model.rewrites) and self.may_compile and compiled.installation():
            with suppress(compiled.BuildError):
                return self._compile()
        model.whole_program, model.compile_instead = self.program, self._compile_instead
        if self.failure:
            model.warnings = (f"The embedded backend was used instead. {self.failure}",)
        return model

    def _refuse_mistakes(self) -> None:
        """Raise what Stan would raise at once, before the runtime can accept it or crash on it."""
        reference = self.reference
        if isinstance(failure := reference.prepare(), DomainError | FatalError):
            raise self._cannot_start(reference.describe(failure))
        reference.stop_if_bound_to()

    def _cannot_start(self, message: str) -> EhmcError:
        start = f"'{self.program.path}' cannot start with {self.data.source}"
        return EhmcError(f"{start}: {message}{missing_data(self.data.arrays)}")

    def _after_refusal(self, reason: str) -> Model:
        """Tell a mistake in the program from a limit of the runtime, and deal with either."""
        reference, points = self.reference, self.reference.trial_points()
        outputs = [reference.output(point, 1) for point in points]
        for found in (*map(reference.density, points), *outputs):
            reference.stop_if_fatal(found)
        try:
            if outputs and all(isinstance(each, DomainError) for each in outputs):
                assert isinstance(outputs[0], DomainError)
                raise EhmcError(
                    f"The output of '{self.program.path}' fails at every trial point: "
                    f"{reference.describe(outputs[0])}{missing_data(self.data.arrays)}."
                )
            return self._compile_instead(reason + self._where_refused(reason))
        except EhmcError as problem:
            names = ", ".join(d.name for d in self.program.tree.declarations(GENERATED))
            if names and self.need == "both":
                with suppress(UnsupportedError):
                    model = self._embed(self.program.without(GENERATED))
                    model.compile_instead = self._compile_instead
                    missing = f"The generated quantities ({names}) are missing from the result."
                    model.warnings = (f"{missing} {problem}",)
                    return model
            raise

    def _where_refused(self, reason: str) -> str:
        def is_refused(part: Program) -> bool:
            try:
                self._embed(part, build)
            except UnsupportedError:
                return True
            except EhmcError:
                pass
            return False

        with printing_to(None):
            statement = first_fault(self.needed, is_refused)
        return place_of(self.needed, statement, runtime_messages.named_function(reason))

    def _compile_instead(self, reason: str) -> Model:
        problem = f"The embedded backend cannot run all of '{self.program.path}': {reason}."
        if self.may_compile and not self.failure and compiled.can_be_had():
            self.notify(f"{problem} It goes to BridgeStan.")
            try:
                return self._compile(on_demand=True)
            except compiled.BuildError as error:
                self.failure = str(error)
        installed = compiled.installation() is not None
        remedy = 'Pass backend="bridgestan".' if installed else compiled.HOW_TO_INSTALL
        raise EhmcError(f"{problem} It needs the compiled backend. {self.failure or remedy}")

    def _embed(self, program: Program, build: Callable[..., Model] = first_accepted) -> Model:
        embedded.check_types(program)
        if self.data.unverified:
            raise UnsupportedError(f"it cannot work out the shape of '{self.data.unverified[0]}'")
        reference = self.reference
        if program is not self.needed:
            reference = Reference(program, self.seed, self.data.arrays)
        recipe = replace(self._recipe(program, EMBEDDED), switches=embedded.switches_for(program))
        mir = self.mir if program is self.program else None
        try:
            return build(recipe, program, self.data.arrays, reference, mir)
        except StanError as error:
            raise self._cannot_start(stan_message(error, program)) from None

    def _compile(self, on_demand: bool = False) -> Model:
        source = rewritten(self.program, for_compiling(self.threads)).program
        library = compiled.build_library(source, self.notify, on_demand)
        try:
            handle = compiled.construct(library, self.data.json, self.seed)
        except StanError as error:
            raise self._cannot_start(stan_message(error, self.program)) from None
        reference = self.reference if self.needed is self.program else None
        recipe = self._recipe(self.program, BRIDGESTAN)
        return Model(handle, recipe, self.program, self.data.arrays, reference)

    def _recipe(self, program: Program, backend: str) -> Recipe:
        given = (program.source, Path(program.path).stem, self.data.json, self.seed, backend)
        return Recipe(*given, path=program.path, origins=program.origins, threads=self.threads)


def _construction_error(error: StanError, path: str, data: Data) -> EhmcError:
    message = stan_message(error, None)
    for name, reason in data.ignored:
        if f"variable name={name};" in message:
            return EhmcError(f"In {data.source}, {reason}.")
    return EhmcError(f"'{path}' cannot start with {data.source}: {message}")


def _load_library(path: str | os.PathLike[str], given: Any, seed: int) -> Model:
    library = compiled.adopt_library(os.fspath(path))
    data = clean_data(read_values(given, "data"))
    try:
        handle = compiled.construct(library, data.json, seed)
    except StanError as error:
        raise _construction_error(error, os.fspath(path), data) from None
    return _prebuilt_model(handle, path, data.json, seed, data)


def _wrap_stan_model(model: Any, given: Any) -> Model:
    """Wrap a `bridgestan.StanModel`, sharing its model handle and so its data and seed."""
    if given is not None:
        raise EhmcError("A bridgestan.StanModel already holds its data. Leave `data` out.")
    library = open_library(model.lib_path)
    library.capture_prints()  # every new StanModel sets a callback of its own
    data = clean_data(read_values(model.data, "data"))
    handle = Handle(library, model.model, model)
    return _prebuilt_model(handle, model.lib_path, model.data or "{}", model.seed, data)


def _prebuilt_model(
    handle: Handle, path: str | os.PathLike[str], text: str, seed: int, data: Data
) -> Model:
    name = Path(path).stem.removesuffix("_model")
    backend = EMBEDDED if embedded.is_embedded(handle) else BRIDGESTAN
    recipe = Recipe(None, name, text, seed, backend, handle.library.path)
    return Model(handle, recipe, None, data.arrays)


def _check_backend(backend: str, model: Model) -> Model:
    """Give a prebuilt model back, unless the user asked for a backend other than its own."""
    if backend not in ("auto", model.backend):
        raise EhmcError(
            f'This model is already built for backend="{model.backend}". '
            f'For backend="{backend}", pass its .stan file.'
        )
    return model
