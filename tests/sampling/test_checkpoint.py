"""A killed call goes on from its checkpoint, with the draws of an unbroken run."""

import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import workers
from programs import MODELS, SHIFTED, SHIFTED_DATA, same_draws, sample

import ehmc_stan
from ehmc_stan import EhmcError, Settings
from ehmc_stan.core.particles import Round
from ehmc_stan.parallel.journal import Entry, Journal
from ehmc_stan.parallel.threads import ThreadRunner
from ehmc_stan.sampling import checkpoint
from ehmc_stan.sampling.audit import Fault
from ehmc_stan.sampling.run import Sampling
from ehmc_stan.storage import checkpoint_file

FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint_version_1" / "shifted.checkpoint"
TWO_MODES = """parameters { vector[2] x; }
    model { target += log_mix(0.3, normal_lpdf(x | -4, 0.5), student_t_lpdf(x | 5, 3, 1)); }
    generated quantities { real<lower=-2> noise = normal_rng(0, 1); }"""
PRHMC = Settings(
    family="gaussian", training_particles=500, particles=40, max_rounds=3, refresh_probability=0.2
)


@pytest.fixture
def snapshots(monkeypatch):
    """Write at every chance, and keep each file: a kill leaves one of them."""
    found, write = [], checkpoint_file.write

    def keeping(path, *content):
        write(path, *content)
        found.append(Path(path).read_bytes())

    monkeypatch.setattr(checkpoint.Checkpoint, "_interval", 0.0)
    monkeypatch.setattr(checkpoint_file, "write", keeping)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    return found


def same_run(first, second):
    costs = [each["sample_stats"].attrs["calibration_evaluations"] for each in (first, second)]
    groups = ("posterior", "sample_stats", "calibration")
    return costs[0] == costs[1] and all(
        first[group][name].equals(second[group][name])
        for group in groups
        for name in first[group].data_vars
    )


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"settings": Settings(max_steps=1, nonlinear=False), "chains": 8},
        {"min_ess": 1500, "thin": 2},
        {"preset": "paper", "settings": PRHMC},
        "discarded",
    ],
    ids=["modes", "thinned", "min_ess", "prHMC", "a discarded run"],
)
def test_every_saved_state_leads_to_the_unbroken_run(
    write_model, tmp_path, snapshots, monkeypatch, arguments
):
    if arguments == "discarded":
        arguments, real = {}, Sampling._audit

        def failing_once(sampling, progress, *rest):
            found = real(sampling, progress, *rest)
            return found if progress.discarded else found._replace(faults=[Fault("a test")])

        monkeypatch.setattr(Sampling, "_audit", failing_once)
    program, path = write_model(TWO_MODES), tmp_path / "run"
    arguments = {"iter_sampling": 130, "chains": 3} | arguments
    unbroken, messages = sample(program, **arguments)
    assert same_run(sample(program, checkpoint=path, **arguments)[0], unbroken)
    saved = snapshots.copy()
    monkeypatch.setattr(checkpoint.Checkpoint, "_interval", 1e3)
    for content in (*saved[: -8 : 1 + len(saved) // 8], *saved[-8::2], saved[-1]):
        path.write_bytes(content)
        resumed, again = sample(program, checkpoint=path, **arguments)
        assert same_run(resumed, unbroken) and again == messages


def test_saved_work_is_not_done_again_even_in_calibration(
    shifted, tmp_path, snapshots, monkeypatch
):
    path, calls, execute = tmp_path / "run", [], ThreadRunner.execute
    monkeypatch.setattr(ThreadRunner, "execute", lambda *a: (calls.append(a[1]), execute(*a))[1])
    first, _ = sample(shifted, SHIFTED_DATA, iter_sampling=100, checkpoint=path)
    whole, saved = len(calls), snapshots.copy()
    for done in (6, len(saved) - 1):
        path.write_bytes(saved[done])
        calls.clear()
        # Without a seed, the file's is taken.
        result, _ = sample(shifted, SHIFTED_DATA, iter_sampling=100, checkpoint=path, seed=None)
        assert same_draws(result, first) and len(calls) <= max(0, whole - done)
    path.write_bytes(saved[6])
    with ThreadPoolExecutor(2) as pool:
        result, _ = sample(shifted, SHIFTED_DATA, iter_sampling=100, checkpoint=path, executor=pool)
    assert same_run(result, first)


def test_a_process_that_is_killed_goes_on(tmp_path):
    files, path = [str(MODELS / f"logistic.{kind}") for kind in ("stan", "json")], tmp_path / "run"
    size = {"iter_sampling": 200_000, "thin": 200}
    code = (
        "import ehmc_stan; from ehmc_stan.sampling import checkpoint; "
        f"checkpoint.LEAST_SECONDS = 0; ehmc_stan.sample(*{files}, seed=1, backend='embedded', "
        f"checkpoint={str(path)!r}, **{size})"
    )
    with subprocess.Popen([sys.executable, "-c", code]) as child:
        workers.wait_for(lambda: path.exists() and "values" in checkpoint_file.read(path)[1])
        child.kill()
    assert same_run(sample(*files, checkpoint=path, **size)[0], sample(*files, **size)[0])
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"seed": 2}, "seed"),
        ({"chains": 2}, "chains"),
        ({"iter_sampling": 60}, "iter_sampling"),
        ({"min_ess": 10}, "min_ess"),
        ({"inits": {"x": [1, 2, 3]}}, "inits"),
        ({"settings": Settings(nonlinear=False)}, "nonlinear"),
        ({"data": SHIFTED_DATA | {"center": 2}}, "data"),
        ({"model": SHIFTED.replace("center, 1", "center, 2")}, "program"),
    ],
)
def test_the_file_of_another_call_is_refused_and_left(write_model, tmp_path, change, name):
    call = {
        "model": SHIFTED,
        "data": SHIFTED_DATA,
        "iter_sampling": 50,
        "checkpoint": tmp_path / "run",
    }
    sample(**call | {"model": write_model(SHIFTED)})
    content, other = call["checkpoint"].read_bytes(), call | change
    with pytest.raises(EhmcError, match=f"another call, which differs in: {name}\\."):
        sample(**other | {"model": write_model(other["model"])})
    assert call["checkpoint"].read_bytes() == content


def test_a_damaged_or_newer_file_is_refused_and_left(shifted, tmp_path):
    path = tmp_path / "run"
    sample(shifted, SHIFTED_DATA, iter_sampling=50, checkpoint=path)
    whole = path.read_bytes()
    places = [0, 21, 22, *np.random.default_rng(1).integers(len(whole), size=20), len(whole) - 1]
    flipped = [whole[:n] + bytes([whole[n] ^ 4]) + whole[n + 1 :] for n in places]
    for content in (*flipped, *(whole[:n] for n in places), whole + b"0", b"my notes"):
        path.write_bytes(content)
        with pytest.raises(EhmcError, match=r"(damaged|format version 5).*left as it is"):
            sample(shifted, SHIFTED_DATA, iter_sampling=50, checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(EhmcError, match="folder does not exist"):
        sample(shifted, SHIFTED_DATA, checkpoint=tmp_path / "none" / "run")


def test_a_full_disk_costs_a_warning_and_no_draw(shifted, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    result, (message,) = sample(shifted, SHIFTED_DATA, checkpoint=tmp_path / "run")
    assert "No space left" in message and same_draws(result, sample(shifted, SHIFTED_DATA)[0])


def test_a_journal_builds_nothing_but_values():
    for result in (Path("a"), ehmc_stan.sample, np.load):
        assert Journal([Entry("key", 1, pickle.dumps([result]))], print).recall("key") is None
    assert Journal([Entry("key", 1, pickle.dumps([Round("move", 1, 2, 3, 4)]))], print).recall(
        "key"
    ) == (
        [Round("move", 1, 2, 3, 4)],
        1,
    )


def test_version_1_still_goes_on(shifted, tmp_path):
    path = shutil.copy(FIXTURE, tmp_path)
    before = checkpoint_file.read(path)[1]["values"]
    result, _ = sample(shifted, SHIFTED_DATA, iter_sampling=200, checkpoint=path)
    x = result["posterior"]["x"].values
    assert 0 < before.shape[1] < 200 and np.array_equal(x[:, : before.shape[1]], before[:, :, :3])
    assert abs(x.mean() - 1) < 0.1 and abs(x.std() - 1) < 0.1


def test_version_2_still_goes_on_at_its_stride(shifted, tmp_path):
    path = shutil.copy(FIXTURE.parents[1] / "checkpoint_version_2" / FIXTURE.name, tmp_path)
    stride = checkpoint_file.read(path)[0]["progress"]["chains"]["stride"]
    settings = Settings(max_steps=1, integrator="leapfrog")
    result, _ = sample(shifted, SHIFTED_DATA, iter_sampling=200, checkpoint=path, settings=settings)
    x = result["posterior"]["x"].values
    assert 1 < stride <= result["sample_stats"].attrs["transitions_per_draw"]
    assert abs(x.mean() - 1) < 0.15 and abs(x.std() - 1) < 0.1
