"""A program's pointwise log likelihood at its draws, and the program without some of its terms."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.messages import did_you_mean, name_flagged
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.inference.given_draws import output_columns
from ehmc_stan.inputs.numbers import label, to_json
from ehmc_stan.language.rewrites.held_out import MASK, with_terms_held_out
from ehmc_stan.model import variants
from ehmc_stan.model.layout import Variable
from ehmc_stan.model.library import StanError
from ehmc_stan.model.model import Model
from ehmc_stan.model.runtime_messages import UnsupportedError
from ehmc_stan.parallel.tasks import Runner


class NoFoldModelError(Exception):
    """The density without some terms cannot be had. The message says why."""


class Pointwise(NamedTuple):
    """A log likelihood's variable. Its observations are numbered with the last index fastest."""

    variable: Variable

    @property
    def columns(self) -> Integers:
        places = np.arange(self.variable.start, self.variable.stop)
        return places.reshape(self.variable.shape, order="F").ravel()

    def name_of(self, observation: int | np.integer) -> str:
        index = np.unravel_index(observation, self.variable.shape)
        return label(self.variable.name, tuple(map(int, index)))

    def at(self, runner: Runner, positions: Floats, observations: Integers | slice) -> Floats:
        """Give some observations' terms at each position, shaped (observation, position)."""
        return output_columns(runner, positions, self.columns[observations]).T


def find_pointwise(model: Model, name: str) -> Pointwise:
    variables = {each.name: each for each in model.layout.variables}
    if (variable := variables.get(name)) is None:
        raise EhmcError(
            f"The program has no variable '{name}'.{did_you_mean(name, variables)} Add the log "
            "likelihood of each observation to its generated quantities, or name the variable that "
            "has it in `log_likelihood`."
        )
    if variable.size < 2 or variable.kind != "real" or variable.root != name:
        raise EhmcError(f"'{name}' must hold a real number for each of two or more observations.")
    return Pointwise(variable)


def terms_at_draws(runner: Runner, pointwise: Pointwise, positions: Floats) -> Floats:
    """Give all terms as (observation, draw). Refuse those that can be no part of the density."""
    terms, name = pointwise.at(runner, positions, slice(None)), pointwise.variable.name
    if not (is_finite := np.isfinite(terms)).all():
        names, counts = [*map(pointwise.name_of, range(len(terms)))], (~is_finite).sum(axis=1)
        raise EhmcError(
            f"The log likelihood is not finite in {np.count_nonzero(~is_finite.all(axis=0)):,} of "
            f"{len(positions):,} draws, at {name_flagged(names, counts)}. Look for "
            "an element that is never assigned, or a generated quantity that fails."
        )
    again = output_columns(runner, positions[:2], pointwise.columns, seed=1).T
    if not np.allclose(again, terms[:, :2], equal_nan=True):
        raise EhmcError(f"'{name}' depends on random numbers, so it is not part of the density.")
    return terms


@dataclass
class FoldModels:
    """The models without each fold's terms. Their program is compiled when the first is needed."""

    model: Model
    pointwise: Pointwise
    reporter: Reporter
    evaluations: int = 0
    _first: Model | NoFoldModelError | None = field(default=None, init=False)

    def without(self, observations: Integers) -> Model:
        mask = np.zeros(self.pointwise.variable.shape, np.int64)
        mask.flat[observations] = 1
        given = self.model.recipe.data.strip()[1:-1].strip()
        data = f'{{"{MASK}":{to_json(mask)}{"," * bool(given)}{given}}}'
        if self._first is None:
            self._first = self._load(data)
        if isinstance(self._first, NoFoldModelError):
            raise self._first
        try:
            return self._first.with_data(data)
        except (StanError, UnsupportedError) as error:
            raise NoFoldModelError(f"the program cannot be built without them: {error}") from None

    def _load(self, data: str) -> Model | NoFoldModelError:
        name, shape = self.pointwise.variable.name, self.pointwise.variable.shape
        if (program := self.model.program) is None:
            return NoFoldModelError("the model has no source. Pass the .stan file")
        try:
            tree = with_terms_held_out(program.tree, name, shape)
            loaded = variants.derived(self.model, tree, data, self.reporter.note)
        except EhmcError as error:
            return NoFoldModelError(f"'{name}' cannot be computed in the model block: {error}")
        self.evaluations += loaded.evaluations
        return loaded
