"""Evaluating the sweep's programs on the embedded backend, in a process that may crash."""

import multiprocessing
import os
import re
import tempfile
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from conformance import ours
from conformance.functions_programs import DRAWS, POINTS, data
from conformance.oracle import SEED
from conformance.ours import SECONDS
from ehmc_stan.language.program import Program
from ehmc_stan.model import embedded
from ehmc_stan.model.library import Handle
from ehmc_stan.model.stanc import compile_as_written
from ehmc_stan.model.switches import Switches


class Answer(NamedTuple):
    """A row for each point: the density and its gradient, or the output. Or a row of draws."""

    rows: list[list[float]]
    warnings: tuple[str, ...] = ()


def _loaded(source: str, switches: Switches, bare: bool) -> tuple[Handle, tuple[str, ...]]:
    if bare:
        mir = compile_as_written(Program(source, ""))
        return embedded.construct(embedded.Inputs(mir, data(), SEED, switches)), ()
    with tempfile.TemporaryDirectory(prefix="conformance-") as folder:
        program, values = Path(folder, "program.stan"), Path(folder, "data.json")
        program.write_text(source, encoding="utf-8")
        values.write_text(data(), encoding="utf-8")
        model = ours.load(program, values)
    if switches:
        return embedded.construct(model.embedded_inputs._replace(switches=switches)), ()
    return model._handle, model.warnings


def _evaluate(source: str, place: str, random: bool, bare: bool) -> Answer:
    switches = embedded.PLAIN_OUTPUT if place == "interpreted" else ()
    (handle, warnings), points = _loaded(source, switches, bare), np.array(POINTS)
    if place not in ("generated", "interpreted", "data"):
        return Answer([np.hstack(handle.gradient(point)).tolist() for point in points], warnings)
    if handle.width(True, True) == handle.dimension:
        raise RuntimeError(" ".join(warnings) or "the output is missing")
    rng = handle.new_rng(SEED + 1)
    if random and place != "data":
        return Answer(
            [[handle.constrain(points[0], True, rng)[-1] for _ in range(DRAWS)]], warnings
        )
    return Answer([[handle.constrain(point, True, rng)[-1]] for point in points], warnings)


def _serve(connection: Connection) -> None:
    # The runtime writes a line about each program that it interprets.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    while True:
        job = connection.recv()
        try:
            connection.send(_evaluate(*job))
        except Exception as error:
            reason = re.sub(r"^.*cannot run all of '[^']*': ", "", " ".join(str(error).split()))
            connection.send(f"refused: {reason or repr(error)}")


class Worker:
    """Gives the `Answer` for a program, or the text of what went wrong."""

    def __init__(self, bare: bool) -> None:
        self._bare = bare
        self._process: Any = None

    def ask(self, source: str, place: str, random: bool) -> Answer | str:
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._connection, other = context.Pipe()
            self._process = context.Process(target=_serve, args=(other,))
            self._process.start()
            other.close()
        self._connection.send((source, place, random, self._bare))
        try:
            if self._connection.poll(SECONDS):
                return self._connection.recv()
            problem = f"crashed: no answer in {SECONDS} seconds"
        except EOFError:
            problem = "crashed: the process died"
        self.close()
        return problem

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None
