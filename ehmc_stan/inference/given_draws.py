"""Draws that were made earlier: their unconstrained points, and a program's output at them."""

from typing import TYPE_CHECKING

import numpy as np

from ehmc_stan.core.arrays import Booleans, Floats, Integers
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.messages import did_you_mean
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.request import EMBEDDED
from ehmc_stan.diagnostics.causes import failed_output
from ehmc_stan.inputs.numbers import BadValueError, describe, label
from ehmc_stan.model.completion import unconstrain_with
from ehmc_stan.model.coordinates import flagged
from ehmc_stan.model.explanation import explain
from ehmc_stan.model.model import Model
from ehmc_stan.native.control import DONE, HANDLE, STOP
from ehmc_stan.native.jit import Indices, Matrix, compiled
from ehmc_stan.native.model_calls import call, call_fast
from ehmc_stan.parallel.evaluation import MOST_BLOCKS, evaluate_here, in_blocks
from ehmc_stan.parallel.tasks import Runner, TaskContext

if TYPE_CHECKING:
    from ehmc_stan.results.earlier_fits import EarlierFit


def parameter_rows(model: Model, fit: "EarlierFit", argument: str) -> Floats:
    """Take the model's parameters by name, as rows shaped (chain, draw, column)."""
    variables, rows = fit.variables, np.empty((*fit.shape, model.layout.parameter_width))
    for variable in (each for each in model.layout.parameters if each.size):
        name = variable.name
        if name not in variables:
            raise EhmcError(
                f"The program's parameter '{name}' is missing from `{argument}`."
                f"{did_you_mean(name, variables)}"
            )
        if name in fit.gaps:
            raise EhmcError(fit.gaps[name])
        array = variables[name]
        if variable.kind == "complex" and array.dtype.kind == "f" and array.shape[-1] == 2:
            array = array[..., 0] + 1j * array[..., 1]
        if array.shape[2:] != variable.shape:
            raise EhmcError(
                f"The parameter '{name}' is {describe(variable.shape)} in the program with this "
                f"data, but {describe(array.shape[2:])} in each draw of `{argument}`."
            )
        if array.dtype.kind not in ("iufc" if variable.kind == "complex" else "iuf"):
            raise EhmcError(f"In `{argument}`, the parameter '{name}' holds {array.dtype} values.")
        if len(places := np.argwhere(~np.isfinite(array))):
            chain, draw, *index = places[0].tolist()
            raise EhmcError(
                f"In `{argument}`, '{label(name, tuple(index))}' is not finite in draw {draw} of "
                f"chain {chain}."
            )
        variable.write(rows, array)
    return rows


@compiled
def _unconstrain_rows(
    control: Indices, unconstrain: int, rows: Matrix, out: Matrix, failed: Indices
) -> None:
    for row in range(len(rows)):
        if not control[STOP]:
            # This function of Stan's takes four pointers too. The last is for an error message.
            values, position = rows[row].ctypes.data, out[row].ctypes.data
            failed[row] = call_fast(unconstrain, control[HANDLE], values, position, 0)


@compiled
def _constrain_rows(
    control: Indices, constrain: int, rng: int, positions: Matrix, out: Matrix, failed: Indices
) -> None:
    for row in range(len(positions)):
        if not control[STOP]:
            theta = positions[row].ctypes.data
            failed[row] = call(constrain, control[HANDLE], theta, out[row].ctypes.data, rng)
            control[DONE] += 1


def _has_lost(model: Model, positions: Floats) -> Booleans:
    """Tell which points have an infinite coordinate that several values depend on."""
    joint = flagged(model, lambda kind: kind.is_structured)
    return np.asarray(np.isinf(positions[:, joint]).any(axis=1))


def _unconstrain_block(context: TaskContext, rows: Floats, first: int, draws: int) -> Floats:
    model, failed = context.model, np.zeros(len(rows), np.int64)
    positions = np.zeros((len(rows), model.dimension))
    reordered = model.in_library_order(rows)
    _unconstrain_rows(context.control, model.unconstrain_address, reordered, positions, failed)
    # These may be off their constraint only by rounding, or on an edge that has no coordinates.
    for n in np.flatnonzero(failed | np.isnan(positions).any(axis=1) | _has_lost(model, positions)):
        values = {variable: variable.read(rows[n]) for variable in model.layout.parameters}
        try:
            start = np.full(model.dimension, 0.5)
            positions[n] = unconstrain_with(model.parameter_handle, values, start)[0]
        except BadValueError as error:
            chain, draw = divmod(first + int(n), draws)
            raise EhmcError(f"In draw {draw} of chain {chain} of the fit, {error}.") from None
    return positions


def _starts(count: int) -> range:
    """Give where each block begins. The blocks do not depend on the number of workers."""
    return range(0, count, max(1, -(-count // MOST_BLOCKS)))


def unconstrain(runner: Runner, rows: Floats) -> Floats:
    """Give the points of rows shaped (chain, draw, column). A value on its bound gives infinity."""
    chains, draws, width = rows.shape
    flat, starts = rows.reshape(chains * draws, width), _starts(chains * draws)
    jobs = [(flat[first : first + starts.step], first, draws) for first in starts]
    positions = np.concatenate(runner.map(_unconstrain_block, jobs))
    return positions.reshape(chains, draws, runner.model.dimension)


def write_output(
    context: TaskContext, positions: Floats, seed: int, out: Floats
) -> tuple[int, str]:
    """Fill `out` with the output at each position. Give the failures, and Stan's last message.

    A compiled model's thread must have evaluated the density first. That sets up Stan's autodiff,
    which a solver needs.
    """
    model, failed = context.model, np.zeros(len(out), np.int64)
    rng = model.new_rng(seed)
    with context.heeding_fatal_errors():
        _constrain_rows(
            context.control, model.constrain_address, rng.address, positions, out, failed
        )
    model.restore_order(out)
    if not len(rows := np.flatnonzero(failed)):
        return 0, ""
    out[rows] = model.constrain_parameters(positions[rows])
    return len(rows), explain(model, positions[rows[-1]], is_typical=True)


def _generate_block(context: TaskContext, positions: Floats, seed: int) -> tuple[Floats, int, str]:
    if context.model.backend != EMBEDDED:
        evaluate_here(context, positions[:1])
    out = np.empty((len(positions), context.model.layout.width))
    return out, *write_output(context, positions, seed, out)


def _columns_block(context: TaskContext, positions: Floats, seed: int, columns: Integers) -> Floats:
    return _generate_block(context, positions, seed)[0][:, columns]


def output_columns(runner: Runner, positions: Floats, columns: Integers, seed: int = 0) -> Floats:
    """Give some columns of the output at each row of positions. They are NaN where that fails."""
    jobs = [(block, seed, columns) for block in in_blocks(runner, positions)]
    return np.concatenate(runner.map(_columns_block, jobs))


def generate(
    runner: Runner, rows: Floats | None, positions: Floats, seed: int, reporter: Reporter
) -> tuple[Floats, tuple[str, ...]]:
    """Give the output at each draw, which begins with its `rows` if given, and the warnings."""
    chains, draws, _ = positions.shape
    flat, starts = (
        positions.reshape(chains * draws, runner.model.dimension),
        _starts(chains * draws),
    )
    seeds = np.random.default_rng(seed).choice(2**31, len(starts), replace=False).tolist()
    jobs = [(flat[first : first + starts.step], s) for first, s in zip(starts, seeds, strict=True)]
    reporter.stage("Generating quantities", len(flat))
    results = runner.map(_generate_block, jobs, reporter.update)
    failures, message = sum(r[1] for r in results), max((r[2] for r in results), key=bool)
    values: Floats = np.empty((len(flat), runner.model.layout.width))
    for first in reversed(starts):  # each block is freed once it is copied
        values[first : first + starts.step] = results.pop()[0]
    values = values.reshape(chains, draws, runner.model.layout.width)
    if rows is not None:
        values[:, :, : rows.shape[2]] = rows
    return values, (failed_output(failures, len(flat), message),) if failures else ()
