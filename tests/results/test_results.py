import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ehmc_stan
from ehmc_stan import EhmcError, EhmcWarning
from ehmc_stan.core.draws import Draws
from ehmc_stan.model.layout import Layout, Variable
from ehmc_stan.model.loading import load_model
from ehmc_stan.model.model import Recipe
from ehmc_stan.results.build import SamplerRun, build_result
from ehmc_stan.results.compat import groups_of, make_tree
from ehmc_stan.results.files import read_netcdf
from ehmc_stan.results.labels import Labels, check_labels
from ehmc_stan.results.views import summary

MODELS = Path(__file__).parents[2] / "models"
SHAPES = """
data { int N; array[N] int y; }
parameters {
  vector[1] one; vector[0] none; array[2] matrix[3, 4] a; simplex[3] p; cholesky_factor_corr[3] L;
}
transformed parameters { real twice = 2 * one[1]; }
model {
  one ~ std_normal();
  for (k in 1:2) for (i in 1:3) for (j in 1:4) a[k, i, j] ~ normal(100 * k + 10 * i + j, 0.01);
  L ~ lkj_corr_cholesky(2);
}
generated quantities {
  int k = poisson_rng(3);
  array[2, 3] int grid;
  vector[N] log_lik;
  array[N] int y_rep;
  for (i in 1:2) for (j in 1:3) grid[i, j] = 10 * i + j;
  for (n in 1:N) {
    log_lik[n] = poisson_log_lpmf(y[n] | one[1]);
    y_rep[n] = poisson_log_rng(one[1]);
  }
}
"""
DATA = {"N": 3, "y": [1, 0, 2]}

pytestmark = pytest.mark.filterwarnings("ignore::ehmc_stan.EhmcWarning")


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    path = tmp_path_factory.mktemp("results") / "shapes.stan"
    path.write_text(SHAPES)
    return path


@pytest.fixture(scope="module")
def model(program):
    return load_model(program, DATA, seed=1, notify=print)


@pytest.fixture(scope="module")
def idata(program):
    return ehmc_stan.sample(
        program,
        DATA,
        seed=1,
        chains=2,
        iter_sampling=100,
        compare_nuts={"iter_warmup": 150},
        coords={"unit": ["é", "b", "$c$"]},
        dims={"y": ["unit"], "y_rep": ["unit"]},
        log_likelihood={"y": "log_lik"},
        posterior_predictive="y_rep",
        observed_data=["y"],
        show_progress=False,
    )


@pytest.fixture
def build(idata, model):
    """Build a result whose column c holds c in every draw."""

    def build(labels=None, attrs=None, model=model, values=None):
        if values is None:
            values = np.zeros((2, 5, 1)) + np.arange(model.layout.width)
        run = SamplerRun(Draws(values, {"lp": np.zeros((2, 5))}), attrs or {})
        return build_result(model, labels or Labels(), run, ehmc_stan.Calibration.load(idata))

    return build


def test_the_result_has_every_group_in_the_installed_arviz_type(idata):
    assert isinstance(idata, az.InferenceData if az.__version__ < "1" else xr.DataTree)
    sampled = {"posterior", "sample_stats", "log_likelihood", "posterior_predictive"}
    expected = sampled | {f"nuts_{name}" for name in sampled} | {"calibration", "observed_data"}
    assert set(groups_of(idata)) == expected
    assert list(idata.posterior.data_vars) == ["one", "none", "a", "p", "L", "twice", "k", "grid"]
    assert idata.posterior.attrs["parameters"] == "one none a p L"
    assert idata.sample_stats["diverging"].dtype == bool
    assert idata.sample_stats["n_steps"].dtype.kind == "i"
    assert idata.observed_data["y"].sel(unit="$c$") == 2
    assert idata.log_likelihood["y"].dims == ("chain", "draw", "unit")
    for name in expected - {"calibration"}:
        group = groups_of(idata)[name]
        assert set(group.dims) <= set(group.coords), name


@pytest.mark.parametrize("group", ["posterior", "nuts_posterior"])
def test_shapes_order_and_types_are_stans(idata, group):
    posterior = groups_of(idata)[group]
    assert {name: array.shape[2:] for name, array in posterior.items()} == {
        "one": (1,),
        "none": (0,),
        "a": (2, 3, 4),
        "p": (3,),
        "L": (3, 3),
        "twice": (),
        "k": (),
        "grid": (2, 3),
    }
    k, i, j = np.indices((2, 3, 4)) + 1
    assert (posterior["a"].values.round() == 100 * k + 10 * i + j).all()
    assert (posterior["grid"].values == [[11, 12, 13], [21, 22, 23]]).all()
    assert (np.triu(posterior["L"], 1) == 0).all()
    assert posterior["k"].dtype == posterior["grid"].dtype == np.int64


def test_the_result_survives_netcdf(idata, tmp_path):
    path = tmp_path / "result.nc"
    idata.to_netcdf(str(path))
    loaded = read_netcdf(path)
    loaded.to_netcdf(str(path))
    pd.testing.assert_frame_equal(ehmc_stan.efficiency(path), ehmc_stan.efficiency(idata))
    for result in (loaded, az.from_netcdf(str(path))):
        groups = groups_of(result)
        assert groups.keys() == groups_of(idata).keys()
        for name, group in groups_of(idata).items():
            xr.testing.assert_identical(groups[name], group)
        assert groups["posterior"]["k"].dtype == np.int64
        assert groups["sample_stats"]["diverging"].dtype == bool
        pd.testing.assert_frame_equal(ehmc_stan.efficiency(result), ehmc_stan.efficiency(idata))


def test_attributes_that_netcdf_refuses_are_converted(build, tmp_path):
    attrs = {"a": None, "b": True, "c": {"x": 1}, "d": Path("p"), "e": [1, "x"], "f": 2**64}
    build(attrs=attrs | {"g": np.float32(2)}).to_netcdf(str(tmp_path / "result.nc"))
    stored = read_netcdf(tmp_path / "result.nc").sample_stats.attrs
    assert "a" not in stored
    assert [stored[name] for name in "bcdefg"] == [1, "{'x': 1}", "p", "[1, 'x']", str(2**64), 2]


def test_a_file_that_cannot_be_read_is_named(idata, tmp_path):
    path = tmp_path / "result.nc"
    with pytest.raises(EhmcError, match=r"result\.nc: No such file"):
        read_netcdf(path)
    idata.to_netcdf(str(path))
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(EhmcError, match=r"result\.nc: it is cut off"):
        read_netcdf(path)


def test_a_newer_or_foreign_result_is_refused(idata):
    groups = groups_of(idata)
    assert groups["sample_stats"].attrs["format_version"] == 1
    newer = groups | {"sample_stats": groups["sample_stats"].assign_attrs(format_version=2)}
    with pytest.raises(EhmcError, match=r"version 2.*Upgrade"):
        ehmc_stan.efficiency(make_tree(newer))
    with pytest.raises(EhmcError, match="not a result of ehmc_stan"):
        ehmc_stan.efficiency(make_tree({"posterior": groups["posterior"]}))
    with pytest.raises(EhmcError, match="not a Dataset"):
        ehmc_stan.efficiency(groups["posterior"])


def test_real_variables_are_views_of_the_draws(build, model):
    values = np.zeros((2, 5, model.layout.width))
    result = build(values=values)
    for array in (
        result.posterior["a"],
        result.posterior["twice"],
        result.log_likelihood["log_lik"],
    ):
        assert np.shares_memory(array.values, values)


def test_an_integer_that_failed_in_some_draw_keeps_its_nan(build, model):
    values = np.ones((2, 5, model.layout.width))
    values[1, 2, model.layout.parameter_width :] = np.nan
    k = build(values=values).posterior["k"].values
    assert np.isnan(k[1, 2]) and np.nansum(k) == 9


def test_complex_values_tuples_and_reserved_names_can_be_saved(build, tmp_path):
    class Unusual:
        recipe = Recipe(None, "unusual", "{}", 1, "bridgestan")
        layout = Layout(
            (
                Variable("z", "parameters", (2, 3), 0, 12, "complex"),
                Variable("t[2].1", "generated quantities", (), 12, 13, "int"),
                Variable("draw", "generated quantities", (), 13, 14, "real"),
            ),
            width=14,
            parameter_width=12,
        )

    with pytest.warns(EhmcWarning, match="`draw_`"):
        check_labels(Labels(), Unusual)
    build(model=Unusual).to_netcdf(str(tmp_path / "result.nc"))
    last = read_netcdf(tmp_path / "result.nc").posterior.isel(chain=-1, draw=-1)
    assert last["z"].sel(complex_part="imag").values.tolist() == [[1, 5, 9], [3, 7, 11]]
    assert (last["t[2].1"], last["draw_"]) == (12, 13)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (range(5, 8), [5, 6, 7]),
        (pd.Series(["x", "y", "z"], dtype="category"), ["x", "y", "z"]),
        (pd.Index([1, "b", None]), ["1", "b", "None"]),
        (pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]), ["('a', 1)", "('a', 2)"]),
        (dict.fromkeys("uvw").keys(), ["u", "v", "w"]),
        (pd.date_range("2020-01-01", periods=3), [np.datetime64("2020-01-01")]),
    ],
)
def test_coordinates_of_any_kind_can_be_saved(build, tmp_path, labels, expected):
    build(Labels(coords={"u": labels}, dims={"p": "u"})).to_netcdf(str(tmp_path / "result.nc"))
    stored = read_netcdf(tmp_path / "result.nc").posterior["u"].values
    assert list(stored[: len(expected)]) == expected


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (Labels(log_likelihood="loglik"), "`loglik`.*Did you mean `log_lik`"),
        (Labels(log_likelihood=3), "`log_likelihood` must be a name"),
        (Labels(posterior_predictive=["y_rep", "other"]), "`posterior_predictive` names `other`"),
        (Labels(observed_data="z"), "`z`, which is not among the data"),
        (Labels(observed_data={"y": [[1], [1, 2]]}), "not a rectangular array"),
        (Labels(dims={"p": ["u"]}, coords={"u": "abc"}), "flat list"),
        (Labels(dims={"p": ["u"]}, coords={"u": [1, 2]}), "`p` has length 3 along `u`.*length 2"),
        (Labels(dims={"one": ["u"], "p": ["u"]}), "`p` has length 3 along `u`.*length 1"),
        (Labels(dims={"p": ["u", "v"]}), "`p` 2 dimensions, but it has 1"),
        (Labels(dims={"L": ["u", "u"]}), "`u`: it is taken"),
        (Labels(dims={"p": ["k"]}), "`k` names both a variable and a dimension"),
        (Labels(dims={"p": ["a/b"]}), "without a slash"),
        (Labels(dims=["p"]), "`dims` must be a mapping"),
        (Labels(coords={"chain": [1, 2]}), "cannot relabel `chain`"),
    ],
)
def test_bad_labels_are_refused_with_their_cause(model, labels, message):
    with pytest.raises(EhmcError, match=message):
        check_labels(labels, model)


def test_dims_of_an_unknown_variable_are_pointed_out(model):
    with pytest.warns(EhmcWarning, match="`gird`.*Did you mean `grid`"):
        check_labels(Labels(dims={"gird": ["u", "v"]}), model)


def test_log_lik_moves_only_when_asked(build):
    assert "log_lik" not in build().posterior
    kept = build(Labels(log_likelihood=None))
    assert "log_lik" in kept.posterior and "log_likelihood" not in groups_of(kept)


def test_the_summary_has_stans_names_and_arvizs_figures(idata):
    table = summary(idata)
    assert list(table.index[:3]) == ["one[1]", "a[1,1,1]", "a[1,1,2]"]
    assert table.loc["grid[2,1]", ["mean", "sd"]].tolist() == [21, 0]
    draws = idata.posterior["a"].values[:, :, 1, 2, 0]
    # ArviZ 0.23 loses digits of a variance far from zero, so its draws are centred.
    error = az.mcse(draws - draws.mean())
    expected = [draws.mean(), error, draws.std(ddof=1), *np.quantile(draws, (0.05, 0.5))]
    np.testing.assert_allclose(table.loc["a[2,3,1]"].iloc[:5], np.hstack(expected))
    assert table.loc["a[2,3,1]", "r_hat"] == pytest.approx(float(az.rhat(draws)))
    with pytest.raises(EhmcError, match="no variable `b`"):
        summary(idata, ["b"])


def test_arvizs_notice_of_its_next_version_is_not_shown(tmp_path, monkeypatch):
    # ArviZ gives it once a day, and notes the day in the user's cache folder.
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    code = "from ehmc_stan.results.compat import make_tree; make_tree({})"
    command = [sys.executable, "-W", "error::FutureWarning", "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, cwd=MODELS.parent)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.stan")), ids=lambda path: path.stem)
def test_every_example_model_loads_with_its_data(path):
    data = path.with_suffix(".json")
    assert load_model(path, data if data.exists() else None, seed=1, notify=print).dimension > 0
