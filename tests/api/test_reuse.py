"""`sample(calibration=...)`."""

import dataclasses

import numpy as np
import pytest
from programs import BERNOULLI, BERNOULLI_DATA, CHECKS, SHIFTED, SHIFTED_DATA, same_draws, sample

import ehmc_stan
from ehmc_stan import Calibration, EhmcError, Settings


def calibrate(model, **arguments):
    return ehmc_stan.calibrate(model, SHIFTED_DATA, seed=1, backend="embedded", **arguments)


def test_two_steps_give_the_draws_of_one(shifted, tmp_path):
    whole, _ = sample(shifted, SHIFTED_DATA)
    calibration = calibrate(shifted)
    calibration.save(file := tmp_path / "tuned.nc")
    for source in (calibration, file, str(file), whole):
        result, messages = sample(shifted, SHIFTED_DATA, calibration=source)
        assert not messages and same_draws(whole, result)


def test_a_reused_calibration_is_charged_apart(shifted):
    calibration = calibrate(shifted)
    result, _ = sample(shifted, SHIFTED_DATA, calibration=calibration, chains=16)
    attrs = result["sample_stats"].attrs
    assert attrs["calibration_evaluations"] == 16 + CHECKS  # one at each chain's start
    assert attrs["reused_calibration_evaluations"] == calibration.evaluations
    assert attrs["reused_calibration_seconds"] > 0 and "seconds_search" not in attrs
    charged = ehmc_stan.efficiency(result).loc["ehmc", "evaluations_warmup"]
    assert charged == calibration.evaluations + 16 + CHECKS


def test_a_poor_calibration_is_redone_only_on_request(shifted):
    good = calibrate(shifted)
    tiny = good.kernel._replace(step_sizes=good.kernel.step_sizes / 50)
    poor = dataclasses.replace(good, kernel=tiny)
    kept, _ = sample(shifted, SHIFTED_DATA, calibration=poor)
    assert "recalibrations" not in Calibration.load(kept).choices
    assert kept["sample_stats"].attrs["transitions_per_draw"] > 100
    redone, messages = sample(
        shifted, SHIFTED_DATA, calibration=poor, settings=Settings(recalibrations=2)
    )
    assert not messages and Calibration.load(redone).choices["recalibrations"] >= 1


def test_other_parameters_are_an_error_that_shows_both(shifted):
    calibration = calibrate(shifted)
    with pytest.raises(EhmcError, match=r"other parameters.*x\[3\].*theta"):
        sample(BERNOULLI, BERNOULLI_DATA, calibration=calibration)
    with pytest.raises(EhmcError, match=r"x\[3\].*x\[4\]"):
        sample(shifted, SHIFTED_DATA | {"D": 4}, calibration=calibration)


@pytest.mark.parametrize(
    ("code", "center", "text"),
    [
        (SHIFTED, 3.0, "made for other data,"),
        (SHIFTED.replace("(center, 1)", "(center + 2, 1)"), 1.0, "made for another program,"),
    ],
)
def test_another_posterior_warns_and_is_refitted(shifted, write_model, code, center, text):
    calibration, changed = calibrate(shifted), write_model(code, "changed.stan")
    result, messages = sample(changed, SHIFTED_DATA | {"center": center}, calibration=calibration)
    assert len(messages) == 1 and text in messages[0]
    assert Calibration.load(result).choices["refitted"]
    error = 1 / np.sqrt(ehmc_stan.efficiency(result).loc["ehmc", "ess_bulk_min"])
    assert np.abs(result["posterior"]["x"].values.mean(axis=(0, 1)) - 3).max() < 4 * error


def test_the_kernels_settings_apply_to_a_reused_calibration(shifted):
    calibration = calibrate(shifted)
    settings = Settings(refresh_probability=0.75, prhmc_variant=2, transitions_per_draw=3)
    result, messages = sample(shifted, SHIFTED_DATA, calibration=calibration, settings=settings)
    used = Calibration.load(result)
    assert not messages and used.kernel[-4:] == (0, 3, 0.75, 2)
    assert calibration.kernel.refresh_probability == 1
    with pytest.raises(EhmcError, match="cannot retry"):
        sample(shifted, SHIFTED_DATA, calibration=used, settings=Settings(retries=1))


def test_arguments_that_come_too_late_are_named(shifted):
    made_with = {"adapt_delta": 0.9, "settings": Settings(particles=32)}
    calibration = calibrate(shifted, **made_with)
    assert not sample(shifted, SHIFTED_DATA, calibration=calibration, **made_with)[1]
    late = made_with | {"adapt_delta": 0.95, "preset": "paper", "inits": 0.5}
    _, messages = sample(shifted, SHIFTED_DATA, calibration=calibration, **late)
    assert len(messages) == 1 and "no effect: `adapt_delta`, `preset`, `inits`." in messages[0]
