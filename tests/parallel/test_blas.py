"""A job has one BLAS thread, also in a worker that loads its BLAS late."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import workers
from backends import load
from programs import BERNOULLI, BERNOULLI_DATA

from ehmc_stan.parallel.runners import open_runner

LATE = """
from threadpoolctl import threadpool_info
from ehmc_stan.parallel.blas import one_blas_thread
def threads(): return [pool["num_threads"] for pool in threadpool_info()]
with one_blas_thread:
    import numpy, scipy.linalg
    before = threads()
    with one_blas_thread:
        assert set(threads()) == {1}, threads()
assert threads() == before
"""


def test_a_blas_that_is_loaded_later_is_limited_too():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.run([sys.executable, "-c", LATE], env=environment).returncode == 0


def test_a_spawned_worker_has_one_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        open_runner(load(BERNOULLI, BERNOULLI_DATA), None, pool) as runner,
    ):
        assert set(runner.map(workers.blas_threads, [()])[0]) <= {1}
