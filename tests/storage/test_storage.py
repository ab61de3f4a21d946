"""Saved calibrations and results: exact when whole, and refused with the cause when not."""

import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr
from programs import CHECKS, same_draws, sample
from targets import with_random_sparse_layer

import ehmc_stan
from ehmc_stan import Calibration, EhmcError
from ehmc_stan.core import netcdf
from ehmc_stan.core.conditional import Interpolant
from ehmc_stan.core.sampler import Component, Exchanges
from ehmc_stan.core.transport import SHAPE, WRAP
from ehmc_stan.results.compat import groups_of, make_tree
from ehmc_stan.results.files import save_result
from ehmc_stan.results.views import summary
from ehmc_stan.storage import file_format
from ehmc_stan.storage.calibration_file import calibration_dataset

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "version_1"
VERSION_2 = VERSION_1.with_name("version_2")
PROBLEM = VERSION_1 / "eight_schools.stan", VERSION_1 / "eight_schools.json"


@pytest.fixture(scope="module")
def released():
    return Calibration.load(VERSION_1 / "calibration.nc")


@pytest.fixture(scope="module")
def full(released):
    """Give a calibration with something in every table, and awkward values beside them."""
    rng, dimension = np.random.default_rng(1), len(released.transport.shift)
    transport = released.transport._replace(
        directions=np.linalg.qr(rng.normal(size=(dimension, 2)))[0].T.copy(),
        stretch=np.array([0.5, 3.0]),
        shapes=np.array([(0, 0.1, 1.0, 0.7, 2.0), (3, 0.0, 2.0, 1.0, 1.0)], SHAPE),
        wraps=np.array([(1, 0.25), (2, 0.5)], WRAP),
    )
    transport = with_random_sparse_layer(transport, rng)
    kernel = released.kernel._replace(
        mode_centers=rng.normal(size=(2, dimension)), mode_scales=np.ones((2, dimension))
    )
    return replace(
        released,
        transport=transport,
        kernel=kernel,
        others=(
            Component(released.transport, released.kernel, -0.5),
            Component(transport, released.kernel._replace(step_sizes=kernel.step_sizes / 2), -3.0),
        ),
        radial_moves=0.25,
        force=Interpolant(*map(rng.random, [(dimension, 5), (2, 5), (2, dimension), dimension])),
        exchanges=Exchanges(np.array([[1, 4], [2, 5], [3, 6]]), np.array([0.5, 0.25, 0.25])),
        walls=True,
        seed=2**100,
        doubts=('θ is "odd".\nVery.', ""),
        choices=released.choices | {"preset": "", "count": 3, "whole": 2.0, "text": "1"},
    )


@pytest.fixture(scope="module")
def result(released):
    return sample(*PROBLEM, calibration=released, iter_sampling=20)[0]


def assert_same_arrays(ours, theirs):
    for one, other in zip(ours, theirs, strict=True):
        assert type(one) is type(other)
        if isinstance(one, tuple):
            assert_same_arrays(one, other)
        else:
            np.testing.assert_array_equal(one, other, strict=True)
            assert np.isscalar(other) or other.flags.carray


def assert_equal(first, second):
    for field in fields(Calibration):
        ours, theirs = getattr(first, field.name), getattr(second, field.name)
        if field.name == "particles":
            ours, theirs = vars(ours).values(), vars(theirs).values()
        if field.name in ("transport", "kernel", "particles", "others"):
            assert_same_arrays(tuple(ours), tuple(theirs))
        elif field.name != "proposal":
            assert repr(ours) == repr(theirs)


def test_a_file_gives_back_every_field_exactly(full, tmp_path):
    full.save(tmp_path / "full.nc")
    assert_equal(full, Calibration.load(tmp_path / "full.nc"))


@pytest.mark.parametrize(
    "code",
    ["generated quantities { real x = 1; }", "parameters { real x; } model { x ~ normal(0, 1); }"],
)
def test_a_fresh_calibration_with_empty_tables_survives(write_model, tmp_path, code):
    made = ehmc_stan.calibrate(write_model(code), seed=1, backend="embedded", show_progress=False)
    made.save(tmp_path / "empty.nc")
    assert_equal(made, Calibration.load(str(tmp_path / "empty.nc")))


def test_a_calibration_comes_back_from_a_result_wherever_that_is(released, result, tmp_path):
    ours, theirs = tmp_path / "ours.nc", tmp_path / "theirs.nc"
    save_result(result, ours)
    result.to_netcdf(str(theirs), engine="h5netcdf")
    for source in (result, result["calibration"], ours, theirs, az.from_netcdf(str(ours))):
        assert_equal(released, Calibration.load(source))


def test_a_result_shares_no_memory_with_its_calibration(released):
    dataset = calibration_dataset(released)
    loaded = Calibration.load(dataset)
    dataset["length"].values[:] = -1
    assert released.kernel.lengths.min() > 0 and loaded.kernel.lengths.min() > 0


@pytest.mark.parametrize("in_memory", [0, netcdf.IN_MEMORY_BYTES])
def test_a_result_can_be_saved_over_its_own_open_file(result, tmp_path, monkeypatch, in_memory):
    monkeypatch.setattr(netcdf, "IN_MEMORY_BYTES", in_memory)
    path = tmp_path / "result.nc"
    save_result(result, path)
    lazy = az.from_netcdf(str(path))
    save_result(lazy, path)
    saved = groups_of(az.from_netcdf(str(path)))
    assert saved.keys() == groups_of(result).keys()
    for name, group in groups_of(result).items():
        xr.testing.assert_identical(saved[name], group)
    assert same_draws(result, lazy)


def test_version_1_still_samples_the_right_posterior(released):
    assert len(released.transport.nodes)
    result, messages = sample(*PROBLEM, calibration=released)
    assert not any("calibration was made" in message for message in messages)
    assert result["sample_stats"].attrs["calibration_evaluations"] == 4 + CHECKS
    # The exact mean, by quadrature over tau with mu and theta integrated out.
    data = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    tau = np.arange(0.005, 200, 0.01)
    precision = 1 / (data[1] ** 2 + tau[:, None] ** 2)
    total, weighted = precision.sum(axis=1) + 1 / 25, precision @ data[0]
    fit = np.log(precision).sum(axis=1) - np.log(total) + weighted**2 / total
    mass = np.exp((fit - precision @ data[0] ** 2) / 2) / (25 + tau**2)
    row = summary(result).loc["tau"]
    assert abs(row["mean"] - mass @ tau / mass.sum()) < 4 * row["mcse"]


def test_version_2_still_samples_the_right_posterior():
    calibration = Calibration.load(VERSION_2 / "calibration.nc")
    assert len(calibration.others) == 1 and calibration.radial_moves and calibration.walls
    result, messages = sample(VERSION_2 / "wall_and_modes.stan", calibration=calibration)
    assert len(messages) == 1 and "line 6" in messages[0]
    row = summary(result).loc["a"]
    assert abs(row["mean"] - (0.3 * -6 + 0.7 * 6)) < 4 * row["mcse"]


def test_version_3_still_samples_the_right_posterior():
    folder = VERSION_1.with_name("version_3")
    calibration = Calibration.load(folder / "calibration.nc")
    assert len(calibration.others) == len(calibration.transport.wraps) == 1
    result, messages = sample(folder / "angle_and_sign.stan", calibration=calibration)
    angle = np.linspace(-np.pi, np.pi, 100_001)
    exact = {"a": 0.0, "angle": np.average(angle, weights=np.exp(12 * np.cos(angle - 3)))}
    for name, mean in exact.items():
        row = summary(result).loc[name]
        assert abs(row["mean"] - mean) < 4 * row["mcse"] and not messages


def test_version_3_keeps_its_conditional_layer():
    folder = VERSION_1.with_name("version_3")
    calibration = Calibration.load(folder / "conditional.nc")
    result, messages = sample(folder / "random_walk.stan", calibration=calibration)
    row = summary(result).loc["step"]
    assert calibration.conditional and not messages
    assert abs(row["mean"] - np.sqrt(2 / np.pi)) < 4 * row["mcse"]


def test_the_recorded_choices_steer_nothing(released, result, tmp_path):
    for choices in ({}, dict.fromkeys(released.choices, "edited")):
        edited = replace(released, choices=choices)
        assert same_draws(result, sample(*PROBLEM, calibration=edited, iter_sampling=20)[0])
        edited.save(tmp_path / "edited.nc")
        assert Calibration.load(tmp_path / "edited.nc").findings == released.findings


def test_a_result_of_version_1_still_loads(released):
    path = VERSION_1 / "result.nc"
    assert_equal(released, Calibration.load(path))
    assert list(ehmc_stan.efficiency(az.from_netcdf(str(path))).index) == ["ehmc"]


@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.999])
def test_a_cut_off_file_is_refused(tmp_path, kept):
    content = (VERSION_1 / "calibration.nc").read_bytes()
    (tmp_path / "cut.nc").write_bytes(content[: int(kept * len(content))])
    with pytest.raises(EhmcError, match=r"cut\.nc: it is cut off"):
        Calibration.load(tmp_path / "cut.nc")


def test_a_changed_byte_is_noticed(released, tmp_path):
    content = bytearray((VERSION_1 / "calibration.nc").read_bytes())
    content[content.index(released.particles.positions[5].tobytes())] ^= 1
    (tmp_path / "changed.nc").write_bytes(content)
    with pytest.raises(EhmcError, match="checksum"):
        Calibration.load(tmp_path / "changed.nc")


def test_what_is_no_calibration_is_refused(result, tmp_path):
    draws_alone = make_tree({"posterior": groups_of(result)["posterior"]})
    save_result(draws_alone, tmp_path / "draws.nc")
    for source, cause in [
        (draws_alone, "holds no calibration"),
        (tmp_path / "draws.nc", "holds no calibration"),
        (tmp_path / "absent.nc", "No such file"),
        (tmp_path, "Is a directory"),
        (PROBLEM[1], "not netCDF"),
        (3, "not from a"),
    ]:
        with pytest.raises(EhmcError, match=cause):
            Calibration.load(source)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("format_version", 4, "version 4, which is newer"),
        ("components", 0, "out of range"),
        ("components", 10**9, "out of range"),
        ("components", 4, "'component_3_\\w+' is missing"),
        ("components", 2, "checksum"),
        ("radial_moves", 1.5, "out of range"),
        ("walls", 2, "out of range"),
        ("format_version", "1", "no valid format version"),
        ("retries", -1, "'retries' is out of range"),
        ("retries", 1.5, "'retries' has the wrong type"),
        ("transitions_per_draw", 0, "out of range"),
        ("refresh_probability", np.nan, "out of range"),
        ("prhmc_variant", 3, "out of range"),
        ("seed", "-1", "not a whole number"),
        ("doubts", "[", "damaged"),
        ("choice_modes", "two", "'modes' has the wrong type"),
        ("choice_modes", 0, "'modes' is out of range"),
        ("choice_recalibrations", 0.5, "'recalibrations' has the wrong type"),
        ("choice_fisher_divergence", np.nan, "'fisher_divergence' is out of range"),
        ("choice_rank", np.arange(3), "'rank' is neither a number nor text"),
    ],
)
def test_a_bad_attribute_is_refused(full, name, value, cause):
    with pytest.raises(EhmcError, match=cause):
        Calibration.load(calibration_dataset(full).assign_attrs({name: value}))


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("step_size", 0, "not positive"),
        ("step_size", np.nan, "not finite"),
        ("length", 0, "out of range"),
        ("integrator", 4, "out of range"),
        ("weight", -0.1, "out of range"),
        ("weight", 2, "does not sum to 1"),
        ("mode_scale", -1, "not positive"),
        ("directions", 0.5, "not orthonormal"),
        ("shape_index", 3, "has repeats"),
        ("shape_index", 10, "out of range"),
        ("shape_left", 0, "not positive"),
        ("node_index", -1, "out of range"),
        ("node_first", -1, "out of range"),
        ("node_middle", -1, "out of range"),
        ("node_last", 10**6, "out of range"),
        ("node_floor", -1, "out of range"),
        ("term_parent", 11, "out of range"),
        ("term_other", -1, "out of range"),
        ("term_gate", 3, "out of range"),
        ("exchange_member", 10, "out of range"),
        ("exchange_member", 2, "has repeats"),
        ("exchange_weight", 1, "does not sum to 1"),
        ("particle_position", np.inf, "not finite"),
    ],
)
def test_a_bad_entry_is_refused_by_name(full, name, value, cause):
    dataset = calibration_dataset(full)
    dataset[name].values.flat[0] = value
    with pytest.raises(EhmcError, match=f"'{name}' .*{cause}"):
        Calibration.load(dataset)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("component_1_scale", 0, "'scale' is not positive in component 1"),
        ("component_2_term_parent", 11, "'term_parent' is out of range in component 2"),
        ("component_2_log_weight", np.inf, "'component_2_log_weight' is not finite"),
        ("component_1_log_weight", -1, "checksum"),
    ],
)
def test_a_further_component_is_checked_like_the_first(full, name, value, cause):
    dataset = calibration_dataset(full)
    dataset[name].values.flat[0] = value
    with pytest.raises(EhmcError, match=cause):
        Calibration.load(dataset)


def test_a_map_without_an_inverse_is_refused(full):
    dataset = calibration_dataset(full)
    dataset["term_parent"].values[0] = dataset["node_index"].values[0]
    with pytest.raises(EhmcError, match="depends on itself"):
        Calibration.load(dataset)


def test_no_array_may_be_missing_or_of_another_shape_or_type(full):
    dataset = calibration_dataset(full)
    for name in file_format.COLUMNS:
        array = dataset[name]
        for damaged in (
            dataset.drop_vars(name),
            dataset.assign({name: array.rename({array.dims[0]: "other"})}),
            dataset.assign({name: (array.dims, np.ones(array.shape, complex))}),
        ):
            with pytest.raises(EhmcError, match=f"'{name}'"):
                Calibration.load(damaged)
    for dimension in set(dataset.dims):
        with pytest.raises(EhmcError, match="damaged"):
            Calibration.load(dataset.isel({dimension: slice(1, None)}))


FULL_DISK = """
import resource, sys
from ehmc_stan import EhmcError
from ehmc_stan.core import netcdf
from ehmc_stan.results import files

result = files.read_netcdf(sys.argv[1])
for room, netcdf.IN_MEMORY_BYTES in ((0, 10**9), (20_000, 10**9), (20_000, 0)):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    try:
        files.save_result(result, sys.argv[2])
    except EhmcError as error:
        print(error)
"""


def test_a_disk_that_fills_up_is_an_error_and_leaves_the_old_file(tmp_path):
    path = tmp_path / "old.nc"
    path.write_text("old")
    command = [sys.executable, "-c", FULL_DISK, VERSION_1 / "result.nc", path]
    ended = subprocess.run(command, capture_output=True, text=True, check=True)
    assert ended.stdout == f"Cannot write {path}: File too large.\n" * 3
    assert "Traceback" not in ended.stderr
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
