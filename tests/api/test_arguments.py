"""Arguments and settings are refused before any work, with their cause."""

import dataclasses
import inspect
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from programs import BERNOULLI, BERNOULLI_DATA, SHIFTED_DATA, same_draws, sample

import ehmc_stan
from ehmc_stan import EhmcError, FlowSettings, Particles, Settings
from ehmc_stan.api import limits
from ehmc_stan.api.nuts_arguments import NUTS_ONLY
from ehmc_stan.core.plan import make_plan
from ehmc_stan.warmup import offline

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(offline, "calibrate", lambda *_: pytest.fail("The work began."))


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"chain": 2}, "Did you mean `chains`?"),
        ({"iter_warmpu": 2}, "Did you mean `iter_warmup`?"),
        ({"draws": 2}, "Did you mean `iter_sampling`?"),
        ({"target_accept": 0.9}, "Did you mean `adapt_delta`?"),
        ({"particles": 100}, "Settings(particles=...)"),
        ({"exe_file": "x"}, 'compare_nuts={"exe_file"'),
        ({"chains": 0}, "`chains` must be an integer of at least 1, not 0"),
        ({"chains": True}, "`chains` must be an integer"),
        ({"iter_sampling": 10.5}, "`iter_sampling` must be an integer"),
        ({"iter_sampling": 10**30}, "`iter_sampling` must be at most"),
        ({"thin": "2"}, "`thin` must be an integer"),
        ({"seed": -1}, "`seed` must be an integer of at least 0"),
        ({"seed": 2**32}, "`seed` must be at most"),
        ({"seed": []}, "`seed` must be an integer"),
        ({"adapt_delta": 1}, "`adapt_delta` must be a number above 0 and below 1"),
        ({"adapt_delta": float("nan")}, "`adapt_delta` must be"),
        ({"parallel_chains": 0}, "`parallel_chains`"),
        ({"show_progress": "no"}, "True or False"),
        ({"metric": "lowrank"}, "Did you mean `low_rank`?"),
        ({"metric": {"inv_metric": [1.0]}}, "goes in `inv_metric`"),
        ({"preset": "Paper"}, "Did you mean `paper`?"),
        ({"backend": "embeded"}, "Did you mean `embedded`?"),
        ({"settings": {"particles": 100}}, "must be an ehmc_stan.Settings"),
        ({"settings": Settings}, "must be an ehmc_stan.Settings"),
        ({"executor": 4}, "Executor"),
        ({"calibration": 4}, "calibration"),
        ({"max_treedepth": 0}, "`max_treedepth`"),
        ({"compare_nuts": "yes"}, "`compare_nuts` must be"),
        ({"compare_nuts": {"max_tredepth": 3}}, "Did you mean `max_treedepth`?"),
        ({"compare_nuts": {"data": {}}}, "the data of the call"),
        ({"compare_nuts": {"exe_file": "absent"}}, "'absent' does not exist"),
        ({"compare_nuts": {"metric": "low_rank"}}, "no metric"),
        ({"compare_nuts": {"iter_warmup": 0}}, "adapt_engaged=False"),
        ({"compare_nuts": {"step_size": [0.1, 0.2]}}, "2 entries, but there are 4 chains"),
        ({"compare_nuts": {"chain_ids": [1, 1, 2, 3]}}, "all different"),
        ({"compare_nuts": {"output_dir": BERNOULLI / "out"}}, "`output_dir`"),
    ],
)
def test_a_bad_argument_is_refused_before_the_program_is_read(arguments, text):
    with pytest.raises(EhmcError, match=re.escape(text)):
        ehmc_stan.sample("absent.stan", **arguments)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"inits": [{"theta": 0.5}, {"theta": 4}]}, "entry 2 of 2"),
        ({"compare_nuts": {"inits": {"theta": 4}}}, "'theta' breaks its constraint"),
        ({"compare_nuts": {"inv_metric": [1.0, 1.0]}}, "of size 1"),
        ({"compare_nuts": {"inv_metric": [-1.0]}}, "positive"),
        ({"compare_nuts": {"inv_metric": [1.0], "metric": "dense_e"}}, "has the shape of"),
        ({"posterior_predictive": "thetta"}, "Did you mean `theta`?"),
        ({"fixed_param": True}, "without parameters"),
        ({"compare_nuts": {"fixed_param": True}}, "without parameters"),
        ({"iter_sampling": 2 * 10**9, "chains": 1000}, "GiB of memory"),
        ({"iter_sampling": 1, "chains": 2 * 10**9}, "GiB of memory"),
        ({"settings": Settings(stopping_rule=lambda *_: open("x"))}, "stopping rule"),  # noqa: PTH123, SIM115
    ],
)
def test_what_needs_the_model_is_refused_before_calibration(no_work, arguments, text):
    with pytest.raises(EhmcError, match=re.escape(text)):
        sample(BERNOULLI, BERNOULLI_DATA, **arguments)


def test_limits_follow_the_model_and_the_machine(no_work, shifted, monkeypatch):
    wide = SHIFTED_DATA | {"D": limits.MAX_DENSE_DIMENSION + 1}
    for arguments in ({"metric": "dense_e"}, {"compare_nuts": {"metric": "dense"}}):
        with pytest.raises(EhmcError, match="past the limit of 2,000"):
            sample(shifted, wide, **arguments)
    monkeypatch.setattr(limits, "machine_memory", lambda: 2**30)
    with pytest.raises(EhmcError, match="50,000 particles"):
        sample(shifted, wide, preset="paper")
    with pytest.raises(EhmcError, match="40,000 draws of 2,002 values"):
        sample(shifted, wide, iter_sampling=5000, compare_nuts=True)


def test_calibrate_refuses_the_arguments_of_a_run():
    with pytest.raises(EhmcError, match="Pass it to `sample`"):
        ehmc_stan.calibrate("absent.stan", chains=2)
    with pytest.raises(EhmcError, match="Did you mean `seed`"):
        ehmc_stan.calibrate("absent.stan", seed=1, sed=2)
    assert ehmc_stan.calibrate(BERNOULLI, BERNOULLI_DATA, seed=5, backend="embedded").seed == 5


def test_cmdstanpys_own_defaults_change_nothing():
    from cmdstanpy import CmdStanModel

    _, _, *parameters = inspect.signature(CmdStanModel.sample).parameters.values()
    defaults = {parameter.name: parameter.default for parameter in parameters}
    result, messages = sample(BERNOULLI, BERNOULLI_DATA, **defaults | {"seed": np.int64(1)})
    assert not messages and same_draws(result, sample(BERNOULLI, BERNOULLI_DATA)[0])
    page = (DOCS / "cmdstanpy.md").read_text(encoding="utf-8")
    assert not [name for name in {*defaults, *NUTS_ONLY} if f"`{name}`" not in page]


def test_arguments_for_nuts_without_nuts_give_one_warning():
    _, messages = sample(BERNOULLI, BERNOULLI_DATA, iter_warmup=500, max_treedepth=12)
    assert len(messages) == 1 and "`iter_warmup`, `max_treedepth`" in messages[0]


@pytest.mark.parametrize(
    ("kind", "fields", "text"),
    [
        (Settings, {"particels": 100}, "Did you mean `particles`?"),
        (Settings, {"p0": 0.8}, "Pass `adapt_delta` to `sample`"),
        (Settings, {"family": "gausian"}, "Did you mean `gaussian`?"),
        (Settings, {"particles": 1}, "`particles` must be an integer of at least"),
        (Settings, {"tempering_fraction": 1}, "`tempering_fraction`"),
        (Settings, {"stopping_fraction": 5}, "`stopping_fraction`"),
        (Settings, {"refresh_probability": 0}, "`refresh_probability`"),
        (Settings, {"prhmc_variant": 3}, "`prhmc_variant` must be at most 2"),
        (Settings, {"stopping_rule": "uturn"}, "Did you mean `u_turn`?"),
        (Settings, {"first_proposal": np.zeros(2)}, "`sample` and `log_density`"),
        (Settings, {"weighted_particles": np.zeros((9, 2))}, "Particles(positions, weights)"),
        (Settings, {"refresh_probability": 0.5, "retries": 1}, "cannot retry"),
        (Settings, {"moves": 2, "resample_final": False}, "follow a resampling"),
        (Settings, {"family": "score", "resample": True}, "`resample` can have no effect"),
        (Settings, {"family": "gaussian", "flow": FlowSettings()}, "`flow` can have no effect"),
        (Settings, {"tuning": "pooled", "epochs": 2}, "`epochs` can have no effect"),
        (Settings, {"weighted_particles": Particles([[0.0]]), "starts": 2}, "`starts` can have no"),
        (FlowSettings, {"transform": 2}, "Did you mean `transforms`?"),
        (FlowSettings, {"hidden_features": (8, 0)}, "`hidden_features[1]`"),
        (FlowSettings, {"learning_rate": float("inf")}, "`learning_rate`"),
    ],
)
def test_bad_settings_are_refused_where_they_are_made(kind, fields, text):
    with pytest.raises(EhmcError, match=re.escape(text)):
        kind(**fields)


def test_settings_are_plain_frozen_values():
    settings = Settings(particles=np.int32(100), flow=FlowSettings(hidden_features=[8, 8]))
    assert type(settings.particles) is int and settings.flow.hidden_features == (8, 8)
    assert pickle.loads(pickle.dumps(settings)) == settings
    assert hash(settings) == hash(dataclasses.replace(settings))
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.particles = 1


def test_a_setting_brings_what_it_needs():
    assert make_plan(settings=Settings(refresh_probability=0.5)).retries == 0
    assert make_plan(settings=Settings(epochs=2)).tuning == "per_particle"
    assert make_plan(settings=Settings(flow=FlowSettings(), moves=1)).family == "flow"
    assert make_plan(settings=Settings(stopping_fraction=0)).family == "gaussian"
    assert make_plan("paper", Settings(stopping_fraction=0)).family == "flow"
    assert not make_plan(metric="diag_e").nonlinear


@pytest.mark.parametrize("kind", [Settings, FlowSettings])
def test_every_setting_has_a_rule_and_a_line_in_the_manual(kind):
    names = [field.name for field in dataclasses.fields(kind)]
    page = (DOCS / "api.md").read_text(encoding="utf-8")
    assert names == list(kind._rules)
    assert not [name for name in names if f"| `{name}`" not in page]
