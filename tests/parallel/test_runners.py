"""Threads, a process pool and a Dask cluster: the same results, counts, errors and interrupts."""

import _thread
import multiprocessing
import shutil
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import workers
from backends import load, needs_bridgestan
from programs import BERNOULLI, BERNOULLI_DATA, MODELS, SHIFTED_DATA, same_draws, sample
from solvers import DECAY

from ehmc_stan import EhmcError, Settings
from ehmc_stan.model import runtime_threads
from ehmc_stan.parallel import executors, worker
from ehmc_stan.parallel.evaluation import evaluate
from ehmc_stan.parallel.runners import open_runner
from ehmc_stan.parallel.tasks import Stopped

SCHOOLS = MODELS / "eight_schools.stan", MODELS / "eight_schools.json"
MEAN = """
    data { int N; vector[N] y; }
    parameters { real mu; }
    model { y ~ normal(mu, 1); }
"""


def process_pool():
    return ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def pool():
    with process_pool() as executor:
        yield executor


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as connection:
        yield connection


@pytest.fixture(params=["pool", "client"])
def remote(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=[None, "pool", "client"])
def anywhere(request):
    return request.param and request.getfixturevalue(request.param)


@pytest.fixture
def model():
    return load(BERNOULLI, BERNOULLI_DATA)


@pytest.fixture
def large(write_model):
    """Give a model whose data is too large to go with every job, and that no worker has seen."""
    y = np.random.default_rng(1).normal(size=10_000)
    return load(write_model(MEAN), {"N": len(y), "y": y}, seed=time.time_ns() % 2**31)


def assert_same_run(first, second):
    assert same_draws(first, second) and same_draws(first, second, "sample_stats")
    counts = (run["sample_stats"].attrs["calibration_evaluations"] for run in (first, second))
    assert next(counts) == next(counts)


def test_results_come_in_order_and_all_work_is_counted(model, anywhere):
    seen = []
    with open_runner(model, 2, anywhere) as runner:
        assert runner.map(workers.square, []) == []
        squares = runner.map(workers.square, [(n,) for n in range(20)], seen.append)
    assert squares == [n**2 for n in range(20)]
    assert runner.evaluations == sum(range(20))
    assert seen == sorted(seen) and seen[-1] == 20


def test_workers_give_the_local_draws(remote):
    arguments = {"iter_sampling": 100, "settings": Settings(calibration_budget=5000)}
    local, messages = sample(*SCHOOLS, **arguments)
    spread, same_messages = sample(*SCHOOLS, executor=remote, **arguments)
    assert_same_run(local, spread)
    assert messages == same_messages


def test_the_papers_stages_and_a_lambda_reach_the_workers(shifted, remote):
    settings = Settings(
        family="gaussian",
        training_particles=500,
        particles=48,
        stopping_rule=lambda start, position, velocity, elapsed: elapsed > 1.5,
    )
    arguments = {"iter_sampling": 50, "preset": "paper", "settings": settings}
    local, _ = sample(shifted, SHIFTED_DATA, **arguments)
    assert_same_run(local, sample(shifted, SHIFTED_DATA, executor=remote, **arguments)[0])


def test_workers_need_no_files_and_draw_the_same_transformed_data(write_model, remote):
    write_model("real c = normal_rng(0, 5);", "gone/center.stan")
    program = write_model(
        "transformed data {\n#include center.stan\n}"
        "parameters { real x; } model { x ~ normal(c, 1); }"
        "generated quantities { real copy = c; }",
        "gone/model.stan",
    )
    local, _ = sample(program, iter_sampling=50)
    submit = executors.ExecutorRunner._submit

    def without_files(*arguments, **keywords):
        shutil.rmtree(program.parent, ignore_errors=True)
        return submit(*arguments, **keywords)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(executors.ExecutorRunner, "_submit", without_files)
        assert_same_run(local, sample(program, iter_sampling=50, executor=remote)[0])
    assert not program.parent.exists()


def test_a_pool_of_threads_serves_too_and_keeps_no_model(model):
    local, _ = sample(BERNOULLI, BERNOULLI_DATA)
    with ThreadPoolExecutor(2) as threads:
        assert_same_run(local, sample(BERNOULLI, BERNOULLI_DATA, executor=threads)[0])
    assert worker.keep(model.recipe.key, None) is None


def test_a_stan_model_of_the_embedded_runtime_travels(pool):
    import stanli

    built = stanli.bridgestan_model(stan_file=str(BERNOULLI), data=BERNOULLI_DATA.read_text())
    assert_same_run(sample(built)[0], sample(built, executor=pool)[0])


@needs_bridgestan
def test_a_library_travels_to_a_worker_that_cannot_see_its_file():
    built = load(BERNOULLI, BERNOULLI_DATA, "bridgestan")._handle.library.path
    model = load(Path(built), BERNOULLI_DATA, "bridgestan")
    payload = worker.ModelPayload.of(model.recipe)
    elsewhere = payload._replace(recipe=replace(model.recipe, library="/nowhere/model.so"))
    assert elsewhere.build().layout.column_names == model.layout.column_names


def test_large_data_travels_once_a_worker_and_is_built_once(large, remote, tmp_path, monkeypatch):
    carried, submit = [], executors.ExecutorRunner._submit

    def counting(runner, batch, n, carry):
        carried.append(carry)
        return submit(runner, batch, n, carry)

    monkeypatch.setattr(executors.ExecutorRunner, "_submit", counting)
    builds = set()
    with open_runner(large, None, remote) as runner:
        for name in "abc":
            (tmp_path / name).mkdir()
            builds.update(runner.map(workers.meet, [(tmp_path / name, 2)] * 8))
    assert len(builds) == 2
    # Dask's workers get it from the scheduler instead.
    assert sum(carried) == (2 if isinstance(remote, ProcessPoolExecutor) else 0)


def test_dask_workers_let_go_of_a_large_model(large, client):
    key = large.recipe.key

    def holding():
        return list(client.run(lambda: worker.keep(key, None) is not None).values())

    with open_runner(large, None, client):
        assert holding() == [True, True]
    workers.wait_for(lambda: not any(holding()))


def test_an_error_arrives_as_it_was_raised_and_the_runner_goes_on(model, anywhere):
    with open_runner(model, 2, anywhere) as runner:
        with pytest.raises(EhmcError, match=r"^No such luck\.$"):
            runner.map(workers.refuse, [("No such luck.",)] * 3)
        with pytest.raises(TypeError):
            runner.map(workers.square, [(None,)])
        assert runner.map(workers.square, [(3,)]) == [9]


def test_another_version_on_a_worker_is_refused(model, pool, monkeypatch):
    monkeypatch.setattr(executors, "__version__", "0.0.0")
    with open_runner(model, None, pool) as runner, pytest.raises(EhmcError, match="same version"):
        runner.map(workers.square, [(1,)])


def test_workers_probe_within_the_budget(write_model, remote):
    model = load(write_model(DECAY))
    with open_runner(model, 1, remote) as runner:
        with runner.probing(np.zeros((1, 1))):
            assert evaluate(runner, np.array([[10.0]])).log_densities == -np.inf
        assert np.isfinite(evaluate(runner, np.array([[10.0]])).log_densities)


def test_an_executor_that_is_closed_or_none_at_all_is_refused(model):
    with ThreadPoolExecutor(1) as closed:
        pass
    with pytest.raises(EhmcError, match="takes no work"):
        sample(BERNOULLI, BERNOULLI_DATA, executor=closed)
    with pytest.raises(EhmcError, match="Dask Client, not int"):
        open_runner(model, None, 4)


def test_ctrl_c_ends_running_jobs_and_drops_the_others(model, anywhere, tmp_path, monkeypatch):
    for module in (executors, runtime_threads):  # for a busy machine
        monkeypatch.setattr(module, "GRACE_SECONDS", workers.PATIENCE)
    signs = [tmp_path / str(n) for n in range(8)]

    def interrupt():
        workers.wait_for(lambda: sum(sign.exists() for sign in signs) == 2)
        _thread.interrupt_main()

    with open_runner(model, 2, anywhere) as runner, ThreadPoolExecutor(1) as side:
        side.submit(interrupt)
        with pytest.raises(Stopped) as stop:
            runner.map(workers.until_stopped, [(sign,) for sign in signs])
        assert sorted(stop.value.results, key=bool) == [None] * 6 + ["partial"] * 2
        assert not any(sign.exists() for sign in signs)
        assert runner.map(workers.square, [(3,)]) == [9]


def test_a_model_without_thread_support_runs_one_task_at_a_time_in_all_calls(model):
    model.thread_safe, inside = False, threading.Lock()

    def alone(context):
        assert inside.acquire(blocking=False)
        time.sleep(0.005)
        inside.release()
        return True

    def call(_):
        with open_runner(model, 2) as runner:
            return runner.map(alone, [()] * 4)

    with ThreadPoolExecutor(2) as callers:
        assert list(callers.map(call, range(2))) == [[True] * 4] * 2


def sample_with_a_death(program, data, executor, sign):
    """Sample, and kill the first worker to finish a chain."""
    run = executors.ExecutorRunner.execute

    def deadly(runner, task, jobs, watch=None):
        if task.__name__ == "_run_chain":
            task, jobs = workers.die_once, [(sign, task, *job) for job in jobs]
        return run(runner, task, jobs, watch)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(executors.ExecutorRunner, "execute", deadly)
        result = sample(program, data, executor=executor)
    assert sign.exists()
    return result


def test_a_broken_pool_costs_a_warning_and_nothing_else(tmp_path):
    with process_pool() as doomed:
        spread, messages = sample_with_a_death(BERNOULLI, BERNOULLI_DATA, doomed, tmp_path / "dead")
    assert_same_run(sample(BERNOULLI, BERNOULLI_DATA)[0], spread)
    assert sum("lost its workers" in message for message in messages) == 1


def test_a_killed_dask_worker_changes_nothing(write_model, large, client, tmp_path):
    program, data = write_model(MEAN), large.recipe.data
    local, messages = sample(program, data)
    spread, same_messages = sample_with_a_death(program, data, client, tmp_path / "dead")
    assert_same_run(local, spread)
    assert messages == same_messages
    client.wait_for_workers(2)
