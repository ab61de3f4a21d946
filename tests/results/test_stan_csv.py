"""Stan CSV files, as CmdStanPy and ArviZ read them."""

import json
from pathlib import Path

import arviz as az
import cmdstanpy
import numpy as np
import pytest
import xarray as xr
from programs import SHIFTED_DATA, sample

import ehmc_stan
from ehmc_stan import EhmcError, EhmcWarning, write_stan_csv
from ehmc_stan.results import csv_writer
from ehmc_stan.results.compat import groups_of, make_tree
from ehmc_stan.results.csv_columns import all_columns
from ehmc_stan.results.csv_reader import read_stan_csv

pytestmark = pytest.mark.filterwarnings("ignore:from_csv is deprecated")

CODE = """
parameters { array[2] matrix[2, 3] m; real<lower=0> s; vector[0] none; }
model { for (k in 1:2) to_vector(m[k]) ~ normal(k, 1); s ~ lognormal(-40, 1); }
generated quantities {
  vector[2] log_lik = [m[1, 1, 1], 1e300]';
  int y_rep = poisson_rng(1e7);
  vector[4] odd = [not_a_number(), positive_infinity(), negative_infinity(), 100]';
}"""
LABELS = {"log_likelihood": {"y": "log_lik"}, "posterior_predictive": {"y": "y_rep"}}
STATS = {
    "lp__": "lp",
    "n_leapfrog__": "n_steps",
    "divergent__": "diverging",
    "retries__": "retries",
}


@pytest.fixture
def result(write_model):
    program = write_model(CODE, "my = fixed_param, é.stan")
    return sample(program, iter_sampling=60, thin=3, chains=11, **LABELS)[0]


def in_stan(result):
    moved = {"log_lik": result["log_likelihood"]["y"], "y_rep": result["posterior_predictive"]["y"]}
    return {name: result["posterior"][name] for name in ("m", "s", "odd")} | moved


def test_cmdstanpy_reads_every_value(result, tmp_path):
    paths = write_stan_csv(result, tmp_path / "new" / "folder")
    fit = cmdstanpy.from_csv(paths)
    assert (fit.chains, fit.thin, fit.num_draws_sampling) == (11, 3, 20)
    assert list(fit.stan_variables()) == ["m", "s", "log_lik", "y_rep", "odd"]
    for name, array in in_stan(result).items():
        np.testing.assert_array_equal(fit.stan_variable(name).reshape(array.shape), array)
    for column, name in STATS.items():
        np.testing.assert_array_equal(
            fit.method_variables()[column].T, result["sample_stats"][name]
        )
    assert cmdstanpy.from_csv(tmp_path / "new" / "folder").chains == 11


def test_arviz_reads_every_value(result, tmp_path):
    paths = write_stan_csv(result, tmp_path / "csv")
    if az.__version__.startswith("0."):
        read = az.from_cmdstan(paths, log_likelihood="log_lik")
        assert read.sample_stats.keys() >= result["sample_stats"].keys()
    else:  # which reads Stan CSV only through CmdStanPy
        read = az.from_cmdstanpy(cmdstanpy.from_csv(paths), log_likelihood=["log_lik"])
    for name, array in in_stan(result).items():
        group = "log_likelihood" if name == "log_lik" else "posterior"
        np.testing.assert_array_equal(read[group][name], array)
    for name in ("lp", "acceptance_rate", "step_size", "n_steps", "diverging", "energy"):
        np.testing.assert_array_equal(read["sample_stats"][name], result["sample_stats"][name])


@pytest.mark.usefixtures("no_cmdstan")
def test_the_header_names_the_sampler(shifted, tmp_path):
    both, _ = sample(shifted, SHIFTED_DATA, iter_sampling=20, compare_nuts=True)
    generated = ehmc_stan.generate_quantities(shifted, SHIFTED_DATA, both, backend="embedded")
    for n, (each, line) in enumerate(
        [
            (both, "engine = ehmc"),
            (ehmc_stan.nuts_view(both), "engine = nuts"),
            (generated, "no sampler"),
        ]
    ):
        paths = write_stan_csv(each, tmp_path / str(n))
        assert line in Path(paths[0]).read_text()
        values = cmdstanpy.from_csv(paths).stan_variable("noise")
        np.testing.assert_array_equal(values, each["posterior"]["noise"].values.ravel())


def test_a_users_text_stays_in_its_place(result, tmp_path):
    groups = groups_of(result)
    groups["posterior"].attrs["model"] = "../a\nlp__,x\n# thin = 9"
    groups["sample_stats"].attrs["warnings"] = "one\n1,2,3\n\n# Step size = x"
    paths = write_stan_csv(make_tree(groups), tmp_path / "csv")
    assert {Path(path).parent for path in paths} == {tmp_path / "csv"}
    assert cmdstanpy.from_csv(paths).thin == 3 and "warnings (2)" in Path(paths[0]).read_text()


def test_a_failed_write_leaves_the_old_files_and_no_other(result, tmp_path, monkeypatch):
    folder = tmp_path / "csv"
    write_stan_csv(result, folder)
    before, real, calls = {p: p.read_bytes() for p in folder.iterdir()}, csv_writer._as_text, []

    def filling(rows):
        calls.append(rows)
        if len(calls) == 5:
            raise OSError(28, "No space left on device")
        return real(rows + 1)

    monkeypatch.setattr(csv_writer, "_as_text", filling)
    with pytest.raises(EhmcError, match="No space left"):
        write_stan_csv(result, folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_other_files_in_the_folder_and_bad_arguments_are_named(result, tmp_path):
    (tmp_path / "stale.csv").touch()
    with pytest.warns(EhmcWarning, match="also holds stale.csv"):
        write_stan_csv(result, tmp_path)
    with pytest.raises(EhmcError, match="Cannot make the folder"):
        write_stan_csv(result, tmp_path / "stale.csv")
    with pytest.raises(EhmcError, match="not a int"):
        write_stan_csv(3, tmp_path)


def test_a_result_of_the_first_release_is_written_too(tmp_path):
    path = next((Path(__file__).parents[1] / "fixtures" / "version_1").glob("result*.nc"))
    variables = read_stan_csv(write_stan_csv(path, tmp_path)).variables
    for name, array in groups_of(az.from_netcdf(path))["posterior"].items():
        np.testing.assert_array_equal(variables[name], array)


def test_tuples_and_complex_numbers_have_stans_names():
    z = np.arange(4.0).reshape(1, 1, 2, 2)
    variables = {"z": (("chain", "draw", "k", "complex_part"), z), "a": (("chain", "draw"), [[7]])}
    order = json.dumps([["t[2].1", "posterior", "a"], ["z", "posterior", "z"]])
    columns = all_columns({"posterior": xr.Dataset(variables, attrs={"columns": order})})
    names = [name for each in columns[2:] for name in each.names]
    assert names == ["t.2:1", "z.1.real", "z.1.imag", "z.2.real", "z.2.imag"]
    assert columns[-1].rows(0, slice(None)).tolist() == [[0, 1, 2, 3]]
