"""Trying a program in another process first, where a crash of the embedded runtime is harmless."""

import json
import os
import subprocess
import sys
from pathlib import Path

from ehmc_stan.core.arrays import Floats
from ehmc_stan.model import embedded, runtime_copies
from ehmc_stan.model.runtime_messages import UnsupportedError

_SCRIPT = Path(__file__).with_name("trial_process.py")


def survive(inputs: embedded.Inputs, points: list[Floats]) -> int:
    """Build a model and evaluate it, or raise `UnsupportedError` if that ends the process.

    Give the evaluations of the density. There are none if no process can be started.
    """
    job = {
        "library": str(runtime_copies.runtime_path()),
        "text": embedded.with_manifest(inputs),
        "seed": inputs.seed,
        "points": [point.tolist() for point in points],
    }
    try:
        done = subprocess.run(
            [sys.executable, "-I", "-S", str(_SCRIPT)],
            input=json.dumps(job).encode(),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | dict.fromkeys(inputs.switches, "1"),
            check=False,
        )
    except OSError:
        return 0
    # Python's own errors give 1 or 2, and say nothing about the runtime.
    if done.returncode not in (0, 1, 2):
        raise UnsupportedError("the runtime crashes on it")
    return 0 if done.returncode else len(points)
