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
from ehmc_stan.language.program import GENERATED, Program, read_program
from ehmc_stan.model import compiled, embedded, stanc
from ehmc_stan.model.console import printing_to
from ehmc_stan.model.interpreted_density import check_early_ends
from ehmc_stan.model.library import Handle, StanError, open_library
from ehmc_stan.model.model import Model, Recipe, stan_message
from ehmc_stan.model.refusals import where_refused
from ehmc_stan.model.runtime_messages import UnsupportedError

_LIBRARY_SUFFIXES = (".so", ".dylib", ".dll")
_STAN_CODE = re.compile(r"\b(data|parameters|model|quantities)\s*\{.*;", re.DOTALL)

Notify = Callable[[str], None]
# What a call uses of a model. The embedded backend leaves the rest out, which then cannot fail.
Need = Literal["both", "density", "output"]


def load_model(
    model: Any,
    data: Any,
    *,
    seed: int,
    backend: str = "auto",
    notify: Notify = lambda _: None,
    need: Need = "both",
) -> Model:
    """Load a program, a built library, a `StanModel` or a `CmdStanModel`.

    `seed` is that of transformed data. `notify` is told of slow steps.
    """
    if backend not in BACKENDS:
        raise EhmcError(f"`backend` must be one of {', '.join(BACKENDS)}, not {backend!r}.")
    if hasattr(model, "stanlib"):
        return _check_backend(backend, _wrap_stan_model(model, data))
    if isinstance(model, str | os.PathLike) and Path(model).suffix.lower() in _LIBRARY_SUFFIXES:
        return _check_backend(backend, _load_library(model, data, seed))
    return _Loader(_program(model), data, seed, notify, need).load(backend)


def _program(model: Any) -> Program:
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
            "`model` must be the path of a .stan file or of a BridgeStan library, a "
            f"bridgestan.StanModel or a cmdstanpy.CmdStanModel, not {type(model).__name__}."
        )
    if isinstance(model, str) and not model.endswith(".stan") and _STAN_CODE.search(model):
        raise EhmcError("`model` holds Stan code. Save it in a .stan file, and pass its path.")
    if Path(model).suffix.lower() == ".json":
        raise EhmcError(f"'{os.fspath(model)}' is data. The program comes first, then the data.")
    return read_program(model)


class _Loader:
    """A program with its checked data, ready to be loaded on either backend."""

    def __init__(self, program: Program, data: Any, seed: int, notify: Notify, need: Need) -> None:
        self.program, self.seed, self.notify, self.need = program, seed, notify, need
        # Stan checks the program first, whatever the backend: our parser relies on that.
        self.mir: str | None = None
        with suppress(UnsupportedError):
            self.mir = stanc.compile_to_mir(program)
        self.data = check_data(program, read_values(data, "data"), embedded.evaluate_sizes)

    def load(self, backend: str) -> Model:
        try:
            return (
                self._compile()
                if backend == BRIDGESTAN
                else self._load_with_fallback(backend == "auto")
            )
        except StanError as error:
            raise _construction_error(error, self.program.path, self.data, self.program) from None

    def _load_with_fallback(self, may_compile: bool) -> Model:
        """Use stanli, or compile where that is allowed, and the user prefers it or stanli refuses.

        If neither can run the generated quantities, the model is loaded without them. Each fallback
        after a failure leaves a warning in `Model.doubts`.
        """
        failure = None
        if may_compile and compiled.is_preferred():
            try:
                return self._compile()
            except compiled.BuildError as error:
                failure = str(error)
        try:
            needed = self._needed()
            model = self._embed(needed, self.mir if needed is self.program else None)
            model.whole_program = self.program
        except UnsupportedError as error:
            return self._after_refusal(str(error), may_compile, failure)
        model.doubts = (f"The embedded backend was used instead. {failure}",) if failure else ()
        return model

    def _needed(self) -> Program:
        unused = {"density": GENERATED, "output": "model"}.get(self.need)
        return self.program.without(unused) if unused else self.program

    def _after_refusal(self, reason: str, may_compile: bool, failure: str | None) -> Model:
        with printing_to(None):
            place = where_refused(self._needed(), self.data.json, self.seed, reason)
        problem = f"The embedded backend cannot run all of '{self.program.path}': {reason}{place}."
        if may_compile and not failure and compiled.can_be_had():
            self.notify(f"{problem} It goes to BridgeStan.")
            try:
                return self._compile(on_demand=True)
            except compiled.BuildError as error:
                failure = str(error)
        installed = compiled.installation() is not None
        remedy = failure or ('Pass backend="bridgestan".' if installed else compiled.HOW_TO_INSTALL)
        problem += (
            f" Unless that is a fault in the program, it needs the compiled backend. {remedy}"
        )
        names = ", ".join(d.name for d in self.program.declarations[GENERATED])
        if names and self.need == "both":
            with suppress(UnsupportedError):
                model = self._embed(self.program.without(GENERATED), None)
                model.doubts = (
                    f"The generated quantities ({names}) are missing from the result. {problem}",
                )
                return model
        raise EhmcError(problem) from None

    def _embed(self, program: Program, mir: str | None) -> Model:
        embedded.check_types(program)
        if self.data.unverified:
            raise UnsupportedError(f"it cannot work out the shape of '{self.data.unverified[0]}'")
        recipe = replace(self._recipe(program, EMBEDDED), switches=embedded.switches_for(program))
        inputs = recipe.embedded_inputs(mir or stanc.compile_to_mir(program))
        model = self._model(embedded.construct(inputs), recipe, program)
        if dropped := model.lost_variables():
            reason = embedded.why_dropped(inputs)
            raise UnsupportedError(f"it cannot compute {', '.join(dropped)} ({reason})")
        with printing_to(None):
            model.evaluations = check_early_ends(program, self.data.json, self.seed)
        return model

    def _compile(self, on_demand: bool = False) -> Model:
        library = compiled.build_library(self.program, self.notify, on_demand)
        handle = compiled.construct(library, self.data.json, self.seed)
        return self._model(handle, self._recipe(self.program, BRIDGESTAN), self.program)

    def _recipe(self, program: Program, backend: str) -> Recipe:
        return Recipe(program.source, Path(program.path).stem, self.data.json, self.seed, backend)

    def _model(self, handle: Handle, recipe: Recipe, program: Program) -> Model:
        with printing_to(None):  # working out a size may run the transformed data again
            return Model(handle, recipe, program, self.data.arrays)


def _construction_error(
    error: StanError, path: str, data: Data, program: Program | None
) -> EhmcError:
    message = stan_message(error, program)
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
        raise _construction_error(error, os.fspath(path), data, None) from None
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
