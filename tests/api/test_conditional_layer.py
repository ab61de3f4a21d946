"""Whole calls on models that need the conditional layer, against exact answers by quadrature."""

import warnings

import numpy as np
import pytest
from scipy import special

import ehmc_stan
from ehmc_stan import Calibration, EhmcError, EhmcWarning, Settings
from ehmc_stan.storage import calibration_file

# At a fifth of this length, the ordinary maps often look cheaper and the layer is not tried.
LENGTH = 700
SERIES = """data {{ int T; vector[T] y; }}
    parameters {{ {scale}; vector{bounds}[T] level; }}
    model {{ {prior}; level[1] ~ normal(0, 1);
      level[2:T] ~ normal(level[1:T - 1], {value}); y ~ normal(level, 0.5); }}
    generated quantities {{ real step = {value}; }}"""
DECLARED = {"scale": "real<lower=0> tau", "prior": "tau ~ normal(0, 1)", "value": "tau"}
AS_LOGARITHM = {"scale": "real t", "prior": "target += t - exp(2 * t) / 2", "value": "exp(t)"}
Y = np.random.default_rng(3).normal(0.01 * np.sin(np.arange(LENGTH) / 9), 0.5)
DATA = {"T": LENGTH, "y": Y}


def sample(program, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("error", EhmcWarning)
        return ehmc_stan.sample(program, DATA, show_progress=False, **arguments)


def exact_quantiles(levels):
    """Give those of the step's scale, which reaches down to zero."""
    steps = np.minimum(*np.indices((LENGTH, LENGTH)))
    spectrum, axes = np.linalg.eigh(
        np.linalg.solve(
            root := np.linalg.cholesky(1 + 0.25 * np.eye(LENGTH)), np.linalg.solve(root, steps).T
        )
    )
    y, grid = axes.T @ np.linalg.solve(root, Y), np.linspace(0, 0.3, 6001)
    variances = 1 + grid[:, None] ** 2 * spectrum
    mass = special.softmax(-0.5 * ((np.log(variances) + y**2 / variances).sum(axis=1) + grid**2))
    return np.interp(levels, mass.cumsum() - mass / 2, grid)


def assert_right(result):
    levels = np.array([0.02, 0.1, 0.5, 0.9, 0.98])
    shares = (result["posterior"]["step"].values.reshape(-1, 1) < exact_quantiles(levels)).mean(
        axis=0
    )
    np.testing.assert_array_less(abs(shares - levels), 4 * np.sqrt(levels * (1 - levels) / 400))
    assert shares[0] > 0.005


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    path = tmp_path_factory.mktemp("conditional") / "series.stan"
    path.write_text(SERIES.format(bounds="", **DECLARED), encoding="utf-8")
    return path, sample(path, seed=1)


def test_the_neck_of_a_centred_series_gets_its_draws(series):
    _, result = series
    assert result["calibration"].attrs["choice_conditional_on"] == 1
    assert_right(result)


@pytest.mark.parametrize(
    "form", [AS_LOGARITHM | {"bounds": ""}, DECLARED | {"bounds": "<lower=-2, upper=5>"}]
)
def test_a_scale_needs_no_bound_and_the_states_may_have_some(write_model, form):
    result = sample(write_model(SERIES.format(**form)), seed=2)
    assert result["calibration"].attrs["choice_conditional_on"] == 1
    assert_right(result)


def test_the_layer_is_not_used_without_nonlinear_maps(series):
    settings = Settings(nonlinear=False, calibration_budget=20_000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EhmcWarning)
        found = ehmc_stan.calibrate(series[0], DATA, seed=1, settings=settings, show_progress=False)
    assert found.conditional is None


def test_a_saved_layer_gives_the_same_draws(series, tmp_path):
    program, result = series
    calibration = Calibration.load(result)
    calibration.save(tmp_path / "calibration.nc")
    first, second = (
        sample(program, seed=5, calibration=each)
        for each in (calibration, tmp_path / "calibration.nc")
    )
    np.testing.assert_array_equal(first["posterior"]["level"], second["posterior"]["level"])
    assert_right(second)


def test_neither_threads_nor_a_checkpoint_change_the_draws(series, tmp_path, monkeypatch):
    program, result = series
    monkeypatch.setattr(
        "ehmc_stan.sampling.checkpoint.Checkpoint.stretch",
        lambda _, chains: min(60, chains.length - chains.done),
    )
    other = sample(program, seed=1, parallel_chains=1, checkpoint=tmp_path / "run")
    for group, name in (("posterior", "level"), ("sample_stats", "n_steps")):
        np.testing.assert_array_equal(other[group][name], result[group][name])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("hyperparameters", 5),
        ("order", 7),
        ("bounds", 10**6),
        ("parents", LENGTH),
        ("nudged", 0),
        ("colours", -1),
        ("scale", 0),
        ("spread", -1),
        ("share", 0),
        ("highest", 99),
    ],
)
def test_a_damaged_layer_is_refused_before_its_checksum(series, name, value):
    dataset = calibration_file.calibration_dataset(Calibration.load(series[1]))
    dataset[f"conditional_{name}"].values[-1] = value
    with pytest.raises(EhmcError, match="conditional layer has wrong"):
        Calibration.load(dataset)


@pytest.mark.parametrize("name", ["share", "root", "mode_mean", "parents"])
def test_a_layer_with_a_part_missing_is_refused(series, name):
    dataset = calibration_file.calibration_dataset(Calibration.load(series[1]))
    with pytest.raises(EhmcError, match="damaged"):
        Calibration.load(dataset.drop_vars(f"conditional_{name}"))


def test_a_second_mode_is_sampled_although_the_first_had_a_layer(write_model):
    prior = (
        "tau ~ normal(0, 1); target += log_mix(0.3, normal_lpdf(m | -9, 1), normal_lpdf(m | 15, 1))"
    )
    program = SERIES.format(
        bounds="", scale="real<lower=0> tau; real m", prior=prior, value="tau + 0.02"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EhmcWarning)
        short = {"T": 150, "y": Y[:150]}
        found = ehmc_stan.calibrate(write_model(program), short, seed=1, show_progress=False)
    assert "marginal" in {each.kind for each in found.history}
    assert found.conditional is None and len(found.others) == 1
    assert found.others[0].log_weight == pytest.approx(np.log(3 / 7), abs=0.7)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_second_mode_is_found_where_every_climb_runs_down_a_neck(write_model, seed):
    program = """parameters { real m; real<lower=0> tau; vector[30] effect; }
        model { target += log_mix(0.3, normal_lpdf(m | -9, 1), normal_lpdf(m | 19, 2));
          tau ~ std_normal(); effect ~ normal(0, tau);
          for (j in 1:30) sin(j) ~ normal(effect[j], 1); }"""
    result = ehmc_stan.sample(write_model(program), seed=seed, show_progress=False)
    assert (result["posterior"]["m"].values < 0).mean() == pytest.approx(0.3, abs=0.05)
