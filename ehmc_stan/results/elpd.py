"""Cross-validation's result as ArviZ's `ELPDData`, on either of its lines."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ehmc_stan.results.compat import old_arviz

# What both lines have for each observation, by its name on ArviZ 1.x and on 0.x.
SCORES = ("elpd_i", "loo_i")


class Elpd(NamedTuple):
    """`pointwise` has flat arrays by name, with the scores under the first of `SCORES`.

    `fitted` is the score of all observations under the whole fit.
    """

    pointwise: Mapping[str, NDArray[Any]]
    fitted: float
    draws: int
    good_k: float
    further: Mapping[str, Any]


def _labelled(name: str, values: NDArray[Any], like: xr.DataArray) -> xr.DataArray:
    return xr.DataArray(values.reshape(like.shape), like.coords, like.dims, name)


def as_elpd_data(found: Elpd, like: xr.DataArray, has_warning: bool) -> Any:
    """`like` has the dimensions and the coordinates of the observations."""
    arrays = {name: _labelled(name, values, like) for name, values in found.pointwise.items()}
    scores, shapes = arrays.pop(SCORES[0]), arrays.pop("pareto_k")
    total, error = float(scores.values.sum()), math.sqrt(scores.size * np.var(scores.values))
    sizes = {"n_samples": found.draws, "n_data_points": scores.size, "warning": has_warning}
    rest = {"pareto_k": shapes, "scale": "log", "good_k": found.good_k}
    if arviz := old_arviz():
        first = {"elpd_loo": total, "se": error, "p_loo": found.fitted - total}
        every = first | sizes | {SCORES[1]: scores.rename(SCORES[1])} | rest | arrays
        every |= found.further
        return arviz.ELPDData(data=list(every.values()), index=list(every))
    from arviz_stats import utils

    fields = {"elpd": total, "se": error, "p": found.fitted - total, SCORES[0]: scores}
    # Later releases have a class for each kind in place of this field.
    kind: dict[str, Any] = {} if hasattr(utils, "ELPDDataLOO") else {"kind": "loo"}
    result = getattr(utils, "ELPDDataLOO", utils.ELPDData)(**fields, **sizes, **rest, **kind)
    for name, value in (arrays | dict(found.further)).items():
        setattr(result, name, value)
    return result
