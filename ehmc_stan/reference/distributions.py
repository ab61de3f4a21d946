"""Stan's log densities, by their names without `_lpdf` or `_lpmf`.

`DENSITIES[name](arguments, varying)` takes the variate first. With `varying=None` it gives every
term. Otherwise `varying` says which arguments are autodiff variables, and the terms that Stan drops
from `~` and `_lupdf` are left out.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ehmc_stan.reference.multivariate import MULTIVARIATE
from ehmc_stan.reference.regressions import REGRESSIONS
from ehmc_stan.reference.terms import Varying
from ehmc_stan.reference.univariate import UNIVARIATE

DENSITIES: dict[str, Callable[[tuple[Any, ...], Varying], np.float64]] = {
    family.name: family.log_density for family in (*UNIVARIATE, *MULTIVARIATE, *REGRESSIONS)
}
