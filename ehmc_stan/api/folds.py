"""The `folds` of `cross_validate`, as a label for each observation."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ehmc_stan.core import validation
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.messages import did_you_mean
from ehmc_stan.model.layout import Variable

_WANTED = "a number of folds, a label for each observation, or the name of such labels in the data"


def fold_labels(
    folds: Any, variable: Variable, data: Mapping[str, Any], rng: np.random.Generator
) -> NDArray[Any]:
    """Give them flat, with the last index fastest. Labels for the first axis serve whole rows."""
    if isinstance(folds, Integral):
        count = validation.whole(2, variable.size)("folds", folds)
        return 1 + rng.permutation(variable.size) % count
    if isinstance(folds, str):
        if folds not in data:
            hint = f" The program's data have no such variable.{did_you_mean(folds, data)}"
            raise validation.refusal("folds", _WANTED, folds, hint)
        folds = data[folds]
    try:
        labels = np.asarray(folds, object if isinstance(folds, list | tuple) else None)
    except ValueError:
        raise validation.refusal("folds", _WANTED, folds) from None
    if not labels.ndim or not all(map(pd.api.types.is_scalar, labels.flat)):
        raise validation.refusal("folds", _WANTED, folds)
    if labels.shape not in (variable.shape[: labels.ndim], (variable.size,)):
        raise EhmcError(
            f"`folds` has the shape {labels.shape}, but needs a label for each observation of "
            f"'{variable.name}', whose shape is {variable.shape}."
        )
    if (missing := pd.isna(labels).ravel()).any():
        raise EhmcError(f"In `folds`, label {missing.argmax() + 1} is missing. Each needs a fold.")
    if len(pd.unique(labels.ravel())) < 2:
        raise EhmcError("`folds` has one label only, which would leave no observation to fit.")
    return labels.ravel().repeat(variable.size // labels.size)
