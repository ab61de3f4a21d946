"""Which unconstrained coordinates belong to which kind of declaration."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ehmc_stan.core.arrays import Booleans, Integers
from ehmc_stan.language.tree import PARAMETERS, DeclaredType
from ehmc_stan.model.layout import parse_names
from ehmc_stan.model.model import Model

Kind = Callable[[DeclaredType], bool]


def is_free(kind: DeclaredType) -> bool:
    """Tell whether a parameter has no constraint or transform."""
    return not (kind.is_structured or kind.lower or kind.upper or kind.offset)


def is_curved(kind: DeclaredType) -> bool:
    """Tell whether a parameter is a nonlinear function of its coordinates, as a scale is."""
    return bool(kind.lower or kind.upper or (kind.is_structured and "sum_to_zero" not in kind.word))


def is_interval(kind: DeclaredType) -> bool:
    return bool(kind.lower and kind.upper)


def is_one_sided(kind: DeclaredType) -> bool:
    """Tell whether a parameter has one bound only, so that its coordinate is a logarithm."""
    return bool(kind.lower) != bool(kind.upper)


def declared(model: Model, is_wanted: Kind) -> dict[str, Integers]:
    """Give the coordinates of each parameter of a kind. A model without its source has none."""
    declarations = model.program.tree.declarations(PARAMETERS) if model.program else ()
    names = {each.name for each in declarations if is_wanted(each.declared)}
    variables = parse_names(model.parameter_handle.unconstrained_names()) if names else ()
    return {each.name: np.arange(each.start, each.stop) for each in variables if each.name in names}


def flagged(model: Model, is_wanted: Kind) -> Booleans:
    """Tell which coordinates are those of parameters of a kind."""
    flags = np.zeros(model.dimension, bool)
    for index in declared(model, is_wanted).values():
        flags[index] = True
    return flags


def variables(model: Model) -> list[Integers]:
    """Give the coordinates of each parameter, which needs no source."""
    found = parse_names(model.parameter_handle.unconstrained_names())
    return [np.arange(each.start, each.stop) for each in found if each.stop > each.start]


def parallel_arrays(model: Model) -> list[Integers]:
    """Group the parameters by their size. Give each group of several as (element, parameter).

    Elements of one index often belong together, as a coefficient and its own scale do.
    """
    groups = defaultdict[int, list[Integers]](list)
    for each in variables(model):
        groups[len(each)].append(each)
    return [np.column_stack(group) for size, group in groups.items() if size > len(group) > 1]
