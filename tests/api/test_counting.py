"""Every evaluation of the model is reported. The count here is kept outside the package."""

import ctypes
import itertools
import json
import subprocess
import warnings

import pytest
from programs import SHIFTED_DATA, sample

import ehmc_stan
from bench import conjugate, simulated, synthetic
from ehmc_stan import Settings
from ehmc_stan.model import embedded
from ehmc_stan.model.library import Handle
from ehmc_stan.model.model import Model

POINTER = ctypes.c_void_p
GRADIENT = ctypes.CFUNCTYPE(ctypes.c_int, POINTER, ctypes.c_bool, ctypes.c_bool, *[POINTER] * 4)
FAST_GRADIENT = ctypes.CFUNCTYPE(ctypes.c_int, *[POINTER] * 4)
PROBLEMS = (*synthetic.CLASSICS, *synthetic.HARD, simulated.latent_series(1, 200))
TARGETS = {problem.name: problem for problem in PROBLEMS}
PAPER = {"family": "gaussian", "training_particles": 500, "particles": 40, "max_rounds": 3}


@pytest.fixture
def calls(monkeypatch):
    """Put counting C functions between compiled code and the model, in both of its modes."""
    counter, kept = itertools.count(), []

    def counted(owner, form):
        real = form(owner.gradient_address)
        kept.append(form(lambda *passed: (next(counter), real(*passed))[1]))
        owner.gradient_address = ctypes.cast(kept[-1], POINTER).value
        return owner

    def start_counted(model, *arguments, start=Model.__init__):
        start(model, *arguments)
        counted(model, GRADIENT)

    def build_counted(*arguments, build=embedded.DirectHandle, **options):
        return counted(build(*arguments, **options), FAST_GRADIENT)

    def count_method(owner, real):
        monkeypatch.setattr(owner, "gradient", lambda *passed: (next(counter), real(*passed))[1])

    for owner in (Handle, embedded.DirectHandle):  # the checks of the runtime call these
        count_method(owner, owner.gradient)
    monkeypatch.setattr(embedded, "DirectHandle", build_counted)
    monkeypatch.setattr(Model, "__init__", start_counted)
    return counter


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("funnel_10", {}),
        ("funnel_10", {"thin": 3, "settings": Settings(nonlinear=False, transitions_per_draw=2)}),
        ("two_modes", {}),
        ("latent_series", {"settings": Settings(fast_math=False)}),
        ("banana", {"preset": "paper", "settings": Settings(**PAPER, resample=True, moves=2)}),
        ("banana", {"preset": "paper", "settings": Settings(**PAPER, refresh_probability=0.5)}),
    ],
    ids=["auto", "retries and thinning", "mode jumps", "sparse and plain", "paper", "prHMC"],
)
def test_the_reported_count_is_exact(calls, name, arguments):
    problem = TARGETS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ehmc_stan.EhmcWarning)
        result = ehmc_stan.sample(
            problem.program, problem.data, seed=3, iter_sampling=90, backend="embedded", **arguments
        )
    stats = result["sample_stats"]
    assert stats.attrs["calibration_evaluations"] + int(stats["n_steps"].sum()) == next(calls)


@pytest.mark.parametrize("is_replaced", [False, True], ids=["right", "wrong at the draws"])
def test_the_checks_of_a_program_that_branches_are_counted(
    calls, monkeypatch, request, write_model, is_replaced
):
    """Such a program is first tried in another process, and is checked at many points."""
    run, tried = subprocess.run, []

    def run_counted(command, **options):
        if str(command[-1]).endswith("trial_process.py"):
            tried.extend(json.loads(options["input"])["points"])
        return run(command, **options)

    monkeypatch.setattr(subprocess, "run", run_counted)
    if is_replaced:
        request.getfixturevalue("as_written")
    program = write_model("""parameters { real x; }
        model { x ~ normal(50, 1); if (x > 51) target += 51 - x; }
        generated quantities { vector[2] v = [0, 0]'; if (x > 40) v[1] = 1; real y = 7 * v[1]; }""")
    stats = sample(program, iter_sampling=90)[0]["sample_stats"]
    assert tried and stats.attrs["optimizer"] == ("density" if is_replaced else "all")
    reported = stats.attrs["calibration_evaluations"] + int(stats["n_steps"].sum())
    assert reported == next(calls) + len(tried)


def test_calibrate_and_log_evidence_count_their_checks(calls, shifted):
    options = {"seed": 1, "backend": "embedded"}
    calibration = ehmc_stan.calibrate(shifted, SHIFTED_DATA, **options)
    assert calibration.evaluations == next(calls)
    result, _ = sample(shifted, SHIFTED_DATA, calibration=calibration, iter_sampling=200)
    before = next(calls) + 1
    evidence = ehmc_stan.log_evidence(shifted, SHIFTED_DATA, result, **options)
    assert evidence.evaluations == next(calls) - before


def test_a_discarded_run_is_counted_as_calibration(calls, tmp_path):
    """Chains from a calibration that is far too narrow find that out, and the run is redone."""
    program = tmp_path / "wide.stan"
    program.write_text(
        "parameters { real a; real b; } model { a ~ std_normal(); b ~ std_normal(); }"
    )
    good = ehmc_stan.calibrate(program, seed=1, backend="embedded")
    transport = good.transport._replace(scale=0.01 * good.transport.scale)
    narrow = ehmc_stan.Calibration(**vars(good) | {"transport": transport})
    before = next(calls) + 1
    result = ehmc_stan.sample(
        program, seed=1, backend="embedded", calibration=narrow, settings=Settings(recalibrations=1)
    )
    stats, choices = result["sample_stats"], result["calibration"].attrs
    assert "R-hat" in choices["choice_discarded_run_1"]
    assert stats.attrs["calibration_evaluations"] > 4000
    assert (
        stats.attrs["calibration_evaluations"] + int(stats["n_steps"].sum()) == next(calls) - before
    )

    with pytest.warns(ehmc_stan.EhmcWarning, match="R-hat is above"):
        ehmc_stan.sample(program, seed=1, backend="embedded", calibration=narrow)


def test_cross_validation_counts_the_evaluations_of_every_folds_model(calls):
    case = conjugate.hierarchy(1, 4, 6, 2.0, (9.0,))
    fit, _ = sample(case.program, case.data)
    before = next(calls) + 1
    found = ehmc_stan.cross_validate(
        case.program, case.data, fit, folds="group", seed=1, backend="embedded"
    )
    assert found.evaluations == next(calls) - before
