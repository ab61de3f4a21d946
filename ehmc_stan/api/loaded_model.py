"""`Model`: a program with its data, loaded once, and its density at any point."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ehmc_stan.api import arguments
from ehmc_stan.api.printing import open_console
from ehmc_stan.api.resources import open_resources
from ehmc_stan.core import validation
from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError, each_warning_once, explained_errors
from ehmc_stan.core.messages import name_flagged
from ehmc_stan.core.request import EMBEDDED
from ehmc_stan.inputs.numbers import BadValueError
from ehmc_stan.inputs.values import read_values
from ehmc_stan.language.tree import GENERATED, PARAMETERS, TRANSFORMED
from ehmc_stan.model.completion import unconstrain_with
from ehmc_stan.model.console import printing_to
from ehmc_stan.model.inits import parameter_values
from ehmc_stan.model.library import StanError
from ehmc_stan.model.loading import Loaded
from ehmc_stan.model.model import stan_message
from ehmc_stan.model.variants import Density, density_of


class Model(Loaded):
    """A Stan program with its data, loaded and checked once.

    Every call takes one as its `model`, with `data` left None. `help(sample)` has the forms of the
    arguments. A point `x` is a flat array of unconstrained values, or else a mapping of the
    parameters on their declared scale.

    Args:
        model, data: The Stan program and its data.
        seed: Fixes random transformed data, for every call that is given this model.
        backend: What evaluates the model.
        show_progress, show_console: Whether to tell of a compilation, and show what the program
            prints.
        **unknown: Any other name is refused with advice.

    Raises:
        EhmcError: For a fault in the program, the data or an argument. The methods raise it for a
            point of another size, and for one that the program rejects.

    Example:
        model = ehmc_stan.Model("models/bernoulli.stan", "models/bernoulli.json")
        value, gradient = model.log_density_gradient(model.unconstrain({"theta": 0.2}))
    """

    def __init__(
        self,
        model: Any,
        data: Any = None,
        *,
        seed: int | None = None,
        backend: str = "auto",
        show_progress: bool = True,
        show_console: bool = False,
        **unknown: Any,
    ) -> None:
        given = dict(locals())
        arguments.refuse_unknown_for(Model, unknown)
        with each_warning_once():
            request = arguments.read_request(given)
            with open_resources(request) as resources:
                self._model = resources.load(model, data, request.seed)
        self._shows_console = request.show_console
        self._densities: dict[tuple[bool, bool], Density] = {}
        self._rng = np.random.default_rng(self.seed)

    @property
    def dimension(self) -> int:
        """The number of unconstrained parameters."""
        return self._model.dimension

    @property
    def unconstrained_names(self) -> tuple[str, ...]:
        """A label for each element of a point, with indices from 1."""
        return self._model.unconstrained_names

    @property
    def backend(self) -> str:
        """The backend that runs it: "embedded" or "bridgestan"."""
        return self._model.backend

    @property
    def seed(self) -> int:
        """The seed of its transformed data."""
        return self._model.recipe.seed

    def log_density(self, x: Any, *, propto: bool = True, jacobian: bool = True) -> float:
        """Give the log density at a point.

        Args:
            x: The point.
            propto: Drop the constants that `~` statements drop, as Stan's `lp__` does.
            jacobian: Include the Jacobian of the constraints, and each `jacobian +=`.
        """
        return self.log_density_gradient(x, propto=propto, jacobian=jacobian)[0]

    def log_density_gradient(
        self, x: Any, *, propto: bool = True, jacobian: bool = True
    ) -> tuple[float, Floats]:
        """Give the log density, and its gradient with respect to the unconstrained values.

        Args:
            x, propto, jacobian: As for `log_density`.
        """
        flags = validation.flag("propto", propto), validation.flag("jacobian", jacobian)
        position = self._position(x)
        if flags not in self._densities:
            self._densities[flags] = density_of(self._model, *flags)[0]
        with self._running():
            return self._densities[flags](position)

    def constrain(
        self,
        x: Any,
        *,
        include_tp: bool = False,
        include_gq: bool = False,
        seed: int | None = None,
    ) -> dict[str, NDArray[Any]]:
        """Give the parameters at a point by name, in their declared shapes.

        Args:
            x: The point.
            include_tp, include_gq: Add the transformed parameters, and the generated quantities.
            seed: Fixes the generated quantities. Left out, each call draws anew.
        """
        model, position = self._model, self._position(x)
        blocks = [PARAMETERS, *[TRANSFORMED] * validation.flag("include_tp", include_tp)]
        with self._running():
            if not validation.flag("include_gq", include_gq):
                row = model.parameter_handle.constrain(position, bool(include_tp))
                return model.layout.values(row, *blocks)
            if model.backend != EMBEDDED:
                with suppress(StanError):  # this sets up Stan's autodiff, which a solver needs
                    model.gradient(position)
            seed = self._rng.integers(validation.LARGEST_COUNT).item() if seed is None else seed
            row = model.output(position, validation.whole(0, validation.LARGEST_SEED)("seed", seed))
            return model.layout.values(row, *blocks, GENERATED)

    def unconstrain(self, values: Any) -> Floats:
        """Give the point at which the parameters have these values.

        Args:
            values: A mapping, or JSON or an R dump as text or a file, with every parameter. Its
                other variables are ignored. A value on its bound gives an infinite element.
        """
        model, given = self._model, read_values(values, "values")
        needed = [each for each in model.layout.parameters if each.size]
        if any(absent := [not {v.name, v.root} & set(given.values) for v in needed]):
            names = name_flagged([f"'{each.name}'" for each in needed], absent)
            raise EhmcError(f"In {given.source}, these parameters are missing: {names}.")
        try:
            with self._running():
                start = np.full(model.dimension, 0.5)
                found = parameter_values(model, given)
                return unconstrain_with(model.parameter_handle, found, start)[0]
        except BadValueError as error:
            raise EhmcError(f"In {given.source}, {error}.") from None

    def __repr__(self) -> str:
        name = self._model.recipe.name
        return f"<ehmc_stan.Model '{name}': {self.dimension:,} unconstrained, {self.backend}>"

    def __reduce__(self) -> tuple[Any, ...]:
        recipe, whole = self._model.recipe, self._model.whole_program
        source = type(whole)(whole.source, whole.path, whole.origins) if whole else recipe.library
        options: dict[str, Any] = {"backend": self.backend, "show_console": self._shows_console}
        return partial(Model, seed=self.seed, **options), (source, recipe.data)

    def _position(self, x: ArrayLike | Mapping[str, Any]) -> Floats:
        if isinstance(x, Mapping | str | os.PathLike):
            return self.unconstrain(x)
        wanted = f"a flat array of {self.dimension:,} unconstrained values"
        try:
            position = np.atleast_1d(np.asarray(x))
        except ValueError:
            raise validation.refusal("x", wanted, x) from None
        if position.dtype.kind not in "iuf" or np.isnan(position).any():
            raise validation.refusal("x", wanted, x)
        if position.shape != (self.dimension,):
            raise EhmcError(f"`x` must be {wanted}, but has the shape {position.shape}.")
        return position.astype(float)

    @contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with explained_errors(), np.errstate(all="ignore"):
                if not self._shows_console:
                    with printing_to(None):
                        yield
                else:
                    with open_console(True) as console, printing_to(console):
                        yield
        except StanError as error:
            reason = stan_message(error, self._model.program)
            raise EhmcError(f"The program rejects this point: {reason}") from None
