"""The table of what each sampler's effective draws cost, and the verdict that goes with it."""

import shutil
import textwrap
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from ehmc_stan.core.arrays import Floats
from ehmc_stan.core.errors import EhmcError, explained_errors, warn
from ehmc_stan.core.messages import name_flagged
from ehmc_stan.diagnostics.advice import ESS_LIMIT, RHAT_LIMIT
from ehmc_stan.diagnostics.agreement import Agreement, compare
from ehmc_stan.diagnostics.ess import effective_size, varies
from ehmc_stan.results.runs import PREFIXES, TITLES, Columns, StoredRun, checked_groups, runs_of

# Estimates of the least ESS vary by about this factor between seeds, so a smaller ratio is noise.
NOISE_RATIO = 1.2


class EfficiencyTable(pd.DataFrame):
    """A DataFrame that prints transposed, so that no column is hidden, with its notes below."""

    def __repr__(self) -> str:
        width = pd.get_option("display.width") or shutil.get_terminal_size().columns
        notes = (textwrap.fill(note, width - 1) for note in self.attrs.get("notes", ()))
        return "\n".join([self._sideways().to_string(), "", *notes]).rstrip()

    def _repr_html_(self) -> str:
        notes = (f"<p>{escape(note)}</p>" for note in self.attrs.get("notes", ()))
        return self._sideways().to_html() + "".join(notes)

    def _sideways(self) -> pd.DataFrame:
        shown = self.astype(object).map(_figure)
        if "rhat_max" in self and pd.api.types.is_float_dtype(self["rhat_max"]):
            # It is judged against 1.01, so three digits are too few.
            shown["rhat_max"] = self["rhat_max"].map("{:.3f}".format)
        return shown.T


@explained_errors()
def efficiency(idata: Any) -> pd.DataFrame:
    """Tabulate each sampler's effective sample size (ESS) against its whole cost.

    Minima and maxima are over the scalars of the `parameters` block, on their constrained scale,
    and skip constants. A reused calibration is charged in full, at what it first cost. The three
    columns per sampling gradient are the paper's measures, which leave calibration and warm-up out.

    Args:
        idata: A result of `sample`, or its file.

    Returns:
        A `pandas.DataFrame` with the row "ehmc" and, after `compare_nuts`, the row "nuts". It
        prints transposed, above its `attrs["notes"]`, which say who wins and what to distrust.

    Columns:
        ess_per_evaluation: The lesser of `ess_bulk_min` and `ess_tail_min`, over the sum of
            `evaluations_warmup` and `evaluations_sampling`.
        ess_per_second: The same ESS over `seconds`.
        ess_bulk_min, ess_tail_min: The least bulk ESS and the least tail ESS.
        ess_variance_min: The least ESS of (θ − mean)², which sets the error of a variance.
        rhat_max: The largest rank-normalized R-hat. It is the nested R-hat for many short chains.
        divergences: The number of draws with a divergent transition.
        evaluations_warmup: Evaluations of the density or its gradient in calibration or warm-up.
        evaluations_sampling: Those made for the draws: the sum of `n_steps`.
        seconds: The wall time of both phases, without compilation and loading.
        backend: What evaluated the model: "embedded", "bridgestan" or "cmdstan".
        ess_mean_per_sampling_gradient: The least ESS of θ, not rank-normalized, over
            `evaluations_sampling`.
        ess_square_per_sampling_gradient: The same for θ².
        esjd_per_sampling_gradient: The mean squared jump between draws, over the mean of `n_steps`.
            The paper divides by the steps of all its 100,000 draws, so its figures are this one
            over 100,000.
        posteriors_agree: Whether the two runs' marginals agree within Monte Carlo error. It is
            there only with a NUTS run.

    Raises:
        EhmcError: If `idata` is not a result of `sample`, or is of a newer format.

    Warns:
        EhmcWarning: If the two posteriors disagree.
    """
    table, messages = _tabulate(runs_of(idata))
    warn(*messages)
    return table


def efficiency_report(idata: Any) -> str:
    """Give the table and its notes as plain text, without a warning."""
    return repr(_tabulate(runs_of(idata))[0])


def disagreements(idata: Any) -> list[str]:
    """Give the warning that the two posteriors differ, if there are two and they do."""
    if PREFIXES["nuts"] + "posterior" not in checked_groups(idata):
        return []
    ours, theirs = (run.parameters for run in runs_of(idata))
    return _warnings(agreement(ours, theirs), ours)


def agreement(ours: Columns, theirs: Columns) -> Agreement:
    """Test, for each scalar, whether the two runs have the same marginal."""
    if ours.names != theirs.names:
        raise EhmcError("The eHMC and NUTS posteriors no longer hold the same variables.")
    width = min(ours.width, theirs.width)
    return compare(ours.blocks(width), theirs.blocks(width))


def _tabulate(runs: list[StoredRun]) -> tuple[pd.DataFrame, list[str]]:
    rows = {run.sampler: _row(run) for run in runs}
    table = EfficiencyTable(list(rows.values()), index=pd.Index(list(rows), name="sampler"))
    notes, messages = [], []
    if len(runs) == 2:
        found = agreement(*(run.parameters for run in runs))
        messages = _warnings(found, runs[0].parameters)
        tested = np.count_nonzero(~np.isnan(found.errors))
        table["posteriors_agree"] = bool(tested) and not messages
        notes += [_verdict(table, "evaluation"), _verdict(table, "second"), *_backends(table)]
        notes += messages or [
            f"The posteriors agree within Monte Carlo error (parameters compared: {tested:,})."
            if tested
            else "The posteriors could not be compared: there are too few draws that vary."
        ]
    notes += [note for sampler, row in rows.items() for note in _failed_checks(sampler, row)]
    if runs[0].stats.attrs.get("reused_calibration_evaluations"):
        notes.append("The calibration was reused, and what it first cost is charged here in full.")
    if any(run.parameters.diagnostics.nested for run in runs):
        notes.append("R-hat is the nested R-hat where the chains are many and short.")
    table.attrs["notes"] = notes
    return table, messages


def _row(run: StoredRun) -> dict[str, Any]:
    columns, cost = run.parameters, run.cost
    bulk, tail, rhat, _ = columns.diagnostics
    ess = _least(np.minimum(bulk, tail))
    of_mean, of_square, of_variance, jumps = columns.measure(_classic_measures, 4)
    transitions = run.stats["n_steps"].size
    return {
        "ess_per_evaluation": _ratio(ess, cost.evaluations),
        "ess_per_second": _ratio(ess, cost.seconds),
        "ess_bulk_min": _least(bulk),
        "ess_tail_min": _least(tail),
        "ess_variance_min": _least(of_variance),
        "rhat_max": -_least(-rhat),
        "divergences": int(run.stats["diverging"].values.sum()),
        "evaluations_warmup": cost.warmup,
        "evaluations_sampling": cost.sampling,
        "seconds": cost.seconds,
        "backend": str(run.stats.attrs["backend"]),
        "ess_mean_per_sampling_gradient": _ratio(_least(of_mean), cost.sampling),
        "ess_square_per_sampling_gradient": _ratio(_least(of_square), cost.sampling),
        "esjd_per_sampling_gradient": _ratio(jumps.sum() * transitions, cost.sampling),
    }


def _classic_measures(block: Floats) -> Floats:
    """Give each scalar's ESS of θ, θ² and (θ − mean)², without ranks, and its mean squared jump."""
    with np.errstate(all="ignore"):
        spread = (block - block.mean(axis=(1, 2), keepdims=True)) ** 2
        sizes = [effective_size(series) for series in (block, block**2, spread)]
        jumps = (np.diff(block) ** 2).sum(axis=(1, 2)) / block[0, :, 1:].size
    return np.vstack([np.where(varies(block), sizes, np.nan), jumps])


def _least(values: Floats) -> float:
    return float(np.fmin.reduce(values, initial=np.nan))


def _ratio(amount: float, cost: float) -> float:
    return float(amount / cost) if cost > 0 else np.nan


def _warnings(found: Agreement, columns: Columns) -> list[str]:
    if not found.differs.any():
        return []
    listed = name_flagged(columns.names, found.differs, found.errors.round(1))
    return [
        f"The eHMC and NUTS posteriors disagree, beyond Monte Carlo error, on {listed}; in "
        "brackets is the difference in standard errors. At least one run is wrong: suspect first "
        "one with divergences or a high R-hat, and look at ehmc_stan.plot_comparison(idata)."
    ]


def _verdict(table: pd.DataFrame, unit: str) -> str:
    rates = table[f"ess_per_{unit}"]
    if not (rates > 0).all():
        return f"Per {unit} there is no winner, because a run has no such figure."
    winner, loser = ("ehmc", "nuts") if rates["ehmc"] > rates["nuts"] else ("nuts", "ehmc")
    ratio = rates[winner] / rates[loser]
    return (
        f"{TITLES[winner]} wins per {unit}, with {_figure(ratio)} times the effective draws of "
        f"{TITLES[loser]}{', which is within the noise of ESS' if ratio < NOISE_RATIO else ''}."
    )


def _backends(table: pd.DataFrame) -> list[str]:
    ours, theirs = table["backend"]
    if ours == theirs:
        return []
    return [
        f"The seconds come from different backends (eHMC: {ours}, NUTS: {theirs}), whose gradients "
        "differ in speed. The figure per evaluation compares the samplers alone."
    ]


def _failed_checks(sampler: str, row: dict[str, Any]) -> list[str]:
    checks = {
        f"R-hat above {RHAT_LIMIT}": row["rhat_max"] > RHAT_LIMIT,
        f"ESS below {ESS_LIMIT}": min(row["ess_bulk_min"], row["ess_tail_min"]) < ESS_LIMIT,
        "divergences": row["divergences"] > 0,
    }
    failed = ", ".join(name for name, fails in checks.items() if fails)
    return [f"The figures of {TITLES[sampler]} are unreliable: it has {failed}."] if failed else []


def _figure(value: Any) -> str:
    if isinstance(value, bool | np.bool_) or not isinstance(value, int | float | np.number):
        return str(value)
    short = f"{value:.3g}"
    return f"{value:,.0f}" if isinstance(value, int | np.integer) or "e+" in short else short
