"""Inits that are rounded, partial, or the draws of an earlier fit."""

import json
from dataclasses import replace

import numpy as np
import pytest
import stanli
from backends import both_backends, load, outputs
from programs import SHIFTED, SHIFTED_DATA, same_draws, sample

from ehmc_stan import Particles, Settings
from ehmc_stan.api.earlier_inits import with_fits_as_draws
from ehmc_stan.core.errors import EhmcError, EhmcWarning
from ehmc_stan.model.inits import initial_points, inits_as_json
from ehmc_stan.nuts import embedded as embedded_nuts
from ehmc_stan.results.files import save_result

TYPES = [
    "simplex[7] a",
    "array[2] simplex[3] a",
    "unit_vector[5] a",
    "corr_matrix[4] a",
    "cholesky_factor_corr[4] a",
    "cov_matrix[3] a",
    "sum_to_zero_vector[6] a",
    "simplex[3] a; unit_vector[3] b; real c; real<lower=c> d",
]
BOUNDED = "parameters { real low; real<lower=low> high; } model { [low, high] ~ normal(0, 1); }"


def starts(model, inits, count=6):
    return [
        outputs(model, x) for x in initial_points(model, inits, count, np.random.default_rng(1))
    ]


@both_backends
@pytest.mark.parametrize("declarations", TYPES)
def test_six_figures_are_enough(write_model, declarations, backend):
    model = load(write_model(f"parameters {{ {declarations}; }}"), backend=backend)
    for exact in starts(model, None):
        rounded = {n: np.vectorize(lambda x: float(f"{x:.6g}"))(a) for n, a in exact.items()}
        (for_cmdstan,) = map(json.loads, inits_as_json(model, rounded, np.random.default_rng(1)))
        for found in (starts(model, rounded, 1)[0], for_cmdstan):
            for name, array in exact.items():
                np.testing.assert_allclose(found[name], array, rtol=1e-4, atol=1e-5)


def test_a_rounded_simplex_is_mended_for_every_backend_but_a_wrong_one_is_not(write_model):
    program = write_model("parameters { simplex[3] a; } model { a ~ dirichlet([2, 3, 4]'); }")
    for model in (load(program), load(stanli.bridgestan_model(stan_file=program))):
        (text,) = inits_as_json(model, {"a": [0.333333] * 3}, np.random.default_rng(1))
        assert sum(json.loads(text)["a"]) == pytest.approx(1, abs=1e-12)
        with pytest.raises(EhmcError, match="'a' breaks its constraint"):
            starts(model, {"a": [0.33] * 3})


@both_backends
@pytest.mark.parametrize(
    ("declarations", "inits"),
    [
        ("real a; real<lower=a> b", {"b": 0.5}),
        ("real a; real<lower=a> b", {"b": -1e4}),
        ("real a; real<lower=a> b", {"a": 1e4}),
        ("vector[40] a; vector<lower=a>[40] b", {"b": [-5] * 40}),
        ("real a; real<lower=a> c; real<lower=a, upper=c> b", {"b": 30}),
        ("real<lower=0> a; real<lower=0, upper=a> b; real<lower=b> c; simplex[3] s", {"b": 500}),
        ("real<lower=0, upper=1> a; real<lower=a, upper=1> b; simplex[2] s", {"b": 0.001}),
    ],
)
def test_left_out_parameters_make_room_for_the_given(write_model, declarations, inits, backend):
    found = starts(load(write_model(f"parameters {{ {declarations}; }}"), backend=backend), inits)
    for name, value in inits.items():
        np.testing.assert_allclose([start[name] for start in found], [value] * 6, rtol=1e-9)
    (other, *_) = found[0].keys() - inits.keys()
    assert len({start[other].sum() + start[other].flat[0] for start in found}) == 6


def test_inits_that_nothing_can_fit_are_refused(write_model):
    model = load(write_model("parameters { real<lower=0> a; real<lower=a> b; }"))
    for inits in ({"b": -1}, {"a": 2, "b": 1}):
        with pytest.raises(EhmcError, match="'b' breaks its constraint"):
            starts(model, inits)


def test_cmdstan_gets_the_parameters_that_bound_the_given(write_model):
    (text,) = inits_as_json(load(write_model(BOUNDED)), {"high": -9}, np.random.default_rng(1))
    assert json.loads(text)["low"] < json.loads(text)["high"] == -9


class Mirrored:
    """A handle of a backend whose transforms are not the embedded runtime's."""

    def __init__(self, handle):
        self.handle = handle

    def __getattr__(self, name):
        return getattr(self.handle, name)

    def constrain(self, position, *others):
        return self.handle.constrain(-position, *others)

    def unconstrain(self, values):
        return -self.handle.unconstrain(values)


def test_only_constrained_values_pass_between_backends(write_model):
    program = write_model("parameters { simplex[3] s; real a; real<lower=a> b; }")
    ours, other = load(program), load(program)
    other.recipe = replace(other.recipe, backend="bridgestan")
    other.parameter_handle = Mirrored(other.parameter_handle)
    points = initial_points(other, {"s": [0.7, 0.2, 0.1], "b": -3}, 4, np.random.default_rng(1))
    for point, carried in zip(points, embedded_nuts._carried(points, other, ours), strict=True):
        row = other.parameter_handle.constrain(point)
        np.testing.assert_allclose(row[[0, 1, 2, 4]], [0.7, 0.2, 0.1, -3])
        np.testing.assert_allclose(ours.parameter_handle.constrain(carried), row)


def test_an_earlier_result_gives_its_draws_as_starts(write_model, tmp_path):
    shifted = write_model(SHIFTED.replace("normal(center", "logistic(center"))
    earlier, _ = sample(shifted, SHIFTED_DATA, iter_sampling=50)
    save_result(earlier, tmp_path / "fit.nc")
    draws = earlier["posterior"]["x"].values
    chosen = [start["x"] for start in with_fits_as_draws(earlier)]
    np.testing.assert_equal(chosen[:4], list(draws[:, -1]))
    assert len(np.unique(chosen, axis=0)) == 16
    expected, messages = sample(shifted, SHIFTED_DATA, inits=[{"x": x} for x in chosen])
    assert not messages and not same_draws(expected, sample(shifted, SHIFTED_DATA)[0])
    for form in (earlier, earlier["posterior"], tmp_path / "fit.nc", [earlier]):
        result, messages = sample(shifted, SHIFTED_DATA, inits=form)
        assert same_draws(result, expected) and not messages
    with pytest.raises(EhmcError, match=r"earlier fit.*'x' is declared.*\(2,\)"):
        sample(shifted, {"D": 2, "center": 0}, inits=earlier)


def test_inits_without_effect_are_named(shifted):
    model = load(shifted, SHIFTED_DATA)
    with pytest.warns(EhmcWarning, match="not in the program, and have no effect: sigma."):
        starts(model, {"x": [1, 2, 3], "sigma": 1, "noise": 0, "D": 3, "lp__": 0})
    particles = Particles(np.random.default_rng(1).normal(1, 1, (200, 3)))
    _, messages = sample(
        shifted, SHIFTED_DATA, inits=0.5, settings=Settings(weighted_particles=particles)
    )
    assert "`inits` has no effect" in messages[0]


@pytest.mark.parametrize("content", [b"", b" \r\n", b"\xef\xbb\xbf", b"\xff\xfe", b"# none\n"])
def test_an_empty_file_is_an_error(write_model, tmp_path, content):
    model = load(write_model("parameters { real x; }"))
    (path := tmp_path / "inits.json").write_bytes(content)
    for inits in (path, [{"x": 1}, str(path)]):
        with pytest.raises(EhmcError, match=r"nothing in the inits file '.*inits\.json'"):
            starts(model, inits)


def test_a_file_of_an_empty_object_gives_a_random_start_and_says_so(write_model, tmp_path):
    model = load(write_model("parameters { real x; }"))
    (path := tmp_path / "inits.json").write_text("{}")
    with pytest.warns(EhmcWarning, match=r"no values in the inits file.*start is random"):
        np.testing.assert_equal(starts(model, path), starts(model, {}))
