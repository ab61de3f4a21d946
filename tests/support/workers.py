"""Tasks for the tests of runners, in a module that worker processes can import."""

import os
import signal
import sys
import time
from pathlib import Path

from threadpoolctl import threadpool_info

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.native.control import DONE, EVALUATIONS, STOP

PATIENCE = 60


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "The condition never came true."
        time.sleep(0.01)


def square(context, number):
    context.control[EVALUATIONS] += number
    context.control[DONE] += 1
    return number**2


def refuse(context, message):
    raise EhmcError(message)


def until_stopped(context, sign):
    Path(sign).touch()
    wait_for(lambda: context.control[STOP])
    Path(sign).unlink()
    return "partial"


def meet(context, folder, count):
    """Wait until `count` processes are in this task. Give the process and its model's identity."""
    (Path(folder) / str(os.getpid())).touch()
    wait_for(lambda: len(list(Path(folder).iterdir())) >= count)
    return os.getpid(), vars(context.model).setdefault("first_used", time.time_ns())


def die_once(context, sign, task, *arguments):
    """Kill the first worker that finishes this task, before it can answer."""
    result = task(context, *arguments)
    try:
        Path(sign).touch(exist_ok=False)
    except FileExistsError:
        return result
    os.kill(os.getpid(), signal.SIGKILL)


def standard_input():
    return sys.stdin.read()


def linger(sign):
    Path(sign).write_text(str(os.getpid()))
    time.sleep(2 * PATIENCE)


def blas_threads(context):
    """Give the threads of each BLAS that is loaded."""
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
