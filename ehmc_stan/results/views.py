"""Other ways to see a result: NUTS's run alone, and a summary of the posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError, explained_errors
from ehmc_stan.diagnostics.convergence import TAILS
from ehmc_stan.diagnostics.ess import effective_size
from ehmc_stan.results.compat import groups_of, make_tree
from ehmc_stan.results.runs import PREFIXES, StoredRun, checked_groups

_MOMENTS = ("mean", "mcse", "sd", f"{TAILS[0]:.0%}", "50%", f"{TAILS[1]:.0%}")


@explained_errors()
def nuts_view(idata: Any) -> Any:
    """Give the NUTS run of a `compare_nuts` result under ArviZ's usual group names.

    Many ArviZ functions, such as `az.summary`, `az.plot_trace` and `az.loo`, read only those.

    Args:
        idata: A result of `sample(compare_nuts=...)`, or its file.

    Returns:
        An ArviZ result in which `nuts_posterior` is `posterior`, and so on, with any
        `observed_data`. It shares its arrays with `idata`.

    Raises:
        EhmcError: If `idata` holds no NUTS run.
    """
    groups, prefix = checked_groups(idata), PREFIXES["nuts"]
    view = {n.removeprefix(prefix): g.copy() for n, g in groups.items() if n.startswith(prefix)}
    if not view:
        raise EhmcError("This result holds no NUTS run. Sample with compare_nuts=True.")
    if "observed_data" in groups:
        view["observed_data"] = groups["observed_data"].copy()
    return make_tree(view)


def summary(idata: Any, var_names: Sequence[str] | str | None = None) -> pd.DataFrame:
    """Summarize the posterior, with a row for each scalar. Indices start at 1, as in Stan."""
    run = StoredRun("ehmc", groups_of(idata)["posterior"], xr.Dataset())
    columns = run.select(list(run.posterior.data_vars) if var_names is None else var_names)
    bulk, tail, rhat, _ = columns.diagnostics
    moments = dict(zip(_MOMENTS, columns.measure(_moments, len(_MOMENTS)), strict=True))
    mixing = {"ess_bulk": bulk, "ess_tail": tail, "r_hat": rhat}
    return pd.DataFrame(moments | mixing, index=columns.names)


def _moments(block: Floats) -> Floats:
    rows = block.reshape(len(block), -1)
    with np.errstate(all="ignore"):
        sd = rows.std(axis=1, ddof=min(1, rows.shape[1] - 1))
        quantiles = np.quantile(rows, (TAILS[0], 0.5, TAILS[1]), axis=1)
        return np.vstack([rows.mean(axis=1), sd / np.sqrt(effective_size(block)), sd, quantiles])
