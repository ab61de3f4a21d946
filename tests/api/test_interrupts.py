"""Ctrl-C in each stage of a call."""

import signal
import threading
from contextlib import nullcontext

import numpy as np
import psutil
import pytest
from programs import SHIFTED_DATA, same_draws, sample

import ehmc_stan
from bench import conjugate
from bench.problem import MODELS
from ehmc_stan import SamplingInterrupted, Settings
from ehmc_stan.api import resources
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.results.compat import groups_of


class CtrlC(Reporter):
    """Signals this process once a stage has done some work."""

    def __init__(self, name):
        self.name, self.armed = name, False

    def stage(self, name, total=None):
        self.armed = name.startswith(self.name)

    def update(self, done, detail=""):
        if self.armed and done > 0:
            self.armed = False
            signal.raise_signal(signal.SIGINT)


@pytest.fixture
def interrupt(monkeypatch, no_cmdstan):
    """Give a function that interrupts a call in a stage, and checks that nothing still runs."""

    def run(stage, call, *arguments, **keywords):
        threads, children = set(threading.enumerate()), psutil.Process().children(recursive=True)
        with monkeypatch.context() as patch, pytest.raises(SamplingInterrupted) as caught:
            patch.setattr(resources, "open_reporter", lambda _: nullcontext(CtrlC(stage)))
            call(*arguments, **keywords)
        assert set(threading.enumerate()) <= threads
        assert set(psutil.Process().children(recursive=True)) <= set(children)
        return caught.value

    # A shell starts its background jobs with the signal ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield run
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("stage", ["Population Monte Carlo", "Learning", "Moving"])
@pytest.mark.parametrize("call", [ehmc_stan.sample, ehmc_stan.calibrate])
def test_during_calibration_there_are_no_draws(interrupt, shifted, stage, call):
    settings = None if stage == "Moving" else Settings(family="gaussian", epochs=2)
    stop = interrupt(stage, call, shifted, SHIFTED_DATA, settings=settings, backend="embedded")
    assert isinstance(stop, KeyboardInterrupt) and stop.idata is None


@pytest.mark.filterwarnings("ignore::ehmc_stan.EhmcWarning")  # so few draws get a warning
def test_during_sampling_the_draws_so_far_are_kept(interrupt, shifted):
    size = {"chains": 2, "thin": 1000, "settings": Settings(recalibrations=0)}
    stop = interrupt("Sampling", sample, shifted, SHIFTED_DATA, iter_sampling=10**9, **size)
    kept = stop.idata["posterior"]["x"].values
    assert stop.idata["sample_stats"].attrs["interrupted"] and 0 < kept.shape[1] < 10**6
    whole, _ = sample(shifted, SHIFTED_DATA, iter_sampling=1000 * kept.shape[1], **size)
    assert any(np.array_equal(kept[0], chain) for chain in whole["posterior"]["x"].values)


def test_during_nuts_the_whole_ehmc_run_is_kept(interrupt, write_model):
    program = write_model("parameters { real x; } model { x ~ std_normal(); }")
    stop = interrupt("NUTS", sample, program, compare_nuts={"iter_warmup": 10**7})
    assert "nuts_posterior" not in groups_of(stop.idata)
    assert same_draws(stop.idata, sample(program)[0])


def test_draws_from_an_interruption_come_with_their_warnings(interrupt, shifted):
    stop = interrupt("NUTS", sample, shifted, SHIFTED_DATA, iter_sampling=20, compare_nuts=True)
    with pytest.warns(ehmc_stan.EhmcWarning) as caught:
        assert stop.idata is stop.idata
    assert sum("effective sample size" in str(warning.message) for warning in caught) == 1


def test_during_the_check_the_whole_run_is_kept(monkeypatch):
    def stop(_values):
        raise KeyboardInterrupt

    monkeypatch.setattr("ehmc_stan.sampling.run.diagnose", stop)
    with pytest.raises(ehmc_stan.SamplingInterrupted) as caught:
        ehmc_stan.sample(MODELS / "bernoulli.stan", MODELS / "bernoulli.json", seed=1)
    assert caught.value.idata["posterior"]["theta"].shape == (4, 1000)


def test_cross_validation_stops_among_its_folds(interrupt):
    case = conjugate.hierarchy(1, 6, 8, 1.5)
    job = case.program, case.data, sample(case.program, case.data)[0]
    stop = interrupt("Scoring", ehmc_stan.cross_validate, *job, folds="group", backend="embedded")
    assert stop.idata is None
